"""X that gives its columns only on request, such as genotypes in their own packed file."""

from typing import Any

import numpy as np
import torch

from .._inputs import Array, to_tensor
from .base import Matrix, Reader
from .dense import DenseMatrix

_BLOCK_ELEMENTS = 1 << 22


class LazyMatrix(Matrix):
    """`source` has a `shape`, and `read_columns(index)` gives (n, len(index)) values."""

    thread_safe = False

    def __init__(self, source: Any) -> None:
        super().__init__(source.shape, torch.device("cpu"), torch.float64)
        self.source = source
        self.threaded = False
        self.widest_block = _BLOCK_ELEMENTS // max(self.n_rows, 1)

    def moments(self, mass: Array, residual: Array) -> Reader:
        return lambda block: self._loaded(block).moments(mass, residual)(slice(0, block.stop - block.start))

    def products(self, residual: Array) -> Reader:
        return lambda block: self._loaded(block).products(residual)(slice(0, block.stop - block.start))

    def columns(self, index: Array) -> Array:
        return self.source.read_columns(index).T

    def block(self, block: slice) -> torch.Tensor:
        return to_tensor(self._loaded(block).values)

    def _loaded(self, block: slice) -> DenseMatrix:
        return DenseMatrix(self.source.read_columns(np.arange(block.start, block.stop)), self.dtype)
