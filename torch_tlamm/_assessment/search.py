"""Inference for the features that the data picks: debiased estimates, with Bonferroni's correction for all of X.

A debiased estimate is valid for each feature, selected or not. So intervals that hold for all of them at once hold for
whichever the sparse fit puts forward.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from .._cox.outcome import restricted
from .._inputs.checks import Array, to_numpy
from .._progress import Bar
from .._selection.folds import assign_folds
from .._selection.path import fit_path
from .._warnings import muted, warn
from .debiasing import Debiasing
from .wald import Inferences, Question, wald

_MOST_TESTED = 100  # of the selected features, strongest first
_EVENTS_A_PICK = 8  # in a half of the subjects
_CLOSE = 0.8  # a correlation


def search(question: Question, level: float, n_splits: int) -> Inferences:
    """Return the findings for the features that the sparse fit selects."""
    debiasing = Debiasing(question, question.usable[:0])
    candidates = debiasing.support[np.isin(debiasing.support, question.searched)][:_MOST_TESTED]
    found = wald(debiasing.effects(candidates, may_skip=True), level, len(question.searched))
    findings = found.features[found.p < 1 - level]
    _warn_of_stand_ins(question, findings)
    if len(findings) and debiasing.has_many_effects:
        warn(
            "The sparse fit keeps many features that cannot each be shown to matter. If those are real, the estimates "
            "are too near zero and the intervals may miss, and no method gives valid ones. The findings still stand."
        )
    return found._replace(picked=_shares_picked(question, found.features, n_splits))


def _warn_of_stand_ins(question: Question, features: Array) -> None:
    if not len(features):
        return
    shares = question.problem.shares
    columns = question.columns(features)
    weights = (columns - (columns @ shares)[:, None]) * shares / question.deviations[features, None]
    correlations = np.abs(question.matrix.all_products(weights)[:, question.searched])
    correlations /= question.deviations[question.searched]
    correlations[features[:, None] == question.searched] = 0
    if len(doubted := features[correlations.max(1) > _CLOSE]):
        warn(
            f"The features {question.matrix.name_columns(doubted)} correlate above {_CLOSE} with others, and may only "
            "stand in for them. Read each finding as that feature or one like it."
        )


def _shares_picked(question: Question, features: Array, n_splits: int) -> Array:
    """Return for each feature the share of random halves of the subjects in which a short Lasso picks it."""
    outcome = question.problem.outcome
    size = len(question.covariates) + min(max(question.effective_events // 2 // _EVENTS_A_PICK, 1), _MOST_TESTED)
    options: dict[str, Any] = question.options | {"penalty": "lasso", "gamma": None, "progress": False}
    counts = np.zeros(len(features))
    seeds = np.random.default_rng(question.seed).integers(2**31, size=n_splits if len(features) else 0)
    with Bar("infer" if question.progress else None) as bar, muted():
        for seed in seeds.tolist():
            half = restricted(outcome, assign_folds(outcome, 2, question.clusters, seed) == 0)
            with suppress(ValueError):  # an unpenalised column may separate a half's events
                path = fit_path(question.X, half, max_features=size, **options)
                counts += np.isin(features, to_numpy(path[-1].support)) if len(path) else 0
            bar.advance(1, n_splits)
    return counts / n_splits
