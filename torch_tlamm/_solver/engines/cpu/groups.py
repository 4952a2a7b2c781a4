"""What the kernels do otherwise for group penalties. Numba compiles it only where `sizes` is not None.

A group's columns lie side by side, in the working set and among the members, and `sizes` gives each column its group's
size. Every column holds its group's l1.
"""

import math

from ...._inputs.checks import Array
from ...._jit.compiler import int64, keep_small, kernel
from ...._jit.simd import add_multiples, at, dots
from ...._penalty.base import is_flat, piece
from ...._penalty.compiled import CompiledPenalty, bend, cost, slope
from ...._penalty.groups import direction, shrinkage
from ...stopping import NO_CURVATURE
from .work import (
    GRADIENT,
    IS_MEMBER,
    L1,
    LAST_MOVE,
    MODEL_COEF,
    MODEL_CURVATURE,
    MODEL_GRADIENT,
    MODEL_L1,
    MODEL_MOVE,
    MODEL_RIDGE,
    MODEL_VARIANCE,
    NEXT_GRADIENT_AT,
    NO_HESSIAN,
    PATTERN,
    RIDGE,
    SPREAD,
    TRIAL,
    Progress,
)

_HALVINGS = 6  # lengths tried along a linear solve's step


@kernel(inner=True)
def _norm(values: Array, begin: int, end: int) -> float:
    keep_small()
    total = 0.0
    for j in range(begin, end):
        total += values[j] * values[j]
    return math.sqrt(total)


@kernel(inner=True)
def set_next_gradients(sizes: Array, by_column: Array, coef: Array, listed: Array, count: int, drift: float) -> None:
    """A group's gradients are taken together, and always while it is not zero."""
    a = 0
    while a < count:
        begin = int64(listed[a])
        end = begin + sizes[begin]
        room = (by_column[L1, begin] - _norm(by_column[GRADIENT], begin, end)) / _norm(by_column[SPREAD], begin, end)
        due = -math.inf if _norm(coef, begin, end) else drift + room
        for j in range(begin, end):
            by_column[NEXT_GRADIENT_AT, j] = due
        a += end - begin


@kernel(inner=True)
def survey(penalty: CompiledPenalty, sizes: Array, by_column: Array, progress: Progress, coef: Array) -> bool:
    progress.kkt = progress.standard_kkt = 0.0
    progress.n_free = progress.n_bound = 0
    changed = False
    end = int64(0)
    while end < len(coef):
        begin = end
        end += sizes[begin]
        l1 = by_column[L1, begin]
        ridge = by_column[RIDGE, begin]
        norm = _norm(coef, begin, end)
        pull = slope(penalty, norm, l1)
        squared = 0.0
        for j in range(begin, end):
            squared += (by_column[GRADIENT, j] + ridge * coef[j] + pull * direction(coef[j], norm)) ** 2
        violation = math.sqrt(squared) - (0.0 if norm else l1)
        progress.kkt = max(progress.kkt, violation)
        progress.standard_kkt = max(progress.standard_kkt, violation / by_column[SPREAD, begin])
        free = is_flat(norm, l1, penalty.plateau) & (ridge == 0)
        progress.n_free += free * (end - begin)
        progress.n_bound += ((norm > 0) & (not free)) * (end - begin)
        pattern = float(piece(norm, l1, penalty.knee, penalty.plateau)) if norm > 0 and l1 > 0 else 0.0
        changed |= pattern != by_column[PATTERN, begin]
        for j in range(begin, end):
            by_column[PATTERN, j] = pattern
    return changed


