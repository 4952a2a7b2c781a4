"""The first pass over X: means, variances, finiteness and the gradient at 0, for all folds at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array, listing
from .._matrix.base import Matrix
from .problem import Problem


class Scan(NamedTuple):
    """For each of this rank's columns."""

    mean: Array
    deviation: Array  # 0 for a constant column
    gradient: Array  # of L, on X's own scale


def scan(problems: Sequence[Problem]) -> list[Scan]:
    mass = np.array([problem.shares for problem in problems])
    residual = np.array([problem.null_residual for problem in problems])
    return scan_matrix(problems[0].matrix, mass, residual)


def scan_matrix(matrix: Matrix, mass: Array, residual: Array) -> list[Scan]:
    """Return each fold's scan, for (folds, n) masses that each sum to 1, and residuals that each sum to 0."""
    table = np.empty((3, len(mass), matrix.width))

    def keep(block: slice, sums: Array) -> None:
        pivot, first, second, product = sums
        with np.errstate(invalid="ignore", over="ignore"):
            np.add(pivot, first, out=table[0, :, block])
            np.sqrt(np.maximum(second - first * first, 0), out=table[1, :, block])
        table[2, :, block] = product

    matrix.sweep(matrix.moments(mass, residual), 4 * len(mass), keep)
    if not math.isfinite(table[1].sum()):
        bad = np.flatnonzero(~np.isfinite(table[1]).all(0))
        rows = np.flatnonzero(~np.isfinite(matrix.columns(bad[:1])[0]))
        if not len(rows):
            raise ValueError(f"X has values too large to square in columns {matrix.name_columns(bad)}. Rescale them.")
        raise ValueError(
            f"X has NaN or infinite values in columns {matrix.name_columns(bad)} (the first of them in rows "
            f"{listing(rows)}). Drop or impute them."
        )
    return [Scan(*table[:, fold]) for fold in range(len(mass))]
