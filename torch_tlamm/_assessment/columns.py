"""Find the columns that a user names, by position or by name."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .._inputs.checks import Array, listing
from .._inputs.features import frame_names, is_frame
from .._inputs.labels import SampleIds
from .._inputs.types import Features, Values
from .._matrix.choose import open_matrix

ColumnChoice: TypeAlias = Sequence[int | str] | Values | int | str


def find_features(argument: str, chosen: ColumnChoice, X: Features) -> Array:
    """Return positions among X's features, each once and in the given order. A factor stands for all of its levels."""
    matrix = open_matrix(X)
    names = matrix.names or []
    sources = matrix.sources or []
    columns = frame_names(X) if is_frame(X) else names
    places: dict[str, list[int]] = defaultdict(list)
    for j, pair in enumerate(zip(names, sources, strict=True)):
        for each in set(pair):
            places[each].append(j)
    width = len(columns) or matrix.n_columns
    found: list[int] = []
    for item in _items(argument, chosen, width):
        if not isinstance(item, str) and not (isinstance(item, int) and -width <= item < width):
            raise ValueError(f"{argument} holds {item!r}. Pass the names of X's columns, or positions below {width}.")
        if isinstance(item, str) and not names:
            raise ValueError(f"{argument} names {item!r}, but X has no column names. Pass a data frame, or positions.")
        if isinstance(item, int) and not names:
            found.append(item % width)
            continue
        name = item if isinstance(item, str) else columns[item]
        if name not in places:
            raise ValueError(f"{argument} names {name!r}, which is not among X's features: {listing(columns)}.")
        found += places[name]
    if not found:
        raise ValueError(f"{argument} is empty. Name at least one column, or leave it out.")
    return np.array(list(dict.fromkeys(found)))


def _items(argument: str, chosen: Any, width: int) -> list[Any]:
    if getattr(chosen, "ndim", 1) > 1:
        raise TypeError(f"{argument} takes the names or positions of some of X's columns, not their values.")
    values = [chosen] if np.isscalar(chosen) else chosen.tolist() if hasattr(chosen, "tolist") else list(chosen)
    items: list[Any] = [each.item() if isinstance(each, np.generic) else each for each in values]
    if items and all(isinstance(each, bool) for each in items):
        if len(items) != width:
            raise ValueError(f"{argument} has {len(items)} flags, but X has {width} columns.")
        return np.flatnonzero(items).tolist()
    return items


def take_features(X: Features, index: Array) -> Any:
    """Return a small, dense X of some features, with their names and row labels if any.

    Factors come as their dummies.
    """
    matrix = open_matrix(X)
    values = matrix.columns(index).T.astype(np.float64)
    if matrix.names is None:
        return values
    import pandas as pd

    labels = matrix.labels
    return pd.DataFrame(
        values, labels.tolist() if isinstance(labels, SampleIds) else labels, [matrix.names[j] for j in index]
    )
