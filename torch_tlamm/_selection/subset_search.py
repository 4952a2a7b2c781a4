"""The search for the support with the lowest information criterion: prune path points, then add, drop and swap."""

import math
from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array
from .._model.records import ICResult
from .._solver import stopping
from .._solver.engines.base import Solution
from .._solver.path.solver import PathSolver

_STARTS = 3  # pruned supports that the local search starts from
CANDIDATES = 40  # columns weighed for entry at each move
TRIES = 4  # moves refitted exactly, in the order that the quadratic model ranks them
_SPARE = 20  # features beyond the best size in a start that is pruned from above
_OVERSHOOT = 3  # sizes tried past the best, on one ranking
_SWAPS = 2  # weighed for each feature in the support
_EVENTS_A_UNIT = 3  # the base charge is log(events / this), a little below BIC's...
_LEAST_BASE = 2.0  # ...but never below AIC's
_LARGEST_POOL = 0.25  # share of the columns; with more, being prognostic on its own marks no column out
_LEAST_GAIN = 1e-6  # of the criterion, for a move to count
JITTER = 1e-9  # keeps the Hessian of dependent columns invertible


class Candidate(NamedTuple):
    criterion: float
    chosen: frozenset[int]  # penalised columns, as positions in the working set
    solution: Solution
    origin: int  # the path point it came from


