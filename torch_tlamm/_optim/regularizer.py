"""A penalty at given strengths, on tensors whose last axis holds the coefficients."""

from dataclasses import dataclass

from torch import Tensor

from .._penalty.base import Penalty, is_flat
from . import lamm


@dataclass(frozen=True)
class Regularizer:
    """It is split into its L1 part and the smooth rest, which joins the loss in G."""

    penalty: Penalty
    l1: Tensor | float  # lam * l1_ratio * penalty_factor
    ridge: Tensor | float  # lam * (1 - l1_ratio) * penalty_factor

    @property
    def _has_ridge(self) -> bool:
        return isinstance(self.ridge, Tensor) or self.ridge != 0

    def l1_part(self, coef: Tensor) -> Tensor:
        return (self.l1 * coef.abs()).sum(-1)

    def smooth_part(self, coef: Tensor) -> Tensor:
        size = coef.abs()
        concave = self.penalty.value_at(size, self.l1) - self.l1 * size if self.penalty.concavity else size[..., :0]
        total = concave.sum(-1)
        return total + (self.ridge * size * size).sum(-1) / 2 if self._has_ridge else total

    def smooth_gradient(self, coef: Tensor) -> Tensor:
        if not self.penalty.concavity:
            return self.ridge * coef
        concave = (self.penalty.slope_at(coef.abs(), self.l1) - self.l1) * coef.sign()
        return concave + self.ridge * coef if self._has_ridge else concave

    def propose(self, coef: Tensor, gradient: Tensor, phi: Tensor | float) -> Tensor:
        return lamm.propose(coef, gradient, self.l1, phi)

    def violation(self, coef: Tensor, gradient: Tensor) -> Tensor:
        return lamm.kkt_violation(coef, gradient, self.l1)

    def is_free(self, coef: Tensor) -> Tensor:
        """Where a coefficient could grow without bound at no further penalty."""
        return is_flat(coef.abs(), self.l1, self.penalty.plateau) & (self.ridge == 0)
