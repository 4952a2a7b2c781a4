"""Scores of predictions that are made at a landmark, for those still at risk, from the values known by then."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._cox.baseline import cumulative_hazards
from .._cox.landmarks import at_risk
from .._cox.outcome import Outcome, arguments_of, restricted
from .._inputs.checks import Array, to_numpy
from .._inputs.features import select_rows
from .._model.model import CoxModel
from .._model.predictor import with_known_levels
from .._warnings import muted
from ..metrics._censoring import observed_at, weights_of
from .evaluation import Evaluation, Predictions, accuracy_by_time, calibration_table


class Window(NamedTuple):
    """Those at risk at one landmark, with their follow-up counted from it."""

    label: float  # of its row in the tables
    landmark: float
    horizon: float
    rows: Array
    outcome: Outcome

    @classmethod
    def of(cls, outcome: Outcome, label: float, landmark: float, horizon: float) -> "Window":
        found = at_risk(outcome, np.array([landmark]))
        strata, weight, _, competing = (
            None if each is None else each[found.row] for each in arguments_of(outcome)[3:7]
        )
        ahead = Outcome(found.event, found.end - landmark, None, strata, weight, competing=competing, timefix=False)
        if not (found.event & (found.end - landmark <= horizon)).any() or found.end.max() <= landmark + horizon:
            raise ValueError(
                f"Within {horizon:g} of the landmark {landmark:g} there is no event, or nobody is followed beyond it. "
                "Use an earlier landmark or another horizon."
            )
        return cls(label, landmark, horizon, found.row, ahead)


def scored_in(windows: list[Window], name: str, result: Evaluation, X: Any, offset: Array | None) -> Evaluation:
    """Return the evaluation with a row of `by_time`, and a part of `calibration`, for each window."""
    import pandas as pd

    accuracies = []
    calibrations = []
    for window in windows:
        predicted = _held_out(window, result, X, offset)
        ahead = np.array([window.horizon])
        risk = 1 - np.average(predicted.curves[:, 0], weights=weights_of(window.outcome))
        observed = 1 - observed_at(window.outcome, ahead)
        table = accuracy_by_time(predicted, window.outcome, ahead)
        accuracies.append(table.assign(predicted_risk=risk, observed_risk=observed, at_risk=len(window.rows)))
        calibrations.append(calibration_table(predicted.curves, window.outcome, ahead).assign(time=window.label))
    by_time = pd.concat(accuracies).set_axis(pd.Index([window.label for window in windows], name=name))
    result = replace(result, by_time=by_time, calibration=pd.concat(calibrations, ignore_index=True))
    return replace(result, slope=None, slope_interval=None) if name == "landmark" else result  # that of the instant


def _held_out(window: Window, result: Evaluation, X: Any, offset: Array | None) -> Predictions:
    """Each subject's chance of getting through the window, by the model of its fold. It is also what ranks them."""
    folds = np.zeros(len(window.rows), np.intp) if result.folds is None else result.folds[window.rows]
    curves = np.empty((len(folds), 1))
    null = np.empty((len(folds), 1))
    for fold in np.unique(folds):
        own = folds == fold
        curves[own] = _event_free(result.models[fold], window, own, X, offset)
        seen = window.outcome if result.folds is None else restricted(window.outcome, ~own)
        null[own] = observed_at(seen, np.array([window.horizon]))
    return Predictions(-curves[:, 0], curves, null, np.zeros(len(folds), bool))


def _event_free(model: CoxModel, window: Window, own: Array, X: Any, offset: Array | None) -> Array:
    rows = window.rows[own]
    with muted():  # the same rows have been scored for the concordance
        scores = to_numpy(model.predict(with_known_levels(model, select_rows(X, rows)))).astype(np.float64)
    scores = scores if offset is None else scores + offset[rows]
    strata = window.outcome.strata
    strata = None if model.baseline.strata is None or strata is None else strata[own]
    given = window.landmark or None
    return np.exp(-cumulative_hazards(model.baseline, scores, [window.landmark + window.horizon], strata, given))
