"""Kaplan-Meier estimates, and the censoring weights that come from them."""

from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cox.outcome import Outcome, columns_of, require_outcome
from .._cox.times import on_the_grid_of
from .._inputs import Array, to_tensor


class UndefinedMetric(ValueError):
    """The rows hold nothing to compare."""


def weights_of(outcome: Outcome) -> Array:
    weight = columns_of(outcome).weight
    return np.ones(len(outcome)) if weight is None else weight


def as_result(values: Any, template: Any) -> Tensor:
    """On the scores' device: float64 on the CPU, where counts keep their digits, and float32 elsewhere."""
    device = template.device if isinstance(template, Tensor) else torch.device("cpu")
    return to_tensor(
        np.asarray(values, dtype=np.float64), device, torch.float64 if device.type == "cpu" else torch.float32
    )


def kaplan_meier(outcome: Outcome, *, reverse: bool = False) -> tuple[Array, Array]:
    """Distinct times and the survival just after each, pooled over strata.

    `reverse` estimates the censoring distribution, with an event taken to precede a censoring at its time.
    """
    times, lost, kept = _life_table(outcome, reverse)
    return times, np.divide(kept, kept + lost, out=np.ones(len(times)), where=lost > 0).cumprod()


def kaplan_meier_band(outcome: Outcome, level: float) -> tuple[Array, Array, Array, Array]:
    """Times, survival, and its limits by Greenwood's formula on the log-log scale, with weights scaled to mean 1."""
    times, survival = kaplan_meier(outcome)
    _, lost, kept = _life_table(outcome, False)
    weight = weights_of(outcome)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = np.where(lost > 0, lost / (kept * (kept + lost)), 0).cumsum() * weight[weight > 0].mean()
        power = np.exp(NormalDist().inv_cdf((1 + level) / 2) * np.sqrt(variance) / -np.log(survival))
        inside = (survival > 0) & (survival < 1)
        lower, upper = (np.where(inside, survival**each, survival) for each in (power, 1 / power))
    return times, survival, lower, upper


def _life_table(outcome: Outcome, reverse: bool) -> tuple[Array, Array, Array]:
    """Distinct times, and the weight that is lost and kept at each."""
    event, time, start = columns_of(outcome)[:3]
    weight = weights_of(outcome)
    present = weight > 0
    times, position = np.unique(time[present], return_inverse=True)
    events, censored = (np.bincount(position, (weight * kind)[present], len(times)) for kind in (event, ~event))
    beyond = np.append((events + censored)[:0:-1].cumsum()[::-1], 0)[: len(times)]
    if start is not None:
        entering = np.bincount(times.searchsorted(start[present], "right"), weight[present], len(times) + 1)
        beyond = np.maximum(beyond - entering[:0:-1].cumsum()[::-1], 0)
    lost, kept = (censored, beyond) if reverse else (events, beyond + censored)
    return times, lost, kept


class Censoring:
    """G(t), the chance of being uncensored after t, estimated from the training outcome or else the scored one."""

    def __init__(self, outcome: Outcome, train: Outcome | None) -> None:
        source = outcome if train is None else require_outcome(train)
        if any(columns_of(each).start is not None for each in (require_outcome(outcome), source)):
            raise ValueError(
                "Censoring weights need one right-censored row for each subject, without start. "
                "For start-stop rows, use concordance_index."
            )
        self.times, self.survival = kaplan_meier(source, reverse=True)
        if not len(self.times):
            raise UndefinedMetric("There are no rows to estimate censoring from.")

    def at(self, times: Array, argument: str) -> Array:
        times = on_the_grid_of(self.times, times)
        values = np.append(1.0, self.survival)[self.times.searchsorted(times, "right")]
        if len(times) and (not values.all() or times.max() > self.times[-1]):
            raise ValueError(
                f"The censoring survival is 0 or unknown at time {times.max():g}, so no weight can be given there. "
                f"Keep {argument} below the horizon {self.times[-1]:g}."
            )
        return values
