"""Genotypes, read from their files a block of variants at a time. The CPU kernels work on the 2-bit codes."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch

from .._genotypes.calls import Calls, Source
from .._genotypes.kernels import count_codes, masks_of, n_bytes
from .._inputs.checks import Array, to_tensor
from .._jit.lines import PackedLines
from . import kernels
from .base import Matrix, Reader
from .clipping import Limits
from .kernels import padded
from .stores.base import ColumnStore
from .stores.device import DeviceColumns, unpacked
from .stores.host import PackedStore
from .streamed import StreamedMatrix
from .uploading import fits_on

_FEW_ROWS = 0.1  # of a file's samples, below which it pays to pack their codes anew

# Given (lines, samples) weights, it makes a function from those samples' codes to sums whose last axis is the variants.
_Summing = Callable[..., Callable[[PackedLines], Array]]


class PackedMatrix(Matrix):
    def __init__(self, calls: Calls) -> None:
        super().__init__(calls.shape, torch.device("cpu"), torch.float64)
        self.calls = calls
        self.widest_block = calls.block_width

    def moments(self, mass: Array, residual: Array) -> Reader:
        return self._reader(_moments, mass, residual)

    def products(self, residual: Array) -> Reader:
        return self._reader(_products, residual)

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        by_row = np.zeros((len(residual), self.n_rows))
        by_row[:, rows] = residual
        return _products(by_row)(self.calls.packed(index))

    def columns(self, index: Array) -> Array:
        return self.calls.dense(index)

    def block(self, block: slice) -> torch.Tensor:
        return to_tensor(self.columns(np.arange(block.start, block.stop)).T)

    def new_store(self) -> ColumnStore:
        return PackedStore(self.n_rows, self.calls.packed)

    def _reader(self, summing: _Summing, *weights: Array) -> Reader:
        """Return a reader of blocks.

        The weights are moved to the file's samples, with 0 for those that are not wanted, so the codes stay put.
        """
        calls = self.calls
        if self.n_rows < _FEW_ROWS * len(calls.sources[0].file.samples):
            on_own_rows = summing(*weights)
            return lambda block: on_own_rows(calls.packed(np.arange(block.start, block.stop)))

        @cache
        def for_source(source: Source) -> Callable[[PackedLines], Array]:
            rows = source.samples[calls.rows]
            size = len(source.file.samples)
            return summing(
                *(np.array([np.bincount(rows, line, size) for line in each], each.dtype) for each in weights)
            )

        def read(block: slice) -> Array:
            parts = calls.by_source(np.arange(block.start, block.stop))
            return np.concatenate([for_source(source)(source.read(places)) for source, _, places in parts], axis=-1)

        return read


def _products(residual: Array) -> Callable[[PackedLines], Array]:
    def compute(lines: PackedLines) -> Array:
        listed = np.arange(len(lines.codes))
        out = np.zeros((padded(len(residual)), padded(len(listed))))
        kernels.products_down(lines, listed, 0, residual.shape[1], np.zeros(len(listed)), None, residual, out)
        return out[: len(residual), : len(listed)]

    return compute


def _moments(mass: Array, residual: Array) -> Callable[[PackedLines], Array]:
    """Return what sums the moments.

    Where a fold's rows all have the same mass, counting their codes gives the means and variances.
    """
    is_present = mass > 0
    sizes = is_present.sum(1)
    masks = masks_of(is_present)

    def weighted(lines: PackedLines) -> Array:
        listed = np.arange(len(lines.codes))
        out = np.zeros((4, len(mass), padded(len(listed))))
        kernels.moments_down(lines, listed, 0, mass.shape[1], mass.argmax(1), mass, residual, out)
        return out[:, :, : len(listed)]

    def counted(lines: PackedLines) -> Array:
        counts = np.empty((len(mass), *lines.values.shape), np.int32)
        count_codes(lines.codes, masks, sizes, counts)
        pivots = lines.values[np.arange(len(lines.values)), counts.argmax(2)]
        centred = lines.values - pivots[:, :, None]
        terms = centred * counts / sizes[:, None, None]
        return np.array([pivots, terms.sum(2), (terms * centred).sum(2), _products(residual)(lines)])

    return counted if np.array_equal(mass, is_present * mass.max(1, keepdims=True)) else weighted


class StreamedGenotypes(StreamedMatrix):
    """The torch twin of `PackedMatrix`. Only the codes cross to the device, which unpacks them."""

    def __init__(self, calls: Calls, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(np.broadcast_to(np.int8(0), calls.shape), device, dtype)  # which only gives the shape
        self.calls = calls

    def block(self, block: slice) -> torch.Tensor:
        codes, meanings = self.on_device(np.arange(block.start, block.stop))
        assert meanings is not None
        return unpacked(codes, meanings, self.n_rows).T

    def columns(self, index: Array) -> Array:
        return self.fetch(index)

    def clip_columns(self, index: Array, mass: Array) -> Limits:
        return Limits.open(self.width)

    def fetch(self, index: Array) -> Array:
        return self.calls.dense(index)

    def on_device(self, index: Array) -> DeviceColumns:
        if self._resident_codes is None:
            return self._sent_codes(index)
        chosen = to_tensor(index, self.device)
        return DeviceColumns(*(part.index_select(0, chosen) for part in self._resident_codes))

    def _sent_codes(self, index: Array) -> DeviceColumns:
        codes, values = self.calls.packed(index)
        return DeviceColumns(to_tensor(codes, self.device), to_tensor(values, self.device, self.dtype))

    @cached_property
    def _resident_codes(self) -> list[torch.Tensor] | None:
        """All codes and their meanings on the device, if there is room for them twice over while they are joined."""
        if not fits_on(self.device, 2 * self.width * n_bytes(self.n_rows)):
            return None
        sent = [self._sent_codes(np.arange(block.start, block.stop)) for block in self.blocks_to_send()]
        return [torch.cat(parts) for parts in zip(*sent, strict=True)]
