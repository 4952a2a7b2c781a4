"""What the solver needs from X. All arguments and results are host arrays, whatever does the arithmetic."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch

from .._devices import full_precision, has_float64
from .._genotypes.genotypes import Genotypes, covariates_of
from .._inputs.checks import Array, listing, to_numpy, to_tensor, wide_dtype
from .._inputs.coding import Coded, factor_spans, names_and_sources
from .._inputs.timelines import Timelines
from .._jit.threads import in_threads
from .._progress import Bar
from .clipping import Limits
from .kernels import padded, products_down
from .stores.base import ColumnStore
from .stores.host import PlainStore
from .whitening import Whitened, whiten

Result = TypeVar("Result")
Reader = Callable[[slice], Array]

_COPY_BLOCK = 1 << 20  # elements
_LEAST_GRAM_BLOCK = 256  # columns, below which a matrix product is slow
_FREE_PRODUCTS = 4  # so many cost no more than reading X
_LONG_PASS = 8  # times the least that is worth threads
_BLOCKS_A_THREAD = 3  # on a long pass, which evens out a busy core
WORTH_THREADS = 1 << 22  # elements read


class Matrix(ABC):
    """X, read in blocks of columns and never changed. With shards, this rank's columns."""

    is_sparse = False
    is_on_device = False  # whether torch does its passes and holds its store
    result_block = 1 << 18  # products held at once by each thread
    thread_safe = True  # whether several threads may copy columns at once
    home = torch.device("cpu")  # where X lies
    genotypes: Genotypes | None = None  # X itself, if it is such
    timelines: Timelines | None = None  # likewise
    is_unscaled: Array | bool = False  # flags the columns that `standardize` leaves as they are
    limits: Limits | None = None  # over all ranks' columns, once they are clipped
    n_covariates = 0  # leading columns that are unpenalised unless a penalty factor says otherwise

    def __init__(self, shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> None:
        self.n_rows, self.width = shape
        self.device = device  # of the results
        self.dtype = dtype
        self.begin = 0  # where this rank's columns lie among all
        self.n_columns = self.width
        self.names: list[str] | None = None
        self.labels: Any = None  # of the rows
        self.coding: list[Coded] | None = None  # where X has factors
        self.coded: Array | None = None  # this rank's values then, which are the fit's own
        self.whitened: list[Whitened] = []
        self.elements = self.n_rows * self.width
        self.column_length: float = self.n_rows  # elements in a copy of a column
        self.passes = 0
        self.shows_progress = False  # in a slow pass
        self.threaded = True  # whether blocks are shared among threads
        self.widest_block = self.width

    @abstractmethod
    def moments(self, mass: Array, residual: Array) -> Reader:
        """Return, for (folds, n) masses and residuals, a block's (4, folds, columns) sums.

        They are a pivot value x0, then the sums of mass (x - x0), mass (x - x0)^2 and residual (x - x0). The pivot
        comes from a row with mass, so a large mean costs no digits and a constant column gives exact zeros.
        """

    @abstractmethod
    def products(self, residual: Array) -> Reader:
        """Return, for (points, n) residuals that each sum to 0, a block's (points, columns) products.

        Residuals in float32 allow products in float32, which are twice as fast.
        """

    @abstractmethod
    def columns(self, index: Array) -> Array:
        """Return the (len(index), n) values of some columns."""

    def copy_columns(self, index: Array, order: Array, mean: Array, multiplier: Array, out: Array) -> None:
        """Write some columns into `out`, centred and scaled, with their rows in the given order."""
        step = max(_COPY_BLOCK // self.n_rows, 16)
        for part in (slice(begin, begin + step) for begin in range(0, len(index), step)):
            np.subtract(self.columns(index[part]).take(order, axis=1), mean[part, None], out=out[part, : len(order)])
            out[part, : len(order)] *= multiplier[part, None]

    def new_store(self) -> ColumnStore:
        """Return an empty store for copies of its columns, over all ranks."""
        return PlainStore(self.n_rows, self.stored_dtype(), self.copy_as_stored)

    def stored_dtype(self) -> np.dtype:
        """Return x's own type, or the nearest that the kernels read."""
        dtype = self.columns(np.empty(0, dtype=np.intp)).dtype.newbyteorder("=")
        return np.dtype({"?": np.uint8, "e": np.float32, "g": np.float64}.get(dtype.char, dtype))

    def copy_as_stored(self, index: Array, out: Array) -> None:
        """Write some columns into `out` as they are."""
        step = max(_COPY_BLOCK // self.n_rows, 16)
        for begin in range(0, len(index), step):
            out[begin : begin + step] = self.columns(index[begin : begin + step])

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        """Return `products` for a few columns, where the residuals are given at some rows and are 0 at the others."""
        parts = []
        step = max(_COPY_BLOCK // len(rows), 4)
        for part in np.split(index, range(step, len(index), step)):
            lines = np.empty((len(part), len(rows)))
            out = np.zeros((padded(len(residual)), padded(len(part))))
            self.copy_columns(part, rows, np.zeros(len(part)), np.ones(len(part)), lines)
            lines.flags.writeable = False
            products_down(lines, np.arange(len(part)), 0, len(rows), lines[:, 0].copy(), None, residual, out)
            parts.append(out[: len(residual), : len(part)])
        return np.concatenate(parts, axis=1)

    def sweep(self, read: Reader, depth: int, consume: Callable[[slice, Array], Result]) -> list[Result]:
        """Make one pass over X, and return what `consume` makes of each block's `depth` rows of results.

        Few are ever held.
        """
        self.passes += 1
        shared = self.threaded and self.elements * max(depth // _FREE_PRODUCTS, 1) > WORTH_THREADS
        threads = torch.get_num_threads() if shared else 1
        widest = max(min(self.result_block // depth, self.widest_block), 1)
        fewest = _BLOCKS_A_THREAD if shared and self.elements > _LONG_PASS * WORTH_THREADS else 1
        each = max(-(-self.width // (widest * threads)), fewest)
        size = max(-(-self.width // (threads * each)), 1)
        blocks = [slice(begin, min(begin + size, self.width)) for begin in range(0, self.width, size)]
        bar = Bar(f"pass {self.passes} over X" if self.shows_progress else None)

        def work(block: slice) -> Result:
            result = consume(block, read(block))
            bar.advance(1, len(blocks))
            return result

        with bar:
            return in_threads(work, blocks, worthwhile=shared)

    def device_products(self, residual: torch.Tensor) -> torch.Tensor:
        """Return `all_products` for residuals on the device, and leave them there. It needs `is_on_device`."""
        raise NotImplementedError

    def all_products(self, residual: Array) -> Array:
        """Return `products` for all of this rank's columns, which may be none, in one pass."""
        read = self.products(np.ascontiguousarray(residual))
        blocks = self.sweep(read, len(residual), lambda _, block: block)
        return np.concatenate([residual[:, :0], *blocks], axis=1)

    @property
    def sources(self) -> list[str] | None:
        """The name of the column that each feature comes from."""
        if self.genotypes is not None and self.names is not None:
            return names_and_sources(covariates_of(self.genotypes).coding)[1] + self.names[self.n_covariates :]
        return self.names if self.coding is None else names_and_sources(self.coding)[1]

    @property
    def own(self) -> slice:
        """Where this rank's columns lie among all."""
        return slice(self.begin, self.begin + self.width)

    @property
    def is_whitened(self) -> Array:
        """By this rank's column."""
        flags = np.zeros(self.n_columns, dtype=bool)
        for factor in self.whitened:
            flags[factor.span] = True
        return flags[self.own]

    def clip(self, mass: Array) -> None:
        """From now on, read each column within limits that come from the rows with mass. Factors have none."""
        self.limits = Limits.joined(self.gather(self.clip_columns(np.flatnonzero(~self.is_whitened), mass)))

    def clip_columns(self, index: Array, mass: Array) -> Limits:
        """Do that for some of this rank's columns, and return all of their limits. Genotypes need none."""
        return Limits.open(self.width)

    def gram(self, mean: Array, multiplier: Array, dtype: torch.dtype, rows: Array | None = None) -> Array:
        """Return Z Z' for Z = (X - mean) * multiplier, or for some of its rows.

        It takes one pass, in at most the given precision.
        """
        self.passes += 1
        dtype = dtype if has_float64(self.device) else torch.float32
        size = self.n_rows if rows is None else len(rows)
        total = torch.zeros(size, size, dtype=dtype, device=self.device)
        step = max(_COPY_BLOCK // self.n_rows, _LEAST_GRAM_BLOCK)
        with full_precision(self.device):
            for begin in range(0, self.width, step):
                block = slice(begin, min(begin + step, self.width))
                used = multiplier[block].nonzero()[0]
                if not len(used):
                    continue
                block = slice(begin + used[0], begin + used[-1] + 1)
                x = self.block(block)
                x = x if rows is None else x.index_select(0, to_tensor(rows, x.device))
                wide = wide_dtype(x.dtype, dtype)
                x = (x - to_tensor(mean[block], x.device, wide)).to(dtype)
                x *= to_tensor(multiplier[block], x.device, dtype)
                total.addmm_(x, x.T)
        return to_numpy(total)

    def block(self, block: slice) -> torch.Tensor:
        """Return (n, columns) values on the device, for `gram`."""
        raise NotImplementedError

    def whiten(self, mass: Array) -> None:
        """The dummies of each factor, before anything reads them."""
        if self.coding is None or self.whitened:
            return
        own = [span for span in factor_spans(self.coding) if self.begin <= span.start < self.begin + self.width]
        found = []
        for span in own:
            assert self.coded is not None
            factor = whiten(self.coded, slice(span.start - self.begin, span.stop - self.begin), mass)
            found.append(factor._replace(begin=span.start))
        self.whitened = [factor for part in self.gather(found) for factor in part]

    def gather(self, item: Result) -> list[Result]:
        """Return every rank's item."""
        return [item]

    def agreed(self, item: Result) -> Result:
        """Return rank 0's item, so that round-off on unlike machines cannot split the ranks."""
        return self.gather(item)[0]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make one rank's error reach the others, during a stretch of work."""
        yield

    def name_columns(self, index: Array) -> str:
        """Return this rank's columns as a message names them."""
        return listing([self.names[j] if self.names else j for j in np.asarray(index) + self.begin])
