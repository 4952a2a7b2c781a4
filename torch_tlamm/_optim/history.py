"""The last steps and the changes of the loss's gradient over them, from which a majoriser learns the curvature."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

_NEVER = -1


@dataclass
class History:
    """Each tensor has one column for each coefficient of all parameters. The penalty plays no part in the pairs.

    Attributes:
        pairs: (2, size, coefficients): the steps, and the changes of the gradient. The newest overwrites the oldest.
        last_active: for each coefficient, `count` when it was last non-zero or failed the KKT test.
        count: how many pairs there have been.
        origin: (2, coefficients): where the next pair begins, and the gradient there.
    """

    pairs: Tensor
    last_active: Tensor
    count: int = 0
    origin: Tensor | None = None

    @classmethod
    def empty(cls, size: int, coef: Tensor) -> "History":
        never = torch.full_like(coef, _NEVER, dtype=torch.int32)
        return cls(coef.new_zeros((2, size, len(coef))), never)

    @property
    def size(self) -> int:
        return self.pairs.shape[1]

    def arrive(self, coef: Tensor, gradient: Tensor, is_active: Tensor) -> None:
        """Record the pair that ends at this point."""
        here = torch.stack([coef, gradient])
        self.pairs = self.pairs.to(here)  # a state may have been loaded on another device
        if self.origin is not None:
            self.pairs[:, self.count % self.size] = here - self.origin.to(here)
            self.count += 1
        self.origin = here
        self.last_active = self.last_active.to(here.device).masked_fill(is_active, self.count)

    def drop_pairs(self) -> None:
        """Keep only the last point."""
        self.last_active = torch.where(self.last_active == self.count, 0, _NEVER).to(torch.int32)
        self.count = 0

    def recent(self) -> Tensor:
        """Return which coefficients may move now or moved in a kept step. On the others, all steps are zero."""
        return self.last_active >= max(self.count - self.size, 0)

    def newest(self, most: int, columns: Tensor) -> Tensor:
        """Return at most so many pairs on some coefficients, oldest first."""
        slots = [each % self.size for each in range(self.count - min(most, self.size, self.count), self.count)]
        if 2 * len(columns) > self.pairs.shape[2]:  # select first along the axis that leaves less to copy
            return self.pairs[:, slots].index_select(2, columns)
        return self.pairs.index_select(2, columns)[:, slots]

    def state_dict(self) -> dict[str, Any]:
        """Return a copy that later steps leave alone."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"pairs": self.pairs.clone()}
