"""The penalties. Each is lam * t plus a smooth concave part; the methods take tensors or arrays alike."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ._inputs import Array, choice, listing, number, to_numpy


@dataclass(frozen=True)
class Penalty:
    """p'(t) is lam up to `knee * lam`, then falls linearly to 0 at `gamma * lam`. An infinite gamma is the Lasso."""

    gamma: float
    name: ClassVar[str]
    knee: ClassVar[float] = 0.0

    @property
    def concavity(self) -> float:
        """The largest value of -p''."""
        return 1 / (self.gamma - self.knee)

    def relief(self, t: Any, lam: Any) -> Any:
        """lam - p'(t), for t >= 0."""
        if not self.concavity:
            return 0 * t
        return (self.concavity * (t - self.knee * lam)).clip(min=0).clip(max=lam)

    def value(self, t: Any, lam: Any) -> Any:
        """p(t), for t >= 0."""
        if not self.concavity:
            return lam * t
        t = t.clip(max=self.gamma * lam)
        return lam * t - self.concavity / 2 * (t - self.knee * lam).clip(min=0) ** 2

    def is_flat(self, t: Any, lam: Any) -> Any:
        """Whether the penalty has stopped growing at t."""
        return t >= self.gamma * lam if self.concavity else (lam == 0) & (t >= 0)

    def is_curved(self, t: Any, lam: Any) -> Any:
        """Whether p'' is -concavity at t, and not 0."""
        return (t > self.knee * lam) & ~self.is_flat(t, lam)


@dataclass(frozen=True)
class Lasso(Penalty):
    gamma: float = math.inf
    name = "lasso"


@dataclass(frozen=True)
class MCP(Penalty):
    gamma: float = 3.0
    name = "mcp"


@dataclass(frozen=True)
class SCAD(Penalty):
    gamma: float = 3.7
    name = "scad"
    knee = 1.0


def make_penalty(name: str, gamma: float | None = None) -> Penalty:
    """The named penalty. The Lasso has no gamma and ignores it."""
    if choice("penalty", name, ("lasso", "mcp", "scad")) == "lasso":
        return Lasso()
    kind = MCP if name == "mcp" else SCAD
    if gamma is None:
        return kind()
    if isinstance(gamma, float) and gamma == math.inf:
        return kind(math.inf)
    return kind(number(f"gamma for {name!r}", gamma, kind.knee + 1, above=True))


def penalty_factors(values: Any, size: int) -> Array:
    """Checked factors, one for each coefficient."""
    factors = to_numpy(values).astype(np.float64).ravel()
    if len(factors) != size:
        raise ValueError(f"penalty_factor has {len(factors)} values for {size} coefficients. Pass one for each.")
    bad = np.flatnonzero(~(np.isfinite(factors) & (factors >= 0)))
    if len(bad):
        raise ValueError(f"penalty_factor must be finite and >= 0 (0 = unpenalised), but is not at {listing(bad)}.")
    return factors
