"""Kernels that minimise the penalty plus a quadratic model of the loss: the Newton step of `kernels.py`."""

import math
from typing import NamedTuple

from .._compiled import int64, keep_small, kernel
from .._inputs import Array
from .._simd import LANES, add_multiples, at, dots

NO_CURVATURE = 1e-12  # relative to a column's variance


class Shape(NamedTuple):
    """A `Penalty` as the kernels take it."""

    concavity: float
    knee: float


@kernel(inner=True)
def slope(shape: Shape, size: float, lam: float) -> float:
    """p'(size)."""
    return max(lam - shape.concavity * max(size - shape.knee * lam, 0.0), 0.0)


@kernel(inner=True)
def cost(shape: Shape, coef: float, lam: float, ridge: float) -> float:
    """p(|coef|) and the ridge."""
    size = min(abs(coef), shape.knee * lam + lam / shape.concavity) if shape.concavity else abs(coef)
    curved = max(size - shape.knee * lam, 0.0)
    return lam * size - shape.concavity / 2 * curved * curved + ridge / 2 * coef * coef


@kernel(inner=True)
def shrink(value: float, threshold: float) -> float:
    return value - max(min(value, threshold), -threshold)


@kernel(inner=True)
def violation(shape: Shape, coef: float, gradient: float, lam: float) -> float:
    """The distance from the KKT condition, for the gradient of the loss and the ridge."""
    if coef == 0:
        return max(abs(gradient) - lam, 0.0)
    return abs(gradient + math.copysign(slope(shape, abs(coef), lam), coef))


@kernel(inner=True)
def _add_line(target: Array, length: int, factor: float, matrix: Array, line: int) -> None:
    add_multiples(length, (factor,), at(matrix, (line,), 0), at(target, 0))


@kernel(inner=True)
def minimise_model(
    shape: Shape, hessian: Array, model: Array, size: int, goal: float, exact: bool, factor: Array, support: Array
) -> None:
    """Descend until the model's KKT residual is below `goal`; `exact` insists on one linear solve.

    The rows of `model` are the coefficients and the loss's gradient, both updated, then l1, ridge and variance.
    Coordinate descent finds the signs, and a linear solve takes over where it would crawl. `factor` and `support` are
    scratch space.
    """
    keep_small()
    coef, gradient, l1, ridge = model[0], model[1], model[2], model[3]
    padded = (size + LANES - 1) // LANES * LANES  # nothing reads the rest, and the loops need no remainder
    for _ in range(20):
        worst = 0.0
        for _ in range(4 + size // 6):
            worst = 0.0
            for a in range(size):
                if hessian[a, a] + ridge[a] > NO_CURVATURE * model[4, a]:
                    curve, pull = hessian[a, a] + ridge[a], gradient[a] + ridge[a] * coef[a]
                    new = shrink(coef[a] * curve - pull, slope(shape, abs(coef[a]), l1[a])) * (1 / curve)
                    if new != coef[a]:
                        worst = max(worst, abs(new - coef[a]) * curve)
                        _add_line(gradient, padded, new - coef[a], hessian, a)
                        coef[a] = new
            if worst <= goal:
                break
        if worst <= goal and not exact:
            return
        exact = False
        _solve_on_support(shape, hessian, model, size, factor, support)


@kernel(inner=True)
def _solve_on_support(shape: Shape, hessian: Array, model: Array, size: int, factor: Array, support: Array) -> None:
    """Move towards the model's minimum for the current signs, as far as the first change of sign or penalty piece."""
    keep_small()
    coef, gradient, l1, ridge = model[0], model[1], model[2], model[3]
    count = 0
    for a in range(size):
        if coef[a] != 0:
            support[count] = a
            count += 1
    step = factor[count]  # the lines before it take the Cholesky factor, with its diagonal inverted
    for v in range(count):
        b = support[v]
        rate = slope(shape, abs(coef[b]), l1[b])
        for u in range(v, count):
            factor[u, v] = hessian[b, support[u]]
        step[v] = -(gradient[b] + ridge[b] * coef[b] + math.copysign(rate, coef[b]))
        factor[v, v] += ridge[b] + NO_CURVATURE * model[4, b] - (shape.concavity if 0 < rate < l1[b] else 0.0)
        for u in range(v, count + 1, 4):
            lines = u, min(u + 1, count), min(u + 2, count), min(u + 3, count)
            sums = dots(v, at(factor, lines, 0), at(factor, v, 0))
            for k in range(min(4, count + 1 - u)):
                factor[u + k, v] -= sums[k]
        if not factor[v, v] > 0:
            return
        factor[v, v] = inverse = 1 / math.sqrt(factor[v, v])
        for u in range(v + 1, count + 1):
            factor[u, v] *= inverse
    length, blocking = 1.0, -1
    for u in range(count - 1, -1, -1):
        step[u] *= factor[u, u]
        _add_line(step, u, -step[u], factor, u)
        b = support[u]
        room = _room(shape, abs(coef[b]), l1[b], step[u] * coef[b] > 0)
        if room < length * abs(step[u]):
            length, blocking = room / abs(step[u]), u if room == abs(coef[b]) and step[u] * coef[b] < 0 else -1
    for u in range(count):
        move = -coef[support[u]] if u == blocking else length * step[u]
        _add_line(gradient, size, move, hessian, int64(support[u]))
        coef[support[u]] += move


@kernel(inner=True)
def _room(shape: Shape, size: float, lam: float, outwards: bool) -> float:
    """How far a coefficient can move before the penalty's formula changes."""
    if lam == 0:
        return math.inf
    if shape.concavity == 0:
        return math.inf if outwards else size
    knee, flat = shape.knee * lam, shape.knee * lam + lam / shape.concavity
    if outwards:
        return knee - size if size < knee else flat - size if size < flat else math.inf
    return size - flat if size > flat else size - knee if size > knee else size
