"""The columns that a solve works on, copied out of X in standard form."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._inputs import Array
from ..._matrix.whitening import Unwhitening
from ..._penalty.groups import Groups
from ..engines.base import Subproblem
from ..problem import Problem
from ..scan import Scan
from .stores import make_store

_NEAR = 0.6  # a column whose gradient is this share of its threshold is worth having at hand
_SAMPLE = 64  # columns that stand for all
_N_FACTS = 6  # kept about each column, in these rows:
_CENTRE, _SCALE, _SPREAD, _FACTOR, _ROOT_SIZE, _SIZE = range(_N_FACTS)


class OwnCoefficients(NamedTuple):
    """Some solutions for X's own columns, on X's own scale."""

    columns: Array  # sorted: those that any of them uses
    values: Array  # (solutions, len(columns))
    deviations: Array
    centres: Array  # by solution: what X @ coef exceeds the working set's log-hazards by


class WorkingSet:
    """Columns are only ever appended, so an earlier solution keeps its meaning. All ranks hold the same set."""

    def __init__(self, problem: Problem, scan: Scan) -> None:
        self.problem = problem
        self.scan = scan
        matrix = problem.matrix
        settings = problem.settings
        factors = settings.factors
        own = slice(matrix.begin, matrix.begin + matrix.width)
        self.groups = settings.groups
        self.root_sizes = np.ones(matrix.width) if self.groups is None else np.sqrt(self.groups.sizes)
        self.factors = self.root_sizes if factors is None else self.root_sizes * factors[own]  # of l1
        self.scales = scan.deviation if settings.standardize else np.ones(matrix.width)
        if matrix.whitened:  # a fold must not rescale them, or its fit would depend on the order of the levels
            is_whitened = np.zeros(matrix.n_columns, dtype=bool)
            for factor in matrix.whitened:
                is_whitened[factor.span] = True
            self.scales = np.where(is_whitened[own], 1.0, self.scales)
        with np.errstate(invalid="ignore"):  # a constant column that is also excluded
            divisor = self.scales * self.factors
        # Turns a gradient on X's scale into the lam * l1_ratio at which that column enters. 0 for all that cannot.
        eligible = (np.minimum(divisor, scan.deviation) > 0) & (divisor < np.inf)
        self.to_lam = 1 / np.where(eligible, divisor, np.inf)
        self.outside = int(np.count_nonzero(eligible))  # how many could still enter
        self._offset = problem.offset.take(problem.sets.rows)
        self.index = np.empty(0, dtype=np.intp)
        self._facts = np.empty((_N_FACTS, 0))
        self.store = make_store(problem)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def reach(self) -> Array:
        """What turns a bound on a standardised column's gradient into its pressure. It is 0 once that is held."""
        return self.pressures(self.scan.deviation.copy())

    @cached_property
    def typical_reach(self) -> float:
        """A middling column's."""
        reach = self.reach[:: max(len(self.to_lam) // _SAMPLE, 1)]
        return float(reach.sum() / np.count_nonzero(reach)) if reach.any() else 1.0

    @property
    def centre(self) -> Array:
        """What was subtracted from each column, before it was divided by `scale`."""
        return self._facts[_CENTRE]

    @property
    def scale(self) -> Array:
        return self._facts[_SCALE]

    @property
    def spread(self) -> Array:
        """The standard deviations of the columns as they are held."""
        return self._facts[_SPREAD]

    @property
    def factor(self) -> Array:
        return self._facts[_FACTOR]

    @property
    def sizes(self) -> Array | None:
        """How many columns of each one's group are held."""
        return None if self.groups is None else self._facts[_SIZE].astype(np.intp)

    def near(self, priority: Array) -> Array:
        """The columns that are worth having at hand. A group's norm varies the less, the larger it is."""
        return (priority > (_NEAR if self.groups is None else 1 - (1 - _NEAR) / self.root_sizes)).nonzero()[0]

    def pressures(self, gradients: Array, columns: Array | slice = slice(None)) -> Array:
        """From gradients on X's scale, which may be overwritten, the lam * l1_ratio at which columns would enter.

        With groups, `columns` must hold them whole.
        """
        gradients = gradients.astype(np.float64, copy=False)
        gradients *= self.to_lam[columns]
        if self.groups is None:
            return np.abs(gradients, out=gradients)
        groups = self.groups if isinstance(columns, slice) else Groups(self.groups.codes[columns])
        return groups.norms(gradients) * (self.to_lam[columns] > 0)

    def add(self, local: Array) -> None:
        """Append some of this rank's columns, and those that the other ranks name in the same call."""
        matrix = self.problem.matrix
        local = np.sort(local)
        sizes: Array = np.ones(len(local))
        if self.groups is not None:
            local = self.groups.whole(local)
            local = local[self.scan.deviation[local] > 0]
            sizes = Groups(self.groups.codes[local]).sizes
        if not any(matrix.gather(len(local))):
            return
        self.outside -= int(np.count_nonzero(self.to_lam[local]))
        self.to_lam[local] = 0
        if "reach" in vars(self):
            self.reach[local] = 0
        scale = self.scales[local]
        centre = self.store.append(local, self.scan.mean[local], 1 / scale)
        facts = np.array(
            [centre, scale, self.scan.deviation[local] / scale, self.factors[local], self.root_sizes[local], sizes]
        )
        parts = matrix.gather((local + matrix.begin, facts))
        self.index = np.concatenate([self.index, *(part[0] for part in parts)])
        self._facts = np.concatenate([self._facts, *(part[1] for part in parts)], axis=1)

    def add_unpenalised(self) -> None:
        self.add(np.flatnonzero((self.factors == 0) & (self.scan.deviation > 0)))

    def ridge_multiplier(self) -> Array:
        """What gives each column outside the set a ridge of factor 1; 0 for the others."""
        return self.to_lam * self.root_sizes * np.sqrt(np.where(self.to_lam > 0, self.factors / self.root_sizes, 0))

    def hold_derived(self, spread: Array) -> None:
        """Note the store's last columns, which stand for all that are still outside."""
        facts = np.ones((len(self._facts), len(spread)))
        facts[_CENTRE] = 0
        facts[_SPREAD] = spread
        self._facts = np.concatenate([self._facts, facts], axis=1)
        self.index = np.append(self.index, np.full(len(spread), -1))
        self.to_lam[:] = self.outside = 0

    def n_selected(self, coef: Array) -> int:
        return int(np.count_nonzero(coef))

    def own_coefficients(self, coefs: list[Array]) -> OwnCoefficients:
        values = self.padded(coefs) / self.scale
        used = self.support(np.count_nonzero(values, axis=0))
        values = values[:, used]
        back = Unwhitening(self.problem.matrix.whitened, self.index[used])
        deviations = back.deviations(self.spread[used] * self.scale[used])
        return OwnCoefficients(back.index, back.coefs(values), deviations, (values * self.centre[used]).sum(1))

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
            ridge=factor / self._facts[_ROOT_SIZE, subset] * (1 - settings.l1_ratio),
            sizes=None if self.sizes is None else self.sizes[subset],
            offset=self._offset,
            mass=problem.mass,
            saturated=problem.saturated_loss,
            null=problem.null_loss,
            tol=settings.tol,
            max_iter=settings.max_iter,
            patience=settings.max_iter,
        )
