"""Dense columns and packed genotypes in the host's memory, read by the CPU kernels."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._inputs.checks import Array
from ..._jit.lines import Lines, PackedLines
from ..._jit.threads import in_shares
from .. import kernels
from ..kernels import padded
from .base import ColumnStore

_WORTH_THREADS = 1 << 19  # elements read
_LONGEST_CALL = 1 << 28  # products in one call of a kernel, after which Ctrl-C gets its turn
_ROW_ALIGNMENT = 64


class HostStore(ColumnStore):
    def __init__(self, n_rows: int, length: int, dtype: np.dtype) -> None:
        """`length` counts the elements of `dtype` that hold a column."""
        super().__init__(n_rows)
        self.buffer = np.empty((0, length), dtype)

    @property
    @abstractmethod
    def lines(self) -> Lines:
        """The buffer as the kernels take it. No view of it may outlive a method, since it moves as it grows."""

    @abstractmethod
    def fill(self, index: Array, out: Array) -> None:
        """Write some columns of X into the buffer's newest lines."""

    @property
    def bytes_a_column(self) -> float:
        return self.buffer.shape[1] * self.buffer.itemsize

    def append(self, index: Array, means: Array) -> None:
        self.require_room(len(index))
        known = len(self)
        self._resize(known + len(index))
        self.fill(index, self.buffer[known:])
        self.centres = np.concatenate([self.centres, means])

    def keep(self, slots: Array) -> None:
        for place, slot in enumerate(slots.tolist()):
            self.buffer[place] = self.buffer[slot]
        self._resize(len(slots))
        self.centres = self.centres[slots]

    def products(self, slots: Array, weights: Array, squared: bool = False) -> Array:
        weights = weights.astype(kernels.precision(self.buffer.dtype, weights), copy=False)

        def multiply(part: slice) -> Array:
            listed = slots[part]
            out = np.zeros((padded(len(weights)), padded(len(listed))))
            power = 2.0 if squared else None
            kernels.products_down(self.lines, listed, 0, self.n_rows, self.centres[listed], power, weights, out)
            return out[: len(weights), : len(listed)]

        parts = self._in_shares(multiply, len(slots), self.n_rows * len(weights))
        return np.concatenate([np.empty((len(weights), 0)), *parts], axis=1)

    def combine(self, slots: Array, coefs: Array) -> Array:
        out = np.zeros((len(coefs), self.n_rows), kernels.precision(self.buffer.dtype, coefs))
        listed = np.resize(slots, padded(len(slots)))
        factors = np.zeros((len(coefs), len(listed)))
        factors[:, : len(slots)] = coefs
        centres = self.centres[listed]

        def add(rows: slice) -> None:
            kernels.combine_down(self.lines, listed, rows.start, rows.stop, centres, factors, out)

        self._in_shares(add, self.n_rows, factors.size, _ROW_ALIGNMENT)
        return out

    def values(self, slots: Array, rows: Array, scales: Array) -> Array:
        return self._take(slots, rows, scales, np.ones(len(rows)), np.float64)

    def tile(self, slots: Array, rows: Array, scales: Array, factors: Array) -> Tensor:
        return torch.from_numpy(self._take(slots, rows, scales, factors, np.float32))

    def _take(self, slots: Array, rows: Array, scales: Array, factors: Array, dtype: type) -> Array:
        out: Array = np.empty((len(slots), len(rows)), dtype)
        rows = rows.astype(np.uint32, copy=False)

        def take(part: slice) -> None:
            kernels.take_rows(
                self.lines, slots[part], rows, self.centres[slots[part]], scales[part], factors, out[part]
            )

        self._in_shares(take, len(slots), len(rows))
        return out

    def _resize(self, size: int) -> None:
        """In place, which moves pages of memory and so never holds two copies."""
        self.buffer.resize((size, self.buffer.shape[1]), refcheck=False)

    @staticmethod
    def _in_shares(function: Callable[[slice], Array | None], count: int, cost: int, unit: int = 4) -> list[Array]:
        """Return the results of the shares. `cost` is that of each of `count` columns or rows."""
        longest = _LONGEST_CALL // max(cost, 1)
        return in_shares(function, count, longest, unit, worthwhile=count * cost > _WORTH_THREADS)  # type: ignore[arg-type]


class PlainStore(HostStore):
    """`copy(index, out)` writes some columns of X into `out`."""

    def __init__(self, n_rows: int, dtype: np.dtype, copy: Callable[[Array, Array], None]) -> None:
        super().__init__(n_rows, n_rows, dtype)
        self.copy = copy

    @property
    def lines(self) -> Lines:
        lines = self.buffer.view()
        lines.flags.writeable = False  # as in a pass over X, so that one compiled form serves both
        return lines

    def fill(self, index: Array, out: Array) -> None:
        self.copy(index, out)


class PackedStore(HostStore):
    """`read(index)` gives some columns of X, four genotypes to a byte."""

    def __init__(self, n_rows: int, read: Callable[[Array], PackedLines]) -> None:
        super().__init__(n_rows, padded(n_rows) // 4, np.dtype(np.uint8))
        self.read = read
        self.meanings = np.empty((0, 4))

    @property
    def lines(self) -> Lines:
        return PackedLines(self.buffer, self.meanings)

    def fill(self, index: Array, out: Array) -> None:
        def copy(part: slice) -> Array:
            out[part], meanings = self.read(index[part])
            return meanings

        self.meanings = np.concatenate([self.meanings, *self._in_shares(copy, len(index), self.n_rows)])

    def keep(self, slots: Array) -> None:
        super().keep(slots)
        self.meanings = self.meanings[slots]
