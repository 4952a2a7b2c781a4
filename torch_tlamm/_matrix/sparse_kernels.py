"""Sums over compressed columns, in float64. Several vectors lie side by side in a panel, so an entry is read once."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import Array
from .._jit.compiler import int64, kernel
from .._jit.simd import LANES, aligned_lines, at, lane, panel, zero_of
from .._jit.threads import in_shares, in_threads

PANEL_ROWS = 1 << 13  # of a panel that stays in the second cache


class Entries(NamedTuple):
    """The arrays of a compressed matrix, whose rows rise within each column."""

    values: Array
    rows: Array
    bounds: Array


def entries_of(matrix: Any) -> Entries:
    """Return the matrix's arrays. Unsigned rows spare the kernels a sign test on each."""
    return Entries(matrix.data, matrix.indices.view(f"u{matrix.indices.itemsize}"), matrix.indptr)


def side_by_side(vectors: Array, spare_rows: int = 0) -> Array:
    """Return (vectors, n) values as panels, with zeros in the spare lanes."""
    vectors = np.ascontiguousarray(vectors)
    n = vectors.shape[1]
    panels = aligned_lines(-(-len(vectors) // LANES), (n + spare_rows) * LANES)
    in_shares(lambda rows: _interleave(vectors, rows.start, rows.stop, panels), n, n, worthwhile=n > 4 * PANEL_ROWS)
    return panels


@kernel()
def _interleave(vectors: Array, top: int, bottom: int, panels: Array) -> None:
    for line in range(len(panels)):
        cells = at(panels, line, 0)
        rows = panel(panels, line)
        count = min(len(vectors) - line * LANES, LANES)
        for i in range(top, bottom):
            rows[i] = zero_of(rows)
            for b in range(count):
                cells[i * LANES + b] = at(vectors, line * LANES + b, 0)[i]


def sums_side_by_side(vectors: Array) -> Array:
    """Return panels of n + 1 rows, in which each row holds the vectors' sums from there to their end."""
    panels = side_by_side(vectors, spare_rows=1)
    in_threads(lambda line: _sum_backwards(panels, line, vectors.shape[1]), range(len(panels)))
    return panels


@kernel()
def _sum_backwards(panels: Array, line: int, n: int) -> None:
    rows = panel(panels, line)
    rows[n] = total = zero_of(rows)
    for i in range(n - 1, -1, -1):
        rows[i] = total = total + rows[i]


@kernel()
def sum_forwards(steps: Array, out: Array) -> None:
    total = 0.0
    for i in range(len(out)):
        total += steps[i]
        out[i] = total


@kernel()
def moments(entries: Entries, begin: int, mass: Array, residual: Array, out: Array) -> None:
    """For the columns from `begin` on. Only one that is stored in every row with mass needs a pivot other than 0."""
    values, rows, bounds = entries
    for fold in range(len(mass)):
        m = mass[fold]
        r = residual[fold]
        present = 0
        for weight in m:
            present += weight > 0
        for j in range(out.shape[2]):
            x = values[bounds[begin + j] : bounds[begin + j + 1]]
            where = rows[bounds[begin + j] : bounds[begin + j + 1]]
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
def products(entries: Entries, listed: Array, centres: Array, power: float | None, panels: Array, out: Array) -> None:
    """Of the stored entries less their column's centre, or with a `power` of 2, of the squares of that."""
    values = at(entries.values, 0)
    rows = at(entries.rows, 0)
    for line in range(len(panels)):
        residual = panel(panels, line)
        for j in range(len(listed)):
            total = zero_of(residual)
            centre = centres[j]
            for entry in range(entries.bounds[listed[j]], entries.bounds[listed[j] + 1]):
                x = values[entry] - centre
                total = total + (x if power is None else x * x) * residual[rows[entry]]
            for b in range(line * LANES, min((line + 1) * LANES, len(out))):
                out[b, j] = lane(total, b % LANES)


@kernel(inner=True)
def _first_entry(entries: Entries, column: int, row: int) -> int:
    """Return the column's first entry at or after a row."""
    low = int64(entries.bounds[column])
    high = int64(entries.bounds[column + 1])
    while low < high:
        middle = (low + high) // 2
        if int64(entries.rows[middle]) < row:
            low = middle + 1
        else:
            high = middle
    return low


@kernel()
def combine(
    entries: Entries, listed: Array, top: int, bottom: int, centres: Array, coefs: Array, scratch: Array, out: Array
) -> None:
    """The transpose of `products` for one panel of coefficients, written into some rows of `out`."""
    values = at(entries.values, 0)
    rows = at(entries.rows, 0)
    sums = panel(scratch, 0)
    for i in range(bottom - top):
        sums[i] = zero_of(sums)
    for j in range(len(listed)):
        coef = panel(coefs, 0)[j]
        centre = centres[j]
        for entry in range(_first_entry(entries, listed[j], top), _first_entry(entries, listed[j], bottom)):
            i = int64(rows[entry]) - top
            sums[i] = sums[i] + (values[entry] - centre) * coef
    cells = at(scratch, 0, 0)
    for b in range(len(out)):
        target = at(out, b, top)
        for i in range(bottom - top):
            target[i] = cells[i * LANES + b]


@kernel()
def gram(columns: Entries, across: Entries, begin: int, end: int, out: Array) -> None:
    """Add the products of some of `columns` with all columns of a matrix that `across` holds row by row."""
    for j in range(begin, end):
        line = out[j]
        for entry in range(columns.bounds[j], columns.bounds[j + 1]):
            x = columns.values[entry]
            row = int64(columns.rows[entry])
            for other in range(across.bounds[row], across.bounds[row + 1]):
                line[across.rows[other]] += x * across.values[other]
