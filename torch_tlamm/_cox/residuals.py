"""Residuals and the information of a Cox model at given log-hazards, as R's `survival` defines them."""

from functools import cached_property

import numpy as np
import torch

from .._devices import CPU
from .._inputs.checks import Array, label_codes, to_numpy, to_tensor
from .likelihood import likelihood_by_position
from .outcome import Outcome, by_rows_of, columns_of, has_competing, risk_sets_of
from .units import units_of

_SINGULAR = 1e-10  # the information's smallest eigenvalue over its largest, in standard units


def inverse_information(information: Array, units: Array) -> Array:
    """Return the covariance, or NaN if the features, whose standard deviations are `units`, are aliased."""
    if len(units) and units.all():
        scales = np.outer(units, units)
        sizes = np.linalg.eigvalsh(information / scales)
        if sizes[0] > _SINGULAR * sizes[-1]:
            return np.linalg.inv(information / scales) / scales
    return np.full(information.shape, np.nan)


def needs_robust_errors(outcome: Outcome) -> str | None:
    """Return why the information would give wrong standard errors, if so.

    R's `coxph` turns to the sandwich then too.
    """
    event, _, _, _, weight, subject, _ = columns_of(outcome)[:7]
    if weight is not None and (weight % 1).any():
        return "the weights are not whole numbers"
    if subject is not None and np.bincount(subject, event if weight is None else event & (weight > 0)).max() > 1:
        return "some subjects have recurrent events"
    return "there are competing events" if has_competing(outcome) else None


def has_clusters(outcome: Outcome) -> bool:
    """Return whether the rows at risk are of more than one subject."""
    return bool(np.ptp(units_of(outcome)[risk_sets_of(outcome).rows]))


class Residuals:
    """For (rows,) log-hazards and (features, rows) columns. Nothing is multiplied by the case weights.

    All of it takes O(n log n) for each feature. A row of weight 0 is as if absent, and its residuals are 0.
    """

    def __init__(self, outcome: Outcome, ties: str, log_hazard: Array, columns: Array) -> None:
        self.outcome = outcome
        self.sets = sets = risk_sets_of(outcome).with_ties(ties)
        if not len(sets.events):
            raise ValueError("The outcome has no events, so there are no residuals.")
        self.likelihood = likelihood_by_position(sets, CPU, torch.float64)
        self.terms = self.likelihood.terms(to_tensor(log_hazard[sets.rows].astype(np.float64)))
        columns = columns[:, sets.rows].astype(np.float64)
        self.centre = columns.mean(1, keepdims=True)
        self.columns = columns - self.centre
        self.event_rows = sets.rows[sets.events]
        self.event_weights = sets.weight[sets.events]

    def log_hazard_jumps(self) -> Array:
        """Return the logs of the baseline's jumps by event, up to a constant."""
        return np.log(self.sets.share) - to_numpy(self.terms.log_denominator)

    def risk_set_means(self) -> Array:
        """Return the (features, events) means in each risk set."""
        return self._means + self.centre

    def martingale(self) -> Array:
        values = -self._expected / self.sets.weight
        values[self.sets.events] += 1
        return self._by_row(values)

    def deviance(self) -> Array:
        martingale = self.martingale()
        logs = np.zeros(len(martingale))
        logs[self.event_rows] = np.log((self._expected / self.sets.weight)[self.sets.events])
        return np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + logs), 0))

    def schoenfeld(self) -> Array:
        """Return the (features, events) residuals, in the order of `event_rows`.

        Under Efron's ties, tied events share a mean.
        """
        group = self.sets.group
        counts = np.bincount(group)[group]
        means = [np.bincount(group, line)[group] / counts for line in self._means]
        return self.columns[:, self.sets.events] - np.reshape(means, self._means.shape)

    def score(self) -> Array:
        """Return the (features, rows) score residuals."""
        values = (self._weighted(self._means) - self.columns * self._expected) / self.sets.weight
        values[:, self.sets.events] += self.schoenfeld()
        return self._by_row(values)

    def information(self, by_event: Array | None = None) -> Array:
        """Return the sum over events of the risk set's covariance, each times a factor if given."""
        expected = self._expected if by_event is None else self._weighted(by_event)
        share = self.sets.share if by_event is None else self.sets.share * by_event
        return (self.columns * expected) @ self.columns.T - (self._means * share) @ self._means.T

    def covariance(self) -> Array:
        """Return the model-based covariance, or NaN if the features are aliased."""
        return inverse_information(self.information(), np.sqrt(np.square(self.columns).mean(1)))

    def sandwich(self, clusters: object = None) -> Array:
        """Return the robust covariance. By default the clusters are the subjects, or else the rows."""
        outcome = self.outcome
        codes = units_of(outcome)
        if clusters is not None:
            codes = label_codes("clusters", by_rows_of(outcome, "clusters", clusters), len(outcome))[1]
        weight = columns_of(outcome).weight
        if len(np.unique(codes[self.sets.rows])) < 2:
            raise ValueError("All rows are in one cluster. Robust errors compare clusters, and need dozens of them.")
        scores = self.score() * (1.0 if weight is None else weight)
        totals = np.reshape([np.bincount(codes, line) for line in scores], (len(scores), codes.max() + 1))
        influence = self.covariance() @ totals
        return influence @ influence.T

    @cached_property
    def _expected(self) -> Array:
        return to_numpy(self.likelihood.expected(self.terms))

    @cached_property
    def _means(self) -> Array:
        if not len(self.columns):
            return np.empty((0, len(self.sets.events)))
        return to_numpy(self.likelihood.risk_set_means(self.terms, to_tensor(self.columns)))

    def _weighted(self, by_event: Array) -> Array:
        """Return each row's expected events, with each event's part times a factor. Logs need that lifted above 0."""
        if not len(by_event):
            return np.empty((0, len(self.sets.rows)))
        lift = 2 * np.abs(by_event).max(-1, keepdims=True) + np.finfo(np.float64).tiny
        lifted = self.likelihood.expected(self.terms, to_tensor(np.log1p(by_event / lift)))
        return (to_numpy(lifted) - self._expected) * lift

    def _by_row(self, by_position: Array) -> Array:
        values = np.zeros((*by_position.shape[:-1], len(self.outcome)))
        values[..., self.sets.rows] = by_position
        return values