class SubsetSearch:
    def __init__(self, solver: PathSolver, charge: float | None, limit: int, weight_unit: float) -> None:
        """`weight_unit` is the weight that counts as one observation."""
        self.solver = solver
        self.set = solver.set
        self.problem = solver.problem
        self.charge = charge
        self.always = np.flatnonzero(self.set.factor == 0).tolist()
        self.limit = limit - len(self.always)
        self.weight_unit = weight_unit
        self.mass = self.problem.mass
        events = float(self.problem.sets.share.sum()) / weight_unit
        scan = self.set.scan
        eligible = (scan.deviation > 0) & (self.set.factors > 0) & (self.set.factors < np.inf)
        matrix = self.problem.matrix
        n_eligible = sum(matrix.gather(round((eligible / self.set.root_sizes**2).sum())))
        self.base = max(math.log(events / _EVENTS_A_UNIT), _LEAST_BASE)
        self.full_charge = self.base + 2 * math.log(max(n_eligible, 1))
        # A column that would pay the full charge on its own is no chance find among p, but one of a few.
        gradient = solver.entry * np.where(eligible, self.set.factors, 0) * self.set.scales / weight_unit
        prognostic = eligible & ((self.mass * gradient) ** 2 > self.full_charge * events * scan.deviation**2)
        self.prognostic = np.concatenate(matrix.gather(prognostic))
        self.prognostic &= self.prognostic.sum() <= n_eligible * _LARGEST_POOL
        self.pool = int(self.prognostic.sum())
        self.seen: dict[frozenset[int], Candidate] = {}
        self.wide: list[tuple[frozenset[int], Array, int]] = []
        self.visited: set[tuple[frozenset[int], int]] = set()
        self.refit(frozenset(), solver.null.coef, 0)

    @property
    def best(self) -> Candidate:
        return min(self.seen.values(), key=lambda candidate: candidate.criterion)

    @property
    def best_size(self) -> int:
        return self.size_of(self.best.chosen)

    def size_of(self, chosen: frozenset[int]) -> int:
        return len(chosen)

    def ranking(self, strength: Array) -> list[list[int]]:
        """Return what is added or dropped as one, strongest first."""
        return np.argsort(-strength, kind="stable")[: np.count_nonzero(strength), None].tolist()

    def price(self, chosen: frozenset[int]) -> float:
        if self.charge is not None:
            return self.charge * len(chosen)
        few = int(self.prognostic[self.set.index[list(chosen)]].sum())
        ways = math.comb(self.pool, min(few, self.pool // 2))
        return few * self.base + 2 * math.log(ways) + (len(chosen) - few) * self.full_charge

    def refit(self, chosen: frozenset[int], near: Array, origin: int) -> Candidate:
        if chosen not in self.seen:
            subset = np.array(self.always + sorted(chosen), dtype=np.intp)
            coef = self.set.padded([near])[0]
            solution = self.set.trial_refit(subset, coef[subset]).solutions()[0]
            coef[:] = 0
            coef[subset] = solution.coef
            usable = solution.status == stopping.CONVERGED and (len(chosen) <= self.limit or not chosen)
            criterion = 2 * self.mass / self.weight_unit * solution.loss + self.price(chosen) if usable else math.inf
            self.seen[chosen] = Candidate(criterion, chosen, solution._replace(coef=coef), origin)
        return self.seen[chosen]

    def prune(self, point: int) -> None:
        """Refit the k largest coefficients of a path point, for k around the best size so far."""
        coef = self.solver.paths[0].solved[point].coef
        strength = np.abs(coef) * self.set.spread[: len(coef)] * (self.set.factor[: len(coef)] > 0)
        ranking = self.ranking(strength)[: max(self.limit, 0)]
        size = lowest_at = max(min(self.best_size - _OVERSHOOT, len(ranking)), 1)
        lowest = math.inf
        while size <= min(len(ranking), max(lowest_at, self.best_size) + _OVERSHOOT):
            criterion = self.refit(frozenset().union(*ranking[:size]), coef, point).criterion
            lowest, lowest_at = min((lowest, lowest_at), (criterion, size))
            size += 1
        if len(ranking) > self.best_size + _OVERSHOOT:
            self.wide.append((frozenset().union(*ranking[: self.best_size + _SPARE]), coef, point))

    def finish(self) -> Candidate:
        """Search locally, then look through all of X for columns that the working set lacks, until nothing improves."""
        usable = [each for each in self.seen.values() if each.criterion < math.inf]
        starts = sorted(usable, key=lambda candidate: candidate.criterion)[:_STARTS]
        # Many features of like strength hide each other and show little gain one by one, so also prune from above.
        starts += [self.refit(*each) for each in self.wide[:: max(len(self.wide) // _STARTS, 1)]]
        for start in starts:
            if start.criterion < math.inf:
                self._descend(start)
        while True:
            best = self.problem.matrix.agreed(self.best)
            self._widen(best)
            self._descend(best)
            if self.problem.matrix.agreed(self.best.chosen) == best.chosen:
                return self._polished(best)

    def table(self) -> ICResult:
        lowest: dict[int, float] = {}
        for each in self.seen.values():
            lowest[len(each.chosen)] = min(each.criterion, lowest.get(len(each.chosen), math.inf))
        sizes = sorted(size for size, criterion in lowest.items() if criterion < math.inf)
        return ICResult(np.array(sizes), np.array([lowest[size] for size in sizes]))

    def gradient(self, candidate: Candidate) -> Array:
        """Return the gradient of the summed loss, for the working set's columns at variance 1."""
        return self.set.products(self._residual(candidate)[None])[0] / self.set.spread

    def _polished(self, candidate: Candidate) -> Candidate:
        """Return the candidate with the coefficients of a full refit, where the search has made do with less."""
        if not self.set.is_large or not candidate.chosen:
            return candidate
        coef = candidate.solution.coef.copy()
        subset = np.array(self.always + sorted(candidate.chosen), dtype=np.intp)
        solution = self.problem.matrix.agreed(self.set.refit(subset, coef[subset]).solutions()[0])
        coef[subset] = solution.coef
        return candidate._replace(solution=solution._replace(coef=coef))

    def _residual(self, candidate: Candidate) -> Array:
        return self.problem.engine.summed_loss(self.set.log_hazard(candidate.solution.coef), with_gradient=True)[1]

    def _widen(self, candidate: Candidate) -> None:
        matrix = self.problem.matrix
        working = self.set
        pull = np.abs(matrix.all_products(self._residual(candidate)[None])[0])
        outside = np.flatnonzero(working.to_lam)
        pull = np.divide(pull, working.scan.deviation, out=np.zeros(len(pull)), where=working.to_lam > 0)
        if working.groups is not None:
            pull = working.groups.norms(pull) / working.root_sizes
        working.add(working.strongest(outside, pull[outside], CANDIDATES))

    def _descend(self, current: Candidate) -> None:
        while (current.chosen, len(self.set)) not in self.visited:
            self.visited.add((current.chosen, len(self.set)))
            tried = [self.refit(move, current.solution.coef, current.origin) for move in self.moves(current)]
            best = min(tried, key=lambda candidate: candidate.criterion, default=current)
            if best.criterion >= current.criterion - _LEAST_GAIN:
                return
            current = best

    def moves(self, current: Candidate) -> list[frozenset[int]]:
        """Return the additions, drops and swaps that a quadratic model of the deviance likes best."""
        working = self.set
        chosen = current.chosen
        inside = np.array(self.always + sorted(chosen), dtype=np.intp)
        gradient = self.gradient(current)
        outside = np.setdiff1d(np.arange(len(working)), inside)
        strongest = outside[np.argsort(-np.abs(gradient[outside]))[:CANDIDATES]]
        related = outside[self.prognostic[working.index[outside]]][:CANDIDATES]
        outside = np.union1d(strongest, related)
        both = np.concatenate([inside, outside])
        k = len(inside)
        coef = working.padded([current.solution.coef])[0]
        hessian = working.information(coef, both) / np.outer(working.spread[both], working.spread[both])
        covariance = np.linalg.inv(hessian[:k, :k] + JITTER * self.mass * np.eye(k))
        slopes = covariance @ hessian[:k, k:]  # of each outside column on the inside ones
        unexplained = np.maximum(np.diag(hessian)[k:] - (hessian[:k, k:] * slopes).sum(0), JITTER * self.mass)
        variance = np.diag(covariance)[:, None]
        beta = (coef * working.spread)[inside, None]
        dropping = beta**2 / variance
        adding = gradient[outside] ** 2 / unexplained
        swapping = dropping - (gradient[outside] - slopes * beta / variance) ** 2 / (unexplained + slopes**2 / variance)
        moves = [(-adding[v], chosen | {int(outside[v])}) for v in np.argsort(-adding)[:TRIES]]
        for u in range(len(self.always), k):
            rest = chosen - {int(inside[u])}
            moves.append((dropping[u, 0], rest))
            moves += [(swapping[u, v], rest | {int(outside[v])}) for v in np.argsort(swapping[u])[:_SWAPS]]
        return [
            move for _, move in sorted(moves, key=lambda pair: pair[0] / self.weight_unit + self.price(pair[1]))[:TRIES]
        ]
