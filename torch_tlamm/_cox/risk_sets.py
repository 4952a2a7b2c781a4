"""Who is at risk at each event, as index arrays built once.

Events are numbered by stratum, then from the latest to the earliest. A row is then at risk for one unbroken run of
events, `first <= e < stop`, whatever the mix of strata and late entry. A row with a competing event also lingers, at a
weight, for the events from its stratum's first up to its own `first`.
"""

from typing import Literal, NamedTuple

import numpy as np

from .._inputs.checks import Array
from .competing import log_observed

TIES = ("efron", "breslow")
_NONE = np.empty(0, dtype=np.uint32)
_NO_WEIGHTS = np.empty(0)


class RiskSets(NamedTuple):
    """Positions count along `rows`. Indices are unsigned, which spares the kernels a sign test on each."""

    rows: Array  # the rows that are at risk for some event, sorted by `first`
    weight: Array  # by position
    first: Array  # by position; for an event's own row, the first event tied with it
    stop: Array  # by position
    leavers: Array  # positions with `stop` before the last event, sorted by `stop`
    events: Array  # by event: its position
    group: Array  # by event: the first event tied with it
    left: Array  # by event: how many leavers have stop <= e
    share: Array  # by event: the mean weight of the events at its time
    tied: Array  # the events that Efron's correction touches; none for Breslow
    fraction: Array  # by tied event: k / d for the k-th of d
    # These are empty without competing events. The k-th lingering row has the weight observed[e] * inverse[k] at e.
    # With censoring groups, `observed` has all events for one group after another, and a row reads its own group's.
    lingering: Array = _NONE  # positions, in order. Only such a row can have first == stop
    inverse: Array = _NO_WEIGHTS  # by lingering row: one over the chance of being observed when it ended
    observed: Array = _NO_WEIGHTS  # by event: the chance of being observed just before it
    origin: Array = _NONE  # by event: the first event of its stratum
    censoring_group: Array = _NONE  # by lingering row; empty if there is one group

    def with_ties(self, ties: str) -> "RiskSets":
        return self if ties == "efron" else self._replace(tied=self.tied[:0], fraction=self.fraction[:0])

    def saturated_loss(self) -> float:
        """The infimum of minus the log partial likelihood over all log-hazards."""
        alone = self.share * np.bincount(self.group)[self.group]
        alone[self.tied] *= 1 - self.fraction
        return float((self.share * np.log(alone)).sum())


def build_risk_sets(
    event: Array,
    time: Array,
    start: Array | None,
    strata: Array | None,
    weight: Array | None,
    competing: Array | None = None,
    censoring_groups: Array | None = None,
) -> RiskSets:
    """Sort once, in O(n log n). `strata` holds codes from 0."""
    rows = _order(time)[::-1]
    if weight is not None:
        rows = rows if weight.all() else rows[weight[rows] > 0]
    if strata is not None:
        strata = strata.astype(np.min_scalar_type(strata.max(initial=0)))
        rows = rows[strata[rows].argsort(kind="stable")]
    times = time[rows]
    happened = event[rows]
    opens = np.ones(len(rows), dtype=bool)
    np.not_equal(times[1:], times[:-1], out=opens[1:])
    codes = None if strata is None else strata[rows]
    if codes is not None:
        opens[1:] |= codes[1:] != codes[:-1]
    before = np.zeros(len(rows) + 1, dtype=np.uint32)
    before[1:] = happened
    np.add.accumulate(before, dtype=np.uint32, out=before)
    first = before[:-1]
    total = int(before[-1])
    untied = np.count_nonzero(opens) == len(rows)
    if not untied:
        first = np.maximum.accumulate(first * opens)

    leavers = _NONE
    left = np.zeros(total, dtype=np.uint32)
    starts = None if start is None else start[rows]
    lingers = None
    lingering: tuple[Array, ...] = ()
    if competing is not None:
        groups = None if censoring_groups is None else np.unique(censoring_groups[rows], return_inverse=True)[1]
        lingers, *weighting = _lingering(times, starts, happened, competing[rows], codes, first, groups)
    if start is None and codes is None and lingers is None:
        size = int(first.searchsorted(np.uint32(total)))
        rows = rows[:size]
        first = first[:size]
        happened = happened[:size]
        stop = np.full(size, total, dtype=np.uint32)
    else:
        stop = _stops(times, happened, starts, codes)
        keep = first < stop
        if lingers is not None:
            keep |= lingers
            lingering = (lingers[keep].nonzero()[0].astype(np.uint32), *weighting)
        if np.count_nonzero(keep) < len(keep):
            rows = rows[keep]
            first = first[keep]
            happened = happened[keep]
            stop = stop[keep]
        early = (stop < total).nonzero()[0]
        ends = stop[early]
        left = np.bincount(ends, minlength=total).cumsum(dtype=np.uint32)
        leavers = early.astype(np.uint32)[_order(ends)]

    events = happened.nonzero()[0].astype(np.uint32)
    weights = np.ones(len(rows)) if weight is None else weight[rows]
    share = weights.take(events)
    group = first.take(events)
    tied = _NONE
    fraction = np.empty(0)
    if not untied:
        sizes = np.bincount(group).take(group)
        places = (sizes > 1).nonzero()[0]
        tied = places.astype(np.uint32)
        fraction = (places - group[places]) / sizes[places]
        share = share if weight is None else np.bincount(group, share).take(group) / sizes
    rows = rows.astype(np.uint32)
    return RiskSets(rows, weights, first, stop, leavers, events, group, left, share, tied, fraction, *lingering)


