"""What an engine is asked to solve, and what it answers."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._cox.risk_sets import RiskSets
from ..._inputs.checks import Array, to_tensor
from ..._jit.formula import Number, formula
from ..._penalty.base import Penalty
from ..._penalty.formulas.lasso import LASSO
from ..._penalty.groups import Groups
from ..stopping import RUNNING

STATUS, KKT, STEPS, LOSS = range(4)  # columns of a report
MAX_NEWTON = 1500  # coefficients; beyond it the Hessian costs too much, and only LAMM steps are taken
LEAST_SHARING_ROWS = 4096  # with fewer, folds differ too much to share a Hessian
STALE_SHARE = 0.35  # of the rows' weight, which may move before a shared Hessian is taken anew

_POLISHED = 1e-9  # the tolerance of an unpenalised fit in float64, which Newton steps reach almost for free
_LONGEST_STRIDE = 1.5  # a start is extrapolated by at most this many times the last change
_SINGLE_TOL = 1e-6  # float32 gives a standardised gradient to about 1e-9, which serves any tol from this up
_LEAST_CROWDED = 50  # coefficients...
_EVENTS_A_COEFFICIENT = 10  # ...with fewer events for each than the usual rule of thumb


class CopiedColumns(NamedTuple):
    """k columns with rows in the problem's `order`: in `dense`, or else compressed in the other three."""

    dense: Array  # (k, at least n)
    values: Array
    rows: Array
    bounds: Array  # empty if dense

    def as_dense(self, n: int) -> Array:
        """Return (k, n) values, for the first n rows."""
        if not len(self.bounds):
            return self.dense[:, :n]
        dense = np.zeros((len(self.bounds) - 1, n))
        dense[np.arange(len(dense)).repeat(np.diff(self.bounds)), self.rows] = self.values
        return dense


class StoredColumns(NamedTuple):
    """k columns that lie in the store which all folds share."""

    slots: Array
    multipliers: Array  # what turns each stored column into the fold's


class Subproblem(NamedTuple):
    """The problem restricted to a working set of k columns."""

    columns: Any  # `CopiedColumns`, or for a `PooledEngine`, `StoredColumns`
    spread: Array  # (k,) standard deviations: 1 when standardised
    l1: Array  # (k,) per unit of lam
    ridge: Array  # (k,) per unit of lam
    sizes: Array | None  # (k,) of each column's group, whose columns lie side by side; None without groups
    offset: Array  # by position, for the rows that are in a risk set
    mass: float
    saturated: float  # the infimum of L
    null: float  # L with all coefficients 0
    tol: float
    max_iter: int
    patience: int  # steps of a stage two, after which the caller wants to see it before the next lam is tried


class Solution(NamedTuple):
    """One stage's answer at one lam, over the first `len(coef)` columns of a working set."""

    coef: Array
    status: int
    kkt: float
    steps: int
    loss: float


class Request(NamedTuple):
    """One stage at the last `len(fresh)` lams. Those flagged have no start, and draw on the rows before them."""

    penalty: Penalty
    lams: Array
    starts: Array  # (lams, k), which may be overwritten
    fresh: Array


class Answer(NamedTuple):
    """One row for each lam."""

    coefs: Array  # (lams, k)
    residuals: Number  # (lams, positions): the gradient of the summed loss in the log-hazards. A device keeps them
    report: Array  # (lams, 4)

    @classmethod
    def blank(cls, request: Request, positions: int) -> "Answer":
        """Return an answer with every lam RUNNING. Its coefficients are the request's own starts."""
        count = len(request.fresh)
        return cls(request.starts[-count:], np.empty((count, positions)), np.full((count, 4), float(RUNNING)))

    def rows(self, index: Array) -> "Answer":
        residuals = self.residuals
        lines = to_tensor(index, residuals.device) if isinstance(residuals, Tensor) else index
        return Answer(self.coefs[index], residuals[lines], self.report[index])

    def solutions(self) -> list[Solution]:
        pairs = zip(self.coefs, self.report.tolist(), strict=True)
        return [Solution(coef, int(status), kkt, int(steps), loss) for coef, (status, kkt, steps, loss) in pairs]


