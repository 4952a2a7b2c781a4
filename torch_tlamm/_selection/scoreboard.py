"""Held-out scores for every gamma and lam: when a curve is given up, and which cell wins."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._cox.outcome import columns_of, restricted
from .._inputs.checks import Array
from .._jit.threads import in_threads
from .._model import wild
from .._model.records import CVResult
from .._solver.engines.base import Solution
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import log_hazards
from ..metrics._concordance import count_pairs, pairs_of
from .path import explain_stop

_NEAR_TIE = 0.1  # share of the best gain over the null model by which the largest finite gamma may trail the Lasso

_LAGGING_SIZE = 0.75  # of the folds' median number of features

# Overfitted models are by far the slowest to find, so a curve is given up...
_COLLAPSED = 0.5  # ...at once, when its log-likelihood for each event is this far below its best
_DECLINE_LAMS = 4  # ...or when it has risen and fallen by a standard error, so many lams past its best...
_DECLINE_FALL = 0.75  # ...and with lam down by this factor, whatever the grid's spacing
_SUNK_LAMS = 8  # ...or so many lams past its best, when either score is below the null model's or...
_SUNK = 0.1  # ...this far below its best
_OUTCLASSED_LAMS = 2  # ...or only so many lams past its best, when a smaller gamma's leads that by...
_OUTCLASSED = 3.0  # ...so many standard errors

_MANY_EVENTS = 1000  # With so many events...
_MANY_EFFECTS = 100  # ...and so many non-zeros in the Lasso, curves are smooth, and one is given up...
_SMOOTH_LAMS = 2  # ...so many lams past its best, or one if another gamma's best leads that...
_CLEAR = 2.0  # ...where each difference is so many standard errors

_RISING_STRIDE = 6  # lams tried in a round, beyond those scored...
_FALLING_STRIDE = 2  # ...and the least once the curve is past its best


class Scoreboard:
    """Held-out scores, filled in as the folds advance. Each is a ratio of sums over folds."""

    def __init__(self, whole: PathSolver, parts: list[PathSolver], assigned: Array, scoring: str, n_early: int) -> None:
        self.n_early = n_early  # lams before which a curve that stays flat or falls a little says nothing
        self.whole = whole
        self.parts = parts
        self.assigned = assigned
        self.scoring = scoring
        outcome = whole.problem.outcome
        self.sums = np.full((len(parts), len(whole.paths), len(whole.lams)), np.nan)
        self.filled = [0] * len(whole.paths)
        self.stops: list[str] = []
        self.failures: dict[int, str] = {}
        self.is_training = np.array([part.problem.shares > 0 for part in parts])
        if scoring == "likelihood":
            weight = columns_of(outcome).weight
            self.sizes = np.bincount(assigned, columns_of(outcome).event * (1.0 if weight is None else weight))
        else:
            self.held = [pairs_of(restricted(outcome, assigned == fold)) for fold in range(len(parts))]
            self.sizes = np.array([count_pairs(np.zeros(len(outcome)), sets)[1] for sets in self.held])
            if not self.sizes.any():
                raise ValueError("No fold holds a comparable pair. Use fewer folds, or scoring='likelihood'.")
        self.null = sum(self._held_out([part.null for part in parts])) / self.sizes.sum()

    def wild_rows(self, coefs: Sequence[Array]) -> Array:
        """Return the rows that get a wild score when they are held out, for coefficients of each fold."""
        scores = np.asarray(log_hazards([part.set for part in self.parts], coefs)) - self.whole.problem.offset
        flags = wild.is_wild(scores, *self._training_range(scores))[self.assigned, np.arange(len(self.assigned))]
        return np.flatnonzero(flags & (self.whole.problem.shares > 0))

    def _training_range(self, scores: Array) -> tuple[Array, Array]:
        """Return each fold's lowest and highest score. Held-out rows count too, where they spread further."""
        among: dict[str, Any] = {"axis": 1, "keepdims": True, "where": self.is_training}
        lowest = scores.min(initial=np.inf, **among)
        highest = scores.max(initial=-np.inf, **among)
        for fold in np.flatnonzero(wild.is_wild(scores, lowest, highest).any(1)):
            held_out = scores[fold, self.assigned == fold]
            lowest[fold] = min(lowest[fold, 0], np.quantile(held_out, wild.FEW, method="higher"))
            highest[fold] = max(highest[fold, 0], np.quantile(held_out, 1 - wild.FEW, method="lower"))
        return lowest, highest

    def _held_out(self, solutions: Sequence[Solution], scoring: str | None = None) -> list[float]:
        """Each fold's sum, for a solution of each. One wild score would sink it, so those are tamed."""
        etas = np.asarray(log_hazards([part.set for part in self.parts], [solution.coef for solution in solutions]))
        scores = etas - self.whole.problem.offset
        etas += wild.tamed(scores, *self._training_range(scores)) - scores

        def score(fold: int) -> float:
            if (scoring or self.scoring) == "concordance":
                return count_pairs(etas[fold], self.held[fold])[0]
            training = solutions[fold].loss * self.parts[fold].problem.mass
            return training - self.whole.problem.engine.summed_loss(etas[fold])[0]

        return in_threads(score, range(len(self.parts)), worthwhile=self.whole.set.is_joint)

    def update(self, give_up: bool) -> None:
        """Score what all folds have solved, and end each gamma everywhere once it has ended anywhere."""
        plans = [self._score_curve(g, give_up) for g in range(len(self.filled))]
        for g, (end, horizon) in enumerate(self.whole.problem.matrix.agreed(plans)):
            for fold, solver in enumerate((self.whole, *self.parts), -1):
                solver.paths[g].dismiss(end)
                solver.paths[g].horizon = horizon
                if solver.paths[g].end == end:
                    self._note_stop(g, fold, solver)

    def _score_curve(self, g: int, give_up: bool) -> tuple[int, int]:
        """Where a gamma's paths should end, and their horizon."""
        paths = [solver.paths[g] for solver in (self.whole, *self.parts)]
        end = min(path.end for path in paths)
        for i in range(self.filled[g], min(path.done for path in paths)):
            self.sums[:, g, i] = self._held_out([path.solved[i] for path in paths[1:]])
            self.filled[g] = i + 1
            if give_up and self._is_hopeless(g, self.sums[:, g, : i + 1]):
                return i + 1, i + 1
        return self._look_ahead(g, end) if give_up and self.filled[g] else (end, end)

    def _look_ahead(self, g: int, end: int) -> tuple[int, int]:
        """Score the drafts too. One that overfits with some of the columns will do no better with all of them."""
        sums = self.sums[:, g, : self.filled[g]]
        for i in range(self.filled[g], end):
            drafts = [part.paths[g].latest(i) for part in self.parts]
            if any(draft is None for draft in drafts):
                break
            sums = np.column_stack([sums, self._held_out([draft for draft in drafts if draft])])
            if self._is_hopeless(g, sums):
                best = sums[:, sums.sum(0).argmax()]
                contenders = [j for j in range(i) if operator.le(*self.lead(best, sums[:, j]))]
                end = max(self.filled[g], max(contenders) + 1)
                return end, end
        seen = sums.shape[1]
        peak = int(sums.sum(0).argmax())
        if peak == seen - 1 or seen <= self.n_early:
            return end, seen + _RISING_STRIDE
        patience = _OUTCLASSED_LAMS if self._is_outclassed(g, sums[:, peak]) else _DECLINE_LAMS
        return end, max(peak + patience + 1, seen + _FALLING_STRIDE)

    def _note_stop(self, g: int, fold: int, solver: PathSolver) -> None:
        path = solver.paths[g]
        if path.stop_reason in ("completed", "unneeded"):
            return
        where = "On all rows" if fold < 0 else f"In fold {fold}"
        stop = f"{where}, with gamma={path.penalty.gamma:g}, {explain_stop(solver, path)}"
        if stop not in self.stops:
            self.stops.append(stop)
        if path.failure is not None:
            self.failures[g] = stop

    def _is_hopeless(self, g: int, sums: Array) -> bool:
        """Whether a curve of (folds, lams) sums has left its best behind for good."""
        curve = sums.sum(0) / self.sizes.sum()
        last = len(curve) - 1
        best = int(curve.argmax())
        past = last - max(best, self.n_early)
        if past >= _SUNK_LAMS and curve[last] < max(self.null, curve[best] - _SUNK):
            return True
        if self.scoring == "concordance":  # it is too rough a curve to trust an early dip
            return False
        drop, error = self.lead(sums[:, best], sums[:, last])
        if self._is_outclassed(g, sums[:, best]) and past >= _OUTCLASSED_LAMS:
            return True
        if self._is_smooth(g, best):
            behind = any(operator.gt(*self._clear_lead(rival, sums[:, best])) for rival in self._tops(g))
            if self._is_overtaken(g, sums):
                return True
            if past >= (1 if behind else _SMOOTH_LAMS) and operator.gt(*self._clear_lead(sums[:, best], sums[:, last])):
                return True
        well_past = past >= _DECLINE_LAMS and self.whole.lams[last] <= _DECLINE_FALL * self.whole.lams[best]
        found_signal = operator.gt(*self.lead(sums[:, best], sums[:, 0]))  # noise that enters first makes a dip
        return drop > _COLLAPSED or (well_past and found_signal and drop > error)

    def _is_smooth(self, g: int, best: int) -> bool:
        """Whether a curve is the sum of so many small effects that it neither dips nor leaps."""
        has_many_events = self.whole.problem.outcome.n_events >= _MANY_EVENTS
        return has_many_events and self.whole.nonzeros() >= _MANY_EFFECTS and best > 0

    def _is_overtaken(self, g: int, sums: Array) -> bool:
        """Whether a larger finite gamma has passed this one's best. A small gamma shrinks less, and so leads at first.

        Once it has lost that lead it is fitting noise, and at every further lam it fits more.
        """
        larger = [h for h in range(g + 1, len(self.filled)) if self.whole.paths[h].penalty.concavity]
        seen = [self.sums[:, h, : min(self.filled[h], sums.shape[1])].sum(0) for h in larger]
        return any(len(curve) and curve.max() > sums.sum(0).max() for curve in seen)

    def _tops(self, g: int) -> list[Array]:
        """The other gammas' best sums by fold."""
        others = [self.sums[:, h] for h, filled in enumerate(self.filled) if filled and h != g]
        return [sums[:, np.nanargmax(sums.sum(0))] for sums in others]

    def _clear_lead(self, sums: Array, others: Array) -> tuple[float, float]:
        lead, error = self.lead(sums, others)
        return lead, _CLEAR * error

    def _is_outclassed(self, g: int, best: Array) -> bool:
        """Whether a smaller gamma is far ahead. A larger one's lead says little, as small gammas' curves may leap."""
        if not g or not max(self.filled[:g]):
            return False
        rivals = self.sums[:, :g].reshape(len(best), -1)
        lead, error = self.lead(rivals[:, np.nanargmax(rivals.sum(0))], best)
        return lead > _OUTCLASSED * error

    def lead(self, sums: Array, others: Array) -> tuple[float, float]:
        """One cell's score less another's, from their sums by fold, and the standard error of that."""
        gaps = sums - others
        return gaps.sum() / self.sizes.sum(), self._standard_errors(gaps[:, None, None]).item()

    def _standard_errors(self, sums: Array) -> Array:
        folds = len(self.parts)
        total = self.sizes.sum()
        deviations = sums - sums.sum(0) / total * self.sizes[:, None, None]
        return np.sqrt((deviations**2).sum(0) * folds / (folds - 1)) / total

    def _steady(self, scores: Array, gain: float) -> Any:
        """A large gamma drops features at almost no cost. A small one's scores are erratic, so it must win clearly."""
        tops = [(g, int(np.nanargmax(row))) for g, row in enumerate(scores) if not np.isnan(row).all()]
        by_fold = np.moveaxis(self.sums, 0, -1)
        held = tops.pop()
        is_lasso = not self.whole.paths[held[0]].penalty.concavity
        if tops and is_lasso and self.lead(by_fold[tops[-1]], by_fold[held])[0] >= -_NEAR_TIE * max(gain, 0):
            held = tops.pop()
        clear_winners = [cell for cell in tops if operator.gt(*self.lead(by_fold[cell], by_fold[held]))]
        return max(clear_winners, key=lambda cell: scores[cell], default=held)

    def _caught_up(self, g: int, i: int) -> int:
        """Return the first lam from this one on at which the fit on all rows does not lag behind the folds'.

        A concave fit leaps to the true features at some lam. One that has not yet, when the folds have, is smaller
        than theirs, and fits its own rows worse than they fit the rows that they have not seen.
        """
        nulls = [part.null for part in self.parts]
        for later in range(i, self.filled[g] if self.whole.paths[g].penalty.concavity else 0):
            own, *folds = (solver.paths[g].solved[later] for solver in (self.whole, *self.parts))
            if np.count_nonzero(own.coef) >= _LAGGING_SIZE * np.median([np.count_nonzero(each.coef) for each in folds]):
                return later
            held_out, null = (sum(self._held_out(each, "likelihood")) for each in (folds, nulls))
            if (self.whole.null.loss - own.loss) * self.whole.problem.mass >= held_out - null:
                return later
        return i

    def result(self, rule: str) -> CVResult:
        scores = self.sums.sum(0) / self.sizes.sum()
        if np.isnan(scores).all():
            raise ValueError(f"No lam could be scored in every fold. {self.stops[0]}")
        errors = self._standard_errors(self.sums)
        selected = np.full(scores.shape, np.nan)
        for g, path in enumerate(self.whole.paths):
            selected[g, : self.filled[g]] = [
                self.whole.set.n_selected(path.solved[i].coef) for i in range(self.filled[g])
            ]
        best = np.unravel_index(np.nanargmax(scores), scores.shape)
        if rule == "steady":
            best = self._steady(scores, scores[best] - self.null)
        elif rule == "1se":
            near = scores >= scores[best] - errors[best]
            fewest = near & (selected == selected[near].min())
            best = np.unravel_index(np.where(fewest, scores, -np.inf).argmax(), scores.shape)
        sizes = np.where(self.sizes > 0, self.sizes, np.nan)
        return CVResult(
            scoring=self.scoring,
            lams=self.whole.lams,
            gammas=np.array([path.penalty.gamma for path in self.whole.paths]),
            scores=scores,
            standard_errors=errors,
            n_selected=selected,
            fold_scores=self.sums / sizes[:, None, None],
            folds=self.assigned,
            null_score=float(self.null),
            gamma_index=int(best[0]),
            lam_index=self._caught_up(int(best[0]), int(best[1])),
            stops=self.stops,
        )
