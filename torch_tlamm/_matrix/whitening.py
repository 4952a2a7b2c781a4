"""Whiten a factor's dummies, so that their group's penalty does not depend on which level comes first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array

_ABSENT = 1e-12  # a variance that only a level without rows leaves


class Whitened(NamedTuple):
    """One factor. Its columns are now the dummies times `mixing`."""

    begin: int
    mixing: Array
    mean: Array  # of the dummies

    @property
    def span(self) -> slice:
        return slice(self.begin, self.begin + len(self.mixing))


def whiten(values: Array, span: slice, mass: Array) -> Whitened:
    """Whiten a factor's dummies in place, and return what undoes that."""
    shares = mass @ values[:, span] / mass.sum()
    variances, axes = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
    mixing = axes * (variances > _ABSENT) / np.sqrt(np.maximum(variances, _ABSENT))
    values[:, span] = values[:, span] @ mixing
    return Whitened(span.start, mixing, shares)


class Unwhitening:
    """From coefficients of some columns as they are solved to those of X's own."""

    def __init__(self, factors: Sequence[Whitened], columns: Array) -> None:
        """`columns` is sorted. `index` then holds them with all the others of their factors."""
        self.factors = [each for each in factors if ((columns >= each.begin) & (columns < each.span.stop)).any()]
        spans = [np.arange(each.begin, each.span.stop) for each in self.factors]
        self.index = np.unique(np.concatenate([columns, *spans])) if spans else columns
        self.places = self.index.searchsorted(columns) if spans else slice(None)

    def coefs(self, values: Array) -> Array:
        """Return the coefficients of X's own columns, along the last axis."""
        result = self._spread(values)
        for each in self.factors:
            result[..., self._span(each)] = result[..., self._span(each)] @ each.mixing.T
        return result

    def deviations(self, values: Array) -> Array:
        result = self._spread(values)
        for each in self.factors:
            result[self._span(each)] = np.sqrt(np.maximum(each.mean * (1 - each.mean), 0))
        return result

    def means(self, values: Array) -> Array:
        result = self._spread(values)
        for each in self.factors:
            result[self._span(each)] = each.mean
        return result

    def _spread(self, values: Array) -> Array:
        result = np.zeros((*values.shape[:-1], len(self.index)))
        result[..., self.places] = values
        return result

    def _span(self, factor: Whitened) -> slice:
        begin = int(self.index.searchsorted(factor.begin))
        return slice(begin, begin + len(factor.mixing))
