"""Products with a working set's columns, dense or compressed, for the compiled engine."""

from .._compiled import kernel
from .._inputs import Array
from .task import Columns


@kernel(inner=True, reorder=True)
def products(columns: Columns, listed: Array, count: int, vector: Array, out: Array) -> None:
    """The listed columns times a vector."""
    dense, last = columns.dense, count - 1
    if len(columns.bounds):
        for a in range(count):
            out[a] = _sparse_product(columns, listed[a], vector)
        return
    for a in range(0, count, 4):
        j0, j1, j2, j3 = listed[a], listed[min(a + 1, last)], listed[min(a + 2, last)], listed[min(a + 3, last)]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(len(vector)):
            v = vector[i]
            s0, s1, s2, s3 = s0 + dense[j0, i] * v, s1 + dense[j1, i] * v, s2 + dense[j2, i] * v, s3 + dense[j3, i] * v
        out[a], out[a + 1], out[a + 2], out[a + 3] = s0, s1, s2, s3


@kernel(inner=True)
def _sparse_product(columns: Columns, j: int, vector: Array) -> float:
    total, entry, end = 0.0, columns.bounds[j], columns.bounds[j + 1]
    while entry < end:
        total += columns.values[entry] * vector[columns.rows[entry]]
        entry += 1
    return total


@kernel(inner=True, reorder=True)
def accumulate(columns: Columns, listed: Array, factors: Array, count: int, out: Array) -> None:
    """Add multiples of the listed columns to `out`. The lists need three spare places."""
    dense = columns.dense
    if len(columns.bounds):
        for a in range(count):
            for entry in range(columns.bounds[listed[a]], columns.bounds[listed[a] + 1]):
                out[columns.rows[entry]] += factors[a] * columns.values[entry]
        return
    for a in range(count, count + 3):
        listed[a], factors[a] = listed[0], 0.0
    for a in range(0, count, 4):
        j0, j1, j2, j3 = listed[a], listed[a + 1], listed[a + 2], listed[a + 3]
        f0, f1, f2, f3 = factors[a], factors[a + 1], factors[a + 2], factors[a + 3]
        for i in range(len(out)):
            out[i] += f0 * dense[j0, i] + f1 * dense[j1, i] + f2 * dense[j2, i] + f3 * dense[j3, i]


@kernel(inner=True)
def copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]
