"""How source columns become features. A coding is learned once, stored with the model, and applied to all new data.

Data frames and files both come here as a `ColumnSource`. They differ only in the `Rules` by which levels are learned.
"""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy as np

from .._warnings import warn
from .checks import Array, label_text, listing, refuse_rows

MOST_LEVELS = 50  # of a column that is dummy-coded without being asked for


class Coded(TypedDict):
    """One source column."""

    column: str
    levels: list[str] | None  # for a factor; the first is the reference
    fill: Any  # what stands in for a missing value, if they were imputed


class CodedTable(NamedTuple):
    """Features with their coding. A fit takes each factor as one group, in a copy of the values."""

    values: Array
    coding: list[Coded]
    labels: Any = None  # of the rows


class Rules(NamedTuple):
    merges_spellings: bool  # "Male", "male " and "MALE" are one level, which is spelled "male"; so are "2" and "2.0"
    keeps_declared_order: bool  # a categorical's own order of levels, in place of the sorted one
    warns_of_lone_levels: bool  # those that only one row has


FRAME_RULES = Rules(merges_spellings=False, keeps_declared_order=True, warns_of_lone_levels=False)
FILE_RULES = Rules(merges_spellings=True, keeps_declared_order=False, warns_of_lone_levels=True)


class ColumnSource(Protocol):
    """Columns by name."""

    @property
    def title(self) -> str:
        """What messages call it."""

    def __len__(self) -> int: ...

    def values_of(self, columns: Sequence[str]) -> Array:
        """Return a new (rows, columns) array of float64, with NaN where a value is missing."""

    def labels_of(self, column: str) -> Sequence[str | float | None]:
        """Return the labels, with None where a value is missing."""

    def declared_levels(self, column: str) -> list[str]:
        """Return the column's levels, if it has an order of its own."""


def learn_coding(
    source: ColumnSource,
    columns: Sequence[str],
    factors: dict[str, str | None],
    rules: Rules,
    impute: bool = False,
) -> list[Coded]:
    """Return the coding.

    `factors` has their reference levels, or None for the first. Imputing takes the median or the commonest level.
    """
    coding = []
    for name in columns:
        if name in factors:
            coding.append(_learn_factor(source, name, factors[name], rules, impute))
        else:
            coding.append(Coded(column=name, levels=None, fill=_median(source, name) if impute else None))
    return coding


def _median(source: ColumnSource, column: str) -> float:
    values = source.values_of([column])
    values = values[~np.isnan(values)]
    return float(np.median(values)) if len(values) else 0.0


def _learn_factor(source: ColumnSource, column: str, reference: str | None, rules: Rules, impute: bool) -> Coded:
    seen = Counter(spelled(label, rules) for label in source.labels_of(column) if label is not None)
    declared = source.declared_levels(column) if rules.keeps_declared_order else []
    levels = [level for level in declared if level in seen] if set(seen) <= set(declared) else sorted(seen)
    if rules.warns_of_lone_levels and (lone := [level for level in levels if seen[level] == 1]):
        warn(f"In the column {column!r}, only one row has {listing(lone)}. Check for a typing mistake.")
    fill = max(levels, key=seen.__getitem__, default=None) if impute else None
    if reference is not None:
        named = [level for level in levels if key(reference) in (key(level), *map(key, level.split(":", 1)))]
        if len(named) != 1:
            raise ValueError(f"The column {column!r} has no level {reference!r}. Its levels are {listing(levels, 10)}.")
        levels = named + [level for level in levels if level not in named]
    return Coded(column=column, levels=levels, fill=fill)


def spelled(label: str | float, rules: Rules) -> str:
    return key(label_text(label)) if rules.merges_spellings else label_text(label)


def apply_coding(source: ColumnSource, coding: Sequence[Coded], allow_unseen: bool = False) -> Array:
    """Return (rows, features) in float64.

    With `allow_unseen`, a level that the coding lacks counts as the reference.
    """
    plain = [each for each in coding if each["levels"] is None]
    numbers = source.values_of([each["column"] for each in plain])
    if any(each["fill"] is not None for each in plain):
        fills = np.array([np.nan if each["fill"] is None else each["fill"] for each in plain])
        np.copyto(numbers, fills, where=np.isnan(numbers))
    if len(plain) == len(coding):
        return numbers
    ends = np.cumsum([len(feature_names(each)) for each in coding], dtype=np.intp)
    values = np.empty((len(source), ends[-1]), order="F")
    values[:, ends[[each["levels"] is None for each in coding]] - 1] = numbers
    for each, end in zip(coding, ends.tolist(), strict=True):
        if each["levels"] is not None:
            places = level_places(source, each, allow_unseen)
            values[:, end - len(feature_names(each)) : end] = places[:, None] == np.arange(1, len(each["levels"]))
    return values


def tidy(text: str) -> str:
    """Return the text without stray spaces, invisible marks, or the apostrophe that keeps a spreadsheet cell text."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
    text = " ".join(text.split())
    return text if text.endswith("'") else text.removeprefix("'")


def key(text: str) -> str:
    """Return what names and labels are matched on."""
    return tidy(text).casefold()


def feature_names(coded: Coded) -> list[str]:
    if coded["levels"] is None:
        return [coded["column"]]
    return [f"{coded['column']}={level}" for level in coded["levels"][1:]]


def names_and_sources(coding: Sequence[Coded]) -> tuple[list[str], list[str]]:
    """Return each feature's name, and its source column's."""
    pairs = [(name, each["column"]) for each in coding for name in feature_names(each)]
    return [name for name, _ in pairs], [source for _, source in pairs]


def factor_spans(coding: Sequence[Coded]) -> list[slice]:
    """Return where each factor's dummies lie among the features."""
    spans = []
    end = 0
    for each in coding:
        width = len(feature_names(each))
        end += width
        if each["levels"] is not None and width:
            spans.append(slice(end - width, end))
    return spans


def level_places(source: ColumnSource, coded: Coded, allow_unseen: bool = False) -> Array:
    """Return each row's place among a factor's levels. A label matches exactly, or else apart from case and spaces."""
    column = coded["column"]
    levels = coded["levels"] or []
    places = {key(level): place for place, level in enumerate(levels)}
    places |= {level: place for place, level in enumerate(levels)}
    labels = [coded["fill"] if label is None else label_text(label) for label in source.labels_of(column)]
    gaps = [label is None for label in labels]
    refuse_rows(gaps, f"The column {column!r} is missing", "Drop those rows, or give them a level.")
    found = {label: places.get(label, places.get(key(label))) for label in set(labels)}
    unknown = sorted(label for label, place in found.items() if place is None)
    if unknown and allow_unseen:
        warn(f"The model never saw {listing(unknown)} in {column!r}, and takes it for {levels[0]!r}.")
    elif unknown:
        raise ValueError(
            f"The column {column!r} of {source.title} holds {listing(unknown)}, which the model never saw. It knows "
            f"{listing(levels, 10)}. Recode those rows or leave them out. On the command line, --allow-absent takes "
            f"them for {levels[0]!r}."
        )
    return np.array([found[label] or 0 for label in labels], dtype=np.intp)
