"""Cause-specific models, as `evaluate` fits and scores them: by the incidence of the outcome's event."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._cox.outcome import Outcome, columns_of
from .._inputs.checks import Array, listing, to_numpy
from .._model.causes import CauseModels
from .._selection.causes import fit_causes
from .._selection.cv import fit_cv
from .._warnings import warn

EVENT = 1  # the status of the outcome's event, where the competing ones have 2
_LEAST_RISK = 1e-300


def fit_both_causes(X: Any, outcome: Outcome, method: Any = fit_cv, **options: Any) -> CauseModels:
    """Return `fit_causes`' models of the outcome's event and of all competing ones together."""
    event, time, start, _, weight, _, competing = columns_of(outcome)[:7]
    assert competing is not None
    given: dict[str, Any] = {"start": start, "strata": outcome.strata, "weight": weight, "subject": outcome.subject}
    return fit_causes(X, EVENT * event + 2 * competing, time, method, **given, **options)


def require_competing(outcome: Outcome) -> None:
    if outcome.competing is None:
        raise ValueError(
            "To score cause-specific models, mark the other causes too: Outcome(status == 1, time, competing=status > "
            "1)."
        )


def chosen_cause(models: CauseModels, cause: Hashable | None) -> Hashable:
    if cause is None:
        cause = next(iter(models))
        warn(f"The outcome's event is taken to be the cause {cause!r}, of {listing(list(models))}. Say so with cause=.")
    elif cause not in list(models):
        raise ValueError(f"There is no cause {cause!r}. The causes are {listing(list(models), 10)}.")
    return cause


def scores_and_curves(
    models: CauseModels, cause: Hashable, X: Any, outcome: Outcome, times: Array, offset: Array | None
) -> tuple[Array, Array]:
    """Return the log subdistribution hazard by the median event time, and one minus the incidence at the times."""
    event, time = columns_of(outcome)[:2]
    strata = None if models[cause].baseline.strata is None else outcome.strata
    asked = np.append(times, np.median(time[event]))
    incidence = to_numpy(models.predict_incidence(X, asked, cause, strata, offset=offset)).astype(np.float64)
    return np.log(np.maximum(-np.log1p(-incidence[:, -1].clip(max=1 - 1e-16)), _LEAST_RISK)), 1 - incidence[:, :-1]
