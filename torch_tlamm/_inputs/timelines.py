"""`Timelines`: features that change at dated records, held as the runs of rows over which each stays the same."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .checks import Array, joined_ranges, listing, to_numpy
from .coding import Coded, names_and_sources
from .frames import coded_features

KEY = "records"  # in a model's metadata
_FROM_RECORDS = re.compile(r"(ever|last|within[\d.e+]+):.*", re.DOTALL)


class Runs(NamedTuple):
    """Column j has the runs from `bounds[j]` to `bounds[j + 1]`. Each gives its value to the rows begin <= i < end."""

    bounds: Array
    begin: Array
    end: Array
    value: Array

    @classmethod
    def of(cls, column: Array, begin: Array, end: Array, value: Array, width: int) -> Runs:
        """Return them from runs in any order, of which some may be empty."""
        kept = np.flatnonzero(begin < end)
        kept = kept[column[kept].argsort(kind="stable")]
        bounds = column[kept].searchsorted(np.arange(width + 1))
        return cls(bounds, begin[kept].astype(np.int32), end[kept].astype(np.int32), value[kept].astype(np.float64))

    @property
    def column(self) -> Array:
        """By run."""
        return np.arange(len(self.bounds) - 1).repeat(np.diff(self.bounds))

    def take(self, index: Array) -> Runs:
        """Return the runs of some columns."""
        sizes = self.bounds[index + 1] - self.bounds[index]
        bounds = np.append(0, sizes.cumsum())
        places = joined_ranges(self.bounds[index], sizes)
        return Runs(bounds, self.begin[places], self.end[places], self.value[places])

    def on_rows(self, rows: Array) -> Runs:
        """Return the runs among some rows, which never fall and may repeat."""
        begin, end = map(rows.searchsorted, (self.begin, self.end))
        return Runs.of(self.column, begin, end, self.value, len(self.bounds) - 1)

    def dense(self, n_rows: int, elsewhere: Array) -> Array:
        """Return the (columns, rows) values, with each column's own value where it has no run."""
        out = np.empty((len(elsewhere), n_rows))
        for j, line in enumerate(out):
            own = slice(self.bounds[j], self.bounds[j + 1])
            order = self.begin[own].argsort()
            edges = np.column_stack([self.begin[own][order], self.end[own][order]]).ravel()
            values = np.full(len(edges) + 1, elsewhere[j])
            values[1::2] = self.value[own][order]
            line[:] = values.repeat(np.diff(edges, prepend=0, append=n_rows))
        return out


@dataclass(frozen=True, repr=False, eq=False)
class Timelines:
    """What `from_records` gives as X. It has `shape` and `columns`, and `X[rows]` and `np.asarray(X)` work.

    Attributes:
        columns: the features' names.
        elsewhere: each column's value outside its runs: a code's mean before its first value, and else 0.
        is_flag: which columns say whether a code was recorded. They are not scaled.
        fixed: the frame of constant columns, if any, with its `coding`.
        owner: each row's place in that frame.
    """

    columns: list[str]
    runs: Runs
    elsewhere: Array
    is_flag: Array
    owner: Array
    fixed: Any
    coding: list[Coded] | None
    windows: tuple[float, ...]
    delay: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.owner), len(self.columns)

    def __len__(self) -> int:
        return len(self.owner)

    def __repr__(self) -> str:
        return f"Timelines({len(self)} rows, {len(self.columns)} features, {len(self.runs.value)} runs)"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return self.runs.dense(len(self), self.elsewhere).T.astype(dtype or np.float64, copy=False)

    def __getitem__(self, rows: Any) -> Timelines:
        if isinstance(rows, tuple | str):
            raise TypeError("These features take an index of rows alone. For columns, use np.asarray(X) and X.columns.")
        rows = np.atleast_1d(np.arange(len(self))[rows if isinstance(rows, slice) else to_numpy(rows)])
        order = rows.argsort(kind="stable")
        runs = self.runs.on_rows(rows[order])
        if (np.diff(rows) < 0).any():  # each row then gets runs of its own
            sizes = runs.end - runs.begin
            places = order[joined_ranges(runs.begin, sizes)]
            runs = Runs.of(runs.column.repeat(sizes), places, places + 1, runs.value.repeat(sizes), len(self.columns))
        return replace(self, runs=runs, owner=self.owner[rows])

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.columns)}


def recipe_of(X: Timelines, support: Array) -> dict[str, Any]:
    """Return, as plain values, what a model needs to give new records the same columns."""
    fills = {X.columns[j]: float(X.elsewhere[j]) for j in support}
    return {"windows": list(X.windows), "delay": X.delay, "fills": fills, "coding": X.coding}


def model_columns(X: Timelines, names: Sequence[str], recipe: dict[str, Any] | None) -> Array:
    """Return a model's (rows, features). A code that these records lack was never recorded."""
    recipe = recipe or {"delay": X.delay, "fills": {}, "coding": None}
    if recipe["delay"] != X.delay:
        raise ValueError(f"The model was fitted with delay={recipe['delay']:g}. Pass the same to from_records.")
    coded = {name: j for j, name in enumerate(names_and_sources(recipe["coding"] or ())[0])}
    kinds = {"ever", "last", *map(window_name, X.windows)}
    out = np.empty((len(names), len(X)))
    for line, name in zip(out, names, strict=True):
        is_recorded = _FROM_RECORDS.fullmatch(name) and name.partition(":")[0] in kinds
        if name in coded and X.fixed is not None:
            line[:] = coded_features(X.fixed, recipe["coding"], np.array([coded[name]]))[X.owner, 0]
        elif name in X.places:
            j = np.array([X.places[name]])
            line[:] = X.runs.take(j).dense(len(X), np.array([recipe["fills"].get(name, X.elsewhere[j[0]])]))
        elif is_recorded:
            line[:] = recipe["fills"].get(name, 0.0)
        else:
            raise ValueError(
                f"X lacks the model's feature {name!r}. Give from_records the fixed columns of the fit, and its "
                f"windows: {listing(recipe.get('windows', [])) or 'none'}."
            )
    return out.T


def window_name(window: float) -> str:
    return f"within{window:g}"
