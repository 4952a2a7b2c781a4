"""A penalty as the kernels take it. They call its formulas by address, so one compiled solver serves every penalty."""

from functools import cache, lru_cache
from typing import Any, NamedTuple, cast

from .._jit.compiler import call, compile_formula, kernel
from .base import CURVED, Penalty, piece


class CompiledPenalty(NamedTuple):
    gamma: float
    concavity: float
    knee: float
    plateau: float
    value: int  # the formulas' addresses; 0 for the Lasso
    slope: int
    bend: int


@cache
def _formulas(kind: Any) -> list[Any]:
    """Return the compiled formulas. Kept for good, since an address is only valid while its function lives."""
    return [compile_formula(each) for each in (kind.value, kind.slope, kind.bend)]


@lru_cache(64)
def compiled(penalty: Penalty) -> CompiledPenalty:
    if not penalty.concavity:
        return CompiledPenalty(penalty.gamma, 0.0, penalty.gamma, penalty.gamma, 0, 0, 0)
    addresses = [each.address for each in _formulas(cast(Any, type(penalty)))]
    return CompiledPenalty(penalty.gamma, penalty.concavity, float(penalty.knee), float(penalty.plateau), *addresses)


@kernel(inner=True)
def slope(penalty: CompiledPenalty, t: float, lam: float) -> float:
    return call(penalty.slope, t, lam, penalty.gamma) if penalty.slope and t > 0 and lam > 0 else lam


@kernel(inner=True)
def bend(penalty: CompiledPenalty, t: float, lam: float) -> float:
    curved = piece(t, lam, penalty.knee, penalty.plateau) == CURVED
    return call(penalty.bend, t, lam, penalty.gamma) if curved else 0.0


@kernel(inner=True)
def cost(penalty: CompiledPenalty, t: float, lam: float, ridge: float) -> float:
    """Return p(t) and the ridge."""
    value = call(penalty.value, t, lam, penalty.gamma) if penalty.value and t > 0 and lam > 0 else lam * t
    return value + ridge / 2 * t * t
