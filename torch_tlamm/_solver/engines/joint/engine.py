"""`JointEngine`: LAMM steps with a shared matrix in place of phi's identity, for many lanes at once.

A step is two matrix products that read each stored column once: one for all lanes' log-hazards, and one for all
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
from .lane import Fold, Lane

_LANE_ELEMENTS = 1 << 22  # rows times the lanes that run together; each holds some vectors by row...
_LEAST_LANES = 6  # ...but the default folds and the full fit always do
_SLOW = 12  # steps between two looks at whether the shared matrix has gone stale. A Lasso also begins with one


class JointEngine:
    def __init__(self, store: ColumnStore) -> None:
        self.store = store
        self.curvature = Curvature(store)
        self._flat_slots = np.empty(0, np.intp)

    def solve(self, jobs: Sequence[Job]) -> list[Answer]:
        """The jobs go side by side, each down its own lams. Those after one that diverged are left RUNNING."""
        together = max(_LANE_ELEMENTS // self.store.n_rows, _LEAST_LANES)
        parts = [jobs[begin : begin + together] for begin in range(0, len(jobs), together)]
        return [answer for part in parts for answer in self._solve_together(part)]

    def _solve_together(self, jobs: Sequence[Job]) -> list[Answer]:
        answers = [Answer.blank(job.request, len(job.sub.offset)) for job in jobs]
        live = list(zip(jobs, answers, strict=True))
        for row in count():
            live = [(job, answer) for job, answer in live if row < len(answer.report)]
            if not live:
                break
            lanes = [self._open_lane(job, row) for job, _ in live]
            self._run(lanes)
            for lane, (job, answer) in zip(lanes, live, strict=True):
                self._flat_slots = np.union1d(self._flat_slots, lane.flat_slots())
                doubted = lane.doubted_groups(self._flat_slots) if lane.status == CONVERGED else []
                if any(lane.separates(self._columns(lane, each)) for each in doubted):
                    lane.status = DIVERGED
                answer.coefs[row] = lane.point.coef
                answer.residuals[row] = lane.point.residual.take(job.engine.sets.rows)
                answer.report[row] = lane.status, lane.kkt, lane.steps, lane.point.loss
            live = [pair for pair, lane in zip(live, lanes, strict=True) if lane.status != DIVERGED]
        return answers

    def _columns(self, lane: Lane, subset: Array) -> Array:
        lines = np.diag(lane.fold.multipliers[subset])
        return combine_each(self.store, [lane.fold.slots[subset]] * len(subset), list(lines), np.float64)

    def _open_lane(self, job: Job, row: int) -> Lane:
        penalty, lams, starts, fresh = job.request
        index = row + len(lams) - len(fresh)
        if fresh[row] and index:
            starts[index] = extrapolated(starts[index - 1], starts[max(index - 2, 0)], lams, index)
        offset = np.zeros(self.store.n_rows)
        if job.sub.offset.any():
            offset[job.engine.sets.rows] = job.sub.offset
        fold = Fold(job.sub, job.engine, job.sub.columns.slots, job.sub.columns.multipliers, offset)
        return Lane(fold, self.curvature, penalty, lams[index], starts[index].copy())

    def _run(self, lanes: list[Lane]) -> None:
        self._go_to_targets(lanes)
        for step in count():
            self._take_diagonals([lane for lane in lanes if lane.status == RUNNING and lane.needs_own_diagonal])
            lanes = [lane for lane in lanes if lane.status == RUNNING]
            if not lanes:
                return
            self._cover(lanes, may_be_stale=step % _SLOW == 0 and (step > 0 or not lanes[0].penalty.concavity))
            in_threads(Lane.propose, lanes)
            self._go_to_targets(lanes)

    def _go_to_targets(self, lanes: list[Lane]) -> None:
        slots = [lane.fold.slots for lane in lanes]
        dtype = np.result_type(*(precision_for(lane.fold.sub.tol, lane.fold.sub.spread) for lane in lanes))
        shifts = combine_each(self.store, slots, [lane.move * lane.fold.multipliers for lane in lanes], dtype)

        def evaluate(line: int) -> None:
            lanes[line].try_target(shifts[line])
            shifts[line] = lanes[line].trial.residual  # the same memory serves the second product

        in_threads(evaluate, range(len(lanes)))
        for lane, line in zip(lanes, _for_each(slots, lambda union: self.store.products(union, shifts)), strict=True):
            lane.judge(line)

    def _take_diagonals(self, lanes: list[Lane]) -> None:
        if lanes:
            weights = np.array([lane.expected() for lane in lanes])
            lines = _for_each(_movable(lanes), lambda union: variances(self.store, union, weights))
            for lane, line in zip(lanes, lines, strict=True):
                lane.set_own_diagonal(line)

    def _cover(self, lanes: list[Lane], may_be_stale: bool) -> None:
        """See that the shared matrix has the columns that may move. The first lane's point stands for all."""
        curvature = self.curvature
        movable = _movable(lanes)
        slots = _union(movable)
        leader = lanes[0]
        if curvature.has_room(slots) and not (may_be_stale and curvature.is_stale(leader.expected())):
            curvature.extend(slots)
        else:
            sets = leader.fold.engine.sets
            curvature.renew(slots, Weighting(sets, leader.expected(), hazard_jumps(sets, leader.point.eta)))
        variances_an_event = curvature.variances_an_event(slots)
        for lane, own in zip(lanes, movable, strict=True):
            lane.borrow_diagonal(variances_an_event[slots.searchsorted(own)])


def combine_each(store: ColumnStore, slots: Sequence[Array], coefs: Sequence[Array], dtype: DTypeLike) -> Array:
    """(lines, n) sums of the stored columns in one product, where each line has slots of its own."""
    used = _union([own[coef != 0] for own, coef in zip(slots, coefs, strict=True)])
    lines = np.zeros((len(coefs), len(used)), dtype)
    for line, own, coef in zip(lines, slots, coefs, strict=True):
        line[used.searchsorted(own[coef != 0])] = coef[coef != 0]
    return store.combine(used, lines)


def _for_each(slots: Sequence[Array], compute: Callable[[Array], Array]) -> list[Array]:
    """`compute` gives a line for each lane over all their slots. Of that, each gets its own."""
    union = _union(slots)
    return [line[union.searchsorted(own)] for own, line in zip(slots, compute(union), strict=True)]


def _movable(lanes: Sequence[Lane]) -> list[Array]:
    return [lane.fold.slots[lane.movable] for lane in lanes]


def _union(parts: Sequence[Array]) -> Array:
    return np.flatnonzero(np.bincount(np.concatenate(parts)))
