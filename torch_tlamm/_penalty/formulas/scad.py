"""Fan and Li's smoothly clipped absolute deviation."""

from ..._jit.formula import Number, maximum, minimum
from ..base import Penalty


class SCAD(Penalty):
    """The slope is lam up to t = lam, then falls in a straight line to nothing at gamma * lam."""

    name = "scad"
    default_gamma = 3.7
    least_gamma = 2.0
    knee = 1.0

    @staticmethod
    def value(t: Number, lam: Number, gamma: float) -> Number:
        t = minimum(t, gamma * lam)
        past_knee = maximum(t - lam, 0.0)
        return lam * t - past_knee * past_knee / (2 * (gamma - 1))

    @staticmethod
    def slope(t: Number, lam: Number, gamma: float) -> Number:
        return maximum(lam - maximum(t - lam, 0.0) / (gamma - 1), 0.0)

    @staticmethod
    def bend(t: Number, lam: Number, gamma: float) -> Number:
        return 1 / (gamma - 1)

    @property
    def plateau(self) -> float:
        return self.gamma
