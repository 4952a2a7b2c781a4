"""The columns that a solve works on, in standard form. Nothing outside this package sees how they are held."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._cox.kernels import hessian_products
from ..._inputs.checks import Array, to_numpy, to_tensor
from ..._jit.simd import LANES
from ..._jit.threads import in_threads
from ..._matrix.whitening import Unwhitening
from ..._penalty.formulas.lasso import LASSO
from ..._penalty.groups import Groups
from ..engines.base import Answer, Engine, Subproblem, precision_for
from ..engines.choose import Route
from ..engines.joint.engine import combine_each
from ..problem import Problem
from ..scan import Scan
from .pool import ColumnPool
from .stores import FoldStore, PooledStore, make_store

_NEAR = 0.6  # a column whose gradient is this share of its threshold is worth having at hand
_BLOCK_ELEMENTS = 1 << 22  # of float64 columns, made at once from a set that is too large to copy whole
WORTH_THREADS = 1 << 19  # elements in all working sets
_ROWS_WORTH_THREADS = 1 << 17  # in all folds
_LARGE_X = 1 << 26  # elements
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
    """Columns are only ever appended, so an earlier solution keeps its meaning. All ranks hold the same set.

    A `subset` counts along the set. `pool` is shared by the working sets of one fit.
    """

    def __init__(self, problem: Problem, scan: Scan, pool: ColumnPool | None = None) -> None:
        self.problem = problem
        self.pool = pool or ColumnPool(problem.matrix)
        self.scan = scan
        matrix = problem.matrix
        settings = problem.settings
        factors = settings.factors
        self.groups = settings.groups
        self.root_sizes = np.ones(matrix.width) if self.groups is None else np.sqrt(self.groups.sizes)
        self.factors = self.root_sizes if factors is None else self.root_sizes * factors[matrix.own]  # of l1
        self.scales = np.where(matrix.is_unscaled | (not settings.standardize), 1.0, scan.deviation)
        if matrix.whitened:  # a fold must not rescale them, or its fit would depend on the order of the levels
            self.scales = np.where(matrix.is_whitened, 1.0, self.scales)
        with np.errstate(invalid="ignore"):  # a constant column that is also excluded
            divisor = self.scales * self.factors
        # Turns a gradient on X's scale into the lam * l1_ratio at which that column enters. 0 for all that cannot.
        eligible = (np.minimum(divisor, scan.deviation) > 0) & (divisor < np.inf)
        self.to_lam = 1 / np.where(eligible, divisor, np.inf)
        self.outside = int(np.count_nonzero(eligible))  # how many could still enter
        self._offset = problem.offset.take(problem.sets.rows)
        self.index = np.empty(0, dtype=np.intp)
        self._facts = np.empty((_N_FACTS, 0))
        self._store: FoldStore = make_store(problem)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A `CoxPath` that was pickled with format 2 has a set without a pool, and another name for its store."""
        vars(self).update(state)
        if "store" in state:
            self._store = vars(self).pop("store")
            self.pool = ColumnPool(self.problem.matrix)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def engine(self) -> Engine:
        """The one that takes its subproblems."""
        return self._store.engine

    @property
    def is_pooled(self) -> bool:
        return isinstance(self._store, PooledStore)

    @property
    def route(self) -> Route:
        return self.pool.route if self.is_pooled else Route.COPIED

    @property
    def is_large(self) -> bool:
        """Whether it is solved together with the other sets of its pool."""
        return self.route >= Route.JOINT

    @property
    def has_equal_factors(self) -> bool:
        return self.groups is None and self.problem.settings.factors is None

    @property
    def precision(self) -> type[np.floating]:
        """That of the residuals in a pass over X. Where passes are a large cost, it is the least that serves tol."""
        return self._least_precision if self.is_large or self.problem.matrix.elements > _LARGE_X else np.float64

    @cached_property
    def _least_precision(self) -> type[np.floating]:
        varies = self.scan.deviation > 0
        return precision_for(self.problem.settings.tol, self.scan.deviation[varies] / self.scales[varies])

    @cached_property
    def reach(self) -> Array:
        """What turns a bound on a standardised column's gradient into its entry lam. It is 0 once that is held."""
        return self.entry_lams(self.scan.deviation.copy())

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

    def near(self, priority: Array, columns: Array | slice = slice(None)) -> Array:
        """Return which of the columns are worth having at hand. A group's norm varies the less, the larger it is."""
        return (priority > (_NEAR if self.groups is None else 1 - (1 - _NEAR) / self.root_sizes[columns])).nonzero()[0]

    def entry_lams(self, gradients: Array, columns: Array | slice = slice(None)) -> Array:
        """Return the lam * l1_ratio at which each column would enter.

        The gradients are on X's scale, and may be overwritten. With groups, `columns` must hold them whole.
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
        if not any(counts := matrix.gather(len(local))):
            return
        self.outside -= int(np.count_nonzero(self.to_lam[local]))
        self.to_lam[local] = 0
        if "reach" in vars(self):
            self.reach[local] = 0
        scale = self.scales[local]
        self.make_room(sum(counts))
        centre = self._store.append(local, self.scan.mean[local], 1 / scale)
        facts = np.array(
            [centre, scale, self.scan.deviation[local] / scale, self.factors[local], self.root_sizes[local], sizes]
        )
        parts = matrix.gather((local + matrix.begin, facts))
        self.index = np.concatenate([self.index, *(part[0] for part in parts)])
        self._facts = np.concatenate([self._facts, *(part[1] for part in parts)], axis=1)

    def make_room(self, extra: int, nonzeros: int = 0) -> None:
        """Move to the pool, if the set would be large with so many more columns or so many non-zeros."""
        if self.pool.open_if_large(len(self) + extra, nonzeros) and not self.is_pooled:
            self._store = store = PooledStore(self.problem, self.pool, self.scan.mean)
            self._facts[_CENTRE] = store.take_over(self.index, 1 / self.scale)

    def cheap_columns(self, lams: int) -> int:
        """Return how many more columns, carried through so many lams, cost less than another round is likely to."""
        return self._store.cheap_columns(lams)

    def release(self, coef: Array) -> None:
        """The fit is over. Of the pool, keep only the columns that these coefficients use."""
        self.pool.keep(self.index[coef.nonzero()[0]] if self.is_pooled else self.index[:0])

    def add_unpenalised(self) -> None:
        self.add(np.flatnonzero((self.factors == 0) & (self.scan.deviation > 0)))

    def ridge_multiplier(self) -> Array:
        """Return what gives each column outside the set a ridge of factor 1; 0 for the others."""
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

    def own_means(self, columns: Array) -> Array | None:
        """Return the means of some of X's own columns, which must hold each factor whole.

        None if they are spread over ranks.
        """
        matrix = self.problem.matrix
        if matrix.width < matrix.n_columns:
            return None
        return Unwhitening(matrix.whitened, columns).means(self.scan.mean[columns])

    def strongest(self, local: Array, priority: Array, count: int) -> Array:
        """Return those of this rank's candidates that are among the top `count` of all ranks'."""
        if len(local) > count:
            best = priority.argpartition(-count)[-count:]
            local = local[best]
            priority = priority[best]
        everyone = np.concatenate(self.problem.matrix.gather(priority))
        return local[priority >= np.partition(everyone, -count)[-count]] if len(everyone) > count else local

    def padded(self, coefs: list[Array]) -> Array:
        """Return earlier coefficients as rows over the present set."""
        rows = np.zeros((len(coefs), len(self)))
        for row, coef in zip(rows, coefs, strict=True):
            row[: len(coef)] = coef
        return rows

    def support(self, coef: Array) -> Array:
        """Return where the coefficients are not 0, in the order of X's columns."""
        used = coef.nonzero()[0]
        return used[self.index[used].argsort()]

    def log_hazard(self, coef: Array) -> Array:
        """Return the centred log-hazards by row, with the offset."""
        return self.risk_score(coef) + self.problem.offset

    def risk_score(self, coef: Array) -> Array:
        """Return the centred scores by row, without the offset."""
        support = coef.nonzero()[0]
        return self._store.combine(support, coef[support])

    def columns(self, subset: Array | slice = slice(None)) -> Array:
        """Return (columns, n) values by row, in float64."""
        return self.problem.by_row(self._store.dense(subset))

    def blocks(self, subset: Array) -> list[Array]:
        """Return the subset in pieces whose `columns` take little memory."""
        step = max(_BLOCK_ELEMENTS // self.problem.matrix.n_rows, LANES) // LANES * LANES
        return np.split(subset, range(step, len(subset), step))

    def products(self, weights: Array, subset: Array | slice = slice(None)) -> Array:
        """Return (lines, columns) products, for (lines, n) weights by row."""
        return self._store.products(subset, weights)

    def information(self, coef: Array, subset: Array) -> Array:
        """Return the Hessian of the summed loss over some of the columns, in float64."""
        problem = self.problem
        eta = self.log_hazard(coef)
        if self.is_pooled and (multiply := hessian_products(problem.sets, eta)) is not None:
            lines = np.concatenate(
                [self.products(multiply(self.columns(part)), subset) for part in self.blocks(subset)]
            )
            return (lines + lines.T) / 2
        likelihood = problem.host_likelihood
        terms = likelihood.terms(to_tensor(eta[problem.order]))
        return to_numpy(likelihood.hessian(terms, to_tensor(self._store.dense(subset))))

    def refit(self, subset: Array | slice, start: Array, offset: Array | None = None) -> Answer:
        """Return the unpenalised fit on some columns. An `offset` by row replaces the problem's."""
        sub = self.subproblem(subset)
        return self.engine.refit(sub if offset is None else sub._replace(offset=offset[self.problem.sets.rows]), start)

    def trial_refit(self, subset: Array, start: Array) -> Answer:
        """Return a `refit` of which only the loss matters.

        On a large set it stops at tol, and so takes far fewer steps.
        """
        if not self.is_large:
            return self.refit(subset, start)
        return self.engine.solve(self.subproblem(subset)._replace(sizes=None), LASSO, np.zeros(1), start[None].copy())

    def subproblem(self, subset: Array | slice = slice(None)) -> Subproblem:
        problem = self.problem
        settings = self.problem.settings
        factor = self.factor[subset]
        return Subproblem(
            columns=self._store.columns(subset),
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


def add_to_each(sets: Sequence[WorkingSet], columns: Sequence[Array]) -> None:
    """`add` for the sets of one pool, which then reads X once for all of them."""
    if not sets:
        return
    first = sets[0]
    matrix = first.problem.matrix
    if first.route == Route.DEVICE:  # a batch carries every column through every fold in any case
        union = np.flatnonzero(np.bincount(np.concatenate(columns)))
        columns = [union[each.to_lam[union] > 0] for each in sets]
    extra = [sum(matrix.gather(len(each))) for each in columns]
    largest = max(len(each) + more for each, more in zip(sets, extra, strict=True))
    if first.groups is not None:
        largest += max(extra) * max(matrix.gather(int(first.groups.sizes.max(initial=1))))
    if is_pooled := first.pool.open_if_large(largest):
        first.pool.fetch(np.concatenate(columns), first.scan.mean)
    is_large = largest * len(sets) * matrix.n_rows > WORTH_THREADS
    pairs = list(zip(sets, columns, strict=True))
    in_threads(lambda pair: pair[0].add(pair[1]), pairs, worthwhile=is_large and matrix.thread_safe and not is_pooled)


def have_rows_for_threads(sets: Sequence[WorkingSet]) -> bool:
    """Return whether work that takes each of their rows only a few times gains by running the sets side by side."""
    return len(sets) * sets[0].problem.matrix.n_rows > _ROWS_WORTH_THREADS


def risk_scores(sets: Sequence[WorkingSet], coefs: Sequence[Array]) -> Sequence[Array]:
    """Return each set's `risk_score`, in one product where they share their columns."""
    pairs = list(zip(sets, coefs, strict=True))
    if not all(each.is_pooled and each.pool is sets[0].pool for each in sets):
        worthwhile = have_rows_for_threads(sets) and not any(each.is_pooled for each in sets)
        return in_threads(lambda pair: pair[0].risk_score(pair[1]), pairs, worthwhile=worthwhile)
    held = [each.subproblem(slice(len(coef))).columns for each, coef in pairs]
    scaled = [coef * columns.multipliers for coef, columns in zip(coefs, held, strict=True)]
    sums = combine_each(sets[0].pool.store, [columns.slots for columns in held], scaled, sets[0].precision)
    return list(sums)
