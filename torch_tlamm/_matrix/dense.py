"""Arrays in host memory or mapped from disk, read by the CPU kernels."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch

from .._compiled import in_threads
from .._inputs import Array
from . import kernels
from .base import WORTH_THREADS, Matrix, Reader
from .kernels import padded

_STAGED_ELEMENTS = 1 << 20
_SHORT_ROW = 4096


def _row_ranges(rows: int, shared: bool) -> list[tuple[int, int]]:
    step = 8 * -(-rows // (8 * torch.get_num_threads())) if shared else rows  # kernels take rows in eights
    return [(top, min(top + step, rows)) for top in range(0, rows, step)]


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
        self.threaded = not self.across or self.width > _SHORT_ROW

    def moments(self, mass: Array, residual: Array) -> Reader:
        pivots = mass.argmax(1)
        self.pivot = int(pivots[0])
        run = kernels.moments_across if self.across else kernels.moments_down

        def read(block: slice) -> Array:
            out = self._run(run, block, (4, len(mass), block.stop - block.start), pivots, mass, residual)
            out[0] = self.values[pivots, block]
            return out

        return read

    def products(self, residual: Array) -> Reader:
        run = kernels.products_across if self.across else kernels.products_down

        def read(block: slice) -> Array:
            width = block.stop - block.start
            out = self._run(run, block, (padded(len(residual)), padded(width)), self.pivot, residual)
            return out[: len(residual), :width]

        return read

    def copy_columns(self, index: Array, order: Array, mean: Array, multiplier: Array, out: Array) -> None:
        if not self.in_place:
            return super().copy_columns(index, order, mean, multiplier, out)
        flat = self._lines(slice(0, self.width))[0].ravel()
        rows, columns = (order * self.width, index) if self.across else (order, index * self.n_rows)
        places = rows.view(np.uintp), columns.view(np.uintp)
        ranges = _row_ranges(len(order), 8 * out.size > WORTH_THREADS)
        tile = 16 if self.across else self.n_rows
        in_threads(lambda rows: kernels.copy_columns(flat, *places, *rows, tile, mean, multiplier, out), ranges)

    def _run(self, run: Callable[..., None], block: slice, shape: tuple[int, ...], *arguments: Any) -> Array:
        """A kernel's sums over all rows. Where rows are short, threads share them rather than the columns."""
        lines = self._lines(block)

        def part(rows: tuple[int, int]) -> Array:
            out = np.zeros(shape)
            run(*lines, *rows, *arguments, out)
            return out

        return reduce(
            np.add,
            in_threads(part, _row_ranges(self.n_rows, not self.threaded and self.values.size > WORTH_THREADS / 2)),
        )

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
