"""`fit_cv`: choose lam and gamma by cross-validation."""

import math
from collections.abc import Sequence
from dataclasses import replace

from typing_extensions import Unpack

from .._cox.outcome import Outcome, restricted
from .._inputs import choice
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._penalty.base import Penalty
from .._penalty.choose import make_penalty
from .._solver.path.rounds import open_solvers
from .._solver.problem import Options, make_problem
from .._types import Device, Features, Values
from .._warnings import ConvergenceWarning, warn
from .assemble import warn_if_empty
from .folds import Folds, assign_folds
from .path import N_LAMS, feature_limit, lam_grid, model_at
from .progress import watched_rounds
from .scoreboard import Scoreboard

_WIDER_GAMMAS = (10.0, 40.0, math.inf)


def fit_cv(
    X: Features | ColumnShard,
    outcome: Outcome,
    folds: Folds = 5,
    seed: int = 0,
    *,
    groups: Values | None = None,
    scoring: str = "likelihood",
    rule: str = "steady",
    gammas: Sequence[float] | None = None,
    lams: Values | None = None,
    n_lams: int = N_LAMS,
    lam_min_ratio: float | None = None,
    max_features: int | None = None,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxModel:
    """The model that predicts best, refitted on all rows. Its `cv` holds the scores.

    Columns are standardised inside each fold. Only cells where every fold converged can be chosen.

    Args:
        folds: how many, balanced on events and strata; or a label for each row; or (train, test) pairs of positions.
        seed: decides the folds. Global generators are not touched.
        groups: a label for each row. A group, like a subject, stays in one fold.
        scoring: "likelihood" is the log partial likelihood of all rows less that of the training rows, per held-out
            event. "concordance" is Harrell's, over the pairs within each fold.
        rule: "best" takes the top score, and "1se" the fewest features within a standard error of it. "steady" takes
            each gamma's top score, and prefers the largest finite gamma unless another is clearly better.
        gammas: the values to try. By default `gamma` if given, else the penalty's default, 10, 40 and the Lasso.
        lams, n_lams, lam_min_ratio, max_features: as in `fit_path`.
        device, progress, options: as in `fit`.
    """
    matrix = open_matrix(X, device)
    with matrix.together():
        choice("scoring", scoring, ("likelihood", "concordance"))
        choice("rule", rule, ("steady", "best", "1se"))
        problem = make_problem(matrix, outcome, **options)
        penalties = _penalties(problem.settings.penalty, options.get("gamma"), gammas)
        assigned = assign_folds(outcome, folds, groups, seed)
        training = [replace(problem, outcome=restricted(outcome, assigned != k)) for k in range(assigned.max() + 1)]
        whole, *parts = solvers = open_solvers([problem, *training])
        grid = lam_grid(solvers, lams, n_lams, lam_min_ratio)
        for solver in solvers:
            solver.begin(grid, penalties, feature_limit(whole, max_features if solver is whole else None))
        board = Scoreboard(whole, parts, assigned, scoring)
        for _ in watched_rounds(solvers, "fit_cv", progress):
            board.update(give_up=lams is None)
        board.update(give_up=False)  # there may have been no round
        result = matrix.agreed(board.result(rule))
    path = whole.paths[result.gamma_index]
    model = model_at(whole, path, result.lam_index, cv=result)
    warn_if_empty(
        whole.set, path.solved[result.lam_index].coef, "The features may carry no signal at this sample size."
    )
    cut = board.failures.get(result.gamma_index)
    if cut and result.lam_index == path.done - 1:
        warn(
            f"The chosen lam is the last that could be scored, and a smaller one may be better. {cut}",
            ConvergenceWarning,
        )
    elif stalled := [stop for stop in result.stops if "(max_iter)" in stop]:
        warn(f"Part of the grid was not scored. {stalled[0]}", ConvergenceWarning)
    return model


def _penalties(default: Penalty, gamma: float | None, gammas: Sequence[float] | None) -> list[Penalty]:
    if gamma is not None and gammas is not None:
        raise ValueError("Pass gamma to fix it, or gammas to choose among them, not both.")
    if gamma is not None or default.name == "lasso":
        return [default]
    values = (default.gamma, *_WIDER_GAMMAS) if gammas is None else gammas
    if not len(values):
        raise ValueError("gammas must hold at least one value.")
    return sorted({make_penalty(default.name, value) for value in values}, key=lambda penalty: penalty.gamma)
