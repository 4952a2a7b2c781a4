"""Choose the columns of a Newton step, the *members*, and keep their Hessian."""

import math

from ...._cox import kernels as cox
from ...._cox.risk_sets import RiskSets
from ...._inputs.checks import Array
from ...._jit.compiler import keep_small, kernel
from ...._jit.interrupts import allow_interrupt
from ...._jit.simd import LANES, lane, panel
from ...._penalty.base import is_flat
from ...._penalty.compiled import CompiledPenalty
from ...stopping import has_lost_curvature
from ..base import Subproblem
from . import groups
from .columns import fill_panel, panel_products
from .vectors import copy
from .work import GRADIENT, IS_MEMBER, L1, NO_HESSIAN, RIDGE, SPREAD, Progress, Sizes, Work

_SPARE_VIOLATORS = 16  # violators, beyond one for each non-zero, that may join a Newton step together
_THINNINGS = 4  # times that the bar is raised on a larger crowd...
_THINNING = 1 / 3  # ...each by this share of the way to the worst violation


@kernel(inline=True)
def update_hessian(
    sets: RiskSets,
    sub: Subproblem,
    sizes: Sizes,
    work: Work,
    progress: Progress,
    coef: Array,
    renew: bool,
    fill_up: bool,
) -> None:
    """Add members, at the point where the Hessian was taken, or with `renew` take it all here."""
    known = 0 if renew else progress.n_members
    size = _enlist(sizes, work.by_column, coef, work.members, known, len(work.hessian))
    if fill_up and size > known:
        end = min(size + (known - size) % LANES, len(work.hessian))
        size = _fill_lanes(sizes, work.by_column, work.members, size, end)
    if renew:
        for line in range(len(work.state)):
            copy(work.state[line], work.frozen[line])
    _extend(sets, sub, work, known, size)
    progress.n_members = size


@kernel(inner=True)
def _excess(by_column: Array, j: int) -> float:
    """Return how far a zero's gradient is past its threshold."""
    return abs(by_column[GRADIENT, j]) - by_column[L1, j]


@kernel(inner=True)
def _enlist(sizes: Sizes, by_column: Array, coef: Array, members: Array, size: int, limit: int) -> int:
    """Add the non-zeros and the worst violators to the first `size` members, and return the new count."""
    keep_small()
    if sizes is not None:
        return groups.enlist(sizes, by_column, coef, members, size, limit)
    worst = 0.0
    room = _SPARE_VIOLATORS
    for j in range(len(coef)):
        by_column[IS_MEMBER, j] = by_column[IS_MEMBER, j] if size else 0.0
        room += coef[j] != 0
        if coef[j] == 0:
            worst = max(worst, _excess(by_column, j))
    bar = 0.0
    for _ in range(_THINNINGS):  # in a crowd of violators, most vanish once the worst are in
        violators = 0
        for j in range(len(coef)):
            violators += (coef[j] == 0) & (_excess(by_column, j) > bar)
        if violators <= room:
            break
        bar += (worst - bar) * _THINNING
    for j in range(len(coef)):
        wanted = coef[j] != 0 or by_column[L1, j] == 0 or _excess(by_column, j) > bar
        if wanted and not by_column[IS_MEMBER, j]:
            members[size] = j
            by_column[IS_MEMBER, j] = 1.0
            size += 1
    return size if size <= limit else NO_HESSIAN


@kernel(inner=True)
def _fill_lanes(sizes: Sizes, by_column: Array, members: Array, size: int, end: int) -> int:
    """Return the new number of members.

    A panel costs the same with lanes to spare, so they go to the columns closest to entering.
    """
    keep_small()
    if sizes is not None:
        return size
    for a in range(size, end):
        closest = -math.inf
        for j in range(by_column.shape[1]):
            excess = _excess(by_column, j)
            if excess > closest and not by_column[IS_MEMBER, j]:
                closest = excess
                members[a] = j
        if closest == -math.inf:
            return a
        by_column[IS_MEMBER, members[a]] = 1.0
    return end


@kernel(inner=True)
def _extend(sets: RiskSets, sub: Subproblem, work: Work, known: int, size: int) -> None:
    """Fill in the members from `known` to `size`, a panel at a time."""
    keep_small()
    n = len(sub.offset)
    curved = panel(work.row_panels, 0)
    short = work.short_panels
    sums = panel(short, 0)
    for begin in range(known, size, LANES):
        end = min(begin + LANES, size)
        allow_interrupt(end * n)
        fill_panel(sub.columns, work.members, begin, end, n, work.row_panels)
        cox.curvature(sets, work.frozen, curved, panel(work.row_panels, 1), sums, panel(short, 1), panel(short, 2))
        panel_products(sub.columns, work.members, end, n, curved, sums)
        for b in range(end):
            row = 1 / sub.mass * sums[b]
            for a in range(max(begin, b), end):
                work.hessian[a, b] = work.hessian[b, a] = lane(row, a - begin)


@kernel(inner=True)
def has_lost_a_free_member(
    penalty: CompiledPenalty, by_column: Array, coef: Array, members: Array, hessian: Array, size: int
) -> bool:
    for a in range(size):
        j = members[a]
        free = is_flat(abs(coef[j]), by_column[L1, j], penalty.plateau) and by_column[RIDGE, j] == 0
        if free and coef[j] != 0 and has_lost_curvature(hessian[a, a], by_column[SPREAD, j] * by_column[SPREAD, j]):
            return True
    return False
