"""`ColumnPool`: the one compact copy of the columns that all working sets of a fit share, once they are large."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from ..._cox.risk_sets import RiskSets
from ..._inputs.checks import Array
from ..._matrix.base import Matrix
from ..._matrix.stores.base import ColumnStore
from ..._penalty.groups import Groups
from ..engines.choose import Route, Workload, choose_route
from ..engines.device import DeviceEngine
from ..engines.joint.engine import JointEngine

_ABSENT = -1


class ColumnPool:
    """`n_sets` is the number of working sets that will draw on it. It holds nothing while the route is COPIED."""

    route = Route.COPIED
    _device_engine: DeviceEngine | None = None

    def __init__(self, matrix: Matrix, n_sets: int = 1, is_one_by_one: bool = False) -> None:
        self.matrix = matrix
        self.n_sets = n_sets
        self.is_one_by_one = is_one_by_one

    @property
    def is_open(self) -> bool:
        return self.route > Route.COPIED

    @cached_property
    def store(self) -> ColumnStore:
        return self.matrix.new_store()

    @cached_property
    def slots(self) -> Array:
        """By column of X, over all ranks."""
        return np.full(self.matrix.n_columns, _ABSENT)

    @cached_property
    def joint(self) -> JointEngine:
        return JointEngine(self.store)

    def joint_for(self, n_columns: int) -> JointEngine | None:
        """Return the joint engine, if it suits a subproblem of so many columns that comes alone."""
        work = Workload(1, n_columns, n_columns, is_pooled=True, is_one_by_one=True)
        return self.joint if choose_route(self.matrix, work) == Route.JOINT else None

    def device_engine(self, folds: Sequence[RiskSets], offset: Array, dtype: torch.dtype) -> DeviceEngine:
        """Return the engine for these folds, which is kept for as long as they are the same."""
        known = self._device_engine
        if known is None or list(map(id, known.folds)) != list(map(id, folds)):
            known = self._device_engine = DeviceEngine(self.store, folds, offset, dtype)
        return known

    def forget_device_engine(self) -> None:
        """Free the memory that its wide copy of the columns takes."""
        self._device_engine = None

    def open_if_large(self, n_columns: int, nonzeros: int = 0) -> bool:
        """Choose the route for working sets of this size, and return whether the pool is open."""
        work = Workload(self.n_sets, n_columns, nonzeros, self.is_open, self.is_one_by_one)
        self.route = max(self.route, choose_route(self.matrix, work))
        return self.is_open

    def fetch(self, local: Array, means: Array) -> None:
        """Hold these of this rank's columns, and those that the other ranks name. `means` is by local column."""
        matrix = self.matrix
        new = np.unique(local[self.slots[local + matrix.begin] == _ABSENT])
        index, centres = map(np.concatenate, zip(*matrix.gather((new + matrix.begin, means[new])), strict=True))
        if len(index):
            self.store.append(index, centres)
            self.slots[index] = np.arange(len(self.store) - len(index), len(self.store))

    def group_codes(self, groups: Groups | None) -> Array | None:
        """Return a code for the group of each slot, below the number of slots."""
        if groups is None or not len(self.store):
            return None
        held = np.flatnonzero(self.slots != _ABSENT)
        return np.unique(groups.codes[held[self.slots[held].argsort()]], return_inverse=True)[1]

    def keep(self, columns: Array) -> None:
        """Let go of all other columns, and of the model of the curvature."""
        if self.is_open:
            columns = columns[self.slots[columns].argsort()]
            self.store.keep(self.slots[columns])
            self.slots[:] = _ABSENT
            self.slots[columns] = np.arange(len(columns))
            vars(self).pop("joint", None)
            self.forget_device_engine()
