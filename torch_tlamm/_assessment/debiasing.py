"""Debiased estimates: a sparse fit, corrected by one Newton step for each feature.

The step is along z, the part of the feature's column that the others do not explain in the Hessian's metric W. With r
the gradient in the log-hazards, the estimate is b - z'r / z'Wx. Errors in the other coefficients then hardly matter,
because z is nearly orthogonal to their columns.

The step is taken twice. Against the feature's neighbours alone, the other coefficients stay shrunken, which leaves this
one too small. Against all selected features too, they are refitted, which makes it too large.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from .._cox.kernels import evaluate, hessian_products
from .._cox.residuals import Residuals
from .._inputs.checks import Array, normal_quantile, to_numpy
from .._selection.cv import fit_cv
from .._warnings import EmptyModelWarning, muted, warn
from .wald import Effects, Question

_EVENTS_A_COLUMN = 10  # for each named feature that the sparse fit leaves unpenalised, and each neighbour
_MOST_NEIGHBOURS = 50
_UNFOUND = 2.5  # set by simulation; benchmarks/honesty.py measures the coverage on other seeds
_EVENTS_A_SELECTED = 2  # with fewer, a refit of all selected features would have no answer
_EVENTS_A_FEW = 5  # for each selected feature; with fewer, the effects are not few
_LEAST_FLAG_EVENTS = 3
_MOST_FACTORS = 5
_FACTOR_OVER_NOISE = 3.0  # a common factor's variance, over the largest that noise gives
_LEAST_FACTOR_SHARE = 0.05  # of all the variance
_LEAST_FACTOR_COLUMNS = 100  # with fewer, the neighbours explain a factor
_FACTOR_SAMPLE = 500  # columns, from which the factors are estimated
_TOGETHER = 64  # features that share their passes over X
_ALIASED = 1e-8  # the share of a feature's information that the others leave


class Debiasing:
    """The sparse fit that all estimates start from. The named features are not penalised in it.

    Attributes:
        support: its features, strongest first.
    """

    def __init__(self, question: Question, named: Array) -> None:
        self.question = question
        problem = question.problem
        factors = _with_named_unpenalised(question, np.setdiff1d(named, _without_an_estimate(question, named)))
        options: dict[str, Any] = question.options | {"penalty_factor": factors, "progress": question.progress}
        if not len(named):  # a larger gamma may predict better, but its shrinkage would widen every interval
            options["gamma"] = problem.settings.penalty.gamma
        with muted(EmptyModelWarning):
            model = fit_cv(question.X, problem.outcome, seed=question.seed, groups=question.clusters, **options)
        self.coef = to_numpy(model.coef).astype(np.float64)
        log_hazard = to_numpy(model.predict(question.X)).astype(np.float64) + problem.offset
        multiply = hessian_products(problem.sets, log_hazard)
        if model.status != "converged" or multiply is None:
            raise ValueError(
                "The sparse fit that the estimates start from has no finite answer. Check whether a named or "
                "unpenalised feature separates the events, as one does that only the censored have."
            )
        self._step = _Step(question, log_hazard, multiply)
        self._free = np.intersect1d(np.flatnonzero(factors == 0), question.usable)
        support = np.flatnonzero(self.coef)
        self.has_many_effects = len(support) * _EVENTS_A_FEW > question.effective_events
        strength = np.abs(self.coef[support]) * question.deviations[support]
        self.support = support[np.argsort(-strength)[: question.effective_events // _EVENTS_A_SELECTED]]

    def effects(self, features: Array, may_skip: bool = False) -> Effects:
        """Return the estimates, with NaN for a flag that has none, and with `may_skip` for a copy of a column."""
        question = self.question
        rows = dict.fromkeys(features.tolist(), (math.nan,) * 3)
        if len(flags := _without_an_estimate(question, features)):
            warn(
                f"One value of {question.matrix.name_columns(flags)} has fewer than {_LEAST_FLAG_EVENTS} events, so "
                "its estimate would be infinite or unreliable, and is left out. Compare its groups by log_rank."
            )
        wanted = features[~np.isin(features, flags)]
        for first in range(0, len(wanted), _TOGETHER):
            part = wanted[first : first + _TOGETHER]
            for feature, neighbours in zip(part, self._step.neighbours(part, self._free, may_skip), strict=True):
                with suppress(_Aliased) if may_skip else nullcontext():
                    shrunken, _ = self._step.take(feature, neighbours)
                    refitted, error = self._step.take(feature, np.union1d(neighbours, self.support))
                    rows[feature] = (self.coef[feature] + shrunken, self.coef[feature] + refitted, error)
        return Effects(features, *_between(np.reshape(list(rows.values()), (-1, 3)), question, len(self.support)))


class _Aliased(ValueError):
    """A feature repeats others."""


def _without_an_estimate(question: Question, features: Array) -> Array:
    """Return those of two values, of which one has too few events for a normal approximation."""
    outcome = question.problem.outcome
    columns = question.columns(features)[:, question.problem.sets.rows]
    is_top = columns == columns.max(1, keepdims=True)
    is_flag = (is_top | (columns == columns.min(1, keepdims=True))).all(1)
    at_top = is_top[:, question.problem.sets.events].sum(1)
    return features[is_flag & (np.minimum(at_top, outcome.n_events - at_top) < _LEAST_FLAG_EVENTS)]


def _between(estimates: Array, question: Question, n_selected: int) -> tuple[Array, Array]:
    """Return the midpoint of the two estimates, and a standard error with which its 95% interval spans both of theirs.

    The error also allows for the events that the fit has used up, and for weak effects that it cannot find. Leaving
    those out of a Cox model scales the others down, by a share of the order of log(p) over the number of events.
    """
    shrunken, refitted, error = estimates.T
    n_events = question.effective_events
    middle = (shrunken + refitted) / 2
    error = error / math.sqrt(1 - n_selected / n_events)
    unfound = _UNFOUND * math.log(len(question.usable)) / n_events * middle
    return middle, np.hypot(error, unfound) + np.abs(shrunken - refitted) / 2 / normal_quantile(0.95)


def _with_named_unpenalised(question: Question, named: Array) -> Array:
    """Return penalty factors.

    Many named features stay penalised, or they would be overfitted. A group is freed whole.
    """
    groups = question.problem.settings.groups
    freed = named if groups is None else np.flatnonzero(np.isin(groups.codes, groups.codes[named]))
    factors = question.factors.copy()
    if len(freed) * _EVENTS_A_COLUMN <= question.effective_events:
        factors[freed] = 0
    return factors


def _common_factors(question: Question) -> Array:
    """Return (factors, rows): the leading principal components that stand well above noise, with variance 1.

    No few neighbours explain a factor that all features share, so effects that the sparse fit misses would leak
    through it into every estimate.
    """
    rng = np.random.default_rng(question.seed)
    index = np.sort(rng.permutation(question.usable)[:_FACTOR_SAMPLE])
    shares = question.problem.shares
    columns = question.columns(index)
    columns = (columns - (columns @ shares)[:, None]) / question.deviations[index, None]
    variances, loadings = np.linalg.eigh((columns * shares) @ columns.T)
    of_noise = (1 + math.sqrt(len(index) * (shares @ shares))) ** 2  # the edge of Marchenko and Pastur's law
    is_common = variances > max(_FACTOR_OVER_NOISE * of_noise, _LEAST_FACTOR_SHARE * len(index))
    kept = np.flatnonzero(is_common)[-_MOST_FACTORS:] if len(index) >= _LEAST_FACTOR_COLUMNS else index[:0]
    return (loadings[:, kept] / np.sqrt(variances[kept])).T @ columns


class _Step:
    def __init__(self, question: Question, log_hazard: Array, multiply: Callable[[Array], Array]) -> None:
        self.question = question
        self.log_hazard = log_hazard
        self.multiply = multiply
        self.gradient = evaluate(question.problem.sets, log_hazard, with_gradient=True)[1]
        self.factors = _common_factors(question)

    def neighbours(self, features: Array, free: Array, may_skip: bool) -> list[Array]:
        """Return, for each feature, the unpenalised columns, then in turn those that explain more of it than chance."""
        question = self.question
        n_events = question.effective_events
        by_chance = math.sqrt(2 * math.log(max(len(question.usable), 2)) / n_events)
        scales = np.zeros(question.matrix.n_columns)
        scales[question.usable] = (
            1 / question.deviations[question.usable] / math.sqrt(question.problem.sets.share.sum())
        )
        found = [free[free != feature] for feature in features]
        growing = list(range(len(features)))
        for _ in range(min(n_events // _EVENTS_A_COLUMN, _MOST_NEIGHBOURS)):
            pulls = np.zeros((len(growing), len(self.gradient)))
            for pull, k in zip(pulls, growing, strict=True):
                with suppress(_Aliased) if may_skip else nullcontext():
                    pull[:] = self._direction(features[k], found[k])[1]
            correlations = np.abs(question.matrix.all_products(pulls)) * scales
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
        """Return the change in the feature's coefficient, and the estimate's standard error."""
        question = self.question
        direction, pull = self._direction(feature, others[others != feature])
        information = pull @ question.columns(np.array([feature]))[0]
        spread = 1.0
        if question.is_robust:
            found = Residuals(
                question.problem.outcome, question.problem.settings.ties, self.log_hazard, direction[None]
            )
            spread = math.sqrt(found.sandwich(question.clusters).item())
        return -(direction @ self.gradient) / information, spread / information

    def _direction(self, feature: int, others: Array) -> tuple[Array, Array]:
        """Return z and Wz, scaled so that z'Wz is 1."""
        index = np.append(others, feature).astype(np.intp)
        columns = self.question.columns(index)
        columns = (columns - columns.mean(1, keepdims=True)) / self.question.deviations[index, None]
        columns = np.concatenate([self.factors, columns])
        pulls = self.multiply(columns)
        gram = columns @ pulls.T
        mix = np.append(-np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=_ALIASED)[0], 1.0)
        information = mix @ gram @ mix
        if not information > _ALIASED * self.question.problem.sets.share.sum():
            names = self.question.matrix.name_columns
            rivals = names(others[np.abs(mix[len(self.factors) : -1]) > math.sqrt(_ALIASED)]) or "the strata"
            raise _Aliased(
                f"The effect of {names(index[-1:])} cannot be told apart from that of {rivals}, which it repeats. "
                "Drop one of them."
            )
        return mix @ columns / math.sqrt(information), mix @ pulls / math.sqrt(information)
