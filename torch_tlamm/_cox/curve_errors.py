"""How uncertain a predicted cumulative hazard H is, as R's `survfit` has it for a Cox model.

For a subject with features x, the variance of log H(t) is the baseline's own, plus (x - m(t))' V (x - m(t)). V is the
coefficients' covariance, and m(t) is the mean of the risk sets' features up to t, weighted by the hazard.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import Array, to_numpy, to_tensor
from .outcome import Outcome, columns_of, strata_labels_of
from .residuals import Residuals, has_clusters, needs_robust_errors
from .times import on_the_grid_of

_LEAST_APART = 10  # event times between those at which a file keeps m(t)
_FEW_KNOTS = 3
_NEAR_ONE = 1.5  # a factor within which sampling weights count as R's `survfit` counts them
_MOST_KEPT = 100  # of those, in a stratum


class Steps(NamedTuple):
    """One stratum's."""

    times: Array
    hazard: Array  # by time: the cumulative baseline hazard, in any unit
    variance: Array  # by time: of that hazard's log
    knots: Array  # the places among the times at which m is known. Between them it is interpolated
    means: Array  # (knots, features): m

    def means_at(self, places: Array) -> Array:
        hazard = np.append(0.0, self.hazard[self.knots])
        sums = np.vstack([np.zeros(self.means.shape[1]), self.means * hazard[1:, None]])
        after = self.knots.searchsorted(places) + 1
        gap = hazard[after] - hazard[after - 1]
        back = np.divide(hazard[after] - self.hazard[places], gap, out=np.zeros(len(gap)), where=gap > 0)
        return (sums[after] - back[:, None] * (sums[after] - sums[after - 1])) / self.hazard[places, None]


@dataclass(frozen=True)
class CurveErrors:
    labels: list[Any] | None  # of the strata
    strata: list[Steps]
    covariance: Array

    @cached_property
    def is_thinned(self) -> bool:
        return any(len(steps.knots) < len(steps.times) for steps in self.strata)

    @cached_property
    def _by_label(self) -> dict[Any, Steps]:
        return dict(zip(self.labels or [None], self.strata, strict=True))

    def is_rough(self, label: Any) -> bool:
        """Return whether `thinned` has left one of several strata too little of m to follow it over time."""
        steps = self._by_label.get(label)
        return len(self.strata) > 1 and self.is_thinned and steps is not None and len(steps.knots) < _FEW_KNOTS

    def of_log_hazards(self, features: Array, times: Array, label: Any) -> Array:
        """Return (rows, times) standard errors, for (rows, features) in one stratum.

        They are infinite if it had no event.
        """
        steps = self._by_label.get(label)
        if steps is None or not len(steps.times):
            return np.full((len(features), len(times)), np.inf)
        places = np.maximum(steps.times.searchsorted(on_the_grid_of(steps.times, times), "right") - 1, 0)
        centre = steps.means[-1]
        rows = features - centre
        means = steps.means_at(places) - centre
        own, of_means = (((each @ self.covariance) * each).sum(1) for each in (rows, means))
        of_coefficients = own[:, None] - 2 * rows @ self.covariance @ means.T + of_means
        return np.sqrt(steps.variance[places] + np.maximum(of_coefficients, 0))

    def shifted(self, shift: float) -> "CurveErrors":
        """Return the errors for features that are all larger by so much."""
        return replace(self, strata=[steps._replace(means=steps.means + shift) for steps in self.strata])

    def thinned(self) -> "CurveErrors":
        """Return the errors without m at neighbouring times.

        The difference of two such values gives away the features of whoever died between them.
        """
        pooled = np.concatenate([steps.means for steps in self.strata]).mean(0, keepdims=True)
        strata = []
        for steps in self.strata:
            size = len(steps.times)
            if len(steps.knots) < size:  # it has been thinned already
                strata.append(steps)
                continue
            if size < _LEAST_APART:
                strata.append(steps._replace(knots=np.arange(size)[-1:], means=pooled[:size]))
                continue
            knots = np.linspace(-1, size - 1, min(size // _LEAST_APART, _MOST_KEPT) + 1)[1:].round().astype(np.int64)
            strata.append(steps._replace(knots=knots, means=steps.means_at(knots)))
        return replace(self, strata=strata)

    def state_dict(self) -> dict[str, Any]:
        strata = [[to_tensor(values.copy()) for values in steps] for steps in self.strata]
        return {"labels": self.labels, "strata": strata, "covariance": to_tensor(self.covariance)}

    @classmethod
    def from_state_dict(cls, state: dict[str, Any] | None) -> "CurveErrors | None":
        if state is None:
            return None
        strata = [Steps(*map(to_numpy, steps)) for steps in state["strata"]]
        return cls(state["labels"], strata, to_numpy(state["covariance"]))


def curve_errors(outcome: Outcome, ties: str, log_hazard: Array, columns: Array) -> CurveErrors:
    """Return the curves' errors for (features, rows) columns. The covariance is NaN if they are aliased."""
    found = Residuals(outcome, ties, log_hazard, columns)
    log_jumps = found.log_hazard_jumps()
    labels = strata_labels_of(outcome)
    _, time, _, strata = columns_of(outcome)[:4]
    codes = np.zeros(len(log_jumps)) if strata is None else strata[found.event_rows]
    means = found.risk_set_means().T
    unit = _unit_of(outcome)
    tables = []
    for begin, end in pairwise(codes.searchsorted(np.arange(1 + (1 if labels is None else len(labels))))):
        events = np.arange(begin, end)[::-1]
        times = time[found.event_rows[events]]
        last = np.append(times[1:] != times[:-1], True)[: len(times)]
        log_total = np.logaddexp.accumulate(log_jumps[events])[last]
        log_variance = np.logaddexp.accumulate(2 * log_jumps[events] - np.log(found.sets.share[events] / unit))[last]
        jumps = np.maximum(np.exp(log_jumps[events] - log_total.max(initial=-np.inf)), np.finfo(np.float64).tiny)
        hazard = jumps.cumsum()[last]
        own = (jumps[:, None] * means[events]).cumsum(0)[last] / hazard[:, None]
        times = times[last].astype(np.float64 if times.dtype.kind == "f" else np.int64)
        tables.append(Steps(times, hazard, np.exp(log_variance - 2 * log_total), np.arange(len(times)), own))
    covariance = found.sandwich() if needs_robust_errors(outcome) and has_clusters(outcome) else found.covariance()
    return CurveErrors(
        None if labels is None else labels.tolist(), tables, covariance if len(columns) else np.empty((0, 0))
    )


def _unit_of(outcome: Outcome) -> float:
    """Return the weight that is worth one subject. Whole weights are counts, and others have only Kish's size."""
    weight = columns_of(outcome).weight
    if weight is None or not (weight % 1).any():
        return 1.0
    unit = float(weight @ weight / weight.sum())
    return 1.0 if 1 / _NEAR_ONE < unit < _NEAR_ONE else unit


def errors_of_calibration(outcome: Outcome, ties: str, log_hazard: Array, offset: Array | None) -> CurveErrors:
    """Return the curves' errors for scores whose slope was fitted on these rows.

    They are then the only feature, and the offset is known.
    """
    errors = curve_errors(outcome, ties, log_hazard, (log_hazard if offset is None else log_hazard - offset)[None])
    return replace(errors, covariance=np.nan_to_num(errors.covariance))  # equal scores have no slope to be unsure of
