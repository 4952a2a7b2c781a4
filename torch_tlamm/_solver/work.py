"""The memory that the compiled engine works in. Kernels allocate nothing themselves."""

from typing import NamedTuple

import numpy as np

from .._compiled import aligned_lines
from .._cox import kernels as cox
from .._cox.risk_sets import RiskSets
from .._inputs import Array
from .._simd import LANES
from . import task as rules
from .task import Task

_MOST_SPARSE_NEWTON = 300  # coefficients; LAMM steps on compressed columns are too cheap for a larger Hessian to pay

# Rows of `Work.by_column` and `Work.by_row`.
GRADIENT, DUE, TRIAL, PATTERN, ENDED, L1, RIDGE, MEMBER, SPREAD = range(9)
ETA, TRIAL_ETA, FULL_ETA, RESIDUAL, CHECKED = range(5)


class Work(NamedTuple):
    by_column: Array
    by_row: Array
    listed: Array  # the columns that the next product reads
    factors: Array  # ...and its factors or results
    members: Array  # the columns that the Hessian covers
    hessian: Array
    model: Array
    factor: Array
    state: Array  # of the likelihood, at the last point evaluated
    frozen: Array  # ...and where the Hessian was taken
    scratch: Array
    row_panels: Array
    short_panels: Array  # by event or by member


def workspace(sets: RiskSets, task: Task) -> Work:
    k, n = len(task.l1), len(task.offset)
    limit = min(k, rules.MAX_NEWTON)
    if len(task.columns.bounds):
        limit = min(limit, _MOST_SPARSE_NEWTON + int(np.count_nonzero(task.l1 == 0)))
    state, scratch = cox.workspace(sets)
    by_column, by_row = np.empty((9, k)), np.empty((5, n))
    by_column[SPREAD], by_row[CHECKED] = task.spread, 0
    lists = np.empty(k + 4, np.uint32), np.empty(k + 4), np.empty(k, np.uint32)
    lines = aligned_lines(2 * limit + 6, limit)
    panels = aligned_lines(2, n * LANES), aligned_lines(3, (max(len(sets.events), limit) + 3) * LANES)
    newton = lines[:limit], lines[limit : limit + 5], lines[limit + 5 :]
    return Work(by_column, by_row, *lists, *newton, state, np.empty_like(state), scratch, *panels)
