"""What all ways of inference share: the question, unpenalised fits with their errors, and Wald intervals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .._cox.outcome import Outcome, columns_of
from .._cox.residuals import Residuals, needs_robust_errors
from .._cox.units import independent_units
from .._inputs.checks import Array, to_numpy
from .._inputs.types import Features
from .._matrix.base import Matrix
from .._selection.single import fit
from .._solver.engines.base import MAX_NEWTON
from .._solver.problem import Problem
from .._solver.scan import scan_matrix
from .._warnings import muted
from ..metrics._censoring import weights_of

_EVENTS_A_FEATURE = 20  # with so many, the unpenalised fit's bias is small beside its error
_TOLERANCE = 1e-8


class Effects(NamedTuple):
    features: Array  # their positions in X
    coef: Array
    se: Array

    def at(self, features: Array) -> "Effects":
        places = np.array([self.features.tolist().index(j) for j in features], dtype=np.intp)
        return Effects(features, self.coef[places], self.se[places])


class Inferences(NamedTuple):
    features: Array
    coef: Array
    se: Array
    lower: Array
    upper: Array
    p: Array
    picked: Array | None = None

    def strongest_first(self) -> "Inferences":
        order = np.lexsort((-np.abs(self.coef / self.se), self.p))
        return Inferences(*(None if values is None else values[order] for values in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Question:
    X: Features
    matrix: Matrix  # for reading X's own columns
    problem: Problem
    clusters: Array | None
    options: dict[str, Any]  # for a fit on X
    seed: int
    progress: bool

    @cached_property
    def deviations(self) -> Array:
        shares = self.problem.shares[None]
        return scan_matrix(self.matrix, shares, np.zeros(shares.shape))[0].deviation

    @cached_property
    def factors(self) -> Array:
        factors = self.problem.settings.factors
        return np.ones(self.matrix.n_columns) if factors is None else factors

    @cached_property
    def usable(self) -> Array:
        """The features that vary, and are not excluded."""
        return np.flatnonzero((self.deviations > 0) & (self.factors < np.inf))

    @property
    def covariates(self) -> Array:
        return self.usable[self.factors[self.usable] == 0]

    @property
    def searched(self) -> Array:
        return self.usable[self.factors[self.usable] > 0]

    @property
    def is_robust(self) -> bool:
        return self.clusters is not None or needs_robust_errors(self.problem.outcome) is not None

    @cached_property
    def effective_events(self) -> int:
        """So many independent events of equal weight hold about as much information, by Kish's formula."""
        outcome = self.problem.outcome
        totals = np.bincount(independent_units(outcome, self.clusters), columns_of(outcome).event * weights_of(outcome))
        return round(totals.sum() ** 2 / np.square(totals).sum())

    def columns(self, index: Array) -> Array:
        """Return the values as (features, rows)."""
        return self.matrix.columns(index).astype(np.float64)

    def refuse_unusable(self, named: Array) -> None:
        if len(unusable := np.setdiff1d(named, self.usable)):
            raise ValueError(
                f"The features {self.matrix.name_columns(unusable)} are constant, or excluded by an infinite "
                "penalty_factor, so they have no effect to estimate."
            )


def is_narrow(question: Question) -> bool:
    return len(question.usable) <= min(question.effective_events / _EVENTS_A_FEATURE, MAX_NEWTON)


def fit_plainly(question: Question, index: Array, outcome: Outcome) -> Effects | None:
    """Return the unpenalised model of some features, on the rows that have weight.

    None without a finite, unique answer.
    """
    columns = question.columns(index)
    ties = question.problem.settings.ties
    offset = question.problem.offset
    with muted():  # the result says whether it failed
        model = fit(columns.T, outcome, 0, ties=ties, offset=offset, tol=_TOLERANCE, progress=False)
    if model.status != "converged":
        return None
    coef = to_numpy(model.coef)
    found = Residuals(outcome, ties, coef @ columns + offset, columns)
    variances = (found.sandwich(question.clusters) if question.is_robust else found.covariance()).diagonal()
    return None if np.isnan(variances).any() else Effects(index, coef, np.sqrt(variances))


def wald(effects: Effects, level: float, n_tests: float = 1) -> Inferences:
    """Return Wald's intervals and p-values, with Bonferroni's correction for so many tests."""
    margin = -ndtri((1 - level) / 2 / max(n_tests, 1)) * effects.se
    p = np.minimum(2 * ndtr(-np.abs(effects.coef / effects.se)) * n_tests, 1)
    return Inferences(*effects, effects.coef - margin, effects.coef + margin, p)
