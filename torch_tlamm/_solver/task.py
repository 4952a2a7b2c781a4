"""What an engine is asked to solve and what it answers, with the rules that both engines follow."""

from typing import NamedTuple

import numpy as np

from .._inputs import Array

CONVERGED, MAX_ITER, DIVERGED, OUT_OF_RANGE = range(4)  # the last is the kernels' call for the torch engine
STATUS_NAMES = ("converged", "max_iter", "diverged")
STATUS, KKT, STEPS, LOSS = range(4)  # columns of a report

MAX_NEWTON = 1500  # coefficients; beyond it the Hessian costs too much, and only LAMM steps are taken

# A vanishing gradient also happens on the way to infinity. There, Newton steps keep moving the log-hazards by about 1.
AT_REST = 0.02  # a Newton step that moves no log-hazard further than this has arrived
RUNNING = 0.5  # one that moves further than this...
VANISHED = 1e-6  # ...while the KKT residual is below this is a strike
STRIKES = 3
SATURATED = 0.01  # share of the null deviance left, below which free coefficients have separated the events
NEARLY_SATURATED = 0.3  # the same share, which is enough when a log-hazard is also...
HUGE = 200.0  # ...this far from the mean
LONGEST_STEP = 4.0  # a Newton step moves no log-hazard further than this plus half the largest


class Columns(NamedTuple):
    """k columns with rows in the problem's `order`: in `dense`, or else compressed in the other three."""

    dense: Array  # (k, at least n)
    values: Array
    rows: Array
    bounds: Array  # empty if dense

    def as_dense(self, n: int) -> Array:
        """(k, n), for the first n rows."""
        if not len(self.bounds):
            return self.dense[:, :n]
        dense = np.zeros((len(self.bounds) - 1, n))
        dense[np.arange(len(dense)).repeat(np.diff(self.bounds)), self.rows] = self.values
        return dense


class Task(NamedTuple):
    """The problem restricted to a working set of k columns."""

    columns: Columns
    spread: Array  # (k,) standard deviations: 1 when standardised
    l1: Array  # (k,) per unit of lam
    ridge: Array  # (k,) per unit of lam
    offset: Array  # by position, for the rows that are in a risk set
    mass: float
    saturated: float  # the infimum of L
    null: float  # L with all coefficients 0
    tol: float
    max_iter: int


class Answer(NamedTuple):
    """One row for each lam."""

    coefs: Array  # (lams, k)
    residuals: Array  # (lams, positions): the gradient of the summed loss in the log-hazards
    report: Array  # (lams, 4)
