"""`Study`: the rows that an evaluation scores, and how predictions for them become an `Evaluation`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._cox.baseline import BaselineHazard, all_event_times, check_question, event_free, query_times
from .._cox.outcome import Outcome, columns_of, has_competing, mass_of, restricted
from .._cox.units import independent_units
from .._inputs.checks import Array, label_text, listing, to_numpy, to_tensor
from .._inputs.types import Features, Values
from .._model import wild
from .._model.causes import CauseModels
from .._model.drift import warn_if_in_another_unit
from .._model.model import CoxModel, estimate_of
from .._model.predictor import with_known_levels
from .._warnings import muted, warn
from ..metrics import time_dependent_auc
from ..metrics._censoring import observed_at
from .causes import scores_and_curves
from .evaluation import Evaluation, Predictions, accuracy_by_time, calibration_table, default_times
from .procedure import FoldFitter
from .resampling import Resampling, agreement_of, widening_for

_SAME_MEAN = 1e-4  # standard deviations of the scores
_FEW_WITHOUT_BASELINE = 0.1  # of the rows


def is_training_data(model: CoxModel, X: Features, outcome: Outcome) -> bool:
    """Return whether the rows have the event times and the mean score that the model recorded."""
    estimate = estimate_of(model)
    event, time = columns_of(outcome)[:2]
    times = np.unique(time[event & (mass_of(outcome) > 0)])
    if (
        estimate.means is None
        or not estimate.values.any()
        or not np.array_equal(times, all_event_times(model.baseline))
    ):
        return False
    with muted():
        scores = to_numpy(model.predict(X)).astype(np.float64)
    gap = np.average(scores, weights=mass_of(outcome)) - estimate.mean_score
    return bool(abs(gap) <= _SAME_MEAN * scores.std())


def knows_stratum(baseline: BaselineHazard, outcome: Outcome) -> Array:
    """Return a flag for each row that the baseline has a curve for."""
    if baseline.strata is None or outcome.strata is None:
        return np.full(len(outcome), baseline.strata is None)
    known = {label_text(label) for label in baseline.strata}
    labels, codes = np.unique(outcome.strata, return_inverse=True)
    return np.array([label_text(label) in known for label in labels.tolist()])[codes]


def checked_times(outcome: Outcome, times: Values | None) -> Array:
    """Return the times at which the outcome is to be scored. There are none for rows with a start."""
    if columns_of(outcome).start is not None:
        if times is not None and len(query_times(times)):
            warn("Rows with a start have no AUC, Brier score or calibration by time. Pass landmarks and a horizon.")
        return np.empty(0)
    if times is None:
        return default_times(outcome)
    times = query_times(times)
    if len(times):
        time_dependent_auc(np.zeros(len(outcome)), outcome, times)  # which refuses them now, not after the fits
    return times


@dataclass(frozen=True)
class Study:
    """The rows that are scored, and how."""

    outcome: Outcome
    offset: Array | None
    times: Array
    resampling: Resampling

    @classmethod
    def of(cls, outcome: Outcome, offset: Array | None, times: Values | None, groups: Array | None, seed: int) -> Study:
        if not outcome.n_events:
            raise ValueError("The outcome has no events, so there is nothing to score.")
        return cls(
            outcome,
            offset,
            checked_times(outcome, times),
            Resampling(outcome, independent_units(outcome, groups), seed),
        )

    def validate(self, model: CoxModel, X: Any) -> tuple[Evaluation, Predictions]:
        self._warn_of_differences(model)
        predicted = self._predict(model, X, None)
        result = self.report([model], predicted, None)
        if is_training_data(model, X, self.outcome):
            warn(
                "These are the rows that the model was fitted on, so its accuracy here is not held out and is too high."
            )
            result = replace(result, is_training_data=True)
        return result, predicted

    def cross_validate(self, procedure: FoldFitter, X: Any, assigned: Any) -> tuple[Evaluation, Predictions]:
        models = procedure.fit_folds(X, self.outcome, assigned)
        parts = [self._predict(model, with_known_levels(model, X), assigned != k) for k, model in enumerate(models)]
        scores, curves, null, is_wild, _ = map(np.array, zip(*parts, strict=True))
        own = (assigned, np.arange(len(assigned)))
        widening = widening_for(agreement_of(scores - (0 if self.offset is None else self.offset)))
        predicted = Predictions(scores[own], curves[own], null[own], is_wild[own], widening)
        has_baseline = np.array([knows_stratum(model.baseline, self.outcome) for model in models])
        predicted = self.without_baseline(predicted, ~has_baseline[own])
        return self.report(models, predicted, assigned), predicted

    def of_causes(
        self, fitted: list[CauseModels], cause: Hashable, X: Any, assigned: Array | None
    ) -> tuple[Evaluation, Predictions]:
        """Return the scores and predictions for one set of cause-specific models, or for each fold's."""
        outcome = self.outcome
        folds = np.zeros(len(outcome), np.intp) if assigned is None else assigned
        parts = [scores_and_curves(each, cause, X, outcome, self.times, self.offset) for each in fitted]
        scores, curves = map(np.array, zip(*parts, strict=True))
        seen = [outcome if assigned is None else restricted(outcome, folds != k) for k in range(len(fitted))]
        null = np.array([observed_at(each, self.times) for each in seen])[folds]
        own = (folds, np.arange(len(folds)))
        widening = 1.0 if assigned is None else widening_for(agreement_of(scores))
        centred = scores - scores.mean(1, keepdims=True)
        predicted = Predictions(centred[own], curves[own], null, np.zeros(len(folds), bool), widening)
        return self.report([each[cause] for each in fitted], predicted, assigned), predicted

    def without_baseline(self, predicted: Predictions, flags: Array) -> Predictions:
        """Return them as they may be scored, where the flagged rows' strata had no training rows in their fold."""
        flags = flags & (mass_of(self.outcome) > 0)
        if not len(self.times) or not flags.any():
            return predicted
        is_few = flags.mean() <= _FEW_WITHOUT_BASELINE
        result = "they get Kaplan-Meier's curve" if is_few else "there is no Brier score or calibration by time"
        warn(f"{flags.sum()} held-out rows are of strata that their fold's model has no baseline for, so {result}.")
        return predicted if is_few else predicted._replace(curves=np.full(predicted.curves.shape, np.nan))

    def _warn_of_differences(self, model: CoxModel) -> None:
        warn_if_in_another_unit(model.baseline, self.outcome)
        if has_competing(self.outcome) and not model.baseline.has_competing:
            warn(
                "The model was fitted without competing events, or with them as censored, so its curves overstate the "
                "risk here. Pass all of fit_causes' models, or a Fine-Gray model."
            )
        if model.baseline.has_competing and self.outcome.competing is None:
            warn(
                "The model was fitted with competing events, and this outcome marks none. If there are any, they count "
                "as censored, which overstates the observed risk. Mark them with competing=."
            )
        if len(self.times) and not knows_stratum(model.baseline, self.outcome).all():
            warn(
                f"The model has a baseline hazard only for the strata {listing(model.baseline.strata or [])}, so there "
                "is no Brier score or calibration here. To get curves for a new centre, use model.recalibrate."
            )

    def _predict(self, model: CoxModel, X: Any, training: Array | None) -> Predictions:
        """Return predictions for all rows.

        Each model has its own centre, so scores from several compare only without it.
        """
        outcome = self.outcome
        scores = to_numpy(model.predict(X)).astype(np.float64)
        if len(scores) != len(outcome):
            raise ValueError(f"X has {len(scores)} rows but the outcome has {len(outcome)}.")
        ends = estimate_of(model).score_range or (-np.inf, np.inf)
        is_wild = wild.is_wild(scores, *ends)
        is_wild &= is_wild.mean() <= wild.FEW
        scores = np.where(is_wild, scores.clip(*ends), scores)  # `predict` has warned of them
        if self.offset is not None:
            scores = scores + self.offset
        elif estimate_of(model).has_offset:
            raise ValueError("The model was fitted with an offset. Pass offset= to evaluate.")
        seen = outcome if training is None else restricted(outcome, training)
        null = np.tile(observed_at(seen, self.times), (len(scores), 1))
        curves = np.full(null.shape, np.nan) if training is None else null.copy()  # a fold may hold a whole stratum
        known = knows_stratum(model.baseline, outcome)
        if len(self.times) and known.any():
            strata = None if model.baseline.strata is None or outcome.strata is None else outcome.strata[known]
            check_question(model.baseline, strata, int(known.sum()), self.times if training is None else ())
            curves[known] = event_free(model.baseline, scores[known], self.times, strata)
        centre = np.average(scores, weights=mass_of(outcome) * (1 if training is None else training))
        return Predictions(scores - centre, curves, null, is_wild)

    def report(self, models: list[CoxModel], predicted: Predictions, folds: Array | None) -> Evaluation:
        import pandas as pd

        value, interval = self.resampling.concordance(predicted)
        counts = Counter(name for model in models for name in estimate_of(model).selected_names)
        frequency = pd.Series(dict(counts.most_common()), dtype=float, name="frequency") / max(len(models), 1)
        slope, slope_interval = self.resampling.slope(predicted, models[0].ties if models else "efron", self.offset)
        by_time = accuracy_by_time(predicted, self.outcome, self.times) if len(self.times) else None
        null_gain = null_gain_interval = None
        if predicted.has_curves:
            no_model = predicted._replace(curves=predicted.null)
            null_gain, null_gain_interval = self.resampling.brier_gain(predicted, no_model, self.times)
        return Evaluation(
            concordance=value,
            interval=interval,
            scores=to_tensor(predicted.scores),
            outcome=self.outcome,
            by_time=by_time,
            calibration=calibration_table(predicted.curves, self.outcome, self.times) if predicted.has_curves else None,
            selection_frequency=frequency.rename_axis("feature"),
            models=models,
            folds=folds,
            units=self.resampling.units,
            widening=predicted.widening,
            slope=slope,
            slope_interval=slope_interval,
            intervals_by_time=None
            if by_time is None
            else self.resampling.intervals_by_time(predicted, self.times, by_time),
            null_gain=null_gain,
            null_gain_interval=null_gain_interval,
        )
