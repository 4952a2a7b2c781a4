"""The quick part of a stage: bursts of LAMM trials, between which the host looks and drops the fits that are done."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...._inputs.checks import Array
from ...stopping import RUNNING
from ..base import is_crowded
from .batch import FitBatch
from .measures import measure
from .steps import Iterate, StepRule

_MOST_BURSTS = 40
_TOL_SHARE = 0.8  # so that round-off in a later evaluation leaves the KKT residual within tol


class Descent(NamedTuple):
    coef: Tensor
    steps: Array
    is_postponed: Array  # it lies beyond a slow fit of its job, which the caller wants to see first


def descend(batch: FitBatch, starts: Tensor, rule: StepRule, patience: int) -> Descent:
    """Return where each fit met the KKT conditions, diverged or ran out of trials."""
    result = Descent(starts.clone(), np.zeros(len(batch)), np.zeros(len(batch), bool))
    iterate = Iterate.at(batch, starts, rule.first_phi)
    live = np.arange(len(batch))
    steps = 0
    for burst in range(_MOST_BURSTS):
        n_trials = min(rule.trials_a_burst, batch.max_iter - steps)
        iterate = rule.burst(batch, iterate, n_trials, burst)
        steps += n_trials

        coef = iterate.coef
        eta = batch.log_hazards(coef)
        measures, _ = measure(batch, coef, iterate.gradient, eta, batch.likelihood.terms(eta).value / batch.mass)
        is_spent = burst + 1 == _MOST_BURSTS or steps == batch.max_iter
        status = measures._replace(kkt=measures.kkt / _TOL_SHARE).status(batch, np.zeros(len(live)), 0, is_spent)
        goes_on = status == RUNNING
        if batch.is_concave:
            is_slow = goes_on & ((steps > patience) | is_crowded(measures.n_free, batch.likelihood.n_events))
            is_postponed = goes_on & _follow(is_slow, batch.criteria.job)
            result.is_postponed[live] = is_postponed
            goes_on &= ~is_postponed
        if goes_on.all():
            continue
        result.coef.index_copy_(0, batch.index(live), coef)
        result.steps[live] = steps
        if not goes_on.any():
            break
        kept = np.flatnonzero(goes_on)
        iterate = iterate.rows(batch.index(kept))
        batch = batch.take(kept)
        live = live[kept]
    return result


def _follow(flags: Array, jobs: Array) -> Array:
    """Return flags for the fits that come after a flagged one of the same job."""
    before = flags.cumsum() - flags
    return before > before[jobs.searchsorted(jobs)]
