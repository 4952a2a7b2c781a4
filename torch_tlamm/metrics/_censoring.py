"""Kaplan-Meier and Aalen-Johansen estimates, and the censoring weights that come from them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cox.outcome import Outcome, columns_of
from .._cox.outcome_arguments import require_outcome
from .._cox.times import on_the_grid_of
from .._inputs.checks import Array, normal_quantile, to_tensor

_LEAST_SURVIVAL = 1e-9  # stands in for 0


class UndefinedMetric(ValueError):
    """The rows hold nothing to compare."""


def weights_of(outcome: Outcome) -> Array:
    weight = columns_of(outcome).weight
    return np.ones(len(outcome)) if weight is None else weight


def as_result(values: Any, template: Any) -> Tensor:
    """Return the value on the scores' device.

    It is float64 on the CPU, where counts keep their digits, and float32 elsewhere.
    """
    device = template.device if isinstance(template, Tensor) else torch.device("cpu")
    return to_tensor(
        np.asarray(values, dtype=np.float64), device, torch.float64 if device.type == "cpu" else torch.float32
    )


class _LifeTable(NamedTuple):
    """Weights, at each distinct time."""

    times: Array
    events: Array
    competing: Array
    censored: Array
    beyond: Array  # still at risk after it

    @property
    def at_risk(self) -> Array:
        return self.events + self.competing + self.censored + self.beyond

    @property
    def survival(self) -> Array:
        """Free of all causes, just after each time."""
        return _product_limit(self.events + self.competing, self.censored + self.beyond)

    @property
    def event_free(self) -> Array:
        """One minus the event's cumulative incidence, which is those who survive or have ended otherwise."""
        survival = self.survival
        otherwise = (np.append(1.0, survival[:-1]) * self.competing / self.at_risk).cumsum()
        return np.where(self.events.cumsum() > 0, np.minimum(survival + otherwise, 1), 1.0)

    @property
    def variance(self) -> Array:
        """Of `event_free`, by the delta method. Without competing events this is Greenwood's formula."""
        at_risk = self.at_risk
        before = np.append(1.0, self.survival[:-1])
        curve = self.event_free
        kept = self.censored + self.beyond
        ending = np.divide(self.events + self.competing, at_risk * kept, out=np.zeros(len(kept)), where=kept > 0)
        shared = before * self.events / at_risk**2
        own = before * shared * (at_risk - self.events) / at_risk
        squares = (ending * curve**2).cumsum() - 2 * curve * (ending * curve).cumsum() + curve**2 * ending.cumsum()
        return np.maximum(squares + own.cumsum() - 2 * ((shared * curve).cumsum() - curve * shared.cumsum()), 0)


def observed_curve(outcome: Outcome) -> tuple[Array, Array]:
    """Return distinct times, and the share without the event just after each, pooled over strata.

    This is Kaplan-Meier's curve, or with competing events one minus the Aalen-Johansen estimate of the incidence.
    """
    table = _life_table(outcome)
    return table.times, table.event_free


def observed_hazard(outcome: Outcome) -> tuple[Array, Array]:
    """Return distinct times, and the steps of minus the log of `observed_curve`.

    With late entry, all who are at risk may have the event before others enter. Such a step is 1, as in a Cox model's
    baseline, so that the later ones are not lost.
    """
    table = _life_table(outcome)
    if table.competing.any():
        return table.times, np.diff(-np.log(np.maximum(table.event_free, _LEAST_SURVIVAL)), prepend=0.0)
    kept = (table.censored + table.beyond) / table.at_risk
    kept[:-1][kept[:-1] < _LEAST_SURVIVAL] = np.exp(-1)
    return table.times, -np.log(np.maximum(kept, _LEAST_SURVIVAL))


def observed_at(outcome: Outcome, times: Array) -> Array:
    """Return `observed_curve` at some times."""
    steps, curve = observed_curve(outcome)
    return np.append(1.0, curve)[steps.searchsorted(on_the_grid_of(steps, times), "right")]


