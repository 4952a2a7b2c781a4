"""`fit_cv`: choose lam and gamma by cross-validation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from typing_extensions import Unpack

from .._cox.outcome import Outcome, restricted
from .._defaults import DEFAULT_FOLDS
from .._inputs.checks import Array, choice, listing
from .._inputs.types import Device, Features, Values
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model import wild
from .._model.model import CoxModel
from .._penalty.base import Penalty
from .._penalty.choose import make_penalty
from .._solver import stopping
from .._solver.path.pool import ColumnPool
from .._solver.path.rounds import open_solvers
from .._solver.problem import Options, Problem, make_problem
from .._warnings import ConvergenceWarning, warn
from .assemble import warn_if_empty
from .best_cell import choose_cell
from .folds import Folds, assign_folds
from .giving_up import score_and_give_up
from .grid import N_LAMS, lam_grid
from .path import feature_limit, model_at
from .progress import watched_rounds
from .scoreboard import Scoreboard
from .single import like_fit
from .striding import stride_if_large
from .tuned import Tuned
from .unpenalised import warn_if_aliased, without_separating_columns

_WIDER_GAMMAS = (10.0, 40.0, math.inf)
_IF_EMPTY = (
    "The features may carry no signal at this sample size, or one that is spread over many of them. For that, use "
    "fit_auto (--selection auto)."
)


@like_fit
def fit_cv(
    X: Features | ColumnShard,
    outcome: Outcome,
    folds: Folds = DEFAULT_FOLDS,
    seed: int = 0,
    *,
    groups: Values | None = None,
    scoring: Literal["likelihood", "concordance"] = "likelihood",
    rule: Literal["steady", "best", "1se"] = "steady",
    gammas: Sequence[float] | None = None,
    lams: Values | None = None,
    n_lams: int = N_LAMS,
    lam_min_ratio: float | None = None,
    max_features: int | None = None,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxModel:
    """Fit the sparse Cox model that predicts best, with lam and gamma chosen by cross-validation.

    Columns are standardised inside each fold. Only cells where every fold converged can be chosen.

    Args:
        X, outcome: as in `fit`.
        folds: how many, balanced on events and strata; or a label for each row; or (train, test) pairs of
            positions, or a scikit-learn splitter that makes them.
        seed: decides the folds. Global generators are not touched.
        groups: a label for each row. A group, like a subject, stays in one fold.
        scoring: "likelihood" is the log partial likelihood of all rows less that of the training rows, per held-out
            event. "concordance" is Harrell's, over the pairs within each fold.
        rule: "best" takes the top score, and "1se" the fewest features within a standard error of it. "steady" takes
            each gamma's top score, and prefers the largest finite gamma unless another is clearly better.
        gammas: the values to try. By default `gamma` if given, else the penalty's default, 10, 40 and the Lasso.
        lams, n_lams, lam_min_ratio, max_features: as in `fit_path`.
        device, progress, options: as in `fit`.

    Returns:
        A `CoxModel`, fitted on all rows at the chosen lam and gamma. Its `cv` holds the scores.

    Raises:
        ValueError: if X has missing values or does not match the outcome, there is no event, or a setting is out of
            range.

    Examples:
        >>> model = tl.fit_cv(X, outcome)
        >>> model.support[:10].tolist(), model.cv.score > model.cv.null_score
        ([0, 1, 2, 3, 4, 5, 6, 7, 8, 9], True)
    """
    matrix = open_matrix(X, device, progress)
    with matrix.together():
        choice("scoring", scoring, ("likelihood", "concordance"))
        choice("rule", rule, ("steady", "best", "1se"))
        problem = make_problem(matrix, outcome, **options)
        penalties = penalties_to_try(problem.settings.penalty, options.get("gamma"), gammas)
        assigned = assign_folds(problem.outcome, folds, groups, seed)
        grid: dict[str, Any] = {
            "lams": lams,
            "n_lams": n_lams,
            "lam_min_ratio": lam_min_ratio,
            "max_features": max_features,
        }
        bar = "fit_cv" if progress else None
        board = score_grid(problem, assigned, penalties, scoring, bar, may_stride=rule != "1se", **grid)
        result = matrix.agreed(choose_cell(board, rule))
    tuned = Tuned(board, result)
    model = chosen_model(tuned)
    warn_if_empty(board.whole.set, tuned.coef(board.whole), _IF_EMPTY)
    return model


def sparse_fits(problem: Problem, assigned: Array, gamma: float | None, bar: str | None) -> Tuned:
    """Return what `fit_cv` chooses by default, for a caller that sets it against ridge."""
    if not problem.settings.l1_ratio:
        raise ValueError("This fit tries ridge by itself, and l1_ratio is its sparse rival's. Keep that above 0.")
    board = score_grid(problem, assigned, penalties_to_try(problem.settings.penalty, gamma, None), "likelihood", bar)
    return Tuned(board, problem.matrix.agreed(choose_cell(board, "steady")))


def fold_problems(problem: Problem, assigned: Array) -> list[Problem]:
    """Return all rows, then each fold's training rows."""
    parts = [restricted(problem.outcome, assigned != fold) for fold in range(assigned.max() + 1)]
    return [problem, *(replace(problem, outcome=part) for part in parts)]


