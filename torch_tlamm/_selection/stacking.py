"""Cox models of out-of-fold scores. They say how much a score predicts, and on which scale."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._cox.outcome import columns_of
from .._cox.outcome_edits import with_columns
from .._inputs.checks import Array
from .._matrix.choose import open_matrix
from .._solver.path.working_set import WorkingSet
from .._solver.problem import make_problem
from .._solver.scan import scan
from .._solver.stopping import CONVERGED


class Stack(NamedTuple):
    weights: Array  # of the scores
    rest: Array  # by row: the unpenalised columns' part of the log-hazard, and the offset
    log_likelihood: float  # as if the events' mean weight were 1


def out_of_fold(scores: Array, assigned: Array) -> Array:
    """Return each row's score from its own fold's line of (folds, rows) scores."""
    return scores[assigned, np.arange(len(assigned))]


class Stacking:
    """Rows are compared within their fold, since each fold's scores have a centre of their own.

    Args:
        working: holds the unpenalised columns, which are in every model.
        scores: (scores, rows), out of fold.
    """

    def __init__(self, working: WorkingSet, assigned: Array, scores: Array) -> None:
        problem = working.problem
        strata = columns_of(problem.outcome).strata
        by_fold = assigned + (assigned.max() + 1) * (0 if strata is None else strata)
        self.outcome = with_columns(problem.outcome, strata=by_fold, subject=None)
        self.scores = scores
        self.unpenalised = working.columns(np.flatnonzero(working.factor == 0))
        matrix = open_matrix(np.concatenate([scores, self.unpenalised]).T)
        stacked = make_problem(matrix, self.outcome, ties=problem.settings.ties, offset=problem.offset)
        self.set = WorkingSet(stacked, scan([stacked])[0])
        self.set.add(np.flatnonzero(self.set.scan.deviation))

    def fit(self, chosen: tuple[int, ...]) -> Stack:
        """Return the model of these scores. Where it has no finite answer, they keep their scale."""
        working = self.set
        problem = working.problem
        count = len(self.scores)
        subset = np.flatnonzero(np.isin(working.index, chosen) | (working.index >= count))
        coef = np.zeros(problem.matrix.n_columns)
        coef[list(chosen)] = 1
        if len(subset) and (found := working.refit(subset, np.zeros(len(subset))).solutions()[0]).status == CONVERGED:
            coef[:] = 0
            coef[working.index[subset]] = found.coef / working.scale[subset]
        rest = coef[count:] @ self.unpenalised + problem.offset
        loss = problem.engine.summed_loss(coef[:count] @ self.scores + rest)[0]
        return Stack(coef[:count], rest, -loss / problem.sets.share.mean())

    def fit_non_negative(self, chosen: tuple[int, ...]) -> Stack:
        """Return the best model of these few scores that gives none of them a negative weight."""
        stacks = [self.fit(some) for size in range(len(chosen) + 1) for some in combinations(chosen, size)]
        return max((each for each in stacks if each.weights.min() >= 0), key=lambda each: each.log_likelihood)
