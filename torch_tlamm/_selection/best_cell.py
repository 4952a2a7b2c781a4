"""Which gamma and lam cross-validation chooses."""

import operator
from typing import Any

import numpy as np

from .._inputs.checks import Array
from .._model.records import CVResult
from .scoreboard import Scoreboard

_NEAR_TIE = 0.1  # share of the best gain over the null model by which the largest finite gamma may trail the Lasso

_LAGGING_SIZE = 0.75  # of the folds' median number of features


def _steady(board: Scoreboard, scores: Array, gain: float) -> Any:
    """Return the steady rule's cell.

    A large gamma drops features at almost no cost. A small one's scores are erratic, so it must win clearly.
    """
    tops = [(g, int(np.nanargmax(row))) for g, row in enumerate(scores) if not np.isnan(row).all()]
    by_fold = np.moveaxis(board.sums, 0, -1)
    held = tops.pop()
    is_lasso = not board.whole.paths[held[0]].penalty.concavity
    if tops and is_lasso and board.lead(by_fold[tops[-1]], by_fold[held])[0] >= -_NEAR_TIE * max(gain, 0):
        held = tops.pop()
    clear_winners = [cell for cell in tops if operator.gt(*board.lead(by_fold[cell], by_fold[held]))]
    return max(clear_winners, key=lambda cell: scores[cell], default=held)


def _caught_up(board: Scoreboard, g: int, i: int) -> int:
    """Return the first lam from this one on at which the fit on all rows does not lag behind the folds'.

    A concave fit leaps to the true features at some lam. One that has not yet, when the folds have, is smaller
    than theirs, and fits its own rows worse than they fit the rows that they have not seen.
    """
    nulls = [part.null for part in board.parts]
    laters = [later for later in board.scored(g) if later >= i and board.whole.paths[g].penalty.concavity]
    for later in laters:
        own, *folds = (solver.paths[g].solved[later] for solver in board.solvers)
        if np.count_nonzero(own.coef) >= _LAGGING_SIZE * np.median([np.count_nonzero(each.coef) for each in folds]):
            return later
        held_out, null = (sum(board.held_out(each, "likelihood")) for each in (folds, nulls))
        if (board.whole.null.loss - own.loss) * board.whole.problem.mass >= held_out - null:
            return later
    return i


def choose_cell(board: Scoreboard, rule: str) -> CVResult:
    """Return all scores, with the cell that the rule picks."""
    scores = board.sums.sum(0) / board.sizes.sum()
    if np.isnan(scores).all():
        raise ValueError(f"No lam could be scored in every fold. {board.stops[0]}")
    errors = board.standard_errors(board.sums)
    selected = np.full(scores.shape, np.nan)
    for g, path in enumerate(board.whole.paths):
        selected[g, board.scored(g)] = [board.whole.set.n_selected(path.solved[i].coef) for i in board.scored(g)]
    best = np.unravel_index(np.nanargmax(scores), scores.shape)
    if rule == "steady":
        best = _steady(board, scores, scores[best] - board.null)
    elif rule == "1se":
        near = scores >= scores[best] - errors[best]
        fewest = near & (selected == selected[near].min())
        best = np.unravel_index(np.where(fewest, scores, -np.inf).argmax(), scores.shape)
    sizes = np.where(board.sizes > 0, board.sizes, np.nan)
    return CVResult(
        scoring=board.scoring,
        lams=board.whole.lams,
        gammas=np.array([path.penalty.gamma for path in board.whole.paths]),
        scores=scores,
        standard_errors=errors,
        n_selected=selected,
        fold_scores=board.sums / sizes[:, None, None],
        folds=board.assigned,
        null_score=float(board.null),
        gamma_index=int(best[0]),
        lam_index=_caught_up(board, int(best[0]), int(best[1])),
        stops=board.stops,
    )
