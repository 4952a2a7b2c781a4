"""`JointEngine`: LAMM steps with a shared matrix in place of phi's identity, for many fits at once.

A step is two matrix products that read each stored column once: one for all fits' log-hazards, and one for all
their gradients. The store does those, on the host or on a device. The rest is small, and runs on the host in float64.
"""

from collections.abc import Callable, Sequence
from itertools import count

import numpy as np
from numpy.typing import DTypeLike

from ...._cox.likelihood import hazard_jumps
from ...._inputs.checks import Array
from ...._jit.threads import in_threads
from ...._matrix.stores.base import ColumnStore
from ...stopping import CONVERGED, DIVERGED, RUNNING
from ..base import Answer, Job, extrapolated, precision_for
from .curvature import Curvature, Weighting, variances
from .fit import Fold, JointFit

_FIT_ELEMENTS = 1 << 22  # rows times the fits that run together; each holds some vectors by row...
_LEAST_FITS = 6  # ...but the default folds and the full fit always do
_STEPS_A_STALENESS_TEST = (
    12  # steps between two looks at whether the shared matrix has gone stale. A Lasso also begins with one
)


class JointEngine:
    _flat_slots = np.empty(0, np.intp)  # along which some fit has found the loss all but flat

    def __init__(self, store: ColumnStore) -> None:
        self.store = store
        self.curvature = Curvature(store)

    def solve(self, jobs: Sequence[Job]) -> list[Answer]:
        """Return an answer for each job.

        The jobs go side by side, each down its own lams. Those after one that diverged are left RUNNING.
        """
        together = max(_FIT_ELEMENTS // self.store.n_rows, _LEAST_FITS)
        parts = [jobs[begin : begin + together] for begin in range(0, len(jobs), together)]
        return [answer for part in parts for answer in self._solve_together(part)]

    def _solve_together(self, jobs: Sequence[Job]) -> list[Answer]:
        answers = [Answer.blank(job.request, len(job.sub.offset)) for job in jobs]
        live = list(zip(jobs, answers, strict=True))
        for row in count():
            live = [(job, answer) for job, answer in live if row < len(answer.report)]
            if not live:
                break
            fits = [self._open_fit(job, row) for job, _ in live]
            self._run(fits)
            for fit, (job, answer) in zip(fits, live, strict=True):
                self._flat_slots = np.union1d(self._flat_slots, fit.flat_slots())
                doubted = fit.doubted_groups(self._flat_slots) if fit.status == CONVERGED else []
                if any(fit.separates(self._columns(fit, each)) for each in doubted):
                    fit.status = DIVERGED
                answer.coefs[row] = fit.point.coef
                answer.residuals[row] = fit.point.residual.take(job.engine.sets.rows)
                answer.report[row] = fit.status, fit.kkt, fit.steps, fit.point.loss
            live = [pair for pair, fit in zip(live, fits, strict=True) if fit.status != DIVERGED]
        return answers

    def _columns(self, fit: JointFit, subset: Array) -> Array:
        lines = np.diag(fit.fold.multipliers[subset])
        return combine_each(self.store, [fit.fold.slots[subset]] * len(subset), list(lines), np.float64)

    def _open_fit(self, job: Job, row: int) -> JointFit:
        penalty, lams, starts, fresh = job.request
        index = row + len(lams) - len(fresh)
        if fresh[row] and index:
            starts[index] = extrapolated(starts[index - 1], starts[max(index - 2, 0)], lams, index)
        offset = np.zeros(self.store.n_rows)
        if job.sub.offset.any():
            offset[job.engine.sets.rows] = job.sub.offset
        fold = Fold(job.sub, job.engine, job.sub.columns.slots, job.sub.columns.multipliers, offset)
        return JointFit(fold, self.curvature, penalty, lams[index], starts[index].copy())

    def _run(self, fits: list[JointFit]) -> None:
        self._go_to_targets(fits)
        for step in count():
            self._take_diagonals([fit for fit in fits if fit.status == RUNNING and fit.needs_own_diagonal])
            fits = [fit for fit in fits if fit.status == RUNNING]
            if not fits:
                return
            self._cover(
                fits, may_be_stale=step % _STEPS_A_STALENESS_TEST == 0 and (step > 0 or not fits[0].penalty.concavity)
            )
            in_threads(JointFit.propose, fits)
            self._go_to_targets(fits)

    def _go_to_targets(self, fits: list[JointFit]) -> None:
        slots = [fit.fold.slots for fit in fits]
        dtype = np.result_type(*(precision_for(fit.fold.sub.tol, fit.fold.sub.spread) for fit in fits))
        shifts = combine_each(self.store, slots, [fit.move * fit.fold.multipliers for fit in fits], dtype)

        def evaluate(line: int) -> None:
            fits[line].try_target(shifts[line])
            shifts[line] = fits[line].trial.residual  # the same memory serves the second product

        in_threads(evaluate, range(len(fits)))
        for fit, line in zip(fits, _for_each(slots, lambda union: self.store.products(union, shifts)), strict=True):
            fit.judge(line)

    def _take_diagonals(self, fits: list[JointFit]) -> None:
        if fits:
            weights = np.array([fit.expected() for fit in fits])
            lines = _for_each(_movable(fits), lambda union: variances(self.store, union, weights))
            for fit, line in zip(fits, lines, strict=True):
                fit.set_own_diagonal(line)

    def _cover(self, fits: list[JointFit], may_be_stale: bool) -> None:
        """See that the shared matrix has the columns that may move. The first fit's point stands for all."""
        curvature = self.curvature
        movable = _movable(fits)
        slots = _union(movable)
        leader = fits[0]
        if curvature.has_room(slots) and not (may_be_stale and curvature.is_stale(leader.expected())):
            curvature.extend(slots)
        else:
            sets = leader.fold.engine.sets
            curvature.renew(slots, Weighting(sets, leader.expected(), hazard_jumps(sets, leader.point.eta)))
        variances_an_event = curvature.variances_an_event(slots)
        for fit, own in zip(fits, movable, strict=True):
            fit.borrow_diagonal(variances_an_event[slots.searchsorted(own)])


def combine_each(store: ColumnStore, slots: Sequence[Array], coefs: Sequence[Array], dtype: DTypeLike) -> Array:
    """Return (lines, n) sums of the stored columns in one product, where each line has slots of its own."""
    used = _union([own[coef != 0] for own, coef in zip(slots, coefs, strict=True)])
    lines = np.zeros((len(coefs), len(used)), dtype)
    for line, own, coef in zip(lines, slots, coefs, strict=True):
        line[used.searchsorted(own[coef != 0])] = coef[coef != 0]
    return store.combine(used, lines)


def _for_each(slots: Sequence[Array], compute: Callable[[Array], Array]) -> list[Array]:
    """Return each fit's own part of the lines that `compute` gives over all their slots."""
    union = _union(slots)
    return [line[union.searchsorted(own)] for own, line in zip(slots, compute(union), strict=True)]


def _movable(fits: Sequence[JointFit]) -> list[Array]:
    return [fit.fold.slots[fit.movable] for fit in fits]


def _union(parts: Sequence[Array]) -> Array:
    return np.flatnonzero(np.bincount(np.concatenate(parts)))
