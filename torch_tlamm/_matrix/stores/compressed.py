"""Sparse columns, which stay compressed."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._inputs.checks import Array
from ..._jit.simd import LANES, aligned_lines
from ..._jit.threads import in_shares
from .. import sparse_kernels as kernels
from .base import ColumnStore

_WORTH_THREADS = 1 << 16  # entries
_SHARES = 8  # of the columns, which differ so much in length that halves would not be even


class CompressedStore(ColumnStore):
    """Only a column that is stored in every row can have a mean that costs digits, so only that is centred."""

    samples_rows = False

    def __init__(self, source: Any) -> None:
        """`source` is all of X, as compressed columns."""
        super().__init__(source.shape[0])
        self.source = source
        self.columns = source[:, :0]

    @classmethod
    def of_all(cls, source: Any) -> "CompressedStore":
        """Return a store that holds every column in its own slot, with no copy and no centring."""
        store = cls(source)
        store.columns = source
        store.centres = np.zeros(source.shape[1])
        return store

    @property
    def bytes_a_column(self) -> float:
        return (self.source.data.nbytes + self.source.indices.nbytes) / self.source.shape[1]

    def append(self, index: Array, means: Array) -> None:
        from scipy import sparse

        self.require_room(len(index))
        fresh = self.source[:, index]
        self.columns = sparse.hstack([self.columns, fresh], format="csc")
        self.centres = np.concatenate([self.centres, means * (np.diff(fresh.indptr) == self.n_rows)])

    def keep(self, slots: Array) -> None:
        self.columns = self.columns[:, slots]
        self.centres = self.centres[slots]

    def products(self, slots: Array, weights: Array, squared: bool = False) -> Array:
        return self.panel_products(slots, kernels.side_by_side(weights), len(weights), squared)

    def panel_products(self, slots: Array, panels: Array, count: int, squared: bool = False) -> Array:
        """Return `products` for so many lines of weights that lie side by side."""
        entries = kernels.entries_of(self.columns)

        def multiply(part: slice) -> Array:
            listed = slots[part]
            out = np.empty((count, len(listed)))
            kernels.products(entries, listed, self.centres[listed], 2.0 if squared else None, panels, out)
            return out

        parts = in_shares(multiply, len(slots), len(slots) // _SHARES, worthwhile=self.columns.nnz > _WORTH_THREADS)
        return np.concatenate([np.empty((count, 0)), *parts], axis=1)

    def combine(self, slots: Array, coefs: Array) -> Array:
        out = np.empty((len(coefs), self.n_rows))
        entries = kernels.entries_of(self.columns)
        for begin in range(0, len(coefs), LANES):
            lines = slice(begin, begin + LANES)
            factors = kernels.side_by_side(coefs[lines])

            def add(rows: slice, factors: Array = factors, target: Array = out[lines]) -> None:
                sums = aligned_lines(1, (rows.stop - rows.start) * LANES)
                kernels.combine(entries, slots, rows.start, rows.stop, self.centres[slots], factors, sums, target)

            in_shares(add, self.n_rows, kernels.PANEL_ROWS, worthwhile=self.columns.nnz > _WORTH_THREADS)
        return out

    def values(self, slots: Array, rows: Array, scales: Array) -> Array:
        return self.scaled(slots, scales).T.toarray()[:, rows]

    def tile(self, slots: Array, rows: Array, scales: Array, factors: Array) -> Tensor:
        return torch.from_numpy((self.values(slots, rows, scales) * factors).astype(np.float32))

    def gram(self, slots: Array, n_new: int, rows: Array, scales: Array, weights: Array) -> Array:
        by_row = np.zeros(self.n_rows)
        by_row[rows] = np.sqrt(weights)
        columns = self.scaled(slots, scales)
        columns.data = (columns.data * by_row[columns.indices]).astype(np.float32)
        new = kernels.entries_of(columns[:, len(slots) - n_new :])
        across = kernels.entries_of(columns.tocsr())
        out = np.zeros((n_new, len(slots)), np.float32)
        in_shares(lambda part: kernels.gram(new, across, part.start, part.stop, out), n_new, n_new // _SHARES)
        return out

    def scaled(self, slots: Array, scales: Array) -> Any:
        """Return some columns, centred and scaled, still compressed."""
        columns = self.columns[:, slots].astype(np.float64)
        sizes = np.diff(columns.indptr)
        columns.data = (columns.data - self.centres[slots].repeat(sizes)) * scales.repeat(sizes)
        return columns
