"""One fit's Hessian, which stands in for those of all folds, gammas and lams, and grows with the working sets."""

import numpy as np
import torch
from torch import Tensor

from ..base import STALE_SHARE
from .batch import FitBatch


def variances(columns: Tensor, expected: Tensor) -> Tensor:
    """Return (fits, columns) sums of squares about the mean, with each fit's expected events as the weights."""
    return expected @ columns.square().T - (expected @ columns.T).square() / expected.sum(-1, keepdim=True)


class Hessian:
    """That of the loss, for a batch's own columns. It only shapes the steps, so it serves while it is roughly right."""

    def __init__(self) -> None:
        self._is_empty = True

    def cover(self, batch: FitBatch, coef: Tensor) -> "Hessian":
        """Add the columns that it lacks. It is taken anew at the batch's first fit if that is far from its point."""
        fit = batch.take(np.arange(1))
        terms = fit.likelihood.terms(fit.log_hazards(coef[:1]))
        expected = fit.likelihood.expected(terms) / fit.mass
        if self._is_empty or self._is_stale(expected):
            self._likelihood = fit.likelihood
            self._mass = fit.mass
            self._terms = terms
            self._expected = expected
            self.matrix = expected.new_empty(0, 0)
            self.variances = expected.new_empty(0)
            self._means = expected.new_empty(0, fit.likelihood.n_events)
            self._is_empty = False
        for _, block in batch.columns.blocks(len(self.matrix)):
            self._add(batch, block)
        return self

    def _is_stale(self, expected: Tensor) -> bool:
        """Return whether the rows' weights have moved far. Rows that either fit holds out say nothing."""
        now = expected * (self._expected > 0)
        then = self._expected * (expected > 0)
        return not float((now / now.sum() - then / then.sum()).abs().sum()) < STALE_SHARE

    def _add(self, batch: FitBatch, block: Tensor) -> None:
        known = len(self.matrix)
        means = self._likelihood.risk_set_means(self._terms, block)[0]
        self._means = torch.cat([self._means, means])
        second_moments = batch.columns.products(block * self._expected)[:, : len(self._means)]
        strip = second_moments - (means * self._likelihood.share / self._mass) @ self._means.T
        self.matrix = torch.cat([torch.cat([self.matrix, strip[:, :known].T], 1), strip])
        self.variances = torch.cat([self.variances, variances(block, self._expected)[0]])
