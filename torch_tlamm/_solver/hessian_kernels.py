"""Kernels that choose the columns of a Newton step, the *members*, and keep their Hessian."""

import math

from .._compiled import keep_small, kernel
from .._cox import kernels as cox
from .._cox.risk_sets import RiskSets
from .._inputs import Array
from .._simd import LANES, lane, panel
from .column_kernels import fill_panel, panel_products
from .newton_kernels import NO_CURVATURE, Shape, slope
from .task import Task
from .work import GRADIENT, L1, MEMBER, RIDGE, SPREAD, Work

_CROWD = 16  # violators, beyond one for each non-zero, that may join a Newton step together


@kernel(inner=True)
def enlist(by_column: Array, coef: Array, members: Array, size: int, limit: int) -> int:
    """Add the non-zeros and the worst violators to the first `size` members. The new count, or -1 if over the limit."""
    keep_small()
    worst, room = 0.0, _CROWD
    for j in range(len(coef)):
        by_column[MEMBER, j] = by_column[MEMBER, j] if size else 0.0
        room += coef[j] != 0
        if coef[j] == 0:
            worst = max(worst, abs(by_column[GRADIENT, j]) - by_column[L1, j])
    least = 0.0
    for _ in range(4):  # in a crowd of violators, most vanish once the worst are in
        violators = 0
        for j in range(len(coef)):
            violators += (coef[j] == 0) & (abs(by_column[GRADIENT, j]) - by_column[L1, j] > least)
        if violators <= room:
            break
        least += (worst - least) / 3
    for j in range(len(coef)):
        wanted = coef[j] != 0 or by_column[L1, j] == 0 or abs(by_column[GRADIENT, j]) - by_column[L1, j] > least
        if wanted and not by_column[MEMBER, j]:
            members[size], by_column[MEMBER, j] = j, 1.0
            size += 1
    return size if size <= limit else -1


@kernel(inner=True)
def fill_lanes(by_column: Array, members: Array, size: int, end: int) -> int:
    """A panel costs the same with lanes to spare, so they go to the columns closest to entering."""
    keep_small()
    for a in range(size, end):
        closest = -math.inf
        for j in range(by_column.shape[1]):
            excess = abs(by_column[GRADIENT, j]) - by_column[L1, j]
            if excess > closest and not by_column[MEMBER, j]:
                closest, members[a] = excess, j
        if closest == -math.inf:
            return a
        by_column[MEMBER, members[a]] = 1.0
    return end


@kernel(inner=True)
def extend_hessian(sets: RiskSets, task: Task, work: Work, known: int, size: int) -> None:
    """Fill in the members from `known` to `size`, a panel at a time."""
    keep_small()
    curved, spare, short = panel(work.row_panels, 0), panel(work.row_panels, 1), work.short_panels
    sums = panel(short, 0)
    for begin in range(known, size, LANES):
        end = min(begin + LANES, size)
        fill_panel(task.columns, work.members, begin, end, len(task.offset), work.row_panels)
        cox.curvature(sets, work.frozen, curved, spare, sums, panel(short, 1), panel(short, 2))
        panel_products(task.columns, work.members, end, len(task.offset), curved, sums)
        for b in range(end):
            row = 1 / task.mass * sums[b]
            for a in range(max(begin, b), end):
                work.hessian[a, b] = work.hessian[b, a] = lane(row, a - begin)


@kernel(inner=True)
def load_model(by_column: Array, coef: Array, members: Array, size: int, model: Array) -> None:
    for a in range(size):
        j = members[a]
        model[0, a], model[1, a], model[2, a] = coef[j], by_column[GRADIENT, j], by_column[L1, j]
        model[3, a], model[4, a] = by_column[RIDGE, j], by_column[SPREAD, j] * by_column[SPREAD, j]


@kernel(inner=True)
def has_flown(shape: Shape, by_column: Array, coef: Array, members: Array, hessian: Array, size: int) -> bool:
    """Whether a free coefficient is so far out that the loss no longer feels it."""
    for a in range(size):
        j = members[a]
        free = slope(shape, abs(coef[j]), by_column[L1, j]) == 0 and by_column[RIDGE, j] == 0
        if free and coef[j] != 0 and hessian[a, a] < 10 * NO_CURVATURE * by_column[SPREAD, j] * by_column[SPREAD, j]:
            return True
    return False
