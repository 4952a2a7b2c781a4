"""Sparse matrices, held as compressed columns on the host and never densified."""

from typing import Any

import numpy as np
import torch

from .._inputs.checks import Array
from . import sparse_kernels as kernels
from .base import Matrix, Reader
from .clipping import TAIL, Limits, find_limits
from .stores.compressed import CompressedStore


class SparseMatrix(Matrix):
    is_sparse = True

    def __init__(self, values: Any, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(values.shape, device, dtype)
        self._hold(values)

    def _hold(self, values: Any) -> None:
        self.values = values
        self.elements = 4 * values.nnz  # an entry costs about as much as four dense ones
        self.column_length = 2 * values.nnz / max(self.width, 1)  # each value has its row beside it
        self.entries = kernels.entries_of(values)

    def moments(self, mass: Array, residual: Array) -> Reader:
        def read(block: slice) -> Array:
            out = np.empty((4, len(mass), block.stop - block.start))
            kernels.moments(self.entries, block.start, mass, residual, out)
            return out

        return read

    def products(self, residual: Array) -> Reader:
        panels = kernels.side_by_side(residual)
        return lambda block: self._products(np.arange(block.start, block.stop), panels, len(residual))

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        by_row = np.zeros((len(residual), self.n_rows))
        by_row[:, rows] = residual
        return self._products(index, kernels.side_by_side(by_row), len(residual))

    def _products(self, index: Array, panels: Array, count: int) -> Array:
        """Return the products of some columns.

        A column that is stored in every row is taken less its first value, which saves digits.
        """
        values, _, bounds = self.entries
        is_full = bounds[index + 1] - bounds[index] == self.n_rows
        centres = np.zeros(len(index))
        centres[is_full] = values[bounds[index[is_full]]]
        out = np.empty((count, len(index)))
        kernels.products(self.entries, index, centres, None, panels, out)
        return out

    def new_store(self) -> CompressedStore:
        return CompressedStore(self.values)

    def clip_columns(self, index: Array, mass: Array) -> Limits:
        """Return the limits. Only the columns that are often not 0 can be continuous, and only those are made dense."""
        from scipy import sparse

        present = self.values if mass.all() else self.values[mass > 0]
        lower, upper = (each.toarray().ravel().astype(np.float64) for each in (present.min(0), present.max(0)))
        is_common = (self.values != 0).T @ mass >= TAIL * mass.sum()
        limits = Limits(lower, upper, np.zeros(self.width, dtype=bool))
        find_limits(limits, self.columns, index[is_common[index]], mass)
        if len(cut := np.flatnonzero(limits.cuts)):
            clipped = sparse.csc_matrix(self.columns(cut).T.clip(limits.lower[cut], limits.upper[cut]))
            places = np.arange(self.width)
            places[cut] = self.width + np.arange(len(cut))
            self._hold(sparse.hstack([self.values, clipped], "csc")[:, places])
        return limits

    def gram(self, mean: Array, multiplier: Array, dtype: torch.dtype, rows: Array | None = None) -> Array:
        self.passes += 1
        scaled = (self.values if rows is None else self.values[rows]).astype(np.float64)
        sizes = np.diff(scaled.indptr)
        is_full = sizes == scaled.shape[0]  # only these can have a mean that costs digits
        scaled.data = (scaled.data - (mean * is_full).repeat(sizes)) * multiplier.repeat(sizes)
        centre = mean * multiplier * ~is_full
        overlap = scaled @ centre
        return (scaled @ scaled.T).toarray() - overlap - overlap[:, None] + centre @ centre

    def columns(self, index: Array) -> Array:
        return self.values[:, index].T.toarray()
