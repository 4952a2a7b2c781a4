"""The search for the support with the lowest information criterion: prune path points, then add, drop and swap."""

import math
from typing import NamedTuple

import numpy as np

from .._inputs import Array
from .._model.records import ICResult
from .._solver import stopping
from .._solver.engines.base import Solution
from .._solver.path.solver import PathSolver
from .assemble import information

_STARTS = 3  # pruned supports that the local search starts from
_CANDIDATES = 40  # columns weighed for entry at each move
_TRIES = 4  # moves refitted exactly, in the order that the quadratic model ranks them
_SPARE = 20  # features beyond the best size in a start that is pruned from above
_OVERSHOOT = 3  # sizes tried past the best, on one ranking
_SWAPS = 2  # weighed for each feature in the support
_EVENTS_A_UNIT = 3  # the base charge is log(events / this), a little below BIC's...
_LEAST_BASE = 2.0  # ...but never below AIC's
_LARGEST_POOL = 0.25  # share of the columns; with more, being prognostic on its own marks no column out
_LEAST_GAIN = 1e-6  # of the criterion, for a move to count
_JITTER = 1e-9  # keeps the Hessian of dependent columns invertible


class _Candidate(NamedTuple):
    criterion: float
    chosen: frozenset[int]  # penalised columns, as positions in the working set
    solution: Solution
    origin: int  # the path point it came from


