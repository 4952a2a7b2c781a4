"""A penalty at given strengths, on tensors whose last axis holds the coefficients."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._penalty.base import Penalty, is_flat
from .._penalty.groups import direction, shrinkage
from . import lamm


def group_norms(values: Tensor, groups: Tensor) -> Tensor:
    """Return the norm of each value's group, along the last axis. The codes are below the number of values."""
    return torch.zeros_like(values).index_add(-1, groups, values.square()).index_select(-1, groups).sqrt()


@dataclass(frozen=True)
class Regularizer:
    """It is split into its L1 part and the smooth rest, which joins the loss in G."""

    penalty: Penalty
    l1: Tensor | float  # lam * l1_ratio * penalty_factor, times the root of the group's size
    ridge: Tensor | float  # lam * (1 - l1_ratio) * penalty_factor
    groups: Tensor | None = None  # a code for each coefficient, below their number

    @property
    def has_ridge(self) -> bool:
        return isinstance(self.ridge, Tensor) or self.ridge != 0

    def rows(self, index: Tensor) -> "Regularizer":
        """Return that of some fits, where the strengths have a row for each."""
        l1, ridge = (each[index] if isinstance(each, Tensor) else each for each in (self.l1, self.ridge))
        return replace(self, penalty=self.penalty.rows(index), l1=l1, ridge=ridge)

    def size(self, coef: Tensor) -> Tensor:
        """Return, for each coefficient, what the penalty is a function of: its group's norm."""
        return coef.abs() if self.groups is None else group_norms(coef, self.groups)

    def direction(self, coef: Tensor) -> Tensor:
        return coef.sign() if self.groups is None else direction(coef, self.size(coef))

    def l1_part(self, coef: Tensor) -> Tensor:
        return self._total(self.l1 * self.size(coef), coef)

    def l1_rise(self, old: Tensor, new: Tensor) -> Tensor:
        """Return the change in `l1_part`, with the digits that a difference of two would lose."""
        if self.groups is None:
            return (self.l1 * (new.abs() - old.abs())).sum(-1)
        return (self.l1 * (new - old) * direction(new + old, self.size(new) + self.size(old))).sum(-1)

    def smooth_part(self, coef: Tensor) -> Tensor:
        if self.penalty.concavity:
            size = self.size(coef)
            total = self._total(self.penalty.value_at(size, self.l1) - self.l1 * size, coef)
        else:
            total = coef[..., :0].sum(-1)
        return total + (self.ridge * coef * coef).sum(-1) / 2 if self.has_ridge else total

    def smooth_gradient(self, coef: Tensor) -> Tensor:
        if not self.penalty.concavity:
            return self.ridge * coef
        concave = (self.penalty.slope_at(self.size(coef), self.l1) - self.l1) * self.direction(coef)
        return concave + self.ridge * coef if self.has_ridge else concave

    def propose(self, coef: Tensor, gradient: Tensor, phi: Tensor | float) -> Tensor:
        return self.shrink(coef - gradient / phi, self.l1 / phi)

    def shrink(self, values: Tensor, thresholds: Tensor | float) -> Tensor:
        """Return the soft threshold of each value, or of each group's norm."""
        if self.groups is None:
            return values - values.clamp(-thresholds, thresholds)  # type: ignore[arg-type]
        return values * shrinkage(self.size(values), thresholds)

    def violation(self, coef: Tensor, gradient: Tensor) -> Tensor:
        if self.groups is None:
            return lamm.kkt_violation(coef, gradient, self.l1)
        return (self.size(gradient + self.l1 * self.direction(coef)) - self.l1 * (self.size(coef) == 0)).clamp(min=0)

    def may_move(self, coef: Tensor, gradient: Tensor) -> Tensor:
        """Return where a proximal step can leave a coefficient other than 0. A group is taken whole."""
        return (self.size(coef) > 0) | (self.size(gradient) > self.l1)

    def is_free(self, coef: Tensor) -> Tensor:
        """Return where a coefficient could grow without bound at no further penalty."""
        return is_flat(self.size(coef), self.l1, self.penalty.plateau) & (self.ridge == 0)

    def _total(self, values: Tensor, coef: Tensor) -> Tensor:
        """Return a sum in which each group counts once."""
        return (values if self.groups is None else values * self.direction(coef).square()).sum(-1)
