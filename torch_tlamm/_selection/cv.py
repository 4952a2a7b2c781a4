"""`fit_cv`: choose lam and gamma by cross-validation."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from typing_extensions import Unpack

from .._cox.outcome import Outcome
from .._inputs import Array, choice
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._model.records import CVResult
from .._penalties import Penalty, make_penalty
from .._solver.engine import Solution
from .._solver.problem import Options, pose
from .._solver.rounds import open_tracks
from .._solver.track import Track
from .._warnings import ConvergenceWarning, warn
from ..metrics._concordance import count_pairs
from .assemble import warn_if_empty
from .folds import assign_folds
from .path import N_LAMS, explain_stop, feature_limit, lam_grid, model_at
from .progress import watched_rounds

_WIDER_GAMMAS = (10.0, 40.0, math.inf)
_NEAR_TIE = 0.1  # share of the best gain over the null model by which the largest finite gamma may trail the Lasso
_PAST_BEST = 8  # lams after the best, before a curve that has sunk is given up
_SUNK = 0.1  # a score this far below the best has sunk, as has one below the null model's


def fit_cv(
    X: Any,
    outcome: Outcome,
    folds: Any = 5,
    seed: int = 0,
    *,
    groups: Any = None,
    scoring: str = "likelihood",
    rule: str = "steady",
    gammas: Sequence[float] | None = None,
    lams: Any = None,
    n_lams: int = N_LAMS,
    lam_min_ratio: float | None = None,
    max_features: int | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxModel:
    """The model that predicts best, refitted on all rows. Its `cv` holds the scores.

    Columns are standardised inside each fold. Only cells where every fold converged can be chosen.

    Args:
        folds: how many, balanced on events and strata; or a label for each row; or (train, test) pairs of positions.
        seed: decides the folds. Global generators are not touched.
        groups: a label for each row. A group, like a subject, stays in one fold.
        scoring: "likelihood" is the log partial likelihood of all rows less that of the training rows, per held-out
            event. "concordance" is Harrell's, over the pairs within each fold.
        rule: "best" takes the top score, and "1se" the fewest features within a standard error of it. "steady" takes
            each gamma's top score, and prefers the largest finite gamma unless another is clearly better.
        gammas: the values to try. By default `gamma` if given, else the penalty's default, 10, 40 and the Lasso.
        lams, n_lams, lam_min_ratio, max_features: as in `fit_path`.
        device, progress, options: as in `fit`.
    """
    if isinstance(X, ColumnShard):
        raise ValueError("fit_cv needs all columns in one process. With a ColumnShard, use fit or fit_path.")
    choice("scoring", scoring, ("likelihood", "concordance"))
    choice("rule", rule, ("steady", "best", "1se"))
    problem = pose(open_matrix(X, device), outcome, **options)
    penalties = _penalties(problem.settings.penalty, options.get("gamma"), gammas)
    assigned = assign_folds(outcome, folds, groups, seed)
    training = [replace(problem, outcome=outcome._only(assigned != fold)) for fold in range(assigned.max() + 1)]
    whole, *parts = tracks = open_tracks([problem, *training])
    grid = lam_grid(tracks, lams, n_lams, lam_min_ratio)
    for track in tracks:
        track.begin(grid, penalties, feature_limit(whole, max_features if track is whole else None))
    board = _Board(whole, parts, assigned, scoring)
    for _ in watched_rounds(tracks, "fit_cv", progress):
        board.update(give_up=lams is None)
    board.update(give_up=False)  # there may have been no round
    result = board.result(rule)
    chain = whole.chains[result.gamma_index]
    model = model_at(whole, chain, result.lam_index)
    model._record.cv = result
    warn_if_empty(
        whole.set, chain.solved[result.lam_index].coef, "The features may carry no signal at this sample size."
    )
    cut = board.failures.get(result.gamma_index)
    if cut and result.lam_index == chain.done - 1:
        warn(
            f"The chosen lam is the last that could be scored, and a smaller one may be better. {cut}",
            ConvergenceWarning,
        )
    elif stalled := [stop for stop in result.stops if "(max_iter)" in stop]:
        warn(f"Part of the grid was not scored. {stalled[0]}", ConvergenceWarning)
    return model


def _penalties(default: Penalty, gamma: float | None, gammas: Sequence[float] | None) -> list[Penalty]:
    if gamma is not None and gammas is not None:
        raise ValueError("Pass gamma to fix it, or gammas to choose among them, not both.")
    if gamma is not None or default.name == "lasso":
        return [default]
    values = (default.gamma, *_WIDER_GAMMAS) if gammas is None else gammas
    if not len(values):
        raise ValueError("gammas must hold at least one value.")
    return sorted({make_penalty(default.name, value) for value in values}, key=lambda penalty: penalty.gamma)


class _Board:
    """Held-out scores, filled in as the folds advance. Each is a ratio of sums over folds."""

    def __init__(self, whole: Track, parts: list[Track], assigned: Array, scoring: str) -> None:
        self.whole, self.parts, self.assigned, self.scoring = whole, parts, assigned, scoring
        outcome = whole.problem.outcome
        self.sums = np.full((len(parts), len(whole.chains), len(whole.lams)), np.nan)
        self.filled = [0] * len(whole.chains)
        self.stops: list[str] = []
        self.failures: dict[int, str] = {}
        if scoring == "likelihood":
            weight = outcome._columns.weight
            self.sizes = np.bincount(assigned, outcome._columns.event * (1.0 if weight is None else weight))
        else:
            self.held = [outcome._only(assigned == fold)._risk_sets for fold in range(len(parts))]
            self.sizes = np.array([count_pairs(np.zeros(len(outcome)), sets)[1] for sets in self.held])
            if not self.sizes.any():
                raise ValueError("No fold holds a comparable pair. Use fewer folds, or scoring='likelihood'.")
        self.null = sum(self._held_out(fold, part.null) for fold, part in enumerate(parts)) / self.sizes.sum()

    def _held_out(self, fold: int, solution: Solution) -> float:
        part = self.parts[fold]
        eta = part.set.log_hazard(solution.coef)
        if self.scoring == "concordance":
            return count_pairs(eta, self.held[fold])[0]
        return solution.loss * part.problem.outcome._total_mass - self.whole.problem.summed_loss(eta)[0]

    def update(self, give_up: bool) -> None:
        """Score what all folds have solved, and end each gamma everywhere once it has ended anywhere."""
        tracks = [self.whole, *self.parts]
        for g in range(len(self.filled)):
            chains = [track.chains[g] for track in tracks]
            end, done = min(chain.end for chain in chains), min(chain.done for chain in chains)
            for i in range(self.filled[g], done):
                self.sums[:, g, i] = [self._held_out(fold, chain.solved[i]) for fold, chain in enumerate(chains[1:])]
            self.filled[g] = done
            for fold, (track, chain) in enumerate(zip(tracks, chains, strict=True), -1):
                if chain.end == end and chain.stop_reason not in ("completed", "unneeded"):
                    where = "On all rows" if fold < 0 else f"In fold {fold}"
                    stop = f"{where}, with gamma={chain.penalty.gamma:g}, {explain_stop(track, chain)}"
                    self.stops += [] if stop in self.stops else [stop]
                    if chain.failure is not None:
                        self.failures[g] = stop
            curve = self.sums[:, g, :done].sum(0) / self.sizes.sum()
            past_best = give_up and done and done - curve.argmax() > _PAST_BEST
            if past_best and curve[-1] < max(self.null, curve.max() - _SUNK):
                end = done
            for track in tracks:
                track.dismiss(g, end)

    def _standard_errors(self, sums: Array) -> Array:
        folds, total = len(self.parts), self.sizes.sum()
        deviations = sums - sums.sum(0) / total * self.sizes[:, None, None]
        return np.sqrt((deviations**2).sum(0) * folds / (folds - 1)) / total

    def _steady(self, scores: Array, gain: float) -> Any:
        """A large gamma drops features at almost no cost. A small one's scores are erratic, so it must win clearly."""
        tops = [(g, int(np.nanargmax(row))) for g, row in enumerate(scores) if not np.isnan(row).all()]
        held = tops.pop()

        def lead(cell: tuple[int, int]) -> tuple[float, float]:
            """Over the held cell, and its standard error."""
            gaps = self.sums[:, cell[0], cell[1]] - self.sums[:, held[0], held[1]]
            return scores[cell] - scores[held], self._standard_errors(gaps[:, None, None]).item()

        if tops and not self.whole.chains[held[0]].penalty.concavity and lead(tops[-1])[0] >= -_NEAR_TIE * max(gain, 0):
            held = tops.pop()
        return max((cell for cell in tops if operator.gt(*lead(cell))), key=lambda cell: scores[cell], default=held)

    def result(self, rule: str) -> CVResult:
        scores = self.sums.sum(0) / self.sizes.sum()
        if np.isnan(scores).all():
            raise ValueError(f"No lam could be scored in every fold. {self.stops[0]}")
        errors = self._standard_errors(self.sums)
        selected = np.full(scores.shape, np.nan)
        for g, chain in enumerate(self.whole.chains):
            selected[g, : self.filled[g]] = [np.count_nonzero(chain.solved[i].coef) for i in range(self.filled[g])]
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
            gammas=np.array([chain.penalty.gamma for chain in self.whole.chains]),
            scores=scores,
            standard_errors=errors,
            n_selected=selected,
            fold_scores=self.sums / sizes[:, None, None],
            folds=self.assigned,
            null_score=float(self.null),
            gamma_index=int(best[0]),
            lam_index=int(best[1]),
            stops=self.stops,
        )
