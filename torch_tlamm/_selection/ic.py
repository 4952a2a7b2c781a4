"""`fit_ic`: choose the support by an information criterion."""

import numpy as np
from typing_extensions import Unpack

from .._cox.outcome import Outcome
from .._inputs import number
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._solver.path.rounds import open_solvers
from .._solver.problem import Options, make_problem
from .._types import Device, Features, Values
from .assemble import make_model, warn_if_empty
from .path import N_LAMS, feature_limit, lam_grid
from .progress import watched_rounds
from .subset_search import SubsetSearch

_OVERSHOOT = 3  # the path is given up once it is so many times the best support's size...
_SPARE = 40  # ...plus this


def fit_ic(
    X: Features | ColumnShard,
    outcome: Outcome,
    *,
    charge: float | None = None,
    lams: Values | None = None,
    n_lams: int = N_LAMS,
    lam_min_ratio: float | None = None,
    max_features: int | None = None,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxModel:
    """The unpenalised fit on the support with the lowest deviance plus a charge for each feature.

    Supports come from the largest coefficients of each point of the path, then from adding, dropping and swapping
    features. The model's `lam` is that of the path point that the search began at, its `kkt_residual` is the refit's on
    the support, and its `ic` holds the criteria.

    Args:
        charge: the deviance that each feature must save: 2 is AIC. By default log(events / 3) + 2 log(p). Where
            a few columns are clearly prognostic on their own, they pay only for a choice among those few.
        max_features: by default half the number of events.
        lams, n_lams, lam_min_ratio: as in `fit_path`.
        device, progress, options: as in `fit`.
    """
    matrix = open_matrix(X, device)
    with matrix.together():
        charge = None if charge is None else number("charge", charge, 0)
        problem = make_problem(matrix, outcome, **options)
        (solver,) = open_solvers([problem])
        most = len(solver.set) + max(len(problem.sets.events) // 2, 1)
        limit = feature_limit(solver, most if max_features is None else max_features)
        solver.begin(lam_grid([solver], lams, n_lams, lam_min_ratio), [problem.settings.penalty], max(limit, most))
        search = SubsetSearch(solver, charge, limit)
        path = solver.paths[0]
        pruned = 0
        for _ in watched_rounds([solver], "fit_ic", progress):
            for point in range(pruned, path.done):
                search.prune(point)
            pruned = path.done
            size = np.count_nonzero(path.solved[pruned - 1].coef) if pruned else 0
            if lams is None and matrix.agreed(size > _OVERSHOOT * search.best_size + _SPARE):
                path.dismiss(pruned)
        best = search.finish()
        table = matrix.agreed(search.table())
    first = solver.lasso.solved.get(best.origin, solver.null)
    model = make_model(solver.set, problem.settings.penalty, solver.lams[best.origin], first, best.solution, ic=table)
    warn_if_empty(solver.set, best.solution.coef, "For prediction from many weak features, use fit_cv.")
    return model
