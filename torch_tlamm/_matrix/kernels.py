"""Passes over a matrix in host memory: the compiled twins of `streamed.py`.

The arithmetic is in float64 whatever X's type, unless the residuals, or the sums by row or column that a kernel adds
to, are float32.

Each job has one loop order for each way that memory can lie. For the `_down` kernels, which run down contiguous
columns, `lines` is X's transpose or packed genotypes, and `listed` names the columns. For the `_across` kernels it is X
itself, and the columns are those from `begin` on. All add into `out` the sums over rows `top` to `bottom`; `out` is
`padded` along columns and residuals. Lines that are read together lie far apart, so that each is one long stream for
the processor to prefetch.
"""

import operator
from typing import Any

import numpy as np

from .._inputs.checks import Array
from .._jit.compiler import int64, kernel
from .._jit.lines import Lines, element, lines_at
from .._jit.simd import LANES, Traced, across_lanes, at, read

_RESULTS = 1 << 16  # sums or residuals worked on at a time, so that they stay in the second cache
_NEAREST = 1 << 8  # columns of eight rows that stay in the first
_LEAST_TILE = 64  # elements of a line, below which loop overheads dominate
_TALL_TILE = (
    4096  # bytes of a residual: the rows of four columns that stay in the first cache while several residuals meet them
)
_LONG_TILE = 8  # times as many, where the cache is no concern
_STREAMS = 8  # fours of long columns that meet each tile in turn; the processor prefetches so many lines
_COPY_TILE = 16  # rows copied together across scattered columns


def precision(dtype: np.dtype, vectors: Array) -> np.dtype:
    """Return the type of X's products with some vectors: float32 if they have it and it holds X's values exactly."""
    return np.dtype(np.float32 if vectors.itemsize == 4 and np.can_cast(dtype, np.float32) else np.float64)


