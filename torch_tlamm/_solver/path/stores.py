"""How one fold's working set holds its columns: in a float64 copy while it is small, and else in the shared pool."""

from typing import Protocol

import numpy as np

from ..._inputs.checks import Array
from ..._jit.simd import aligned_lines
from ..._matrix.sparse import SparseMatrix
from ..._matrix.stores.base import SMALLER_MODEL
from ..._memory import require_memory
from ..engines.base import CopiedColumns, Engine, StoredColumns
from ..engines.choose import Route
from ..engines.pooled import PooledEngine
from ..problem import Problem
from .pool import ColumnPool

_ROUND = 1 << 17  # elements that can be copied in a third of the time that a round takes, its pass apart
_MOST_FOR_A_PATH = 144  # cheap columns; each is carried through every lam
_MOST_FOR_ONE_LAM = 500
_MOST_SPARSE = 1000
_PASS_SHARE = 100  # copying one column in so many costs much less than the pass that it may save
_POOLED_PASS_SHARE = 1000  # the same for carrying it through every step on a large working set
_DEVICE_ELEMENTS = 1 << 22  # of further columns over all folds, which cost a device less than a step's launches...
_LEAST_ON_DEVICE = 128  # ...and so many columns in any case
_GROWTH = 3  # of a full buffer
_NO_ENTRIES = (np.empty(0), np.empty(0, dtype=np.uint32), np.empty(0, dtype=np.int64))


class FoldStore(Protocol):
    """A fold's columns, each less a centre and times a multiplier. A `subset` counts along the working set."""

    @property
    def engine(self) -> Engine:
        """The one that takes its `columns`."""

    def cheap_columns(self, lams: int) -> int:
        """Return how many more columns, carried through so many lams, cost less than another round is likely to."""

    def append(self, local: Array, mean: Array, multiplier: Array) -> Array:
        """Take these columns and the other ranks'. Returns the centre of each of this rank's."""

    def dense(self, subset: Array | slice) -> Array:
        """Return (columns, n) values, with rows in the problem's order."""

    def columns(self, subset: Array | slice) -> CopiedColumns | StoredColumns:
        """Return the columns as the engine takes them."""

    def combine(self, support: Array, coef: Array) -> Array:
        """Return, by row, the sum of some columns, each times its coefficient."""

    def products(self, subset: Array | slice, weights: Array) -> Array:
        """Return (lines, columns) products, for (lines, n) weights by row."""


