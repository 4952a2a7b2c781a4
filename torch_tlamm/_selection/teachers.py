"""The models that a signature can learn from: the sparse fit, ridge on all columns, and `fit_auto`'s choice."""

from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array
from .._model.records import CVResult
from .._solver.path.working_set import WorkingSet
from .best_cell import choose_cell
from .contest import Contest
from .grid import ridge_variance
from .ridge import Ridge
from .tuned import Tuned

_SIGNAL_VARIANCES = np.array([0.1, 0.3, 1.0, 3.0])  # of the true log-hazards, which is seldom outside these
_USUAL = 2  # the variance 1. More shrinkage can score better, but ranks no better, and a student is rescaled anyway


class Teacher(NamedTuple):
    """Its tables have a line for the fit on all rows, and then one for each fold's."""

    name: str
    result: CVResult  # whose chosen cell teaches
    fold_sums: Array  # its best held-out log-likelihoods
    scores: Array  # (fits, rows)
    allowed: Array  # (fits, this rank's columns): flags those that a student may pick


def sparse_teacher(sparse: Tuned) -> Teacher:
    """Return the sparse teacher. Its student picks among its features."""
    return Teacher("sparse", sparse.result, sparse.fold_sums, sparse.scores(), sparse.penalised_coefs() != 0)


def ridge_teacher(working: WorkingSet, assigned: Array, bar: str | None) -> Teacher:
    """Return the ridge teacher. `working` holds just the unpenalised columns."""
    problem = working.problem
    board = Ridge(working, assigned, bar, ridge_variance(working) / len(problem.sets.rows) / _SIGNAL_VARIANCES).board
    best = Tuned(board, problem.matrix.agreed(choose_cell(board, "best")))
    taught = best.at_lam(max(best.result.lam_index, _USUAL))
    return _dense_teacher("ridge", taught, best.fold_sums, taught.scores(), problem.matrix.width)


def contest_teacher(contest: Contest) -> Teacher:
    """Return the teacher for a contest that ridge has won, or shares."""
    dense = contest.dense.tuned
    name = "ridge" if contest.kind == "dense" else "mixed"
    return _dense_teacher(name, dense, dense.fold_sums, contest.parts.sum(0), contest.problem.matrix.width)


def _dense_teacher(name: str, tuned: Tuned, fold_sums: Array, scores: Array, width: int) -> Teacher:
    return Teacher(name, tuned.result, fold_sums, scores, np.ones((len(scores), width), dtype=bool))
