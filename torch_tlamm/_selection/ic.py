"""`fit_ic`: choose the support by an information criterion."""

from __future__ import annotations

from typing import Literal

import numpy as np
from typing_extensions import Unpack

from .._cox.outcome import Outcome, columns_of
from .._inputs.checks import choice, number
from .._inputs.types import Device, Features, Values
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._solver.path.rounds import open_solvers
from .._solver.problem import Options, make_problem
from .._warnings import warn
from .assemble import make_model, warn_if_empty
from .grid import N_LAMS, lam_grid
from .group_search import GroupSearch
from .path import feature_limit
from .progress import watched_rounds
from .single import like_fit
from .subset_search import SubsetSearch
from .unpenalised import warn_if_aliased

_NEAR_ONE = 2.0  # a mean weight within this factor of 1 neither floods nor empties the model
_OVERSHOOT = 3  # the path is given up once it is so many times the best support's size...
_SPARE = 40  # ...plus this
_REFITS = 4  # each support is refitted so often that the search costs as much as a fit this many times its size


@like_fit
def fit_ic(
    X: Features | ColumnShard,
    outcome: Outcome,
    *,
    charge: float | None = None,
    weights: Literal["counts", "sampling"] | None = None,
    lams: Values | None = None,
    n_lams: int = N_LAMS,
    lam_min_ratio: float | None = None,
    max_features: int | None = None,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxModel:
    """Find the features that surely matter, by an information criterion: the deviance plus a charge for each feature.

    Supports come from the largest coefficients of each point of the path, then from adding, dropping and swapping
    features. The model's `lam` is that of the path point that the search began at, its `kkt_residual` is the refit's on
    the support, and its `ic` holds the criteria.

    Args:
        X, outcome: as in `fit`.
        charge: the deviance that each feature must save: 2 is AIC. By default log(events / 3) + 2 log(p). Where
            a few columns are clearly prognostic on their own, they pay only for a choice among those few.
            A group pays the first term for each column and the second once.
        weights: what the outcome's weights are. "counts" of like subjects add evidence. "sampling" weights, such as
            a survey's, add none, and their scale does not matter. By default they are counts if all are whole and the
            least is 1, or if their mean is from 0.5 to 2. A warning says which was taken.
        max_features: by default half the number of events.
        lams, n_lams, lam_min_ratio: as in `fit_path`.
        device, progress, options: as in `fit`.

    Returns:
        A `CoxModel` whose coefficients are not shrunk.

    Raises:
        ValueError: if X has missing values or does not match the outcome, there is no event, or a setting is out of
            range.

    Examples:
        >>> tl.fit_ic(X, outcome).support.tolist()
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    """
    matrix = open_matrix(X, device, progress)
    with matrix.together():
        charge = None if charge is None else number("charge", charge, 0)
        problem = make_problem(matrix, outcome, **options)
        (solver,) = open_solvers([problem], own_columns=True)
        warn_if_aliased(solver.set, 1.0)
        most = len(solver.set) + max(len(problem.sets.events) // 2, 1)
        limit = feature_limit(solver, most if max_features is None else max_features)
        solver.begin(lam_grid([solver], lams, n_lams, lam_min_ratio).lams, [problem.settings.penalty], max(limit, most))
        kind = SubsetSearch if problem.settings.groups is None else GroupSearch
        search = kind(solver, charge, limit, _weight_unit(problem.outcome, weights))
        path = solver.paths[0]
        pruned = 0
        for _ in watched_rounds([solver], "fit_ic", progress):
            solver.set.make_room(0, _REFITS * solver.nonzeros())
            for point in range(pruned, path.done):
                search.prune(point)
            pruned = path.done
            size = search.size_of(frozenset(path.solved[pruned - 1].coef.nonzero()[0])) if pruned else 0
            if lams is None and matrix.agreed(size > _OVERSHOOT * search.best_size + _SPARE):
                path.dismiss(pruned)
        best = search.finish()
        table = matrix.agreed(search.table())
    first = solver.lasso.solved.get(best.origin, solver.null)
    model = make_model(solver.set, problem.settings.penalty, solver.lams[best.origin], first, best.solution, ic=table)
    solver.set.release(best.solution.coef)
    warn_if_empty(solver.set, best.solution.coef, "For prediction from many weak features, use fit_cv.")
    return model


def _weight_unit(outcome: Outcome, meaning: str | None) -> float:
    """Return the weight that counts as one observation. For sampling weights that leaves Kish's effective events."""
    meaning = None if meaning is None else choice("weights", meaning, ("counts", "sampling"))
    event = columns_of(outcome).event
    weight = columns_of(outcome).weight
    if weight is None or np.isin(weight, (0, 1)).all():
        return 1.0
    if meaning is None:
        present = weight[weight > 0]
        is_whole = present.min() == 1 and not (present % 1).any()
        meaning = "counts" if is_whole or 1 / _NEAR_ONE <= present.mean() <= _NEAR_ONE else "sampling"
        warn(f"fit_ic takes the weights as {meaning!r}. Pass weights='counts' or 'sampling' to say which they are.")
    return 1.0 if meaning == "counts" else float(np.square(weight[event]).sum() / weight[event].sum())
