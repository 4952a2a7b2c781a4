"""Inference for features that were named beforehand: a sparse fit, corrected by one Newton step for each.

The step is along z, the part of the feature's column that the others do not explain in the Hessian's metric W. With r
the gradient in the log-hazards, the estimate is b - z'r / z'Wx. Errors in the other coefficients then hardly matter,
because z is nearly orthogonal to their columns.

The step is taken twice. Against the feature's neighbours alone, the other coefficients stay shrunken, which leaves this
one too small. Against all selected features too, they are refitted, which makes it too large.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._cox.kernels import evaluate, hessian_products
from .._cox.residuals import Residuals
from .._inputs.checks import Array, normal_quantile, to_numpy
from .._selection.cv import fit_cv
from .._warnings import EmptyModelWarning, muted
from .wald import Effects, Study

_EVENTS_A_COLUMN = 10  # for each named feature that the sparse fit leaves unpenalised, and each neighbour
_MOST_NEIGHBOURS = 50
_UNFOUND = 2.5  # set by simulation; benchmarks/honesty.py measures the coverage on other seeds
_EVENTS_A_SELECTED = 2
_TOGETHER = 64  # features that share their passes over X
_ALIASED = 1e-8  # the share of a feature's information that the others leave


def debias(study: Study, named: Array) -> Effects:
    problem = study.problem
    factors = _with_named_unpenalised(study, named)
    with muted(EmptyModelWarning):
        options: dict[str, Any] = study.options | {"penalty_factor": factors}
        model = fit_cv(
            study.X, problem.outcome, seed=study.seed, groups=study.clusters, progress=study.progress, **options
        )
    coef = to_numpy(model.coef).astype(np.float64)
    log_hazard = to_numpy(model.predict(study.X)).astype(np.float64) + problem.offset
    multiply = hessian_products(problem.sets, log_hazard)
    if model.status != "converged" or multiply is None:
        raise ValueError(
            "The sparse fit that the estimates start from has no finite answer. Check whether a named or unpenalised "
            "feature separates the events, as one does that only the censored have."
        )
    step = _Step(study, log_hazard, multiply)
    free = np.intersect1d(np.flatnonzero(factors == 0), study.usable)
    support = np.flatnonzero(coef)
    if len(support) * _EVENTS_A_SELECTED > study.effective_events:  # a refit of all would have no answer
        strength = np.abs(coef[support]) * study.deviations[support]
        support = support[np.argsort(-strength)[: study.effective_events // _EVENTS_A_SELECTED]]
    rows = []
    for part in np.split(named, range(_TOGETHER, len(named), _TOGETHER)):
        for feature, neighbours in zip(part, step.neighbours(part, free), strict=True):
            shrunken, _ = step.take(feature, neighbours)
            refitted, error = step.take(feature, np.union1d(neighbours, support))
            rows.append((coef[feature] + shrunken, coef[feature] + refitted, error))
    return Effects(named, *_between(np.array(rows), study, len(support)))


def _between(estimates: Array, study: Study, n_selected: int) -> tuple[Array, Array]:
    """The midpoint of the two estimates, and a standard error with which its 95% interval spans both of theirs.

    The error also allows for the events that the fit has used up, and for weak effects that it cannot find. Leaving
    those out of a Cox model scales the others down, by a share of the order of log(p) over the number of events.
    """
    shrunken, refitted, error = estimates.T
    n_events = study.effective_events
    middle = (shrunken + refitted) / 2
    error = error / math.sqrt(1 - n_selected / n_events)
    unfound = _UNFOUND * math.log(len(study.usable)) / n_events * middle
    return middle, np.hypot(error, unfound) + np.abs(shrunken - refitted) / 2 / normal_quantile(0.95)


def _with_named_unpenalised(study: Study, named: Array) -> Array:
    """Penalty factors. Many named features stay penalised, or they would be overfitted. A group is freed whole."""
    groups = study.problem.settings.groups
    freed = named if groups is None else np.flatnonzero(np.isin(groups.codes, groups.codes[named]))
    factors = study.factors.copy()
    if len(freed) * _EVENTS_A_COLUMN <= study.effective_events:
        factors[freed] = 0
    return factors


class _Step:
    def __init__(self, study: Study, log_hazard: Array, multiply: Callable[[Array], Array]) -> None:
        self.study = study
        self.log_hazard = log_hazard
        self.multiply = multiply
        self.gradient = evaluate(study.problem.sets, log_hazard, with_gradient=True)[1]

    def neighbours(self, features: Array, free: Array) -> list[Array]:
        """For each feature: the unpenalised columns, then one by one those that explain more of it than chance."""
        study = self.study
        n_events = study.effective_events
        by_chance = math.sqrt(2 * math.log(max(len(study.usable), 2)) / n_events)
        scales = np.zeros(study.matrix.n_columns)
        scales[study.usable] = 1 / study.deviations[study.usable] / math.sqrt(study.problem.sets.share.sum())
        found = [free[free != feature] for feature in features]
        growing = list(range(len(features)))
        for _ in range(min(n_events // _EVENTS_A_COLUMN, _MOST_NEIGHBOURS)):
            pulls = np.array([self._direction(features[k], found[k])[1] for k in growing])
            correlations = np.abs(study.matrix.all_products(pulls)) * scales
            for k, line in zip(growing.copy(), correlations, strict=True):
                line[np.append(found[k], features[k])] = 0
                if line.max() > by_chance:
                    found[k] = np.append(found[k], line.argmax())
                else:
                    growing.remove(k)
            if not growing:
                break
        return found

    def take(self, feature: int, others: Array) -> tuple[float, float]:
        """The change in the feature's coefficient, and the estimate's standard error."""
        study = self.study
        direction, pull = self._direction(feature, others[others != feature])
        information = pull @ study.columns(np.array([feature]))[0]
        spread = 1.0
        if study.is_robust:
            found = Residuals(study.problem.outcome, study.problem.settings.ties, self.log_hazard, direction[None])
            spread = math.sqrt(found.sandwich(study.clusters).item())
        return -(direction @ self.gradient) / information, spread / information

    def _direction(self, feature: int, others: Array) -> tuple[Array, Array]:
        """z and Wz, scaled so that z'Wz is 1."""
        index = np.append(others, feature).astype(np.intp)
        columns = self.study.columns(index)
        columns = (columns - columns.mean(1, keepdims=True)) / self.study.deviations[index, None]
        pulls = self.multiply(columns)
        gram = columns @ pulls.T
        mix = np.append(-np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=_ALIASED)[0], 1.0)
        information = mix @ gram @ mix
        if not information > _ALIASED * self.study.problem.sets.share.sum():
            names = self.study.matrix.name_columns
            rivals = names(others[np.abs(mix[:-1]) > math.sqrt(_ALIASED)]) or "the strata"
            raise ValueError(
                f"The effect of {names(index[-1:])} cannot be told apart from that of {rivals}, which it repeats. "
                "Drop one of them."
            )
        return mix @ columns / math.sqrt(information), mix @ pulls / math.sqrt(information)
