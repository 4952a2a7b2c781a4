"""What the host learns of a batch when it waits for the device: a few numbers for each fit."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._inputs.checks import Array, to_numpy
from ... import stopping
from .batch import FitBatch


class Measures(NamedTuple):
    kkt: Array
    standard_kkt: Array  # in standard deviations of the columns
    loss: Array
    farthest: Array
    n_free: Array
    n_bound: Array  # non-zeros that the penalty still holds back

    def status(self, batch: FitBatch, reach: Array, strikes: Array | int = 0, is_spent: Array | bool = False) -> Array:
        """Return each fit's, given the reach of its last Newton step."""
        criteria = batch.criteria
        any_free = self.n_free > 0
        may_separate = any_free & ((self.n_bound == 0) | batch.is_concave)
        with np.errstate(invalid="ignore", divide="ignore"):  # no model can fit better than the null one
            left = stopping.deviance_left(self.loss, criteria.saturated, criteria.null)
        reach = np.where(any_free, reach, 0)
        return stopping.verdict(strikes, may_separate, left, self.farthest, self.kkt, criteria.tol, reach, is_spent)


def measure(
    batch: FitBatch, coef: Tensor, gradient: Tensor, eta: Tensor, loss: Tensor, *more: Tensor
) -> tuple[Measures, Array]:
    """Return the measures at a point, and further values by fit that come to the host in the same wait."""
    violation = batch.regularizer.violation(coef, gradient)
    is_free = batch.regularizer.is_free(coef)
    lines = [
        violation.amax(-1),
        (violation / batch.spread).amax(-1),
        loss,
        batch.farthest(eta),
        is_free.sum(-1, dtype=loss.dtype),
        ((coef != 0) & ~is_free).sum(-1, dtype=loss.dtype),
    ]
    values = to_numpy(torch.stack([*lines, *more])).astype(np.float64)
    return Measures(*values[: len(lines)]), values[len(lines) :]
