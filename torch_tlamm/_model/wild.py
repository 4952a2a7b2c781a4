"""Risk scores far beyond those of a model's training rows, as one wild value in a feature makes them."""

import numpy as np

from .._inputs.checks import Array

_MARGIN = 0.5  # of the training scores' range. Normal scores of 300 rows pass it once in 10^8 times
_LEAST_MARGIN = 2.0  # of the log-hazard, since a smaller excess harms nothing
FEW = 0.03  # of a set's rows. More that lie far out are a set on another scale, and not wild
REMEDY = "Check those values. Transform or clip such a column, or use fit_auto (--selection auto), which clips them."


def is_wild(scores: Array, lowest: Array | float, highest: Array | float) -> Array:
    """Return a flag for each score that lies far outside the training scores' range."""
    margin = np.maximum(_MARGIN * (highest - lowest), _LEAST_MARGIN)
    return (scores < lowest - margin) | (scores > highest + margin)


def tamed(scores: Array, lowest: Array | float, highest: Array | float) -> Array:
    """Return the scores with each wild one moved to the nearer end of that range."""
    return np.where(is_wild(scores, lowest, highest), np.clip(scores, lowest, highest), scores)
