"""Cells that hold no number where one is needed, and the rows that are left without them."""

import numpy as np

from ..._inputs.checks import Array, listing
from ..._warnings import warn
from ..table import Table

_MOSTLY = 1 / 3  # of a column's values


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
    """Return (rows, columns) flags for the missing values."""
    part = table.columns(columns)
    missing = np.isnan(part.numbers)
    missing[part.text_rows, part.text_columns] = False
    return missing


def usable_rows(table: Table, required: dict[str, Array], features: list[int], policy: str, notes: list[str]) -> Array:
    """Return the rows to use.

    Rows are dropped under either flag if a required value is missing, since that cannot be imputed.
    """
    has_gaps = table.number_counts + table.word_counts < len(table)
    features = [j for j in features if has_gaps[j]]
    names = [*required, *(table.names[j] for j in features)]
    missing = np.column_stack([*required.values(), find_missing(table, features)])
    if policy == "error":
        _refuse(table, names, missing, "Use --missing drop or --missing impute.")
    fatal = missing if policy == "drop" else missing[:, : len(required)]
    dropped = fatal.any(1)
    if dropped.all():
        _refuse(table, names, missing, "No row would be left. Use --ignore on the worst columns.")
    if dropped.any():
        notes.append(f"Dropped {dropped.sum()} of {len(table)} rows with missing values: {_tally(names, fatal)}.")
    if dropped.mean() > 0.5:
        warn("Most rows were dropped. Use --ignore on the columns with most missing values, or --missing impute.")
    if missing[~dropped].any():
        notes.append(f"Imputed {missing[~dropped].sum()} missing values: {_tally(names, missing[~dropped])}.")
    if guessed := [name for name, share in zip(names, missing[~dropped].mean(0), strict=True) if share > _MOSTLY]:
        warn(
            f"Much of {listing(guessed)} is missing, so much of it is now one imputed value. If a blank means "
            "something, such as no, fill it in. Otherwise leave the column out with --ignore."
        )
    return np.flatnonzero(~dropped)


def _refuse(table: Table, names: list[str], missing: Array, remedy: str) -> None:
    if missing.any():
        raise ValueError(
            f"{table.source} has missing values in {_tally(names, missing)}, first in row "
            f"{table.lines[missing.any(1).argmax()]}. {remedy}"
        )


def _tally(names: list[str], missing: Array) -> str:
    """Return the columns with most missing values, and their counts."""
    counts = missing.sum(0)
    return listing([f"{names[j]} ({counts[j]})" for j in np.argsort(-counts, kind="stable") if counts[j]], 8)
