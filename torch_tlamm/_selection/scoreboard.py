"""Held-out scores for every gamma and lam."""

from collections.abc import Sequence

import numpy as np

from .._cox.outcome import columns_of, restricted
from .._inputs.checks import Array
from .._jit.threads import in_threads
from .._model import wild
from .._solver.engines.base import Solution
from .._solver.engines.choose import Route
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import have_rows_for_threads, risk_scores
from ..metrics._concordance import count_pairs, pairs_of
from .device_scores import held_out_on_device


class Scoreboard:
    """Held-out scores, filled in as the folds advance. Each is a ratio of sums over folds."""

    def __init__(self, whole: PathSolver, parts: list[PathSolver], assigned: Array, scoring: str, n_early: int) -> None:
        self.n_early = n_early  # lams before which a curve that stays flat or falls a little says nothing
        self.whole = whole
        self.parts = parts
        self.solvers = [whole, *parts]
        self.assigned = assigned
        self.scoring = scoring
        outcome = whole.problem.outcome
        self.sums = np.full((len(parts), len(whole.paths), len(whole.lams)), np.nan)
        self.filled = [0] * len(whole.paths)
        self.striding: set[int] = set()  # the gammas whose curves are being tried in strides
        self.stops: list[str] = []
        self.failures: dict[int, str] = {}
        self._known: dict[tuple[int, ...], tuple[Sequence[Solution], list[float]]] = {}
        self._is_training = [part.problem.shares > 0 for part in parts]
        if scoring == "likelihood":
            weight = columns_of(outcome).weight
            self.sizes = np.bincount(assigned, columns_of(outcome).event * (1.0 if weight is None else weight))
        else:
            self.held = [pairs_of(restricted(outcome, assigned == fold)) for fold in range(len(parts))]
            self.sizes = np.array([count_pairs(np.zeros(len(outcome)), sets)[1] for sets in self.held])
            if not self.sizes.any():
                raise ValueError("No fold holds a comparable pair. Use fewer folds, or scoring='likelihood'.")
        self.null = sum(self.held_out([part.null for part in parts])) / self.sizes.sum()

    def wild_rows(self, coefs: Sequence[Array]) -> Array:
        """Return the rows that get a wild score when they are held out, for coefficients of each fold."""
        flags = np.zeros(len(self.assigned), dtype=bool)
        for fold, scores in enumerate(risk_scores([part.set for part in self.parts], coefs)):
            if (bounds := self._bounds_if_wild(fold, scores)) is not None:
                flags |= wild.is_wild(scores, *bounds) & (self.assigned == fold)
        return np.flatnonzero(flags & (self.whole.problem.shares > 0))

    def _bounds_if_wild(self, fold: int, scores: Array) -> tuple[float, float] | None:
        """Return a fold's lowest and highest score, if any lies far beyond. Many held-out rows may widen them."""
        bottom = scores.argmin()
        top = scores.argmax()
        is_training = self._is_training[fold]
        if is_training[bottom] and is_training[top]:
            return None
        training = scores.compress(is_training)
        lowest = training.min()
        highest = training.max()
        if not wild.is_wild(scores[[bottom, top]], lowest, highest).any():
            return None
        held_out = scores[self.assigned == fold]
        lowest = min(lowest, np.quantile(held_out, wild.FEW, method="higher"))
        return lowest, max(highest, np.quantile(held_out, 1 - wild.FEW, method="lower"))

    def held_out(self, solutions: Sequence[Solution], scoring: str | None = None) -> list[float]:
        """Return each fold's sum, for a solution of each."""
        if scoring not in (None, self.scoring):
            return self._score(solutions, scoring)
        if _key(solutions) not in self._known:
            self._known[_key(solutions)] = solutions, self._score(solutions, self.scoring)
        return self._known[_key(solutions)][1]

    def score_together(self) -> None:
        """Score all that the folds have newly solved, in one batch. Only a device gains by that."""
        if self.whole.set.route != Route.DEVICE or self.scoring != "likelihood":
            return
        cells = []
        for g, path in enumerate(self.whole.paths):
            for i in range(self.filled[g], path.end):
                if (cell := self.latest(g, i)) is not None and _key(cell) not in self._known:
                    cells.append(cell)
        for cell, sums in zip(cells, held_out_on_device(self.whole, self.parts, cells) if cells else (), strict=True):
            if not np.isnan(sums).any():
                self._known[_key(cell)] = cell, sums.tolist()

    def scored(self, g: int) -> list[int]:
        """Return the lams at which a gamma has a score."""
        return np.flatnonzero(~np.isnan(self.sums[0, g])).tolist()

    def latest(self, g: int, i: int) -> list[Solution] | None:
        """Return each fold's last converged attempt at a gamma and lam, if all have one."""
        found = [part.paths[g].latest(i) for part in self.parts]
        return None if None in found else [each for each in found if each]

    def _score(self, solutions: Sequence[Solution], scoring: str) -> list[float]:
        """Return each fold's sum. One wild score would sink it, so those are tamed."""
        sets = [part.set for part in self.parts]
        all_scores = risk_scores(sets, [solution.coef for solution in solutions])

        def score(fold: int) -> float:
            scores = all_scores[fold]
            bounds = self._bounds_if_wild(fold, scores)
            eta = self.whole.problem.offset + (scores if bounds is None else wild.tamed(scores, *bounds))
            if scoring == "concordance":
                return count_pairs(eta, self.held[fold])[0]
            training = solutions[fold].loss * self.parts[fold].problem.mass
            return training - self.whole.problem.engine.summed_loss(eta)[0]

        is_tall = have_rows_for_threads(sets)
        worthwhile = self.whole.set.is_large or (is_tall and self.whole.problem.engine.runs_in_threads)
        return in_threads(score, range(len(self.parts)), worthwhile=worthwhile)

    def lead(self, sums: Array, others: Array) -> tuple[float, float]:
        """Return one cell's score less another's, from their sums by fold, and the standard error of that."""
        gaps = sums - others
        return gaps.sum() / self.sizes.sum(), self.standard_errors(gaps[:, None, None]).item()

    def standard_errors(self, sums: Array) -> Array:
        folds = len(self.parts)
        total = self.sizes.sum()
        deviations = sums - sums.sum(0) / total * self.sizes[:, None, None]
        return np.sqrt((deviations**2).sum(0) * folds / (folds - 1)) / total


def _key(solutions: Sequence[Solution]) -> tuple[int, ...]:
    """Return what tells these solutions from all others, for as long as they are held."""
    return tuple(id(solution.coef) for solution in solutions)
