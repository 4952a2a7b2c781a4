"""An outcome's columns on the host, the checks of each, and the rows' masses."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import Array, finite_vector, label_codes, listing, refuse_rows, vector
from .._inputs.types import Values
from .competing import MOST_CENSORING_GROUPS
from .times import in_one_type, merge_near_ties, warn_of_near_ties


class Columns(NamedTuple):
    """An outcome's host arrays. Strata and subjects are codes into their sorted labels."""

    event: Array
    time: Array
    start: Array | None
    strata: Array | None
    weight: Array | None
    subject: Array | None
    competing: Array | None = None
    censoring_groups: Array | None = None  # labels


def checked_events(event: Any, time: Any) -> Array:
    event = finite_vector("event", event)
    if event.dtype.kind == "b":
        return event.copy()
    happened = event == 1
    if np.count_nonzero(happened) == np.count_nonzero(event):
        return happened
    values = np.unique(event)
    if set(values[:3].tolist()) <= {1, 2}:
        raise ValueError("event is coded 1/2, but must be 0/1. If 2 marks an event, pass event == 2.")
    if np.isin(vector("time", time), (0, 1)).all():
        raise ValueError("event is not 0/1 but time is, so event and time look swapped. The order is (event, time).")
    raise ValueError(
        f"event must be 0/1 or boolean, but holds {listing(values)}, first in row "
        f"{np.flatnonzero((event != 0) & ~happened)[0]}. Pass a comparison such as status == 1, and "
        "for other causes that rule the event out, competing=status > 1."
    )


def checked_competing(competing: Values, rows: int) -> Array:
    values = finite_vector("competing", competing, rows)
    refuse_rows(~np.isin(values, (0, 1)), "competing is not 0/1 or boolean", "Pass a comparison such as status == 2.")
    return values == 1


def checked_censoring_groups(groups: Values, competing: Array | None) -> Array:
    if competing is None:
        raise ValueError("censoring_groups is for a Fine-Gray model, so pass competing too, or leave it out.")
    labels, codes = label_codes("censoring_groups", groups, len(competing))
    if len(labels) > MOST_CENSORING_GROUPS:
        raise ValueError(f"censoring_groups has {len(labels)} values. Cut it into at most {MOST_CENSORING_GROUPS}.")
    return labels[codes]


def checked_times(time: Values, rows: int) -> Array:
    times = finite_vector("time", time, rows).copy()
    if times.dtype.kind == "b":
        raise ValueError("time is boolean, so event and time look swapped. The order is (event, time).")
    refuse_rows(times < 0, "time is negative", "Measure time from the start of follow-up.")
    return times


def checked_intervals(times: Array, start: Values | None, timefix: bool | None) -> tuple[Array, Array | None]:
    starts = None
    if start is not None:
        times, starts = in_one_type(times, finite_vector("start", start, len(times)).copy())
    if timefix:
        times, starts = merge_near_ties(times, starts)
    elif timefix is None:
        warn_of_near_ties(times, starts)
    if starts is not None:
        refuse_rows(starts >= times, "start >= time", "A row covers (start, time], so drop the empty ones.")
    return times, starts


def checked_weights(weight: Values, rows: int) -> Array:
    weights = finite_vector("weight", weight, rows).astype(np.float64)
    refuse_rows(weights < 0, "weight is negative", "Use 0 to leave a row out.")
    return weights


def masses(columns: Columns, is_stacked: bool = False) -> Array:
    """Return each row's weight times its share of its subject's time at risk."""
    _, time, start, _, weight, subject, _ = columns[:7]
    mass = np.ones(len(time)) if weight is None else weight.copy()
    if subject is None:
        return mass
    rows = np.flatnonzero(mass > 0)
    if not is_stacked:
        _refuse_overlaps(columns, rows)
    span = np.ones(len(rows))
    if start is not None:
        span = time[rows] - start[rows] if time.dtype.kind != "f" else time[rows].astype(np.float64) - start[rows]
    mass[rows] *= span / np.bincount(subject[rows], span)[subject[rows]]
    return mass


def _refuse_overlaps(columns: Columns, rows: Array) -> None:
    """Start-stop rows in different strata may overlap, as they do with a stratum for each landmark."""
    _, time, start, strata, _, subject = columns[:6]
    assert subject is not None
    owner = (
        subject if strata is None or start is None else subject.astype(np.int64) * (strata.max(initial=0) + 1) + strata
    )
    rows = rows[np.lexsort((time[rows], owner[rows]))]
    earlier = rows[:-1]
    later = rows[1:]
    clash = owner[earlier] == owner[later]
    if start is not None:
        clash &= start[later] < time[earlier]
    overlapping = np.zeros(len(time), dtype=bool)
    overlapping[earlier[clash]] = overlapping[later[clash]] = True
    refuse_rows(overlapping, "A subject's intervals overlap", "Give each row a start at or after the last one's time.")
