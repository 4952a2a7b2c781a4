"""Minimise the penalty plus a quadratic model of the loss, over the members. That is a Newton step's target."""

import math

from ...._inputs.checks import Array
from ...._jit.compiler import int64, keep_small, kernel
from ...._jit.interrupts import allow_interrupt
from ...._jit.shuffle import shuffle
from ...._jit.simd import LANES, add_multiples, at, dots
from ...._optim.lamm import soft_threshold
from ...._penalty.compiled import CompiledPenalty, bend, slope
from ...stopping import NO_CURVATURE
from . import groups
from .work import (
    GRADIENT,
    L1,
    MODEL_COEF,
    MODEL_GRADIENT,
    MODEL_L1,
    MODEL_RIDGE,
    MODEL_VARIANCE,
    RIDGE,
    SPREAD,
    Sizes,
    Work,
)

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
def minimise_model(penalty: CompiledPenalty, sizes: Sizes, work: Work, size: int, goal: float, exact: bool) -> None:
    """Descend until the model's KKT residual is below `goal`; `exact` insists on one linear solve.

    Coordinate descent finds the signs, and a linear solve takes over where it would crawl.
    """
    for rounds in range(_FEW_ROUNDS if penalty.concavity and size > _LARGE else _ROUNDS):
        arrived = _descend_by_coordinates(
            penalty, sizes, work.members, work.hessian, work.model, work.listed, size, goal
        )
        if arrived and (rounds or not exact):
            break
        count = _list_support(sizes, work.members, work.model, size, work.listed)
        _set_up_system(penalty, sizes, work.members, work.hessian, work.model, work.listed, count, work.cholesky)
        if _solve_system(work.cholesky, count):
            step = work.cholesky[count]
            _move_on_support(penalty, sizes, work.members, work.hessian, work.model, size, work.listed, count, step)


@kernel(inner=True)
def _add_line(target: Array, length: int, factor: float, matrix: Array, line: int) -> None:
    add_multiples(length, (factor,), at(matrix, (line,), 0), at(target, 0))


@kernel(inner=True)
def _descend_by_coordinates(
    penalty: CompiledPenalty, sizes: Sizes, members: Array, hessian: Array, model: Array, order: Array, size: int,
    goal: float,
) -> bool:  # fmt: skip
    """Sweep for as long as a linear solve would take, and return whether the goal was met."""
    keep_small()
    if sizes is not None:
        groups.bound_curvatures(sizes, members, hessian, model, size)
    for a in range(size):
        order[a] = a
    for sweep in range(_SWEEPS + size // _MEMBERS_A_SWEEP):
        allow_interrupt(size * size)
        if sweep >= _SWEEPS and not penalty.concavity:  # in a fixed order, columns that share a factor crawl
            shuffle(order[:size], sweep)
        if sizes is not None:
            worst = groups.sweep(penalty, sizes, members, hessian, model, size)
        else:
            worst = _sweep(penalty, hessian, model, order, size)
        if worst <= goal:
            return True
    return False


@kernel(inline=True)
def _sweep(penalty: CompiledPenalty, hessian: Array, model: Array, order: Array, size: int) -> float:
    """Returns the largest change of a gradient."""
    coef = model[MODEL_COEF]
    gradient = model[MODEL_GRADIENT]
    ridge = model[MODEL_RIDGE]
    padded = (size + LANES - 1) // LANES * LANES  # nothing reads the rest, and the loops need no remainder
    worst = 0.0
    for place in range(size):
        a = int64(order[place])
        curvature = hessian[a, a] + ridge[a]
        if curvature > NO_CURVATURE * model[MODEL_VARIANCE, a]:
            pull = gradient[a] + ridge[a] * coef[a]
            threshold = slope(penalty, abs(coef[a]), model[MODEL_L1, a])
            new = soft_threshold(coef[a] * curvature - pull, threshold) * (1 / curvature)
            if new != coef[a]:
                worst = max(worst, abs(new - coef[a]) * curvature)
                _add_line(gradient, padded, new - coef[a], hessian, a)
                coef[a] = new
    return worst


@kernel(inner=True)
def _list_support(sizes: Sizes, members: Array, model: Array, size: int, support: Array) -> int:
    if sizes is not None:
        return groups.list_support(sizes, members, model, size, support)
    count = 0
    for a in range(size):
        support[count] = a
        count += model[MODEL_COEF, a] != 0
    return count


@kernel(inner=True)
def _set_up_system(
    penalty: CompiledPenalty, sizes: Sizes, members: Array, hessian: Array, model: Array, support: Array, count: int,
    system: Array,
) -> None:  # fmt: skip
    """The lower triangle of F's Hessian on the support, and in line `count` minus F's gradient."""
    keep_small()
    for u in range(count):
        b = support[u]
        coef = model[MODEL_COEF, b]
        for v in range(u + 1):
            system[u, v] = hessian[b, support[v]]
        system[u, u] += model[MODEL_RIDGE, b] + NO_CURVATURE * model[MODEL_VARIANCE, b]
        system[count, u] = -(model[MODEL_GRADIENT, b] + model[MODEL_RIDGE, b] * coef)
        if sizes is None:
            system[u, u] -= bend(penalty, abs(coef), model[MODEL_L1, b])
            system[count, u] -= math.copysign(slope(penalty, abs(coef), model[MODEL_L1, b]), coef)
    if sizes is not None:
        groups.add_penalty(penalty, sizes, members, model, support, count, system)


@kernel(inner=True)
def _solve_system(system: Array, count: int) -> bool:
    """Solve by Cholesky's method in place, into line `count`. Return False if the Hessian is not positive."""
    keep_small()
    for v in range(count):
        allow_interrupt(count * count)
        for u in range(v, count + 1, 4):
            lines = (u, min(u + 1, count), min(u + 2, count), min(u + 3, count))
            sums = dots(v, at(system, lines, 0), at(system, v, 0))
            for k in range(min(4, count + 1 - u)):
                system[u + k, v] -= sums[k]
        if not system[v, v] > 0:
            return False
        system[v, v] = inverse = 1 / math.sqrt(system[v, v])
        for u in range(v + 1, count + 1):
            system[u, v] *= inverse
    step = system[count]
    for u in range(count - 1, -1, -1):
        step[u] *= system[u, u]
        _add_line(step, u, -step[u], system, u)
    return True


@kernel(inner=True)
def _move_on_support(
    penalty: CompiledPenalty, sizes: Sizes, members: Array, hessian: Array, model: Array, size: int, support: Array,
    count: int, step: Array,
) -> None:  # fmt: skip
    """Move towards the model's minimum for the present signs, as far as the first change of sign or penalty piece."""
    keep_small()
    if sizes is not None:
        groups.move_on_support(penalty, sizes, members, hessian, model, size, support, count, step)
        return
    coef = model[MODEL_COEF]
    length = 1.0
    zeroed = -1
    for u in range(count):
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
    """Return how far a coefficient of size t can move before it meets 0, the knee or the plateau."""
    if lam == 0:
        return math.inf
    knee = penalty.knee * lam
    plateau = penalty.plateau * lam
    if outwards:
        return knee - t if t < knee else plateau - t if t < plateau else math.inf
    return t - plateau if t > plateau else t - knee if t > knee else t