@kernel(inner=True)
def place_lamm_trial(
    penalty: CompiledPenalty, sizes: Array, by_column: Array, coef: Array, phi: float, momentum: float
) -> tuple[float, float, float]:
    trial = by_column[TRIAL]
    linear = squared = 0.0
    end = int64(0)
    while end < len(coef):
        begin = end
        end += sizes[begin]
        l1 = by_column[L1, begin]
        norm = _norm(coef, begin, end)
        relief = l1 - slope(penalty, norm, l1)
        for j in range(begin, end):
            carried = momentum * by_column[LAST_MOVE, j] if momentum > 0 and norm > 0 else 0.0
            trial[j] = coef[j] + carried - _smooth_gradient(by_column, coef, j, norm, relief) / phi
        factor = shrinkage(_norm(trial, begin, end), l1 / phi)
        for j in range(begin, end):
            trial[j] *= factor
            move = by_column[LAST_MOVE, j] = trial[j] - coef[j]
            linear += _smooth_gradient(by_column, coef, j, norm, relief) * move
            squared += move * move
        linear += l1 * (_norm(trial, begin, end) - norm)
    rise = penalty_rise(penalty, sizes, by_column, coef)
    return rise, rise - linear, squared


@kernel(inner=True)
def _smooth_gradient(by_column: Array, coef: Array, j: int, norm: float, relief: float) -> float:
    return by_column[GRADIENT, j] + by_column[RIDGE, j] * coef[j] - relief * direction(coef[j], norm)


@kernel(inner=True)
def penalty_rise(penalty: CompiledPenalty, sizes: Array, by_column: Array, coef: Array) -> float:
    """Return the penalty's rise from the coefficients to the trial."""
    rise = 0.0
    end = int64(0)
    while end < len(coef):
        begin = end
        end += sizes[begin]
        l1 = by_column[L1, begin]
        ridge = by_column[RIDGE, begin]
        new = _norm(by_column[TRIAL], begin, end)
        rise += cost(penalty, new, l1, ridge) - cost(penalty, _norm(coef, begin, end), l1, ridge)
    return rise


@kernel(inner=True)
def enlist(sizes: Array, by_column: Array, coef: Array, members: Array, size: int, limit: int) -> int:
    """Add the non-zero groups and the violators to the first `size` members, and return the new count."""
    keep_small()
    is_fresh = size == 0
    end = int64(0)
    while end < len(coef):
        begin = end
        end += sizes[begin]
        if is_fresh or not by_column[IS_MEMBER, begin]:
            wanted = _norm(coef, begin, end) > 0 or _norm(by_column[GRADIENT], begin, end) >= by_column[L1, begin]
            for j in range(begin, end):
                by_column[IS_MEMBER, j] = wanted
                if wanted:
                    members[size] = j
                    size += 1
    return size if size <= limit else NO_HESSIAN


@kernel(inner=True)
def bound_curvatures(sizes: Array, members: Array, hessian: Array, model: Array, size: int) -> None:
    """Gershgorin's bound on the largest eigenvalue of each group's block, which is a safe step for it."""
    keep_small()
    end = int64(0)
    while end < size:
        begin = end
        end += sizes[members[begin]]
        bound = 0.0
        for a in range(begin, end):
            total = 0.0
            for b in range(begin, end):
                total += abs(hessian[a, b])
            bound = max(bound, total)
        model[MODEL_CURVATURE, begin] = bound + model[MODEL_RIDGE, begin]


@kernel(inner=True)
def sweep(penalty: CompiledPenalty, sizes: Array, members: Array, hessian: Array, model: Array, size: int) -> float:
    """A LAMM step on the model for each group in turn. Returns the largest change of a gradient."""
    keep_small()
    coef = model[MODEL_COEF]
    move = model[MODEL_MOVE]
    worst = 0.0
    end = int64(0)
    while end < size:
        begin = end
        end += sizes[members[begin]]
        curvature = model[MODEL_CURVATURE, begin]
        if curvature > NO_CURVATURE * model[MODEL_VARIANCE, begin]:
            for a in range(begin, end):
                move[a] = coef[a] - (model[MODEL_GRADIENT, a] + model[MODEL_RIDGE, a] * coef[a]) / curvature
            threshold = slope(penalty, _norm(coef, begin, end), model[MODEL_L1, begin]) / curvature
            factor = shrinkage(_norm(move, begin, end), threshold)
            for a in range(begin, end):
                move[a] = factor * move[a] - coef[a]
            _take_move(hessian, model, size, begin, end)
            worst = max(worst, _norm(move, begin, end) * curvature)
    return worst


