"""Passes over a matrix in host memory, in float64 whatever its type: the compiled twins of `streamed.py`.

Each job has one loop order for each way that memory can lie. `lines` is X's transpose for the `_down` kernels, which
run down contiguous columns, and X itself for the `_across` kernels. They add into `out` the sums over rows `top` to
`bottom`, for the columns from `begin` on.
"""

import numpy as np

from .._compiled import kernel
from .._inputs import Array

_TILE = 2048  # columns or rows worked on at a time, so that they stay in cache


def padded(size: int) -> int:
    return -(-size // 4) * 4


@kernel(reorder=True)
def moments_down(
    lines: Array, begin: int, top: int, bottom: int, pivots: Array, mass: Array, residual: Array, out: Array
) -> None:
    for low in range(top, bottom, 8 * _TILE):
        high = min(low + 8 * _TILE, bottom)
        for j in range(out.shape[2]):
            x = lines[begin + j, low:high]
            for fold in range(len(mass)):
                pivot, m, r = np.float64(lines[begin + j, pivots[fold]]), mass[fold, low:high], residual[fold, low:high]
                first, second, product = out[1, fold, j], out[2, fold, j], out[3, fold, j]
                for i in range(len(x)):
                    d = centred(x[i], pivot)
                    first += m[i] * d
                    second += m[i] * d * d
                    product += r[i] * d
                out[1, fold, j], out[2, fold, j], out[3, fold, j] = first, second, product


@kernel(reorder=True)
def moments_across(
    lines: Array, begin: int, top: int, bottom: int, pivots: Array, mass: Array, residual: Array, out: Array
) -> None:
    n, width = len(lines), out.shape[2]
    for low in range(0, width, _TILE):
        high = min(low + _TILE, width)
        for i in range(top, bottom, 4):
            x0, x1, x2, x3 = _four(lines, i, n, begin + low, begin + high)
            for fold in range(len(mass)):
                m0, m1, m2, m3 = _four_values(mass[fold], i)
                r0, r1, r2, r3 = _four_values(residual[fold], i)
                pivot = lines[pivots[fold], begin + low : begin + high]
                first, second, product = out[1, fold, low:high], out[2, fold, low:high], out[3, fold, low:high]
                for j in range(len(first)):
                    c = np.float64(pivot[j])
                    d0, d1, d2, d3 = centred(x0[j], c), centred(x1[j], c), centred(x2[j], c), centred(x3[j], c)
                    first[j] += m0 * d0 + m1 * d1 + m2 * d2 + m3 * d3
                    second[j] += m0 * d0 * d0 + m1 * d1 * d1 + m2 * d2 * d2 + m3 * d3 * d3
                    product[j] += r0 * d0 + r1 * d1 + r2 * d2 + r3 * d3


@kernel(reorder=True)
def products_down(lines: Array, begin: int, top: int, bottom: int, pivot: int, residual: Array, out: Array) -> None:
    """Four columns by four residuals at a time, so that sixteen sums stay in registers. `out` is padded to fours."""
    end = min(begin + out.shape[1], len(lines))
    for low in range(top, bottom, 2 * _TILE):
        high = min(low + 2 * _TILE, bottom)
        for j in range(0, end - begin, 4):
            x0, x1, x2, x3 = _four(lines, begin + j, end, low, high)
            c0, c1, c2, c3 = _four_values(lines[:, pivot], begin + j)
            for b in range(0, len(residual), 4):
                r0, r1, r2, r3 = _four(residual, b, len(residual), low, high)
                s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
                alone = b + 1 == len(residual)
                for i in range(len(x0) if alone else 0):
                    d0, d1, d2, d3 = centred(x0[i], c0), centred(x1[i], c1), centred(x2[i], c2), centred(x3[i], c3)
                    s00, s01, s02, s03 = _add_multiple(s00, s01, s02, s03, r0[i], d0, d1, d2, d3)
                for i in range(0 if alone else len(x0)):
                    d0, d1, d2, d3 = centred(x0[i], c0), centred(x1[i], c1), centred(x2[i], c2), centred(x3[i], c3)
                    s00, s01, s02, s03 = _add_multiple(s00, s01, s02, s03, r0[i], d0, d1, d2, d3)
                    s10, s11, s12, s13 = _add_multiple(s10, s11, s12, s13, r1[i], d0, d1, d2, d3)
                    s20, s21, s22, s23 = _add_multiple(s20, s21, s22, s23, r2[i], d0, d1, d2, d3)
                    s30, s31, s32, s33 = _add_multiple(s30, s31, s32, s33, r3[i], d0, d1, d2, d3)
                _add_into(out, b, j, s00, s01, s02, s03)
                _add_into(out, b + 1, j, s10, s11, s12, s13)
                _add_into(out, b + 2, j, s20, s21, s22, s23)
                _add_into(out, b + 3, j, s30, s31, s32, s33)


@kernel(reorder=True)
def products_across(lines: Array, begin: int, top: int, bottom: int, pivot: int, residual: Array, out: Array) -> None:
    """Eight rows by two residuals at a time. `out` is padded to fours."""
    n, width = len(lines), min(out.shape[1], lines.shape[1] - begin)
    for low in range(0, width, _TILE):
        high = min(low + _TILE, width)
        centre = lines[pivot, begin + low : begin + high]
        for i in range(top, bottom, 8):
            x0, x1, x2, x3 = _four(lines, i, n, begin + low, begin + high)
            x4, x5, x6, x7 = _four(lines, i + 4, n, begin + low, begin + high)
            for b in range(0, len(residual), 2):
                r, s = residual[b], residual[min(b + 1, len(residual) - 1)]
                r0, r1, r2, r3, r4, r5, r6, r7 = _four_values(r, i) + _four_values(r, i + 4)
                s0, s1, s2, s3, s4, s5, s6, s7 = _four_values(s, i) + _four_values(s, i + 4)
                upper, lower = out[b, low:high], out[b + 1, low:high]
                for j in range(len(upper)):
                    c = np.float64(centre[j])
                    d0, d1, d2, d3 = centred(x0[j], c), centred(x1[j], c), centred(x2[j], c), centred(x3[j], c)
                    d4, d5, d6, d7 = centred(x4[j], c), centred(x5[j], c), centred(x6[j], c), centred(x7[j], c)
                    upper[j] += r0 * d0 + r1 * d1 + r2 * d2 + r3 * d3 + r4 * d4 + r5 * d5 + r6 * d6 + r7 * d7
                    lower[j] += s0 * d0 + s1 * d1 + s2 * d2 + s3 * d3 + s4 * d4 + s5 * d5 + s6 * d6 + s7 * d7


@kernel()
def copy_columns(
    flat: Array,
    rows: Array,
    columns: Array,
    top: int,
    bottom: int,
    tile: int,
    mean: Array,
    multiplier: Array,
    out: Array,
) -> None:
    """Centre and scale the elements at `rows[i] + columns[j]`, taking `tile` rows at a time."""
    for low in range(top, bottom, tile):
        places = rows[low : min(low + tile, bottom)]
        for j in range(len(columns)):
            target, column, centre, factor = out[j, low:], columns[j], mean[j], multiplier[j]
            for i in range(len(places)):
                target[i] = (flat[places[i] + column] - centre) * factor


@kernel()
def moments_sparse(values: Array, rows: Array, bounds: Array, mass: Array, residual: Array, out: Array) -> None:
    """For compressed columns. Only a column that is stored in every row with mass needs a pivot other than 0."""
    for fold in range(len(mass)):
        m, r = mass[fold], residual[fold]
        present = 0
        for weight in m:
            present += weight > 0
        for j in range(len(bounds) - 1):
            x, where = values[bounds[j] : bounds[j + 1]], rows[bounds[j] : bounds[j + 1]]
            pivot, stored = 0.0, 0
            if len(x) >= present:
                for k in range(len(x)):
                    if m[where[k]] > 0:
                        pivot, stored = np.float64(x[k]), stored + 1
            pivot = pivot if stored == present else 0.0
            first = second = product = 0.0
            for k in range(len(x)):
                d = centred(x[k], pivot)
                first += m[where[k]] * d
                second += m[where[k]] * d * d
                product += r[where[k]] * d
            out[0, fold, j], out[1, fold, j], out[2, fold, j], out[3, fold, j] = pivot, first, second, product


@kernel()
def products_sparse(values: Array, rows: Array, bounds: Array, residual: Array, out: Array) -> None:
    """For compressed columns, where `residual` is (fours, n, 4), or (1, n, 1) for one. `out` is padded to fours."""
    for four in range(len(residual)):
        r = residual[four]
        for j in range(len(bounds) - 1):
            x, where = values[bounds[j] : bounds[j + 1]], rows[bounds[j] : bounds[j + 1]]
            pivot = np.float64(x[0]) if len(x) == len(r) else 0.0
            s0 = s1 = s2 = s3 = 0.0
            for k in range(len(x) if r.shape[1] == 1 else 0):
                s0 += centred(x[k], pivot) * r[where[k], 0]
            for k in range(len(x) if r.shape[1] == 4 else 0):
                i = where[k]
                d = centred(x[k], pivot)
                s0, s1, s2, s3 = s0 + d * r[i, 0], s1 + d * r[i, 1], s2 + d * r[i, 2], s3 + d * r[i, 3]
            out[4 * four, j], out[4 * four + 1, j], out[4 * four + 2, j], out[4 * four + 3, j] = s0, s1, s2, s3


@kernel(inner=True)
def _four(lines: Array, first: int, end: int, low: int, high: int) -> tuple[Array, Array, Array, Array]:
    """Part of four lines. The last one stands in for those past the end."""
    a, b, c, d = min(first, end - 1), min(first + 1, end - 1), min(first + 2, end - 1), min(first + 3, end - 1)
    return lines[a, low:high], lines[b, low:high], lines[c, low:high], lines[d, low:high]


@kernel(inner=True)
def _four_values(values: Array, i: int) -> tuple[float, float, float, float]:
    """Zeros stand in for those past the end."""
    n = len(values)
    return (
        np.float64(values[i]) if i < n else 0.0,
        np.float64(values[i + 1]) if i + 1 < n else 0.0,
        np.float64(values[i + 2]) if i + 2 < n else 0.0,
        np.float64(values[i + 3]) if i + 3 < n else 0.0,
    )


@kernel(inner=True, reorder=True)
def _add_multiple(
    s0: float, s1: float, s2: float, s3: float, factor: float, a: float, b: float, c: float, d: float
) -> tuple[float, float, float, float]:
    return s0 + factor * a, s1 + factor * b, s2 + factor * c, s3 + factor * d


@kernel(inner=True)
def _add_into(out: Array, row: int, j: int, a: float, b: float, c: float, d: float) -> None:
    out[row, j] += a
    out[row, j + 1] += b
    out[row, j + 2] += c
    out[row, j + 3] += d


@kernel(inner=True)
def centred(value: float, pivot: float) -> float:
    """Compiled apart from the sums, so that the subtraction is never moved outside them."""
    return np.float64(value) - pivot
