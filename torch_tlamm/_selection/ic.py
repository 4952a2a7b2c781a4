"""`fit_ic`: choose the support by an information criterion."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from typing_extensions import Unpack

from .._cox.outcome import Outcome
from .._inputs import Array, number
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._model.records import ICResult
from .._solver import engine
from .._solver import task as rules
from .._solver.engine import Solution
from .._solver.problem import Options, pose
from .._solver.rounds import open_tracks
from .._solver.track import Track
from .assemble import information, make_model, warn_if_empty
from .path import N_LAMS, feature_limit, lam_grid
from .progress import watched_rounds

_STARTS = 3  # pruned supports that the local search starts from
_CANDIDATES = 40  # columns weighed for entry at each move
_TRIES = 4  # moves refitted exactly, in the order that the quadratic model ranks them
_SPARE = 20  # features beyond the best size in a start that is pruned from above
_OVERSHOOT = 3  # sizes tried past the best, on one ranking


def fit_ic(
    X: Any,
    outcome: Outcome,
    *,
    charge: float | None = None,
    lams: Any = None,
    n_lams: int = N_LAMS,
    lam_min_ratio: float | None = None,
    max_features: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxModel:
    """The unpenalised fit on the support with the lowest deviance plus a charge for each feature.

    Supports come from the largest coefficients of each point of the path, then from adding, dropping and swapping
    features. The model's `lam` is that of the path point that the search began at, its `kkt_residual` is the refit's on
    the support, and its `ic` holds the criteria.

    Args:
        charge: the deviance that each feature must save: 2 is AIC. By default log(events / 3) + 2 log(p). Where
            a few columns are clearly prognostic on their own, they pay only for a choice among those few.
        max_features: by default half the number of events.
        lams, n_lams, lam_min_ratio: as in `fit_path`.
        device, progress, options: as in `fit`.
    """
    if isinstance(X, ColumnShard):
        raise ValueError("fit_ic needs all columns in one process. With a ColumnShard, use fit or fit_path.")
    charge = None if charge is None else number("charge", charge, 0)
    problem = pose(open_matrix(X, device), outcome, **options)
    (track,) = open_tracks([problem])
    most = len(track.set) + max(len(problem.sets.events) // 2, 1)
    limit = feature_limit(track, most if max_features is None else max_features)
    track.begin(lam_grid([track], lams, n_lams, lam_min_ratio), [problem.settings.penalty], max(limit, most))
    search, chain, pruned = _Search(track, charge, limit), track.chains[0], 0
    for _ in watched_rounds([track], "fit_ic", progress):
        for point in range(pruned, chain.done):
            search.prune(point)
        pruned = chain.done
        if lams is None and pruned and np.count_nonzero(chain.solved[pruned - 1].coef) > 3 * search.best_size + 40:
            track.dismiss(0, pruned)
    best = search.finish()
    first = track.lasso.solved.get(best.origin, track.null)
    model = make_model(track.set, problem.settings.penalty, track.lams[best.origin], first, best.solution)
    model._record.ic = search.table()
    warn_if_empty(track.set, best.solution.coef, "For prediction from many weak features, use fit_cv.")
    return model


class _Candidate(NamedTuple):
    criterion: float
    chosen: frozenset[int]  # penalised columns, as positions in the working set
    solution: Solution
    origin: int  # the path point it came from


class _Search:
    def __init__(self, track: Track, charge: float | None, limit: int) -> None:
        self.track, self.set, self.problem, self.charge = track, track.set, track.problem, charge
        self.always = np.flatnonzero(self.set.factor == 0).tolist()
        self.limit, self.mass = limit - len(self.always), self.problem.outcome._total_mass
        events, scan = float(self.problem.sets.share.sum()), self.set.scan
        eligible = (scan.deviation > 0) & (self.set.factors > 0)
        self.base = max(math.log(events / 3), 2)
        self.full_charge = self.base + 2 * math.log(max(eligible.sum(), 1))
        # A column that would pay the full charge on its own is no chance find among p, but one of a few.
        gradient = track.entry * self.set.factors * self.set.scales
        self.prognostic = eligible & ((self.mass * gradient) ** 2 > self.full_charge * events * scan.deviation**2)
        self.prognostic &= self.prognostic.sum() <= eligible.sum() / 4
        self.pool = int(self.prognostic.sum())
        self.seen: dict[frozenset[int], _Candidate] = {}
        self.wide: list[tuple[frozenset[int], Array, int]] = []
        self.visited: set[tuple[frozenset[int], int]] = set()
        self.refit(frozenset(), track.null.coef, 0)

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
            solution = engine.solutions(engine.refit(self.problem, self.set.task(subset), coef[subset]))[0]
            coef[:] = 0
            coef[subset] = solution.coef
            usable = solution.status == rules.CONVERGED and (len(chosen) <= self.limit or not chosen)
            criterion = 2 * self.mass * solution.loss + self.price(chosen) if usable else math.inf
            self.seen[chosen] = _Candidate(criterion, chosen, solution._replace(coef=coef), origin)
        return self.seen[chosen]

    def prune(self, point: int) -> None:
        """Refit the k largest coefficients of a path point, for k around the best size so far."""
        coef = self.track.chains[0].solved[point].coef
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
            best = self.best
            self._widen(best)
            self._descend(best)
            if self.best is best:
                return best

    def table(self) -> ICResult:
        lowest: dict[int, float] = {}
        for each in self.seen.values():
            lowest[len(each.chosen)] = min(each.criterion, lowest.get(len(each.chosen), math.inf))
        sizes = sorted(size for size, criterion in lowest.items() if criterion < math.inf)
        return ICResult(np.array(sizes), np.array([lowest[size] for size in sizes]))

    def _residual(self, candidate: _Candidate) -> Array:
        return self.problem.summed_loss(self.set.log_hazard(candidate.solution.coef), with_gradient=True)[1]

    def _widen(self, candidate: _Candidate) -> None:
        matrix, working = self.problem.matrix, self.set
        read = matrix.products(self._residual(candidate)[None])
        pull = np.concatenate(matrix.sweep(read, 1, lambda _, block: np.abs(block[0])))
        outside = np.flatnonzero(working.to_lam)
        working.add(outside[np.argsort(-pull[outside] / working.scan.deviation[outside])[:_CANDIDATES]])

    def _descend(self, current: _Candidate) -> None:
        while (current.chosen, len(self.set)) not in self.visited:
            self.visited.add((current.chosen, len(self.set)))
            tried = [self.refit(move, current.solution.coef, current.origin) for move in self._moves(current)]
            best = min(tried, key=lambda candidate: candidate.criterion, default=current)
            if best.criterion >= current.criterion - 1e-6:
                return
            current = best

    def _moves(self, current: _Candidate) -> list[frozenset[int]]:
        """The additions, drops and swaps that a quadratic model of the deviance likes best."""
        working, chosen = self.set, current.chosen
        inside = np.array(self.always + sorted(chosen), dtype=np.intp)
        gradient = (
            np.einsum("ji,i->j", working.store.dense(slice(None)), self._residual(current)[self.problem.order])
            / working.spread
        )
        outside = np.setdiff1d(np.arange(len(working)), inside)
        strongest = outside[np.argsort(-np.abs(gradient[outside]))[:_CANDIDATES]]
        related = outside[self.prognostic[working.index[outside]]][:_CANDIDATES]
        outside = np.union1d(strongest, related)
        both, k = np.concatenate([inside, outside]), len(inside)
        coef = working.padded([current.solution.coef])[0]
        hessian = information(working, coef, both) / np.outer(working.spread[both], working.spread[both])
        covariance = np.linalg.inv(hessian[:k, :k] + 1e-9 * self.mass * np.eye(k))
        slopes = covariance @ hessian[:k, k:]  # of each outside column on the inside ones
        unexplained = np.maximum(np.diag(hessian)[k:] - (hessian[:k, k:] * slopes).sum(0), 1e-9 * self.mass)
        variance, beta = np.diag(covariance)[:, None], (coef * working.spread)[inside, None]
        dropping = beta**2 / variance
        adding = gradient[outside] ** 2 / unexplained
        swapping = dropping - (gradient[outside] - slopes * beta / variance) ** 2 / (unexplained + slopes**2 / variance)
        moves = [(-adding[v], chosen | {int(outside[v])}) for v in np.argsort(-adding)[:_TRIES]]
        for u in range(len(self.always), k):
            rest = chosen - {int(inside[u])}
            moves.append((dropping[u, 0], rest))
            moves += [(swapping[u, v], rest | {int(outside[v])}) for v in np.argsort(swapping[u])[:2]]
        return [move for _, move in sorted(moves, key=lambda pair: pair[0] + self.price(pair[1]))[:_TRIES]]
