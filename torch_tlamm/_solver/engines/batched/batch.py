"""A batch of fits, one row each. A *fit* here is one fold's stage at one lam and gamma."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._cox.likelihood import Likelihood
from ...._inputs.checks import Array, to_tensor
from ...._optim.lamm import round_off, summing_error
from ...._optim.regularizer import Regularizer
from ...._penalty.base import piece
from ...._penalty.by_fit import penalty_by_fit
from ..base import Request, Subproblem
from .columns import BatchColumns

_BARRED = 1e10  # the l1 of a column that is not in a fit's working set, which keeps its coefficient at 0


class BatchJob(NamedTuple):
    """Some lams of one fold. The jobs of a batch are all Lassos, or all of one concave kind.

    Those of the same fold have the same subproblem.
    """

    fold: int  # its row of the likelihood's weights
    sub: Subproblem
    places: Array  # by column of the working set: which of the batch's it is
    multipliers: Array  # by column: what turns the batch's column into the fold's
    request: Request

    @property
    def lams(self) -> Array:
        return self.request.lams[-len(self.request.fresh) :]


class Criteria(NamedTuple):
    """By fit, on the host: what the tests of `stopping.py` hold it to."""

    job: Array
    tol: Array
    saturated: Array
    null: Array


class Evaluated(NamedTuple):
    """The fits at some coefficients."""

    coef: Tensor
    gradient: Tensor  # of the loss and the smooth part of the penalty
    eta: Tensor  # by position
    residual: Tensor  # by position, of the summed loss
    loss: Tensor

    def where(self, flags: Tensor, others: "Evaluated") -> "Evaluated":
        """Return these in the flagged fits, and the others elsewhere."""
        pairs = zip(self, others, strict=True)
        return Evaluated(*(torch.where(flags.view(-1, *[1] * (own.ndim - 1)), own, other) for own, other in pairs))


@dataclass(frozen=True)
class FitBatch:
    """What stays the same while the fits are solved. Tensors are (fits, columns) unless they say otherwise."""

    columns: BatchColumns
    likelihood: Likelihood
    regularizer: Regularizer
    l1: Tensor
    multipliers: Tensor  # 0 for a column that is not in the fit's working set
    to_gradient: Tensor  # turns a residual's products with the columns into the gradient of the loss
    spread: Tensor
    mass: Tensor  # (fits,)
    criteria: Criteria
    max_iter: int

    def __len__(self) -> int:
        return len(self.criteria.job)

    @property
    def eps(self) -> float:
        return torch.finfo(self.l1.dtype).eps

    @property
    def is_concave(self) -> bool:
        return self.regularizer.penalty.concavity > 0

    def index(self, fits: Array) -> Tensor:
        """Return an index or some flags of the host on the device."""
        return to_tensor(fits, self.l1.device)

    def take(self, fits: Array) -> "FitBatch":
        """Return the batch of some of the fits."""
        if len(fits) == len(self):
            return self
        index = self.index(fits)
        regularizer = self.regularizer.rows(index)
        assert isinstance(regularizer.l1, Tensor)
        return replace(
            self,
            likelihood=self.likelihood.of_folds(index),
            regularizer=regularizer,
            l1=regularizer.l1,
            multipliers=self.multipliers[index],
            to_gradient=self.to_gradient[index],
            spread=self.spread[index],
            mass=self.mass[index],
            criteria=Criteria(*(part[fits] for part in self.criteria)),
        )

    def log_hazards(self, coef: Tensor) -> Tensor:
        return self.columns.log_hazards(coef * self.multipliers)

    def smooth_gradient(self, coef: Tensor) -> Tensor:
        """Return `evaluate`'s gradient in the fewest launches."""
        products = self.columns.products(self.likelihood.residuals(self.log_hazards(coef)))
        return self._smooth_gradient(coef, products)

    def _smooth_gradient(self, coef: Tensor, products: Tensor) -> Tensor:
        if not self.is_concave and not self.regularizer.has_ridge:
            return products * self.to_gradient
        return torch.addcmul(self.regularizer.smooth_gradient(coef), products, self.to_gradient)

    def evaluate(self, coef: Tensor) -> Evaluated:
        eta = self.log_hazards(coef)
        terms = self.likelihood.terms(eta)
        residual = self.likelihood.gradient(terms)
        gradient = self._smooth_gradient(coef, self.columns.products(residual))
        return Evaluated(coef, gradient, eta, residual, terms.value / self.mass)

    def objective(self, point: Evaluated) -> Tensor:
        return point.loss + self.regularizer.smooth_part(point.coef) + self.regularizer.l1_part(point.coef)

    def slack(self, point: Evaluated) -> Tensor:
        """Return the round-off in the loss, whose terms are as large as the centred log-hazards."""
        magnitude = point.loss.abs() + (point.eta - point.eta.mean(-1, keepdim=True)).abs().mean(-1)
        return round_off(magnitude, self.eps) + summing_error(point.eta.shape[-1])

    def farthest(self, eta: Tensor) -> Tensor:
        """Return the largest log-hazard of a row that the fit uses, offset apart."""
        return self.reach(eta - self.columns.offset)

    def reach(self, shift: Tensor) -> Tensor:
        """Return the largest move of a log-hazard, among the rows that the fit uses."""
        return (shift * self.likelihood.has_weight).abs().amax(-1)

    def movable(self, coef: Tensor) -> Tensor:
        """Return flags for the coefficients that a Newton step may change."""
        return (self.regularizer.size(coef) != 0) | (self.l1 == 0)

    def pattern(self, coef: Tensor) -> Tensor:
        """Return the signs, times the pieces of the penalty that the coefficients lie on."""
        penalty = self.regularizer.penalty
        size = self.regularizer.size(coef)
        signs = (coef if self.regularizer.groups is None else size).sign() * (self.l1 > 0)
        return signs * piece(size, self.l1, penalty.knee, penalty.plateau) if self.is_concave else signs


