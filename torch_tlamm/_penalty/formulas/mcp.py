"""Zhang's minimax concave penalty."""

from ..._jit.formula import Number, maximum, minimum
from ..base import Penalty


class MCP(Penalty):
    """The slope falls in a straight line from lam at 0 to nothing at gamma * lam."""

    name = "mcp"
    default_gamma = 3.0
    least_gamma = 1.0

    @staticmethod
    def value(t: Number, lam: Number, gamma: float) -> Number:
        t = minimum(t, gamma * lam)
        return lam * t - t * t / (2 * gamma)

    @staticmethod
    def slope(t: Number, lam: Number, gamma: float) -> Number:
        return maximum(lam - t / gamma, 0.0)

    @staticmethod
    def bend(t: Number, lam: Number, gamma: float) -> Number:
        return 1 / gamma

    @property
    def plateau(self) -> float:
        return self.gamma
