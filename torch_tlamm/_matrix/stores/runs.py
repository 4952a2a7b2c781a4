"""Columns that stay as runs of rows. A sum over a run is the difference of two running sums."""

from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from ..._inputs.checks import Array, to_tensor
from ..._inputs.timelines import Runs
from ..._jit.threads import in_threads
from .. import sparse_kernels as kernels
from .base import ColumnStore
from .compressed import CompressedStore


def changes_of(runs: Runs, n_rows: int, power: int = 1) -> Any:
    """Return the changes from one row to the next of the values to some power, as compressed columns of n + 1 rows."""
    from scipy import sparse

    steps = np.column_stack([runs.value**power, -(runs.value**power)]).ravel()
    rows = np.column_stack([runs.begin, runs.end]).ravel()
    changes = sparse.csc_matrix((steps, rows, 2 * runs.bounds), shape=(n_rows + 1, len(runs.bounds) - 1))
    changes.sum_duplicates()  # where one run ends, the next may begin
    changes.eliminate_zeros()
    return changes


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
    def _changes(self) -> list[CompressedStore]:
        """Of the values, and of their squares."""
        runs = self.runs.take(self.index)
        return [CompressedStore.of_all(changes_of(runs, self.n_rows, power)) for power in (1, 2)]

    def products(self, slots: Array, weights: Array, squared: bool = False) -> Array:
        return self._changes[squared].panel_products(slots, kernels.sums_side_by_side(weights), len(weights))

    def combine(self, slots: Array, coefs: Array) -> Array:
        steps = self._changes[False].combine(slots, coefs)
        out = np.empty((len(coefs), self.n_rows))
        in_threads(lambda line: kernels.sum_forwards(steps[line], out[line]), range(len(out)))
        return out

    def values(self, slots: Array, rows: Array, scales: Array) -> Array:
        order = rows.argsort(kind="stable")
        runs = self.runs.take(self.index[slots]).on_rows(rows[order])
        return runs.dense(len(rows), np.zeros(len(slots))).take(order.argsort(), axis=1) * scales[:, None]

    def tile(self, slots: Array, rows: Array, scales: Array, factors: Array) -> Tensor:
        return to_tensor(self.values(slots, rows, scales) * factors).float()
