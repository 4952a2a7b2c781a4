"""Passes over X in torch, on any device. X may lie there, or be sent there from the host or a disk."""

from functools import cached_property
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from .._devices import CPU, full_precision
from .._inputs.checks import Array, to_numpy, to_tensor
from .base import Matrix, Reader
from .clipping import Limits, clipped_copy, find_limits
from .dense import take_columns
from .stores.base import ColumnStore
from .stores.device import DeviceColumns, DeviceStore
from .uploading import Uploader, fits_on

_BLOCK_ELEMENTS = 1 << 25  # of X, loaded at once where it must first be moved or widened
_LEAST_PIECE = 1 << 18  # elements, centred at once in a buffer. A piece is as small as a cache likes...
_MOST_PIECES = 48  # ...unless X would then take more pieces, and so launches, than this
_WELL_CENTRED = 8.0  # standard deviations from 0, within which a product needs no centring
_GOOD_PIVOT = 4.0  # standard deviations from the mean, within which a variance about the pivot keeps its digits


class StreamedMatrix(Matrix):
    is_on_device = True
    thread_safe = False  # a device's current stream is the calling thread's

    def __init__(self, values: Tensor | Array, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(tuple(values.shape), device, dtype)
        self.values = values
        self.threaded = False
        resident = isinstance(values, Tensor) and (values.device, values.dtype) == (device, dtype)
        if not resident:
            self.widest_block = _BLOCK_ELEMENTS // max(self.n_rows, 1)
        self.pivot = 0
        self.home = values.device if isinstance(values, Tensor) else CPU
        self.off_centre = np.ones(self.width, dtype=bool)
        self._fetched: dict[int, Array] = {}

    def moments(self, mass: Array, residual: Array) -> Reader:
        self.pivot = int(mass[0].argmax())
        weights = to_tensor(np.concatenate([mass, residual]), self.device, self.dtype)

        def read(block: slice) -> Array:
            sums = self._sums_about_pivot(self.block(block), weights).astype(np.float64)
            first, product, second = sums[1:].reshape(3, len(mass), -1)
            out = np.stack([np.broadcast_to(sums[0], first.shape), first, second, product])
            with np.errstate(invalid="ignore", over="ignore"):
                doubtful = np.flatnonzero((first**2 > _GOOD_PIVOT**2 * (second - first**2)).any(0))
                self._redo_on_host(out, doubtful, block.start, mass, residual)
                variance = out[2] - out[1] ** 2
                self.off_centre[block] = ((out[0] + out[1]) ** 2 > _WELL_CENTRED**2 * variance).any(0)
            return out

        return read

    def products(self, residual: Array) -> Reader:
        weights = to_tensor(residual, self.device, self.dtype)
        return lambda block: to_numpy(self._block_products(weights, block))

    def device_products(self, residual: Tensor) -> Tensor:
        self.passes += 1
        parts = [self._block_products(residual, block) for block in self.blocks_to_send()]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def _block_products(self, weights: Tensor, block: slice) -> Tensor:
        x = self.block(block)
        with full_precision(self.device):
            if not self.off_centre[block].any():
                return _column_sums(weights, x)
            return torch.cat([_column_sums(weights, self._centred(piece)) for piece in self._pieces(x)], 1)

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        if not isinstance(self.values, Tensor) or self.values.device != self.device:
            return super().products_at(index, rows, residual)
        by_row = np.zeros((len(residual), self.n_rows))
        by_row[:, rows] = residual
        weights = to_tensor(by_row, self.device, self.dtype)
        parts = []
        with full_precision(self.device):
            for part in to_tensor(index, self.device).split(max(_BLOCK_ELEMENTS // self.n_rows, 1)):
                x = self.values.index_select(1, part).to(self.dtype)
                parts.append(to_numpy(weights @ (x - x[self.pivot])))
        return np.concatenate(parts, axis=1)

    def columns(self, index: Array) -> Array:
        """Return the columns. A column crosses to the host once, however many folds ask for it."""
        if not isinstance(self.values, Tensor):
            return take_columns(self.values, index)
        wanted = index.tolist()
        missing = [j for j in wanted if j not in self._fetched]
        if missing:
            self._fetched.update(zip(missing, self.fetch(np.array(missing)), strict=True))
        return np.array([self._fetched[j] for j in wanted]).reshape(len(wanted), self.n_rows)

    def clip_columns(self, index: Array, mass: Array) -> Limits:
        limits = find_limits(Limits.open(self.width), self.fetch, index, mass, in_threads=False)
        if limits.cuts.any() and isinstance(self.values, Tensor):
            bounds = (to_tensor(each, self.values.device, self.dtype) for each in limits[:2])
            self.values = self.values.to(self.dtype).clamp(*bounds)
        elif limits.cuts.any():
            self.values = clipped_copy(to_numpy(self.values), limits, self.dtype == torch.float64)
        self._fetched.clear()
        vars(self).pop("_resident", None)
        return limits

    def new_store(self) -> ColumnStore:
        self._fetched.clear()
        return DeviceStore(self.n_rows, self.device, self.dtype, self.on_device)

    def copy_as_stored(self, index: Array, out: Array) -> None:
        out[:] = self.fetch(index)

    def on_device(self, index: Array) -> DeviceColumns:
        values = self.values if self._resident is None else self._resident
        if isinstance(values, Tensor):
            columns = values.T.index_select(0, to_tensor(index, values.device))
        else:
            columns = to_tensor(np.ascontiguousarray(take_columns(values, index)))
        columns = columns.to(self._sent_as(columns)).to(self.device)
        return DeviceColumns(columns.to(torch.uint8) if columns.dtype == torch.bool else columns)

    def fetch(self, index: Array) -> Array:
        if not isinstance(self.values, Tensor):
            return take_columns(self.values, index)
        return to_numpy(self.values[:, to_tensor(index, self.values.device)].T.contiguous())

    def _sums_about_pivot(self, x: Tensor, weights: Tensor) -> Array:
        """Return the pivot's values, then the sums by each row of weights, then the sums of squares by each mass."""
        linear = []
        squared = []
        with full_precision(self.device):
            for piece in self._pieces(x):
                centred = self._centred(piece)
                linear.append(_column_sums(weights, centred))
                squared.append(_column_sums(weights[: len(weights) // 2], centred.square_()))
        return to_numpy(torch.cat([x[self.pivot, None], torch.cat(linear, 1), torch.cat(squared, 1)]))

    def _redo_on_host(self, out: Array, columns: Array, begin: int, mass: Array, residual: Array) -> None:
        """In float64 and about each fold's own pivot, for the few columns in which the shared one is an outlier."""
        step = max(_LEAST_PIECE // self.n_rows, _MOST_PIECES)
        for part in np.split(columns, range(step, len(columns), step)) if len(columns) else ():
            x = self.fetch(part + begin).astype(np.float64)
            for fold, pivot in enumerate(mass.argmax(1)):
                centred = x - x[:, pivot, None]
                terms = [(centred, mass[fold]), (centred**2, mass[fold]), (centred, residual[fold])]
                out[:, fold, part] = [x[:, pivot], *(np.einsum("ji,i->j", *term) for term in terms)]

    def _pieces(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split(len(self._buffer) // self.n_rows, 1)

    @cached_property
    def _buffer(self) -> Tensor:
        elements = min(max(self.elements // _MOST_PIECES, _LEAST_PIECE), _BLOCK_ELEMENTS, self.elements)
        with torch.inference_mode(False):
            return torch.empty(max(elements, self.n_rows), device=self.device, dtype=self.dtype)

    def _centred(self, piece: Tensor) -> Tensor:
        """Return the piece less the pivot row, in a buffer that the next call overwrites."""
        flat = self._buffer[: piece.numel()]
        out = flat.view(piece.shape[::-1]).T if _column_major(piece) else flat.view(piece.shape)
        return torch.sub(piece, piece[self.pivot], out=out)

    def block(self, block: slice) -> Tensor:
        return (self._sent(block) if self._resident is None else self._resident[:, block]).to(self.dtype)

    def _sent(self, block: slice) -> Tensor:
        x = self.values[:, block]
        x = x if isinstance(x, Tensor) else _borrow(x)
        return x if x.device == self.device else self._uploader.send(x, self._sent_as(x))

    def _sent_as(self, x: Tensor) -> torch.dtype:
        """Return the type in which a block is sent.

        A compact type crosses to the device before it widens, and a wider one narrows first.
        """
        return self.dtype if x.is_floating_point() and x.element_size() > self.dtype.itemsize else x.dtype

    @cached_property
    def _uploader(self) -> Uploader:
        return Uploader(self.device)

    @cached_property
    def _resident(self) -> Tensor | None:
        """A copy on the device of an X that lies elsewhere, if there is room for one."""
        if self.home == self.device:
            return None
        like = self._sent(slice(0))
        if not fits_on(self.device, self.elements * like.element_size()):
            return None
        with torch.inference_mode(False):
            copy = torch.empty((self.width, self.n_rows), dtype=like.dtype, device=self.device).T
        for block in self.blocks_to_send():
            copy[:, block] = self._sent(block)
        return copy

    def blocks_to_send(self) -> list[slice]:
        step = max(self.widest_block, 1)
        return [slice(begin, min(begin + step, self.width)) for begin in range(0, self.width, step)]


def _column_major(x: Tensor) -> bool:
    return x.stride(0) < x.stride(1)


def _column_sums(weights: Tensor, x: Tensor) -> Tensor:
    """Return weights @ x, in the order that suits x's layout. The other order can take BLAS three times as long."""
    return (x.T @ weights.T).T if _column_major(x) else weights @ x


def _borrow(values: Array) -> Tensor:
    """Return a tensor over the array's own memory, even a read-only one. Nothing here writes to it."""
    if values.flags.writeable or values.dtype.kind == "u" or min(values.strides) < 0 or not values.dtype.isnative:
        return to_tensor(values)
    face = SimpleNamespace(__array_interface__=values.__array_interface__ | {"data": (values.ctypes.data, False)})
    face.owner = values  # the array that is made of it keeps it alive
    return torch.from_numpy(np.asarray(face))  # which passes for writeable, or torch would warn
