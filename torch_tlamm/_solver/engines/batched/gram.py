"""LAMM steps for tall data, whose majoriser is phi times one Hessian that all fits share.

Coordinate descent on that model is serial. The alternating direction method of multipliers (ADMM) is not: with one
shared inverse, each of its iterations is one matrix product for the whole batch.
"""

import torch
from torch import Tensor

from ...._optim.lamm import MAX_PHI, PHI_GROWTH
from .batch import FitBatch
from .hessian import Hessian, variances
from .steps import Iterate

_RHO = 0.3  # ADMM's weight on agreement, over the root of the largest eigenvalue of the Hessian's correlations
_LEAST_TOP_EIGENVALUE = 6.0  # below it the weight gains nothing by falling
_POWER_STEPS = 4
_RELAXATION = 0.9  # the share of a full reflection that an iteration takes; plain ADMM takes half
_CONVEX_ITERATIONS = 20
_CONCAVE_ITERATIONS = 48
_ITERATIONS_A_SLOPE = 3  # after so many, a concave penalty's slopes are taken again
_LEAST_CURVATURE = 1e-4  # along a column, as a share of its variance. It bounds a step that would run off


class SharedHessian:
    """The majoriser for a batch, from a Hessian that has all its columns."""

    first_phi = 1.0
    trials_a_burst = 2

    def __init__(self, batch: FitBatch, hessian: Hessian) -> None:
        scales = batch.multipliers.amax(0)
        self.least = _LEAST_CURVATURE * batch.spread.amax(0).square()
        self.variances = _by_group(batch, (hessian.variances * scales.square()).maximum(self.least))
        diagonal = _by_group(batch, (hessian.matrix.diagonal() * scales.square()).maximum(self.least))
        roots = diagonal.sqrt()
        correlations = hessian.matrix * (scales / roots) * (scales / roots)[:, None]
        rho = _RHO * _top_eigenvalue(correlations).clamp(min=_LEAST_TOP_EIGENVALUE).sqrt()
        self.weights = rho * diagonal
        identity = torch.eye(len(diagonal), device=roots.device, dtype=roots.dtype)
        factor = torch.linalg.cholesky_ex(correlations / rho + identity).L
        half = torch.linalg.solve_triangular(factor, identity, upper=False)
        self.resolvent = half.T @ half * (roots[:, None] / roots)
        self.reflection = 2 * self.resolvent - identity

    def burst(self, batch: FitBatch, iterate: Iterate, n_trials: int, n_earlier: int) -> Iterate:
        stretch = self._stretch(batch, iterate.coef) if n_earlier else torch.ones_like(iterate.phi)
        for _ in range(n_trials):
            iterate = self._trial(batch, iterate, stretch)
        return iterate

    def _stretch(self, batch: FitBatch, coef: Tensor) -> Tensor:
        """Return the root of each fit's own curvature along each column, over the shared one.

        A rare column with a large effect changes its own curvature severalfold, and steps along it would swing.
        """
        expected = batch.likelihood.expected(batch.likelihood.terms(batch.log_hazards(coef)))
        own = torch.cat([variances(block, expected) for _, block in batch.columns.blocks()], 1)
        ratio = _by_group(batch, (own * batch.multipliers * batch.to_gradient).maximum(self.least)) / self.variances
        return ratio.sqrt().masked_fill(batch.regularizer.size(batch.multipliers) == 0, 1)

    def _trial(self, batch: FitBatch, old: Iterate, stretch: Tensor) -> Iterate:
        """Return the fits after one trial, which stands if it lowers the objective."""
        regularizer = batch.regularizer
        loss_gradient = old.gradient - regularizer.smooth_gradient(old.coef)
        coef = self._minimise(batch, old.coef * stretch, loss_gradient, old.phi, stretch) / stretch
        gradient = batch.smooth_gradient(coef)
        rise = ((gradient + old.gradient) * (coef - old.coef)).sum(-1) / 2 + regularizer.l1_rise(old.coef, coef)
        accepted = (rise <= 0)[:, None]
        phi = torch.where(accepted, (old.phi / PHI_GROWTH).clamp(min=1), (old.phi * PHI_GROWTH).clamp(max=MAX_PHI))
        return old.moved_to(coef, gradient, accepted, phi)

    def _minimise(self, batch: FitBatch, coef: Tensor, gradient: Tensor, phi: Tensor, stretch: Tensor) -> Tensor:
        """Return a point near a minimum of the penalty plus the model of the loss, all in stretched coefficients."""
        regularizer = batch.regularizer
        step = 1 / (phi * self.weights * stretch)
        state = coef - gradient * step
        shift = 2 * (coef - (coef + gradient * step) @ self.resolvent)
        ridge_factor = 1 / (1 + regularizer.ridge * step / stretch) if regularizer.has_ridge else None
        thresholds = batch.l1 * step
        for iteration in range(_CONCAVE_ITERATIONS if batch.is_concave else _CONVEX_ITERATIONS):
            if batch.is_concave and iteration % _ITERATIONS_A_SLOPE == 0:
                thresholds = regularizer.penalty.slope_at(regularizer.size(coef) / stretch, batch.l1) * step
            coef = regularizer.shrink(state, thresholds)
            coef = coef if ridge_factor is None else coef * ridge_factor
            state = state.lerp(torch.addmm(shift, state.lerp(coef, 2.0), self.reflection), _RELAXATION)
        return coef


def _by_group(batch: FitBatch, values: Tensor) -> Tensor:
    """Return the mean over each column's group. A group is shrunk as a whole, so it must have one scale."""
    size = batch.regularizer.size
    return values if batch.regularizer.groups is None else (size(values.sqrt()) / size(torch.ones_like(values))) ** 2


def _top_eigenvalue(matrix: Tensor) -> Tensor:
    """Return a rough one, by the power method."""
    vector = matrix.sum(0)
    for _ in range(_POWER_STEPS):
        vector = matrix @ (vector / vector.norm())
    return vector.norm().nan_to_num()
