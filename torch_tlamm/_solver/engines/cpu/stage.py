"""One stage at several lams: the loop of gradient, verdict and step.

Stage one is convex, so any descent gives the same answer and Newton steps are the rule. Stage two takes the plain
algorithm's own LAMM steps until their pattern of signs and penalty pieces settles, so that it ends in the same basin.
A crowded one takes them with momentum, since its Hessians are large and its pattern never settles.
"""

import math

from ...._cox import kernels as cox
from ...._cox.risk_sets import RiskSets
from ...._inputs.checks import Array
from ...._jit.compiler import keep_small, kernel
from ...._jit.interrupts import allow_interrupt
from ...._optim.lamm import FLOAT64_EPS, PHI0
from ...._penalty.compiled import CompiledPenalty
from ... import stopping
from ...stopping import CONVERGED, DIVERGED, OUT_OF_RANGE, RUNNING
from ..base import KKT, LOSS, STATUS, STEPS, Subproblem, extrapolated, is_crowded
from .columns import set_log_hazard
from .gradient import take_gradient
from .hessian import has_lost_a_free_member
from .newton import aim_newton_step
from .step import take_step
from .vectors import copy, largest_gap
from .work import ETA, L1, LAST_PATTERN, NO_HESSIAN, PATTERN, RESIDUAL, RIDGE, Progress, Sizes, Work

_TALL = 20_000  # rows, beyond which panels leave the cache and a Hessian for a single lam is expensive
_CHEAP_STEPS = 16  # steps that are each too short for a pause count together


@kernel()
def solve(
    sets: RiskSets,
    sub: Subproblem,
    sizes: Sizes,
    penalty: CompiledPenalty,
    work: Work,
    lams: Array,
    fresh: Array,
    coefs: Array,
    residuals: Array,
    report: Array,
) -> None:
    """Solve the last `len(report)` lams from their rows of `coefs`, or where `fresh` is set, from the rows before."""
    keep_small()
    progress = work.progress[0]
    progress.n_members = NO_HESSIAN
    progress.spare_hessian = len(report) == 1 and len(sub.offset) > _TALL
    for row in range(len(report)):
        index = row + len(lams) - len(report)
        coef = coefs[index]
        _start(sub.l1, sub.ridge, work.by_column, lams, coefs, index, fresh[row])
        status = _descend(sets, sub, sizes, penalty, work, progress, coef, coefs[index - 1])
        report[row, STATUS] = status
        report[row, KKT] = progress.kkt
        report[row, STEPS] = progress.steps
        report[row, LOSS] = progress.loss
        copy(work.by_row[RESIDUAL], residuals[row])
        if status == DIVERGED or progress.crowded or (penalty.concavity and progress.steps > sub.patience):
            return
        copy(work.by_column[PATTERN], work.by_column[LAST_PATTERN])
        if penalty.concavity and status != CONVERGED:
            progress.n_members = NO_HESSIAN


@kernel(inner=True)
def _start(l1: Array, ridge: Array, by_column: Array, lams: Array, coefs: Array, index: int, fresh: bool) -> None:
    """Set the strengths for one lam, and if it is fresh, extrapolate its start from the two lams before."""
    keep_small()
    for j in range(len(l1)):
        by_column[L1, j] = lams[index] * l1[j]
        by_column[RIDGE, j] = lams[index] * ridge[j]
        if fresh and index:
            coefs[index, j] = extrapolated(coefs[index - 1, j], coefs[max(index - 2, 0), j], lams, index)


@kernel(inline=True)
def _descend(
    sets: RiskSets,
    sub: Subproblem,
    sizes: Sizes,
    penalty: CompiledPenalty,
    work: Work,
    progress: Progress,
    coef: Array,
    last_answer: Array,
) -> int:
    """Step until the stage ends, and return its status."""
    _reset(progress, penalty.concavity > 0)
    set_log_hazard(sub.columns, coef, sub.offset, work.listed, work.factors, work.by_row[ETA])
    progress.loss = cox.loss(sets, work.by_row[ETA], work.state, work.scratch) / sub.mass
    while progress.loss < math.inf and cox.gradient(sets, work.state, work.scratch, work.by_row[RESIDUAL]):
        take_gradient(sub, sizes, penalty, work, progress, coef)
        progress.crowded = penalty.concavity > 0 and is_crowded(progress.n_free, len(sets.events))
        status = _verdict(sub, penalty, work, progress, coef)
        if status != RUNNING:
            return status
        progress.steps += 1
        allow_interrupt(len(coef) * len(sub.offset) * (1 if progress.steps % _CHEAP_STEPS else _CHEAP_STEPS))
        length = aim_newton_step(sets, sub, sizes, penalty, work, progress, coef, last_answer)
        take_step(sets, sub, sizes, penalty, work, progress, coef, length)
    return OUT_OF_RANGE


@kernel(inner=True)
def _reset(progress: Progress, stage_two: bool) -> None:
    """Stage one goes on with the last lam's Hessian. Stage two sets it aside until it reaches that lam's pattern."""
    progress.phi = PHI0
    progress.kkt = progress.kkt_at_newton = progress.reach = math.inf
    progress.drift = 0.0
    progress.steps = progress.settled = progress.strikes = progress.momentum_steps = 0
    progress.crowded = False
    progress.n_inherited = progress.n_members if stage_two else NO_HESSIAN
    if stage_two:
        progress.n_members = NO_HESSIAN


@kernel(inline=True)
def _verdict(sub: Subproblem, penalty: CompiledPenalty, work: Work, progress: Progress, coef: Array) -> int:
    any_free = progress.n_free > 0
    progress.strikes = stopping.count_strikes(
        progress.strikes, any_free, progress.reach, progress.standard_kkt, FLOAT64_EPS
    )
    status = stopping.verdict(
        progress.strikes,
        any_free and (penalty.concavity > 0 or progress.n_bound == 0),
        stopping.deviance_left(progress.loss, sub.saturated, sub.null) if any_free else 1.0,
        largest_gap(work.by_row[ETA], sub.offset) if any_free else 0.0,
        progress.kkt,
        sub.tol,
        progress.reach if any_free and progress.n_free + progress.n_bound <= len(work.hessian) else 0.0,
        progress.steps >= sub.max_iter,
    )
    if status != CONVERGED:
        return status
    lost = has_lost_a_free_member(penalty, work.by_column, coef, work.members, work.hessian, progress.n_members)
    return DIVERGED if lost else CONVERGED
