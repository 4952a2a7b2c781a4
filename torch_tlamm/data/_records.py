"""Features and start-stop rows from a long table of dated records. A record counts after its time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._cox.outcome import Outcome, columns_of
from .._cox.visits import doubt_units, rows_between
from .._inputs.checks import Array, label_text, listing, number, refuse_rows
from .._inputs.coding import Coded, names_and_sources
from .._inputs.features import as_values, frame_names
from .._inputs.frames import code_frame
from .._inputs.timelines import Runs, Timelines, window_name
from .._warnings import warn
from ._rows import one_label_each

if TYPE_CHECKING:
    import pandas as pd

_ALIASES = {"subject_id": "subject", "patient_id": "subject", "numeric_value": "value"}  # those of the MEDS format


class _Records(NamedTuple):
    """Sorted by code, subject and time, each at most once."""

    code: Array  # places among the codes' names
    owner: Array  # rows of the outcome
    time: Array
    value: Array  # NaN where there is none


class _Spans(NamedTuple):
    """A column has a value for an owner in (low, high]."""

    column: Array
    owner: Array
    low: Array
    high: Array
    value: Array


def from_records(
    records: pd.DataFrame,
    outcome: Outcome,
    fixed: pd.DataFrame | None = None,
    windows: Sequence[float] = (),
    delay: float = 0,
    *,
    origin: pd.Series | None = None,
) -> tuple[Timelines, Outcome]:
    """Turn dated records, such as diagnoses and laboratory results, into features and their start-stop rows.

    Each code gives "ever:CODE", whether it has been recorded, and for each window such as 90 "within90:CODE". A code
    with values also gives "last:CODE", which is the code's mean before its first value. Records before a subject's
    entry give the values at entry, and every subject is at risk from entry, with or without records. Values at one
    time are averaged. A warning counts the records that were early, left out or merged.

    Args:
        records: the columns "subject", "time", "code" and optionally "value", or MEDS's "subject_id" and
            "numeric_value". A record without a time has always been known.
        outcome: one row for each subject, with `subject` labels. Its strata, weights and late entry carry over.
        fixed: columns that never change, indexed by subject.
        windows: lengths of time, on the outcome's scale.
        delay: how long a record after entry takes to count.
        origin: where the records' times are dates, each subject's date of time 0. The outcome is then in days.

    Returns:
        X and its rows. X stays as its changes, so it takes about as much memory as the records. Every fit takes it, and
        leaves its columns of 0 and 1 unscaled. It has `shape` and `columns`, and `X[rows]` and `np.asarray(X)` work.

    Raises:
        ValueError: if a column is absent, the values are not numbers, or `fixed` lacks a subject or a value.

    Examples:
        >>> import pandas as pd
        >>> records = pd.DataFrame({"subject": "a", "time": [0, 30], "code": "glucose", "value": [5.0, 9.0]})
        >>> X, rows = tl.data.from_records(records, tl.Outcome([1], [50], subject=["a"]))
        >>> X.columns, np.asarray(X).tolist(), rows.time.tolist()
        (['ever:glucose', 'last:glucose'], [[1.0, 5.0], [1.0, 9.0]], [30.0, 50.0])
    """
    labels = one_label_each(outcome)
    widths = tuple(dict.fromkeys(number("windows", each, 0, above=True) for each in np.atleast_1d(windows).tolist()))
    delay = number("delay", delay, 0)
    _, end, start = columns_of(outcome)[:3]
    end = end.astype(np.float64)
    entry = np.zeros(len(end)) if start is None else start.astype(np.float64)
    found, codes = _read(records, labels, origin, entry, end, delay)
    fixed, constants, fixed_names, coding = _constants(fixed, labels)

    valued = _Records(*(each[~np.isnan(found.value)] for each in found))
    measured, places = np.unique(valued.code, return_inverse=True)
    means = np.bincount(places, valued.value) / np.bincount(places)
    is_first = np.roll(np.isinf(_next_time(found)), 1)
    ones = np.ones(len(found.code))
    kinds = [
        ("ever", codes, _Spans(*(each[is_first] for each in (*found[:3], ones * np.inf, ones)))),
        ("last", [codes[j] for j in measured], _Spans(places, *valued[1:3], _next_time(valued), valued.value)),
    ]
    for width in widths:
        until = np.minimum(_next_time(found), found.time + width)
        kinds.append((window_name(width), codes, _Spans(*found[:3], until, ones)))

    names = list(fixed_names)
    owner, column = np.nonzero(constants)
    spans = [_Spans(column, owner, entry[owner], end[owner], constants[owner, column])]
    for kind, own_codes, own in kinds:
        spans.append(own._replace(column=own.column + len(names)))
        names += [f"{kind}:{code}" for code in own_codes]
    runs, row_owner, row_start = _as_runs(
        _Spans(*map(np.concatenate, zip(*spans, strict=True))), entry, end, len(names)
    )

    last = len(fixed_names) + len(codes) + np.arange(len(measured))
    elsewhere = np.zeros(len(names))
    elsewhere[last] = means
    is_flag = np.concatenate([np.isin(constants, (0, 1)).all(0), np.ones(len(names) - len(fixed_names), bool)])
    is_flag[last] = False
    rows = rows_between(row_owner, row_start, outcome)[1]
    return Timelines(names, runs, elsewhere, is_flag, row_owner, fixed, coding, widths, delay), rows


def _read(
    records: Any, labels: Array, origin: Any, entry: Array, end: Array, delay: float
) -> tuple[_Records, list[str]]:
    """Return the records that count, and the names of their codes."""
    import pandas as pd

    table = pd.DataFrame(records.to_pandas() if hasattr(records, "to_pandas") else records)
    table = table.rename(columns={old: new for old, new in _ALIASES.items() if new not in table})
    if absent := [name for name in ("subject", "time", "code") if name not in table]:
        raise ValueError(f"records lacks the columns {listing(absent)}. Rename its own: {listing(list(table), 10)}.")
    refuse_rows(table["code"].isna().to_numpy(), "A record has no code", "Drop those records.")
    value = pd.to_numeric(table["value"], errors="coerce") if "value" in table else pd.Series(np.nan, table.index)
    is_odd = (value.isna() & table.get("value", value).notna()) | value.isin([np.inf, -np.inf])
    refuse_rows(is_odd.to_numpy(), "A record's value is not a finite number", "Make such a value a part of its code.")
    owner = pd.Index(labels).get_indexer(table["subject"])
    if len(owner) and (owner < 0).all():
        raise ValueError(
            f"No record is of a subject in the outcome. The records have {table['subject'].iloc[:1].tolist()[0]!r}, "
            f"and the outcome {labels[:1].tolist()[0]!r}. Give both the same labels, of the same type."
        )
    time = _times(table, origin)
    is_known = owner >= 0
    doubt_units(time[is_known], entry[owner[is_known]], end[owner[is_known]])
    time = time + delay * (time > entry[owner])
    counts = is_known & (time < end[owner])
    code, codes = pd.factorize(table["code"][counts])
    names, renumbered = np.unique([label_text(each) for each in codes], return_inverse=True)
    columns = (renumbered[code], owner[counts], time[counts], value.to_numpy(np.float64, na_value=np.nan)[counts])
    found = _merged(_Records(*columns))
    tally = {
        "are of subjects without an outcome, and were left out": (~is_known).sum(),
        "come at or after the end of follow-up, and were left out": (is_known & ~counts).sum(),
        "repeat another's subject, time and code, and were merged": counts.sum() - len(found.code),
        "come before entry, and give the values at entry": (is_known & (time < entry[owner]) & (time > -np.inf)).sum(),
    }
    if any(tally.values()):
        warn(f"Of {len(table):,} records, " + "; ".join(f"{n:,} {what}" for what, n in tally.items() if n) + ".")
    return found, names.tolist()


def _times(table: Any, origin: Any) -> Array:
    """Return each record's time on the outcome's scale, and minus infinity where it has none."""
    import pandas as pd

    time = table["time"]
    if time.dtype.kind in "iuf" and origin is None:
        return time.to_numpy(np.float64, na_value=-np.inf)
    if time.dtype.kind != "m":
        if origin is None or time.dtype.kind in "iuf":
            raise ValueError(
                "The records' times must be numbers on the outcome's scale, or else dates together with origin=, a "
                "series of each subject's date of time 0."
            )
        zero = pd.to_datetime(table["subject"].map(origin), format="ISO8601")
        time = pd.to_datetime(time, format="ISO8601") - zero
        if (undated := zero.isna()).any():
            raise ValueError(f"origin has no date for {listing(table['subject'][undated].unique())}. Add theirs.")
    return (time / pd.Timedelta(days=1)).to_numpy(np.float64, na_value=-np.inf)


def _merged(records: _Records) -> _Records:
    order = np.lexsort((records.time, records.owner, records.code))
    code, owner, time, value = (each[order] for each in records)
    is_new = np.ones(len(code), bool)
    is_new[1:] = (code[1:] != code[:-1]) | (owner[1:] != owner[:-1]) | (time[1:] != time[:-1])
    group = is_new.cumsum() - 1
    with np.errstate(invalid="ignore"):
        means = np.bincount(group, np.nan_to_num(value)) / np.bincount(group, ~np.isnan(value))
    return _Records(code[is_new], owner[is_new], time[is_new], means)


def _next_time(records: _Records) -> Array:
    """Return the time of the subject's next record of the same code, or infinity."""
    later = np.full(len(records.time), np.inf)
    is_followed = (np.diff(records.code) == 0) & (np.diff(records.owner) == 0)
    later[:-1][is_followed] = records.time[1:][is_followed]
    return later


