"""Follow-up times, from one column or the first of several, and from durations or dates."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._inputs.checks import Array, listing
from ..._warnings import warn
from ..rows.missing import refuse_words
from ..table import Table

_FORMATS = (
    "ISO8601",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d-%b-%Y",
    "%d%b%Y",
    "%d %b %Y",
)
_SERIAL_EPOCH = pd.Timestamp("1899-12-30")  # a spreadsheet's day 0
_SERIALS = (25_569, 55_000)  # its days from 1970 to 2050
_STATA_DAYS = (3653, 25_569)  # from 1970 on, as Stata and SAS count them from 1960
_SPSS_SECONDS = (1.1e10, 1.5e10)  # from 1931 to 2058, as SPSS counts them from 1582
_SPSS_EPOCH = -115_859  # its first day, as a spreadsheet would count it
_SECONDS_A_DAY = 86_400
_YEARS = (1950, 2050)
_COMPACT = (19_000_101, 21_001_231)
_DATE_NAME = re.compile(r"date|^(a|start|end|rand|dth|lstalv)dt$|(^|[\W_])dt($|[\W_])", re.IGNORECASE)
_MOSTLY = 0.8
_REMEDY = "Name the column of dates at which follow-up began with --origin."


def durations(table: Table, columns: Sequence[int], is_entry_given: bool) -> Array:
    """Return (rows, columns) durations, refusing dates."""
    for j in columns:
        name = table.names[j]
        if table.word_counts[j] and _readings(table, j, _FORMATS):
            raise ValueError(f"The column {name!r} holds dates, not durations. {_REMEDY}")
        refuse_words(table, [j])
        values = table.numbers[:, j]
        if _lies_within(values, _COMPACT) and _readings(table, j, ["%Y%m%d"]):
            raise ValueError(f"The column {name!r} holds dates written as numbers, not durations. {_REMEDY}")
        if is_entry_given:  # calendar time is a sound scale then
            continue
        if _lies_within(values, _SERIALS) and _DATE_NAME.search(name):
            raise ValueError(f"The column {name!r} holds a spreadsheet's serial dates, not durations. {_REMEDY}")
        if _lies_within(values, _SPSS_SECONDS) or (_lies_within(values, _STATA_DAYS) and _DATE_NAME.search(name)):
            raise ValueError(f"The column {name!r} holds dates as Stata, SAS or SPSS count them. {_REMEDY}")
        if table.day_zero and _lies_within(values, _STATA_DAYS):
            warn(f"{name!r} is taken for durations, but looks like dates, in days from {table.day_zero}. {_REMEDY}")
        if _lies_within(values, _SERIALS) or _lies_within(values, _YEARS):
            warn(f"{name!r} is taken for durations, but looks like years or a spreadsheet's serial dates. {_REMEDY}")
    return table.numbers[:, list(columns)]


def days_since(table: Table, origin: int, columns: Sequence[int], date_format: str | None) -> Array:
    """Return (rows, columns) days from the dates of the origin's column."""
    days = serial_days(table, [origin, *columns], date_format)
    return days[:, 1:] - days[:, :1]


