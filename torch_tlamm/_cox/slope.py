"""The calibration slope: the one Cox coefficient that a model's scores get on other rows."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._devices import CPU
from .._inputs.checks import Array, to_numpy, to_tensor
from .._inputs.types import Ties
from . import kernels
from .loss import CoxPartialLikelihood
from .outcome import Outcome, risk_sets_of

NO_SIGNAL = 2.0**-30  # stands in for a slope of 0 or less. It keeps the ranking, and makes all curves the same
_WIDEST = 500.0  # of the scaled scores' range; a likelihood that still rises there rises for ever
_TOLERANCE = 1e-9  # of the slope, for scores of standard deviation 1


class Slope(NamedTuple):
    value: float  # NaN if the scores are all the same, and infinite if they order the events perfectly
    z: float  # the signed root of the likelihood ratio statistic against a slope of 0

    @property
    def usable(self) -> float:
        """What to multiply the scores by. It never turns their ranking round."""
        return 1.0 if self.value == math.inf else self.value if self.value > NO_SIGNAL else NO_SIGNAL


def fit_slope(scores: Array, outcome: Outcome, ties: Ties, offset: Array | None = None) -> Slope:
    """Return the calibration slope. The offset keeps its coefficient of 1."""
    from scipy.optimize import brentq

    sets = risk_sets_of(outcome).with_ties(ties)
    at_risk = scores[sets.rows].astype(np.float64)
    if not len(sets.events) or at_risk.min() == at_risk.max():
        return Slope(math.nan, 0.0)
    spread = at_risk.std()
    unit = (scores - at_risk.mean()) / spread

    def loss_and_derivative(slope: float) -> tuple[float, float]:
        eta = slope * unit + (0.0 if offset is None else offset)
        loss, residual = kernels.evaluate(sets, eta, with_gradient=True)
        if loss == math.inf:
            loss, residual = _in_logs(eta, outcome, ties)
        return loss, float((residual * unit).sum())

    null_loss, derivative = loss_and_derivative(0.0)
    if abs(derivative) <= _TOLERANCE * sets.share.sum():
        return Slope(0.0, 0.0)
    sign = -math.copysign(1.0, derivative)
    far = sign
    while sign * loss_and_derivative(far)[1] <= 0 and abs(far) * np.ptp(at_risk) / spread < _WIDEST:
        far *= 2
    is_finite = sign * loss_and_derivative(far)[1] > _TOLERANCE
    best = brentq(lambda slope: loss_and_derivative(slope)[1], 0.0, far, xtol=_TOLERANCE) if is_finite else far
    gain = max(null_loss - loss_and_derivative(best)[0], 0.0) / sets.share.mean()
    return Slope(float(best / spread) if is_finite else sign * math.inf, sign * math.sqrt(2 * gain))


def _in_logs(eta: Array, outcome: Outcome, ties: Ties) -> tuple[float, Array]:
    with torch.inference_mode(False), torch.enable_grad():
        tensor = to_tensor(eta, CPU).requires_grad_()
        loss = CoxPartialLikelihood(ties, "sum")(tensor, outcome)
        return float(loss.detach()), to_numpy(torch.autograd.grad(loss, tensor)[0])
