"""The careful part of a stage, for the few fits that quick steps did not settle: the paper's steps, and Newton's."""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np
import torch
from torch import Tensor

from ...._inputs.checks import Array, to_numpy
from ...._optim.lamm import MAX_PHI
from ... import stopping
from ...stopping import RUNNING
from ..base import MAX_NEWTON
from .batch import Evaluated, FitBatch
from .measures import measure
from .newton import NewtonState, take_newton_step
from .steps import Iterate, lamm_trial

_BURST = 6  # LAMM trials before each Newton step
_SMALL = 100  # non-zeros, up to which a Newton step costs about as much as a burst
_CHURN = 0.01  # with more, stage one waits until so few change sign in a burst, times the bursts waited
_MOST_IDLE_BURSTS = 30  # in which neither the objective nor the KKT residual falls, before round-off is blamed


@dataclass
class _Progress:
    """By fit, on the host."""

    live: Array  # its row in the whole batch
    steps: Array
    strikes: Array
    idle: Array  # bursts in a row with no new best
    waited: Array  # bursts since the last Newton step
    best_kkt: Array
    best_objective: Array

    def rows(self, kept: Array) -> "_Progress":
        return _Progress(**{name: values[kept] for name, values in vars(self).items()})


def finish(batch: FitBatch, starts: Tensor, steps: Array, most_bursts: float) -> tuple[Tensor, Tensor, Array]:
    """Return the coefficients, the residuals and a report. A fit that outlasts the bursts is left RUNNING."""
    size = len(batch)
    coefs = torch.empty_like(starts)
    residuals = starts.new_empty(size, len(batch.columns.offset))
    report = np.empty((size, 4))
    progress = _Progress(np.arange(size), steps.copy(), *np.zeros((3, size)), *np.full((2, size), math.inf))
    iterate = Iterate.at(batch, starts)
    newton = NewtonState.fresh(batch)
    for burst in count(1):
        point, phi, newton = _burst(batch, iterate, newton, progress)
        iterate = iterate._replace(coef=point.coef, gradient=point.gradient, phi=phi)
        lines = _assess(batch, point, phi, newton.reach, progress)
        goes_on = (lines[:, 0] == RUNNING) & (burst < most_bursts)
        if goes_on.all():
            continue
        report[progress.live] = lines
        coefs.index_copy_(0, batch.index(progress.live), point.coef)
        residuals.index_copy_(0, batch.index(progress.live), point.residual)
        if not goes_on.any():
            break
        kept = np.flatnonzero(goes_on)
        iterate = iterate.rows(batch.index(kept))
        newton = newton.rows(batch.index(kept))
        progress = progress.rows(kept)
        batch = batch.take(kept)
    return coefs, residuals, report


def _burst(
    batch: FitBatch, iterate: Iterate, newton: NewtonState, progress: _Progress
) -> tuple[Evaluated, Tensor, NewtonState]:
    """Return the point, phi and state after some LAMM trials, and a Newton step where the pattern has settled."""
    pattern = batch.pattern(iterate.coef)
    n_trials = int(np.clip(batch.max_iter - progress.steps.max(), 0, _BURST))
    for _ in range(n_trials):
        iterate = lamm_trial(batch, iterate)
    point = batch.evaluate(iterate.coef)
    movable = batch.movable(point.coef)
    counts = [each.sum(-1, dtype=point.loss.dtype) for each in (movable, pattern != batch.pattern(point.coef))]
    kkt = batch.regularizer.violation(point.coef, point.gradient).amax(-1)
    sizes, changes, kkt_residuals = to_numpy(torch.stack([*counts, kkt]))

    progress.steps += n_trials
    progress.waited += 1
    is_settled = changes == 0
    if not batch.is_concave:  # any descent will do, but a large Hessian is wasted on signs that are still changing
        is_settled = (sizes <= _SMALL) | (changes <= sizes * _CHURN * progress.waited)
    is_ready = (is_settled | (kkt_residuals <= batch.criteria.tol)) & (progress.steps < batch.max_iter)
    progress.waited *= ~is_ready
    progress.steps += is_ready
    newton = newton._replace(reach=torch.full_like(kkt, math.inf).masked_fill(batch.index(sizes > MAX_NEWTON), 0))
    wanted = (sizes * (is_ready & (sizes <= MAX_NEWTON))).astype(np.intp)
    if wanted.any():
        point, newton = take_newton_step(batch, point, newton, wanted)
    return point, iterate.phi, newton


def _assess(batch: FitBatch, point: Evaluated, phi: Tensor, reach: Tensor, progress: _Progress) -> Array:
    """Return a line of the report for each fit."""
    more = (batch.objective(point), phi[:, 0], reach)
    measures, (objective, phis, reaches) = measure(batch, point.coef, point.gradient, point.eta, point.loss, *more)
    any_free = measures.n_free > 0
    progress.strikes = stopping.count_strikes(progress.strikes, any_free, reaches, measures.standard_kkt, batch.eps)
    progress.idle = (progress.idle + 1) * ((measures.kkt >= progress.best_kkt) & (objective >= progress.best_objective))
    progress.best_kkt = np.minimum(progress.best_kkt, measures.kkt)
    progress.best_objective = np.minimum(progress.best_objective, objective)
    is_spent = (progress.steps >= batch.max_iter) | (progress.idle > _MOST_IDLE_BURSTS) | ~(phis < MAX_PHI)
    status = measures.status(batch, reaches, progress.strikes, is_spent)
    return np.column_stack([status, measures.kkt, progress.steps, measures.loss])
