"""A penalty at given strengths, on tensors whose last axis holds the coefficients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._penalty.base import Penalty, is_flat
from .._penalty.groups import direction, shrinkage
from . import lamm


@dataclass(frozen=True)
class Regularizer:
    """It is split into its L1 part and the smooth rest, which joins the loss in G."""

    penalty: Penalty
    l1: Tensor | float  # lam * l1_ratio * penalty_factor, times the root of the group's size
    ridge: Tensor | float  # lam * (1 - l1_ratio) * penalty_factor
    groups: Tensor | None = None  # a code for each coefficient, below their number

    @property
    def _has_ridge(self) -> bool:
        return isinstance(self.ridge, Tensor) or self.ridge != 0

    def size(self, coef: Tensor) -> Tensor:
        """For each coefficient, what the penalty is a function of: its group's norm."""
        if self.groups is None:
            return coef.abs()
        return torch.zeros_like(coef).index_add(-1, self.groups, coef.square()).index_select(-1, self.groups).sqrt()

    def direction(self, coef: Tensor) -> Tensor:
        return coef.sign() if self.groups is None else direction(coef, self.size(coef))

    def l1_part(self, coef: Tensor) -> Tensor:
        return self._total(self.l1 * self.size(coef), coef)

    def smooth_part(self, coef: Tensor) -> Tensor:
        if self.penalty.concavity:
            size = self.size(coef)
            total = self._total(self.penalty.value_at(size, self.l1) - self.l1 * size, coef)
        else:
            total = coef[..., :0].sum(-1)
        return total + (self.ridge * coef * coef).sum(-1) / 2 if self._has_ridge else total

    def smooth_gradient(self, coef: Tensor) -> Tensor:
        if not self.penalty.concavity:
            return self.ridge * coef
        concave = (self.penalty.slope_at(self.size(coef), self.l1) - self.l1) * self.direction(coef)
        return concave + self.ridge * coef if self._has_ridge else concave

    def propose(self, coef: Tensor, gradient: Tensor, phi: Tensor | float) -> Tensor:
        if self.groups is None:
            return lamm.propose(coef, gradient, self.l1, phi)
        moved = coef - gradient / phi
        return moved * shrinkage(self.size(moved), self.l1 / phi)

    def violation(self, coef: Tensor, gradient: Tensor) -> Tensor:
        if self.groups is None:
            return lamm.kkt_violation(coef, gradient, self.l1)
        return (self.size(gradient + self.l1 * self.direction(coef)) - self.l1 * (self.size(coef) == 0)).clamp(min=0)

    def may_move(self, coef: Tensor, gradient: Tensor) -> Tensor:
        """Where a proximal step can leave a coefficient other than 0. A group is taken whole."""
        return (self.size(coef) > 0) | (self.size(gradient) > self.l1)

    def is_free(self, coef: Tensor) -> Tensor:
        """Where a coefficient could grow without bound at no further penalty."""
        return is_flat(self.size(coef), self.l1, self.penalty.plateau) & (self.ridge == 0)

    def _total(self, values: Tensor, coef: Tensor) -> Tensor:
        """A sum in which each group counts once."""
        return (values if self.groups is None else values * self.direction(coef).square()).sum(-1)
