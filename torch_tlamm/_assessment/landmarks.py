"""Scores of predictions that are made at a landmark, for those still at risk, from the values known by then."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._cox.baseline import BaselineHazard, cumulative_hazards, query_times
from .._cox.landmarks import at_risk, checked_landmarks
from .._cox.outcome import Outcome, arguments_of, columns_of, is_stacked, restricted
from .._inputs.checks import Array, number, to_numpy
from .._inputs.rows import select_rows
from .._inputs.types import Values
from .._model.model import CoxModel
from .._model.predictor import with_known_levels
from .._warnings import muted
from ..metrics._censoring import observed_at, weights_of
from .evaluation import Evaluation, Predictions, accuracy_by_time, calibration_table

HazardOf = Callable[[int, Array], tuple[BaselineHazard, Array]]  # a fold's baseline, and its log-hazards of some rows


class Window(NamedTuple):
    """Those at risk at one landmark, with their follow-up counted from it."""

    label: tuple[str, float]  # the name of the tables' index, and its row there
    landmark: float
    horizon: float
    rows: Array
    outcome: Outcome

    @classmethod
    def of(cls, outcome: Outcome, label: tuple[str, float], landmark: float, horizon: float) -> "Window":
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


def windows_for(
    outcome: Outcome, times: Values | None, landmarks: Values | None, horizon: float | None
) -> list[Window]:
    """Return the windows to score. A cohort that all enters at one time has that for its landmark."""
    if (landmarks is None) != (horizon is None) or (landmarks is not None and times is not None):
        raise ValueError("Pass landmarks together with horizon, and without times.")
    if landmarks is not None and is_stacked(outcome):
        raise ValueError("These rows are stacked already. Pass the start-stop rows, and stack them inside the method.")
    if landmarks is not None:
        ahead = number("horizon", horizon, 0, above=True)
        return [Window.of(outcome, ("landmark", each), each, ahead) for each in checked_landmarks(landmarks).tolist()]
    start = columns_of(outcome).start
    if times is None or start is None or start.min() < start.max():
        return []
    return [
        Window.of(outcome, ("time", each), float(start[0]), each - float(start[0]))
        for each in query_times(times).tolist()
    ]


def scored_in(windows: list[Window], result: Evaluation, hazard_of: HazardOf) -> Evaluation:
    """Return the evaluation with a row of `by_time`, and a part of `calibration`, for each window."""
    import pandas as pd

    accuracies = []
    calibrations = []
    for window in windows:
        predicted = _held_out(window, result, hazard_of)
        ahead = np.array([window.horizon])
        risk = 1 - np.average(predicted.curves[:, 0], weights=weights_of(window.outcome))
        observed = 1 - observed_at(window.outcome, ahead)
        table = accuracy_by_time(predicted, window.outcome, ahead)
        accuracies.append(table.assign(predicted_risk=risk, observed_risk=observed, at_risk=len(window.rows)))
        calibrations.append(calibration_table(predicted.curves, window.outcome, ahead).assign(time=window.label[1]))
    name = windows[0].label[0]
    by_time = pd.concat(accuracies).set_axis(pd.Index([window.label[1] for window in windows], name=name))
    result = replace(result, by_time=by_time, calibration=pd.concat(calibrations, ignore_index=True))
    return replace(result, slope=None, slope_interval=None) if name == "landmark" else result  # that of the instant


def _held_out(window: Window, result: Evaluation, hazard_of: HazardOf) -> Predictions:
    """Return each subject's chance of getting through the window, by the model of its fold.

    It is also what ranks them.
    """
    folds = np.zeros(len(window.rows), np.intp) if result.folds is None else result.folds[window.rows]
    curves = np.empty((len(folds), 1))
    null = np.empty((len(folds), 1))
    for fold in np.unique(folds):
        own = folds == fold
        baseline, log_hazard = hazard_of(fold, window.rows[own])
        strata = None if baseline.strata is None or window.outcome.strata is None else window.outcome.strata[own]
        until = [window.landmark + window.horizon]
        curves[own] = np.exp(-cumulative_hazards(baseline, log_hazard, until, strata, window.landmark or None))
        seen = window.outcome if result.folds is None else restricted(window.outcome, ~own)
        null[own] = observed_at(seen, np.array([window.horizon]))
    return Predictions(-curves[:, 0], curves, null, np.zeros(len(folds), bool))


def by_models(
    models: list[CoxModel], X: Any, offset: Array | None, fold: int, rows: Array
) -> tuple[BaselineHazard, Array]:
    """Return a `HazardOf`, with the first three arguments bound."""
    model = models[fold]
    with muted():  # the same rows have been scored for the concordance
        scores = to_numpy(model.predict(with_known_levels(model, select_rows(X, rows)))).astype(np.float64)
    return model.baseline, scores if offset is None else scores + offset[rows]
