"""The two models that a signature can learn from: the sparse fit, and ridge on all columns."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._inputs.checks import Array
from .._matrix.choose import open_matrix
from .._model.records import CVResult
from .._penalty.formulas.lasso import LASSO
from .._solver.path.pool import ColumnPool
from .._solver.path.row_space import principal_axes, suits_row_space
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import WorkingSet
from .._solver.problem import Problem
from .._warnings import muted
from .cv import score_grid
from .scoreboard import Scoreboard

# Ridge does best near lam = p / (N * the variance of the true log-hazards), which is seldom outside these.
_SIGNAL_VARIANCES = np.array([0.1, 0.3, 1.0, 3.0])
_USUAL = 2  # the variance 1. More shrinkage can score better, but ranks no better, and a student is rescaled anyway
_RIDGE_TOL = 1e-4  # its log-hazards are only a target


class Teacher(NamedTuple):
    name: str
    board: Scoreboard
    result: CVResult  # whose chosen cell teaches
    fold_sums: Array  # its best held-out log-likelihoods

    @property
    def solvers(self) -> list[PathSolver]:
        """For all rows, then for each fold."""
        return [self.board.whole, *self.board.parts]

    def coef(self, solver: PathSolver) -> Array:
        return solver.paths[self.result.gamma_index].solved[self.result.lam_index].coef

    def scores(self, solver: PathSolver) -> Array:
        return solver.set.log_hazard(self.coef(solver)) - solver.problem.offset


def chosen_by(name: str, board: Scoreboard, rule: str) -> Teacher:
    result = board.whole.problem.matrix.agreed(board.result(rule))
    return Teacher(name, board, result, board.sums[:, result.gamma_index, result.lam_index])


def ridge_teacher(working: WorkingSet, assigned: Array, bar: str | None) -> Teacher:
    """`working` holds just the unpenalised columns. The others are scaled once, on all rows, which uses no outcome."""
    problem = working.problem
    multiplier = working.ridge_multiplier()
    matrix = problem.matrix
    variance = sum(matrix.gather(np.square(multiplier * working.scan.deviation).sum()))
    pool: ColumnPool | None = working.pool
    if suits_row_space(matrix):
        axes, lengths = principal_axes(matrix, working.scan.mean, multiplier, torch.float32)
        problem = _on_columns(working, axes * lengths[:, None])
        pool = None
    settings = replace(problem.settings, penalty=LASSO, l1_ratio=0.0, groups=None)
    lams = variance / len(problem.sets.rows) / _SIGNAL_VARIANCES
    with muted():  # of unpenalised columns, which the sparse teacher has named
        board = score_grid(
            replace(problem, settings=settings), assigned, [LASSO], "likelihood", bar, lams=lams, pool=pool
        )
    best = chosen_by("ridge", board, "best")
    index = min(max(best.result.lam_index, _USUAL), board.filled[0] - 1)
    return best._replace(result=replace(best.result, lam_index=index))


def _on_columns(working: WorkingSet, components: Array) -> Problem:
    problem: Problem = working.problem
    columns = np.concatenate([working.columns(), components])
    factors = np.append(np.zeros(len(working)), np.ones(len(components)))
    settings = replace(problem.settings, factors=factors, standardize=False, tol=_RIDGE_TOL, group_names=None)
    return replace(problem, matrix=open_matrix(columns.T), settings=settings)
