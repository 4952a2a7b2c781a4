"""Passes over features from dated records, which cost as much as their changes and not as their rows."""

import numpy as np
import torch

from .._inputs.checks import Array, to_tensor
from .._inputs.timelines import Timelines
from .base import Matrix, Reader
from .stores.runs import RunStore, changes_of, running_sums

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
        self.changes = changes_of(self.runs, self.n_rows)

    def moments(self, mass: Array, residual: Array) -> Reader:
        masses = running_sums(mass)
        residuals = running_sums(residual)

        def read(block: slice) -> Array:
            runs = self.runs.take(np.arange(block.start, block.stop))
            changes = self.changes[block]
            first = (changes @ masses).T
            second = (changes_of(runs, self.n_rows, 2) @ masses).T
            largest = np.zeros(block.stop - block.start)
            np.maximum.at(largest, runs.column, runs.value**2)
            variance = second - first**2
            varies = variance > _ROUND_OFF * largest
            mean = self.timelines.elsewhere[block] + first
            return np.array([mean, 0 * mean, variance * varies, (changes @ residuals).T * varies])

        return read

    def products(self, residual: Array) -> Reader:
        sums = running_sums(residual)
        return lambda block: (self.changes[block] @ sums).T

    def products_at(self, index: Array, rows: Array, residual: Array) -> Array:
        by_row = np.zeros((len(residual), self.n_rows))
        by_row[:, rows] = residual
        return (self.changes[index] @ running_sums(by_row)).T

    def columns(self, index: Array) -> Array:
        return self.timelines.runs.take(index).dense(self.n_rows, self.timelines.elsewhere[index])

    def block(self, block: slice) -> torch.Tensor:
        return to_tensor(self.columns(np.arange(block.start, block.stop)).T, self.device, self.dtype)

    def new_store(self) -> RunStore:
        return RunStore(self.runs, self.timelines.elsewhere, self.n_rows)
