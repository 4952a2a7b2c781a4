"""Columns spread over the ranks of a process group."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch

from .._inputs.checks import Array
from .._inputs.coding import Coded
from .._inputs.types import Features
from .._ranks import gather_objects, rank_in
from .base import Matrix, Reader, Result
from .clipping import Limits

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


@dataclass(frozen=True)
class ColumnShard:
    """This rank's columns of X, to pass as `X` on every rank. The whole X is the shards side by side, in rank order.

    Every rank passes the same outcome and settings, and gets the same model over all columns.

    Args:
        X: any kind of matrix that a fit takes, with all the rows and any number of the columns.
        group: the process group; the default one if None.

    Examples:
        >>> torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
        >>> len(tl.fit(tl.ColumnShard(X), outcome, lam=0.12).support)  # here one rank holds all columns
        10
        >>> torch.distributed.destroy_process_group()
    """

    X: Features
    group: ProcessGroup | None = None


@dataclass(frozen=True)
class _Failure:
    message: str


class _PeerFailed(RuntimeError):
    """Another rank raised, and has told everyone."""


class ShardedMatrix(Matrix):
    """All traffic is one kind of message, so a rank that fails can send its error in place of whatever comes next."""

    thread_safe = False

    def __init__(self, group: ProcessGroup | None, open_local: Callable[[], Matrix]) -> None:
        self.group = group
        with self.together():
            self.local = local = open_local()
        super().__init__((local.n_rows, local.width), local.device, local.dtype)
        self.threaded = local.threaded
        self.widest_block = local.widest_block
        self.elements = local.elements
        self.column_length = local.n_rows  # the ranks exchange dense columns
        self.is_sparse = any(self.gather(local.is_sparse))
        self.result_block = local.result_block
        rows, widths, names = zip(*self.gather((local.n_rows, local.width, local.names)), strict=True)
        if len(set(rows)) > 1:
            raise ValueError(f"Every shard must hold all the rows, but the ranks have {list(rows)}.")
        self.begin = sum(widths[: rank_in(group)])
        self.n_columns = sum(widths)
        self.names = None if None in names else [name for part in names for name in part]
        self.labels = local.labels
        self.coded = local.coded
        codings = self.gather(local.coding)
        if any(codings):
            if self.names is None:
                raise ValueError("One shard is a data frame with factors, so all must be data frames.")
            plain = [[Coded(column=name, levels=None, fill=None) for name in part] for part in names]
            self.coding = [each for coding, part in zip(codings, plain, strict=True) for each in coding or part]

    def moments(self, mass: Array, residual: Array) -> Reader:
        return self.local.moments(mass, residual)

    def products(self, residual: Array) -> Reader:
        return self.local.products(residual)

    def columns(self, index: Array) -> Array:
        return self.local.columns(index)

    def copy_columns(self, index: Array, order: Array, mean: Array, multiplier: Array, out: Array) -> None:
        self.local.copy_columns(index, order, mean, multiplier, out)

    def stored_dtype(self) -> np.dtype:
        return np.result_type(*self.gather(self.local.stored_dtype()))

    def copy_as_stored(self, index: Array, out: Array) -> None:
        """`index` counts over all ranks' columns, and rises."""
        own = index[(index >= self.begin) & (index < self.begin + self.width)] - self.begin
        lines = np.empty((len(own), self.n_rows), out.dtype)
        self.local.copy_as_stored(own, lines)
        np.concatenate(self.gather(lines), out=out)

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        return self.local.products_at(index, rows, residual)

    def clip_columns(self, index: Array, mass: Array) -> Limits:
        return self.local.clip_columns(index, mass)

    def gram(self, mean: Array, multiplier: Array, dtype: torch.dtype, rows: Array | None = None) -> Array:
        return self.local.gram(mean, multiplier, dtype, rows)

    def gather(self, item: Result) -> list[Result]:
        try:
            items = gather_objects(item, self.group)
        except RuntimeError as error:
            raise _PeerFailed(f"Another rank of this fit has stopped answering: {error}") from error
        for rank, each in enumerate(items):
            if isinstance(each, _Failure):
                raise _PeerFailed(f"Rank {rank} failed with {each.message}")
        return items

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except _PeerFailed:
            raise
        except Exception as error:
            gather_objects(_Failure(f"{type(error).__name__}: {error}"), self.group)
            raise
        self.gather(None)  # meets the message of a rank that failed after the last exchange
