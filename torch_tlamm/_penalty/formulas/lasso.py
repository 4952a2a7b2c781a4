"""The Lasso, which is also stage one of every other penalty."""

import math

from ..base import Penalty


class Lasso(Penalty):
    """p(t) = lam * t. That is any penalty with an infinite gamma, so it needs no formulas."""

    name = "lasso"
    default_gamma = math.inf


LASSO = Lasso(math.inf)
