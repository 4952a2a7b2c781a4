"""The gradient on a working set, and what it says: the KKT residual and the pattern of signs and penalty pieces.

Most zeros are far from their thresholds. Their gradients are left alone until the residual has drifted far enough to
bring them there, and all are taken before a stage ends.
"""

import math

from ...._inputs.checks import Array
from ...._jit.compiler import kernel
from ...._optim.lamm import kkt_violation
from ...._penalty.base import is_flat, piece
from ...._penalty.compiled import CompiledPenalty, slope
from ..base import Subproblem
from . import groups
from .columns import products
from .vectors import distance
from .work import (
    GRADIENT,
    IS_MEMBER,
    L1,
    LAST_RESIDUAL,
    NEXT_GRADIENT_AT,
    PATTERN,
    RESIDUAL,
    RIDGE,
    SPREAD,
    Progress,
    Sizes,
    Work,
)

_ALIGNMENT = 0.15  # a guess, checked at the end, at a column's largest correlation with a change in the residual
_WARY_ALIGNMENT = 0.5  # the same in stage two, where a column that enters late can change the basin
_LAX_ALIGNMENT = 0.03  # ...and in a crowded one, where any basin will do


@kernel(inline=True)
def take_gradient(
    sub: Subproblem, sizes: Sizes, penalty: CompiledPenalty, work: Work, progress: Progress, coef: Array
) -> None:
    residual = work.by_row[RESIDUAL]
    alignment = _LAX_ALIGNMENT if progress.crowded else _WARY_ALIGNMENT if penalty.concavity else _ALIGNMENT
    progress.drift += distance(residual, work.by_row[LAST_RESIDUAL]) * alignment / sub.mass
    everything = changed = progress.steps == 0
    while True:
        count = _list_outdated(work.by_column, progress, coef, everything, work.listed)
        products(sub.columns, work.listed, count, residual, work.factors)
        _store(sizes, work.by_column, coef, work.listed, count, work.factors, sub.mass, progress.drift)
        changed |= _survey(penalty, sizes, work.by_column, progress, coef)
        goes_on = progress.kkt > sub.tol and progress.steps < sub.max_iter
        if count == len(coef) or goes_on:
            break
        everything = True
    progress.settled = 0 if changed else progress.settled + 1


@kernel(inner=True)
def _list_outdated(by_column: Array, progress: Progress, coef: Array, everything: bool, listed: Array) -> int:
    has_members = progress.n_members > 0
    drift = progress.drift
    count = 0
    for j in range(len(coef)):
        listed[count] = j
        in_play = (coef[j] != 0) | (has_members & (by_column[IS_MEMBER, j] > 0))
        count += everything | in_play | (drift >= by_column[NEXT_GRADIENT_AT, j])
    return count


@kernel(inner=True)
def _store(
    sizes: Sizes, by_column: Array, coef: Array, listed: Array, count: int, sums: Array, mass: float, drift: float
) -> None:
    for a in range(count):
        j = listed[a]
        gradient = sums[a] / mass
        by_column[GRADIENT, j] = gradient
        by_column[NEXT_GRADIENT_AT, j] = drift + (by_column[L1, j] - abs(gradient)) / by_column[SPREAD, j]
    if sizes is not None:
        groups.set_next_gradients(sizes, by_column, coef, listed, count, drift)


@kernel(inner=True)
def smooth_gradient(penalty: CompiledPenalty, coef: float, gradient: float, l1: float, ridge: float) -> float:
    """Return the gradient of G, from that of the loss."""
    return gradient + ridge * coef - math.copysign(l1 - slope(penalty, abs(coef), l1), coef)


@kernel(inner=True)
def _survey(penalty: CompiledPenalty, sizes: Sizes, by_column: Array, progress: Progress, coef: Array) -> bool:
    """Set the KKT residual and the counts of non-zeros, and return whether the pattern has changed."""
    if sizes is not None:
        return groups.survey(penalty, sizes, by_column, progress, coef)
    kkt = standard_kkt = 0.0
    n_free = n_bound = 0
    changed = False
    for j in range(len(coef)):
        l1 = by_column[L1, j]
        pattern = 0.0
        if coef[j] != 0 or abs(by_column[GRADIENT, j]) >= l1:
            gradient = smooth_gradient(penalty, coef[j], by_column[GRADIENT, j], l1, by_column[RIDGE, j])
            violation = kkt_violation(coef[j], gradient, l1)
            kkt = max(kkt, violation)
            standard_kkt = max(standard_kkt, violation / by_column[SPREAD, j])
            free = is_flat(abs(coef[j]), l1, penalty.plateau) & (by_column[RIDGE, j] == 0)
            n_free += free
            n_bound += (coef[j] != 0) & (not free)
            if coef[j] != 0 and l1 > 0:
                pattern = math.copysign(piece(abs(coef[j]), l1, penalty.knee, penalty.plateau), coef[j])
        changed |= pattern != by_column[PATTERN, j]
        by_column[PATTERN, j] = pattern
    progress.kkt = kkt
    progress.standard_kkt = standard_kkt
    progress.n_free = n_free
    progress.n_bound = n_bound
    return changed
