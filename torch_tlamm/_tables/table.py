"""A table in memory: one matrix of numbers, and a list of the cells that hold text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._genotypes.genotypes import Genotypes
from .._inputs.checks import Array, is_number, joined_ranges, label_text, listing
from .._inputs.coding import FILE_RULES, key, spelled, tidy

_INDEX_NAME = re.compile(r"Unnamed: \d+|__index_level_\d+__|\.\.\.\d+")


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]  # "" for a column without one
    numbers: Array  # NaN where a cell is missing or is not a number
    text_rows: Array
    text_columns: Array
    texts: Array  # every cell that is not a number, and the spelling of those that may be labels
    lines: Array  # each row's place in the file, from 1
    described: "Table | None" = None  # what the file says of the same samples, apart from the features
    genotypes: Genotypes | None = None  # further features, which stay on disk
    is_turned: bool = False  # it was features x samples in the file
    declared_factors: frozenset[str] = frozenset()  # columns that the file's own types call categorical
    day_zero: str | None = None  # the date from which the file's format counts days

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def _lookup(self) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
        exact: dict[str, list[int]] = {}
        loose: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            exact.setdefault(name, []).append(column)
            loose.setdefault(name.casefold(), []).append(column)
        return exact, loose

    def matches(self, name: str) -> list[int]:
        return self._lookup[0].get(tidy(name)) or self._lookup[1].get(key(name), [])

    def find(self, name: str, purpose: str) -> int:
        found = self.matches(name)
        if len(found) > 1:
            raise ValueError(f"{self.source} has {len(found)} columns named {name!r}. Rename or remove all but one.")
        if not found:
            close = get_close_matches(name, self.names[:50_000], 3)
            hint = (
                f"Did you mean {' or '.join(map(repr, close))}?"
                if close
                else f"Its columns are {listing(self.names, 8)}."
            )
            if sum(map(is_number, self.names)) > len(self.names) / 2:
                hint = "Its first line holds numbers, so it may lack a header. Add a line with the columns' names."
            raise ValueError(f"{self.source} has no column {name!r} ({purpose}). {hint}")
        return found[0]

    @cached_property
    def word_counts(self) -> Array:
        """For each column, how many cells hold something other than a number."""
        words = np.isnan(self.numbers[self.text_rows, self.text_columns])
        return np.bincount(self.text_columns[words], minlength=len(self.names))

    @cached_property
    def number_counts(self) -> Array:
        """For each column, how many cells hold a number."""
        return len(self) - np.count_nonzero(np.isnan(self.numbers), axis=0)

    @property
    def title(self) -> str:
        return self.source

    def values_of(self, columns: Sequence[str]) -> Array:
        """Return some columns' values.

        With `labels_of` and `declared_levels`, this makes a table a source for the coder.
        """
        index = [self._first(name) for name in columns]
        if index and (np.diff(index) == 1).all():  # a slice is copied several times as fast
            return self.numbers[:, index[0] : index[-1] + 1].copy()
        return self.numbers.take(index, axis=1)

    def labels_of(self, column: str) -> list[str | float | None]:
        return self._labels_or_numbers(self._first(column))

    def declared_levels(self, column: str) -> list[str]:
        return []

    def level_keys(self, column: int) -> list[str | None]:
        """Return labels as they are matched: "2.0" is "2", and "Male " is "male"."""
        return [None if label is None else spelled(label, FILE_RULES) for label in self._labels_or_numbers(column)]

    def _labels_or_numbers(self, column: int) -> list[str | float | None]:
        pairs = zip(self.labels(column), self.numbers[:, column].tolist(), strict=True)
        return [(label or None) if value != value else value for label, value in pairs]

    def _first(self, name: str) -> int:
        return (self._lookup[0].get(name) or self.matches(name))[0]

    def labels(self, column: int) -> list[str | None]:
        """Return a column as text, with None where it is missing."""
        labels = [None if value != value else label_text(value) for value in self.numbers[:, column].tolist()]
        cells = self.text_columns == column
        for row, text in zip(self.text_rows[cells].tolist(), self.texts[cells].tolist(), strict=True):
            labels[row] = text
        return labels

    def first_word(self, column: int) -> str:
        """Return the first cell that is not a number, as a message names it."""
        cells = np.flatnonzero((self.text_columns == column) & np.isnan(self.numbers[self.text_rows, column]))
        cell = cells[self.text_rows[cells].argmin()]
        return f"{self.texts[cell]!r} (row {self.lines[self.text_rows[cell]]})"

    def take(self, rows: Array) -> "Table":
        """Return some rows, which may repeat."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        order = rows.argsort(kind="stable")
        low, high = (rows[order].searchsorted(self.text_rows, side) for side in ("left", "right"))  # type: ignore[call-overload]
        cells = np.arange(len(low)).repeat(high - low)
        places = order[joined_ranges(low, high - low)]
        return replace(
            self,
            numbers=self.numbers[rows],
            text_rows=places,
            text_columns=self.text_columns[cells],
            texts=self.texts[cells],
            lines=self.lines[rows],
            described=self.described and self.described.take(rows),
            genotypes=None if self.genotypes is None else self.genotypes[rows],
        )

    def columns(self, columns: list[int]) -> "Table":
        """Return some columns, each once."""
        place = np.full(len(self.names), -1)
        place[columns] = np.arange(len(columns))
        cells = place[self.text_columns] >= 0
        texts: dict[str, Any] = {"text_rows": self.text_rows[cells], "text_columns": place[self.text_columns[cells]]}
        names = [self.names[column] for column in columns]
        return replace(self, names=names, numbers=self.numbers[:, columns], texts=self.texts[cells], **texts)

    def with_cells_from(self, sources: dict[int, Array]) -> "Table":
        """Return the table in which, for each of some columns, every cell is that of the given row."""
        numbers = self.numbers.copy() if sources else self.numbers
        stay = ~np.isin(self.text_columns, list(sources))
        texts = [(self.text_rows[stay], self.text_columns[stay], self.texts[stay])]
        for column, rows in sources.items():
            moved = replace(self.columns([column]), described=None, genotypes=None).take(rows)
            numbers[:, column] = moved.numbers[:, 0]
            texts.append((moved.text_rows, moved.text_columns + column, moved.texts))
        rows, columns, cells = map(np.concatenate, zip(*texts, strict=True))
        return replace(self, numbers=numbers, text_rows=rows, text_columns=columns, texts=cells)

    def beside(self, other: "Table", columns: list[int]) -> "Table":
        """Return the table with some columns of a table that has the same rows."""
        other = other.columns(columns)
        return replace(
            self,
            names=self.names + other.names,
            numbers=np.concatenate([self.numbers, other.numbers], axis=1),
            text_rows=np.concatenate([self.text_rows, other.text_rows]),
            text_columns=np.concatenate([self.text_columns, other.text_columns + len(self.names)]),
            texts=np.concatenate([self.texts, other.texts]),
            declared_factors=self.declared_factors | (other.declared_factors & set(other.names)),
            day_zero=other.day_zero or self.day_zero,
        )

    def transposed(self) -> "Table":
        """Return the turned table. The first column becomes the names, and the names an unnamed first column."""
        samples = len(self.names) - 1
        cells = self.text_columns > 0
        numbers = np.concatenate([np.full((1, samples), np.nan), self.numbers[:, 1:]]).T
        return Table(
            self.source,
            ["", *(label or "" for label in self.labels(0))],
            numbers,
            np.concatenate([np.arange(samples), self.text_columns[cells] - 1]),
            np.concatenate([np.zeros(samples, dtype=np.intp), self.text_rows[cells] + 1]),
            np.concatenate([np.array(self.names[1:], dtype=object), self.texts[cells]]),
            np.arange(2, samples + 2),
            is_turned=True,
        )


def assemble(
    path: Path, names: list[str], numbers: Array, found: list[tuple[Array, Array, Array]], lines: Array
) -> Table:
    """Return the table. `found` holds the rows, columns and content of text cells."""
    if not len(numbers):
        raise ValueError(f"{path} has no rows of data.")
    names = ["" if _INDEX_NAME.fullmatch(name) else name for name in map(tidy, names)]
    empty = (np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0, dtype=object))
    rows, columns, texts = (np.concatenate(parts) for parts in zip(empty, *found, strict=True))
    return Table(str(path), names, numbers, rows, columns, texts, lines)
