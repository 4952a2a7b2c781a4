"""Check solutions from a working set against the columns outside it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compiled import use_kernels
from .._inputs import Array
from .working_set import WorkingSet

NEAR = 0.6  # a column whose gradient is this share of its threshold is worth having at hand
_URGENT = 1e3  # the priority of a column that is only expected to violate stays below this
_ANCHOR_EVERY = 6
_WIDE = 1200  # columns, below which the bounds cost more than the products they save
_LOOSEST = 0.15  # the widest bound that may stand in for a product, as a share of the threshold


class Batch(NamedTuple):
    """One chain's solutions in a round."""

    residuals: Array  # (solutions, positions)
    thresholds: Array  # lam * l1_ratio
    coming: float  # the threshold that the next round will reach


class Sighting(NamedTuple):
    """What a block of columns says of the solutions."""

    excess: Array  # by solution: the KKT residual over these columns, in units of its threshold
    columns: Array  # those near or past their threshold
    priority: Array  # for those: gradient over threshold, now or at the lams to come


class Check:
    """The residuals of a path lie close to a line, so only a few anchors among them are multiplied by all of X.

    Each other one is a blend of its two anchors plus an error, whose product with a column Cauchy-Schwarz bounds.
    The few columns that the bound cannot clear are multiplied exactly, so the check stays exact.
    """

    def __init__(self, working: WorkingSet, batches: Sequence[Batch]) -> None:
        self.set, problem = working, working.problem
        self.scaled = np.concatenate([batch.residuals for batch in batches])
        self.scaled *= 1 / (
            np.concatenate([batch.thresholds for batch in batches])[:, None] * problem.outcome._total_mass
        )
        anchors: list[int] = []
        self.slack, self.ahead, begin = 0.0, [], 0
        for batch in batches:
            chosen = self._anchors(self.scaled[begin : begin + len(batch.thresholds)], batch.thresholds)
            anchors += [begin + row for row in chosen]
            begin += len(batch.thresholds)
            if batch.coming < batch.thresholds[-1]:
                self.ahead.append((len(anchors) - 1, batch.thresholds[-1] / batch.coming))
        self.anchors = problem.by_row(self.scaled[anchors])  # a product above 1 / to_lam is a violation

    def _anchors(self, scaled: Array, thresholds: Array) -> Sequence[int]:
        count, problem = len(scaled), self.set.problem
        if (
            count <= 4
            or problem.matrix.width < _WIDE
            or not use_kernels(problem.matrix.device)
            or thresholds[-1] == thresholds[-2]
        ):
            return range(count)
        rows = np.arange(count)
        before = rows - rows % _ANCHOR_EVERY
        after, place = np.minimum(before + _ANCHOR_EVERY, count - 1), 1 / thresholds
        blend = (place - place[before]) / np.maximum(place[after] - place[before], np.finfo(float).tiny)
        error = scaled - scaled[before] - blend[:, None] * (scaled[after] - scaled[before])
        weight = problem.outcome._total_mass / problem.outcome._mass[problem.sets.rows]
        bound = np.sqrt(np.einsum("bi,bi,i->b", error, error, weight))
        exact = (rows == before) | (rows == after) | ~(bound * self.set.typical_reach < _LOOSEST)
        self.slack = max(self.slack, bound[~exact].max(initial=0))
        return exact.nonzero()[0].tolist()

    def sight(self, block: slice, products: Array) -> Sighting:
        working, to_lam = self.set, self.set.to_lam[block]
        products = np.abs(products, out=products)
        priority = (products.max(0) if len(products) > 1 else products[0]) * to_lam
        doubt = priority + self.slack * working.scan.deviation[block] * to_lam if self.slack else priority
        suspects, excess = (doubt > 1).nonzero()[0], np.zeros(len(self.scaled))
        if len(suspects):
            exact = (
                products[:, suspects] if len(products) == len(excess) else np.abs(self._exactly(suspects + block.start))
            )
            over = exact * to_lam[suspects] - 1
            excess = (over * working.factors[block][suspects]).max(1, initial=0)
            # Those that violate soonest go first, so that every round settles at least one more solution.
            soonest = (over > 0).argmax(0)
            urgent = _URGENT * (len(over) - soonest) + np.log1p(over.max(0, initial=0))
            priority[suspects] = np.where(over.max(0) > 0, urgent, priority[suspects])
        for row, factor in self.ahead:
            np.maximum(priority, np.minimum(products[row] * to_lam * factor, _URGENT), out=priority)
        near = (priority > NEAR).nonzero()[0]
        return Sighting(excess, near + block.start, priority[near])

    def _exactly(self, index: Array) -> Array:
        problem = self.set.problem
        return problem.matrix.products_at(index, problem.order[: self.scaled.shape[1]], self.scaled)
