"""One stage for a batch of jobs: quick steps for all fits, a check of their answers, and careful steps for the rest."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...._cox.likelihood import Likelihood
from ...._devices import full_precision
from ...._inputs.checks import Array, to_numpy
from ...stopping import RUNNING
from ..base import LEAST_SHARING_ROWS, MAX_NEWTON, STATUS, STEPS, Answer
from .batch import BatchJob, FitBatch, make_batch
from .columns import BatchColumns
from .descent import Descent, descend
from .finishing import finish
from .gram import SharedHessian
from .hessian import Hessian
from .measures import measure
from .newton import free_reach
from .steps import Identity

_MOST_SHARED_COLUMNS = 8192  # whose Hessian and its inverse take about 1 GB
_ROWS_A_SHARED_COLUMN = 2  # with fewer, the Hessian is all but singular
# The small moves of free coefficients at rest add up in quadrature. With at most so many, one that runs off stands out.
_MOST_INDEPENDENT_MOVES = 400
SLOW = -2  # the status of a fit that outlasted the bursts it was given


def solve_batch(
    columns: BatchColumns,
    likelihood: Likelihood,
    jobs: Sequence[BatchJob],
    groups: Array | None,
    hessian: Hessian,
    most_bursts: float = math.inf,
) -> list[Answer]:
    """Return an answer for each job, whose residuals stay on the device.

    Args:
        likelihood: by position, with a row of weights for each fold.
        groups: a code for each of the columns.
        hessian: empty, or that of an earlier batch on the first of these columns.
        most_bursts: of careful steps, after which a fit is reported as SLOW.
    """
    n_positions = len(columns.offset)
    is_tall = n_positions >= max(LEAST_SHARING_ROWS, _ROWS_A_SHARED_COLUMN * columns.count)
    shares_hessian = is_tall and 1 < columns.count <= _MOST_SHARED_COLUMNS
    with torch.no_grad(), full_precision(columns.offset.device):
        batch, starts = make_batch(columns, likelihood, jobs, groups)
        rule = SharedHessian(batch, hessian.cover(batch, starts)) if shares_hessian else Identity()
        descent = descend(batch, starts, rule, jobs[0].sub.patience)
        coefs = descent.coef
        residuals, report, is_doubted = _check(batch, descent)
        rest = np.flatnonzero((report[:, STATUS] == RUNNING) & ~descent.is_postponed)
        if len(rest):
            index = batch.index(rest)
            # Quick steps may have leapt so far along a direction that separates the events that nothing moves there.
            again = torch.where(batch.index(is_doubted[rest, None]), starts[index], coefs[index])
            steps = report[rest, STEPS] * ~is_doubted[rest]
            coefs[index], residuals[index], lines = finish(batch.take(rest), again, steps, most_bursts)
            lines[lines[:, STATUS] == RUNNING, STATUS] = SLOW
            report[rest] = lines
    all_coefs = to_numpy(coefs)
    answers = []
    begin = 0
    for job in jobs:
        own = slice(begin, begin + len(job.lams))
        answers.append(Answer(all_coefs[own].take(job.places, axis=1).astype(np.float64), residuals[own], report[own]))
        begin = own.stop
    return answers


def _check(batch: FitBatch, descent: Descent) -> tuple[Tensor, Array, Array]:
    """Return the residuals, a report, and flags for the fits whose loss is flat along their free coefficients."""
    point = batch.evaluate(descent.coef)
    measures, _ = measure(batch, point.coef, point.gradient, point.eta, point.loss)
    is_stationary = measures.kkt <= batch.criteria.tol
    sizes = (measures.n_free * (is_stationary & (measures.n_free <= MAX_NEWTON))).astype(np.intp)
    reach = to_numpy(free_reach(batch, point, sizes)) if sizes.any() else np.zeros(len(batch))
    reach /= np.sqrt(np.clip(sizes, 1, _MOST_INDEPENDENT_MOVES))
    status = measures.status(batch, reach, 0, (descent.steps >= batch.max_iter) & ~is_stationary)
    report = np.column_stack([status, measures.kkt, descent.steps, measures.loss])
    return point.residual, report, np.isinf(reach)