class SubsetSearch:
    def __init__(self, solver: PathSolver, charge: float | None, limit: int) -> None:
        self.solver = solver
        self.set = solver.set
        self.problem = solver.problem
        self.charge = charge
        self.always = np.flatnonzero(self.set.factor == 0).tolist()
        self.limit = limit - len(self.always)
        self.mass = self.problem.mass
        events = float(self.problem.sets.share.sum())
        scan = self.set.scan
        eligible = (scan.deviation > 0) & (self.set.factors > 0)
        matrix = self.problem.matrix
        n_eligible = sum(matrix.gather(int(eligible.sum())))
        self.base = max(math.log(events / _EVENTS_A_UNIT), _LEAST_BASE)
        self.full_charge = self.base + 2 * math.log(max(n_eligible, 1))
        # A column that would pay the full charge on its own is no chance find among p, but one of a few.
        gradient = solver.entry * self.set.factors * self.set.scales
        prognostic = eligible & ((self.mass * gradient) ** 2 > self.full_charge * events * scan.deviation**2)
        self.prognostic = np.concatenate(matrix.gather(prognostic))
        self.prognostic &= self.prognostic.sum() <= n_eligible * _LARGEST_POOL
        self.pool = int(self.prognostic.sum())
        self.seen: dict[frozenset[int], _Candidate] = {}
        self.wide: list[tuple[frozenset[int], Array, int]] = []
        self.visited: set[tuple[frozenset[int], int]] = set()
        self.refit(frozenset(), solver.null.coef, 0)

    @property
    def best(self) -> _Candidate:
        return min(self.seen.values(), key=lambda candidate: candidate.criterion)

    @property
    def best_size(self) -> int:
        return len(self.best.chosen)

    def price(self, chosen: frozenset[int]) -> float:
        if self.charge is not None:
            return self.charge * len(chosen)
        few = int(self.prognostic[self.set.index[list(chosen)]].sum())
        ways = math.comb(self.pool, min(few, self.pool // 2))
        return few * self.base + 2 * math.log(ways) + (len(chosen) - few) * self.full_charge

    def refit(self, chosen: frozenset[int], near: Array, origin: int) -> _Candidate:
        if chosen not in self.seen:
            subset = np.array(self.always + sorted(chosen), dtype=np.intp)
            coef = self.set.padded([near])[0]
            solution = self.problem.engine.refit(self.set.subproblem(subset), coef[subset]).solutions()[0]
            coef[:] = 0
            coef[subset] = solution.coef
            usable = solution.status == stopping.CONVERGED and (len(chosen) <= self.limit or not chosen)
            criterion = 2 * self.mass * solution.loss + self.price(chosen) if usable else math.inf
            self.seen[chosen] = _Candidate(criterion, chosen, solution._replace(coef=coef), origin)
        return self.seen[chosen]

    def prune(self, point: int) -> None:
        """Refit the k largest coefficients of a path point, for k around the best size so far."""
        coef = self.solver.paths[0].solved[point].coef
        strength = np.abs(coef) * self.set.spread[: len(coef)] * (self.set.factor[: len(coef)] > 0)
        ranking = np.argsort(-strength, kind="stable")[: min(np.count_nonzero(strength), max(self.limit, 0))].tolist()
        size = lowest_at = max(min(self.best_size - _OVERSHOOT, len(ranking)), 1)
        lowest = math.inf
        while size <= min(len(ranking), max(lowest_at, self.best_size) + _OVERSHOOT):
            criterion = self.refit(frozenset(ranking[:size]), coef, point).criterion
            lowest, lowest_at = min((lowest, lowest_at), (criterion, size))
            size += 1
        if len(ranking) > self.best_size + _OVERSHOOT:
            self.wide.append((frozenset(ranking[: self.best_size + _SPARE]), coef, point))

    def finish(self) -> _Candidate:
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
                return best

    def table(self) -> ICResult:
        lowest: dict[int, float] = {}
        for each in self.seen.values():
            lowest[len(each.chosen)] = min(each.criterion, lowest.get(len(each.chosen), math.inf))
        sizes = sorted(size for size, criterion in lowest.items() if criterion < math.inf)
        return ICResult(np.array(sizes), np.array([lowest[size] for size in sizes]))

    def _residual(self, candidate: _Candidate) -> Array:
        return self.problem.engine.summed_loss(self.set.log_hazard(candidate.solution.coef), with_gradient=True)[1]

    def _widen(self, candidate: _Candidate) -> None:
        matrix = self.problem.matrix
        working = self.set
        read = matrix.products(self._residual(candidate)[None])
        pull = np.concatenate([np.empty(0), *matrix.sweep(read, 1, lambda _, block: np.abs(block[0]))])
        outside = np.flatnonzero(working.to_lam)
        working.add(working.strongest(outside, pull[outside] / working.scan.deviation[outside], _CANDIDATES))

    def _descend(self, current: _Candidate) -> None:
        while (current.chosen, len(self.set)) not in self.visited:
            self.visited.add((current.chosen, len(self.set)))
            tried = [self.refit(move, current.solution.coef, current.origin) for move in self._moves(current)]
            best = min(tried, key=lambda candidate: candidate.criterion, default=current)
            if best.criterion >= current.criterion - _LEAST_GAIN:
                return
            current = best

    def _moves(self, current: _Candidate) -> list[frozenset[int]]:
        """The additions, drops and swaps that a quadratic model of the deviance likes best."""
        working = self.set
        chosen = current.chosen
        inside = np.array(self.always + sorted(chosen), dtype=np.intp)
        gradient = (
            np.einsum("ji,i->j", working.store.dense(slice(None)), self._residual(current)[self.problem.order])
            / working.spread
        )
        outside = np.setdiff1d(np.arange(len(working)), inside)
        strongest = outside[np.argsort(-np.abs(gradient[outside]))[:_CANDIDATES]]
        related = outside[self.prognostic[working.index[outside]]][:_CANDIDATES]
        outside = np.union1d(strongest, related)
        both = np.concatenate([inside, outside])
        k = len(inside)
        coef = working.padded([current.solution.coef])[0]
        hessian = information(working, coef, both) / np.outer(working.spread[both], working.spread[both])
        covariance = np.linalg.inv(hessian[:k, :k] + _JITTER * self.mass * np.eye(k))
        slopes = covariance @ hessian[:k, k:]  # of each outside column on the inside ones
        unexplained = np.maximum(np.diag(hessian)[k:] - (hessian[:k, k:] * slopes).sum(0), _JITTER * self.mass)
        variance = np.diag(covariance)[:, None]
        beta = (coef * working.spread)[inside, None]
        dropping = beta**2 / variance
        adding = gradient[outside] ** 2 / unexplained
        swapping = dropping - (gradient[outside] - slopes * beta / variance) ** 2 / (unexplained + slopes**2 / variance)
        moves = [(-adding[v], chosen | {int(outside[v])}) for v in np.argsort(-adding)[:_TRIES]]
        for u in range(len(self.always), k):
            rest = chosen - {int(inside[u])}
            moves.append((dropping[u, 0], rest))
            moves += [(swapping[u, v], rest | {int(outside[v])}) for v in np.argsort(swapping[u])[:_SWAPS]]
        return [move for _, move in sorted(moves, key=lambda pair: pair[0] + self.price(pair[1]))[:_TRIES]]
