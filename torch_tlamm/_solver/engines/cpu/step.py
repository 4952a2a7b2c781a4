"""One step: trials along the Newton direction if there is one, then LAMM trials, until one is accepted."""

import math

from ...._cox import kernels as cox
from ...._cox.risk_sets import RiskSets
from ...._inputs.checks import Array
from ...._jit.compiler import keep_small, kernel
from ...._optim.lamm import FLOAT64_EPS, MAX_PHI, PHI0, PHI_GROWTH, judge, propose, round_off, summing_error
from ...._penalty.compiled import CompiledPenalty, cost
from ..base import Subproblem
from . import groups
from .columns import set_log_hazard
from .gradient import smooth_gradient
from .newton import place_newton_trial
from .vectors import blend, copy
from .work import (
    ETA,
    GRADIENT,
    L1,
    LAST_MOVE,
    NEWTON_ETA,
    NO_HESSIAN,
    RIDGE,
    TRIAL,
    TRIAL_ETA,
    Progress,
    Sizes,
    Work,
)

_HALVINGS = 8  # lengths tried along a Newton direction
_LEAST_PHI = PHI0 / 1000  # in stage one, which may go on from the curvature just met
_MOMENTUM_LAG = 3  # as in Nesterov's k / (k + 3)
_TINY_STEP = 1e-4  # squared; if even such a step leaves the kernels' range, the tensor engine must take over


@kernel(inline=True)
def take_step(
    sets: RiskSets,
    sub: Subproblem,
    sizes: Sizes,
    penalty: CompiledPenalty,
    work: Work,
    progress: Progress,
    coef: Array,
    length: float,
) -> None:
    """Move `coef` and set the loss there, which is infinite if no step can be taken."""
    slack = round_off(abs(progress.loss) + 1, FLOAT64_EPS) + summing_error(len(sub.offset))
    loss = _search_newton(sets, sub, sizes, penalty, work, progress, coef, length, slack) if length else math.inf
    if loss == math.inf:
        _abandon_newton(progress, length > 0, sub.tol)
        loss = _backtrack(sets, sub, sizes, penalty, work, progress, coef, slack)
    if loss < math.inf:
        copy(work.by_column[TRIAL], coef)
        copy(work.by_row[TRIAL_ETA], work.by_row[ETA])
    progress.loss = loss


@kernel(inline=True)
def _search_newton(
    sets: RiskSets,
    sub: Subproblem,
    sizes: Sizes,
    penalty: CompiledPenalty,
    work: Work,
    progress: Progress,
    coef: Array,
    length: float,
    slack: float,
) -> float:
    """Return the loss at the first trial that does not raise F, or infinity."""
    for halvings in range(_HALVINGS):
        share = length / (1 << halvings)
        rise = place_newton_trial(
            penalty, sizes, work.by_column, coef, work.members, progress.n_members, work.model, share
        )
        blend(work.by_row[ETA], work.by_row[NEWTON_ETA], share, work.by_row[TRIAL_ETA])
        loss = cox.loss(sets, work.by_row[TRIAL_ETA], work.state, work.scratch) / sub.mass
        if rise + (loss - progress.loss) <= slack:
            return loss
    return math.inf


@kernel(inner=True)
def _abandon_newton(progress: Progress, was_tried: bool, tol: float) -> None:
    """A failed direction's reach still counts at the end, where round-off alone can fail it."""
    progress.n_members = NO_HESSIAN
    progress.kkt_at_newton = math.inf
    if was_tried:
        progress.momentum_steps = 0
        progress.settled = 0
    if not was_tried or progress.kkt > tol:
        progress.reach = math.inf


@kernel(inline=True)
def _backtrack(
    sets: RiskSets,
    sub: Subproblem,
    sizes: Sizes,
    penalty: CompiledPenalty,
    work: Work,
    progress: Progress,
    coef: Array,
    slack: float,
) -> float:
    """Raise phi until the majoriser holds, and return the loss there, or infinity.

    A trial with momentum comes first in a crowded stage two. It need only lower F.
    """
    while progress.phi < MAX_PHI:
        momentum = progress.momentum_steps / (progress.momentum_steps + _MOMENTUM_LAG)
        rise, excess, squared = _place_lamm_trial(penalty, sizes, work.by_column, coef, progress.phi, momentum)
        trial = work.by_column[TRIAL]
        set_log_hazard(sub.columns, trial, sub.offset, work.listed, work.factors, work.by_row[TRIAL_ETA])
        loss = cox.loss(sets, work.by_row[TRIAL_ETA], work.state, work.scratch) / sub.mass
        if _is_accepted(progress, penalty.concavity > 0, loss - progress.loss, rise, excess, squared, slack):
            progress.momentum_steps = (progress.momentum_steps + 1) * progress.crowded
            return loss
        if loss == math.inf and squared < _TINY_STEP:
            break
    return math.inf


@kernel(inner=True)
def _is_accepted(
    progress: Progress, stage_two: bool, loss_rise: float, rise: float, excess: float, squared: float, slack: float
) -> bool:
    """Return whether a trial is accepted, and set phi and the momentum for the next."""
    if progress.momentum_steps:
        accepted = loss_rise + rise < 0
        progress.momentum_steps *= accepted
        return accepted
    excess += loss_rise
    accepted, may_shrink = judge(excess, progress.phi / 2 * squared, slack)
    if not accepted:
        progress.phi *= PHI_GROWTH
    elif may_shrink and not stage_two:
        progress.phi = max(_LEAST_PHI, 2 * excess / squared)
    elif may_shrink:
        progress.phi = max(PHI0, progress.phi / PHI_GROWTH)
    return accepted


@kernel(inner=True)
def _place_lamm_trial(
    penalty: CompiledPenalty, sizes: Sizes, by_column: Array, coef: Array, phi: float, momentum: float
) -> tuple[float, float, float]:
    """Returns the penalty's rise, the smooth penalty's less G's linear term, and the squared step."""
    keep_small()
    if sizes is not None:
        return groups.place_lamm_trial(penalty, sizes, by_column, coef, phi, momentum)
    rise = excess = squared = 0.0
    for j in range(len(coef)):
        old = coef[j]
        new = 0.0
        l1 = by_column[L1, j]
        if old != 0 or abs(by_column[GRADIENT, j]) > l1:
            ridge = by_column[RIDGE, j]
            gradient = smooth_gradient(penalty, old, by_column[GRADIENT, j], l1, ridge)
            carried = momentum * by_column[LAST_MOVE, j] if momentum > 0 and old != 0 else 0.0
            new = propose(old + carried, gradient, l1, phi)
            change = cost(penalty, abs(new), l1, ridge) - cost(penalty, abs(old), l1, ridge)
            rise += change
            excess += change - l1 * (abs(new) - abs(old)) - gradient * (new - old)
            squared += (new - old) * (new - old)
        by_column[TRIAL, j] = new
        by_column[LAST_MOVE, j] = new - old
    return rise, excess, squared
