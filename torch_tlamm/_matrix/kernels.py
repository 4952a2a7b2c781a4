"""Passes over a matrix in host memory, in float64 whatever its type: the compiled twins of `streamed.py`.

Each job has one loop order for each way that memory can lie. `lines` is X's transpose for the `_down` kernels, which
run down contiguous columns, and X itself for the `_across` kernels. They add into `out` the sums over rows `top` to
`bottom`, for the columns from `begin` on; `out` is `padded` along columns and residuals. Lines that are read together
lie far apart, so that each is one long stream for the processor to prefetch.
"""

import operator
from typing import Any

import numpy as np

from .._inputs import Array
from .._jit.compiler import int64, kernel
from .._jit.simd import LANES, Traced, across_lanes, at, lane, panel, read, zero_of

_RESULTS = 1 << 16  # sums or residuals worked on at a time, so that they stay in the second cache
_NEAREST = 1 << 8  # columns of eight rows that stay in the first
_LEAST_TILE = 64  # elements of a line, below which loop overheads dominate
_TALL_TILE = 512  # rows of four columns that stay in the first cache while several residuals meet them
_COPY_TILE = 16  # rows copied together across scattered columns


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
def _sum_products(columns: Any, pivots: Any, residuals: Any) -> list[Traced]:
    centred = list(map(operator.sub, columns, pivots))
    return [residual * x for residual in residuals for x in centred]


@across_lanes
def _add_products(rows: Any, pivot: Any, residuals: Any, outs: Any) -> None:
    centred = [x - pivot for x in rows]
    for out, factors in zip(outs, residuals, strict=True):
        out.store(sum(map(operator.mul, factors, centred), out))


@kernel(inner=True)
def _four(first: int, step: int, end: int, spare: int) -> tuple[int, int, int, int]:
    """Evenly spaced lines. `spare` stands in for those from `end` on."""
    a = first
    b = first + step
    c = first + 2 * step
    d = first + 3 * step
    return a if a < end else spare, b if b < end else spare, c if c < end else spare, d if d < end else spare


@kernel()
def moments_down(
    lines: Array, begin: int, top: int, bottom: int, pivots: Array, mass: Array, residual: Array, out: Array
) -> None:
    step = out.shape[2] // 4
    tile = max(_RESULTS // 2 // len(mass), _LEAST_TILE)
    for low in range(top, bottom, tile):
        for j in range(step):
            columns = _four(begin + j, step, len(lines), begin)
            for fold in range(len(mass)):
                centre = read(at(lines, columns, pivots[fold]))
                m = at(mass, fold, low)
                r = at(residual, fold, low)
                sums = _sum_moments(min(tile, bottom - low), at(lines, columns, low), centre, m, r)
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
def products_down(lines: Array, begin: int, top: int, bottom: int, pivot: int, residual: Array, out: Array) -> None:
    """Four columns by four residuals at a time, so that sixteen sums stay in registers; then the odd ones alone."""
    count = len(residual)
    step = out.shape[1] // 4
    tile = max(_RESULTS // count, _LEAST_TILE) if count < 4 or bottom - top < 2 * _TALL_TILE else _TALL_TILE
    for low in range(top, bottom, tile):
        length = min(tile, bottom - low)
        for j in range(step):
            columns = _four(begin + j, step, len(lines), begin)
            x = at(lines, columns, low)
            centre = read(at(lines, columns, pivot))
            for b in range(0, count - 1, 4):
                sums = _sum_products(length, x, centre, at(residual, _four(b, int64(1), count, b), low))
                for k in range(16):
                    out[b + k // 4, j + k % 4 * step] += sums[k]
            if count % 4 == 1:
                last = _sum_products(length, x, centre, at(residual, (count - 1,), low))
                for k in range(4):
                    out[count - 1, j + k * step] += last[k]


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


@kernel()
def moments_sparse(values: Array, rows: Array, bounds: Array, mass: Array, residual: Array, out: Array) -> None:
    """For compressed columns. Only a column that is stored in every row with mass needs a pivot other than 0."""
    for fold in range(len(mass)):
        m = mass[fold]
        r = residual[fold]
        present = 0
        for weight in m:
            present += weight > 0
        for j in range(len(bounds) - 1):
            x = values[bounds[j] : bounds[j + 1]]
            where = rows[bounds[j] : bounds[j + 1]]
            pivot = 0.0
            stored = 0
            if len(x) >= present:
                for k in range(len(x)):
                    if m[where[k]] > 0:
                        pivot = np.float64(x[k])
                        stored = stored + 1
            pivot = pivot if stored == present else 0.0
            first = second = product = 0.0
            for k in range(len(x)):
                d = x[k] - pivot
                first += m[where[k]] * d
                second += m[where[k]] * d * d
                product += r[where[k]] * d
            out[0, fold, j] = pivot
            out[1, fold, j] = first
            out[2, fold, j] = second
            out[3, fold, j] = product


@kernel()
def products_sparse(values: Array, rows: Array, bounds: Array, n: int, panels: Array, out: Array) -> None:
    """For compressed columns of n rows, with the residuals in panels."""
    for line in range(len(panels)):
        residual = panel(panels, line)
        for j in range(len(bounds) - 1):
            x = values[bounds[j] : bounds[j + 1]]
            where = rows[bounds[j] : bounds[j + 1]]
            pivot = np.float64(x[0]) if len(x) == n else 0.0
            total = zero_of(residual)
            for k in range(len(x)):
                total = total + (x[k] - pivot) * residual[where[k]]
            for b in range(line * LANES, min((line + 1) * LANES, len(out))):
                out[b, j] = lane(total, b % LANES)
