"""What a fit is asked: checked settings, and an outcome with its offset."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict

import numpy as np
import torch

from .._cox import kernels
from .._cox.likelihood import Likelihood
from .._cox.outcome import Outcome, require_outcome
from .._cox.risk_sets import TIES, RiskSets
from .._inputs import Array, choice, count, finite_vector, number, to_numpy, to_tensor
from .._matrix.base import Matrix
from .._penalties import Penalty, make_penalty, penalty_factors

MAX_ITER = 10_000


class Options(TypedDict, total=False):
    """The keywords that all entry points share; `fit` describes them."""

    penalty: str
    gamma: float | None
    l1_ratio: float
    penalty_factor: Any
    ties: str
    offset: Any
    standardize: bool
    tol: float
    max_iter: int


@dataclass(frozen=True)
class Settings:
    penalty: Penalty
    l1_ratio: float
    factors: Array | None
    ties: str
    standardize: bool
    tol: float
    max_iter: int
    reweighted: bool = False  # I-LAMM in place of stage two


@dataclass(frozen=True)
class Problem:
    """One cohort, or one fold of it, in which held-out rows have weight 0."""

    matrix: Matrix
    outcome: Outcome
    offset: Array
    settings: Settings

    @cached_property
    def sets(self) -> RiskSets:
        return self.outcome._risk_sets.with_ties(self.settings.ties)

    @cached_property
    def saturated(self) -> float:
        return self.sets.saturated_loss() / self.outcome._total_mass

    @cached_property
    def null(self) -> tuple[float, Array]:
        """L and the gradient of the summed loss, with all coefficients 0."""
        value, residual = self.summed_loss(self.offset, with_gradient=True)
        return value / self.outcome._total_mass, residual

    @cached_property
    def order(self) -> Array:
        """The rows in the order of the risk sets, then those that are in none. Working sets keep rows so."""
        rows = self.sets.rows.astype(np.intp)
        return np.concatenate([rows, (np.bincount(rows, minlength=len(self.offset)) == 0).nonzero()[0]])

    @cached_property
    def inverse_share(self) -> Array:
        """By position: the total mass over the row's."""
        return self.outcome._total_mass / self.outcome._mass.take(self.sets.rows)

    def by_row(self, by_position: Array) -> Array:
        """Undo `order` along the last axis. Rows past its end get 0."""
        values = np.zeros((*by_position.shape[:-1], len(self.order)))
        rows = self.order[: by_position.shape[-1]]
        for line, source in zip(np.atleast_2d(values), np.atleast_2d(by_position), strict=True):
            line[rows] = source  # much faster than indexing two axes at once
        return values

    def likelihood(self, device: torch.device, dtype: torch.dtype) -> Likelihood:
        """In torch, for log-hazards by position."""
        if (device, dtype) not in self._likelihoods:
            size = len(self.sets.rows)
            self._likelihoods[device, dtype] = Likelihood(self.sets._replace(rows=np.arange(size)), size, device, dtype)
        return self._likelihoods[device, dtype]

    @cached_property
    def _likelihoods(self) -> dict[Any, Likelihood]:
        return {}

    def summed_loss(self, log_hazard: Array, *, with_gradient: bool = False) -> tuple[float, Array]:
        """For log-hazards by row; with the gradient by row if wanted."""
        device, dtype = self.matrix.device, self.matrix.dtype
        if self.matrix.compiled:
            value, residual = kernels.evaluate(self.sets, log_hazard, with_gradient)
            if value < math.inf:
                return value, residual
            dtype = torch.float64
        likelihood = self.likelihood(device, dtype)
        terms = likelihood.terms(to_tensor(log_hazard[self.sets.rows], device, dtype))
        return float(terms.value), self.by_row(to_numpy(likelihood.gradient(terms))) if with_gradient else np.empty(0)


def pose(
    matrix: Matrix,
    outcome: Any,
    *,
    penalty: str = "mcp",
    gamma: float | None = None,
    l1_ratio: float = 1.0,
    penalty_factor: Any = None,
    ties: str = "efron",
    offset: Any = None,
    standardize: bool = True,
    tol: float = 1e-5,
    max_iter: int = MAX_ITER,
) -> Problem:
    """Check the keywords that all entry points share."""
    if len(require_outcome(outcome)) != matrix.n_rows:
        hint = " X looks transposed: pass X.T." if len(outcome) == matrix.n_columns else ""
        raise ValueError(f"X has {matrix.n_rows} rows but the outcome has {len(outcome)}.{hint}")
    if not matrix.n_columns:
        raise ValueError("X has no columns. Pass at least one feature.")
    if not len(outcome._risk_sets.events):
        raise ValueError("The outcome has no events, so there is nothing to fit. Check that 1 or True marks an event.")
    settings = Settings(
        penalty=make_penalty(penalty, gamma),
        l1_ratio=number("l1_ratio", l1_ratio, 0, 1),
        factors=None if penalty_factor is None else penalty_factors(penalty_factor, matrix.n_columns),
        ties=choice("ties", ties, TIES),
        standardize=bool(standardize),
        tol=number("tol", tol, 0, above=True),
        max_iter=count("max_iter", max_iter),
    )
    offset = np.zeros(len(outcome)) if offset is None else finite_vector("offset", offset, len(outcome))
    return Problem(matrix, outcome, offset.astype(np.float64), settings)
