"""The memory that the compiled engine works in. Kernels allocate nothing themselves."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...._cox import kernels as cox
from ...._cox.risk_sets import RiskSets
from ...._inputs.checks import Array
from ...._jit.simd import LANES, aligned_lines
from ..base import MAX_NEWTON, Subproblem

NO_HESSIAN = -1  # in place of a number of members

# Rows of `Work.by_column`.
GRADIENT = 0  # of the loss
NEXT_GRADIENT_AT = 1  # the drift at which a zero's gradient must be taken again
TRIAL = 2
PATTERN = 3  # sign times penalty piece
LAST_PATTERN = 4  # the one that the lam before ended in
L1 = 5
RIDGE = 6
IS_MEMBER = 7
SPREAD = 8
LAST_MOVE = 9

# Rows of `Work.by_row`.
ETA = 0  # the log-hazards
TRIAL_ETA = 1
NEWTON_ETA = 2  # after a full Newton step
RESIDUAL = 3
LAST_RESIDUAL = 4

# Rows of `Work.model`, by member.
MODEL_COEF, MODEL_GRADIENT, MODEL_L1, MODEL_RIDGE, MODEL_VARIANCE = range(5)
MODEL_CURVATURE, MODEL_MOVE = range(5, 7)  # for groups

_MODEL_ROWS = MODEL_MOVE + 1
_MOST_SPARSE_NEWTON = 300  # coefficients; LAMM steps on compressed columns are too cheap for a larger Hessian to pay
_OVERRUN = 4  # columns are taken four at a time, so lists have spare places

Sizes: TypeAlias = Any  # of each column's group. With None, Numba compiles no code for groups
Progress: TypeAlias = Any  # a record of `_PROGRESS`, which kernels change in place
_PROGRESS = np.dtype(
    [
        ("loss", float),
        ("phi", float),
        ("kkt", float),
        ("standard_kkt", float),  # as if the columns were standardised
        ("kkt_at_newton", float),  # where the last Newton step began
        ("kkt_if_fast", float),  # where LAMM steps that converge briskly would be by now
        ("reach", float),  # of the last Newton step; infinite if the last step was none
        ("drift", float),  # how far a standardised column's gradient may have moved, summed over the steps
        ("steps", np.int64),
        ("settled", np.int64),  # steps without a change of pattern
        ("strikes", np.int64),
        ("n_free", np.int64),
        ("n_bound", np.int64),  # non-zeros that are not free
        ("n_members", np.int64),  # columns that the kept Hessian covers
        ("n_inherited", np.int64),  # the same for the Hessian that the lam before left to stage two
        ("momentum_steps", np.int64),  # since the last plain LAMM step
        ("crowded", np.bool_),  # a stage two that need not end in the plain algorithm's basin
        ("spare_hessian", np.bool_),
    ],
    align=True,
)


class Work(NamedTuple):
    progress: Array  # of one record
    by_column: Array
    by_row: Array
    listed: Array  # the columns that the next product reads
    factors: Array  # ...and its factors or results
    members: Array  # the columns that the Hessian covers
    hessian: Array
    model: Array
    cholesky: Array
    state: Array  # of the likelihood, at the last point evaluated
    frozen: Array  # ...and where the Hessian was taken
    scratch: Array
    row_panels: Array
    short_panels: Array  # by event or by member


def workspace(sets: RiskSets, sub: Subproblem) -> Work:
    k = len(sub.l1)
    n = len(sub.offset)
    limit = min(k, MAX_NEWTON)
    if len(sub.columns.bounds):
        limit = min(limit, _MOST_SPARSE_NEWTON + int(np.count_nonzero(sub.l1 == 0)))
    by_column = np.empty((LAST_MOVE + 1, k))
    by_column[SPREAD] = sub.spread
    by_row = np.empty((LAST_RESIDUAL + 1, n))
    by_row[LAST_RESIDUAL] = 0
    lines = aligned_lines(limit + _MODEL_ROWS + limit + 1, limit)
    state, scratch = cox.workspace(sets)
    return Work(
        progress=np.zeros(1, _PROGRESS),
        by_column=by_column,
        by_row=by_row,
        listed=np.empty(k + _OVERRUN, np.uint32),
        factors=np.empty(k + _OVERRUN),
        members=np.empty(k, np.uint32),
        hessian=lines[:limit],
        model=lines[limit : limit + _MODEL_ROWS],
        cholesky=lines[limit + _MODEL_ROWS :],
        state=state,
        frozen=np.empty_like(state),
        scratch=scratch,
        row_panels=aligned_lines(2, n * LANES),
        short_panels=aligned_lines(3, (max(len(sets.events), limit) + _OVERRUN) * LANES),
    )
