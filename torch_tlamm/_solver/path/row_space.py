"""Ridge on wide data. Its answer lies in the row space of X, so n columns from one Gram matrix stand for all p."""

import numpy as np
import torch

from ..._inputs import Array, to_numpy, to_tensor
from ..._matrix.base import Matrix
from ..._matrix.whitening import Unwhitening
from ..engines.base import Subproblem
from ..problem import Problem
from ..scan import Scan
from .stores import DenseStore
from .working_set import OwnCoefficients, WorkingSet

_NOISE = 10.0  # units of round-off in the largest eigenvalue, below which one is taken for 0


def is_wide_ridge(problem: Problem) -> bool:
    return not problem.settings.l1_ratio and problem.matrix.n_columns > problem.matrix.n_rows


def principal_axes(matrix: Matrix, mean: Array, multiplier: Array, dtype: torch.dtype) -> tuple[Array, Array]:
    """The (r, n) left singular vectors of (X - mean) * multiplier over all ranks' columns, and the singular values."""
    gram = sum(matrix.gather(matrix.gram(mean, multiplier, dtype)))
    squares, vectors = map(to_numpy, torch.linalg.eigh(to_tensor(np.asarray(gram))))
    kept = squares > _NOISE * np.finfo(squares.dtype).eps * squares[-1]
    return matrix.agreed((vectors.T[kept].astype(np.float64), np.sqrt(squares[kept], dtype=np.float64)))


class RowSpace(WorkingSet):
    """The unpenalised columns, then the principal components of all the others."""

    def __init__(self, problem: Problem, scan: Scan) -> None:
        super().__init__(problem, scan)
        self.store = DenseStore(problem)
        self.add_unpenalised()
        self.n_unpenalised = len(self)
        self.multiplier = self.ridge_multiplier()
        self.stiffest = max(problem.matrix.gather(self.factors[self.to_lam > 0].max(initial=1.0)))
        self.n_penalised = sum(problem.matrix.gather(self.outside))
        self.axes, self.lengths = principal_axes(problem.matrix, scan.mean, self.multiplier, torch.float64)
        self.store.hold((self.axes * self.lengths[:, None])[:, problem.order])
        self.groups = None
        self.hold_derived(self.lengths / np.sqrt(problem.matrix.n_rows))

    def n_selected(self, coef: Array) -> int:
        own, derived = np.split(coef, [self.n_unpenalised])
        return int(np.count_nonzero(own)) + self.n_penalised * bool(derived.any())

    def subproblem(self, subset: Array | slice = slice(None)) -> Subproblem:
        """Its tolerance is such that X's own columns meet theirs, however the components' errors add up."""
        sub = super().subproblem(subset)
        is_exact = self.problem.engine.in_float64
        return sub._replace(tol=sub.tol / np.sqrt(max(len(self), 1) * self.stiffest)) if is_exact else sub

    def own_coefficients(self, coefs: list[Array]) -> OwnCoefficients:
        """It takes a pass over X."""
        matrix = self.problem.matrix
        unpenalised, components = np.split(self.padded(coefs), [self.n_unpenalised], axis=1)
        by_row = components / self.lengths @ self.axes
        totals = by_row.sum(1, keepdims=True)  # products need weights that sum to 0, and the masses give the mean
        share = self.problem.shares
        blocks = matrix.sweep(matrix.products(by_row - totals * share), len(coefs), lambda _, block: block)
        own = np.concatenate([by_row[:, :0], *blocks], axis=1) * self.multiplier**2
        parts = zip(*matrix.gather((own, self.scan.mean, self.scan.deviation)), strict=True)
        values, mean, deviation = (np.concatenate(part, axis=-1) for part in parts)
        values[:, self.index[: self.n_unpenalised]] = unpenalised / self.scale[: self.n_unpenalised]
        used = np.flatnonzero(values.any(0))
        back = Unwhitening(matrix.whitened, used)
        return OwnCoefficients(back.index, back.coefs(values[:, used]), back.deviations(deviation[used]), values @ mean)
