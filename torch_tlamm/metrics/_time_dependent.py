"""AUC and Brier scores at given times, with inverse probability of censoring weights. Those ignore strata."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .._cox.outcome import Outcome, by_rows_of, columns_of
from .._cox.outcome_arguments import require_outcome
from .._cox.times import on_the_grid_of
from .._inputs.checks import Array, finite_vector, to_numpy
from .._inputs.types import Values
from .._warnings import warn
from ._censoring import Censoring, UndefinedMetric, as_result, weights_of


def time_dependent_auc(log_hazard: Values, outcome: Outcome, times: Values, train: Outcome | None = None) -> Tensor:
    """(times,): the chance that a row with an event by t scores above one still at risk after t.

    `log_hazard` is (rows,), or (rows, times) for scores that change with time. Censoring is estimated from `train`, or
    from `outcome` itself if that is None. With strata, rows are compared within their stratum. Rows that have had a
    competing event count among those without the event, as in R's `riskRegression`.

    Args:
        log_hazard: a score for each row; higher means an earlier event.
        outcome: the rows' outcome.
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.

    Returns:
        The area under the ROC curve at each time: 0.5 is chance, and 1 is perfect.

    Raises:
        ValueError: if the rows have a start, or a time is at or beyond the end of follow-up.

    Examples:
        >>> tl.metrics.time_dependent_auc([3, 1, 2, 0], tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]), times=[3, 5])
        tensor([1.0000, 0.7500], dtype=torch.float64)
    """
    times, weights = _prepare(outcome, times, train)
    scores = to_numpy(by_rows_of(outcome, "log_hazard", log_hazard))
    if scores.ndim == 1 or scores.shape[1:] == (1,):
        scores = finite_vector("log_hazard", scores, len(outcome))
        scores = np.broadcast_to(scores[:, None], (len(outcome), len(times)))
    scores = _table("log_hazard", scores, outcome, times)
    result = [
        _auc(column, weight, at, outcome)[0] for column, weight, at in zip(scores.T, weights.T, times, strict=True)
    ]
    return as_result(result, log_hazard)


def auc_influence(scores: Array, outcome: Outcome, times: Array) -> Array:
    """Return (rows, times): by how much each row moves the AUC, to first order and at fixed censoring weights."""
    times, weights = _prepare(outcome, times, None)
    return np.transpose([_auc(scores, weight, at, outcome)[1] for weight, at in zip(weights.T, times, strict=True)])


def _auc(scores: Array, weight: Array, at: float, outcome: Outcome) -> tuple[float, Array]:
    """Return the AUC at one time, and each row's influence on it."""
    event, time, _, strata = columns_of(outcome)[:4]
    strata = np.zeros(len(time), dtype=np.int64) if strata is None else strata.astype(np.int64)
    keys, ranks = np.unique(strata * len(time) + np.unique(scores, return_inverse=True)[1], return_inverse=True)
    stratum = keys // len(time)

    def below_and_all(weights: Array) -> tuple[Array, Array]:
        totals = np.bincount(stratum, weights)
        return weights.cumsum() - weights / 2 - (totals.cumsum() - totals)[stratum], totals[stratum]

    is_case = event & (time <= at)
    cases = np.bincount(ranks, weight * is_case)
    controls_below, all_controls = below_and_all(np.bincount(ranks, weight * ~is_case))
    cases_below, all_cases = below_and_all(cases)
    pairs = (cases * all_controls).sum()
    if not pairs:
        raise UndefinedMetric(
            f"The AUC at time {at:g} needs an event by then and a row at risk after it. Use times within follow-up."
        )
    auc = (cases * controls_below).sum() / pairs
    of_cases = controls_below - auc * all_controls
    of_controls = (1 - auc) * all_cases - cases_below
    return auc, weight * np.where(is_case, of_cases[ranks], of_controls[ranks]) / pairs


