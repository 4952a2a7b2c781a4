"""How a working set holds its columns: dense, or compressed where X is sparse and the kernels run."""

import numpy as np

from ..._inputs import Array
from ..._jit.simd import aligned_lines
from ..._matrix.sparse import SparseMatrix
from ..engines.base import Columns
from ..problem import Problem

_RESERVED = 320  # columns; pages that are never written cost nothing
_ROUND = 1 << 17  # elements that can be copied in a third of the time that a round takes, its pass apart
_MOST_FOR_A_PATH = 144  # cheap columns; each is carried through every lam
_MOST_FOR_ONE_LAM = 500
_MOST_SPARSE = 1000
_PASS_SHARE = 100  # copying one column in so many costs much less than the pass that it may save
_GROWTH = 3  # of a full buffer
_NO_ENTRIES = (np.empty(0), np.empty(0, dtype=np.uint32), np.empty(0, dtype=np.int64))


class DenseStore:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.size = 0
        self.buffer = aligned_lines(0, problem.matrix.n_rows)  # a line may be longer than a column

    def cheap_columns(self, lams: int) -> int:
        """So many more columns, carried through so many lams, cost less than another round is likely to."""
        matrix = self.problem.matrix
        if lams > 1:
            return min(_ROUND // 2 // matrix.n_rows, _MOST_FOR_A_PATH)
        return min(_ROUND // matrix.n_rows + matrix.n_columns // _PASS_SHARE, _MOST_FOR_ONE_LAM)

    def append(self, local: Array, mean: Array, multiplier: Array) -> Array:
        """Take these columns and the other ranks'. Returns what was subtracted from each of this rank's."""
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
        """(columns, n), with rows in the problem's order."""
        return self.buffer[: self.size, : self.problem.matrix.n_rows][subset]

    def columns(self, subset: Array | slice) -> Columns:
        return Columns(self.buffer[: self.size][subset], *_NO_ENTRIES)

    def combine(self, support: Array, coef: Array) -> Array:
        return np.einsum("j,ji->i", coef, self.dense(support))

    def _room(self, extra: int) -> Array:
        if self.size + extra > len(self.buffer):
            capacity = min(max(_GROWTH * (self.size + extra), _RESERVED), self.problem.matrix.n_columns)
            capacity = max(capacity, self.size + extra)
            held = self.buffer[: self.size]
            self.buffer = aligned_lines(capacity, self.buffer.shape[1])
            self.buffer[: self.size] = held
        return self.buffer[self.size : self.size + extra]


class SparseStore:
    """Columns keep their zeros. The likelihood ignores shifts, so centring is only for digits, in full columns."""

    def __init__(self, problem: Problem, matrix: SparseMatrix) -> None:
        self.problem = problem
        self.values = matrix.values
        self.position = problem.order.argsort()
        self.lines = matrix.values[:, :0].T.astype(np.float64)

    def cheap_columns(self, lams: int) -> int:
        return min(_ROUND // 2 * self.values.shape[1] // max(self.values.nnz, 1), _MOST_SPARSE)

    def append(self, local: Array, mean: Array, multiplier: Array) -> Array:
        from scipy import sparse

        fresh = self.values[:, local].T.astype(np.float64)
        sizes = np.diff(fresh.indptr)
        centre = mean * (sizes == len(self.position))
        fresh.data = (fresh.data - centre.repeat(sizes)) * multiplier.repeat(sizes)
        fresh = sparse.csr_matrix((fresh.data, self.position[fresh.indices], fresh.indptr), shape=fresh.shape)
        self.lines = sparse.vstack([self.lines, fresh], format="csr")
        return centre

    def dense(self, subset: Array | slice) -> Array:
        return self.lines[subset].toarray()

    def columns(self, subset: Array | slice) -> Columns:
        lines = self.lines[subset][:, : len(self.problem.sets.rows)]
        return Columns(np.empty((0, 0)), lines.data, lines.indices.astype(np.uint32), lines.indptr.astype(np.int64))

    def combine(self, support: Array, coef: Array) -> Array:
        full = np.zeros(self.lines.shape[0])
        full[support] = coef
        return self.lines.T @ full


def make_store(problem: Problem) -> DenseStore | SparseStore:
    if isinstance(problem.matrix, SparseMatrix) and problem.engine.takes_compressed:
        return SparseStore(problem, problem.matrix)
    return DenseStore(problem)
