"""Arrays in host memory or mapped from disk, read by the CPU kernels."""

import numpy as np
import torch

from .._inputs import Array
from . import kernels
from .base import Matrix, Reader

_STAGED_ELEMENTS = 1 << 20


def padded(size: int) -> int:
    return -(-size // 4) * 4


def take_columns(values: Array, index: Array) -> Array:
    """(len(index), n), reading memory in the order in which it lies."""
    return values.take(index, axis=1).T if values.flags.c_contiguous else values.T[index]


class DenseMatrix(Matrix):
    """Contiguous X is read where it lies. Strided views and float16 go through a small buffer, block by block."""

    def __init__(self, values: Array, dtype: torch.dtype) -> None:
        super().__init__(values.shape, torch.device("cpu"), dtype)
        self.values = values.view(np.uint8) if values.dtype.kind == "b" else values
        self.across = values.flags.c_contiguous or abs(values.strides[1]) < abs(values.strides[0])
        self.across &= not values.flags.f_contiguous
        native = values.dtype.isnative and values.dtype.char not in "eg" and values.flags.aligned
        self.in_place = native and (values.flags.c_contiguous or values.flags.f_contiguous)
        if not self.in_place:
            self.widest_block = _STAGED_ELEMENTS // max(self.n_rows, 1)
        self.pivot = 0

    def moments(self, mass: Array, residual: Array) -> Reader:
        pivots = mass.argmax(1)
        self.pivot = int(pivots[0])
        run = kernels.moments_across if self.across else kernels.moments_down

        def read(block: slice) -> Array:
            out = np.zeros((4, len(mass), block.stop - block.start))
            run(*self._lines(block), pivots, mass, residual, out)
            return out

        return read

    def products(self, residual: Array) -> Reader:
        run = kernels.products_across if self.across else kernels.products_down

        def read(block: slice) -> Array:
            width = block.stop - block.start
            out = np.zeros((padded(len(residual)), padded(width)))
            run(*self._lines(block), self.pivot, residual, out)
            return out[: len(residual), :width]

        return read

    def columns(self, index: Array) -> Array:
        return take_columns(self.values, index)

    def _lines(self, block: slice) -> tuple[Array, int]:
        """Read-only contiguous lines that hold the block, and where it begins in them."""
        values, begin = (self.values, block.start) if self.in_place else (self.values[:, block], 0)
        lines = values.view() if self.across else values.T
        if not self.in_place:
            lines = lines.astype(np.float32 if self.dtype == torch.float32 else np.float64, order="C")
        lines.flags.writeable = False  # one compiled form then serves read-only maps too
        return lines, begin
