"""`Evaluation`: held-out accuracy, from predictions for rows that their model has not seen."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from .._cox.outcome import Outcome, columns_of, mass_of, restricted, risk_sets_of, units_of
from .._cox.times import on_the_grid_of
from .._inputs import Array, to_numpy
from .._model.model import CoxModel
from ..metrics import brier_score, time_dependent_auc
from ..metrics._censoring import UndefinedMetric, kaplan_meier_band
from ..metrics._concordance import count_pairs

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.95
_REFITTING = 1.4  # resampling misses that each row also trains other folds' models; benchmarks/honesty.py measures it
_RESAMPLES = 200
_RISK_GROUPS = 5  # for calibration...
_LEAST_GROUP = 25  # ...or fewer, to leave so many rows in each
_QUARTILES = (0.25, 0.5, 0.75)


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What `evaluate` found. The tables by time are None for rows with a start, which have no censoring weights.

    Attributes:
        concordance: Harrell's, of `scores`.
        interval: its 95% interval.
        scores: each row's log-hazard, from a model that has not seen it, less that model's training mean.
        outcome: the rows' outcome, in the order of `scores`.
        by_time: "auc", "brier" and the Kaplan-Meier model's "null_brier" at each time.
        calibration: for each "time" and fifth of the rows by prediction, the "predicted" and "observed" survival, the
            latter's "lower" and "upper" limits, and the "rows".
        selection_frequency: for each feature that a model used, the share of the models that did.
        models: each fold's, or the one that was validated.
        folds: each row's fold; None for a validation cohort.
    """

    concordance: float
    interval: tuple[float, float]
    scores: Tensor
    outcome: Outcome
    by_time: "pd.DataFrame | None"
    calibration: "pd.DataFrame | None"
    selection_frequency: "pd.Series"
    models: list[CoxModel] = field(default_factory=list)
    folds: Array | None = None

    def __repr__(self) -> str:
        source = "on the validation cohort" if self.folds is None else f"in {len(self.models)} outer folds"
        low, high = self.interval
        lines = [f"Held-out concordance {self.concordance:.3f} (95% interval {low:.3f} to {high:.3f}) {source}"]
        if self.by_time is not None:
            lines.append(self.by_time.to_string(float_format="{:.3f}".format))
        return "\n".join(lines)


def concordance_interval(
    scores: Array, outcome: Outcome, seed: int, is_refitted: bool
) -> tuple[float, tuple[float, float]]:
    """The standard error is from resampling subjects. The interval is even in logits."""
    sets = risk_sets_of(outcome)
    concordant, comparable = count_pairs(scores, sets)
    if not comparable:
        raise UndefinedMetric("There is no comparable pair: no event has another row at risk. Score more rows.")
    value = concordant / comparable
    units = units_of(outcome)
    rng = np.random.default_rng(seed)
    if is_refitted:  # an empty model's equal scores have no error, but the next fit may not be empty
        scores = np.lexsort((rng.random(len(scores)), scores)).argsort()
    draws = (rng.exponential(size=units.max() + 1)[units[sets.rows]] for _ in range(_RESAMPLES))
    error = np.std(
        [np.divide(*count_pairs(scores, sets._replace(weight=sets.weight * draw))) for draw in draws], ddof=1
    )
    widening = _REFITTING if is_refitted else 1.0
    if not 0 < value < 1:
        return value, (0.0, 1.0)  # so few pairs say nothing of their own error
    margin = NormalDist().inv_cdf((1 + LEVEL) / 2) * widening * error / (value * (1 - value))
    low, high = (value / (value + (1 - value) * math.exp(shift)) for shift in (margin, -margin))
    return value, (low, high)


def default_times(outcome: Outcome) -> Array:
    """The quartiles of the event times, short of the end of follow-up."""
    event, time = columns_of(outcome)[:2]
    is_present = mass_of(outcome) > 0
    quartiles = np.unique(np.quantile(time[event & is_present], _QUARTILES, method="lower"))
    return quartiles[quartiles < time[is_present].max()].astype(np.float64)


def accuracy_by_time(scores: Array, survival: Array, null: Array, outcome: Outcome, times: Array) -> "pd.DataFrame":
    import pandas as pd

    columns = {
        "auc": time_dependent_auc(scores, outcome, times),
        "brier": brier_score(survival, outcome, times),
        "null_brier": brier_score(null, outcome, times),
    }
    return pd.DataFrame({name: to_numpy(values) for name, values in columns.items()}, pd.Index(times, name="time"))


def calibration_table(survival: Array, outcome: Outcome, times: Array) -> "pd.DataFrame":
    import pandas as pd

    mass = mass_of(outcome)
    count = min(max(int(np.count_nonzero(mass)) // _LEAST_GROUP, 1), _RISK_GROUPS)
    rows = []
    for time, predicted in zip(times, survival.T, strict=True):
        groups = np.quantile(predicted[mass > 0], np.arange(1, count) / count).searchsorted(predicted)
        for group in np.unique(groups[mass > 0]):
            members = (groups == group) & (mass > 0)
            steps, *curves = kaplan_meier_band(restricted(outcome, members), LEVEL)
            place = steps.searchsorted(on_the_grid_of(steps, np.array([time])), "right")[0]
            is_known = time <= steps[-1] or not curves[0][-1]
            observed = [np.append(1.0, curve)[place] if is_known else np.nan for curve in curves]
            rows.append((time, np.average(predicted[members], weights=mass[members]), *observed, members.sum()))
    return pd.DataFrame(rows, columns=["time", "predicted", "observed", "lower", "upper", "rows"])
