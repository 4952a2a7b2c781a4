"""Sparse matrices, held as compressed columns on the host and never densified."""

from typing import Any

import numpy as np
import torch

from .._inputs import Array
from .._jit.simd import LANES, aligned_lines
from . import kernels
from .base import Matrix, Reader


class SparseMatrix(Matrix):
    is_sparse = True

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
        panels = aligned_lines(-(-len(residual) // LANES), self.n_rows * LANES)
        panels[-1] = 0
        for line, begin in zip(panels, range(0, len(residual), LANES), strict=True):
            line.reshape(-1, LANES).T[: len(residual) - begin] = residual[begin : begin + LANES]

        def read(block: slice) -> Array:
            out = np.empty((len(residual), block.stop - block.start))
            bounds = self.values.indptr[block.start :]
            kernels.products_sparse(*self.entries, bounds[: out.shape[1] + 1], self.n_rows, panels, out)
            return out

        return read

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        by_row = np.zeros((len(residual), self.n_rows))
        by_row[:, rows] = residual
        return SparseMatrix(self.values[:, index], self.device, self.dtype).products(by_row)(slice(0, len(index)))

    def gram(self, mean: Array, multiplier: Array, dtype: torch.dtype) -> Array:
        self.passes += 1
        scaled = self.values.astype(np.float64)
        sizes = np.diff(scaled.indptr)
        is_full = sizes == self.n_rows  # only these can have a mean that costs digits
        scaled.data = (scaled.data - (mean * is_full).repeat(sizes)) * multiplier.repeat(sizes)
        centre = mean * multiplier * ~is_full
        overlap = scaled @ centre
        return (scaled @ scaled.T).toarray() - overlap - overlap[:, None] + centre @ centre

    def columns(self, index: Array) -> Array:
        return self.values[:, index].T.toarray()
