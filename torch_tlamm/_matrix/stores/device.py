"""Columns that stay on a device in their own type, and are widened there for each product."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._devices import free_memory, full_precision
from ..._inputs.checks import Array, to_numpy, to_tensor
from ..._memory import NotEnoughMemory
from .base import SMALLER_MODEL, ColumnStore

_WIDENED = 1 << 26  # elements at once. Few large launches suit a device


class DeviceColumns(NamedTuple):
    """(columns, n) values, or with `meanings`, (columns, n / 4) bytes of 2-bit codes."""

    held: Tensor
    meanings: Tensor | None = None  # (columns, 4)


def unpacked(codes: Tensor, meanings: Tensor, n_rows: int) -> Tensor:
    """Return the (columns, n) values of packed genotypes, from a table of what each byte holds in each column."""
    every_byte = torch.arange(256, device=codes.device)[:, None] >> torch.arange(0, 8, 2, device=codes.device) & 3
    table = meanings[:, every_byte].flatten(0, 1)
    starts = torch.arange(0, len(table), 256, device=codes.device, dtype=torch.int32)
    return table.index_select(0, (codes + starts[:, None]).flatten()).view(len(codes), -1)[:, :n_rows]


class DeviceStore(ColumnStore):
    """The torch twin of `host.py`. `fetch(index)` brings some columns of X to the device."""

    tile_elements = _WIDENED

    def __init__(
        self, n_rows: int, device: torch.device, dtype: torch.dtype, fetch: Callable[[Array], DeviceColumns]
    ) -> None:
        super().__init__(n_rows)
        self.device = device
        self.dtype = dtype
        self.in_float64 = dtype == torch.float64
        self.fetch = fetch
        self.columns = fetch(np.empty(0, dtype=np.intp))

    @property
    def bytes_a_column(self) -> float:
        return self.columns.held.shape[1] * self.columns.held.element_size()

    def append(self, index: Array, means: Array) -> None:
        needed = (len(self) + 2 * len(index)) * self.bytes_a_column  # the new columns, and a joined copy of all
        if needed > (free := free_memory(self.device)):
            raise NotEnoughMemory(
                f"A working set of {len(self) + len(index):,} columns would need {needed / 1e9:.2g} GB more on "
                f"{self.device}, which has {free / 1e9:.2g} GB free. {SMALLER_MODEL}"
            )
        pairs = zip(self.columns, self.fetch(index), strict=True)
        self.columns = DeviceColumns(*(torch.cat(pair) for pair in pairs if pair[0] is not None))  # type: ignore[arg-type]
        self.centres = np.concatenate([self.centres, means])

    def keep(self, slots: Array) -> None:
        self.columns = self._select(slots)
        self.centres = self.centres[slots]

    def products(self, slots: Array, weights: Array, squared: bool = False) -> Array:
        lines = self._tensor(weights)
        with full_precision(self.device):
            parts = [(x.square_() if squared else x) @ lines.T for _, x in self._widened(slots)]
        return to_numpy(torch.cat([lines.T[:0], *parts])).T.astype(np.float64)

    def combine(self, slots: Array, coefs: Array) -> Array:
        lines = self._tensor(coefs)
        total = lines.new_zeros(len(coefs), self.n_rows)
        with full_precision(self.device):
            for part, x in self._widened(slots):
                total.addmm_(lines[:, part], x)
        return to_numpy(total)

    def values(self, slots: Array, rows: Array, scales: Array) -> Array:
        """Return the values. They are centred on the host, so that they are as exact as X."""
        exact = self._unpacked(self._select(slots)).index_select(1, to_tensor(rows, self.device))
        return (to_numpy(exact) - self.centres[slots, None]) * scales[:, None]

    def tile(self, slots: Array, rows: Array, scales: Array, factors: Array) -> Tensor:
        chosen = to_tensor(rows, self.device)
        tile = torch.cat([x.index_select(1, chosen) for _, x in self._widened(slots)])
        return tile.mul_(self._tensor(scales)[:, None]).mul_(self._tensor(factors)).float()

    def centred(self, slots: Array, dtype: torch.dtype) -> Tensor:
        held, meanings = self._select(slots)
        centres = to_tensor(self.centres[slots], self.device, dtype)[:, None]
        return held - centres if meanings is None else unpacked(held, meanings - centres, self.n_rows)

    def _widened(self, slots: Array) -> Iterator[tuple[slice, Tensor]]:
        """Yield the centred columns in pieces, each with its place among the slots."""
        step = max(_WIDENED // self.n_rows, 1)
        for part in (slice(begin, begin + step) for begin in range(0, len(slots), step)):
            yield part, self.centred(slots[part], self.dtype)

    def _select(self, slots: Array) -> DeviceColumns:
        chosen = to_tensor(slots, self.device)
        return DeviceColumns(*(part.index_select(0, chosen) for part in self.columns if part is not None))

    def _unpacked(self, columns: DeviceColumns) -> Tensor:
        return columns.held if columns.meanings is None else unpacked(columns.held, columns.meanings, self.n_rows)

    def _tensor(self, values: Array) -> Tensor:
        return to_tensor(values, self.device, self.dtype)
