"""Tables with several dated rows for a patient: visits, and start-stop rows."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from ..._cox.outcome import Outcome, columns_of
from ..._cox.visits import doubt_units, rows_between
from ..._inputs.checks import Array, listing
from ..._warnings import warn
from ..meaning import follow_up
from ..meaning.outcomes import OutcomeColumns
from ..spec import TableSpec
from ..table import Table
from .missing import find_missing, refuse_words

_FEW = 5  # events, whose loss is not worth a word
_UNEVEN = 2.0  # the share of the events that was dropped, over the share of the rows


def _in_time_order(subjects: Array, times: Array, rows: Array) -> tuple[Array, Array]:
    """Return the rows sorted by subject and time, and a code for each one's subject."""
    owner = np.unique(subjects[rows].astype(str), return_inverse=True)[1]
    order = np.lexsort((times[rows], owner))
    return rows[order], owner[order]


def carried_forward(table: Table, subjects: Array, times: Array, features: list[int], notes: list[str]) -> Table:
    """Return the table with each gap in the features filled by the subject's last value, if it has one."""
    rows, owner = _in_time_order(subjects, times, np.arange(len(table)))
    is_first = np.diff(owner, prepend=-1) > 0
    filled = 0
    sources = {}
    for j in features:
        if table.number_counts[j] + table.word_counts[j] == len(table):
            continue
        is_gap = find_missing(table, [j])[:, 0]
        sources[j] = np.empty_like(rows)
        sources[j][rows] = rows[np.maximum.accumulate(np.arange(len(rows)) * (~is_gap[rows] | is_first))]
        filled += int(is_gap.sum() - is_gap[sources[j]].sum())
    if filled:
        notes.append(f"Filled {filled} gaps by carrying the patient's last value forward.")
    return table.with_cells_from(sources)


def carried_forward_as_in_the_fit(table: Table, fit: dict[str, Any], features: list[int], notes: list[str]) -> Table:
    """Return `carried_forward` for new rows, if the fit had visits and the table has their columns too."""
    names = [fit.get(role) for role in ("subject", "visit")]
    if not all(name and table.matches(name) for name in names):
        return table
    subject, visit = (table.find(str(name), "") for name in names)
    if fit.get("origin") is None:
        refuse_words(table, [visit])
        times = table.numbers[:, visit]
    else:
        times = follow_up.serial_days(table, [visit], fit.get("date_format"))[:, 0]
    return carried_forward(table, np.array(table.level_keys(subject), object), times, features, notes)


def rows_of_visits(given: OutcomeColumns, rows: Array, lines: Array, spec: TableSpec) -> tuple[Array, Outcome]:
    """Return the visits that make a start-stop row, and those rows. `given` holds the visits' times as "start"."""
    rows, owner = _in_time_order(given.values["subject"], given.values["start"], rows)
    first = rows[np.diff(owner, prepend=-1) > 0]
    source = spec.outcomes or spec.table
    for role in ("time", "event"):
        if (differs := given.values[role][rows] != given.values[role][first][owner]).any():
            raise ValueError(
                f"In {source}, {given.names[role]!r} differs between a patient's visits, in rows "
                f"{listing(lines[rows[differs]])}. With --visit, each row holds the patient's final outcome. If the "
                "rows are intervals already, use --start."
            )
    visit = given.values["start"][rows]
    if (is_again := (np.diff(owner) == 0) & (np.diff(visit) == 0)).any():
        raise ValueError(
            f"In {source}, a patient has two visits at one {spec.visit!r}, in rows "
            f"{listing(lines[rows[1:][is_again]])}."
            " Keep one row for each visit."
        )
    by_patient = replace(given, values={role: each for role, each in given.values.items() if role != "start"})
    doubt_units(visit, np.zeros(len(visit)), given.values["time"][rows])
    kept, outcome = rows_between(owner, visit, by_patient.outcome(first, lines, spec))
    return rows[kept], outcome


def warn_if_visits(outcome: Outcome, patients: list[str] | None) -> None:
    """For start-stop rows whose ids repeat."""
    event, time, start = columns_of(outcome)[:3]
    if patients is None or start is None:
        return
    endings = Counter((patients[row], time[row]) for row in np.flatnonzero(event))
    if (again := sum(endings.values()) - len(endings)) > _FEW:
        warn(
            f"{again} events repeat an event of the same id at the same time, and count again. If each row is a visit "
            "with the patient's final outcome, pass --visit in place of --start, and --subject."
        )


def warn_of_lost_events(event: Array, kept: Array) -> None:
    """`kept` are the positions of the rows that were not dropped."""
    total = int((event == 1).sum())
    lost = total - int((event[kept] == 1).sum())
    if lost > _FEW and lost / total > _UNEVEN * (1 - len(kept) / len(event)):
        warn(
            f"The dropped rows hold {lost} of the {total} events, far more than their share, so the fit is biased. "
            "Use --missing impute, or --ignore the columns with gaps."
        )