def make_batch(
    columns: BatchColumns, likelihood: Likelihood, jobs: Sequence[BatchJob], groups: Array | None
) -> tuple[FitBatch, Tensor]:
    """Return the batch of all the jobs' lams, and their starts. `groups` has a code for each of the columns."""
    like = columns.offset
    host_dtype = np.float64 if like.dtype == torch.float64 else np.float32

    def on_device(values: Array) -> Tensor:
        return to_tensor(values, like.device, like.dtype)

    counts = [len(job.lams) for job in jobs]
    job_of = np.arange(len(jobs)).repeat(counts)
    subs = [job.sub for job in jobs]
    folds = np.array([job.fold for job in jobs])[job_of]
    table = np.zeros((4, folds.max() + 1, columns.count), host_dtype)
    table[1] = 1
    for fold, job in {job.fold: job for job in jobs}.items():
        for line, values in zip(table, (job.multipliers, job.sub.spread, job.sub.l1, job.sub.ridge), strict=True):
            line[fold, job.places] = values
    fold_index = to_tensor(folds, like.device)
    multipliers, spread, l1, ridge = on_device(table).index_select(1, fold_index)
    lams = on_device(np.concatenate([job.lams for job in jobs]))[:, None]
    l1 = (l1 * lams).masked_fill(multipliers == 0, _BARRED)
    regularizer = Regularizer(
        penalty=penalty_by_fit([job.request.penalty for job in jobs for _ in job.lams], like),
        l1=l1,
        ridge=ridge * lams if table[3].any() else 0.0,
        groups=None if groups is None else to_tensor(groups, like.device),
    )
    mass = on_device(np.array([sub.mass for sub in subs])[job_of])
    tol, saturated, null = np.array([(sub.tol, sub.saturated, sub.null) for sub in subs])[job_of].T
    batch = FitBatch(
        columns=columns,
        likelihood=likelihood.of_folds(fold_index),
        regularizer=regularizer,
        l1=l1,
        multipliers=multipliers,
        to_gradient=multipliers / mass[:, None],
        spread=spread,
        mass=mass,
        criteria=Criteria(job_of, tol, saturated, null),
        max_iter=subs[0].max_iter,
    )
    starts = np.zeros((len(job_of), columns.count), host_dtype)
    for job, lines in zip(jobs, np.split(starts, np.cumsum(counts)[:-1]), strict=True):
        for line, start in zip(lines, _starts(job.request), strict=True):
            line[job.places] = start  # much faster than indexing two axes at once
    return batch, on_device(starts)


def _starts(request: Request) -> list[Array]:
    """Return a start for each lam. One that has none takes that of the lam before."""
    known = len(request.lams) - len(request.fresh)
    has_start = np.append(np.ones(known, bool), ~request.fresh)
    return [request.starts[row] for row in np.maximum.accumulate(np.arange(len(has_start)) * has_start)[known:]]
