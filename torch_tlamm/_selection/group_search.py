"""`SubsetSearch` where groups are charged, added and dropped whole."""

import numpy as np

from .._inputs.checks import Array
from .._penalty.groups import Groups
from .._solver.engines.base import groups_of
from .subset_search import CANDIDATES, JITTER, TRIES, Candidate, SubsetSearch


class GroupSearch(SubsetSearch):
    """A support is still a set of columns. Each pays the base charge, and each group for its choice among all."""

    def price(self, chosen: frozenset[int]) -> float:
        if self.charge is not None:
            return self.charge * len(chosen)
        return self.base * len(chosen) + (self.full_charge - self.base) * self.size_of(chosen)

    def size_of(self, chosen: frozenset[int]) -> int:
        assert self.set.sizes is not None
        return round((1 / self.set.sizes[list(chosen)]).sum())

    def ranking(self, strength: Array) -> list[list[int]]:
        groups = self._groups()
        norms = groups.norms(self.set.padded([strength])[0]) / np.sqrt(groups.sizes)
        return sorted((unit for unit in self._units() if norms[unit[0]]), key=lambda unit: -norms[unit[0]])

    def moves(self, current: Candidate) -> list[frozenset[int]]:
        """Return additions by their score tests and drops by their Wald tests, and the swaps of the best of each."""
        working = self.set
        chosen = current.chosen
        gradient = self.gradient(current)
        units = [unit for unit in self._units() if working.factor[unit[0]]]
        outside = [unit for unit in units if unit[0] not in chosen]
        outside = sorted(outside, key=lambda unit: -np.square(gradient[unit]).mean())[: CANDIDATES // 2]
        inside = self.always + sorted(chosen)
        both = np.array(inside + [j for unit in outside for j in unit], dtype=np.intp)
        place = np.zeros(len(working), dtype=np.intp)
        place[both] = np.arange(len(both))
        coef = working.padded([current.solution.coef])[0]
        hessian = working.information(coef, both) / np.outer(working.spread[both], working.spread[both])
        hessian += JITTER * self.mass * np.eye(len(both))
        covariance = np.linalg.inv(hessian[: len(inside), : len(inside)])
        unexplained = hessian - hessian[:, : len(inside)] @ covariance @ hessian[: len(inside)]

        def test(values: Array, variance: Array, unit: list[int]) -> float:
            block = variance[np.ix_(place[unit], place[unit])]
            return float(values[unit] @ np.linalg.lstsq(block, values[unit], None)[0])

        adds = [(-test(gradient, unexplained, unit), set(unit)) for unit in outside]
        drops = [(test(coef * working.spread, covariance, unit), set(unit)) for unit in units if unit[0] in chosen]
        moves = [(change, chosen ^ unit) for change, unit in adds + drops]
        moves += [(gain + loss, (chosen - old) | new) for gain, new in adds for loss, old in drops]
        return [
            move for _, move in sorted(moves, key=lambda pair: pair[0] / self.weight_unit + self.price(pair[1]))[:TRIES]
        ]

    def _groups(self) -> Groups:
        groups = groups_of(self.set.sizes)
        assert groups is not None
        return groups

    def _units(self) -> list[list[int]]:
        ends = np.flatnonzero(np.diff(self._groups().codes)) + 1
        return [unit.tolist() for unit in np.split(np.arange(len(self.set)), ends) if len(unit)]
