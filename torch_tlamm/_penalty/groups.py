"""Groups of coefficients. One of k is penalised by p(its norm; lam * sqrt(k)), and so enters and leaves whole."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.checks import Array, is_missing, label_codes, listing, to_numpy
from .._jit.formula import Number, formula, maximum

_LEAST_NORM = 1e-30  # stands in for 0 in a division, even in float32


@formula
def shrinkage(norm: Number, threshold: Number) -> Number:
    """Return what the soft threshold multiplies a group's vector by."""
    return maximum(norm - threshold, 0.0) / maximum(norm, _LEAST_NORM)


@formula
def direction(coef: Number, norm: Number) -> Number:
    """Return a coefficient's part of its group's unit vector: its sign, if it is alone."""
    return coef / maximum(norm, _LEAST_NORM)


class Groups:
    """Which columns belong together. Results have an entry for each column, not for each group."""

    def __init__(self, labels: Array) -> None:
        _, self.codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        self.sizes = counts[self.codes]
        self._order = self.codes.argsort(kind="stable") if (np.diff(self.codes) < 0).any() else slice(None)
        self._starts = counts.cumsum() - counts

    def norms(self, values: Array) -> Array:
        """Return the norm of each value's group, along the last axis."""
        if not len(self.codes):
            return values
        return np.sqrt(np.add.reduceat(np.square(values[..., self._order]), self._starts, axis=-1)).take(self.codes, -1)

    def whole(self, columns: Array) -> Array:
        """Return all columns of these columns' groups, group by group."""
        is_wanted = np.zeros(len(self._starts), dtype=bool)
        is_wanted[self.codes[columns]] = True
        members = is_wanted[self.codes].nonzero()[0]
        return members[self.codes[members].argsort(kind="stable")]


def group_codes(labels: Any, size: int) -> tuple[Array, list[Any]]:
    """Return a code for each coefficient, and each code's label.

    One without a label is a group of its own, labelled None.
    """
    values = labels if isinstance(labels, list | tuple) else to_numpy(labels).ravel()
    if len(values) != size:
        raise ValueError(f"feature_groups has {len(values)} labels for {size} coefficients. Pass one for each.")
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuU":
        distinct, codes = label_codes("feature_groups", values)
        return codes, distinct.tolist()
    if any(isinstance(value, list | set | np.ndarray) for value in values):
        raise TypeError("feature_groups needs one label for each column, not lists of columns. Groups cannot overlap.")
    is_alone = np.array([is_missing(value) for value in values], dtype=bool)
    codes = np.empty(size, dtype=np.intp)
    distinct, codes[~is_alone] = label_codes("feature_groups", [value for value in values if not is_missing(value)])
    codes[is_alone] = len(distinct) + np.arange(is_alone.sum())
    return codes, distinct.tolist() + [None] * int(is_alone.sum())


def refuse_uneven_factors(codes: Array, factors: Array, labels: Sequence[Any]) -> None:
    one = np.zeros(len(labels))
    one[codes] = factors
    if len(uneven := np.unique(codes[one[codes] != factors])):
        raise ValueError(
            f"penalty_factor differs within the groups {listing([labels[code] for code in uneven])}. Give a group one "
            "factor, or take those columns out of it."
        )
