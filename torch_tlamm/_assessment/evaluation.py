"""`Evaluation`: held-out accuracy, from predictions for rows that their model has not seen."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from .._cox.outcome import Outcome, columns_of, mass_of, restricted
from .._cox.times import on_the_grid_of
from .._cox.units import units_of
from .._inputs.checks import Array, to_numpy
from .._model.model import CoxModel
from ..metrics import time_dependent_auc
from ..metrics._censoring import observed_band, weights_of
from ..metrics._time_dependent import squared_errors

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.95
_RISK_GROUPS = 5  # for calibration...
_LEAST_GROUP = 25  # ...or fewer, to leave so many rows in each
_SAME_TIME = 1e-6  # relative, as float32 and float64 differ
_QUARTILES = (0.25, 0.5, 0.75)


class Predictions(NamedTuple):
    scores: Array
    curves: Array  # (rows, times) probabilities of not having had the event; NaN where the model has no baseline
    null: Array  # the same without a model
    is_wild: Array  # flags the scores that lay far beyond the training scores
    widening: float = 1.0  # of their intervals, for the variation among the models that made them

    @property
    def has_curves(self) -> bool:
        return bool(self.curves.size) and not np.isnan(self.curves).any()


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What `evaluate` or `cross_validate` found.

    For rows with a start, the tables by time are None unless there were `landmarks`. `by_time` then also has the mean
    "predicted_risk", the "observed_risk" and the number "at_risk".

    Attributes:
        concordance: Harrell's, of `scores`; with competing events, Wolbers's.
        interval: its 95% interval.
        scores: each row's log-hazard, from a model that has not seen it, less that model's training mean. A
            few that lie far beyond its training scores are moved to the end of their range, with a warning.
        outcome: the rows' outcome, in the order of `scores`.
        by_time: "auc", "brier" and the Kaplan-Meier model's "null_brier" at each time.
        calibration: for each "time" and fifth of the rows by prediction, the "predicted" and "observed" survival, the
            latter's "lower" and "upper" limits, and the "rows". With competing events these are incidences.
        selection_frequency: for each feature that a model used, the share of the models that did.
        models: each fold's, or the one that was validated.
        folds: each row's fold; None for a validation cohort.
        clinical: if `clinical` columns were named, the evaluation of a model of those alone.
        gain, gain_interval: then, by how much the concordance is higher than that model's, and its 95% interval.
        brier_gain, brier_gain_interval: likewise, by how much the Brier score is lower, as a mean over the times.
        slope, slope_interval: the calibration slope, without those rows, and its 95% interval. They are None if all
            scores are the same, and with `landmarks`.
        intervals_by_time: "auc_lower", "auc_upper", "brier_lower" and "brier_upper", for `by_time`.
        null_gain, null_gain_interval: by how much the Brier score is lower than the Kaplan-Meier model's.
        is_training_data: whether a fitted model was scored on the very rows that it was fitted on.
        units: a code for each row's subject or group, which the intervals resample whole.
        widening: the factor by which they are widened, for the variation among the folds' models.

    Examples:
        >>> result = tl.evaluate(X, outcome, times=[0.5, 1])
        >>> result.interval[0] < result.concordance < result.interval[1], list(result.by_time.columns)
        (True, ['auc', 'brier', 'null_brier'])
    """

    concordance: float
    interval: tuple[float, float]
    scores: Tensor
    outcome: Outcome
    by_time: "pd.DataFrame | None"
    calibration: "pd.DataFrame | None"
    selection_frequency: "pd.Series"
    models: list[CoxModel] = field(default_factory=list)
    folds: np.ndarray | None = None
    clinical: "Evaluation | None" = None
    gain: float | None = None
    gain_interval: tuple[float, float] | None = None
    brier_gain: float | None = None
    brier_gain_interval: tuple[float, float] | None = None
    slope: float | None = None
    slope_interval: tuple[float, float] | None = None
    intervals_by_time: "pd.DataFrame | None" = None
    null_gain: float | None = None
    null_gain_interval: tuple[float, float] | None = None
    is_training_data: bool = False
    units: np.ndarray | None = None
    widening: float = 1.0

    def compare(self, other: "Evaluation") -> tuple[float, tuple[float, float]]:
        """By how much the concordance is higher than another's, for the same subjects in the same order.

        The interval is paired, so it is narrower than the two concordances' own would suggest.

        Args:
            other: from `evaluate` or `cross_validate`, best on the same folds.

        Returns:
            The gain, and its 95% interval.

        Raises:
            ValueError: if the outcomes differ.

        Examples:
            >>> gain, (lower, upper) = tl.evaluate(X, outcome).compare(tl.evaluate(X[:, :2], outcome))
            >>> 0 < lower < gain < upper
            True
        """
        from .resampling import Resampling

        ours, theirs = (columns_of(each.outcome) for each in (self, other))
        if not np.array_equal(ours.event, theirs.event) or not np.allclose(ours.time, theirs.time, _SAME_TIME, 0):
            raise ValueError("The two evaluations are of other subjects, or have them in another order. Use the same.")
        units = min((each.units for each in (self, other) if each.units is not None), key=np.max, default=None)
        resampling = Resampling(self.outcome, units_of(self.outcome) if units is None else units, 0)
        none = np.empty(0)
        sides = (Predictions(to_numpy(each.scores), none, none, none, each.widening) for each in (self, other))
        return resampling.concordance_gain(*sides)

    def __repr__(self) -> str:
        source = "on the validation cohort" if self.folds is None else f"in {self.folds.max() + 1} outer folds"
        lines = [f"Held-out concordance {with_interval(self.concordance, self.interval)} {source}"]
        if self.is_training_data:
            lines = [f"Concordance {with_interval(self.concordance, self.interval)} on the model's own training rows"]
        if self.outcome.competing is not None:
            lines.append("The scores allow for competing events, and the concordance is Wolbers's.")
        if self.by_time is not None:
            lines.append(self.by_time.to_string(float_format="{:.3f}".format))
        return "\n".join(lines + added_value(self))


