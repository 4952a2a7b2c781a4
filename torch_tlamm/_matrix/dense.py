"""Arrays in host memory or mapped from disk, read by the CPU kernels."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch

from .._inputs.checks import Array, to_tensor
from .._jit.threads import in_shares
from . import kernels
from .base import WORTH_THREADS, Matrix, Reader
from .clipping import Limits, clipped_copy, find_limits
from .kernels import padded

_STAGED_ELEMENTS = 1 << 20
_LONGEST_CALL = 1 << 29  # elements that one call of a kernel reads or multiplies, after which Ctrl-C gets its turn
_SHORT_ROW = 4096  # columns, up to which threads share rows
_COPY_COST = 8  # of an element, in elements read
_SCATTERED_COST = 64  # the same where each is a cache miss


def take_columns(values: Array, index: Array) -> Array:
    """Return (len(index), n) values, reading memory in the order in which it lies."""
    return values.take(index, axis=1).T if values.flags.c_contiguous else values.T[index]


class DenseMatrix(Matrix):
    """Contiguous X is read where it lies. Strided views and float16 go through a small buffer, block by block."""

    def __init__(self, values: Array, dtype: torch.dtype) -> None:
        super().__init__(values.shape, torch.device("cpu"), dtype)
        self._hold(values)

    def _hold(self, values: Array) -> None:
        self.values = values.view(np.uint8) if values.dtype.kind == "b" else values
        self.across = values.flags.c_contiguous or abs(values.strides[1]) < abs(values.strides[0])
        self.across &= not values.flags.f_contiguous
        native = values.dtype.isnative and values.dtype.char not in "eg" and values.flags.aligned
        self.in_place = native and (values.flags.c_contiguous or values.flags.f_contiguous)
        self.widest_block = self.width if self.in_place else _STAGED_ELEMENTS // max(self.n_rows, 1)
        self.pivot = 0
        self.threaded = not self.across or self.width > _SHORT_ROW

    def moments(self, mass: Array, residual: Array) -> Reader:
        pivots = mass.argmax(1)
        self.pivot = int(pivots[0])
        run = kernels.moments_across if self.across else kernels.moments_down

        def read(block: slice) -> Array:
            width = block.stop - block.start
            out = self._run(run, block, (4, len(mass), padded(width)), pivots, mass, residual)[:, :, :width]
            out[0] = self.values[pivots, block]
            return out

        return read

    def products(self, residual: Array) -> Reader:
        residual = residual.astype(kernels.precision(self.values.dtype, residual), copy=False)

        def read(block: slice) -> Array:
            width = block.stop - block.start
            shape = padded(len(residual)), padded(width)
            if self.across:
                out = self._run(kernels.products_across, block, shape, self.pivot, residual, dtype=residual.dtype)
            else:
                centres = self.values[self.pivot, block].astype(np.float64)
                out = self._run(kernels.products_down, block, shape, centres, None, residual)
            return out[: len(residual), :width]

        return read

    def copy_columns(self, index: Array, order: Array, mean: Array, multiplier: Array, out: Array) -> None:
        if not self.in_place:
            return super().copy_columns(index, order, mean, multiplier, out)
        flat = self._lines(slice(0, self.width))[0].ravel()
        rows, columns = (order * self.width, index) if self.across else (order, index * self.n_rows)
        rows = rows.view(np.uintp)
        columns = columns.view(np.uintp)
        scattered = self.across and self.elements > WORTH_THREADS

        def copy(share: slice) -> None:
            span = share if self.across else slice(0, len(rows))
            part = slice(None) if self.across else share
            kernels.copy_columns(
                flat,
                rows,
                columns[part],
                span.start,
                span.stop,
                not self.across,
                mean[part],
                multiplier[part],
                out[part],
            )

        cost = out.size * (_SCATTERED_COST if scattered else _COPY_COST)
        count = len(rows if self.across else columns)
        in_shares(copy, count, count * _LONGEST_CALL // max(cost, 1), worthwhile=cost > WORTH_THREADS)

    def copy_as_stored(self, index: Array, out: Array) -> None:
        if self.in_place and self.across:  # the kernel reads each row once
            self.copy_columns(index, np.arange(self.n_rows), np.zeros(len(index)), np.ones(len(index)), out)
        else:
            super().copy_as_stored(index, out)

    def _run(
        self, run: Callable[..., None], block: slice, shape: tuple[int, ...], *arguments: Any, dtype: Any = np.float64
    ) -> Array:
        """Return a kernel's sums over all rows. Where rows are short, threads share them rather than the columns."""
        lines, begin = self._lines(block)
        columns = begin if self.across else np.arange(begin, begin + block.stop - block.start)

        def part(rows: slice) -> Array:
            out = np.zeros(shape, dtype)
            run(lines, columns, rows.start, rows.stop, *arguments, out)
            return out.astype(np.float64, copy=False)

        shared = not self.threaded and self.values.size > WORTH_THREADS / 2
        return reduce(np.add, in_shares(part, self.n_rows, _LONGEST_CALL // math.prod(shape), worthwhile=shared))

    def columns(self, index: Array) -> Array:
        return take_columns(self.values, index)

    def clip_columns(self, index: Array, mass: Array) -> Limits:
        limits = find_limits(Limits.open(self.width), self.columns, index, mass)
        if limits.cuts.any():
            self._hold(clipped_copy(self.values, limits, self.dtype == torch.float64))
        return limits

    def block(self, block: slice) -> torch.Tensor:
        return to_tensor(self.values[:, block])

    def _lines(self, block: slice) -> tuple[Array, int]:
        """Return read-only contiguous lines that hold the block, and where it begins in them."""
        values, begin = (self.values, block.start) if self.in_place else (self.values[:, block], 0)
        lines = values.view() if self.across else values.T
        if not self.in_place:
            lines = lines.astype(np.float32 if self.dtype == torch.float32 else np.float64, order="C")
        lines.flags.writeable = False  # one compiled form then serves read-only maps too
        return lines, begin
