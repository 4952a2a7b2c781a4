"""Minimise the penalty plus a quadratic model of the loss, over the members. That is a Newton step's target."""

import math

from ...._inputs import Array
from ...._jit.compiler import int64, keep_small, kernel
from ...._jit.simd import LANES, add_multiples, at, dots
from ...._optim.lamm import soft_threshold
from ...._penalty.compiled import CompiledPenalty, bend, slope
from ...stopping import NO_CURVATURE
from .work import GRADIENT, L1, MODEL_COEF, MODEL_GRADIENT, MODEL_L1, MODEL_RIDGE, MODEL_VARIANCE, RIDGE, SPREAD

_ROUNDS = 20  # of sweeps and a linear solve
_FEW_ROUNDS = 2  # in stage two with more than...
_LARGE = 100  # ...so many members. A linear solve there stops at the first change of piece, and gains little
_SWEEPS = 4  # a linear solve costs as much as this many sweeps...
_MEMBERS_A_SWEEP = 6  # ...and one more for every so many members


@kernel(inner=True)
def load_model(by_column: Array, coef: Array, members: Array, size: int, model: Array) -> None:
    for a in range(size):
        j = members[a]
        model[MODEL_COEF, a] = coef[j]
        model[MODEL_GRADIENT, a] = by_column[GRADIENT, j]
        model[MODEL_L1, a] = by_column[L1, j]
        model[MODEL_RIDGE, a] = by_column[RIDGE, j]
        model[MODEL_VARIANCE, a] = by_column[SPREAD, j] * by_column[SPREAD, j]


@kernel(inline=True)
def minimise_model(
    penalty: CompiledPenalty,
    hessian: Array,
    model: Array,
    size: int,
    goal: float,
    exact: bool,
    cholesky: Array,
    support: Array,
) -> None:
    """Descend until the model's KKT residual is below `goal`; `exact` insists on one linear solve.

    Coordinate descent finds the signs, and a linear solve takes over where it would crawl. `cholesky` and `support` are
    scratch space.
    """
    for rounds in range(_FEW_ROUNDS if penalty.concavity and size > _LARGE else _ROUNDS):
        arrived = _descend_by_coordinates(penalty, hessian, model, size, goal)
        if arrived and (rounds or not exact):
            break
        count = _list_support(model[MODEL_COEF], size, support)
        if _factorise(penalty, hessian, model, support, count, cholesky):
            _move_on_support(penalty, hessian, model, size, support, count, cholesky)


@kernel(inner=True)
def _add_line(target: Array, length: int, factor: float, matrix: Array, line: int) -> None:
    add_multiples(length, (factor,), at(matrix, (line,), 0), at(target, 0))


@kernel(inner=True)
def _descend_by_coordinates(penalty: CompiledPenalty, hessian: Array, model: Array, size: int, goal: float) -> bool:
    """Sweep for as long as a linear solve would take, and return whether the goal was met."""
    keep_small()
    coef = model[MODEL_COEF]
    gradient = model[MODEL_GRADIENT]
    ridge = model[MODEL_RIDGE]
    padded = (size + LANES - 1) // LANES * LANES  # nothing reads the rest, and the loops need no remainder
    for _ in range(_SWEEPS + size // _MEMBERS_A_SWEEP):
        worst = 0.0
        for a in range(size):
            curvature = hessian[a, a] + ridge[a]
            if curvature > NO_CURVATURE * model[MODEL_VARIANCE, a]:
                pull = gradient[a] + ridge[a] * coef[a]
                threshold = slope(penalty, abs(coef[a]), model[MODEL_L1, a])
                new = soft_threshold(coef[a] * curvature - pull, threshold) * (1 / curvature)
                if new != coef[a]:
                    worst = max(worst, abs(new - coef[a]) * curvature)
                    _add_line(gradient, padded, new - coef[a], hessian, a)
                    coef[a] = new
        if worst <= goal:
            return True
    return False


@kernel(inner=True)
def _list_support(coef: Array, size: int, support: Array) -> int:
    count = 0
    for a in range(size):
        support[count] = a
        count += coef[a] != 0
    return count


@kernel(inner=True)
def _factorise(
    penalty: CompiledPenalty, hessian: Array, model: Array, support: Array, count: int, cholesky: Array
) -> bool:
    """Cholesky's factor of F's Hessian on the support, with its diagonal inverted. False if that is not positive.

    Line `count` takes minus F's gradient, and comes out forward-substituted.
    """
    keep_small()
    for v in range(count):
        b = support[v]
        coef = model[MODEL_COEF, b]
        l1 = model[MODEL_L1, b]
        ridge = model[MODEL_RIDGE, b]
        for u in range(v, count):
            cholesky[u, v] = hessian[b, support[u]]
        cholesky[v, v] += ridge + NO_CURVATURE * model[MODEL_VARIANCE, b] - bend(penalty, abs(coef), l1)
        pull = math.copysign(slope(penalty, abs(coef), l1), coef)
        cholesky[count, v] = -(model[MODEL_GRADIENT, b] + ridge * coef + pull)
        for u in range(v, count + 1, 4):
            lines = (u, min(u + 1, count), min(u + 2, count), min(u + 3, count))
            sums = dots(v, at(cholesky, lines, 0), at(cholesky, v, 0))
            for k in range(min(4, count + 1 - u)):
                cholesky[u + k, v] -= sums[k]
        if not cholesky[v, v] > 0:
            return False
        cholesky[v, v] = inverse = 1 / math.sqrt(cholesky[v, v])
        for u in range(v + 1, count + 1):
            cholesky[u, v] *= inverse
    return True


@kernel(inner=True)
def _move_on_support(
    penalty: CompiledPenalty, hessian: Array, model: Array, size: int, support: Array, count: int, cholesky: Array
) -> None:
    """Move towards the model's minimum for the present signs, as far as the first change of sign or penalty piece."""
    keep_small()
    coef = model[MODEL_COEF]
    step = cholesky[count]
    length = 1.0
    zeroed = -1
    for u in range(count - 1, -1, -1):
        step[u] *= cholesky[u, u]
        _add_line(step, u, -step[u], cholesky, u)
        b = support[u]
        outwards = step[u] * coef[b] > 0
        room = _room(penalty, abs(coef[b]), model[MODEL_L1, b], outwards)
        if room < length * abs(step[u]):
            length = room / abs(step[u])
            zeroed = u if room == abs(coef[b]) and not outwards else -1
    for u in range(count):
        move = -coef[support[u]] if u == zeroed else length * step[u]
        _add_line(model[MODEL_GRADIENT], size, move, hessian, int64(support[u]))
        coef[support[u]] += move


@kernel(inner=True)
def _room(penalty: CompiledPenalty, t: float, lam: float, outwards: bool) -> float:
    """How far a coefficient of size t can move before it meets 0, the knee or the plateau."""
    if lam == 0:
        return math.inf
    knee = penalty.knee * lam
    plateau = penalty.plateau * lam
    if outwards:
        return knee - t if t < knee else plateau - t if t < plateau else math.inf
    return t - plateau if t > plateau else t - knee if t > knee else t
