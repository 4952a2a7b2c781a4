"""A table in memory: one matrix of numbers, and a list of the cells that hold text."""

from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property

import numpy as np

from .._coding import key, tidy
from .._inputs import Array, label_text, listing


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]  # "" for a column without one
    numbers: Array  # NaN where a cell is missing or is not a number
    text_rows: Array
    text_columns: Array
    texts: Array  # every cell that is not a number, and the spelling of those that may be labels
    lines: Array  # each row's place in the file, from 1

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
            raise ValueError(f"{self.source} has no column {name!r} ({purpose}). {hint}")
        return found[0]

    @cached_property
    def word_counts(self) -> Array:
        """For each column, how many cells hold something other than a number."""
        words = np.isnan(self.numbers[self.text_rows, self.text_columns])
        return np.bincount(self.text_columns[words], minlength=len(self.names))

    def labels(self, column: int) -> list[str | None]:
        """A column as text, with None where it is missing."""
        labels = [None if value != value else label_text(value) for value in self.numbers[:, column].tolist()]
        cells = self.text_columns == column
        for row, text in zip(self.text_rows[cells].tolist(), self.texts[cells].tolist(), strict=True):
            labels[row] = text
        return labels

    def first_word(self, column: int) -> str:
        """The first cell that is not a number, as a message names it."""
        cells = np.flatnonzero((self.text_columns == column) & np.isnan(self.numbers[self.text_rows, column]))
        cell = cells[self.text_rows[cells].argmin()]
        return f"{self.texts[cell]!r} (row {self.lines[self.text_rows[cell]]})"

    def take(self, rows: Array) -> "Table":
        """Some rows, which may repeat."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        order = rows.argsort(kind="stable")
        low, high = (rows[order].searchsorted(self.text_rows, side) for side in ("left", "right"))  # type: ignore[call-overload]
        cells = np.arange(len(low)).repeat(high - low)
        places = order[np.arange(len(cells)) - (np.cumsum(high - low) - high)[cells]]
        return Table(
            self.source,
            self.names,
            self.numbers[rows],
            places,
            self.text_columns[cells],
            self.texts[cells],
            self.lines[rows],
        )

    def beside(self, other: "Table", columns: list[int]) -> "Table":
        """With some columns of a table that has the same rows."""
        place = np.full(len(other.names), -1)
        place[columns] = len(self.names) + np.arange(len(columns))
        cells = place[other.text_columns] >= 0
        return Table(
            self.source,
            self.names + [other.names[column] for column in columns],
            np.concatenate([self.numbers, other.numbers[:, columns]], axis=1),
            np.concatenate([self.text_rows, other.text_rows[cells]]),
            np.concatenate([self.text_columns, place[other.text_columns[cells]]]),
            np.concatenate([self.texts, other.texts[cells]]),
            self.lines,
        )

    def transposed(self) -> "Table":
        """The first column becomes the names, and the names an unnamed first column."""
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
        )
