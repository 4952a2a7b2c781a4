"""A cohort in another shape: stacked at landmarks, or cut into periods."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._cox.competing import NO_VARYING_COVARIATES
from .._cox.landmarks import at_risk, checked_landmarks
from .._cox.outcome import Outcome, arguments_of, in_order_of, mass_of, stacked
from .._cox.outcome_arguments import require_outcome
from .._inputs.checks import Array, finite_vector, listing, number, to_numpy
from .._inputs.coding import Coded, names_and_sources
from .._inputs.features import as_values, compressed_columns, frame_names, is_frame, is_sparse
from .._inputs.frames import code_frame, coded_features
from .._inputs.labels import index_of
from .._inputs.rows import select_rows
from .._inputs.types import Features, Values

if TYPE_CHECKING:
    import pandas as pd


def at_landmarks(X: Features, rows: Outcome, landmarks: Values, horizon: float) -> tuple[Features, Outcome]:
    """Stack each subject's values at a series of times, each with what happens within a horizon after it.

    A model of these rows gives the risk in the next so many days, from the values known today, and reads no future.

    Args:
        X, rows: features and their start-stop rows, with `subject` labels.
        landmarks: the times at which predictions are to be made.
        horizon: how far they look ahead.

    Returns:
        X and the outcome, with a row for each subject who is at risk at each landmark. The row starts at the
        landmark, so ask the model for `predict_incidence(X, [today + horizon], given=today)`. A subject still counts as
        one in folds and in standard errors.

    Raises:
        ValueError: if nobody is at risk at any landmark, or there are competing events.

    Examples:
        >>> visits, rows, _ = tl.data.simulate(200, 12, visits=3)
        >>> model = tl.fit_cv(*tl.data.at_landmarks(visits, rows, [0, 0.2, 0.4], horizon=0.5))
        >>> model.predict_incidence(visits[:2], [0.7], given=0.2).shape
        torch.Size([2, 1])
    """
    rows = _checked(X, rows)
    horizon = number("horizon", horizon, 0, above=True)
    found = at_risk(rows, checked_landmarks(landmarks))
    stop = np.minimum(found.end, found.landmark + horizon)
    strata, weight, subject = (None if each is None else each[found.row] for each in arguments_of(rows)[3:6])
    outcome = Outcome(found.event & (found.end == stop), stop, found.landmark, strata, weight, timefix=False)
    taken = select_rows(X, found.row)
    taken = taken.reset_index(drop=True) if hasattr(taken, "reset_index") else taken
    return taken, stacked(outcome, found.row if subject is None else subject).to(rows.device)


def by_period(
    X: Features, outcome: Outcome, cuts: Values, *, like: pd.DataFrame | None = None
) -> tuple[pd.DataFrame, Outcome, list[str]]:
    """Let each feature's effect change at some times, and let the penalty decide which effects do.

    Follow-up is cut at those times. Each feature gains a column for each cut, such as "age after 365", whose
    coefficient is the change in its effect there. Those columns are centred, and form one group.

    Args:
        X, outcome: as in `fit`. X is made dense.
        cuts: the times, on the outcome's scale.
        like: for new subjects, the frame that this call gave for the training subjects. Its centres are then used, as
            curves need.

    Returns:
        The wider X, its start-stop rows, and the labels to pass as `feature_groups`.

    Raises:
        ValueError: if a period holds no event, or there are competing events.

    Examples:
        >>> wide, rows, groups = tl.data.by_period(X[:, :2], outcome, [0.5])
        >>> list(wide.columns)
        ['x0', 'x1', 'x0 after 0.5', 'x1 after 0.5']
        >>> model = tl.fit_cv(wide, rows, feature_groups=groups)
    """
    import pandas as pd

    outcome = _checked(X, outcome)
    cuts = np.unique(finite_vector("cuts", np.atleast_1d(np.asarray(cuts)))).astype(np.float64)
    event, stop, start, strata, weight, subject = arguments_of(outcome)[:6]
    if like is None and (np.bincount(cuts.searchsorted(stop[event]), minlength=len(cuts) + 1) == 0).any():
        raise ValueError(f"The cuts {listing(cuts)} leave a period without events. Give them on the outcome's scale.")
    if start is None:  # such a row is at risk at time 0 too
        start = np.where(stop > 0, 0.0, -np.finfo(np.float64).eps)
    low = np.maximum(start[:, None], np.append(-np.inf, cuts))
    high = np.minimum(stop[:, None], np.append(cuts, np.inf))
    row, period = np.nonzero(low < high)
    subject = np.arange(len(stop)) if subject is None else subject
    carried = (None if each is None else each[row] for each in (strata, weight, subject))
    ends = high[row, period]
    rows = Outcome(event[row] & (ends == stop[row]), ends, low[row, period], *carried, timefix=False)

    values, names, coding = _dense(X, None if like is None else like.attrs.get("coding"))
    centres = np.average(values, 0, mass_of(outcome)) if like is None else np.array(like.attrs["centres"])
    changes = [(values[row] - centres) * (period > k)[:, None] for k in range(len(cuts))]
    columns = names + [f"{name} after {cut:g}" for cut in cuts for name in names]
    wide = pd.DataFrame(np.hstack([values[row], *changes]), columns=columns)
    wide.attrs = {"centres": centres.tolist(), "coding": coding}
    sources = names if coding is None else names_and_sources(coding)[1]
    return wide, rows.to(outcome.device), sources + [f"{source} over time" for source in sources] * len(cuts)


def _checked(X: Features, outcome: Outcome) -> Outcome:
    outcome = in_order_of(require_outcome(outcome), index_of(X))
    if outcome.competing is not None:
        raise ValueError(NO_VARYING_COVARIATES)
    if (n_rows := np.shape(X)[0]) != len(outcome):  # type: ignore[arg-type]
        raise ValueError(f"X has {n_rows} rows but the outcome has {len(outcome)}.")
    return outcome


def _dense(X: Any, coding: list[Coded] | None) -> tuple[Array, list[str], list[Coded] | None]:
    """Return the values with factors as dummies, their names, and their coding, which may be given."""
    if coding is None and is_frame(X) and (table := code_frame(X)) is not None:
        coding = table.coding
    if coding is not None:
        names = names_and_sources(coding)[0]
        return coded_features(X, coding, np.arange(len(names))), names, coding
    values = as_values(X)
    values = compressed_columns(values).toarray() if is_sparse(values) else to_numpy(values)
    names = frame_names(X) if hasattr(X, "columns") else [f"x{j}" for j in range(values.shape[1])]
    return values.astype(np.float64), names, None