class DenseStore:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.size = 0
        self.buffer = aligned_lines(0, problem.matrix.n_rows)  # a line may be longer than a column

    @property
    def engine(self) -> Engine:
        return self.problem.engine

    def cheap_columns(self, lams: int) -> int:
        matrix = self.problem.matrix
        if lams > 1:
            return min(_ROUND // 2 // matrix.n_rows, _MOST_FOR_A_PATH)
        return min(_ROUND // matrix.n_rows + matrix.n_columns // _PASS_SHARE, _MOST_FOR_ONE_LAM)

    def append(self, local: Array, mean: Array, multiplier: Array) -> Array:
        matrix = self.problem.matrix
        fresh = self._room(len(local))
        matrix.copy_columns(local, self.problem.order, mean, multiplier, fresh)
        parts = matrix.gather(fresh)
        if len(parts) > 1:
            self._room(sum(map(len, parts)))[:] = np.concatenate(parts)
        self.size += sum(map(len, parts))
        return mean

    def hold(self, columns: Array) -> None:
        """Append columns that are not X's own."""
        self._room(len(columns))[:, : columns.shape[1]] = columns
        self.size += len(columns)

    def dense(self, subset: Array | slice) -> Array:
        return self.buffer[: self.size, : self.problem.matrix.n_rows][subset]

    def columns(self, subset: Array | slice) -> CopiedColumns:
        return CopiedColumns(self.buffer[: self.size][subset], *_NO_ENTRIES)

    def combine(self, support: Array, coef: Array) -> Array:
        return np.einsum("j,ji->i", coef, self.dense(support)).take(self.problem.positions)

    def products(self, subset: Array | slice, weights: Array) -> Array:
        return np.einsum("ji,li->lj", self.dense(subset), weights[:, self.problem.order])

    def _room(self, extra: int) -> Array:
        if self.size + extra > len(self.buffer):
            length = self.buffer.shape[1]
            capacity = min(_GROWTH * (self.size + extra), self.problem.matrix.n_columns)
            capacity = max(capacity, self.size + extra)
            held = self.buffer[: self.size]
            self.buffer = aligned_lines(capacity, length)
            self.buffer[: self.size] = held
        return self.buffer[self.size : self.size + extra]


class SparseStore:
    """Columns keep their zeros. The likelihood ignores shifts, so centring is only for digits, in full columns."""

    def __init__(self, problem: Problem, matrix: SparseMatrix) -> None:
        self.problem = problem
        self.values = matrix.values
        self.lines = matrix.values[:, :0].T.astype(np.float64)

    @property
    def engine(self) -> Engine:
        return self.problem.engine

    def cheap_columns(self, lams: int) -> int:
        return min(_ROUND // 2 * self.values.shape[1] // max(self.values.nnz, 1), _MOST_SPARSE)

    def append(self, local: Array, mean: Array, multiplier: Array) -> Array:
        from scipy import sparse

        fresh = self.values[:, local].T.astype(np.float64)
        sizes = np.diff(fresh.indptr)
        positions = self.problem.positions
        centre = mean * (sizes == len(positions))
        fresh.data = (fresh.data - centre.repeat(sizes)) * multiplier.repeat(sizes)
        fresh = sparse.csr_matrix((fresh.data, positions[fresh.indices], fresh.indptr), shape=fresh.shape)
        self.lines = sparse.vstack([self.lines, fresh], format="csr")
        return centre

    def dense(self, subset: Array | slice) -> Array:
        return self.lines[subset].toarray()

    def columns(self, subset: Array | slice) -> CopiedColumns:
        lines = self.lines[subset][:, : len(self.problem.sets.rows)]
        return CopiedColumns(
            np.empty((0, 0)), lines.data, lines.indices.astype(np.uint32), lines.indptr.astype(np.int64)
        )

    def combine(self, support: Array, coef: Array) -> Array:
        full = np.zeros(self.lines.shape[0])
        full[support] = coef
        return (self.lines.T @ full).take(self.problem.positions)

    def products(self, subset: Array | slice, weights: Array) -> Array:
        return (self.lines[subset] @ weights[:, self.problem.order].T).T


class PooledStore:
    """It holds no columns, only which of the pool's are this fold's. `means` is for all of this rank's columns."""

    def __init__(self, problem: Problem, pool: ColumnPool, means: Array) -> None:
        self.problem = problem
        self.pool = pool
        self.means = means
        self.index = np.empty(0, dtype=np.intp)
        self.multipliers = np.empty(0)

    @property
    def engine(self) -> PooledEngine:
        own = self.problem.engine
        is_tall = self.pool.joint_for(self.problem.matrix.n_columns) is not None
        return PooledEngine(own, self.pool.joint_for, self._copied, (self.pool.store if is_tall else own).in_float64)

    def cheap_columns(self, lams: int) -> int:
        matrix = self.problem.matrix
        if self.pool.route == Route.DEVICE:
            return max(_DEVICE_ELEMENTS // (matrix.n_rows * self.pool.n_sets), _LEAST_ON_DEVICE)
        return matrix.n_columns // _POOLED_PASS_SHARE

    def append(self, local: Array, mean: Array, multiplier: Array) -> Array:
        matrix = self.problem.matrix
        parts = zip(*matrix.gather((local + matrix.begin, multiplier)), strict=True)
        self.take_over(*map(np.concatenate, parts))
        return self.pool.store.centres[self.pool.slots[local + matrix.begin]]

    def take_over(self, index: Array, multipliers: Array) -> Array:
        """Append all ranks' columns in a given order, and return their centres."""
        local = index - self.problem.matrix.begin
        self.pool.fetch(local[(local >= 0) & (local < self.problem.matrix.width)], self.means)
        self.index = np.concatenate([self.index, index])
        self.multipliers = np.concatenate([self.multipliers, multipliers])
        return self.pool.store.centres[self.pool.slots[index]]

    def dense(self, subset: Array | slice) -> Array:
        return self._values(self.columns(subset))

    def columns(self, subset: Array | slice) -> StoredColumns:
        return StoredColumns(self.pool.slots[self.index[subset]], self.multipliers[subset])

    def combine(self, support: Array, coef: Array) -> Array:
        slots, multipliers = self.columns(support)
        return self.pool.store.combine(slots, (coef * multipliers)[None])[0]

    def products(self, subset: Array | slice, weights: Array) -> Array:
        slots, multipliers = self.columns(subset)
        return self.pool.store.products(slots, weights) * multipliers

    def _copied(self, columns: StoredColumns) -> CopiedColumns:
        return CopiedColumns(np.ascontiguousarray(self._values(columns)), *_NO_ENTRIES)

    def _values(self, columns: StoredColumns) -> Array:
        order = self.problem.order
        subject = f"A float64 copy of {len(columns.slots):,} columns of {len(order):,} rows"
        require_memory(np.float64().itemsize * len(columns.slots) * len(order), subject, SMALLER_MODEL)
        return self.pool.store.values(columns.slots, order, columns.multipliers)


def make_store(problem: Problem) -> DenseStore | SparseStore:
    """Return the store for a working set that is still small."""
    if isinstance(problem.matrix, SparseMatrix) and problem.engine.takes_compressed:
        return SparseStore(problem, problem.matrix)
    return DenseStore(problem)
