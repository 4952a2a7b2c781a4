"""One Gram matrix that stands in for the Hessian of every fold, gamma and lam.

Folds share most of their rows, and weak effects hardly move the rows' weights. The matrix only shapes the steps:
gradients and the KKT test are exact, so its errors cost steps and never change an answer. It can therefore be taken in
float32, and on a sample of the rows. It is kept as correlations, and each fit scales it by its own exact diagonal.
"""

from typing import NamedTuple

import numpy as np

from ...._cox.risk_sets import RiskSets
from ...._inputs.checks import Array
from ...._matrix.stores.base import SMALLER_MODEL, ColumnStore
from ...._memory import require_memory
from ..base import STALE_SHARE

ABSENT = -1  # the place of a column that the matrix lacks

_LEAST_CAPACITY = 256  # columns
_HEADROOM = 2  # a new matrix has room for this many times its columns
_ROWS_A_COLUMN = 4  # sampled, for each column that it has room for...
_LEAST_ROWS = 8192  # ...but never fewer than this
_MOST_COLUMNS = 6000  # which take 144 MB. Further columns have only their diagonal...
_MOST_SPARSE = 2048  # ...and so have sparse ones beyond these, whose products cost less than a sweep of the matrix
_BINS = 8  # of events, within which the risk sets' means count as one...
_MOST_BINS = 32  # ...or up to so many, to keep strata apart
_JITTER = 1e-6  # on the diagonal, for float32's round-off
_STRIP = 1024  # columns added at once, which bounds the memory in use


class Weighting(NamedTuple):
    """A point at which the Hessian can be taken."""

    sets: RiskSets
    expected: Array  # by row: the expected number of events
    jumps: Array  # by event: the baseline hazard's


def variances(store: ColumnStore, slots: Array, weights: Array) -> Array:
    """Return, for (lines, n) weights, each column's weighted sum of squares about its weighted mean."""
    squares = store.products(slots, weights, squared=True)
    return np.maximum(squares - store.products(slots, weights) ** 2 / weights.sum(1, keepdims=True), 0)


