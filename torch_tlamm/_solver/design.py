"""Closures for `TLAMMOptimizer` on a fixed X: one pass for a gradient, and only the non-zero columns for a trial."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._devices import full_precision
from .._inputs.checks import Array, to_numpy, to_tensor
from .._matrix.base import Matrix
from .._ranks import average_
from .scan import Scan

_KEPT_ELEMENTS = 1 << 24  # of non-zero columns kept on the device between trials
_KEPT_SHARE = 20  # ...or one column in so many, if that is more
_STALE = 4  # kept columns are let go once they outnumber the non-zeros so many times...
_SPARE = 64  # ...and by this many


class Design:
    """(X - mean) * multiplier, never formed. `own` holds the moments of these rows, which may be one rank's."""

    def __init__(self, matrix: Matrix, mass: Array, own: Scan, mean: Array, multiplier: Array) -> None:
        self.matrix = matrix
        self.share = mass
        self.own = own
        self.mean = mean
        self.multiplier = multiplier
        self._kept = np.empty(0, dtype=np.intp)
        self._columns = self._load(self._kept)

    def scores(self, weight: Tensor) -> Tensor:
        values = to_numpy(weight)
        support = (values != 0).nonzero()[0]  # many times faster on flags than on floats
        step = max(_KEPT_ELEMENTS // self.matrix.n_rows, self.matrix.width // _KEPT_SHARE, 1)
        if len(support) > step:
            parts = (support[begin : begin + step] for begin in range(0, len(support), step))
            return torch.stack([self._tensor(values[part]) @ self._load(part) for part in parts]).sum(0)
        if np.count_nonzero(values[self._kept]) < len(support) or len(self._kept) > _STALE * len(support) + _SPARE:
            self._kept = support
            self._columns = self._load(support)
        return self._tensor(values[self._kept]) @ self._columns

    def gradient(self, residual: Tensor) -> Tensor:
        values = to_numpy(residual).astype(np.float64)
        total = values.sum()  # not 0 on one rank's rows
        (products,) = self.matrix.all_products((values - total * self.share)[None])
        return self._tensor((products + total * (self.own.mean - self.mean)) * self.multiplier)

    def closures(
        self, weight: Tensor, loss: Callable[[Tensor], Tensor], distributed: bool = False
    ) -> tuple[Callable[[], Tensor], Callable[[], Tensor]]:
        """Return the closure and the trial closure, for a loss of the scores."""

        def trial() -> Tensor:
            with full_precision(weight.device):
                return loss(self.scores(weight))

        def closure() -> Tensor:
            with full_precision(weight.device):
                scores = self.scores(weight).requires_grad_()
                value = loss(scores)
                gradient = self.gradient(torch.autograd.grad(value, scores)[0])
            weight.grad = (average_(gradient) if distributed else gradient).to(weight.dtype)
            return value.detach()

        return closure, trial

    def _load(self, index: Array) -> Tensor:
        return self._tensor((self.matrix.columns(index) - self.mean[index, None]) * self.multiplier[index, None])

    def _tensor(self, values: Array) -> Tensor:
        return to_tensor(values, self.matrix.device, self.matrix.dtype)
