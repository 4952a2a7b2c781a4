"""A file of dated records: subject, time, code and value."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.checks import Array, listing
from ..formats.reader import read_table
from ..rows.join import read_samples
from ..rows.missing import refuse_words
from ..spec import TableSpec
from ..table import Table
from . import follow_up


def read_records(file: str, spec: TableSpec) -> pd.DataFrame:
    """Return the frame that `from_records` takes. The subjects are spelled as an outcome's are."""
    names: dict[str, list[Any]] = {
        "subject": [spec.subject, spec.id, "subject", "subject_id"],
        "time": ["time"],
        "code": ["code"],
    }
    table = read_table(file, replace(spec, sheet=None), [name for each in names.values() for name in each if name])
    columns = {role: _first_of(table, each) for role, each in names.items()}
    if absent := [role for role, j in columns.items() if j is None]:
        raise ValueError(
            f"{file} has no column {listing(absent)}. Name its columns subject, time, code and, if there are values, "
            f"value. It has {listing(table.names, 10)}."
        )
    subject, time, code = (j for j in columns.values() if j is not None)
    value = _first_of(table, ["value", "numeric_value"])
    refuse_words(table, [] if value is None else [value])
    subjects = table.level_keys(subject)
    records = pd.DataFrame(
        {"subject": subjects, "time": _times(table, time, subjects, spec), "code": table.labels(code)}
    )
    if (is_nameless := records[["subject", "code"]].isna().any(axis=1)).any():
        raise ValueError(f"In {file}, rows {listing(table.lines[is_nameless])} lack a subject or a code. Drop them.")
    records["code"] = records["code"].str.strip()
    return records.assign(value=np.nan if value is None else table.numbers[:, value])


def _times(records: Table, column: int, subjects: list[str | None], spec: TableSpec) -> Array:
    """Return the records' times on the scale of the follow-up. With an origin, dates count from each subject's."""
    if spec.origin is None or not follow_up.holds_dates(records, column):
        if records.word_counts[column]:
            raise ValueError(
                f"In {records.source}, the column 'time' holds {records.first_word(column)}. Give each record's time "
                "as a number on the scale of the follow-up. For dates, name the patients' dates of time 0 with "
                "--origin."
            )
        return records.numbers[:, column]
    id_name = spec.subject or spec.id or ""
    patients = read_samples(spec, [spec.origin, id_name]).table
    ids = patients.level_keys(patients.find(id_name, "the patients' ids"))
    rows = {label: row for row, label in enumerate(ids)}
    origins = patients.columns([patients.find(spec.origin, "--origin")])
    # A record of an unknown subject may take any origin, since it is left out.
    both = records.columns([column]).beside(origins.take(np.array([rows.get(each, 0) for each in subjects])), [0])
    return follow_up.days_since(both, 1, [0], spec.date_format)[:, 0]


def _first_of(table: Table, names: list[Any]) -> int | None:
    return next((j for name in names if name for j in table.matches(name)), None)
