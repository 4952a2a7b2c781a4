"""Times that are meant to be equal, though their types or their round-off differ."""

import numpy as np

from .._inputs.checks import Array
from .._warnings import warn

_TIMEFIX = float(np.sqrt(np.finfo(np.float64).eps))  # R's tolerance, absolute or relative to the mean time
_ROUND_OFF = {4: 2e-5, 8: 1e-11}  # relative, by a time's bytes: what a subtraction of two dates can leave
_WIDER = 100  # chance leaves more gaps up to this many times the tolerance than within it...
_VARIANTS = 30  # ...unless times are so dense that each would have more spellings than this
_SINGLE_CHANCE = 3  # fewer pairs than this can meet by chance in float32's few digits
_COARSE = 2.0**10  # times that are all multiples of its inverse were not rounded


def on_the_grid_of(times: Array, queries: Array) -> Array:
    """Return the queries in float64.

    If they or the times came in float32, a query moves onto the time that it equals in that precision.
    """
    if times.dtype.kind != "f" or queries.dtype.kind != "f" or not len(times):
        return queries
    if queries.itemsize < 8 and times.itemsize == 8:
        ordered = np.sort(times)
        nearest = ordered[np.maximum(ordered.astype(queries.dtype).searchsorted(queries, "right") - 1, 0)]
        return np.where(nearest.astype(queries.dtype) == queries, nearest, queries)
    with np.errstate(over="ignore"):
        was_single = times.itemsize < 8 or ((times.astype(np.float32) == times).all() and (times * _COARSE % 1).any())
        return queries.astype(np.float32).astype(np.float64) if was_single else queries


def in_one_type(first: Array, second: Array) -> tuple[Array, Array]:
    """Return floats of two widths in the narrower, in which 0.1 equals 0.1."""
    if first.dtype.kind != "f" or second.dtype.kind != "f" or first.dtype == second.dtype:
        return first, second
    narrower = min(first.dtype, second.dtype, key=lambda dtype: dtype.itemsize)
    return first.astype(narrower), second.astype(narrower)


def merge_near_ties(time: Array, start: Array | None) -> tuple[Array, Array | None]:
    """Return the values as R's `timefix` does: each run of nearly equal ones becomes its smallest."""
    if time.dtype.kind != "f" or not len(time):
        return time, start
    distinct = np.unique(time if start is None else np.concatenate([time, start]))
    relative = max(_TIMEFIX, _ROUND_OFF.get(time.itemsize, 0)) * np.abs(distinct).mean()
    kept = distinct[np.append(True, np.diff(distinct) > max(_TIMEFIX, relative))]
    return kept[kept.searchsorted(time, "right") - 1], None if start is None else kept[
        kept.searchsorted(start, "right") - 1
    ]


def warn_of_near_ties(time: Array, start: Array | None) -> None:
    if time.dtype.kind != "f" or len(time) < 2:
        return
    ordered = np.sort(time if start is None else np.concatenate([time, start]))
    gaps = ordered[1:] - ordered[:-1]
    tolerance = _ROUND_OFF.get(time.itemsize, 0) * ordered[len(ordered) // 2]
    near = np.count_nonzero((gaps <= tolerance) & (gaps > 0))
    if not near or (time.itemsize < 8 and near < _SINGLE_CHANCE):
        return
    far = np.count_nonzero(gaps > _WIDER * tolerance)
    between = np.count_nonzero(gaps > tolerance) - far
    if between < near <= _VARIANTS * (far + 1):
        warn(
            f"{near} pairs of times differ only by round-off, and count as distinct, not as ties. Pass timefix=True to "
            "Outcome to merge them as R does, or timefix=False to keep them apart."
        )
