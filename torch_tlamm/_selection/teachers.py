"""The two models that a signature can learn from: the sparse fit, and ridge on all columns."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._inputs import Array
from .._matrix.choose import open_matrix
from .._model.records import CVResult
from .._penalty.formulas.lasso import LASSO
from .._solver.path.row_space import principal_axes
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import WorkingSet
from .._solver.problem import Problem
from .cv import score_grid
from .scoreboard import Scoreboard

# Ridge does best near lam = p / (N * the variance of the true log-hazards), which is seldom outside these.
_SIGNAL_VARIANCES = np.geomspace(0.01, 10, 10)
_RIDGE_TOL = 1e-3  # its log-hazards are only a target


class Teacher(NamedTuple):
    name: str
    board: Scoreboard
    result: CVResult

    @property
    def solvers(self) -> list[PathSolver]:
        """For all rows, then for each fold."""
        return [self.board.whole, *self.board.parts]

    @property
    def fold_sums(self) -> Array:
        return self.board.sums[:, self.result.gamma_index, self.result.lam_index]

    def coef(self, solver: PathSolver) -> Array:
        return solver.paths[self.result.gamma_index].solved[self.result.lam_index].coef

    def scores(self, solver: PathSolver) -> Array:
        return solver.set.log_hazard(self.coef(solver)) - solver.problem.offset


def ridge_teacher(working: WorkingSet, assigned: Array, bar: str | None) -> Teacher:
    """`working` holds just the unpenalised columns. The others are scaled once, on all rows, which uses no outcome."""
    problem = working.problem
    multiplier = working.ridge_multiplier()
    matrix = problem.matrix
    variance = sum(matrix.gather(np.square(multiplier * working.scan.deviation).sum()))
    if matrix.n_columns > matrix.n_rows:
        axes, lengths = principal_axes(matrix, working.scan.mean, multiplier, torch.float32)
        problem = _on_columns(working, axes * lengths[:, None])
    settings = replace(problem.settings, penalty=LASSO, l1_ratio=0.0, tol=_RIDGE_TOL, groups=None)
    lams = variance / len(problem.sets.rows) / _SIGNAL_VARIANCES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of unpenalised columns, which the sparse teacher has named
        board = score_grid(replace(problem, settings=settings), assigned, [LASSO], "likelihood", bar, lams=lams)
    return Teacher("ridge", board, matrix.agreed(board.result("best")))


def _on_columns(working: WorkingSet, components: Array) -> Problem:
    problem: Problem = working.problem
    columns = np.concatenate([problem.by_row(working.store.dense(slice(None))), components])
    factors = np.append(np.zeros(len(working)), np.ones(len(components)))
    settings = replace(problem.settings, factors=factors, standardize=False, group_names=None)
    return replace(problem, matrix=open_matrix(columns.T), settings=settings)
