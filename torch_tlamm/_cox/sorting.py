"""Sorting and searching, made faster for the values that times usually have."""

from typing import Literal

import numpy as np

from .._inputs.checks import Array


def _small_whole(values: Array, limit: int) -> Array | None:
    """Return the values as integers, if all are whole numbers from 0 to below `limit`, as counts of days are."""
    if not len(values) or values[len(values) // 2] % 1 or not 0 <= values.min() <= float(values.max()) < limit:
        return None
    whole = values.astype(np.intp)
    return whole if values.dtype.kind != "f" or np.array_equal(whole, values) else None


def fast_argsort(values: Array) -> Array:
    """Return `argsort`, but faster on long vectors: a radix sort on 32 bits, then a pass to settle the rest."""
    if len(values) < 1024 or not 0 <= values.min() <= values.max() < 2**32:
        return values.argsort()
    if (whole := _small_whole(values, 1 << 16)) is not None:
        return whole.astype(np.uint16).argsort(kind="stable")
    narrow = np.abs(values.astype(np.float32)) if values.dtype.kind == "f" else values.astype(np.uint32)
    bits = narrow.view(np.uint32)  # non-negative floats order as their bits do
    order = bits.astype(np.uint16).argsort(kind="stable")
    order = order[(bits >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    return order if np.array_equal(narrow, values) else order[values[order].argsort(kind="stable")]


def fast_search(table: Array, values: Array, side: Literal["left", "right"]) -> Array:
    """Return `searchsorted`, which is several times faster by a lookup, or when the values come in order."""
    if (whole := _small_whole(values, len(values))) is not None:
        return table.searchsorted(np.arange(whole.max() + 1), side).take(whole)
    order = fast_argsort(values)
    found = np.empty(len(values), dtype=np.intp)
    found[order] = table.searchsorted(values[order], side)
    return found
