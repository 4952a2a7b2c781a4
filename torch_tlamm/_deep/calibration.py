"""Curves for a network that has memorised its training rows: a slope and a baseline hazard from held-out ones."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._cox.baseline import BaselineHazard, event_free, follow_up_of, from_steps, with_errors
from .._cox.curve_errors import errors_of_calibration
from .._cox.likelihood import likelihood_of
from .._cox.outcome import Outcome, columns_of, has_competing, mass_of, risk_sets_of, strata_labels_of
from .._cox.slope import NO_SIGNAL, Slope, fit_slope
from .._devices import CPU
from .._inputs.checks import Array, to_numpy, to_tensor
from .._inputs.types import Ties
from .._warnings import warn
from ..metrics._censoring import observed_at, observed_hazard, weights_of
from ..metrics._time_dependent import mean_over_time, squared_errors

_BRIER_QUANTILES = np.linspace(0.1, 0.8, 10)  # of the event times, over which the Brier score is integrated
_SIGNIFICANT = 1.645  # the z of a one-sided test at 5%
_ROUND_OFF = 1e-14  # by which a curve with competing events moves where it is level


class Brier(NamedTuple):
    """Integrated Brier scores. They are NaN for rows with a start, which have no censoring weights."""

    model: float = math.nan
    kaplan_meier: float = math.nan


def is_held_out(outcome: Outcome, training: Outcome) -> bool:
    """Return whether some rows can calibrate a model: they have events, and are not its training rows again."""
    own, trained = (columns_of(each).time for each in (outcome, training))
    return bool(outcome.n_events) and not (len(own) == len(trained) and np.array_equal(np.sort(own), np.sort(trained)))


class Calibration(NamedTuple):
    slope: Slope  # of the scores, on the held-out rows
    factor: float  # by which the scores are to be multiplied
    log_hazard: Array  # of the held-out rows, with that factor
    baseline: BaselineHazard  # for such log-hazards


def calibrate(
    scores: Array, outcome: Outcome, training: Outcome, ties: Ties, offset: Array | None, linear: Array | None = None
) -> Calibration:
    """Return the calibration of some held-out scores. A linear start's are not overfitted, so not scaled."""
    known = sum((part for part in (offset, linear) if part is not None), np.zeros(len(scores)))
    slope = fit_slope(scores, outcome, ties, known)
    factor = slope.usable if linear is None else _network_share(slope)
    log_hazard = known + factor * scores
    return Calibration(slope, factor, log_hazard, matched_baseline(log_hazard, outcome, training, offset))


def _network_share(slope: Slope) -> float:
    """Return the network's slope beside the linear score, shrunk so that one which may be chance adds nothing."""
    return max(slope.usable * (1 - 1 / slope.z**2), NO_SIGNAL) if slope.z > 1 else NO_SIGNAL


def matched_baseline(
    log_hazard: Array, outcome: Outcome, training: Outcome, offset: Array | None = None
) -> BaselineHazard:
    """Return the baseline that gives held-out rows, at these log-hazards, the mean hazard of all rows.

    A few held-out rows give a noisy baseline of their own. Here each step of the Kaplan-Meier hazard of training and
    held-out rows together is divided by the mean relative hazard of the held-out rows that are then at risk. Both must
    be from one population. Matching the mean curves instead would be biased wherever censoring depends on the risk.
    """
    everyone = _pooled(training, outcome)
    everyone = everyone[mass_of(everyone) > 0]
    labels = strata_labels_of(everyone)
    event_rows, log_means = _log_mean_hazards(log_hazard, outcome)
    times = []
    logs = []
    for label in [None] if labels is None else labels:
        steps, jumps = observed_hazard(everyone if label is None else everyone[everyone.strata == label])
        jumps[jumps < _ROUND_OFF] = 0
        steps = steps[jumps > 0]
        own = np.arange(len(event_rows)) if label is None else np.flatnonzero(outcome.strata[event_rows] == label)  # type: ignore[index]
        own = own if len(own) else np.arange(len(event_rows))  # a stratum without held-out events borrows the others'
        own = own[columns_of(outcome).time[event_rows[own]].argsort()]
        means = np.interp(steps, columns_of(outcome).time[event_rows[own]], log_means[own])
        times.append(steps.astype(np.float64 if steps.dtype.kind == "f" else np.int64))
        logs.append(np.append(-np.inf, np.logaddexp.accumulate(np.log(jumps[jumps > 0]) - means)))
    baseline = from_steps(
        None if labels is None else labels.tolist(), times, logs, 1.0, has_competing(everyone), follow_up_of(everyone)
    )
    return with_errors(baseline, errors_of_calibration(outcome, "breslow", log_hazard, offset))


