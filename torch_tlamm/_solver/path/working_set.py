"""The columns that a solve works on, copied out of X in standard form."""

from functools import cached_property

import numpy as np

from ..._inputs import Array
from ..engines.base import Subproblem
from ..problem import Problem
from ..scan import Scan
from .stores import make_store

_SAMPLE = 64  # columns that stand for all


class WorkingSet:
    """Columns are only ever appended, so an earlier solution keeps its meaning. All ranks hold the same set."""

    def __init__(self, problem: Problem, scan: Scan) -> None:
        self.problem = problem
        self.scan = scan
        matrix = problem.matrix
        settings = problem.settings
        factors = settings.factors
        self.factors = np.ones(matrix.width) if factors is None else factors[matrix.begin : matrix.begin + matrix.width]
        self.scales = scan.deviation if settings.standardize else np.ones(matrix.width)
        divisor = self.scales * self.factors
        # Turns a gradient on X's scale into the lam * l1_ratio at which that column enters. 0 for all that cannot.
        eligible = np.minimum(divisor, scan.deviation) > 0
        self.to_lam = 1 / np.where(eligible, divisor, np.inf)
        self.outside = np.count_nonzero(eligible)  # how many could still enter
        self._offset = problem.offset.take(problem.sets.rows)
        self.index = np.empty(0, dtype=np.intp)
        self._facts = np.empty((4, 0))
        self.store = make_store(problem)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def typical_reach(self) -> float:
        """What turns a bound on a standardised column's gradient into units of lam, for a middling column."""
        reach = (self.to_lam * self.scan.deviation)[:: max(len(self.to_lam) // _SAMPLE, 1)]
        return float(reach.sum() / np.count_nonzero(reach)) if reach.any() else 1.0

    @property
    def centre(self) -> Array:
        """What was subtracted from each column, before it was divided by `scale`."""
        return self._facts[0]

    @property
    def scale(self) -> Array:
        return self._facts[1]

    @property
    def spread(self) -> Array:
        """The standard deviations of the columns as they are held."""
        return self._facts[2]

    @property
    def factor(self) -> Array:
        return self._facts[3]

    def add(self, local: Array) -> None:
        """Append some of this rank's columns, and those that the other ranks name in the same call."""
        matrix = self.problem.matrix
        local = np.sort(local)
        if not any(matrix.gather(len(local))):
            return
        self.outside -= np.count_nonzero(self.to_lam[local])
        self.to_lam[local] = 0
        scale = self.scales[local]
        centre = self.store.append(local, self.scan.mean[local], 1 / scale)
        facts = np.array([centre, scale, self.scan.deviation[local] / scale, self.factors[local]])
        parts = matrix.gather((local + matrix.begin, facts))
        self.index = np.concatenate([self.index, *(part[0] for part in parts)])
        self._facts = np.concatenate([self._facts, *(part[1] for part in parts)], axis=1)

    def strongest(self, local: Array, priority: Array, count: int) -> Array:
        """Those of this rank's candidates that are among the top `count` of all ranks'."""
        if len(local) > count:
            best = priority.argpartition(-count)[-count:]
            local = local[best]
            priority = priority[best]
        everyone = np.concatenate(self.problem.matrix.gather(priority))
        return local[priority >= np.partition(everyone, -count)[-count]] if len(everyone) > count else local

    def padded(self, coefs: list[Array]) -> Array:
        """Earlier coefficients as rows over the present set."""
        rows = np.zeros((len(coefs), len(self)))
        for row, coef in zip(rows, coefs, strict=True):
            row[: len(coef)] = coef
        return rows

    def support(self, coef: Array) -> Array:
        """Where the coefficients are not 0, in the order of X's columns."""
        used = coef.nonzero()[0]
        return used[self.index[used].argsort()]

    def log_hazard(self, coef: Array) -> Array:
        """By row: centred, with the offset."""
        support = coef.nonzero()[0]
        return self.problem.by_row(self.store.combine(support, coef[support])) + self.problem.offset

    def subproblem(self, subset: Array | slice = slice(None)) -> Subproblem:
        problem = self.problem
        settings = self.problem.settings
        factor = self.factor[subset]
        return Subproblem(
            columns=self.store.columns(subset),
            spread=np.ascontiguousarray(self.spread[subset]),
            l1=factor * settings.l1_ratio,
            ridge=factor * (1 - settings.l1_ratio),
            offset=self._offset,
            mass=problem.mass,
            saturated=problem.saturated_loss,
            null=problem.null_loss,
            tol=settings.tol,
            max_iter=settings.max_iter,
            patience=settings.max_iter,
        )
