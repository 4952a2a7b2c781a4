"""Whether to take a Newton step, with which Hessian, and how far."""

import math

from ...._cox.risk_sets import RiskSets
from ...._inputs.checks import Array
from ...._jit.compiler import keep_small, kernel
from ...._penalty.compiled import CompiledPenalty, cost
from ...stopping import trusted_reach
from ..base import Subproblem
from . import groups
from .columns import set_log_hazard
from .hessian import update_hessian
from .model import load_model, minimise_model
from .vectors import copy, largest_gap, same
from .work import (
    ETA,
    LAST_PATTERN,
    MODEL_COEF,
    MODEL_L1,
    MODEL_RIDGE,
    NEWTON_ETA,
    NO_HESSIAN,
    PATTERN,
    TRIAL,
    Progress,
    Sizes,
    Work,
)

_SETTLED = 6  # LAMM steps without a change of pattern, after which Newton steps take over in stage two
_MOST_LAMM_STEPS = 100  # ...as they do if a coefficient at its threshold never stops flickering
_STEPS_A_COEFFICIENT = 1.0  # steps with momentum that a crowded stage two takes before it pays for Hessians
_FAST_SHRINKAGE = (
    0.35  # where a Hessian is expensive, stage one does without while each step shrinks the KKT residual by this
)
_STALLING = 0.7  # a Hessian is stale if its last step left this share of the KKT residual
_HESSIAN_STEPS = 2.0  # a new Hessian costs as much as this many steps...
_MEMBERS_A_STEP = 12.0  # ...and one more for every so many members
_FORCING = 0.1  # the model is minimised until this share of the KKT residual is left...
_TOL_SHARE = 0.5  # ...but never beyond this share of tol


@kernel(inline=True)
def aim_newton_step(
    sets: RiskSets,
    sub: Subproblem,
    sizes: Sizes,
    penalty: CompiledPenalty,
    work: Work,
    progress: Progress,
    coef: Array,
    last_answer: Array,
) -> float:
    """Leave a target in the model, and return the share of the way there to try first. 0 asks for a LAMM step."""
    familiar = _take_up_inheritance(work.by_column, progress)
    if not _is_time_for_newton(progress, penalty.concavity > 0, sub.tol):
        return 0.0
    renew = _needs_new_hessian(progress, sub.tol)
    progress.n_inherited = NO_HESSIAN
    progress.kkt_at_newton = progress.kkt
    update_hessian(sets, sub, sizes, work, progress, coef, renew, penalty.concavity == 0)
    size = progress.n_members
    if size == NO_HESSIAN:
        return 0.0
    load_model(work.by_column, last_answer if familiar else coef, work.members, size, work.model)
    if not familiar:
        goal = max(_FORCING * progress.kkt, _TOL_SHARE * min(progress.kkt, sub.tol))
        minimise_model(penalty, sizes, work, size, goal, progress.n_free > 0)
    place_newton_trial(penalty, sizes, work.by_column, coef, work.members, size, work.model, 1.0)
    set_log_hazard(sub.columns, work.by_column[TRIAL], sub.offset, work.listed, work.factors, work.by_row[NEWTON_ETA])
    # With a familiar pattern, the same free coefficients came to rest at the target.
    progress.reach = 0.0 if familiar else largest_gap(work.by_row[NEWTON_ETA], work.by_row[ETA])
    if progress.reach <= trusted_reach(0.0):
        return 1.0
    return min(1.0, trusted_reach(largest_gap(work.by_row[ETA], sub.offset)) / progress.reach)


@kernel(inner=True)
def _take_up_inheritance(by_column: Array, progress: Progress) -> bool:
    """Return whether the pattern is the one that the lam before ended in.

    It then counts as settled. Its Hessian serves, and its answer is the target.
    """
    waiting = progress.n_members == NO_HESSIAN and progress.n_inherited > 0 and progress.settled > 0
    familiar = waiting and same(by_column[PATTERN], by_column[LAST_PATTERN])
    if familiar:
        progress.n_members = progress.n_inherited
    return familiar


@kernel(inner=True)
def _is_time_for_newton(progress: Progress, stage_two: bool, tol: float) -> bool:
    progress.kkt_if_fast = (
        progress.kkt / _FAST_SHRINKAGE if progress.steps == 1 else progress.kkt_if_fast * _FAST_SHRINKAGE
    )
    if progress.n_members != NO_HESSIAN or progress.kkt <= tol:
        return True
    if progress.crowded:
        return progress.steps > _STEPS_A_COEFFICIENT * progress.n_free
    if stage_two:
        return progress.settled >= _SETTLED or progress.steps > _MOST_LAMM_STEPS
    return progress.n_free > 0 or not progress.spare_hessian or progress.kkt > progress.kkt_if_fast


@kernel(inner=True)
def _needs_new_hessian(progress: Progress, tol: float) -> bool:
    """Return whether to take a new Hessian.

    An old one serves while the steps that it still needs cost less. A verdict needs a new one.
    """
    if progress.n_members == NO_HESSIAN or progress.kkt <= tol:
        return True
    if progress.kkt_at_newton == math.inf:
        return False
    rate = progress.kkt / progress.kkt_at_newton
    price = _HESSIAN_STEPS + progress.n_members / _MEMBERS_A_STEP
    return rate > _STALLING or math.log(tol / progress.kkt) < math.log(rate) * price


@kernel(inner=True)
def place_newton_trial(
    penalty: CompiledPenalty,
    sizes: Sizes,
    by_column: Array,
    coef: Array,
    members: Array,
    size: int,
    model: Array,
    length: float,
) -> float:
    """Place the trial part of the way to the target, and return the penalty's rise."""
    keep_small()
    rise = 0.0
    copy(coef, by_column[TRIAL])
    for a in range(size):
        old = coef[members[a]]
        new = model[MODEL_COEF, a] + (1 - length) * (old - model[MODEL_COEF, a])
        by_column[TRIAL, members[a]] = new
        l1 = model[MODEL_L1, a]
        ridge = model[MODEL_RIDGE, a]
        rise += cost(penalty, abs(new), l1, ridge) - cost(penalty, abs(old), l1, ridge)
    if sizes is not None:
        return groups.penalty_rise(penalty, sizes, by_column, coef)
    return rise