def _constants(fixed: Any, labels: Array) -> tuple[Any, Array, list[str], list[Coded] | None]:
    """Return the frame in the outcome's order, its values with factors as dummies, their names and their coding."""
    if fixed is None:
        return None, np.empty((len(labels), 0)), [], None
    if not hasattr(fixed, "index") or not fixed.index.is_unique:
        raise ValueError("fixed must be a pandas frame with one row for each subject, indexed by the subjects' labels.")
    places = fixed.index.get_indexer(labels)
    if (places < 0).any():
        raise ValueError(
            f"fixed lacks the subjects {listing(labels[places < 0])}. Index it by subject, with set_index."
        )
    fixed = fixed.iloc[places]
    if len(gaps := fixed.columns[fixed.isna().any()]):
        raise ValueError(f"fixed has missing values in {listing(list(gaps))}. Impute them, or make them records.")
    if (coded := code_frame(fixed)) is None:
        return fixed, as_values(fixed).astype(np.float64), frame_names(fixed), None
    return fixed, coded.values, names_and_sources(coded.coding)[0], coded.coding


def _as_runs(spans: _Spans, entry: Array, end: Array, width: int) -> tuple[Runs, Array, Array]:
    """Cut each subject's follow-up wherever a span begins or ends. Returns the runs, and each row's owner and start."""
    low = np.maximum(spans.low, entry[spans.owner])
    high = np.minimum(spans.high, end[spans.owner])
    column, owner, low, high, value = (each[low < high] for each in spans._replace(low=low, high=high))
    moments = np.unique(np.concatenate([entry, end, low, high]))

    def key(owners: Array, times: Array) -> Array:
        return owners.astype(np.int64) * len(moments) + moments.searchsorted(times)

    begins = key(owner, low)
    ends = key(owner, high)
    cuts = np.unique(np.concatenate([key(np.arange(len(end)), entry), begins, ends[high < end[owner]]]))
    runs = Runs.of(column, cuts.searchsorted(begins), cuts.searchsorted(ends), value, width)
    return runs, cuts // len(moments), moments[cuts % len(moments)]