def brier_score(survival: Values, outcome: Outcome, times: Values, train: Outcome | None = None) -> Tensor:
    """(times,): the mean squared error of predicted probabilities. Lower is better.

    Args:
        survival: (rows, times) probabilities of no event. For an outcome with competing events, pass the incidence
            instead, as `predict_incidence` gives it. One minus that is recognised too, by its fall over time.
        outcome: the rows' outcome.
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.

    Returns:
        One score for each time. Predicting one half for everyone scores 0.25.

    Raises:
        ValueError: if the rows have a start, or a time is at or beyond the end of follow-up.

    Examples:
        >>> survival = [[0.5, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]]
        >>> tl.metrics.brier_score(survival, tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]), times=[3, 5])
        tensor([0.0625, 0.0000], dtype=torch.float64)
    """
    times = _times(times)
    predicted = to_numpy(by_rows_of(require_outcome(outcome), "survival", survival))
    predicted = _table("survival", predicted, outcome, times).astype(np.float64)
    if predicted.min(initial=0) < 0 or predicted.max(initial=0) > 1:
        raise ValueError("survival must hold probabilities, such as model.predict_survival(X, times), not risk scores.")

    def score(event_free: Array) -> Array:
        return squared_errors(event_free, outcome, times, train).sum(0) / weights_of(outcome).sum()

    changes = np.diff(predicted[:, times.argsort()])
    if columns_of(outcome).competing is None:
        if changes.any() and changes.min() >= 0:
            warn("These probabilities rise over time, so they look like incidences. The Brier score takes survival.")
        return as_result(score(predicted), survival)
    if changes.sum() < 0:
        return as_result(score(predicted), survival)
    result = score(1 - predicted)
    if not changes.any() and score(predicted).sum() < result.sum():
        warn("With competing events the Brier score takes the incidence, and these look like one minus that.")
    return as_result(result, survival)


def squared_errors(event_free: Array, outcome: Outcome, times: Array, train: Outcome | None = None) -> Array:
    """Return the (rows, times) weighted parts of the Brier score, for probabilities of not having had the event."""
    times, weights = _prepare(outcome, times, train)
    event, time = columns_of(outcome)[:2]
    return weights * np.where(event[:, None] & (time[:, None] <= times), event_free, 1 - event_free) ** 2


def mean_over_time(scores: Array, times: Array) -> Array:
    """Return the mean along the last axis, by the trapezoid rule. At a single time it is the score there."""
    steps = np.diff(times.astype(np.float64))
    return (scores[..., 1:] + scores[..., :-1]) / 2 @ (steps / steps.sum()) if len(steps) else scores[..., 0]


def integrated_brier_score(survival: Values, outcome: Outcome, times: Values, train: Outcome | None = None) -> Tensor:
    """The Brier score's mean over the span of increasing `times`, by the trapezoid rule.

    Args:
        survival: as in `brier_score`.
        outcome: the rows' outcome.
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.

    Returns:
        One score. Lower is better.

    Raises:
        ValueError: if there are fewer than two times or they do not increase, and as in `brier_score`.

    Examples:
        >>> survival = [[0.5, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]]
        >>> tl.metrics.integrated_brier_score(survival, tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]), times=[3, 5]).item()
        0.03125
    """
    times = _times(times)
    if len(times) < 2 or (times[1:] <= times[:-1]).any():
        raise ValueError("The integrated Brier score needs at least two times, in increasing order.")
    return as_result(mean_over_time(to_numpy(brier_score(survival, outcome, times, train)), times), survival)


def _times(times: Values) -> Array:
    return finite_vector("times", np.atleast_1d(to_numpy(times)))


def _prepare(outcome: Outcome, times: Values, train: Outcome | None) -> tuple[Array, Array]:
    """Return the times, and (rows, times) weights that make up for the rows whose state is unknown by then."""
    censoring = Censoring(outcome, train)
    event, time, _, _, _, _, competing = columns_of(outcome)[:7]
    times = on_the_grid_of(time, _times(times))
    weight = weights_of(outcome)
    if not len(times) or not weight.any():
        raise UndefinedMetric("There are no times or no rows to score.")
    uncensored = censoring.at(times, "times")
    ended = (event if competing is None else event | competing) & (time <= times.max()) & (weight > 0)
    ended_weight = np.zeros(len(outcome))
    ended_weight[ended] = weight[ended] / censoring.at_endings(time[ended], "times")
    return times, np.where(time[:, None] > times, weight[:, None] / uncensored, ended_weight[:, None])


def _table(name: str, values: Array, outcome: Outcome, times: Array) -> Array:
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (len(outcome), len(times)):
        raise ValueError(f"{name} must have shape (rows, times) = {(len(outcome), len(times))}, got {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinite values. Check the model that made it.")
    return values
