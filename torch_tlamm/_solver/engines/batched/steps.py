"""LAMM steps for a batch. All fits take each trial together, and masks keep what each accepts.

In float32 a difference of two losses is noise. So a trial is judged by the gradients at its two ends, by the trapezoid
rule, and needs no loss at all.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ...._optim.lamm import MAX_PHI, PHI0, PHI_GROWTH
from .batch import FitBatch

_LEAST_PHI = PHI0 / 100  # of a spectral step
_OVERSHOOT = 4.0  # a spectral step stands if the curvature that it met is at most this many times its phi...
_BOLD_BURSTS = 10  # ...in so many bursts. Such steps can go round in circles, so later...
_SAFE_OVERSHOOT = 2.0  # ...they must lower the objective
_PLAIN_BURSTS = 2  # stage two takes the paper's steps until its pattern settles, or for at most so many bursts


class Iterate(NamedTuple):
    """Where the fits stand."""

    coef: Tensor
    gradient: Tensor  # of the loss and the smooth part of the penalty
    phi: Tensor  # (fits, 1)
    is_spectral: Tensor  # (fits, 1); see `lamm_trial`

    @classmethod
    def at(cls, batch: FitBatch, coef: Tensor, phi: float = PHI0) -> "Iterate":
        phis = torch.full_like(coef[:, :1], phi)
        return cls(coef, batch.smooth_gradient(coef), phis, torch.zeros_like(phis, dtype=torch.bool))

    def rows(self, index: Tensor) -> "Iterate":
        return Iterate(*(part[index] for part in self))

    def moved_to(self, coef: Tensor, gradient: Tensor, accepted: Tensor, phi: Tensor) -> "Iterate":
        """Return the next iterate, in which the fits that refuse their trial have only their phi changed."""
        coef = torch.where(accepted, coef, self.coef)
        return Iterate(coef, torch.where(accepted, gradient, self.gradient), phi, self.is_spectral)


class StepRule(Protocol):
    """A way to take steps."""

    first_phi: float
    trials_a_burst: int  # between two looks from the host

    def burst(self, batch: FitBatch, iterate: Iterate, n_trials: int, n_earlier: int) -> Iterate:
        """Return the fits after so many trials, which follow so many earlier bursts."""


class Identity:
    """The majoriser is phi times the identity."""

    first_phi = PHI0
    trials_a_burst = 8

    def burst(self, batch: FitBatch, iterate: Iterate, n_trials: int, n_earlier: int) -> Iterate:
        if batch.is_concave and n_earlier < _PLAIN_BURSTS:
            before = iterate.coef
            for _ in range(n_trials):
                iterate = lamm_trial(batch, iterate, _OVERSHOOT)
            return iterate._replace(is_spectral=(batch.pattern(before) == batch.pattern(iterate.coef)).all(-1, True))
        for _ in range(n_trials):
            iterate = _spectral_trial(batch, iterate, _OVERSHOOT if n_earlier < _BOLD_BURSTS else _SAFE_OVERSHOOT)
        return iterate


def lamm_trial(batch: FitBatch, old: Iterate, overshoot: float = _SAFE_OVERSHOOT) -> Iterate:
    """Return the fits after one trial, with phi times the identity as the majoriser.

    The paper's step halves or doubles phi. That of a fit that `is_spectral` takes the curvature that it
    has just met for its next phi, as Barzilai and Borwein did, and may overshoot. It is much faster, but where the
    penalty is concave it could leap to another basin.
    """
    coef, gradient, met = _proposal(batch, old)
    accepted = met <= torch.addcmul(old.phi, old.phi, old.is_spectral, value=overshoot - 1)
    shrunk = torch.where(old.is_spectral, met, (old.phi / PHI_GROWTH).clamp(min=PHI0))
    phi = torch.where(accepted, shrunk, old.phi * PHI_GROWTH).clamp(_LEAST_PHI, MAX_PHI)
    return old.moved_to(coef, gradient, accepted, phi)


def _spectral_trial(batch: FitBatch, old: Iterate, overshoot: float) -> Iterate:
    """Return what `lamm_trial` would if all fits were spectral, in fewer launches."""
    coef, gradient, met = _proposal(batch, old)
    accepted = met <= overshoot * old.phi
    phi = torch.where(accepted, met, old.phi * PHI_GROWTH).clamp(_LEAST_PHI, MAX_PHI)
    return old.moved_to(coef, gradient, accepted, phi)


def _proposal(batch: FitBatch, old: Iterate) -> tuple[Tensor, Tensor, Tensor]:
    """Return the proximal step's coefficients, the gradient there, and the (fits, 1) curvature met on the way."""
    coef = batch.regularizer.propose(old.coef, old.gradient, old.phi)
    gradient = batch.smooth_gradient(coef)
    move = (coef - old.coef)[:, :, None]
    met = ((gradient - old.gradient)[:, None] @ move) / (move.mT @ move)
    return coef, gradient, met[:, 0]
