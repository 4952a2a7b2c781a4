"""When a stage ends, and why. All engines use these tests; the KKT residual itself is in `_optim/lamm.py`.

A coefficient is *free* where its penalty is flat and there is no ridge. Free coefficients that separate the events run
off to infinity while their gradient vanishes, so the KKT test alone is fooled. Newton steps are not: on the way to
infinity each moves the log-hazards by about 1. The *reach* of a Newton step is its largest move of a log-hazard.
"""

import math

from .._jit.formula import Number, formula

RUNNING = -1
CONVERGED, MAX_ITER, DIVERGED = range(3)
OUT_OF_RANGE = 3  # the kernels would lose digits, and call for the tensor engine
STATUS_NAMES = ("converged", "max_iter", "diverged")

NO_CURVATURE = 1e-12  # of the loss along a column, relative to its variance; round-off in float64

_AT_REST = 0.02  # a Newton step with no more reach than this has arrived
ON_THE_MOVE = 0.5  # one with more reach than this...
_VANISHED = 1e-6  # ...while the KKT residual in standard units is below this...
_NOISE = 1000.0  # ...or below this many units of round-off, is a strike
_STRIKES = 3  # in a row
_SEPARATED = 0.01  # share of the null deviance left, below which free coefficients have separated the events
_NEARLY_SEPARATED = 0.3  # the same share, which is enough when a log-hazard is also...
_HUGE = 200.0  # ...this far from the mean
_LONGEST_REACH = 4.0  # beyond it a quadratic says little about the likelihood


@formula
def deviance_left(loss: Number, saturated: Number, null: Number) -> Number:
    """Return the deviance that is left, as a share of the null model's."""
    return (loss - saturated) / (null - saturated)


@formula
def count_strikes(strikes: Number, any_free: Number, reach: Number, standard_kkt: Number, eps: float) -> Number:
    """Return for how many steps in a row the gradient has vanished while Newton steps keep moving."""
    vanished = standard_kkt < max(_VANISHED, _NOISE * eps)
    moving = (reach > ON_THE_MOVE) & (reach < math.inf)
    return (strikes + 1) * (any_free & vanished & moving)


@formula
def has_lost_curvature(curvature: Number, variance: Number) -> Number:
    """Return whether a free coefficient is so far out that the loss no longer feels it, and no step shows that."""
    return curvature < 10 * NO_CURVATURE * variance


@formula
def verdict(
    strikes: Number,
    may_separate: Number,
    left: Number,
    farthest: Number,
    kkt: Number,
    tol: Number,
    reach: Number,
    is_spent: Number,
) -> Number:
    """Return a stage's status. Every engine asks here.

    Args:
        may_separate: some coefficients are free, and the fit is not one that a Lasso's own could explain.
        left: the share of the null deviance.
        farthest: the largest log-hazard.
        reach: of the last Newton step; 0 if no coefficient is free.
        is_spent: the engine has run out of steps, or makes no more progress.
    """
    separated = (left < _SEPARATED) | ((left < _NEARLY_SEPARATED) & (farthest > _HUGE))
    diverged = 1 * ((strikes >= _STRIKES) | (may_separate & separated))
    converged = (1 - diverged) * ((kkt <= tol) & (reach <= _AT_REST))
    spent = (1 - diverged - converged) * is_spent
    return DIVERGED * diverged + CONVERGED * converged + MAX_ITER * spent + RUNNING * (1 - diverged - converged - spent)


@formula
def trusted_reach(farthest: Number) -> Number:
    """Return how far a Newton step may reach.

    It grows with the log-hazards, so that a divergence shows in few steps.
    """
    return _LONGEST_REACH + farthest / 2
