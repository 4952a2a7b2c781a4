"""Pick the back end for whatever was passed as X."""

from typing import Any

import numpy as np
import torch

from .._devices import has_float64, is_cpu, on_host, usable
from .._genotypes.genotypes import Genotypes, calls_of, covariates_of
from .._inputs.coding import CodedTable, names_and_sources
from .._inputs.features import as_values, compressed_columns, frame_names, is_frame, is_sparse
from .._inputs.frames import code_frame
from .._inputs.labels import index_of
from .._inputs.timelines import Timelines
from .._inputs.types import Device, Features
from .base import Matrix
from .dense import DenseMatrix
from .packed import PackedMatrix, StreamedGenotypes
from .sharded import ColumnShard, ShardedMatrix
from .sparse import SparseMatrix
from .stacked import StackedMatrix
from .streamed import StreamedMatrix
from .timelines import TimelineMatrix


def open_matrix(X: Features | ColumnShard | CodedTable, device: Device | None = None, progress: bool = False) -> Matrix:
    """Return the matrix. Work runs on `device`, or else where X lies."""
    matrix = _open(X, device)
    matrix.shows_progress = progress
    return matrix


def _open(X: Features | ColumnShard | CodedTable, device: Device | None) -> Matrix:
    if isinstance(X, ColumnShard):
        return ShardedMatrix(X.group, lambda: open_matrix(X.X, device))
    if isinstance(X, Genotypes):
        return _open_genotypes(X, usable("cpu" if device is None else device))
    if isinstance(X, Timelines):
        target = usable("cpu" if device is None else device)
        return TimelineMatrix(X, target, _result_dtype(X.elsewhere, target))
    table = X._replace(values=X.values.astype(np.float64, order="F")) if isinstance(X, CodedTable) else None
    table = code_frame(X) if is_frame(X) else table
    values: Any = as_values(X) if table is None else table.values
    tensor = isinstance(values, torch.Tensor)
    target = usable(device) if device is not None else values.device if tensor else torch.device("cpu")
    dtype = _result_dtype(values, target)
    matrix: Matrix
    if is_sparse(values):
        matrix = SparseMatrix(compressed_columns(values), target, dtype)
    elif on_host(target) and not (tensor and (values.device != target or values.dtype == torch.bfloat16)):
        matrix = DenseMatrix(values.detach().numpy() if tensor else values, dtype)
    else:
        matrix = StreamedMatrix(values.detach() if tensor else values, target, dtype)
    if table is None:
        matrix.names = frame_names(X) if is_frame(X) else None
        matrix.labels = index_of(X)
    else:
        matrix.coded, matrix.coding, matrix.labels = table
        matrix.names = names_and_sources(table.coding)[0]
    return matrix


def _open_genotypes(genotypes: Genotypes, device: torch.device) -> Matrix:
    calls = calls_of(genotypes)
    covariates = np.asfortranarray(covariates_of(genotypes).values)
    dtype = _result_dtype(np.empty(0, np.int8), device)
    matrix: Matrix = PackedMatrix(calls) if on_host(device) else StreamedGenotypes(calls, device, dtype)
    if covariates.shape[1]:
        left = DenseMatrix(covariates, dtype) if on_host(device) else StreamedMatrix(covariates, device, dtype)
        matrix = StackedMatrix(left, matrix)
    matrix.genotypes = genotypes
    matrix.n_covariates = covariates.shape[1]
    matrix.names = genotypes.feature_names
    matrix.labels = genotypes.index
    return matrix


def _result_dtype(values: Any, device: torch.device) -> torch.dtype:
    """Return the results' type. float64 stays where the device has it, and integers follow the device."""
    real = values.is_floating_point() if isinstance(values, torch.Tensor) else values.dtype.kind == "f"
    wide = values.dtype.itemsize >= 8 and has_float64(device) if real else is_cpu(device)
    return torch.float64 if wide else torch.float32
