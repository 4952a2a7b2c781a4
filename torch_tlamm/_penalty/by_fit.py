"""One kind of penalty with a gamma for each fit of a batch, so that each formula serves them all at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from .._inputs.checks import to_tensor
from .._jit.formula import Number
from .base import Penalty


@dataclass(frozen=True)
class PenaltyByFit(Penalty):
    """Its gamma and plateau are (fits, 1) tensors. `kind` is any one of the penalties, which are all concave."""

    gamma: Number
    plateaus: Tensor
    kind: Penalty

    def value(self, t: Number, lam: Number, gamma: Number) -> Number:  # type: ignore[override]
        return self.kind.value(t, lam, gamma)

    def slope(self, t: Number, lam: Number, gamma: Number) -> Number:  # type: ignore[override]
        return self.kind.slope(t, lam, gamma)

    def bend(self, t: Number, lam: Number, gamma: Number) -> Number:  # type: ignore[override]
        return self.kind.bend(t, lam, gamma)

    @property
    def knee(self) -> float:  # type: ignore[override]
        return self.kind.knee

    @property
    def plateau(self) -> Number:
        return self.plateaus

    @property
    def concavity(self) -> float:
        return self.kind.concavity

    def rows(self, index: Tensor) -> Penalty:
        return replace(self, gamma=self.gamma[index], plateaus=self.plateaus[index])


def penalty_by_fit(penalties: Sequence[Penalty], like: Tensor) -> Penalty:
    """Return one penalty that stands for these, on the device and in the type of a tensor."""
    if len(set(penalties)) == 1:
        return penalties[0]
    table = to_tensor(np.array([(each.gamma, each.plateau) for each in penalties]), like.device, like.dtype)
    return PenaltyByFit(table[:, :1], table[:, 1:], penalties[0])
