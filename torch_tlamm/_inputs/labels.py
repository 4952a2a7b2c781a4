"""Match labelled inputs, such as pandas' series, by their labels and never against them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._warnings import warn
from .checks import Array, label_text, listing, to_numpy

_MOST_FILTERED = 10  # an index of whole numbers below this multiple of its length may be what is left of a row count


class SampleIds:
    """Row labels that a file gives, which a user's series may or may not have as their index."""

    def __init__(self, ids: list[str]) -> None:
        self.ids = ids

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Any) -> "SampleIds":
        return SampleIds(np.array(self.ids, dtype=object)[rows].tolist())

    def tolist(self) -> list[str]:
        return self.ids

    def positions_in(self, name: str, index: Any) -> Array | None:
        """Return where these ids lie in an index. None if it holds something else, such as the rows' numbers."""
        if index is None or (not isinstance(index, SampleIds) and _only_counts(index)):
            return None
        labels = [label_text(label) for label in index.tolist()]
        if labels == self.ids:
            return np.arange(len(labels))
        places = {label: place for place, label in enumerate(labels)}
        absent = [each for each in self.ids if each not in places]
        if not absent and len(places) == len(labels):
            return np.array([places[each] for each in self.ids], dtype=np.intp)
        may_count_rows = all(label.isdigit() and int(label) < _MOST_FILTERED * len(labels) for label in places)
        if len(absent) == len(self.ids) or may_count_rows:
            return None
        fault = f"lacks the samples {listing(absent)}" if absent else "names some samples twice"
        raise ValueError(f"The index of {name} {fault}. Open the genotypes with samples= that it holds once each.")


def index_of(values: Any) -> Any:
    """Return a series' or frame's row labels, or None."""
    index = getattr(values, "index", None)
    return index if hasattr(index, "get_indexer") or isinstance(index, SampleIds) else None


def positions_in(name: str, own: Any, wanted: Any, other: str) -> Array | None:
    """Return where the wanted labels lie among an input's own; None if its rows are to be taken as they stand."""
    if own is None or wanted is None or len(own) != len(wanted):
        return None
    if isinstance(wanted, SampleIds):
        return wanted.positions_in(name, own)
    if isinstance(own, SampleIds):
        inverse = own.positions_in(other, wanted)
        return None if inverse is None else inverse.argsort()
    if own.equals(wanted):
        return None
    is_numbered = _only_counts(own) or _only_counts(wanted)
    remedy = "Give both the same index, or pass .to_numpy() to match by position."
    if own.is_unique and wanted.is_unique and (positions := own.get_indexer(wanted)).min() >= 0:
        if is_numbered:  # a reset index looks the same as one that was never shuffled
            warn(f"The index of {name} is in another order than {other}'s, so rows are matched by label. {remedy}")
        return positions
    if not is_numbered:
        raise ValueError(f"The index of {name} differs from {other}'s, as in {listing(wanted[:3].tolist())}. {remedy}")
    warn(
        f"The index of {name} differs from {other}'s, and one only counts rows: they are matched by position. {remedy}"
    )
    return None


def aligned(name: str, values: Any, index: Any, other: str = "X") -> Any:
    """Return the values in the order of an index, if both have labels."""
    positions = positions_in(name, index_of(values), index, other)
    return values if positions is None else values.iloc[positions]


def by_column(name: str, values: Any, names: Sequence[str] | None, sources: Sequence[str] | None, default: Any) -> Any:
    """Return a value for each feature.

    A dict or series is read by name, and anything else by position among the features or the source columns.
    `sources` names the column that each feature comes from. A dict may leave columns to the default.
    """
    index = index_of(values)
    is_named = index is not None and names is not None
    if is_named and _only_counts(index):
        is_named = set(map(str, index)) == set(sources or ())
    if not (is_named or isinstance(values, Mapping)):
        distinct = list(dict.fromkeys(sources)) if sources and sources != names else []
        if not distinct or len(values) != len(distinct):
            return values
        values = dict(zip(distinct, values if isinstance(values, list | tuple) else to_numpy(values), strict=True))
    if names is None or sources is None:
        raise ValueError(
            f"{name} goes by name, but X has no column names. Pass a data frame, or a value for each column."
        )
    given = {str(key): value for key, value in values.items()}
    if len(given) < len(values):
        raise ValueError(f"{name} names a column twice. Give each column one value.")
    if unknown := sorted(set(given) - set(names) - set(sources)):
        raise ValueError(f"{name} names {listing(unknown)}, which X lacks. Use X's column names.")
    pairs = list(zip(names, sources, strict=True))
    if is_named and (absent := [source for own, source in pairs if own not in given and source not in given]):
        raise ValueError(f"{name} lacks the columns {listing(absent)}. Add them, or pass a dict, which may be partial.")
    return [given.get(own, given.get(source, default)) for own, source in pairs]


def _only_counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
