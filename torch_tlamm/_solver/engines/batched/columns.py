"""The columns of a batch, as floating-point tensors on its device."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ...._inputs.checks import Array, to_numpy
from ...._matrix.uploading import has_room_on

_BLOCK_ELEMENTS = 1 << 26  # widened at once. Few large launches suit a device


class BatchColumns:
    """They are kept if the device has room, and else loaded anew for each product, a block at a time.

    Args:
        load: gives some of the columns as a (columns, positions) tensor.
        count: how many there are.
        offset: by position, on the device and in the columns' type.
    """

    def __init__(self, load: Callable[[Array], Tensor], count: int, offset: Tensor) -> None:
        self.load = load
        self.count = max(count, 1)  # torch cannot take the largest of nothing, so no columns are one of zeros
        self.offset = offset
        self._step = max(_BLOCK_ELEMENTS // len(offset), 1)
        self._kept: Tensor | None = None
        if not count:
            self._kept = torch.zeros_like(offset)[None]
        elif count <= self._step:
            self._kept = load(np.arange(count))
        elif has_room_on(offset.device, count * offset.nbytes):
            kept = offset.new_empty(count, len(offset))
            for span, block in self.blocks():
                kept[span] = block
            self._kept = kept

    def blocks(self, first: int = 0) -> Iterator[tuple[slice, Tensor]]:
        """Yield the columns from the first on, in pieces of a bounded size, each with its place among all."""
        for begin in range(first, self.count, self._step):
            span = slice(begin, min(begin + self._step, self.count))
            yield span, self.load(np.arange(span.start, span.stop)) if self._kept is None else self._kept[span]

    def log_hazards(self, coefs: Tensor) -> Tensor:
        """Return (fits, positions), with the offset."""
        if self._kept is not None:
            return torch.addmm(self.offset, coefs, self._kept)
        total = self.offset.repeat(len(coefs), 1)
        for span, block in self.blocks():
            total.addmm_(coefs[:, span], block)
        return total

    def products(self, residuals: Tensor) -> Tensor:
        """Return (fits, columns), for (fits, positions) residuals."""
        if self._kept is not None:
            return residuals @ self._kept.T
        return torch.cat([residuals @ block.T for _, block in self.blocks()], 1)

    def take(self, index: Tensor) -> Tensor:
        """Return (fits, size, positions), for a (fits, size) index."""
        if self._kept is not None:
            return self._kept[index]
        return self.load(to_numpy(index).ravel()).unflatten(0, index.shape)