def _lingering(
    times: Array,
    starts: Array | None,
    happened: Array,
    competing: Array,
    codes: Array | None,
    first: Array,
    groups: Array | None,
) -> tuple[Array, ...]:
    """For sorted rows: which of them linger, then `inverse`, `observed`, `origin` and `censoring_group`."""
    if not competing.any():
        return competing, _NO_WEIGHTS, _NO_WEIGHTS, _NONE
    origin = np.zeros(len(times), np.uint32) if codes is None else first[codes.searchsorted(codes)]
    lingers = competing & (first > origin)
    is_censored = ~happened & ~competing
    if groups is None:
        logs = log_observed(times, starts, is_censored, codes)
        return lingers, np.exp(-logs[lingers]), np.exp(logs[happened]), origin[happened]
    logs = np.array(
        [log_observed(times, starts, is_censored, codes, groups == each) for each in range(groups.max() + 1)]
    )
    inverse = np.exp(-logs[groups[lingers], lingers])
    return lingers, inverse, np.exp(logs[:, happened]).ravel(), origin[happened], groups[lingers].astype(np.uint32)


def _stops(times: Array, happened: Array, start: Array | None, codes: Array | None) -> Array:
    """For each sorted row, the first event that lies in a later stratum or at or before the row's start."""
    codes = np.zeros(len(times), dtype=np.int64) if codes is None else codes.astype(np.int64)
    if start is None:
        return np.bincount(codes[happened], minlength=codes.max(initial=0) + 1).cumsum(dtype=np.uint32)[codes]
    events = happened.nonzero()[0]
    event_times = times[events]
    grid = np.unique(event_times)
    base = codes * (len(grid) + 1) + len(grid)
    event_keys = base[events] - _search(grid, event_times, "right")
    return _search(event_keys, base - _search(grid, start, "right"), "left").astype(np.uint32)


def _small_whole(values: Array, limit: int) -> Array | None:
    """The values as integers, if all are whole numbers from 0 to below `limit`, as counts of days are."""
    if not len(values) or values[len(values) // 2] % 1 or not 0 <= values.min() <= float(values.max()) < limit:
        return None
    whole = values.astype(np.intp)
    return whole if values.dtype.kind != "f" or np.array_equal(whole, values) else None


def _order(values: Array) -> Array:
    """`argsort`, several times faster on long vectors: a radix sort on 32 bits, then a pass to settle the rest."""
    if len(values) < 1024 or not 0 <= values.min() <= values.max() < 2**32:
        return values.argsort()
    if (whole := _small_whole(values, 1 << 16)) is not None:
        return whole.astype(np.uint16).argsort(kind="stable")
    narrow = np.abs(values.astype(np.float32)) if values.dtype.kind == "f" else values.astype(np.uint32)
    bits = narrow.view(np.uint32)  # non-negative floats order as their bits do
    order = bits.astype(np.uint16).argsort(kind="stable")
    order = order[(bits >> 16).astype(np.uint16)[order].argsort(kind="stable")]
    return order if np.array_equal(narrow, values) else order[values[order].argsort(kind="stable")]


def _search(table: Array, values: Array, side: Literal["left", "right"]) -> Array:
    """`searchsorted`, which is several times faster by a lookup, or when the values come in order."""
    if (whole := _small_whole(values, len(values))) is not None:
        return table.searchsorted(np.arange(whole.max() + 1), side).take(whole)
    order = _order(values)
    found = np.empty(len(values), dtype=np.intp)
    found[order] = table.searchsorted(values[order], side)
    return found
