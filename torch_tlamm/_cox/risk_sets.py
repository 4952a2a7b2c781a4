"""Who is at risk at each event, as index arrays built once.

Events are numbered by stratum, then from the latest to the earliest. A row is then at risk for one unbroken run of
events, `first <= e < stop`, whatever the mix of strata and late entry. A row with a competing event also lingers, at a
weight, for the events from its stratum's first up to its own `first`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array
from .competing import log_observed
from .sorting import fast_argsort, fast_search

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
        """Return the infimum of minus the log partial likelihood over all log-hazards."""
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
    """Return the risk sets, from one sort. `strata` holds codes from 0."""
    ordered = _sorted_rows(event, time, start, strata, weight)
    lingers = None
    weighting: list[Array] = []
    if competing is not None:
        groups = None if censoring_groups is None else censoring_groups[ordered.rows]
        lingers, *weighting = _lingering(ordered, competing[ordered.rows], groups)
    kept, stop = _at_risk(ordered, lingers)
    rows = ordered.rows[kept]
    first = ordered.first[kept]
    events = ordered.happened[kept].nonzero()[0].astype(np.uint32)
    weights = np.ones(len(rows)) if weight is None else weight[rows]
    group = first.take(events)
    leavers, left = _leavers(stop, len(events)) if ordered.may_leave else (_NONE, np.zeros(len(events), np.uint32))
    ties = _ties(group, weights.take(events)) if ordered.has_ties else (weights.take(events), _NONE, _NO_WEIGHTS)
    lingering = () if lingers is None else (lingers[kept].nonzero()[0].astype(np.uint32), *weighting)
    return RiskSets(rows.astype(np.uint32), weights, first, stop, leavers, events, group, left, *ties, *lingering)


class _Sorted(NamedTuple):
    """The rows with weight, by stratum and then from the latest to the earliest."""

    rows: Array
    times: Array
    starts: Array | None
    happened: Array
    strata: Array | None
    first: Array  # the first event at or before the row's time
    n_events: int
    has_ties: bool

    @property
    def may_leave(self) -> bool:
        """Whether a row can be out of the risk set of an event that comes after its `first`."""
        return self.starts is not None or self.strata is not None


def _sorted_rows(event: Array, time: Array, start: Array | None, strata: Array | None, weight: Array | None) -> _Sorted:
    rows = fast_argsort(time)[::-1]
    if weight is not None:
        rows = rows if weight.all() else rows[weight[rows] > 0]
    if strata is not None:
        strata = strata.astype(np.min_scalar_type(strata.max(initial=0)))
        rows = rows[strata[rows].argsort(kind="stable")]
        strata = strata[rows]
    times = time[rows]
    happened = event[rows]
    is_new_time = np.ones(len(rows), dtype=bool)
    np.not_equal(times[1:], times[:-1], out=is_new_time[1:])
    if strata is not None:
        is_new_time[1:] |= strata[1:] != strata[:-1]
    before = np.zeros(len(rows) + 1, dtype=np.uint32)
    before[1:] = happened
    np.add.accumulate(before, dtype=np.uint32, out=before)
    has_ties = not is_new_time.all()
    first = np.maximum.accumulate(before[:-1] * is_new_time) if has_ties else before[:-1]
    return _Sorted(
        rows, times, None if start is None else start[rows], happened, strata, first, int(before[-1]), has_ties
    )


def _at_risk(ordered: _Sorted, lingers: Array | None) -> tuple[Array | slice, Array]:
    """Return which of the sorted rows are in some risk set, and the `stop` of each of those."""
    if not ordered.may_leave and lingers is None:
        size = int(ordered.first.searchsorted(np.uint32(ordered.n_events)))
        return slice(size), np.full(size, ordered.n_events, dtype=np.uint32)
    stop = _stops(ordered.times, ordered.happened, ordered.starts, ordered.strata)
    is_kept = ordered.first < stop
    if lingers is not None:
        is_kept |= lingers
    return (slice(None), stop) if is_kept.all() else (is_kept, stop[is_kept])


def _leavers(stop: Array, n_events: int) -> tuple[Array, Array]:
    """Return `leavers` and `left`."""
    early = (stop < n_events).nonzero()[0]
    ends = stop[early]
    return early.astype(np.uint32)[fast_argsort(ends)], np.bincount(ends, minlength=n_events).cumsum(dtype=np.uint32)


def _ties(group: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return `share`, `tied` and `fraction`, from each event's group and weight."""
    sizes = np.bincount(group).take(group)
    tied = (sizes > 1).nonzero()[0]
    return np.bincount(group, weights).take(group) / sizes, tied.astype(np.uint32), (tied - group[tied]) / sizes[tied]


def _lingering(ordered: _Sorted, competing: Array, labels: Array | None) -> tuple[Array, ...]:
    """Return which of the sorted rows linger, then `inverse`, `observed`, `origin` and `censoring_group`."""
    if not competing.any():
        return competing, _NO_WEIGHTS, _NO_WEIGHTS, _NONE
    happened = ordered.happened
    strata = ordered.strata
    origin = np.zeros(len(happened), np.uint32) if strata is None else ordered.first[strata.searchsorted(strata)]
    lingers = competing & (ordered.first > origin)
    log_observed_in = partial(log_observed, ordered.times, ordered.starts, ~happened & ~competing, strata)
    if labels is None:
        logs = log_observed_in()
        return lingers, np.exp(-logs[lingers]), np.exp(logs[happened]), origin[happened]
    groups = np.unique(labels, return_inverse=True)[1]
    logs = np.array([log_observed_in(groups == each) for each in range(groups.max() + 1)])
    inverse = np.exp(-logs[groups[lingers], lingers])
    return lingers, inverse, np.exp(logs[:, happened]).ravel(), origin[happened], groups[lingers].astype(np.uint32)


def _stops(times: Array, happened: Array, start: Array | None, codes: Array | None) -> Array:
    """Return, for each sorted row, the first event that lies in a later stratum or at or before the row's start."""
    codes = np.zeros(len(times), dtype=np.int64) if codes is None else codes.astype(np.int64)
    if start is None:
        return np.bincount(codes[happened], minlength=codes.max(initial=0) + 1).cumsum(dtype=np.uint32)[codes]
    events = happened.nonzero()[0]
    event_times = times[events]
    grid = np.unique(event_times)
    base = codes * (len(grid) + 1) + len(grid)
    event_keys = base[events] - fast_search(grid, event_times, "right")
    return fast_search(event_keys, base - fast_search(grid, start, "right"), "left").astype(np.uint32)
