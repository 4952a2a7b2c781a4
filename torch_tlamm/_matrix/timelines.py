"""Passes over features from dated records, which cost as much as their changes and not as their rows."""

import numpy as np
import torch

from .._inputs.checks import Array, to_tensor
from .._inputs.timelines import Timelines
from .base import Matrix, Reader
from .sparse_kernels import sums_side_by_side
from .stores.compressed import CompressedStore
from .stores.runs import RunStore, changes_of

_ROUND_OFF = 1e-12  # of a variance taken from running sums, relative to the column's largest square


class TimelineMatrix(Matrix):
    def __init__(self, timelines: Timelines, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(timelines.shape, device, dtype)
        self.timelines: Timelines = timelines
        self.names = timelines.columns
        self.is_unscaled = timelines.is_flag
        runs = timelines.runs
        self.runs = runs._replace(value=runs.value - timelines.elsewhere[runs.column])
        self.elements = 8 * len(runs.value)  # a run costs about as much as eight dense entries
        self.changes = CompressedStore.of_all(changes_of(self.runs, self.n_rows))

    def moments(self, mass: Array, residual: Array) -> Reader:
        masses = sums_side_by_side(mass)
        residuals = sums_side_by_side(residual)

        def read(block: slice) -> Array:
            index = np.arange(block.start, block.stop)
            runs = self.runs.take(index)
            squares = CompressedStore.of_all(changes_of(runs, self.n_rows, 2))
            first = self.changes.panel_products(index, masses, len(mass))
            variance = squares.panel_products(index - block.start, masses, len(mass)) - first**2
            largest = np.zeros(len(index))
            np.maximum.at(largest, runs.column, runs.value**2)
            varies = variance > _ROUND_OFF * largest
            mean = self.timelines.elsewhere[block] + first
            products = self.changes.panel_products(index, residuals, len(residual))
            return np.array([mean, 0 * mean, variance * varies, products * varies])

        return read

    def products(self, residual: Array) -> Reader:
        sums = sums_side_by_side(residual)
        return lambda block: self.changes.panel_products(np.arange(block.start, block.stop), sums, len(residual))

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        by_row = np.zeros((len(residual), self.n_rows))
        by_row[:, rows] = residual
        return self.changes.panel_products(index, sums_side_by_side(by_row), len(residual))

    def columns(self, index: Array) -> Array:
        return self.timelines.runs.take(index).dense(self.n_rows, self.timelines.elsewhere[index])

    def block(self, block: slice) -> torch.Tensor:
        return to_tensor(self.columns(np.arange(block.start, block.stop)).T, self.device, self.dtype)

    def new_store(self) -> RunStore:
        return RunStore(self.runs, self.timelines.elsewhere, self.n_rows)