@kernel(inner=True)
def _take_move(hessian: Array, model: Array, size: int, begin: int, end: int) -> None:
    keep_small()
    for a in range(begin, end):
        move = model[MODEL_MOVE, a]
        if move:
            model[MODEL_COEF, a] += move
            add_multiples(size, (move,), at(hessian, (a,), 0), at(model, MODEL_GRADIENT, 0))


@kernel(inner=True)
def list_support(sizes: Array, members: Array, model: Array, size: int, support: Array) -> int:
    keep_small()
    count = 0
    end = int64(0)
    while end < size:
        begin = end
        end += sizes[members[begin]]
        for a in range(begin, end if _norm(model[MODEL_COEF], begin, end) else begin):
            support[count] = a
            count += 1
    return count


@kernel(inner=True)
def add_penalty(
    penalty: CompiledPenalty, sizes: Array, members: Array, model: Array, support: Array, count: int, system: Array
) -> None:
    """A norm curves across its direction, and the concave penalty along it."""
    keep_small()
    coef = model[MODEL_COEF]
    end = int64(0)
    while end < count:
        begin = end
        shift = int64(support[begin]) - begin
        end += sizes[members[support[begin]]]
        l1 = model[MODEL_L1, begin + shift]
        norm = _norm(coef, begin + shift, end + shift)
        across = slope(penalty, norm, l1) / norm
        along = -bend(penalty, norm, l1)
        for u in range(begin, end):
            system[count, u] -= across * coef[u + shift]
            system[u, u] += across
            for v in range(begin, u + 1):
                system[u, v] += (along - across) * (coef[u + shift] / norm) * (coef[v + shift] / norm)


@kernel(inner=True)
def move_on_support(
    penalty: CompiledPenalty, sizes: Array, members: Array, hessian: Array, model: Array, size: int, support: Array,
    count: int, step: Array,
) -> None:  # fmt: skip
    """Take as much of a step as lowers the model. A group that would pass through 0 stops there."""
    keep_small()
    move = model[MODEL_MOVE]
    for halvings in range(_HALVINGS):
        for a in range(size):
            move[a] = 0.0
        for u in range(count):
            move[support[u]] = step[u] / (1 << halvings)
        rise = _stop_at_zero(penalty, sizes, members, model, size)
        for a in range(size):
            rise += move[a] * (model[MODEL_GRADIENT, a] + dots(size, at(hessian, (a,), 0), at(move, 0))[0] / 2)
        if rise <= 0:
            _take_move(hessian, model, size, int64(0), size)
            return


@kernel(inner=True)
def _stop_at_zero(penalty: CompiledPenalty, sizes: Array, members: Array, model: Array, size: int) -> float:
    """Returns the penalty's rise along the move."""
    keep_small()
    coef = model[MODEL_COEF]
    move = model[MODEL_MOVE]
    rise = 0.0
    end = int64(0)
    while end < size:
        begin = end
        end += sizes[members[begin]]
        l1 = model[MODEL_L1, begin]
        overlap = squared = 0.0
        for a in range(begin, end):
            overlap += coef[a] * (coef[a] + move[a])
            squared += (coef[a] + move[a]) ** 2
        if overlap < 0 and l1 > 0:
            squared = 0.0
            for a in range(begin, end):
                move[a] = -coef[a]
        ridge = model[MODEL_RIDGE, begin]
        rise += cost(penalty, math.sqrt(squared), l1, ridge) - cost(penalty, _norm(coef, begin, end), l1, ridge)
    return rise
