"""Sparse matrices, held as compressed columns on the host and never densified."""

from typing import Any

import numpy as np
import torch

from .._inputs import Array
from . import kernels
from .base import Matrix, Reader
from .kernels import padded


class SparseMatrix(Matrix):
    def __init__(self, values: Any, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(values.shape, device, dtype)
        self.values = values
        self.elements = 4 * values.nnz  # an entry costs about as much as four dense ones
        self.entries = (values.data, values.indices.view(f"u{values.indices.itemsize}"))

    def moments(self, mass: Array, residual: Array) -> Reader:
        def read(block: slice) -> Array:
            out = np.empty((4, len(mass), block.stop - block.start))
            kernels.moments_sparse(*self.entries, self.values.indptr[block.start : block.stop + 1], mass, residual, out)
            return out

        return read

    def products(self, residual: Array) -> Reader:
        depth = padded(len(residual))
        fours = np.pad(residual, ((0, depth - len(residual)), (0, 0))).reshape(-1, 4, self.n_rows)
        fours = np.ascontiguousarray(fours[:, : 1 if len(residual) == 1 else 4].transpose(0, 2, 1))

        def read(block: slice) -> Array:
            out = np.empty((depth, block.stop - block.start))
            kernels.products_sparse(*self.entries, self.values.indptr[block.start : block.stop + 1], fours, out)
            return out[: len(residual)]

        return read

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        by_row = np.zeros((len(residual), self.n_rows))
        by_row[:, rows] = residual
        return SparseMatrix(self.values[:, index], self.device, self.dtype).products(by_row)(slice(0, len(index)))

    def columns(self, index: Array) -> Array:
        return self.values[:, index].T.toarray()