def _log_mean_hazards(log_hazard: Array, outcome: Outcome) -> tuple[Array, Array]:
    """Return the rows that have an event, and for each the log of the mean relative hazard in its risk set."""
    sets = risk_sets_of(outcome)
    likelihood = likelihood_of(outcome, "breslow", CPU, torch.float64)
    terms = likelihood.terms(to_tensor(np.stack([log_hazard, np.zeros(len(log_hazard))])))
    hazards, sizes = to_numpy(terms.log_total + terms.shift)
    return sets.rows[sets.events], hazards - sizes


def _pooled(first: Outcome, second: Outcome) -> Outcome:
    """Return what a Kaplan-Meier curve needs of both."""
    if (first.strata is None) != (second.strata is None):
        raise ValueError("Only one of the training and validation data has strata. Give them in both.")
    if (first.competing is None) != (second.competing is None):
        raise ValueError("Only one of the training and validation data marks competing events. Give them in both.")
    columns = [columns_of(first), columns_of(second)]
    competing = None if first.competing is None else np.concatenate([each.competing for each in columns])  # type: ignore[misc]
    event, time = (np.concatenate([each[field] for each in columns]) for field in range(2))
    starts = [np.full(len(each.time), -1) if each.start is None else each.start for each in columns]
    start = None if all(each.start is None for each in columns) else np.concatenate(starts)
    strata = None if first.strata is None else np.concatenate([first.strata, second.strata])  # type: ignore[list-item]
    weight = np.append(weights_of(first), weights_of(second))
    return Outcome(event, time, start, strata, weight, competing=competing, timefix=False)


def brier_scores(baseline: BaselineHazard, log_hazard: Array, outcome: Outcome, training: Outcome | None) -> Brier:
    """Return the Brier scores of a baseline's curves for some rows, and of the training rows' Kaplan-Meier curve."""
    event, time, start = columns_of(outcome)[:3]
    present = weights_of(outcome) > 0
    if start is not None or not outcome.n_events or not _knows_strata(baseline, outcome):
        return Brier()
    times = np.unique(np.quantile(time[event & present], _BRIER_QUANTILES))
    times = times[times < time[present].max()]
    if len(times) < 2:
        return Brier()
    curves = event_free(baseline, log_hazard, times, outcome.strata)
    plain = observed_at(outcome if training is None else training, times)
    sums = (squared_errors(each, outcome, times).sum(0) for each in (curves, plain))
    return Brier(*(float(mean_over_time(each, times) / weights_of(outcome).sum()) for each in sums))


def _knows_strata(baseline: BaselineHazard, outcome: Outcome) -> bool:
    if baseline.strata is None or outcome.strata is None:
        return baseline.strata is None and outcome.strata is None
    return bool(np.isin(outcome.strata, baseline.strata).all())


def warn_if_no_better(slope: Slope, brier: Brier) -> None:
    """The slope was fitted on the same rows, so a small gain in the Brier score is to be expected of noise too."""
    if slope.z >= _SIGNIFICANT and not brier.model >= brier.kaplan_meier:
        return
    figures = f"{brier.model:.3f} against {brier.kaplan_meier:.3f}"
    warn(
        "On the validation data the model is no better than Kaplan-Meier's curve, which ignores the patient"
        f"{'' if math.isnan(brier.model) else f' (integrated Brier score {figures})'}. Its calibration slope is "
        f"{slope.value:.2f}. Stop training earlier, use more subjects, or start from a linear model with linear_start."
    )
