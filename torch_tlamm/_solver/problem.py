"""What is to be solved: checked settings, and an outcome with its offset."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypedDict

import numpy as np
import torch
from numpy.typing import DTypeLike

from .._cox.likelihood import Likelihood, likelihood_by_position
from .._cox.outcome import Outcome, by_rows_of, in_order_of, mass_of, risk_sets_of, total_mass_of
from .._cox.outcome_arguments import require_outcome
from .._cox.risk_sets import TIES, RiskSets
from .._defaults import DEFAULT_L1_RATIO, DEFAULT_MAX_ITER, DEFAULT_PENALTY, DEFAULT_TIES, DEFAULT_TOL
from .._devices import CPU
from .._inputs.checks import Array, choice, count, finite_vector, number
from .._inputs.types import ByColumn, PenaltyName, Ties, Values
from .._matrix.base import Matrix
from .._penalty.base import Penalty
from .._penalty.choose import make_penalty
from .._penalty.groups import Groups
from .engines.base import Engine
from .engines.choose import own_engine
from .settings import column_settings


class Options(TypedDict, total=False):
    """The keywords that all entry points share; `fit` describes them."""

    penalty: PenaltyName
    gamma: float | None
    l1_ratio: float
    penalty_factor: ByColumn | None
    feature_groups: ByColumn | None
    ties: Ties
    offset: Values | None
    standardize: bool
    tol: float
    max_iter: int


@dataclass(frozen=True)
class Settings:
    penalty: Penalty
    l1_ratio: float
    factors: Array | None
    groups: Groups | None
    group_names: list[str | None] | None
    ties: Ties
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
        return risk_sets_of(self.outcome).with_ties(self.settings.ties)

    @cached_property
    def engine(self) -> Engine:
        return own_engine(self.matrix, self.sets)

    @cached_property
    def host_likelihood(self) -> Likelihood:
        """In float64, for log-hazards by position."""
        return likelihood_by_position(self.sets, CPU, torch.float64)

    @cached_property
    def mass(self) -> float:
        """N."""
        return total_mass_of(self.outcome)

    @property
    def shares(self) -> Array:
        """Each row's share of N."""
        return mass_of(self.outcome) / self.mass

    @cached_property
    def saturated_loss(self) -> float:
        """The infimum of L."""
        return self.sets.saturated_loss() / self.mass

    @property
    def null_loss(self) -> float:
        """L with all coefficients 0."""
        return self._null[0] / self.mass

    @property
    def null_residual(self) -> Array:
        """The gradient of L in the log-hazards there."""
        return self._null[1] / self.mass

    @cached_property
    def _null(self) -> tuple[float, Array]:
        return self.engine.summed_loss(self.offset, with_gradient=True)

    @cached_property
    def order(self) -> Array:
        """The rows in the order of the risk sets, then those that are in none. Working sets keep rows so."""
        rows = self.sets.rows.astype(np.intp)
        return np.concatenate([rows, (np.bincount(rows, minlength=len(self.offset)) == 0).nonzero()[0]])

    @cached_property
    def positions(self) -> Array:
        """By row: its place in `order`."""
        positions = np.empty_like(self.order)
        positions[self.order] = np.arange(len(positions))
        return positions

    @cached_property
    def inverse_share(self) -> Array:
        """By position: the total mass over the row's."""
        return self.mass / mass_of(self.outcome).take(self.sets.rows)

    def by_row(self, by_position: Array, dtype: DTypeLike = np.float64) -> Array:
        """Undo `order` along the last axis. Rows past its end get 0."""
        values = np.zeros((*by_position.shape[:-1], len(self.order)), dtype)
        rows = self.order[: by_position.shape[-1]]
        for line, source in zip(np.atleast_2d(values), np.atleast_2d(by_position), strict=True):
            line[rows] = source  # much faster than indexing two axes at once
        return values


def make_problem(
    matrix: Matrix,
    outcome: Outcome,
    *,
    penalty: PenaltyName = DEFAULT_PENALTY,
    gamma: float | None = None,
    l1_ratio: float = DEFAULT_L1_RATIO,
    penalty_factor: ByColumn | None = None,
    feature_groups: ByColumn | None = None,
    ties: Ties = DEFAULT_TIES,
    offset: Values | None = None,
    standardize: bool = True,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
) -> Problem:
    """Return the problem, once the keywords that all entry points share are checked."""
    if len(require_outcome(outcome)) != matrix.n_rows:
        hint = " X looks transposed: pass X.T." if len(outcome) == matrix.n_columns else ""
        raise ValueError(f"X has {matrix.n_rows} rows but the outcome has {len(outcome)}.{hint}")
    if not matrix.n_columns:
        raise ValueError("X has no columns. Pass at least one feature.")
    if len(outcome) and not total_mass_of(outcome):
        raise ValueError("Every weight is zero, so there are no events to fit. Give some rows a weight above zero.")
    if not len(risk_sets_of(outcome).events):
        raise ValueError("The outcome has no events, so there is nothing to fit. Check that 1 or True marks an event.")
    settings = Settings(
        penalty=make_penalty(penalty, gamma),
        l1_ratio=number("l1_ratio", l1_ratio, 0, 1),
        **column_settings(matrix, penalty_factor, feature_groups)._asdict(),
        ties=choice("ties", ties, TIES),
        standardize=bool(standardize),
        tol=number("tol", tol, 0, above=True),
        max_iter=count("max_iter", max_iter),
    )
    outcome = in_order_of(outcome, matrix.labels)
    offset = by_rows_of(outcome, "offset", offset)
    matrix.whiten(mass_of(outcome))
    offsets = np.zeros(len(outcome)) if offset is None else finite_vector("offset", offset, len(outcome))
    return Problem(matrix, outcome, offsets.astype(np.float64), settings)
