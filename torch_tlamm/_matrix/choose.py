"""Pick the back end for whatever was passed as X."""

from typing import Any

import torch

from .._devices import has_float64, on_host
from .._features import as_values, compressed_columns, frame_names, is_frame, is_sparse
from .._types import Device, Features
from .base import Matrix
from .dense import DenseMatrix
from .sharded import ColumnShard, ShardedMatrix
from .sparse import SparseMatrix
from .streamed import StreamedMatrix


def open_matrix(X: Features | ColumnShard, device: Device | None = None) -> Matrix:
    """Work runs on `device`, or else where X lies."""
    if isinstance(X, ColumnShard):
        return ShardedMatrix(X.group, lambda: open_matrix(X.X, device))
    values = as_values(X)
    tensor = isinstance(values, torch.Tensor)
    target = _usable(device) if device is not None else values.device if tensor else torch.device("cpu")
    dtype = _result_dtype(values, target)
    matrix: Matrix
    if is_sparse(values):
        matrix = SparseMatrix(compressed_columns(values), target, dtype)
    elif on_host(target) and not (tensor and (values.device != target or values.dtype == torch.bfloat16)):
        matrix = DenseMatrix(values.detach().numpy() if tensor else values, dtype)
    else:
        matrix = StreamedMatrix(values.detach() if tensor else values, target, dtype)
    matrix.names = frame_names(X) if is_frame(X) else None
    return matrix


def _usable(device: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:  # torch's ways of saying that it has no such device
        raise ValueError(
            f"The device {str(device)!r} is not available here. Use 'cpu', or a device that torch sees."
        ) from error


def _result_dtype(values: Any, device: torch.device) -> torch.dtype:
    """float64 stays where the device has it, narrower floats give float32, and integers follow the device."""
    real = values.is_floating_point() if isinstance(values, torch.Tensor) else values.dtype.kind == "f"
    wide = values.dtype.itemsize >= 8 and has_float64(device) if real else device.type == "cpu"
    return torch.float64 if wide else torch.float32
