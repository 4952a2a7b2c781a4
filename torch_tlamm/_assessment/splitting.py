"""Inference for the features that the data picks, by Meinshausen, Meier and Bühlmann's repeated sample splitting.

In each split, one half of the subjects picks some features by the Lasso. The other half tests them in an unpenalised
model, with Bonferroni's correction for their number. A value is rejected if a fifth of the splits reject it at a fifth
of the level, which holds the level however the splits depend on each other.
"""

import math
from typing import Any

import numpy as np

from .._cox.outcome import restricted, risk_sets_of
from .._inputs.checks import Array, to_numpy
from .._progress import Bar
from .._selection.folds import assign_folds
from .._selection.path import fit_path
from .._warnings import muted, warn
from .wald import Effects, Inferences, Study, fit_plainly, wald

_QUORUM = 0.2
_EVENTS_A_PICK = 8  # in the testing half; with fewer, its unpenalised model would exaggerate
_MOST_PICKS = 200
_CLOSE = 0.8  # a correlation
_ALIASED = 1e-8  # the share of a column's variance that earlier ones leave unexplained


def search_by_splitting(study: Study, level: float, n_splits: int) -> Inferences:
    """For the features that enough splits pick to reject anything."""
    n_covariates = len(study.covariates)
    n_picks = min(study.effective_events // 2 // _EVENTS_A_PICK - n_covariates, _MOST_PICKS)
    if n_picks < 1:
        raise ValueError(
            f"{study.effective_events} independent events are too few to pick features in one half and test them in "
            f"the other, beside {n_covariates} unpenalised columns. Name the features beforehand, with features=."
        )
    seeds = np.random.default_rng(study.seed).integers(2**31, size=n_splits)
    splits = []
    with Bar("infer" if study.progress else None) as bar:
        for seed in seeds:
            splits.append(_one_split(study, level, n_covariates + n_picks, int(seed)))
            bar.advance(1, n_splits)
    if (n_failed := sum(split is None for split in splits)) > n_splits * _QUORUM:
        warn(
            f"In {n_failed} of {n_splits} splits the testing half's model had no finite, unique answer, and so found "
            "nothing. Look for unpenalised columns that repeat each other or separate the events."
        )
    found = _combined([split for split in splits if split is not None], n_splits)
    _warn_of_stand_ins(study, found.features[found.p < 1 - level])
    return found


def _warn_of_stand_ins(study: Study, features: Array) -> None:
    """A half that picks a true feature's close neighbour in its place finds that neighbour to matter."""
    if not len(features):
        return
    shares = study.problem.shares
    columns = study.columns(features)
    weights = (columns - (columns @ shares)[:, None]) * shares / study.deviations[features, None]
    correlations = np.abs(study.matrix.all_products(weights)[:, study.searched]) / study.deviations[study.searched]
    correlations[features[:, None] == study.searched] = 0
    if len(doubted := features[correlations.max(1) > _CLOSE]):
        warn(
            f"The features {study.matrix.name_columns(doubted)} correlate above {_CLOSE} with others, and may only "
            "stand in for them. Read each finding as that feature or one like it."
        )


def _one_split(study: Study, level: float, size: int, seed: int) -> Inferences | None:
    outcome = study.problem.outcome
    is_picking = assign_folds(outcome, 2, study.clusters, seed) == 0
    testing = restricted(outcome, ~is_picking)
    options: dict[str, Any] = study.options | {"penalty": "lasso", "gamma": None}
    with muted():  # any model will do, since the other half judges it
        path = fit_path(study.X, restricted(outcome, is_picking), max_features=size, progress=False, **options)
    picked = np.intersect1d(to_numpy(path[-1].support), study.searched) if len(path) else study.searched[:0]
    tested = _distinct(study, np.concatenate([study.covariates, picked]), risk_sets_of(testing).rows)
    picked = np.intersect1d(picked, tested)
    if not len(picked):
        return wald(Effects(picked, np.empty(0), np.empty(0)), level)
    effects = fit_plainly(study, tested, testing)
    return None if effects is None else wald(effects.at(picked), level, len(picked) / _QUORUM)


def _distinct(study: Study, features: Array, rows: Array) -> Array:
    """Without those that are constant on these rows, or repeat earlier ones, as rare variants often do in a half."""
    columns = study.columns(features)[:, rows]
    columns = (columns - columns.mean(1, keepdims=True)) / study.deviations[features, None]
    kept = []
    basis = np.empty((0, len(rows)))
    for feature, column in zip(features, columns, strict=True):
        rest = column - basis @ column @ basis
        if rest @ rest > _ALIASED * len(rows):
            kept.append(feature)
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return np.array(kept, dtype=np.intp)


def _combined(splits: list[Inferences], n_splits: int) -> Inferences:
    quorum = math.ceil(_QUORUM * n_splits)
    table = np.concatenate([np.empty((6, 0)), *(np.array(split[:-1]) for split in splits)], axis=1)
    features, counts = np.unique(table[0], return_counts=True)
    rows = []
    for feature in features[counts >= quorum]:
        _, coef, se, lower, upper, p = np.sort(table[:, table[0] == feature])
        centre = np.median(coef)
        # Splits that contradict each other would leave no interval at all, so it always holds their median.
        limits = (min(lower[-quorum], centre), max(upper[quorum - 1], centre))
        rows.append((centre, np.median(se), *limits, p[quorum - 1], len(p) / n_splits))
    return Inferences(features[counts >= quorum].astype(np.intp), *np.reshape(rows, (-1, 6)).T)
