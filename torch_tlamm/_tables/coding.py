"""Turn a table's columns into features, and remember how, so that new data is coded alike."""

import re
from collections import Counter
from typing import Any

import numpy as np

from .._coding import MOST_LEVELS, Coded, dummies, key
from .._inputs import Array, label_text, listing
from .._warnings import warn
from .table import Table

_LEADING = 500  # columns among which a patient's id is looked for
_ID_NAME = re.compile(
    r"(^|[\W_])(id|index|barcode|mrn|pid)$|^(patient|sample|subject|case|row)(id|no|nr|number)?$", re.I
)


def choose_columns(table: Table, candidates: list[int], categorical: set[int]) -> tuple[list[int], set[int]]:
    """The columns that make features, and which of them are dummy-coded. Names of samples are left out."""
    numbers = table.numbers
    words = table.word_counts
    counted = np.count_nonzero(~np.isnan(numbers), axis=0)
    rising = (numbers[1:20] == numbers[:19][: len(table) - 1] + 1).all(0)  # as a row counter does
    kept = []
    coded = set()
    like_ids = []
    strays = []
    for j in candidates:
        if j in categorical:
            coded.add(j)
        elif not table.names[j]:
            if j and (counted[j] or words[j]):
                like_ids.append(f"unnamed column {j + 1}")
            continue
        elif words[j]:
            values = numbers[:, j][~np.isnan(numbers[:, j])]
            if (counted[j] >= words[j] or len(np.unique(values)) > 10) and not _ID_NAME.search(table.names[j]):
                strays.append(j)
                continue
            levels = len({key(label) for label in table.labels(j) if label})
            if levels > MOST_LEVELS or levels > max((counted[j] + words[j]) / 2, 3) or _ID_NAME.search(table.names[j]):
                like_ids.append(table.names[j])
                continue
            coded.add(j)
        elif (rising[j] or _ID_NAME.search(table.names[j])) and _counts_rows(numbers[:, j]):
            like_ids.append(table.names[j])
            continue
        kept.append(j)
    refuse_words(table, strays, "or dummy-code the column with --categorical, or leave it out with --ignore")
    if like_ids:
        warn(
            f"Left out, as they look like ids or free text: {listing(like_ids)}. Name them with --id or --ignore to "
            "confirm, or with --categorical to dummy-code them."
        )
    twice = [name for name, times in Counter(table.names[j] for j in kept).items() if times > 1]
    if twice:
        raise ValueError(
            f"{table.source} has more than one column named {listing(twice)}. Rename them, or use --ignore."
        )
    return kept, coded


def _counts_rows(values: Array) -> bool:
    return len(values) > 8 and bool((values == values.round()).all()) and len(np.unique(values)) > len(values) * 0.9


def refuse_words(table: Table, columns: list[int], alternative: str = "") -> None:
    wordy = [j for j in columns if table.word_counts[j]]
    if wordy:
        cells = [f"{table.names[j]!r} has {table.first_word(j)}" for j in wordy[:3]]
        more = f", and so do {len(wordy) - 3} more columns" if len(wordy) > 3 else ""
        raise ValueError(
            f"In {table.source}, numbers are expected but {'; '.join(cells)}{more}. Correct the cells, or name words "
            f"that mean a missing value with --na-values{', ' * bool(alternative)}{alternative}."
        )


def find_missing(table: Table, columns: list[int]) -> Array:
    """(rows, columns)."""
    missing = np.isnan(table.numbers)
    missing[table.text_rows, table.text_columns] = False
    return missing[:, columns]


def refuse_missing(table: Table, names: list[str], missing: Array, remedy: str) -> None:
    if missing.any():
        raise ValueError(
            f"{table.source} has missing values in {tally(names, missing)}, first in row "
            f"{table.lines[missing.any(1).argmax()]}. {remedy}"
        )


def tally(names: list[str], missing: Array) -> str:
    """The columns with most missing values, and their counts."""
    counts = missing.sum(0)
    return listing([f"{names[j]} ({counts[j]})" for j in np.argsort(-counts, kind="stable") if counts[j]], 8)


def id_column_of(table: Table, named: int | None) -> int | None:
    """The one that was named, or else the first whose name and values are those of a patient's id."""
    if named is not None:
        return named
    alike = (j for j, name in enumerate(table.names[:_LEADING]) if _ID_NAME.search(name))
    return next((j for j in alike if len(set(table.labels(j))) > len(table) / 3 and not _is_measured(table, j)), None)


def _is_measured(table: Table, column: int) -> bool:
    return bool((table.numbers[:, column] % 1 > 0).any())


def level_keys(table: Table, column: int) -> list[str | None]:
    """Labels as they are matched: "2.0" is "2", and "Male " is "male"."""
    pairs = zip(table.labels(column), table.numbers[:, column].tolist(), strict=True)
    return [label and (key(label) if value != value else label_text(value)) for label, value in pairs]


def learn_coding(table: Table, columns: list[int], coded: set[int], impute: bool) -> list[Coded]:
    """Levels are sorted. Imputing takes a column's median, or its commonest level."""
    coding = []
    for j in columns:
        if j in coded:
            seen = Counter(level for level in level_keys(table, j) if level)
            levels = sorted(seen)
            if lone := [level for level in levels if seen[level] == 1]:
                warn(f"In the column {table.names[j]!r}, only one row has {listing(lone)}. Check for a typing mistake.")
            fill: Any = max(levels, key=seen.__getitem__, default=None)
        else:
            levels = None
            fill = None
            if impute:
                values = table.numbers[:, j][~np.isnan(table.numbers[:, j])]
                fill = float(np.median(values)) if len(values) else 0.0
        coding.append(Coded(column=table.names[j], levels=levels, fill=fill if impute else None))
    return coding


def apply_coding(table: Table, columns: list[int], coding: list[Coded]) -> Array:
    """(rows, features), in the order of the coding."""
    sizes = [1 if each["levels"] is None else max(len(each["levels"]) - 1, 0) for each in coding]
    X = table.numbers.take(np.repeat(np.array(columns, dtype=np.intp), sizes), axis=1)
    gaps: Any = np.isnan(X).any(0)
    for j, each, end, size in zip(columns, coding, np.cumsum(sizes).tolist(), sizes, strict=True):
        if each["levels"] is not None:
            X[:, end - size : end] = dummies(each, [level or None for level in level_keys(table, j)], table.source)
        elif gaps[end - 1]:
            X[np.isnan(X[:, end - 1]), end - 1] = each["fill"]
    return X
