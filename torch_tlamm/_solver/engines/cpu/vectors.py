"""What NumPy would do to whole vectors, for kernels, which may not allocate."""

import math

from ...._inputs.checks import Array
from ...._jit.compiler import kernel


@kernel(inner=True)
def copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel(inner=True, reorder=True)
def distance(new: Array, old: Array) -> float:
    """Return sqrt(n) times the Euclidean distance. `old` then takes the new values."""
    total = 0.0
    for i in range(len(new)):
        total += (new[i] - old[i]) * (new[i] - old[i])
        old[i] = new[i]
    return math.sqrt(total * len(new))


@kernel(inner=True)
def same(first: Array, second: Array) -> bool:
    differences = 0
    for i in range(len(first)):
        differences += first[i] != second[i]
    return differences == 0


@kernel(inner=True)
def largest_gap(first: Array, second: Array) -> float:
    top = 0.0
    for i in range(len(first)):
        top = max(top, abs(first[i] - second[i]))
    return top


@kernel(inner=True)
def blend(start: Array, end: Array, share: float, out: Array) -> None:
    for i in range(len(out)):
        out[i] = end[i] + (1 - share) * (start[i] - end[i])
