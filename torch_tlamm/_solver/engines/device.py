"""`DeviceEngine`: all folds of a fit by the batched engine, on the columns of a store that lies on a device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._cox.folds import stack_folds
from ..._cox.likelihood import likelihood_by_position
from ..._cox.risk_sets import RiskSets
from ..._devices import full_precision
from ..._inputs.checks import Array, to_tensor
from ..._matrix.stores.base import ColumnStore
from ..stopping import MAX_ITER
from .base import STATUS, STEPS, Answer, Job, StoredColumns, finish_elsewhere
from .batched.batch import BatchJob
from .batched.columns import BatchColumns
from .batched.engine import SLOW, solve_batch
from .batched.hessian import Hessian

_MOST_BURSTS = 12  # of careful steps, after which a fit goes to its fold's own engine


class DeviceEngine:
    """Vectors by row lie in the positions of the first fold, which must have all the rows and events of the others.

    Args:
        offset: by row.
        dtype: that of the steps.
    """

    def __init__(self, store: ColumnStore, folds: Sequence[RiskSets], offset: Array, dtype: torch.dtype) -> None:
        self.store = store
        self.folds = folds
        self.dtype = dtype
        self.rows = folds[0].rows
        self.device_rows = to_tensor(self.rows, store.device)
        self.likelihood = likelihood_by_position(stack_folds(folds, store.n_rows), store.device, dtype)
        self.offset = self._tensor(offset[self.rows] - offset[self.rows].mean())
        self._hessian = Hessian()
        self._held: tuple[int, BatchColumns] | None = None

    @property
    def columns(self) -> BatchColumns:
        """All of the store's."""
        if self._held is None or self._held[0] != len(self.store):
            self._held = None  # its memory is freed first
            self._held = len(self.store), BatchColumns(self._load, len(self.store), self.offset)
        return self._held[1]

    def solve(self, jobs: Sequence[Job], groups: Array | None) -> list[Answer]:
        """Return answers whose residuals stay on the device. `groups` has a code for each of the store's columns."""
        if not jobs:
            return []
        batch = [self._as_batch_job(job) for job in jobs]
        answers = solve_batch(self.columns, self.likelihood, batch, groups, self._hessian, _MOST_BURSTS)
        for job, answer in zip(jobs, answers, strict=True):
            status = answer.report[:, STATUS]
            has_stalled = (status == MAX_ITER) & (answer.report[:, STEPS] < job.sub.max_iter)  # on round-off
            for row in np.flatnonzero((status == SLOW) | has_stalled).tolist():
                residual = np.zeros(self.store.n_rows)
                residual[job.engine.sets.rows] = finish_elsewhere(job.engine, job.sub, job.request, answer, row)
                answer.residuals[row] = self._tensor(residual[self.rows])
        return answers

    def log_hazards(self, columns: Sequence[StoredColumns], coefs: Sequence[Array]) -> Tensor:
        """Return (fits, positions), with the offset, for each fit's columns and their coefficients."""
        lines = np.zeros((len(coefs), self.columns.count))
        for line, (slots, multipliers), coef in zip(lines, columns, coefs, strict=True):
            used = coef.nonzero()[0]
            line[slots[used]] = coef[used] * multipliers[used]
        with full_precision(self.store.device):
            return self.columns.log_hazards(self._tensor(lines))

    def by_row(self, lines: Tensor) -> Tensor:
        """Return lines by position as lines by row, with 0 for the rows that are in no risk set."""
        return lines.new_zeros(len(lines), self.store.n_rows).index_copy_(1, self.device_rows, lines)

    def _as_batch_job(self, job: Job) -> BatchJob:
        fold = next(fold for fold, sets in enumerate(self.folds) if sets is job.engine.sets)
        slots, multipliers = job.sub.columns
        return BatchJob(fold, job.sub, slots, multipliers, job.request)

    def _load(self, slots: Array) -> Tensor:
        return self.store.centred(slots, self.dtype).index_select(1, self.device_rows)

    def _tensor(self, values: Array) -> Tensor:
        return to_tensor(values, self.store.device, self.dtype)
