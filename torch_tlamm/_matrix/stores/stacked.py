"""Two stores as one, for covariates beside packed genotypes."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._inputs.checks import Array, to_tensor
from .base import ColumnStore


class StackedStore(ColumnStore):
    """X's first `n_left` columns go to the left store, and the others to the right."""

    def __init__(self, left: ColumnStore, right: ColumnStore, n_left: int) -> None:
        super().__init__(left.n_rows)
        self.stores = (left, right)
        self.n_left = n_left
        self.device = right.device
        self.in_float64 = right.in_float64
        self.tile_elements = right.tile_elements
        self.side = np.empty(0, dtype=bool)  # by slot: whether it is in the right store
        self.inner = np.empty(0, dtype=np.intp)  # by slot: its slot there

    @property
    def bytes_a_column(self) -> float:
        return self.stores[1].bytes_a_column

    def append(self, index: Array, means: Array) -> None:
        side = index >= self.n_left
        for is_right, store in enumerate(self.stores):
            if (own := side == is_right).any():
                store.append(index[own] - is_right * self.n_left, means[own])
        self._number(np.concatenate([self.side, side]))

    def keep(self, slots: Array) -> None:
        for is_right, store in enumerate(self.stores):
            store.keep(self.inner[slots[self.side[slots] == is_right]])
        self._number(self.side[slots])

    def products(self, slots: Array, weights: Array, squared: bool = False) -> Array:
        out = np.empty((len(weights), len(slots)))
        for store, places, inner in self._split(slots):
            out[:, places] = store.products(inner, weights, squared)
        return out

    def combine(self, slots: Array, coefs: Array) -> Array:
        total = np.zeros((len(coefs), self.n_rows))
        for store, places, inner in self._split(slots):
            total += store.combine(inner, coefs[:, places])
        return total

    def values(self, slots: Array, rows: Array, scales: Array) -> Array:
        out = np.empty((len(slots), len(rows)))
        for store, places, inner in self._split(slots):
            out[places] = store.values(inner, rows, scales[places])
        return out

    def tile(self, slots: Array, rows: Array, scales: Array, factors: Array) -> Tensor:
        out = torch.empty(len(slots), len(rows), device=self.device, dtype=torch.float32)
        for store, places, inner in self._split(slots):
            out.index_copy_(0, to_tensor(places, self.device), store.tile(inner, rows, scales[places], factors))
        return out

    def centred(self, slots: Array, dtype: torch.dtype) -> Tensor:
        out = torch.empty(len(slots), self.n_rows, device=self.device, dtype=dtype)
        for store, places, inner in self._split(slots):
            out.index_copy_(0, to_tensor(places, self.device), store.centred(inner, dtype))
        return out

    def _split(self, slots: Array) -> Iterator[tuple[ColumnStore, Array, Array]]:
        """Yield each store that has some of the slots, where those lie among them, and its own slots for them."""
        for is_right, store in enumerate(self.stores):
            if len(places := np.flatnonzero(self.side[slots] == is_right)):
                yield store, places, self.inner[slots[places]]

    def _number(self, side: Array) -> None:
        self.side = side
        self.inner = np.where(side, side.cumsum(), (~side).cumsum()) - 1
        self.centres = np.concatenate([store.centres for store in self.stores])[self.inner + side * len(self.stores[0])]
