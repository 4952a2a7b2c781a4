"""The KKT screen: check solutions from a working set against the columns outside it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.checks import Array
from ..._jit.compiler import kernel
from ..._jit.formula import Number
from ..._jit.simd import Traced, across_lanes, at
from .working_set import WorkingSet

URGENT = 1e3  # the priority of a column that is only expected to violate stays below this
_LOOSEST = 0.15  # the widest bound that may stand in for a product, as a share of the threshold
_LEAST_SINGLE = 1e-12  # a threshold, below which residuals in units of it could overflow float32
_ALL_ANCHORS = 4  # solutions, up to which all are multiplied: the kernels take four at a time


class PathResiduals(NamedTuple):
    """One path's solutions in a round."""

    values: Number  # (solutions, positions), on the host or a device; the screen overwrites them
    thresholds: Array  # lam * l1_ratio
    coming: float  # the threshold that the next round will reach


class Violations(NamedTuple):
    """What a block of columns says of the solutions."""

    excess: Array  # by solution: the KKT residual over these columns, in units of its threshold
    columns: Array  # those near or past their threshold
    priority: Array  # for those: gradient over threshold, now or at the lams to come


class Screen:
    """The residuals of a path lie close to a line, so only a few anchors among them are multiplied by all of X.

    Each other one is a blend of its two anchors plus an error, whose product with a column Cauchy-Schwarz bounds.
    The few columns that the bound cannot clear are multiplied exactly, so the screen stays exact.
    """

    def __init__(self, working: WorkingSet, batches: Sequence[PathResiduals]) -> None:
        self.set = working
        problem = working.problem
        self.scaled = [batch.values for batch in batches]  # a product above 1 / to_lam is a violation
        self.count = sum(map(len, self.scaled))
        self.slack = 0.0
        self.ahead: list[tuple[int, float]] = []
        anchors = []
        for scaled, thresholds, coming in batches:
            scaled *= (1 / problem.mass / thresholds)[:, None]
            anchors.append(self._anchors(scaled, thresholds))
            if coming < thresholds[-1]:
                self.ahead.append((sum(map(len, anchors)) - 1, thresholds[-1] / coming))
        self.anchors = problem.by_row(
            np.concatenate(anchors), working.precision if batches[-1].thresholds[-1] > _LEAST_SINGLE else np.float64
        )

    def _anchors(self, scaled: Array, thresholds: Array) -> Array:
        problem = self.set.problem
        if len(scaled) <= _ALL_ANCHORS or thresholds[-1] == thresholds[-2]:
            return scaled
        chosen = np.zeros(len(scaled), dtype=bool)
        loosest = _LOOSEST / self.set.typical_reach
        self.slack = max(self.slack, _choose_anchors(scaled, 1 / thresholds, problem.inverse_share, loosest, chosen))
        return scaled[chosen]

    def inspect(self, block: slice, products: Array) -> Violations:
        """Return what a block's products say. With groups, the block must be all of this rank's columns."""
        working = self.set
        entry_lams = working.entry_lams(products, block)
        priority = entry_lams.max(0)
        doubt = priority + self.slack * working.reach[block] if self.slack else priority
        suspects = (doubt > 1).nonzero()[0]
        excess = np.zeros(self.count)
        if len(suspects):
            exact = entry_lams[:, suspects] if len(entry_lams) == self.count else self._exactly(suspects + block.start)
            over = exact - 1
            excess = (over * working.factors[block][suspects]).max(1, initial=0)
            worst = over.max(0, initial=0)
            # Those that violate soonest go first, so that every round settles at least one more solution.
            urgent = URGENT * (len(over) - (over > 0).argmax(0)) + np.log1p(worst)
            priority[suspects] = np.where(worst > 0, urgent, priority[suspects])
        for row, factor in self.ahead:
            np.maximum(priority, np.minimum(entry_lams[row] * factor, URGENT), out=priority)
        near = working.near(priority)
        return Violations(excess, near + block.start, priority[near])

    def _exactly(self, index: Array) -> Array:
        problem = self.set.problem
        scaled = self.scaled[0] if len(self.scaled) == 1 else np.concatenate(self.scaled)
        return self.set.entry_lams(problem.matrix.products_at(index, problem.order[: scaled.shape[1]], scaled), index)


@across_lanes
def _squared_error(lines: Any, blend: Any, weight: Any) -> list[Traced]:
    before, line, after = lines
    error = line - before - blend * (after - before)
    return [weight * error * error]


@kernel()
def _choose_anchors(scaled: Array, place: Array, weight: Array, loosest: float, chosen: Array) -> float:
    """Flag anchors as far apart as keeps each bound below `loosest`, and return the widest bound."""
    before = 0
    after = len(scaled) - 1
    slack = 0.0
    chosen[0] = True
    while before < after:
        widest = 0.0
        row = after - 1
        while row > before and widest < loosest:
            blend = (place[row] - place[before]) / (place[after] - place[before])
            squared = _squared_error(len(weight), at(scaled, (before, row, after), 0), blend, at(weight, 0))[0]
            widest = max(widest, math.sqrt(squared)) if squared < math.inf else math.inf
            row = row - 1
        if widest < loosest:
            chosen[after] = True
            before = after
            after = len(scaled) - 1
            slack = max(slack, widest)
        else:
            after -= (after - before + 2) // 3  # a third of the way back
    return slack