@formula
def is_crowded(coefficients: Number, events: Number) -> Number:
    """Return whether a stage two has so many coefficients that any of its countless basins will do."""
    return (coefficients > _LEAST_CROWDED) & (coefficients * _EVENTS_A_COEFFICIENT > events)


@formula
def extrapolated(last: Number, before: Number, lams: Array, index: int) -> Number:
    """Return a start for a lam, on the line through the answers at the two lams before it. No sign changes."""
    stride = 0.0
    if index > 1:
        stride = min((lams[index - 1] - lams[index]) / (lams[index - 2] - lams[index - 1]), _LONGEST_STRIDE)
    ahead = last + (last - before) * stride
    return ahead * (ahead * last > 0) + 0.0  # the sum turns -0 into 0


class Engine(ABC):
    """Solves subproblems on one set of risk sets. Arguments and results are host arrays."""

    in_float64: bool
    takes_compressed: bool  # whether sparse columns should stay so
    runs_in_threads: bool  # whether several engines gain by running side by side

    def __init__(self, sets: RiskSets) -> None:
        self.sets = sets

    @abstractmethod
    def summed_loss(self, log_hazard: Array, with_gradient: bool = False) -> tuple[float, Array]:
        """Return the summed loss for log-hazards by row, with the gradient by row if wanted."""

    @abstractmethod
    def solve(self, sub: Subproblem, penalty: Penalty, lams: Array, starts: Array, threads: bool = False) -> Answer:
        """Solve one stage at each falling lam, from its row of `starts`, which may be overwritten.

        Lams after one that diverged, was crowded or outlasted `patience` may be left RUNNING. With `threads`,
        it may use several.
        """

    @abstractmethod
    def solve_lasso_path(self, sub: Subproblem, lams: Array, starts: Array, fresh: Array) -> Answer:
        """Solve stage one at the last `len(fresh)` lams.

        Those flagged have no start, and draw on the rows before them.
        """

    def polished(self, sub: Subproblem) -> Subproblem:
        """Return the subproblem for an unpenalised answer: without groups, and at a tight tolerance."""
        sub = sub._replace(sizes=None)
        if not self.in_float64:
            return sub
        return sub._replace(tol=min(sub.tol, _POLISHED * sub.spread.max(initial=1)))

    def refit(self, sub: Subproblem, start: Array) -> Answer:
        """Return the unpenalised fit on all of a subproblem's columns."""
        return self.solve(self.polished(sub), LASSO, np.zeros(1), start[None].copy())


class Job(NamedTuple):
    """One fold's request, for an engine that takes several side by side. Its columns are `StoredColumns`."""

    engine: Engine  # the fold's own
    sub: Subproblem
    request: Request


def finish_elsewhere(engine: Engine, sub: Subproblem, request: Request, answer: Answer, row: int) -> Array:
    """Let another engine take one row of an answer to its end. Return its residual, in that engine's positions."""
    steps = answer.report[row, STEPS]
    lam = request.lams[row - len(request.fresh), None]
    again = engine.solve(
        sub._replace(max_iter=int(sub.max_iter - steps)), request.penalty, lam, answer.coefs[row, None]
    )
    answer.coefs[row] = again.coefs[0]
    answer.report[row] = again.report[0]
    answer.report[row, STEPS] += steps
    return again.residuals[0]


def precision_for(tol: float, spread: Array) -> type[np.floating]:
    """Return the type in which products over many rows may be taken, for columns of these standard deviations."""
    return (
        np.float32 if tol >= _SINGLE_TOL * spread.max(initial=0) and spread.min(initial=1) > _SINGLE_TOL else np.float64
    )


def groups_of(sizes: Array | None) -> Groups | None:
    if sizes is None:
        return None
    return Groups(np.floor(np.cumsum(1 / sizes) - 0.5 / sizes))  # each group adds 1 to the sum