class Curvature:
    def __init__(self, store: ColumnStore) -> None:
        self.store = store
        self.slots = np.empty(0, dtype=np.intp)  # by place in the matrix
        self.matrix = np.empty((0, 0), np.float32)
        self.version = 0  # it rises whenever the matrix changes
        self._limit = _MOST_COLUMNS if store.samples_rows else _MOST_SPARSE
        self._expected = self._scales = self._variances = np.empty(0)

    def places(self, slots: Array) -> Array:
        by_slot = np.full(len(self.store), ABSENT)
        by_slot[self.slots] = np.arange(len(self.slots))
        return by_slot[slots]

    def variances_an_event(self, slots: Array) -> Array:
        """Return the columns' `variances` at the matrix's point, for each expected event."""
        self._variances = np.append(self._variances, np.full(len(self.store) - len(self._variances), np.nan))
        new = slots[np.isnan(self._variances[slots])]
        if len(new):
            self._variances[new] = variances(self.store, new, self._expected[None])[0]
        return self._variances[slots] / self._expected.sum()

    def has_room(self, slots: Array) -> bool:
        """Return whether `extend` will do for these columns, or else `renew` is called for."""
        needed = len(self.slots) + np.count_nonzero(self.places(slots) == ABSENT)
        return bool(needed <= len(self.matrix) or len(self.matrix) == self._limit)

    def is_stale(self, expected: Array) -> bool:
        """Return whether the rows' weights have moved far from those of the matrix. Held-out rows say nothing."""
        if not len(self._expected):
            return True
        now = expected * (self._expected > 0)
        then = self._expected * (expected > 0)
        return not now.any() or bool(np.abs(now / now.sum() - then / then.sum()).sum() > STALE_SHARE)

    def renew(self, slots: Array, weighting: Weighting) -> None:
        """Start again, for these columns and at this point."""
        capacity = min(max(int(_HEADROOM * len(slots)), _LEAST_CAPACITY), self._limit)
        self.matrix = np.empty((0, 0), np.float32)
        require_memory(self.matrix.itemsize * capacity**2, f"The curvature of {len(slots):,} columns", SMALLER_MODEL)
        self.matrix = np.empty((capacity, capacity), np.float32)
        self.slots = slots[:0]
        self._scales = self._variances = np.empty(0)
        self._expected = weighting.expected
        size = max(_ROWS_A_COLUMN * capacity, _LEAST_ROWS) if self.store.samples_rows else self.store.n_rows
        positions, self._weights = _sample(weighting.expected[weighting.sets.rows], size)
        self._rows = weighting.sets.rows[positions].astype(np.intp)
        self._bins = _bins(weighting, positions, self._weights)
        self._means = np.empty((len(self._bins), 0), np.float32)
        by_row = self._rows.argsort()  # the columns are then read in order
        self._rows = self._rows[by_row]
        self._weights = self._weights[by_row]
        self._bins = self._bins[:, by_row]
        self.version += 1
        self.extend(slots)

    def extend(self, slots: Array) -> None:
        """Add those of the columns that it lacks, as far as there is room."""
        new = slots[self.places(slots) == ABSENT][: len(self.matrix) - len(self.slots)]
        for begin in range(0, len(new), _STRIP):
            self._add(new[begin : begin + _STRIP])

    def _add(self, new: Array) -> None:
        known = len(self.slots)
        size = known + len(new)
        exact = self.variances_an_event(new) * self._expected.sum()
        sampled = variances(self.store, new, self._by_row(self._weights[None]))[0]
        scales = np.maximum(np.maximum(exact, sampled), np.finfo(np.float64).tiny) ** -0.5 * (exact > 0)
        means = np.concatenate(
            [self.store.products(new, self._by_row(part).astype(np.float32)) for part in self._bins_in_parts()]
        )
        self.slots = np.concatenate([self.slots, new])
        self._scales = np.concatenate([self._scales, scales])
        self._means = np.concatenate([self._means, (means * scales).astype(np.float32)], axis=1)

        strip = self.store.gram(self.slots, len(new), self._rows, self._scales, self._weights)
        strip -= np.einsum("bi,bj->ij", self._means[:, known:], self._means)
        corner = strip[:, known:]
        corner[:] = np.tril(corner) + np.tril(corner, -1).T
        # The sample may have missed a rare column's rows. What it lacks of the variance is put back on the diagonal.
        corner[np.diag_indices(len(new))] += 1 - sampled * scales**2 + _JITTER
        self.matrix[known:size, :size] = strip
        self.matrix[:known, known:size] = strip[:, :known].T
        self.version += 1

    def _bins_in_parts(self) -> list[Array]:
        return [self._bins[begin : begin + _BINS] for begin in range(0, len(self._bins), _BINS)]

    def _by_row(self, lines: Array) -> Array:
        values = np.zeros((len(lines), self.store.n_rows))
        values[:, self._rows] = lines
        return values


def _sample(weights: Array, size: int) -> tuple[Array, Array]:
    """Return about `size` evenly spread positions, and weights that make up for the rest.

    A position is as likely to be taken as it is heavy.
    """
    chances = np.minimum(weights * (size / weights.sum()), 1) if size < len(weights) else 1.0 * (weights > 0)
    positions = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))
    return positions, weights[positions] / chances[positions]


def _bins(weighting: Weighting, positions: Array, weights: Array) -> Array:
    """Return (bins, positions): lines whose products with the columns, squared, are what the Hessian takes off X'WX.

    The Hessian centres the columns within each event's risk set. Here neighbouring events share one mean, which
    leaves the curvature a little too large. Each row's weight is split among the bins as its expected events are.
    """
    sets = weighting.sets
    n_events = len(sets.events)
    first = sets.first[positions].astype(np.intp)
    stop = sets.stop[positions].astype(np.intp)
    lingers = np.isin(positions, sets.lingering)  # here at their full weight, which is near enough for a model
    first[lingers] = sets.origin[first[lingers] - 1]
    crossing = np.bincount(first + 1, minlength=n_events + 1) - np.bincount(stop, minlength=n_events + 1)
    strata = np.flatnonzero(crossing.cumsum()[1:-1] == 0) + 1  # no row is at risk on both sides of these
    strata = strata[:: max(-(-len(strata) // (_MOST_BINS - _BINS)), 1)]
    edges = np.union1d(np.linspace(0, n_events, _BINS + 1).astype(np.intp), strata)[:, None]
    hazard = np.append(0.0, weighting.jumps.cumsum())
    shares = np.diff(hazard[np.clip(edges, first, stop)], axis=0)
    tiny = np.finfo(np.float64).tiny
    shares *= weights / np.maximum(shares.sum(0), tiny)
    return shares / np.sqrt(np.maximum(shares.sum(1, keepdims=True), tiny))
