"""What a large working set needs of its columns. Arguments and results are host arrays, wherever the columns lie."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from ..._devices import CPU
from ..._inputs.checks import Array, to_numpy, to_tensor
from ..._memory import require_memory

SMALLER_MODEL = "Select fewer features, with a larger lam or with max_features, or pass fewer columns or rows."
_GRAM_STRIP = 512  # new columns multiplied at once; only the strips up to the diagonal are needed


class ColumnStore(ABC):
    """Columns in X's own type, numbered by *slot* in the order in which they came. Rows are in X's order.

    Every method takes a column less its entry in `centres`. The likelihood ignores that shift, which only saves digits.
    Weights or coefficients in float32 allow products in float32, which are twice as fast.
    """

    device = CPU  # where the products run
    in_float64 = True  # whether they are
    tile_elements = 1 << 22  # widened at once, for a Gram matrix
    samples_rows = True  # whether a Gram matrix costs less on a sample of the rows

    def __init__(self, n_rows: int) -> None:
        self.n_rows = n_rows
        self.centres = np.empty(0)

    def __len__(self) -> int:
        return len(self.centres)

    @property
    @abstractmethod
    def bytes_a_column(self) -> float:
        """On average."""

    @abstractmethod
    def append(self, index: Array, means: Array) -> None:
        """Copy these columns of X, whose means are given, into the next slots."""

    @abstractmethod
    def keep(self, slots: Array) -> None:
        """Let go of all but these rising slots, which become the first."""

    @abstractmethod
    def products(self, slots: Array, weights: Array, squared: bool = False) -> Array:
        """Return, for (lines, n) weights, the (lines, len(slots)) weighted sums of the columns or of their squares."""

    @abstractmethod
    def combine(self, slots: Array, coefs: Array) -> Array:
        """Return, for (lines, len(slots)) coefficients, the (lines, n) sums of the columns."""

    @abstractmethod
    def values(self, slots: Array, rows: Array, scales: Array) -> Array:
        """Return (len(slots), len(rows)) values in float64, each column times its scale."""

    @abstractmethod
    def tile(self, slots: Array, rows: Array, scales: Array, factors: Array) -> Tensor:
        """Return `values` in float32 on the device, with each row times its factor."""

    def centred(self, slots: Array, dtype: torch.dtype) -> Tensor:
        """Return the (len(slots), n) columns on the device."""
        return to_tensor(self.values(slots, np.arange(self.n_rows), np.ones(len(slots))), self.device, dtype)

    def gram(self, slots: Array, n_new: int, rows: Array, scales: Array, weights: Array) -> Array:
        """Return the weighted products over some rows of the last `n_new` scaled columns with all, in float32.

        Entries above the diagonal may be left at 0. It serves a model of the curvature, so TF32 is good enough.
        """
        known = len(slots) - n_new
        total = torch.zeros(n_new, len(slots), device=self.device, dtype=torch.float32)
        step = max(self.tile_elements // len(slots), _GRAM_STRIP)
        for begin in range(0, len(rows), step):
            tile = self.tile(slots, rows[begin : begin + step], scales, np.sqrt(weights[begin : begin + step]))
            for low in range(0, n_new, _GRAM_STRIP):
                high = min(low + _GRAM_STRIP, n_new)
                total[low:high, : known + high].addmm_(tile[known + low : known + high], tile[: known + high].T)
        return to_numpy(total)

    def require_room(self, extra: int) -> None:
        """Raise if so many more columns do not fit in the host's memory."""
        subject = f"A working set of {len(self) + extra:,} columns of {self.n_rows:,} rows"
        require_memory(extra * self.bytes_a_column, subject, SMALLER_MODEL)
