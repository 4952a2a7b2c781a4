"""Products with a working set's columns, dense or compressed, for the compiled engine."""

from typing import Any

from ...._inputs.checks import Array
from ...._jit.compiler import int64, keep_small, kernel
from ...._jit.simd import LANES, add_multiples, at, dots, panel, zero_of
from ..base import CopiedColumns
from .vectors import copy

_TILE = 256  # rows of a panel that stay in the first cache


@kernel(inner=True)
def _four(listed: Array, a: int, count: int) -> tuple[int, int, int, int]:
    """Return four columns. The last column stands in for those past the end."""
    return listed[a], listed[min(a + 1, count - 1)], listed[min(a + 2, count - 1)], listed[min(a + 3, count - 1)]


@kernel(inner=True)
def _sparse_product(columns: CopiedColumns, j: int, vector: Any) -> Any:
    """Return a column's product with a vector or a panel."""
    total = zero_of(vector)
    values = at(columns.values, 0)
    rows = at(columns.rows, 0)
    for entry in range(columns.bounds[j], columns.bounds[j + 1]):
        total = total + values[entry] * vector[rows[entry]]
    return total


@kernel(inner=True)
def products(columns: CopiedColumns, listed: Array, count: int, vector: Array, out: Array) -> None:
    """The listed columns times a vector. `out` needs three spare places."""
    keep_small()
    if len(columns.bounds):
        for a in range(count):
            out[a] = _sparse_product(columns, listed[a], vector)
        return
    for a in range(0, count, 4):
        sums = dots(len(vector), at(columns.dense, _four(listed, a, count), 0), at(vector, 0))
        out[a], out[a + 1], out[a + 2], out[a + 3] = sums


@kernel(inner=True)
def panel_products(columns: CopiedColumns, listed: Array, count: int, n: int, vectors: Any, out: Any) -> None:
    """`products` with a panel of n rows."""
    keep_small()
    if len(columns.bounds):
        for a in range(count):
            out[a] = _sparse_product(columns, listed[a], vectors)
        return
    for a in range(0, count, 4):
        x0, x1, x2, x3 = at(columns.dense, _four(listed, a, count), 0)
        s0 = s1 = s2 = s3 = zero_of(vectors)
        for i in range(n):
            row = vectors[i]
            s0 = s0 + x0[i] * row
            s1 = s1 + x1[i] * row
            s2 = s2 + x2[i] * row
            s3 = s3 + x3[i] * row
        out[a] = s0
        out[a + 1] = s1
        out[a + 2] = s2
        out[a + 3] = s3


@kernel(inner=True)
def fill_panel(columns: CopiedColumns, listed: Array, begin: int, end: int, n: int, panels: Array) -> None:
    """Set the listed columns from `begin` to `end` side by side, in the first panel."""
    keep_small()
    rows = panel(panels, 0)
    cells = at(panels, 0, 0)
    for low in range(0, n, _TILE):
        for i in range(low, min(low + _TILE, n)):
            rows[i] = zero_of(rows)
        for a in range(begin, begin if len(columns.bounds) else end):
            x = at(columns.dense, listed[a], 0)
            for i in range(low, min(low + _TILE, n)):
                cells[i * LANES + a - begin] = x[i]
    for a in range(begin, end if len(columns.bounds) else begin):
        for entry in range(columns.bounds[listed[a]], columns.bounds[listed[a] + 1]):
            cells[int64(columns.rows[entry]) * LANES + a - begin] = columns.values[entry]


@kernel(inner=True)
def set_log_hazard(
    columns: CopiedColumns, coef: Array, offset: Array, listed: Array, factors: Array, out: Array
) -> None:
    """The offset plus the columns times their coefficients. `listed` and `factors` are scratch space."""
    keep_small()
    count = int64(0)
    for j in range(len(coef)):
        listed[count] = j
        factors[count] = coef[j]
        count += coef[j] != 0
    copy(offset, out)
    if len(columns.bounds):
        values = at(columns.values, 0)
        rows = at(columns.rows, 0)
        for a in range(count):
            factor = factors[a]
            for entry in range(columns.bounds[listed[a]], columns.bounds[listed[a] + 1]):
                out[rows[entry]] += factor * values[entry]
        return
    factors[count] = factors[count + 1] = factors[count + 2] = 0.0
    for a in range(0, count, 4):
        four = factors[a], factors[a + 1], factors[a + 2], factors[a + 3]
        add_multiples(len(out), four, at(columns.dense, _four(listed, a, count), 0), at(out, 0))
