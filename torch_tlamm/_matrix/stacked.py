"""Two matrices side by side, for covariates beside genotypes."""

import numpy as np
import torch

from .._inputs.checks import Array
from .base import Matrix, Reader
from .clipping import Limits
from .stores.base import ColumnStore
from .stores.stacked import StackedStore


class StackedMatrix(Matrix):
    """The right one is by far the larger, and decides how a pass is made."""

    def __init__(self, left: Matrix, right: Matrix) -> None:
        super().__init__((left.n_rows, left.width + right.width), right.device, right.dtype)
        self.left = left
        self.right = right
        self.is_on_device = right.is_on_device
        self.thread_safe = right.thread_safe
        self.threaded = right.threaded
        self.result_block = right.result_block
        self.widest_block = right.widest_block

    def moments(self, mass: Array, residual: Array) -> Reader:
        return self._joined(self.left.moments(mass, residual), self.right.moments(mass, residual))

    def products(self, residual: Array) -> Reader:
        return self._joined(self.left.products(residual), self.right.products(residual))

    def device_products(self, residual: torch.Tensor) -> torch.Tensor:
        self.passes += 1
        return torch.cat([self.left.device_products(residual), self.right.device_products(residual)], 1)

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        out = np.empty((len(residual), len(index)))
        for matrix, places, own in self._split(index):
            out[:, places] = matrix.products_at(own, rows, residual)
        return out

    def columns(self, index: Array) -> Array:
        out = np.empty((len(index), self.n_rows))
        for matrix, places, own in self._split(index):
            out[places] = matrix.columns(own)
        return out

    def block(self, block: slice) -> torch.Tensor:
        pairs = zip((self.left, self.right), self._parts(block), strict=True)
        return torch.cat([matrix.block(part) for matrix, part in pairs if part.stop > part.start], 1)

    def clip_columns(self, index: Array, mass: Array) -> Limits:
        edge = self.left.width
        left = self.left.clip_columns(index[index < edge], mass)
        return Limits.joined([left, self.right.clip_columns(index[index >= edge] - edge, mass)])

    def new_store(self) -> ColumnStore:
        return StackedStore(self.left.new_store(), self.right.new_store(), self.left.width)

    def _joined(self, *readers: Reader) -> Reader:
        def read(block: slice) -> Array:
            pairs = zip(readers, self._parts(block), strict=True)
            return np.concatenate([reader(part) for reader, part in pairs if part.stop > part.start], axis=-1)

        return read

    def _parts(self, block: slice) -> tuple[slice, slice]:
        """Return a block's columns in each matrix. One part may be empty."""
        edge = self.left.width
        return slice(block.start, min(block.stop, edge)), slice(max(block.start - edge, 0), block.stop - edge)

    def _split(self, index: Array) -> list[tuple[Matrix, Array, Array]]:
        """Return each matrix that has some of the columns, with their places in the index and in it."""
        is_left = index < self.left.width
        sides = [(self.left, is_left, index), (self.right, ~is_left, index - self.left.width)]
        return [(matrix, flags.nonzero()[0], own[flags]) for matrix, flags, own in sides if flags.any()]
