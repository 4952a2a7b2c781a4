"""The arithmetic of one LAMM step, for F = G + sum(l1 * |b|). Coefficients lie along the last axis."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._penalties import Penalty

PHI0 = 0.1
PHI_GROWTH = 2.0
MAX_PHI = 1e30
SLACK = 4.0  # units of round-off in G that the acceptance test forgives
TRUST = 10.0  # phi may shrink only after a step whose quadratic term was this many slacks


@dataclass(frozen=True)
class Regularizer:
    """A penalty at given strengths, split into its L1 part and the smooth rest that joins the loss in G."""

    penalty: Penalty
    l1: Any  # lam * l1_ratio * penalty_factor
    ridge: Any  # lam * (1 - l1_ratio) * penalty_factor

    @property
    def _has_ridge(self) -> bool:
        return isinstance(self.ridge, Tensor) or self.ridge != 0

    def l1_part(self, coef: Tensor) -> Tensor:
        return (self.l1 * coef.abs()).sum(-1)

    def smooth_part(self, coef: Tensor) -> Tensor:
        size = coef.abs()
        bend = self.penalty.value(size, self.l1) - self.l1 * size if self.penalty.concavity else size[..., :0]
        return bend.sum(-1) + (self.ridge * size * size).sum(-1) / 2 if self._has_ridge else bend.sum(-1)

    def smooth_gradient(self, coef: Tensor) -> Tensor:
        bend = self.penalty.relief(coef.abs(), self.l1).copysign(-coef)
        return bend + self.ridge * coef if self._has_ridge else bend

    def propose(self, coef: Tensor, gradient: Tensor, phi: Any) -> Tensor:
        """The minimiser of the L1 part plus G's quadratic majoriser: a soft threshold."""
        moved = coef - gradient / phi
        return moved - moved.clip(-self.l1 / phi, self.l1 / phi)

    def violation(self, coef: Tensor, gradient: Tensor) -> Tensor:
        """Each coefficient's distance from its KKT condition."""
        return torch.where(coef == 0, (gradient.abs() - self.l1).clip(min=0), (gradient + self.l1 * coef.sign()).abs())

    def is_free(self, coef: Tensor) -> Tensor:
        """Where a coefficient could grow without bound at no further penalty."""
        return self.penalty.is_flat(coef.abs(), self.l1) & (self.ridge == 0)


def judge(rise: Any, linear: Any, quadratic: Any, magnitude: Any, eps: float) -> tuple[Any, Any]:
    """Whether a trial is accepted, and whether it stood far enough above round-off for phi to shrink.

    The textbook test fails by chance near the answer. phi then grows without limit, and tiny steps fake convergence.
    """
    slack = SLACK * eps * magnitude
    return rise <= linear + quadratic + slack, quadratic > TRUST * slack
