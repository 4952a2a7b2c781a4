"""Coordinate descent on the penalty plus one fit's quadratic model of the loss."""

import math
from typing import NamedTuple

import numpy as np

from ...._inputs.checks import Array
from ...._jit.compiler import int64, kernel
from ...._jit.interrupts import allow_interrupt
from ...._jit.shuffle import shuffle
from ...._penalty.base import is_flat
from ...._penalty.compiled import CompiledPenalty, slope
from ...._penalty.groups import direction, shrinkage
from .curvature import ABSENT

_SETTLING = 30  # times that one coefficient may follow its penalty's falling slope, which costs no product


class Quadratic(NamedTuple):
    """The Hessian is phi (R G R + V S V'): G is the shared matrix, R the diagonal `roots`, and V `secants`."""

    gram: Array
    size: int  # of the part of `gram` that is in use
    places: Array  # by column: its line of `gram`. An ABSENT column is taken as uncorrelated with the others
    roots: Array
    secants: Array  # (columns, corrections)
    signs: Array  # by correction
    phi: float


class ModelPoint(NamedTuple):
    """A point of the model, which the kernels change in place."""

    coef: Array
    move: Array  # from where the model was taken
    through_gram: Array  # G R move, in float32
    through_secants: Array  # S V' move


class ModelTerms(NamedTuple):
    """The rest of the model, by column."""

    gradient: Array  # of the loss, where the model was taken
    l1: Array
    ridge: Array
    sizes: Array  # of each column's group
    least_move: Array  # a free coefficient that would move further is never left as it is


def origin(model: Quadratic, coef: Array) -> ModelPoint:
    return ModelPoint(coef.copy(), np.zeros(len(coef)), np.zeros(model.size, np.float32), np.zeros(len(model.signs)))


@kernel(inner=True, reorder=True)
def _pull(model: Quadratic, point: ModelPoint, j: int) -> float:
    """Return the Hessian times the move, for one column."""
    root = model.roots[j]
    place = model.places[j]
    total = root * (root * point.move[j] if place == ABSENT else point.through_gram[place])
    for r in range(len(model.signs)):
        total += model.secants[j, r] * point.through_secants[r]
    return model.phi * total


@kernel(inner=True, reorder=True)
def _entry(model: Quadratic, a: int, b: int) -> float:
    """Return one entry of the Hessian."""
    is_absent = model.places[a] == ABSENT or model.places[b] == ABSENT
    total = (
        model.roots[a]
        * model.roots[b]
        * (1.0 * (a == b) if is_absent else model.gram[model.places[a], model.places[b]])
    )
    for r in range(len(model.signs)):
        total += model.signs[r] * model.secants[a, r] * model.secants[b, r]
    return model.phi * total


@kernel(inner=True, reorder=True)
def _shift(model: Quadratic, point: ModelPoint, j: int, change: float) -> None:
    point.move[j] += change
    for r in range(len(model.signs)):
        point.through_secants[r] += model.signs[r] * model.secants[j, r] * change
    if model.places[j] != ABSENT:
        line = model.gram[model.places[j]]
        total = point.through_gram
        factor = np.float32(model.roots[j] * change)
        for i in range(len(total)):
            total[i] += factor * line[i]


@kernel()
def move_by(model: Quadratic, point: ModelPoint, changes: Array, pulls: Array) -> None:
    """Move the point, and write the Hessian times its whole move into `pulls`."""
    for j in range(len(changes)):
        if changes[j]:
            point.coef[j] += changes[j]
            _shift(model, point, j, changes[j])
    for j in range(len(pulls)):
        pulls[j] = _pull(model, point, j)


@kernel(inner=True)
def _update(
    penalty: CompiledPenalty,
    model: Quadratic,
    terms: ModelTerms,
    point: ModelPoint,
    begin: int,
    goal: float,
    target: Array,
) -> bool:
    """Take a LAMM step for the group or lone column at `begin` unless it is within `goal`. Return whether it did."""
    end = begin + terms.sizes[begin]
    l1 = terms.l1[begin]
    ridge = terms.ridge[begin]
    norm = violation = 0.0
    for j in range(begin, end):
        norm += point.coef[j] * point.coef[j]
    norm = math.sqrt(norm)
    threshold = slope(penalty, norm, l1)
    for j in range(begin, end):
        target[j] = terms.gradient[j] + _pull(model, point, j) + ridge * point.coef[j]
        violation += (target[j] + threshold * direction(point.coef[j], norm)) ** 2
    violation = math.sqrt(violation) - (0.0 if norm else l1)
    is_free = is_flat(norm, l1, penalty.plateau) and ridge == 0
    if violation <= goal and not is_free:
        return False

    curvature = 0.0  # Gershgorin's bound on the group's block
    for a in range(begin, end):
        total = ridge
        for b in range(begin, end):
            total += abs(_entry(model, a, b))
        curvature = max(curvature, total)
    if not curvature > 0 or violation <= min(goal, curvature * terms.least_move[begin]):
        return False
    length = 0.0
    for j in range(begin, end):
        target[j] = point.coef[j] - target[j] / curvature
        length += target[j] * target[j]
    length = math.sqrt(length)
    for _ in range(_SETTLING if penalty.concavity else 0):
        last = threshold
        threshold = slope(penalty, max(length - threshold / curvature, 0.0), l1)
        if abs(threshold - last) < goal / _SETTLING:
            break
    factor = shrinkage(length, threshold / curvature)
    for j in range(begin, end):
        _shift(model, point, j, factor * target[j] - point.coef[j])
        point.coef[j] = factor * target[j]
    return True


@kernel()
def descend(
    penalty: CompiledPenalty, model: Quadratic, terms: ModelTerms, point: ModelPoint, heads: Array,
    goal: float, sweeps: int,
    scratch: Array,
) -> bool:  # fmt: skip
    """Sweep over the groups that begin at `heads`. Return True once the model's own KKT residual is within `goal`.

    Each sweep has a new order. In a fixed one, columns that share a factor take hundreds of sweeps to settle.
    """
    for sweep in range(sweeps):
        shuffle(heads, sweep)
        updates = 0
        for begin in heads:
            updates += _update(penalty, model, terms, point, int64(begin), goal, scratch)
        if not updates:
            return True
        allow_interrupt(updates * model.size)
    return False
