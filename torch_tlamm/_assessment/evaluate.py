"""`evaluate`: how well a procedure, or a fitted model, predicts for new subjects."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._cox.baseline import all_event_times, event_free, query_times
from .._cox.outcome import Outcome, by_rows_of, columns_of, in_order_of, mass_of, require_outcome, restricted
from .._inputs.checks import Array, finite_vector, label_text, listing, to_numpy, to_tensor
from .._inputs.labels import index_of
from .._inputs.types import Features, Forwarded, Values
from .._matrix.sharded import ColumnShard
from .._model import wild
from .._model.drift import warn_if_in_another_unit
from .._model.model import CoxModel, estimate_of
from .._model.predictor import with_known_levels
from .._selection.cv import fit_cv
from .._selection.folds import Folds, assign_folds, independent_units
from .._selection.keywords import checks_keywords
from .._warnings import muted, warn
from ..metrics import time_dependent_auc
from ..metrics._censoring import observed_at
from .columns import ColumnChoice, find_features, take_features
from .evaluation import Evaluation, Predictions, accuracy_by_time, calibration_table, default_times
from .procedure import FoldFitter, fit_clinical
from .resampling import Resampling, agreement_of, widening_for

_SAME_MEAN = 1e-4  # standard deviations of the scores
_FEW_WILD = 0.05  # of the rows. More are a cohort on another scale, whose ranking must stay


@checks_keywords
def evaluate(
    X: Features,
    outcome: Outcome,
    method: Callable[..., CoxModel] | CoxModel = fit_cv,
    *,
    folds: Folds = 5,
    groups: Values | None = None,
    times: Values | None = None,
    clinical: ColumnChoice | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Forwarded,
) -> Evaluation:
    """Repeat a whole fit, tuning included, without each of some outer folds, and score its predictions for that fold.

    Args:
        X, outcome: as in `fit`.
        method: a fit such as `fit_cv`, `fit_signature` or `fit_ic`, or any function from training rows' X and outcome
            to a `CoxModel`. Or else a fitted model, for which X and outcome are a validation cohort.
        folds, groups: the outer folds, as in `fit_cv`. Subjects and groups stay whole, and count once in the intervals.
        times: for the AUC, Brier score and calibration. By default the quartiles of the event times.
        clinical: the names or positions of the columns that the clinic already knows. A Cox model of those alone is
            fitted on the same folds, and the result says how much the method gains on it. This does not change the
            method, so to keep those columns in its model, also give them a `penalty_factor` of 0.
        seed: decides the folds and the interval's resampling, and goes to a method that takes one.
        progress, options: go to the method.

    Returns:
        The held-out concordance with its interval, scores by time, and each fold's model.

    Raises:
        ValueError: before anything is fitted, if one of the `times` cannot be scored.

    Examples:
        >>> result = tl.evaluate(X, outcome, clinical=[0, 1])
        >>> result.concordance > result.clinical.concordance, result.gain_interval[0] > 0
        (True, True)
    """
    if isinstance(X, ColumnShard):
        raise TypeError("evaluate predicts from all columns, so it cannot take a ColumnShard. Pass the whole X.")
    outcome = in_order_of(require_outcome(outcome), index_of(X))
    if not outcome.n_events:
        raise ValueError("The outcome has no events, so there is nothing to score.")
    offset = options.pop("offset", getattr(method, "keywords", {}).get("offset"))
    offset = None if offset is None else finite_vector("offset", by_rows_of(outcome, "offset", offset), len(outcome))
    groups = None if groups is None else to_numpy(by_rows_of(outcome, "groups", groups))
    study = _Study(
        outcome, offset, checked_times(outcome, times), Resampling(outcome, independent_units(outcome, groups), seed)
    )
    known = None if clinical is None else take_features(X, find_features("clinical", clinical, X))
    is_fitted = isinstance(method, CoxModel)
    assigned = None if is_fitted and known is None else assign_folds(outcome, folds, groups, seed)
    by_row = {"offset": offset, "groups": groups}
    if isinstance(method, CoxModel):
        if options:
            raise TypeError(f"A fitted model is not fitted again, so it takes no {listing(list(options))}.")
        result, predicted = study.validate(method, X)
    else:
        procedure = FoldFitter(method, by_row, {"seed": seed, "progress": progress}, options)
        result, predicted = study.cross_validate(procedure, X, assigned)
    if known is None:
        return result
    procedure = FoldFitter(fit_clinical, by_row, {"seed": seed, "progress": False}, {"ties": result.models[0].ties})
    rival, theirs = study.cross_validate(procedure, known, assigned)
    gain, gain_interval = study.resampling.concordance_gain(predicted, theirs)
    result = replace(result, clinical=rival, gain=gain, gain_interval=gain_interval)
    if not predicted.has_curves:
        return result
    brier_gain, brier_gain_interval = study.resampling.brier_gain(predicted, theirs, study.times)
    return replace(result, brier_gain=brier_gain, brier_gain_interval=brier_gain_interval)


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
    gap = np.average(scores, weights=mass_of(outcome)) - estimate.means @ estimate.values
    return bool(abs(gap) <= _SAME_MEAN * scores.std())


def checked_times(outcome: Outcome, times: Values | None) -> Array:
    """Those at which the outcome is to be scored. There are none for rows with a start."""
    if columns_of(outcome).start is not None:
        if times is not None:
            warn("Rows with a start have no censoring weights, so there is no AUC, Brier score or calibration by time.")
        return np.empty(0)
    if times is None:
        return default_times(outcome)
    times = query_times(times)
    if len(times):
        time_dependent_auc(np.zeros(len(outcome)), outcome, times)  # which refuses them now, not after the fits
    return times


@dataclass(frozen=True)
class _Study:
    """The rows that are scored, and how."""

    outcome: Outcome
    offset: Array | None
    times: Array
    resampling: Resampling

    def validate(self, model: CoxModel, X: Any) -> tuple[Evaluation, Predictions]:
        self._warn_of_differences(model)
        predicted = self._predict(model, X, None)
        result = self._report([model], predicted, None)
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
        return self._report(models, predicted, assigned), predicted

    def _warn_of_differences(self, model: CoxModel) -> None:
        warn_if_in_another_unit(model.baseline, self.outcome)
        if model.baseline.has_competing and self.outcome.competing is None:
            warn(
                "The model was fitted with competing events, and this outcome marks none. If there are any, they count "
                "as censored, which overstates the observed risk. Mark them with competing=."
            )
        if len(self.times) and not self._has_baseline(model).all():
            warn(
                f"The model has a baseline hazard only for the strata {listing(model.baseline.strata or [])}, so there "
                "is no Brier score or calibration here. To get curves for a new centre, use model.recalibrate."
            )

    def _has_baseline(self, model: CoxModel) -> Array:
        """By row."""
        if model.baseline.strata is None or self.outcome.strata is None:
            return np.full(len(self.outcome), model.baseline.strata is None)
        known = {label_text(label) for label in model.baseline.strata}
        labels, codes = np.unique(self.outcome.strata, return_inverse=True)
        return np.array([label_text(label) in known for label in labels.tolist()])[codes]

    def _predict(self, model: CoxModel, X: Any, training: Array | None) -> Predictions:
        """For all rows. Each model has its own centre, so scores from several compare only once that is taken off."""
        outcome = self.outcome
        scores = to_numpy(model.predict(X)).astype(np.float64)
        if len(scores) != len(outcome):
            raise ValueError(f"X has {len(scores)} rows but the outcome has {len(outcome)}.")
        ends = estimate_of(model).score_range or (-np.inf, np.inf)
        is_wild = wild.is_wild(scores, *ends)
        is_wild &= is_wild.mean() <= _FEW_WILD
        scores = np.where(is_wild, scores.clip(*ends), scores)  # `predict` has warned of them
        if self.offset is not None:
            scores = scores + self.offset
        elif estimate_of(model).has_offset:
            raise ValueError("The model was fitted with an offset. Pass offset= to evaluate.")
        seen = outcome if training is None else restricted(outcome, training)
        null = np.tile(observed_at(seen, self.times), (len(scores), 1))
        curves = np.full(null.shape, np.nan) if training is None else null.copy()  # a fold may hold a whole stratum
        known = self._has_baseline(model)
        if len(self.times) and known.any():
            strata = None if model.baseline.strata is None or outcome.strata is None else outcome.strata[known]
            curves[known] = event_free(model.baseline, scores[known], self.times, strata)
        centre = np.average(scores, weights=mass_of(outcome) * (1 if training is None else training))
        return Predictions(scores - centre, curves, null, is_wild)

    def _report(self, models: list[CoxModel], predicted: Predictions, folds: Array | None) -> Evaluation:
        import pandas as pd

        value, interval = self.resampling.concordance(predicted)
        counts = Counter(name for model in models for name in estimate_of(model).selected_names)
        frequency = pd.Series(dict(counts.most_common()), dtype=float, name="frequency") / len(models)
        slope, slope_interval = self.resampling.slope(predicted, models[0].ties, self.offset)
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
            slope=slope,
            slope_interval=slope_interval,
            intervals_by_time=None
            if by_time is None
            else self.resampling.intervals_by_time(predicted, self.times, by_time),
            null_gain=null_gain,
            null_gain_interval=null_gain_interval,
        )
