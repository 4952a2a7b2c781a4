"""Limits for each column's values, so that a wild one cannot decide a fit."""

import tempfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array
from .._jit.threads import in_shares
from .._memory import require_memory

TAIL = 0.1  # the share of a column's mass below its lower centile, and above its upper one
_WIDENING = 0.5  # of the distance between those centiles, on each side
_MOST_LEVELS = 10  # distinct values of a grade or a copy number, none of which is wild
_BLOCK_ELEMENTS = 1 << 20
_SLACK = 1e-9  # of a running sum of masses


class Limits(NamedTuple):
    """By column."""

    lower: Array
    upper: Array
    cuts: Array  # flags the columns that have a row of the fit beyond them

    @classmethod
    def open(cls, width: int) -> "Limits":
        return cls(np.full(width, -np.inf), np.full(width, np.inf), np.zeros(width, dtype=bool))

    @classmethod
    def joined(cls, parts: list["Limits"]) -> "Limits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def find_limits(
    limits: Limits, columns: Callable[[Array], Array], index: Array, mass: Array, in_threads: bool = True
) -> Limits:
    """Fill in and return the limits of the indexed columns: their range, or for continuous ones their wide centiles."""
    rows = np.flatnonzero(mass)
    shares = mass[rows] / mass.sum()

    def fill(part: slice) -> None:
        values = columns(index[part])
        found = _limits_of(np.array(values, order="C") if len(rows) == len(mass) else values[:, rows], shares)
        for target, source in zip(limits, found, strict=True):
            target[index[part]] = source

    in_shares(fill, len(index), _BLOCK_ELEMENTS // len(mass), worthwhile=in_threads)
    return limits


def _limits_of(values: Array, shares: Array) -> Limits:
    """Return the limits for (columns, rows) values, which may be overwritten."""
    if values.dtype.kind != "f":
        least, most = (each.astype(np.float64) for each in (values.min(1), values.max(1)))
        if (most - least < _MOST_LEVELS).all():
            return Limits(least, most, np.zeros(len(values), dtype=bool))
    if np.ptp(shares):
        order = values.argsort(1)
        values = np.take_along_axis(values, order, 1)
        below = shares[order].cumsum(1)
    else:
        values.sort(1)
        below = shares.cumsum()[None]
    lines = np.arange(len(values))
    low, high = (values[lines, (below < level - _SLACK).sum(1)].astype(np.float64) for level in (TAIL, 1 - TAIL))
    is_continuous = (np.count_nonzero(values[:, 1:] != values[:, :-1], axis=1) >= _MOST_LEVELS) & (low < high)
    with np.errstate(invalid="ignore"):
        margin = np.where(is_continuous, _WIDENING * (high - low), np.inf)
        lower = np.maximum(low - margin, values[:, 0])
        upper = np.minimum(high + margin, values[:, -1])
    is_finite = np.isfinite(values[:, [0, -1]]).all(1)  # any other column stays as it is, for the fit to refuse
    lower[~is_finite] = -np.inf
    upper[~is_finite] = np.inf
    return Limits(lower, upper, (lower > values[:, 0]) | (upper < values[:, -1]))


def clipped_copy(values: Array, limits: Limits, is_wide: bool) -> Array:
    """Return (rows, columns) values within their limits, in float64 if wide. A file's copy is a temporary file."""
    dtype = np.dtype(np.float64 if is_wide else np.float32)
    if _is_mapped(values):
        with tempfile.TemporaryFile() as file:
            out: Array = np.memmap(file, dtype, "w+", shape=values.shape, order="F" if np.isfortran(values) else "C")
    else:
        require_memory(values.size * dtype.itemsize, "A clipped copy of X", "Map X from a file, or use fit_cv.")
        out = np.empty_like(values, dtype)
    return np.asarray(np.clip(values, limits.lower.astype(dtype), limits.upper.astype(dtype), out=out))


def _is_mapped(values: object) -> bool:
    return isinstance(values, np.memmap) or (isinstance(values, np.ndarray) and _is_mapped(values.base))
