"""Intervals for held-out scores, from resampling the subjects or groups."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._cox.outcome import Outcome, restricted
from .._cox.residuals import Residuals
from .._cox.slope import fit_slope
from .._inputs.checks import Array
from .._inputs.types import Ties
from ..metrics._censoring import UndefinedMetric, weights_of
from ..metrics._concordance import count_pairs, pairs_of
from ..metrics._time_dependent import auc_influence, mean_over_time, squared_errors
from .evaluation import LEVEL, Predictions

if TYPE_CHECKING:
    import pandas as pd

Estimate = tuple[float, tuple[float, float]]  # a value and its interval

_RESAMPLES = 200
_WIDEST_LOGIT = 30.0
_SAME_SCORES = 1e-9  # a range that only round-off makes
# Resampling the scores misses how the models vary. benchmarks/honesty.py measures the coverage that these give.
_REFITTING = 1.4  # for folds' models that agree: each row also trains the others
_INSTABILITY = 0.8  # added for ones that have nothing in common: the next fit may find much more, or nothing


def agreement_of(scores: Array) -> float:
    """Return the mean correlation between (models, rows) scores. An empty model agrees with none."""
    centred = scores - scores.mean(1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    units = np.divide(centred, lengths, out=np.zeros(scores.shape), where=lengths > 1e-9)
    return float((units @ units.T)[np.triu_indices(len(scores), 1)].mean())


def widening_for(agreement: float) -> float:
    return _REFITTING + _INSTABILITY * (1 - max(agreement, 0))


class Resampling:
    """Each resample gives every unit a random weight. All scores meet the same resamples, so their gaps are paired."""

    def __init__(self, outcome: Outcome, units: Array, seed: int) -> None:
        self.outcome = outcome
        self.units = units
        self.seed = seed
        self.sets = pairs_of(outcome)
        if not count_pairs(np.zeros(len(outcome)), self.sets)[1]:
            raise UndefinedMetric("There is no comparable pair: no event has another row at risk. Score more rows.")
        self.n_units = len(np.unique(units[self.sets.rows]))

    def concordance(self, predicted: Predictions) -> Estimate:
        value, draws = self._concordances(predicted)
        return value, self._in_logits(value, draws.std(ddof=1), predicted)

    def slope(self, predicted: Predictions, ties: Ties, offset: Array | None) -> Estimate | tuple[None, None]:
        """Return the calibration slope, with an interval from its sandwich error. One wild score would decide it."""
        known = 0.0 if offset is None else offset
        scores = predicted.scores - known
        outcome = restricted(self.outcome, ~predicted.is_wild) if predicted.is_wild.any() else self.outcome
        value = fit_slope(scores, outcome, ties, offset).value
        if math.isnan(value) or np.ptp(scores) < _SAME_SCORES:
            return None, None
        if math.isinf(value) or self.n_units < 2:
            return value, (-math.inf, math.inf)
        variance = Residuals(outcome, ties, value * scores + known, scores[None]).sandwich(self.units)
        return self._even(value, math.sqrt(variance.item()), predicted)

    def intervals_by_time(self, predicted: Predictions, times: Array, values: "pd.DataFrame") -> "pd.DataFrame":
        """Return the limits of the "auc" and the "brier" among the values."""
        weights = weights_of(self.outcome)[:, None]
        errors = squared_errors(predicted.curves, self.outcome, times)
        influence = {
            "auc": auc_influence(predicted.scores, self.outcome, times),
            "brier": (errors - values["brier"].to_numpy() * weights) / weights.sum(),
        }
        table = values[[]].copy()
        for name, by_row in influence.items():
            spreads = [float(np.linalg.norm(np.bincount(self.units, column))) for column in by_row.T]
            limits = [self._in_logits(*cell, predicted) for cell in zip(values[name], spreads, strict=True)]
            table[[f"{name}_lower", f"{name}_upper"]] = limits
        return table

    def concordance_gain(self, ours: Predictions, theirs: Predictions) -> Estimate:
        (own, own_draws), (rival, rival_draws) = (self._concordances(each) for each in (ours, theirs))
        return self._even(own - rival, (own_draws - rival_draws).std(ddof=1), ours, theirs)

    def brier_gain(self, ours: Predictions, theirs: Predictions, times: Array) -> Estimate:
        """Return by how much our Brier score is lower, as a mean over the times."""
        order = times.argsort()
        own, rival = (squared_errors(each.curves, self.outcome, times)[:, order] for each in (ours, theirs))
        gains = np.bincount(self.units, mean_over_time(rival - own, times[order]))
        sizes = np.bincount(self.units, weights_of(self.outcome))
        gain = gains.sum() / sizes.sum()
        return self._even(float(gain), np.linalg.norm(gains - gain * sizes) / sizes.sum(), ours, theirs)

    def _concordances(self, predicted: Predictions) -> tuple[float, Array]:
        """Return the concordances of the rows as they are, and of each resample."""
        sets = self.sets
        rng = np.random.default_rng(self.seed)
        tie_breaks = rng.random(len(self.outcome))
        scores = predicted.scores
        if predicted.widening > 1:  # an empty model's equal scores have no error, but the next fit may not be empty
            scores = np.lexsort((tie_breaks, scores)).argsort()
        weights = (rng.exponential(size=self.units.max() + 1)[self.units[sets.rows]] for _ in range(_RESAMPLES))
        draws = [np.divide(*count_pairs(scores, sets._replace(weight=sets.weight * each))) for each in weights]
        return float(np.divide(*count_pairs(predicted.scores, sets))), np.array(draws)

    def _in_logits(self, value: float, error: float, predicted: Predictions) -> tuple[float, float]:
        """Return the interval of a share, which is even in logits."""
        if math.isnan(value):
            return value, value
        if not 0 < value < 1 or self.n_units < 2:
            return 0.0, 1.0  # so few pairs say nothing of their own error
        margin = min(self._margin(error, predicted) / (value * (1 - value)), _WIDEST_LOGIT)
        low, high = (value / (value + (1 - value) * math.exp(shift)) for shift in (margin, -margin))
        return low, high

    def _even(self, value: float, error: float, *sources: Predictions) -> Estimate:
        margin = self._margin(error, *sources) if self.n_units > 1 else math.inf
        return value, (value - margin, value + margin)

    def _margin(self, error: float, *sources: Predictions) -> float:
        """Return an interval's half-width, by Student's t, which matters with a handful of groups."""
        from scipy.special import stdtrit

        small_sample = stdtrit(self.n_units - 1, (1 + LEVEL) / 2) * math.sqrt((self.n_units + 1) / (self.n_units - 1))
        return float(small_sample * error * max(each.widening for each in sources))
