"""A file of dated records: subject, time, code and value."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._inputs.checks import listing
from ..formats.reader import read_table
from ..rows.missing import refuse_words
from ..spec import TableSpec
from ..table import Table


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
    if table.word_counts[time]:
        raise ValueError(
            f"In {file}, the column 'time' holds {table.first_word(time)}. Give each record's time as a number, on the "
            "scale of the follow-up."
        )
    value = _first_of(table, ["value", "numeric_value"])
    refuse_words(table, [] if value is None else [value])
    records = pd.DataFrame(
        {"subject": table.level_keys(subject), "time": table.numbers[:, time], "code": table.labels(code)}
    )
    if (is_nameless := records[["subject", "code"]].isna().any(axis=1)).any():
        raise ValueError(f"In {file}, rows {listing(table.lines[is_nameless])} lack a subject or a code. Drop them.")
    records["code"] = records["code"].str.strip()
    return records.assign(value=np.nan if value is None else table.numbers[:, value])


def _first_of(table: Table, names: list[Any]) -> int | None:
    return next((j for name in names if name for j in table.matches(name)), None)
