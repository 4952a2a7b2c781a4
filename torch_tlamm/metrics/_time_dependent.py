"""AUC and Brier scores at given times, with inverse probability of censoring weights. Strata are pooled."""

import numpy as np
from torch import Tensor

from .._cox.outcome import Outcome, by_rows_of, columns_of
from .._cox.times import on_the_grid_of
from .._inputs import Array, finite_vector, to_numpy
from .._types import Values
from ._censoring import Censoring, UndefinedMetric, as_result, weights_of


def time_dependent_auc(log_hazard: Values, outcome: Outcome, times: Values, train: Outcome | None = None) -> Tensor:
    """(times,): the chance that a row with an event by t scores above one still at risk after t.

    `log_hazard` is (rows,), or (rows, times) for scores that change with time. Censoring is estimated from `train`, or
    from `outcome` itself if that is None.

    Args:
        log_hazard: a score for each row; higher means an earlier event.
        outcome: the rows' outcome.
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.
    """
    times, case_weight, _ = _prepare(outcome, times, train)
    scores = to_numpy(by_rows_of(outcome, "log_hazard", log_hazard))
    if scores.ndim == 1 or scores.shape[1:] == (1,):
        scores = finite_vector("log_hazard", scores, len(outcome))
        scores = np.broadcast_to(scores[:, None], (len(outcome), len(times)))
    scores = _table("log_hazard", scores, outcome, times)
    weight = weights_of(outcome)
    result = []
    for column, at in zip(scores.T, times, strict=True):
        ranks = np.unique(column, return_inverse=True)[1]
        later = columns_of(outcome).time > at
        cases = np.bincount(ranks, case_weight * ~later)
        controls = np.bincount(ranks, weight * later)
        if not cases.any() or not controls.any():
            raise UndefinedMetric(
                f"The AUC at time {at:g} needs an event by then and a row at risk after it. Use times within follow-up."
            )
        result.append((cases * (controls.cumsum() - controls / 2)).sum() / (cases.sum() * controls.sum()))
    return as_result(result, log_hazard)


def brier_score(survival: Values, outcome: Outcome, times: Values, train: Outcome | None = None) -> Tensor:
    """(times,): the mean squared error of (rows, times) survival probabilities. Lower is better.

    Args:
        survival: (rows, times) predicted probabilities of no event.
        outcome: the rows' outcome.
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.
    """
    times, case_weight, uncensored = _prepare(outcome, times, train)
    predicted = _table("survival", to_numpy(by_rows_of(outcome, "survival", survival)), outcome, times).astype(
        np.float64
    )
    if predicted.min() < 0 or predicted.max() > 1:
        raise ValueError("survival must hold probabilities, such as model.predict_survival(X, times), not risk scores.")
    later = columns_of(outcome).time[:, None] > times
    weight = weights_of(outcome)
    errors = np.where(later, (1 - predicted) ** 2 * weight[:, None] / uncensored, predicted**2 * case_weight[:, None])
    return as_result(errors.sum(0) / weight.sum(), survival)


def integrated_brier_score(survival: Values, outcome: Outcome, times: Values, train: Outcome | None = None) -> Tensor:
    """The Brier score's mean over the span of increasing `times`, by the trapezoid rule.

    Args:
        survival: (rows, times) predicted probabilities of no event.
        outcome: the rows' outcome.
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.
    """
    steps = np.diff(finite_vector("times", np.atleast_1d(to_numpy(times))).astype(np.float64))
    if not len(steps) or steps.min() <= 0:
        raise ValueError("The integrated Brier score needs at least two times, in increasing order.")
    scores = to_numpy(brier_score(survival, outcome, times, train))
    return as_result(((scores[1:] + scores[:-1]) / 2 * steps).sum() / steps.sum(), survival)


def _prepare(outcome: Outcome, times: Values, train: Outcome | None) -> tuple[Array, Array, Array]:
    """The times, each row's weight as a case, and G at the times."""
    censoring = Censoring(outcome, train)
    times = finite_vector("times", np.atleast_1d(to_numpy(times)))
    event, time = columns_of(outcome)[:2]
    times = on_the_grid_of(time, times)
    weight = weights_of(outcome)
    if not len(times) or not weight.any():
        raise UndefinedMetric("There are no times or no rows to score.")
    uncensored = censoring.at(times, "times")
    cases = event & (time <= times.max()) & (weight > 0)
    case_weight = np.zeros(len(outcome))
    case_weight[cases] = weight[cases] / censoring.at(time[cases], "times")
    return times, case_weight, uncensored


def _table(name: str, values: Array, outcome: Outcome, times: Array) -> Array:
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (len(outcome), len(times)):
        raise ValueError(f"{name} must have shape (rows, times) = {(len(outcome), len(times))}, got {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinite values. Check the model that made it.")
    return values