def observed_band(outcome: Outcome, level: float) -> tuple[Array, Array, Array, Array]:
    """Return the distinct times, then `observed_curve` and its lower and upper limits.

    Those three have a value before the first time and after each.

    The limits are even on the log-log scale, with weights scaled to mean 1. Where the curve is 0 or 1 that scale has
    none, so they are the exact binomial limits for the rows in view.
    """
    table = _life_table(outcome)
    curve = table.event_free
    weight = weights_of(outcome)
    unit = weight[weight > 0].mean()
    all_alike = ((1 - level) / 2) ** (unit / np.where(curve > 0, table.at_risk, table.events.sum()))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        power = np.exp(normal_quantile(level) * np.sqrt(table.variance * unit) / (-curve * np.log(curve)))
        lower = np.select([curve == 1, curve == 0], [all_alike, 0.0], curve**power)
        upper = np.select([curve == 1, curve == 0], [1.0, 1 - all_alike], curve ** (1 / power))
    at_first = ((1 - level) / 2) ** (unit / table.at_risk[0])
    return table.times, np.append(1.0, curve), np.append(at_first, lower), np.append(1.0, upper)


def uncensored_curve(outcome: Outcome) -> tuple[Array, Array]:
    """Return the reverse Kaplan-Meier curve, with an event of any cause taken to precede a censoring at its time."""
    table = _life_table(outcome)
    return table.times, _product_limit(table.censored, table.beyond)


def _product_limit(lost: Array, kept: Array) -> Array:
    return np.divide(kept, kept + lost, out=np.ones(len(lost)), where=lost > 0).cumprod()


def _life_table(outcome: Outcome) -> _LifeTable:
    event, time, start, _, _, _, competing = columns_of(outcome)[:7]
    competing = np.zeros(len(event), dtype=bool) if competing is None else competing
    weight = weights_of(outcome)
    present = weight > 0
    times, position = np.unique(time[present], return_inverse=True)
    kinds = (event, competing, ~event & ~competing)
    events, others, censored = (np.bincount(position, (weight * kind)[present], len(times)) for kind in kinds)
    beyond = np.append((events + others + censored)[:0:-1].cumsum()[::-1], 0)[: len(times)]
    if start is not None:
        entering = np.bincount(times.searchsorted(start[present], "right"), weight[present], len(times) + 1)
        beyond = np.maximum(beyond - entering[:0:-1].cumsum()[::-1], 0)
    return _LifeTable(times, events, others, censored, beyond)


class Censoring:
    """G(t), the chance of being uncensored after t, estimated from the training outcome or else the scored one."""

    def __init__(self, outcome: Outcome, train: Outcome | None) -> None:
        source = outcome if train is None else require_outcome(train)
        if any(columns_of(each).start is not None for each in (require_outcome(outcome), source)):
            raise ValueError(
                "Censoring weights need one right-censored row for each subject, without start. "
                "For start-stop rows, use concordance_index."
            )
        if columns_of(outcome).competing is not None and columns_of(source).competing is None:
            raise ValueError("The outcome has competing events, so train must mark its own with competing= too.")
        self.has_competing = columns_of(outcome).competing is not None
        self.times, self.survival = uncensored_curve(source)
        if not len(self.times):
            raise UndefinedMetric("There are no rows to estimate censoring from.")

    def at_endings(self, times: Array, argument: str) -> Array:
        """Return G(t) at these ends of rows as scikit-survival does, or with competing events G(t-) as R does."""
        return self.at(times, argument, just_before=self.has_competing)

    def at(self, times: Array, argument: str, just_before: bool = False) -> Array:
        times = on_the_grid_of(self.times, times)
        values = np.append(1.0, self.survival)[self.times.searchsorted(times, "left" if just_before else "right")]
        if len(times) and (not values.all() or times.max() > self.times[-1]):
            raise ValueError(
                f"The censoring survival is 0 or unknown at time {times.max():g}, so no weight can be given there. "
                f"Keep {argument} below the horizon {self.times[-1]:g}."
            )
        return values