def serial_days(table: Table, every: Sequence[int], date_format: str | None) -> Array:
    """Return (rows, columns) dates as a spreadsheet counts them.

    Dates in text share one format, so a day above 12 anywhere settles which number is the month.
    """
    written = [j for j in every if table.word_counts[j] or _lies_within(table.numbers[:, j], _COMPACT)]
    numbered = [j for j in every if j not in written and not np.isnan(table.numbers[:, j]).all()]
    days = {j: _as_serial_days(table, j) for j in every}
    spans = ((_YEARS[1], _COMPACT[0]), _SPSS_SECONDS)
    if odd := [table.names[j] for j in numbered if not any(_lies_within(table.numbers[:, j], each) for each in spans)]:
        raise ValueError(f"With --origin, {listing(odd)} must hold dates. For durations, leave --origin out.")
    formats = [date_format] if date_format else ["%Y%m%d", *_FORMATS]
    readings = {j: _readings(table, j, formats) for j in written}
    shared = [each for each in formats if all(each in found for found in readings.values())]
    if written and not table.day_zero and any(_lies_within(table.numbers[:, j], _STATA_DAYS) for j in numbered):
        warn("Day numbers count from 1899-12-30, as in a spreadsheet. Convert any that Stata or SAS counted from 1960.")
    for j, found in readings.items():
        if not found:
            example = table.first_word(j) if table.word_counts[j] else "numbers"
            raise ValueError(
                f"Not all of {table.names[j]!r} is dates in one form; it has {example}. Name the form with "
                "--date-format, such as %d/%m/%y, and words for a missing date with --na-values."
            )
        days[j], *others = (found[each] for each in shared or found)
        if any(not np.array_equal(days[j], other, equal_nan=True) for other in others):
            raise ValueError(
                f"In {table.names[j]!r}, day and month could be either way round. Say which with --date-format."
            )
    return np.column_stack([days[j] for j in every])


def holds_dates(table: Table, column: int) -> bool:
    """Return whether a column is text, or numbers that only dates have."""
    values = table.numbers[:, column]
    spans = (_COMPACT, _SERIALS, _SPSS_SECONDS, *[_STATA_DAYS] * bool(table.day_zero))
    return bool(table.word_counts[column]) or any(_lies_within(values, span) for span in spans)


def _as_serial_days(table: Table, column: int) -> Array:
    """Return a column of dates that are kept as plain numbers, as a spreadsheet would count them."""
    values = table.numbers[:, column]
    if _lies_within(values, _SPSS_SECONDS):
        return values / _SECONDS_A_DAY + _SPSS_EPOCH
    is_own = table.day_zero and not _lies_within(values, _SERIALS)  # or else it was imported from a spreadsheet
    return values + ((pd.Timestamp(table.day_zero) - _SERIAL_EPOCH).days if is_own else 0)


def first_given(values: Array) -> Array:
    return values[np.arange(len(values)), np.isnan(values).argmin(1)]


def refuse_one_sided(table: Table, name: str, time: Array, event: Array) -> None:
    """Dropping the rows without a time would drop nearly all of the censored, or of the events."""
    gaps = np.isnan(time)
    for side, lacking in ((0, "censored rows"), (1, "events")):
        own = gaps[event == side]
        other = gaps[event == 1 - side]
        if own.sum() > 2 and len(other) and own.mean() > _MOSTLY and other.mean() < 1 - _MOSTLY:
            fills = (~np.isnan(table.numbers[gaps & (event == side)])).mean(0) > _MOSTLY
            hints = [
                table.names[j]
                for j in np.flatnonzero(fills)
                if re.search("follow|last|days|death", table.names[j], re.I)
            ]
            raise ValueError(
                f"{name} is missing for {own.sum()} of the {len(own)} {lacking}, so their follow-up is in another "
                f"column{f', perhaps {listing(hints)}' if hints else ''}. Name both with --time: each row uses the "
                "first that it has."
            )


def _lies_within(values: Array, span: tuple[float, float]) -> bool:
    known = values[~np.isnan(values)]
    return bool(len(known)) and span[0] <= known.min() and known.max() <= span[1]


def _readings(table: Table, column: int, formats: Sequence[str]) -> dict[str, Array]:
    """Return the column as serial days, under each format that fits all of it."""
    labels = pd.Series(table.labels(column), dtype=object)
    readings = {}
    for each in formats:
        dates = pd.to_datetime(labels, format=each, errors="coerce", utc=True)
        if dates.isna().equals(labels.isna()):
            readings[each] = ((dates.dt.tz_localize(None) - _SERIAL_EPOCH) / pd.Timedelta(days=1)).to_numpy(float)
    return readings
