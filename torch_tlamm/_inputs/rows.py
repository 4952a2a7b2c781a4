"""Some rows of any kind of X."""

from typing import Any

import torch

from .checks import Array, to_tensor
from .features import as_values, compressed_columns, is_frame, is_sparse
from .labels import SampleIds, index_of
from .timelines import Timelines


def select_rows(X: Any, rows: Array) -> Any:
    """Return some rows, of the same kind as X."""
    if hasattr(X, "iloc"):
        return X.iloc[rows]
    if is_frame(X) or isinstance(X, Timelines) or isinstance(index_of(X), SampleIds):
        return X[rows]
    values = as_values(X)
    if is_sparse(values):
        return compressed_columns(values)[rows]
    return values[to_tensor(rows, values.device) if isinstance(values, torch.Tensor) else rows]
