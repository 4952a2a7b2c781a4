"""From measurements to start-stop rows, for visits, grids and dated records alike."""

import numpy as np

from .._inputs.checks import Array, listing
from .._warnings import warn
from .competing import NO_VARYING_COVARIATES
from .outcome import Outcome, arguments_of
from .times import in_one_type

_FEW = 20  # measurements, which say nothing of their unit
_MOSTLY = 0.8
_AT_ONCE = 0.02  # of a subject's follow-up


def doubt_units(time: Array, entry: Array, end: Array) -> None:
    """For measurements, each with its subject's entry and end of follow-up."""
    is_later = time > entry
    if is_later.sum() < _FEW:
        return
    shares = ((time - entry) / np.maximum(end - entry, np.finfo(np.float32).tiny))[is_later]
    if (late := (shares >= 1).mean()) > _MOSTLY:
        warn(f"{late:.0%} of the times after entry lie after the end of follow-up too. Check that both have one unit.")
    elif np.quantile(shares, _MOSTLY) < _AT_ONCE:
        warn("Nearly all times after entry lie at the very start of follow-up. Check that both have one unit.")


def rows_between(owner: Array, seen: Array, outcome: Outcome) -> tuple[Array, Outcome]:
    """Return which measurements, sorted by subject and then time, make a row; and those rows."""
    event, end, entry, strata, weight, labels, competing = arguments_of(outcome)[:7]
    if competing is not None:
        raise ValueError(NO_VARYING_COVARIATES)
    seen, end = in_one_type(seen, end)
    entry = entry if entry is None else in_one_type(entry, end)[0]
    labels = np.arange(len(outcome)) if labels is None else labels
    last = np.append(owner[1:] != owner[:-1], True)[: len(owner)]
    stop = np.where(last, end[owner], np.minimum(np.roll(seen, -1), end[owner]))
    start = np.maximum(seen, 0 if entry is None else entry[owner])
    kept = start < stop
    owner = owner[kept]
    start = start[kept]
    stop = stop[kept]
    unseen = np.setdiff1d(np.arange(len(outcome)), owner)
    if len(unseen):
        raise ValueError(
            f"Subjects {listing(labels[unseen])} have no measurement before their end of follow-up. "
            "Dropping them would bias the fit. Date their baseline values earlier, or use from_records, which keeps "
            "them."
        )
    strata, weight = (None if each is None else each[owner] for each in (strata, weight))
    rows = Outcome(event[owner] & (stop == end[owner]), stop, start, strata, weight, labels[owner])
    return kept, rows.to(outcome.device)
