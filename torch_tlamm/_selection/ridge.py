"""Ridge on all penalised columns, for all rows and for each fold. `fit_auto` and `fit_signature` both use it."""

from dataclasses import replace

import numpy as np
import torch

from .._inputs.checks import Array
from .._matrix.choose import open_matrix
from .._penalty.formulas.lasso import LASSO
from .._solver.path.pool import ColumnPool
from .._solver.path.row_space import PrincipalAxes, column_coefficients, principal_axes, suits_row_space, whole_gram
from .._solver.path.working_set import WorkingSet
from .._solver.problem import Problem
from .._warnings import muted
from .cv import score_grid
from .tuned import Tuned

_COMPONENTS_TOL = 1e-4  # the scores are then right to about three digits


class Ridge:
    """With few rows, the folds share the principal components of all rows, which use no outcome.

    Args:
        working: holds just the unpenalised columns.
        lams: to cross-validate.
        gram: that of `working.ridge_multiplier()`, if the caller has it.
    """

    def __init__(
        self, working: WorkingSet, assigned: Array, bar: str | None, lams: Array, gram: Array | None = None
    ) -> None:
        self.set = working
        self.principal: PrincipalAxes | None = None
        problem = working.problem
        matrix = problem.matrix
        pool: ColumnPool | None = working.pool
        if suits_row_space(matrix):
            if gram is None:
                gram = whole_gram(matrix, working.scan.mean, working.ridge_multiplier(), torch.float32)
            self.principal = principal_axes(matrix, gram)
            problem = _on_columns(working, self.principal.components)
            pool = None
        problem = replace(problem, settings=replace(problem.settings, penalty=LASSO, l1_ratio=0.0, groups=None))
        with muted():  # of unpenalised columns, which the sparse fit has named
            self.board = score_grid(problem, assigned, [LASSO], "likelihood", bar, lams=lams, pool=pool)

    def row_weights(self, tuned: Tuned) -> Array:
        """Return the a of each fit, all rows' first, whose scores are the Gram matrix times a. It needs few rows."""
        assert self.principal is not None
        return self.principal.row_weights(tuned.penalised_coefs()[:, len(self.set) :])

    def coefficients(self, tuned: Tuned) -> Array:
        """Return those of this rank's penalised columns in the fit on all rows."""
        if self.principal is None:
            return tuned.penalised_coefs()[0]
        return column_coefficients(self.set.problem, self.set.ridge_multiplier(), self.row_weights(tuned)[:1])[0]


def _on_columns(working: WorkingSet, components: Array) -> Problem:
    problem: Problem = working.problem
    columns = np.concatenate([working.columns(), components])
    factors = np.append(np.zeros(len(working)), np.ones(len(components)))
    settings = replace(problem.settings, factors=factors, standardize=False, tol=_COMPONENTS_TOL, group_names=None)
    return replace(problem, matrix=open_matrix(columns.T), settings=settings)
