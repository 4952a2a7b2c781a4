"""Minus the log partial likelihood and its derivatives, in torch, for any device and any spread of log-hazards.

`kernels.py` is the compiled twin for the CPU. Log-hazards lie along the last axis; leading axes are a batch.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._devices import CPU
from .._inputs.checks import Array, to_numpy, to_tensor
from .intervals import LOG_ZERO, LogSum, log_scatter, make_intervals
from .outcome import Outcome, device_cache_of, risk_sets_of
from .risk_sets import RiskSets


class Terms(NamedTuple):
    """What the value and the derivatives share, at one vector of log-hazards."""

    value: Tensor
    shift: Tensor  # taken off every log-hazard
    log_risk: Tensor  # by position: log(weight) + log-hazard
    log_total: Tensor  # by event: the whole risk set
    log_denominator: Tensor  # by event: the risk set after Efron's correction


class Likelihood:
    """Risk sets held on a device. No method waits for the device or branches on its data.

    Their weights may have a row for each fold. The log-hazards then have as many. `n_rows` is None where they come by
    position, which the rows that are in no risk set may follow.
    """

    def __init__(self, sets: RiskSets, n_rows: int | None, device: torch.device, dtype: torch.dtype) -> None:
        self.n_rows = n_rows
        self.n_events = len(sets.events)
        self.intervals = make_intervals(sets, device, dtype)
        self.rows, self.events, self.tied = (to_tensor(each, device) for each in (sets.rows, sets.events, sets.tied))
        self.tied_rows = to_tensor(sets.events[sets.tied], device)
        self.tied_group = to_tensor(sets.group[sets.tied], device)
        self.share, self.fraction, weight = (
            to_tensor(each, device, dtype) for each in (sets.share, sets.fraction, sets.weight)
        )
        self.log_weight = weight.log().clamp(min=LOG_ZERO)
        self.event_weight = weight.index_select(-1, self.events)

    @cached_property
    def log_share(self) -> Tensor:
        """By event. For one that a fold lacks, it lies below even a denominator that holds no row."""
        with torch.inference_mode(False):  # it may first be asked for in validation, and must serve in training
            return self.share.log().clamp(min=3 * LOG_ZERO)

    @cached_property
    def has_weight(self) -> Tensor:
        """By position."""
        return self.log_weight > LOG_ZERO / 2

    def of_folds(self, index: Tensor) -> "Likelihood":
        """Return the likelihood with these rows of its weights. One without such rows serves all folds."""
        if self.share.ndim == 1:
            return self
        chosen = copy.copy(self)
        vars(chosen).pop("has_weight", None)
        for name in ("share", "fraction", "log_share", "log_weight", "event_weight"):
            setattr(chosen, name, getattr(self, name)[index])
        chosen.intervals = self.intervals.of_folds(index)
        return chosen

    def terms(self, log_hazard: Tensor) -> Terms:
        eta = self._by_position(log_hazard)
        shift = eta.detach().mean(-1, keepdim=True)
        eta = eta - shift
        log_risk = eta + self.log_weight
        log_total, log_denominator = self._denominators(log_risk)
        value = (self.share * log_denominator - self.event_weight * eta.index_select(-1, self.events)).sum(-1)
        return Terms(value, shift, log_risk, log_total, log_denominator)

    def gradient(self, terms: Terms) -> Tensor:
        """Return, by row, expected minus observed events."""
        residual = self._less_observed(self.expected(terms))
        if self.n_rows is None:
            return residual
        return residual.new_zeros((*residual.shape[:-1], self.n_rows)).index_add(-1, self.rows, residual)

    def residuals(self, eta: Tensor) -> Tensor:
        """Return `gradient` without the value and its launches, for log-hazards by position that lie about 0."""
        log_risk = eta + self.log_weight
        return self._less_observed(self._expected(log_risk, *self._denominators(log_risk)))

    def hessian(self, terms: Terms, columns: Tensor) -> Tensor:
        """Return the (..., k, k) Hessian, for the coefficients of (k, n) or (..., k, n) columns."""
        columns = self._by_position(columns)
        columns = columns - columns.mean(-1, keepdim=True)
        means = self.risk_set_means(terms, columns)
        second_moments = (columns * self.expected(terms).unsqueeze(-2)) @ columns.mT
        return second_moments - (means * self.share.unsqueeze(-2)) @ means.mT

    def risk_set_means(self, terms: Terms, columns: Tensor) -> Tensor:
        """Return the (..., k, events) means of columns by position, in each risk set."""
        lift = 2 * columns.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(columns.dtype).tiny)
        lifted = terms.log_risk.unsqueeze(-2) + (columns / lift).log1p()
        log_sums = self._denominators(lifted.movedim(-2, 0))[1].movedim(0, -2)  # the folds' axis must come last
        return (log_sums - terms.log_denominator.unsqueeze(-2)).expm1() * lift

    def _by_position(self, values: Tensor) -> Tensor:
        if self.n_rows is None:
            return values[..., : len(self.rows)]
        return values.index_select(-1, self.rows)

    def _less_observed(self, expected: Tensor) -> Tensor:
        observed = self.event_weight.expand(*expected.shape[:-1], self.n_events)
        return expected.index_add(-1, self.events, observed, alpha=-1)

    def _denominators(self, log_risk: Tensor) -> tuple[Tensor, Tensor]:
        log_total = LogSum.apply(log_risk, self.intervals, False)
        if not len(self.tied):
            return log_total, log_total
        log_tied = log_scatter(log_risk.index_select(-1, self.tied_rows), self.tied_group, self.n_events)
        part = (log_tied.index_select(-1, self.tied_group) - log_total.index_select(-1, self.tied)).exp()
        return log_total, log_total.index_add(-1, self.tied, (-self.fraction * part.clamp(max=1 + 1e-7)).log1p())

    def expected(self, terms: Terms, log_factor: Tensor | None = None) -> Tensor:
        """Return, by position, the expected events, times the case weight. Each event's part may have a factor."""
        return self._expected(terms.log_risk, terms.log_total, terms.log_denominator, log_factor)

    def _expected(
        self, log_risk: Tensor, log_total: Tensor, log_denominator: Tensor, log_factor: Tensor | None = None
    ) -> Tensor:
        log_jump = self.log_share - log_denominator
        if log_factor is not None:
            log_jump = log_jump + log_factor
        expected = (log_risk + LogSum.apply(log_jump, self.intervals, True)).exp()
        if not len(self.tied):
            return expected
        total = log_total.index_select(-1, self.tied)
        spared = self.fraction * (log_jump.index_select(-1, self.tied) + total).exp()
        spared = torch.zeros_like(log_jump).index_add(-1, self.tied_group, spared).index_select(-1, self.tied_group)
        own_share = (log_risk.index_select(-1, self.tied_rows) - total).exp()
        return expected.index_add(-1, self.tied_rows, spared * own_share, alpha=-1)


def likelihood_of(outcome: Outcome, ties: str, device: torch.device, dtype: torch.dtype) -> Likelihood:
    """Return the outcome's likelihood on a device, built once. The outcome must have an event."""
    key = (ties, device, dtype)
    if key not in device_cache_of(outcome):
        with torch.inference_mode(False):  # one built during validation must serve in training too
            device_cache_of(outcome)[key] = Likelihood(
                risk_sets_of(outcome).with_ties(ties), len(outcome), device, dtype
            )
    return device_cache_of(outcome)[key]


def hazard_jumps(sets: RiskSets, log_hazard: Array) -> Array:
    """Return, by event, for log-hazards by row, the jumps of the baseline hazard, as shares of the largest."""
    terms = likelihood_by_position(sets, CPU, torch.float64).terms(to_tensor(log_hazard[sets.rows]))
    logs = np.log(sets.share) - to_numpy(terms.log_denominator)
    return np.exp(logs - logs.max())


def likelihood_by_position(sets: RiskSets, device: torch.device, dtype: torch.dtype) -> Likelihood:
    """Return the likelihood for log-hazards that are already in the order of the risk sets."""
    return Likelihood(sets, None, device, dtype)
