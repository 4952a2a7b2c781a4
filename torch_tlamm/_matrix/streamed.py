"""Passes over X in torch, on any device. X may lie there, or on the host or a disk and stream over in blocks."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs import Array, to_numpy, to_tensor
from .base import Matrix, Reader
from .dense import take_columns

_BLOCK_ELEMENTS = {"cpu": 1 << 19}  # within cache there; elsewhere, few launches matter more
_DEVICE_BLOCK_ELEMENTS = 1 << 25
_WELL_CENTRED = 8.0  # standard deviations from 0, within which a product needs no centring


class StreamedMatrix(Matrix):
    def __init__(self, values: Any, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(values.shape, device, dtype)
        self.values, self.threaded = values, False
        self.widest_block = _BLOCK_ELEMENTS.get(device.type, _DEVICE_BLOCK_ELEMENTS) // max(self.n_rows, 1)
        self.pivot = 0
        self.off_centre = np.ones(self.width, dtype=bool)

    def moments(self, mass: Array, residual: Array) -> Reader:
        pivots = mass.argmax(1).tolist()
        self.pivot = pivots[0]
        weights = to_tensor(np.stack([mass, residual], 1), self.device, self.dtype)

        def read(block: slice) -> Array:
            x, folds = self._load(block), []
            for pivot, weight in zip(pivots, weights, strict=True):
                moved = x - x[pivot]
                first, product = weight @ moved
                # Centre again before squaring: float32 has no digits to spare for a pivot far from the mean.
                folds.append(torch.stack([x[pivot], first, weight[0] @ moved.sub_(first).square_(), product]))
            out = to_numpy(torch.stack(folds, 1)).astype(np.float64)
            self.off_centre[block] = ((out[0] + out[1]) ** 2 > _WELL_CENTRED**2 * out[2]).any(0)
            out[2] += out[1] ** 2
            return out

        return read

    def products(self, residual: Array) -> Reader:
        weights = to_tensor(residual, self.device, self.dtype)

        def read(block: slice) -> Array:
            x = self._load(block)
            return to_numpy(weights @ (x - x[self.pivot] if self.off_centre[block].any() else x))

        return read

    def columns(self, index: Array) -> Array:
        if isinstance(self.values, Tensor):
            return to_numpy(self.values[:, to_tensor(index, self.values.device)].T)
        return take_columns(self.values, index)

    def _load(self, block: slice) -> Tensor:
        x = self.values[:, block]
        if not isinstance(x, Tensor):
            x = _borrow(x)
        if x.dtype == torch.float64:
            x = x.to(self.dtype)
        return x.to(self.device).to(self.dtype)  # a compact type crosses to the device before it widens


def _borrow(values: Array) -> Tensor:
    """A tensor over the array's own memory, even a read-only one. Nothing here writes to it."""
    if values.flags.writeable or values.dtype.kind == "u" or min(values.strides) < 0 or not values.dtype.isnative:
        return to_tensor(values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return torch.from_numpy(values)
