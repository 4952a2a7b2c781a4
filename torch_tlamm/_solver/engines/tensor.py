"""The tensor engine: one stage at several lams at once, in torch, on any device. It is also the kernels' reference.

All lams take each trial together, as matrix products, and masks keep what each accepts. The host waits for the device
twice in a burst of trials: to size the Newton step, and to learn who has finished.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._cox.likelihood import Likelihood, likelihood_by_position
from ..._cox.risk_sets import RiskSets
from ..._devices import full_precision
from ..._inputs.checks import Array, to_numpy, to_tensor
from ..._optim.lamm import MAX_PHI, PHI0, PHI_GROWTH, judge
from ..._penalty.base import Penalty
from ..._penalty.formulas.lasso import LASSO
from .. import stopping
from ..stopping import CONVERGED, RUNNING
from .base import MAX_NEWTON, STATUS, Answer, Engine, Subproblem
from .tensor_batch import LamBatch
from .tensor_newton import take_newton_step

_BURST = 6  # LAMM trials between two looks from the host
_SMALL = 100  # non-zeros, up to which a Newton step costs about as much as a burst
_CHURN = 0.01  # with more, stage one waits until so few change sign in a burst, times the bursts waited
_MOST_IDLE_BURSTS = 30  # bursts in which neither F nor the KKT residual falls, before round-off is blamed


class TensorEngine(Engine):
    takes_compressed = False
    runs_in_threads = False

    def __init__(self, sets: RiskSets, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(sets)
        self.device = device
        self.dtype = dtype
        self.in_float64 = dtype == torch.float64

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_by_position(self.sets, self.device, self.dtype)

    def summed_loss(self, log_hazard: Array, with_gradient: bool = False) -> tuple[float, Array]:
        terms = self.likelihood.terms(to_tensor(log_hazard[self.sets.rows], self.device, self.dtype))
        residual = np.zeros(len(log_hazard) if with_gradient else 0)
        if with_gradient:
            residual[self.sets.rows] = to_numpy(self.likelihood.gradient(terms))
        return float(terms.value), residual

    def solve_lasso_path(self, sub: Subproblem, lams: Array, starts: Array, fresh: Array) -> Answer:
        known = len(lams) - len(fresh)
        for row in (known + np.flatnonzero(fresh)).tolist():
            starts[row] = starts[max(row - 1, 0)]
        return self.solve(sub, LASSO, lams[known:], starts[known:])

    def solve(self, sub: Subproblem, penalty: Penalty, lams: Array, starts: Array, threads: bool = False) -> Answer:
        answer = Answer(starts.copy(), np.empty((len(lams), len(sub.offset))), np.empty((len(lams), 4)))
        if not len(sub.l1):  # torch cannot take the largest of nothing
            return answer._replace(**self._solve_empty(sub, len(lams)))
        live = np.arange(len(lams))
        with torch.no_grad(), full_precision(self.device):
            tensors = (to_tensor(each, self.device, self.dtype) for each in (lams, starts))
            batch = LamBatch(self.likelihood, sub, penalty, *tensors)
            while len(live := self._collect(batch, live, answer)):
                _burst(batch)
        return answer

    def _solve_empty(self, sub: Subproblem, count: int) -> dict[str, Array]:
        terms = self.likelihood.terms(to_tensor(sub.offset, self.device, self.dtype))
        residual = to_numpy(self.likelihood.gradient(terms)).astype(np.float64)
        return {"residuals": np.tile(residual, (count, 1)), "report": np.tile([CONVERGED, 0, 0, sub.null], (count, 1))}

    def _collect(self, batch: LamBatch, live: Array, answer: Answer) -> Array:
        """Move the lams that have finished from the batch to the answer, and return the others."""
        report = to_numpy(_assess(batch))
        done = report[:, STATUS] != RUNNING
        if done.any():
            rows = to_tensor(np.flatnonzero(done), self.device)
            both = to_numpy(torch.cat([batch.point.coef[rows], batch.point.residual[rows]], 1))
            answer.coefs[live[done]], answer.residuals[live[done]] = np.split(both, [answer.coefs.shape[1]], 1)
            answer.report[live[done]] = report[done]
            batch.keep(to_tensor(np.flatnonzero(~done), self.device))
        return live[~done]


def _assess(batch: LamBatch) -> Tensor:
    """A report for each lam."""
    sub = batch.sub
    point = batch.point
    progress = batch.progress
    violation = batch.violation(point)
    kkt = violation.amax(-1)
    is_free = batch.regularizer.is_free(point.coef)
    any_free = is_free.any(-1)
    any_bound = ((point.coef != 0) & ~is_free).any(-1)

    standard_kkt = (violation / batch.spread).amax(-1)
    progress.strikes = stopping.count_strikes(progress.strikes, any_free, progress.reach, standard_kkt, batch.eps)
    may_separate = any_free & (~any_bound | (batch.penalty.concavity > 0))
    left = stopping.deviance_left(point.loss, sub.saturated, sub.null)

    objective = batch.objective(point)
    progress.idle = (progress.idle + 1) * ((kkt >= progress.best_kkt) & (objective >= progress.best_objective))
    progress.best_kkt = progress.best_kkt.minimum(kkt)
    progress.best_objective = progress.best_objective.minimum(objective)
    spent = (progress.steps >= sub.max_iter) | (progress.idle > _MOST_IDLE_BURSTS) | ~(progress.phi < MAX_PHI)

    reach = torch.where(any_free, progress.reach, 0)
    status = stopping.verdict(progress.strikes, may_separate, left, batch.farthest(), kkt, sub.tol, reach, spent)
    return torch.stack([status.to(kkt.dtype), kkt, progress.steps, point.loss], 1)


def _burst(batch: LamBatch) -> None:
    """Some LAMM trials, then a Newton step for the lams whose pattern has settled."""
    progress = batch.progress
    pattern = batch.pattern()
    for _ in range(_BURST):
        lamm_trial(batch)
    progress.waited = progress.waited + 1
    sizes = batch.movable().sum(-1)
    changes = (pattern != batch.pattern()).sum(-1)
    if batch.penalty.concavity:
        settled = changes == 0
    else:  # any descent will do, but a large Hessian is wasted on signs that are still changing
        settled = (sizes <= _SMALL) | (changes <= sizes * _CHURN * progress.waited)
    within_tol = batch.violation(batch.point).amax(-1) <= batch.sub.tol
    ready = (settled | within_tol) & (progress.steps < batch.sub.max_iter)
    progress.waited = progress.waited * ~ready
    progress.reach = torch.full_like(progress.reach, math.inf).masked_fill(sizes > MAX_NEWTON, 0)
    wanted = to_numpy(sizes * (ready & (sizes <= MAX_NEWTON)))
    if wanted.any():
        take_newton_step(batch, wanted)


def lamm_trial(batch: LamBatch) -> None:
    old = batch.point
    progress = batch.progress
    phi = progress.phi
    regularizer = batch.regularizer
    gradient = batch.smooth_gradient(old)
    new = batch.evaluate(regularizer.propose(old.coef, gradient, phi[:, None]))
    move = new.coef - old.coef
    rise = (new.loss - old.loss) + (regularizer.smooth_part(new.coef) - regularizer.smooth_part(old.coef))
    quadratic = phi / 2 * move.square().sum(-1)
    accepted, may_shrink = judge(rise - (gradient * move).sum(-1), quadratic, batch.slack())
    # Within round-off a phi that is too small would pass, and steps could swing for ever. The gradients still tell.
    turn = ((batch.smooth_gradient(new) - gradient) * move).sum(-1)
    accepted = accepted & (may_shrink | (turn <= 2 * quadratic))
    # Stage one may go on from the curvature just met.
    lower = phi / PHI_GROWTH if batch.penalty.concavity else phi * turn / (2 * quadratic)
    phi = torch.where(accepted, phi, phi * PHI_GROWTH)
    progress.phi = torch.where(accepted & may_shrink, lower.clamp(min=PHI0), phi)
    batch.accept(new, accepted & (progress.steps < batch.sub.max_iter))
