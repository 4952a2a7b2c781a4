"""`Penalty`: what a penalty must state, and what the solvers work out from that."""

import math
from dataclasses import dataclass
from typing import ClassVar

from .._jit.formula import Number, formula, maximum, minimum

_LEAST_LAM = 1e-15  # stands in for 0, so that a formula may divide by lam, even in float32

KINDS: dict[str, type["Penalty"]] = {}


@dataclass(frozen=True)
class Penalty:
    """p(t) for t >= 0: concave, with a continuous slope that starts at lam and never falls below 0.

    A subclass states `value`, `slope` and `bend` as formulas, which run on tensors and arrays and are compiled for the
    kernels. An infinite gamma always means the Lasso, so the formulas never meet one.
    """

    gamma: float

    name: ClassVar[str]
    default_gamma: ClassVar[float]
    least_gamma: ClassVar[float] = 0.0  # gamma must be above this
    knee: ClassVar[float] = 0.0  # the slope is lam up to this many times lam

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    @staticmethod
    def value(t: Number, lam: Number, gamma: float) -> Number:
        """Return p(t)."""
        raise NotImplementedError

    @staticmethod
    def slope(t: Number, lam: Number, gamma: float) -> Number:
        """Return p'(t)."""
        raise NotImplementedError

    @staticmethod
    def bend(t: Number, lam: Number, gamma: float) -> Number:
        """Return -p''(t) between the knee and the plateau."""
        raise NotImplementedError

    @property
    def plateau(self) -> float:
        """The slope is 0 from this many times lam on."""
        return math.inf

    @property
    def concavity(self) -> float:
        """The largest bend. Override this if that is not at the knee."""
        return 0.0 if self.gamma == math.inf else float(self.bend(self.knee, 1.0, self.gamma))

    def rows(self, index: Number) -> "Penalty":
        """Return the penalty of some fits of a batch. One gamma serves them all."""
        return self

    def value_at(self, t: Number, lam: Number) -> Number:
        return self.value(t, maximum(lam, _LEAST_LAM), self.gamma) if self.concavity else lam * t

    def slope_at(self, t: Number, lam: Number) -> Number:
        return minimum(self.slope(t, maximum(lam, _LEAST_LAM), self.gamma), lam) if self.concavity else lam + 0 * t

    def bend_at(self, t: Number, lam: Number) -> Number:
        if not self.concavity:
            return 0 * t
        curved = piece(t, lam, self.knee, self.plateau) == CURVED
        return self.bend(t, maximum(lam, _LEAST_LAM), self.gamma) * curved


LINEAR, CURVED, FLAT = range(1, 4)


@formula
def is_flat(t: Number, lam: Number, plateau: float) -> Number:
    """Return whether the penalty has stopped growing at t."""
    return (t >= plateau * lam) | (lam == 0)


@formula
def piece(t: Number, lam: Number, knee: float, plateau: float) -> Number:
    """Return which part of a concave penalty t lies on."""
    flat = is_flat(t, lam, plateau)
    return LINEAR + 1 * ((t > knee * lam) | flat) + 1 * flat
