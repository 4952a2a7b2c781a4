"""From a user's settings to a `Penalty` and its factors."""

import math
from importlib import import_module

import numpy as np

from .._inputs.checks import Array, choice, listing, number, to_numpy
from .._inputs.types import Values
from .._options import PENALTIES
from .base import KINDS, Penalty
from .formulas.lasso import LASSO

for _name in PENALTIES:
    import_module(f".formulas.{_name}", __package__)


def make_penalty(name: str, gamma: float | None = None) -> Penalty:
    """Return the named penalty. The Lasso has no gamma and ignores it."""
    kind = KINDS[choice("penalty", name, KINDS)]
    if name == LASSO.name:
        return LASSO
    if gamma is None:
        return kind(kind.default_gamma)
    if isinstance(gamma, float) and gamma == math.inf:
        return kind(math.inf)
    return kind(number(f"gamma for {name!r}", gamma, kind.least_gamma, above=True))


def penalty_factors(values: Values, size: int, may_exclude: bool = False) -> Array:
    """Return checked factors, one for each coefficient. With `may_exclude`, infinity keeps one at 0."""
    factors = to_numpy(values).astype(np.float64).ravel()
    if len(factors) != size:
        raise ValueError(f"penalty_factor has {len(factors)} values for {size} coefficients. Pass one for each.")
    bad = np.flatnonzero(~((np.isfinite(factors) | may_exclude) & (factors >= 0)))
    if len(bad):
        kind = "a number" if may_exclude else "finite and"
        raise ValueError(f"penalty_factor must be {kind} >= 0 (0 = unpenalised), but is not at {listing(bad)}.")
    return factors
