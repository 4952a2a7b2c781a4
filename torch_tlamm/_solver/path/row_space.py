"""Ridge on wide data. Its answer lies in the row space of X, so n columns from one Gram matrix stand for all p."""

from typing import NamedTuple

import numpy as np
import torch

from ..._inputs.checks import Array, to_numpy, to_tensor
from ..._jit.threads import interruptibly
from ..._matrix.base import Matrix
from ..._memory import require_memory
from ..engines.base import Subproblem
from ..problem import Problem
from ..scan import Scan
from .derived import DerivedSet
from .pool import ColumnPool

_SMALL = 5000  # rows, whose n x n matrices take 200 MB each
_WIDE = 32  # columns for each row, from which those take less than X does at a byte a value
_SQUARES = 4  # n x n matrices that an eigendecomposition holds
_NOISE = 10.0  # units of round-off in the largest eigenvalue, below which one is taken for 0


class PrincipalAxes(NamedTuple):
    """Of Z = (X - mean) * multiplier, over all ranks' columns."""

    axes: Array  # (r, n) left singular vectors
    lengths: Array  # the singular values

    @property
    def components(self) -> Array:
        return self.axes * self.lengths[:, None]

    def row_weights(self, coefs: Array) -> Array:
        """Return the a for which Z Z' a is the components' combination with these coefficients."""
        return coefs / self.lengths @ self.axes


def is_wide_ridge(problem: Problem) -> bool:
    return not problem.settings.l1_ratio and suits_row_space(problem.matrix)


def suits_row_space(matrix: Matrix) -> bool:
    """Return whether X is wide, and its n x n matrices are either small or smaller than X itself."""
    n = matrix.n_rows
    return matrix.n_columns > n and (n <= _SMALL or matrix.n_columns > _WIDE * n)


def whole_gram(matrix: Matrix, mean: Array, multiplier: Array, dtype: torch.dtype, rows: Array | None = None) -> Array:
    """Return `Matrix.gram` over all ranks' columns, once it is clear that its decomposition fits in memory."""
    size = matrix.n_rows if rows is None else len(rows)
    remedy = "Use a sparse fit, such as fit_cv with l1_ratio above 0."
    require_memory(_SQUARES * size**2 * dtype.itemsize, f"Ridge on {size:,} rows", remedy)
    return np.asarray(sum(matrix.gather(matrix.gram(mean, multiplier, dtype, rows))))


def principal_axes(matrix: Matrix, gram: Array) -> PrincipalAxes:
    squares, vectors = map(to_numpy, interruptibly(lambda: torch.linalg.eigh(to_tensor(gram))))
    kept = squares > _NOISE * np.finfo(squares.dtype).eps * squares[-1]
    return matrix.agreed(PrincipalAxes(vectors.T[kept].astype(np.float64), np.sqrt(squares[kept], dtype=np.float64)))


def column_coefficients(problem: Problem, multiplier: Array, row_weights: Array) -> Array:
    """Return the coefficients of this rank's columns that give the scores Z Z' a, for lines a. It takes a pass."""
    totals = row_weights.sum(1, keepdims=True)  # products need weights that sum to 0, and the masses give the mean
    return problem.matrix.all_products(row_weights - totals * problem.shares) * multiplier**2


class RowSpace(DerivedSet):
    """The unpenalised columns, then the principal components of all the others."""

    def __init__(self, problem: Problem, scan: Scan, pool: ColumnPool) -> None:
        super().__init__(problem, scan, pool)
        matrix = problem.matrix
        self.multiplier = self.ridge_multiplier()
        self.stiffest = max(matrix.gather(self.factors[self.to_lam > 0].max(initial=1.0)))
        self.n_penalised = sum(matrix.gather(self.outside))
        found = principal_axes(matrix, whole_gram(matrix, scan.mean, self.multiplier, torch.float64))
        self.axes, self.lengths = found
        self.hold(found.components, self.lengths / np.sqrt(matrix.n_rows))

    def n_selected(self, coef: Array) -> int:
        own, derived = np.split(coef, [self.n_unpenalised])
        return int(np.count_nonzero(own)) + self.n_penalised * bool(derived.any())

    def subproblem(self, subset: Array | slice = slice(None)) -> Subproblem:
        """Return the subproblem.

        Its tolerance is such that X's own columns meet theirs, however the components' errors add up.
        """
        sub = super().subproblem(subset)
        is_exact = self.problem.engine.in_float64
        return sub._replace(tol=sub.tol / np.sqrt(max(len(self), 1) * self.stiffest)) if is_exact else sub

    def expand(self, derived: Array) -> Array:
        row_weights = PrincipalAxes(self.axes, self.lengths).row_weights(derived)
        return column_coefficients(self.problem, self.multiplier, row_weights)
