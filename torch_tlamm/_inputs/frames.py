"""Data frames as they are: text and categorical columns become factors."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .checks import Array, is_missing, is_number, label_text, listing
from .coding import FRAME_RULES, MOST_LEVELS, Coded, CodedTable, apply_coding, learn_coding, names_and_sources
from .features import as_values, frame_names
from .labels import index_of

_FEW_NUMBERS = 10  # distinct ones, up to which numbers held as text are labels


class FrameSource:
    """A pandas or Polars frame, as the coder reads it."""

    title = "X"

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.keys = dict(zip(frame_names(frame), frame.columns, strict=True))

    def __len__(self) -> int:
        return len(self.frame)

    def values_of(self, columns: Sequence[str]) -> Array:
        if not columns:
            return np.empty((len(self), 0))
        return np.array(as_values(self.frame[[self.keys[name] for name in columns]]), np.float64, order="F")

    def labels_of(self, column: str) -> list[str | None]:
        return [None if is_missing(value) else label_text(value) for value in self.frame[self.keys[column]].to_list()]

    def declared_levels(self, column: str) -> list[str]:
        return [label_text(level) for level in getattr(self.frame[self.keys[column]].dtype, "categories", ())]


def code_frame(frame: Any) -> CodedTable | None:
    """Return the coded table, or None if all its columns are numbers."""
    odd = {kind for kind in set(frame.dtypes) if not _is_numeric(kind)} if hasattr(frame, "dtypes") else set()
    if not odd:
        return None
    source = FrameSource(frame)
    columns = zip(source.keys.items(), frame.dtypes, strict=True)
    factors = [name for (name, label), kind in columns if kind in odd and _is_factor(name, frame[label])]
    coding = learn_coding(source, list(source.keys), dict.fromkeys(factors), FRAME_RULES)
    names = names_and_sources(coding)[0]
    if len(set(names)) < len(names):
        raise ValueError("A level of a factor gives a feature the name of another column. Rename that column.")
    return CodedTable(apply_coding(source, coding), coding, index_of(frame))


def is_categorical(kind: Any) -> bool:
    return str(kind).lower().startswith(("categor", "enum", "dictionary"))


def coded_features(frame: Any, coding: Sequence[Coded], wanted: Array, allow_unseen: bool = False) -> Array:
    """Return some features of new data, for which it needs only their source columns."""
    names, sources = names_and_sources(coding)
    needed = {sources[j] for j in wanted}
    used = [each for each in coding if each["column"] in needed]
    places = {name: place for place, name in enumerate(names_and_sources(used)[0])}
    source = FrameSource(frame)
    if missing := [each["column"] for each in used if each["column"] not in source.keys]:
        raise ValueError(f"X lacks the model's features {listing(missing)}. Add them, under those names.")
    return apply_coding(source, used, allow_unseen)[:, [places[names[j]] for j in wanted]]


def _is_numeric(kind: Any) -> bool:
    if hasattr(kind, "is_numeric"):  # Polars'
        return kind.is_numeric() or str(kind) == "Boolean"
    return kind.kind in "biuf"


def _is_factor(name: str, column: Any) -> bool:
    """Return whether a column is a factor. Numbers that are held as objects are not."""
    if is_categorical(column.dtype):
        return True
    values = {value for value in column.to_list() if not is_missing(value)}
    seen = set(map(label_text, values))
    if all(isinstance(value, numbers.Number | np.bool_) for value in values):
        return False
    if not all(isinstance(value, str | numbers.Number) for value in values):
        raise TypeError(f"The column {name!r} of X holds neither numbers nor text. Convert dates to days, or drop it.")
    words = sorted(label for label in seen if not is_number(label))
    if len(seen) - len(words) > _FEW_NUMBERS:
        raise TypeError(
            f"The column {name!r} of X holds numbers as text{f', beside {listing(words)}' if words else ''}. Convert "
            "it to numbers, or to a categorical if they are labels."
        )
    if len(seen) > MOST_LEVELS or len(seen) == len(column) > _FEW_NUMBERS:
        raise TypeError(
            f"The column {name!r} of X has {len(seen)} different texts, so it looks like an id. Drop it, or convert "
            "it to a categorical if it is a factor."
        )
    return True