def score_grid(
    problem: Problem,
    assigned: Array,
    penalties: Sequence[Penalty],
    scoring: str,
    bar: str | None,
    *,
    lams: Any = None,
    n_lams: Any = N_LAMS,
    lam_min_ratio: Any = None,
    max_features: Any = None,
    pool: ColumnPool | None = None,
    may_stride: bool = True,
) -> Scoreboard:
    """Return the scores of every fold along the lams.

    Args:
        bar: names the progress bar, if one is wanted.
        pool: that of an earlier run.
        may_stride: False if the caller needs the scores of lams that are far from a curve's best.
    """
    whole, *parts = open_solvers(fold_problems(problem, assigned), pool=pool)
    warn_if_aliased(whole.set, 1.0)
    if whole.null.status == stopping.CONVERGED:
        parts = [without_separating_columns(part, fold) for fold, part in enumerate(parts)]
    solvers = [whole, *parts]
    grid = lam_grid(solvers, lams, n_lams, lam_min_ratio)
    for solver in solvers:
        solver.begin(grid.lams, penalties, feature_limit(whole, max_features if solver is whole else None))
    board = Scoreboard(whole, parts, assigned, scoring, grid.n_early)
    if may_stride and lams is None and scoring == "likelihood":
        stride_if_large(board)
    for _ in watched_rounds(solvers, bar or "", bar is not None):
        score_and_give_up(board, give_up=lams is None)
    score_and_give_up(board, give_up=False)  # there may have been no round
    return board


def chosen_model(tuned: Tuned) -> CoxModel:
    """Return the fit on all rows. The pool then keeps only its columns."""
    board, result = tuned
    _warn_of_wild_rows(tuned)
    board.whole.set.release(tuned.coef(board.whole))
    path = board.whole.paths[result.gamma_index]
    model = model_at(board.whole, path, result.lam_index, cv=result)
    cut = board.failures.get(result.gamma_index)
    if cut and result.lam_index == path.done - 1:
        warn(
            f"The chosen lam is the last that could be scored, and a smaller one may be better. {cut}",
            ConvergenceWarning,
        )
    elif stalled := [stop for stop in result.stops if "(max_iter)" in stop]:
        warn(f"Part of the grid was not scored. {stalled[0]}", ConvergenceWarning)
    return model


def _warn_of_wild_rows(tuned: Tuned) -> None:
    """Name the column that gave a held-out row a wild score in the chosen cell."""
    board = tuned.board
    found = board.wild_rows([tuned.coef(part) for part in board.parts])
    if not len(found):
        return
    part = board.parts[board.assigned[found[0]]]
    coef = tuned.coef(part)
    used = coef.nonzero()[0]
    effects = part.set.products(1.0 * (np.arange(len(board.assigned)) == found[0])[None], used)[0] * coef[used]
    column = part.set.index[used[np.abs(effects).argmax()]]
    names = part.problem.matrix.names
    name = "A feature" if column < 0 else names[column] if names else f"Column {column}"
    warn(
        f"{name} has an extreme value in row {found[0]}. Cross-validation held the scores of rows {listing(found)} to "
        f"the range of the others, but such a value can still hide or distort a feature's effect. {wild.REMEDY}"
    )


def penalties_to_try(default: Penalty, gamma: float | None, gammas: Sequence[float] | None) -> list[Penalty]:
    if gamma is not None and gammas is not None:
        raise ValueError("Pass gamma to fix it, or gammas to choose among them, not both.")
    if gamma is not None or default.name == "lasso":
        return [default]
    values = (default.gamma, *_WIDER_GAMMAS) if gammas is None else gammas
    if not len(values):
        raise ValueError("gammas must hold at least one value.")
    return sorted({make_penalty(default.name, value) for value in values}, key=lambda penalty: penalty.gamma)