def padded(size: int) -> int:
    return -(-size // 4) * 4


def _moment_terms(x: Any, pivot: Any, mass: Any, residual: Any) -> list[tuple[Any, Any]]:
    centred = x - pivot
    return [(mass, centred), (mass * centred, centred), (residual, centred)]


@across_lanes
def _sum_moments(columns: Any, pivots: Any, mass: Any, residual: Any) -> list[Traced]:
    return [a * b for x, pivot in zip(columns, pivots, strict=True) for a, b in _moment_terms(x, pivot, mass, residual)]


@across_lanes
def _add_moments(rows: Any, pivot: Any, masses: Any, residuals: Any, outs: Any) -> None:
    terms = [_moment_terms(x, pivot, *weights) for x, *weights in zip(rows, masses, residuals, strict=True)]
    for out, pairs in zip(outs, zip(*terms, strict=True), strict=True):
        out.store(sum((a * b for a, b in pairs), out))


@across_lanes
def _sum_products(columns: Any, centres: Any, power: Any, residuals: Any) -> list[Traced]:
    centred = list(map(operator.sub, columns, centres))
    terms = centred if power is None else [x * x for x in centred]
    return [residual * x for residual in residuals for x in terms]


@across_lanes
def _add_columns(columns: Any, centres: Any, coefs: Any, outs: Any) -> None:
    centred = list(map(operator.sub, columns, centres))
    for out, factors in zip(outs, coefs, strict=True):
        out.store(sum(map(operator.mul, factors, centred), out))


@across_lanes
def _add_products(rows: Any, pivot: Any, residuals: Any, outs: Any) -> None:
    centred = [x - pivot for x in rows]
    for out, factors in zip(outs, residuals, strict=True):
        out.store(sum(map(operator.mul, factors, centred), out))


@kernel(inner=True)
def _four(first: int, step: int, end: int, spare: int) -> tuple[int, int, int, int]:
    """Return evenly spaced lines. `spare` stands in for those from `end` on."""
    a = first
    b = first + step
    c = first + 2 * step
    d = first + 3 * step
    return a if a < end else spare, b if b < end else spare, c if c < end else spare, d if d < end else spare


@kernel(inner=True)
def _named(listed: Array, four: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    return listed[four[0]], listed[four[1]], listed[four[2]], listed[four[3]]


@kernel()
def moments_down(
    lines: Lines, listed: Array, top: int, bottom: int, pivots: Array, mass: Array, residual: Array, out: Array
) -> None:
    """It also writes each fold's pivot values, into `out[0]`."""
    step = out.shape[2] // 4
    tile = max(_RESULTS // 2 // len(mass) // _LEAST_TILE, 1) * _LEAST_TILE
    for fold in range(len(mass)):
        for j in range(len(listed)):
            out[0, fold, j] = element(lines, listed[j], pivots[fold])
    for low in range(top, bottom, tile):
        for j in range(step):
            four = _four(j, step, len(listed), j)
            x = lines_at(lines, _named(listed, four), low)
            for fold in range(len(mass)):
                centre = read(at(out, 0, fold, four))
                sums = _sum_moments(min(tile, bottom - low), x, centre, at(mass, fold, low), at(residual, fold, low))
                for k in range(12):
                    out[1 + k % 3, fold, j + k // 3 * step] += sums[k]


@kernel()
def moments_across(
    lines: Array, begin: int, top: int, bottom: int, pivots: Array, mass: Array, residual: Array, out: Array
) -> None:
    width = min(out.shape[2], lines.shape[1] - begin)
    step = (bottom - top + 7) // 8
    tile = max(_RESULTS // 4 // len(mass), _LEAST_TILE)
    for low in range(0, width, tile):
        for i in range(top, top + step):
            for fold in range(len(mass)):
                pivot = pivots[fold]  # as a spare row it adds exactly 0
                rows = _four(i, step, bottom, pivot) + _four(i + 4 * step, step, bottom, pivot)
                x = at(lines, rows, begin + low)
                centre = at(lines, pivot, begin + low)
                m = read(at(mass, fold, rows))
                r = read(at(residual, fold, rows))
                _add_moments(min(tile, width - low), x, centre, m, r, at(out, (1, 2, 3), fold, low))


@kernel()
def products_down(
    lines: Lines, listed: Array, top: int, bottom: int, centres: Array, power: float | None, residual: Array, out: Array
) -> None:
    """Of the columns less their centres, or with a `power` of 2, of the squares of that.

    Two columns meet six residuals at a time, or four meet four, so that the sums stay in registers. An odd residual
    goes alone.
    """
    count = len(residual)
    step = out.shape[1] // 4
    tile = _TALL_TILE // residual.itemsize
    if count == 1 or bottom - top < 2 * tile:
        tile *= _LONG_TILE
    for left in range(0, step, _STREAMS):
        for low in range(top, bottom, tile):
            length = min(tile, bottom - low)
            for j in range(left, min(left + _STREAMS, step)):
                four = _four(j, step, len(listed), j)
                x = lines_at(lines, _named(listed, four), low)
                centre = read(at(centres, four))
                b = int64(0)
                while count - b > 8 or 4 < count - b < 7:
                    six = (*_four(b, int64(1), count, b), b + 4, min(b + 5, count - 1))
                    for pair in range(2):
                        two = (x[2 * pair], x[2 * pair + 1])
                        their_centres = (centre[2 * pair], centre[2 * pair + 1])
                        wide = _sum_products(length, two, their_centres, power, at(residual, six, low))
                        for k in range(12):
                            out[b + k // 2, j + (2 * pair + k % 2) * step] += wide[k]
                    b += 6
                while count - b > 1:
                    sums = _sum_products(length, x, centre, power, at(residual, _four(b, int64(1), count, b), low))
                    for k in range(4 * min(count - b, 4)):
                        out[b + k // 4, j + k % 4 * step] += sums[k]
                    b += 4
                if b < count:
                    last = _sum_products(length, x, centre, power, at(residual, (b,), low))
                    for k in range(4):
                        out[b, j + k * step] += last[k]


@kernel()
def combine_down(lines: Lines, listed: Array, top: int, bottom: int, centres: Array, coefs: Array, out: Array) -> None:
    """The transpose of `products_down`: add to each line of `out` the centred columns times its line of `coefs`.

    `listed` is `padded` with columns whose coefficients are 0.
    """
    tile = _TALL_TILE // out.itemsize
    for left in range(0, len(listed), 4 * _STREAMS):
        for low in range(top, bottom, tile):
            length = min(tile, bottom - low)
            for j in range(left, min(left + 4 * _STREAMS, len(listed)), 4):
                four = (j, j + 1, j + 2, j + 3)
                x = lines_at(lines, _named(listed, four), low)
                centre = read(at(centres, four))
                b = int64(0)
                while len(coefs) - b >= 3:
                    three = read(at(coefs, b, four)), read(at(coefs, b + 1, four)), read(at(coefs, b + 2, four))
                    _add_columns(length, x, centre, three, at(out, (b, b + 1, b + 2), low))
                    b += 3
                for c in range(b, len(coefs)):
                    _add_columns(length, x, centre, (read(at(coefs, c, four)),), at(out, (c,), low))


@kernel()
def take_rows(
    lines: Lines, listed: Array, rows: Array, centres: Array, scales: Array, factors: Array, out: Array
) -> None:
    """Write the centred and scaled columns' values at some rows, each row times its factor."""
    for j in range(len(listed)):
        target = out[j]
        line = listed[j]
        centre = centres[j]
        scale = scales[j]
        for i in range(len(rows)):
            target[i] = (element(lines, line, rows[i]) - centre) * scale * factors[i]


@kernel()
def products_across(lines: Array, begin: int, top: int, bottom: int, pivot: int, residual: Array, out: Array) -> None:
    """Eight rows by two residuals at a time."""
    count = len(residual)
    width = min(out.shape[1], lines.shape[1] - begin)
    step = (bottom - top + 7) // 8
    tile = max(_RESULTS // count // _NEAREST, 1) * _NEAREST
    for left in range(0, width, tile):
        for i in range(top, top + step):
            rows = _four(i, step, bottom, pivot) + _four(i + 4 * step, step, bottom, pivot)
            for low in range(left, min(left + tile, width), _NEAREST):
                length = min(_NEAREST, width - low)
                x = at(lines, rows, begin + low)
                centre = at(lines, pivot, begin + low)
                for b in range(0, count, 2):
                    factors = read(at(residual, b, rows)), read(at(residual, min(b + 1, count - 1), rows))
                    _add_products(length, x, centre, factors, at(out, (b, b + 1), low))


@kernel()
def copy_columns(
    flat: Array,
    rows: Array,
    columns: Array,
    top: int,
    bottom: int,
    down: bool,
    mean: Array,
    multiplier: Array,
    out: Array,
) -> None:
    """Centre and scale the elements at `rows[i] + columns[j]`. `down` says that columns are contiguous."""
    tile = bottom - top if down else _COPY_TILE
    for low in range(top, bottom, tile):
        places = rows[low : min(low + tile, bottom)]
        for j in range(len(columns)):
            target = out[j, low:]
            column = columns[j]
            centre = mean[j]
            factor = multiplier[j]
            for i in range(0, len(places) if down else 0, LANES):  # read in order first, which brings it into the cache
                target[i] = flat[int64(column) + i]
            for i in range(len(places)):
                target[i] = (flat[places[i] + column] - centre) * factor
