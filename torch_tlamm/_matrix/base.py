"""What the solver needs from X. All arguments and results are host arrays, whatever does the arithmetic."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import torch

from .._inputs import Array, listing
from .._jit.threads import in_threads
from .kernels import padded, products_down

Result = TypeVar("Result")
Reader = Callable[[slice], Array]

_COPY_BLOCK = 1 << 20  # elements
_FREE_PRODUCTS = 4  # so many cost no more than reading X
_LONG_PASS = 8  # times the least that is worth threads
_BLOCKS_A_THREAD = 3  # on a long pass, which evens out a busy core
WORTH_THREADS = 1 << 22  # elements read


class Matrix(ABC):
    """X, read in blocks of columns and never changed. With shards, this rank's columns."""

    is_sparse = False
    result_block = 1 << 18  # products held at once by each thread
    thread_safe = True  # whether several threads may copy columns at once

    def __init__(self, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> None:
        self.n_rows, self.width = shape
        self.device = device  # of the results
        self.dtype = dtype
        self.begin = 0  # where this rank's columns lie among all
        self.n_columns = self.width
        self.names: list[str] | None = None
        self.elements = self.n_rows * self.width
        self.passes = 0
        self.threaded = True  # whether blocks are shared among threads
        self.widest_block = self.width

    @abstractmethod
    def moments(self, mass: Array, residual: Array) -> Reader:
        """For (folds, n) masses and residuals, a block's (4, folds, columns) sums.

        They are a pivot value x0, then the sums of mass (x - x0), mass (x - x0)^2 and residual (x - x0). The pivot
        comes from a row with mass, so a large mean costs no digits and a constant column gives exact zeros.
        """

    @abstractmethod
    def products(self, residual: Array) -> Reader:
        """For (points, n) residuals that each sum to 0, a block's (points, columns) products."""

    @abstractmethod
    def columns(self, index: Array) -> Array:
        """The (len(index), n) values of some columns."""

    def copy_columns(self, index: Array, order: Array, mean: Array, multiplier: Array, out: Array) -> None:
        """Write some columns into `out`, centred and scaled, with their rows in the given order."""
        step = max(_COPY_BLOCK // self.n_rows, 16)
        for part in (slice(begin, begin + step) for begin in range(0, len(index), step)):
            np.subtract(self.columns(index[part]).take(order, axis=1), mean[part, None], out=out[part, : len(order)])
            out[part, : len(order)] *= multiplier[part, None]

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        """`products` for a few columns, where the residuals are given at some rows and are 0 at the others."""
        parts = []
        step = max(_COPY_BLOCK // len(rows), 4)
        for part in np.split(index, range(step, len(index), step)):
            lines = np.empty((len(part), len(rows)))
            out = np.zeros((padded(len(residual)), padded(len(part))))
            self.copy_columns(part, rows, np.zeros(len(part)), np.ones(len(part)), lines)
            lines.flags.writeable = False
            products_down(lines, 0, 0, len(rows), 0, residual, out)
            parts.append(out[: len(residual), : len(part)])
        return np.concatenate(parts, axis=1)

    def sweep(self, read: Reader, depth: int, consume: Callable[[slice, Array], Result]) -> list[Result]:
        """One pass over X. Each block's `depth` rows of results are consumed at once, so few are ever held."""
        self.passes += 1
        shared = self.threaded and self.elements * max(depth // _FREE_PRODUCTS, 1) > WORTH_THREADS
        threads = torch.get_num_threads() if shared else 1
        widest = max(min(self.result_block // depth, self.widest_block), 1)
        fewest = _BLOCKS_A_THREAD if shared and self.elements > _LONG_PASS * WORTH_THREADS else 1
        each = max(-(-self.width // (widest * threads)), fewest)
        size = max(-(-self.width // (threads * each)), 1)
        blocks = [slice(begin, min(begin + size, self.width)) for begin in range(0, self.width, size)]
        return in_threads(lambda block: consume(block, read(block)), blocks, worthwhile=shared)

    def gather(self, item: Result) -> list[Result]:
        """Every rank's item."""
        return [item]

    def agreed(self, item: Result) -> Result:
        """Rank 0's item, so that round-off on unlike machines cannot split the ranks."""
        return self.gather(item)[0]

    @contextmanager
    def together(self) -> Iterator[None]:
        """A stretch of work in which one rank's error must reach the others."""
        yield

    def name_columns(self, index: Array) -> str:
        """This rank's columns as a message names them."""
        return listing([self.names[j] if self.names else j for j in np.asarray(index) + self.begin])