def added_value(evaluation: Evaluation) -> list[str]:
    """Return sentences that compare it with the clinical columns alone, if there are any."""
    if evaluation.clinical is None or evaluation.gain is None or evaluation.gain_interval is None:
        return []
    low, high = evaluation.gain_interval
    lines = [
        f"The clinical columns alone have a concordance of {evaluation.clinical.concordance:.3f}.",
        f"The gain in concordance is {with_interval(evaluation.gain, evaluation.gain_interval)}.",
    ]
    if evaluation.brier_gain is not None and evaluation.brier_gain_interval is not None:
        lines.append(
            f"The gain in Brier score is {with_interval(evaluation.brier_gain, evaluation.brier_gain_interval)}."
        )
    if low > 0:
        return [*lines, "The model ranks subjects better than the clinical columns alone."]
    if high < 0:
        return [*lines, "The model adds nothing to the clinical columns: it ranks subjects worse than they do."]
    return [*lines, "The model adds nothing to the clinical columns that this cohort can show."]


def with_interval(value: float, interval: tuple[float, float], digits: int = 3) -> str:
    return f"{value:.{digits}f} ({LEVEL:.0%} interval {interval[0]:.{digits}f} to {interval[1]:.{digits}f})"


def default_times(outcome: Outcome) -> Array:
    """Return the quartiles of the event times, short of the end of follow-up."""
    event, time = columns_of(outcome)[:2]
    is_present = mass_of(outcome) > 0
    quartiles = np.unique(np.quantile(time[event & is_present], _QUARTILES, method="lower"))
    return quartiles[quartiles < time[is_present].max()].astype(np.float64)


def accuracy_by_time(predicted: Predictions, outcome: Outcome, times: Array) -> "pd.DataFrame":
    import pandas as pd

    columns = {"auc": to_numpy(time_dependent_auc(predicted.scores, outcome, times))}
    for name, curves in (("brier", predicted.curves), ("null_brier", predicted.null)):
        columns[name] = squared_errors(curves, outcome, times).sum(0) / weights_of(outcome).sum()
    return pd.DataFrame(columns, pd.Index(times, name="time"))


def calibration_table(survival: Array, outcome: Outcome, times: Array) -> "pd.DataFrame":
    import pandas as pd

    mass = mass_of(outcome)
    count = min(max(int(np.count_nonzero(mass)) // _LEAST_GROUP, 1), _RISK_GROUPS)
    event, ends, _, _, _, _, competing = columns_of(outcome)[:7]
    is_censored = ~event if competing is None else ~event & ~competing
    rows = []
    for time, predicted in zip(times, survival.T, strict=True):
        groups = np.quantile(predicted[mass > 0], np.arange(1, count) / count).searchsorted(predicted)
        for group in np.unique(groups[mass > 0]):
            members = (groups == group) & (mass > 0)
            steps, *curves = observed_band(restricted(outcome, members), LEVEL)
            place = steps.searchsorted(on_the_grid_of(steps, np.array([time])), "right")[0]
            is_known = time <= steps[-1] or not is_censored[members & (ends == steps[-1])].any()
            observed = [curve[place] if is_known else np.nan for curve in curves]
            rows.append((time, np.average(predicted[members], weights=mass[members]), *observed, members.sum()))
    table = pd.DataFrame(rows, columns=["time", "predicted", "observed", "lower", "upper", "rows"])
    if competing is not None:
        table[["predicted", "observed", "lower", "upper"]] = (
            1 - table[["predicted", "observed", "upper", "lower"]].to_numpy()
        )
    return table
