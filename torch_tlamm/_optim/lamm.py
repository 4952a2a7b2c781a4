"""The rules of one LAMM step, for F = G + sum(l1 * |b|). The optimizer and both engines all use these."""

from .._jit.formula import Number, copysign, formula, maximum, minimum

PHI0 = 0.1  # the paper's
PHI_GROWTH = 2.0  # the paper's
MAX_PHI = 1e30  # a step this short is lost in round-off in any type
FLOAT64_EPS = 2.0**-52
_SLACK = 4.0  # units of round-off in G that the acceptance test forgives
_TRUST = 10.0  # phi may shrink only after a step whose quadratic term was this many slacks


@formula
def soft_threshold(value: Number, threshold: Number) -> Number:
    return value - maximum(minimum(value, threshold), -threshold)


@formula
def propose(coef: Number, gradient: Number, l1: Number, phi: Number) -> Number:
    """Return the minimiser of the L1 part plus the quadratic majoriser of G, whose gradient is given."""
    return soft_threshold(coef - gradient / phi, l1 / phi)


@formula
def round_off(magnitude: Number, eps: float) -> Number:
    """Return how far two values of G may differ by chance, if it is summed from terms of this magnitude."""
    return _SLACK * eps * magnitude


@formula
def summing_error(n_rows: int) -> float:
    """Return what running sums in float64 add to that.

    Equal terms, as binary columns give, round the same way row by row.
    """
    return FLOAT64_EPS * n_rows


@formula
def judge(excess: Number, quadratic: Number, slack: Number) -> tuple[Number, Number]:
    """Return whether a trial is accepted, and whether it stood far enough above round-off for phi to shrink.

    `excess` is G's rise beyond its linear term, and `quadratic` is phi / 2 times the squared step. Without the slack
    the test fails by chance near the answer. phi then grows without limit, and tiny steps fake convergence.
    """
    return excess <= quadratic + slack, quadratic > _TRUST * slack


@formula
def kkt_violation(coef: Number, gradient: Number, l1: Number) -> Number:
    """Return a coefficient's distance from its KKT condition, given G's gradient. The largest is the KKT residual."""
    at_zero = maximum(abs(gradient) - l1, 0.0)
    elsewhere = abs(gradient + copysign(l1, coef))
    return at_zero * (coef == 0) + elsewhere * (coef != 0)
