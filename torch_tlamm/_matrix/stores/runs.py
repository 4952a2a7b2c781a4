"""Columns that stay as runs of rows. A sum over a run is the difference of two running sums."""

from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..._inputs.checks import Array, to_tensor
from ..._inputs.timelines import Runs
from .base import ColumnStore


def running_sums(weights: Array) -> Array:
    """Return (rows + 1, lines): for (lines, rows) weights, the sum over all later rows and the row itself."""
    sums = np.zeros((weights.shape[1] + 1, len(weights)))
    np.cumsum(weights.T[::-1], axis=0, dtype=np.float64, out=sums[-2::-1])
    return sums


def changes_of(runs: Runs, n_rows: int, power: int = 1) -> Any:
    """Return the sparse (columns, rows + 1) changes, from one row to the next, of the values to some power."""
    from scipy import sparse

    steps = np.column_stack([runs.value**power, -(runs.value**power)]).ravel()
    rows = np.column_stack([runs.begin, runs.end]).ravel()
    return sparse.csr_matrix((steps, rows, 2 * runs.bounds), shape=(len(runs.bounds) - 1, n_rows + 1))


class RunStore(ColumnStore):
    """The runs hold each column less its centre, which is its value outside them."""

    def __init__(self, runs: Runs, elsewhere: Array, n_rows: int) -> None:
        super().__init__(n_rows)
        self.runs = runs
        self.elsewhere = elsewhere
        self.index = np.empty(0, np.intp)  # by slot

    @property
    def bytes_a_column(self) -> float:
        return sum(each.nbytes for each in self.runs) / len(self.elsewhere)

    def append(self, index: Array, means: Array) -> None:
        self._hold(np.concatenate([self.index, index]))

    def keep(self, slots: Array) -> None:
        self._hold(self.index[slots])

    def _hold(self, index: Array) -> None:
        self.index = index
        self.centres = self.elsewhere[index]
        vars(self).pop("_changes", None)

    @cached_property
    def _changes(self) -> list[Any]:
        """Of the values, and of their squares."""
        runs = self.runs.take(self.index)
        return [changes_of(runs, self.n_rows, power) for power in (1, 2)]

    def products(self, slots: Array, weights: Array, squared: bool = False) -> Array:
        return (self._changes[squared][slots] @ running_sums(weights)).T

    def combine(self, slots: Array, coefs: Array) -> Array:
        steps = self._changes[False][slots].T @ coefs.T.astype(np.float64)
        return np.cumsum(steps[:-1].T, axis=1, out=np.empty((len(coefs), self.n_rows)))

    def values(self, slots: Array, rows: Array, scales: Array) -> Array:
        order = rows.argsort(kind="stable")
        runs = self.runs.take(self.index[slots]).on_rows(rows[order])
        return runs.dense(len(rows), np.zeros(len(slots))).take(order.argsort(), axis=1) * scales[:, None]

    def tile(self, slots: Array, rows: Array, scales: Array, factors: Array) -> Tensor:
        return to_tensor(self.values(slots, rows, scales) * factors).float()
