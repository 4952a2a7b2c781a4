"""Read an event column in the codings that people use."""

from collections.abc import Sequence

import numpy as np

from .._coding import key
from .._inputs import Array, label_text, listing
from .coding import level_keys
from .table import Table

_EVENT = {"1", "true", "t", "yes", "y", "dead", "deceased", "died", "death", "event"}
_CENSORED = {"0", "false", "f", "no", "n", "alive", "living", "censored", "censor"}


def read_events(table: Table, column: int, event_values: Sequence[str]) -> Array:
    """1, 0 or NaN for each row."""
    labels = level_keys(table, column)
    name = table.names[column]
    seen = sorted({label for label in labels if label})
    if event_values:
        marks = {_canonical(value) for value in event_values}
        marks |= {label for label in seen if label in _EVENT and "true" in marks and not label.isdigit()}  # YAML's yes
        if not marks.intersection(seen):
            raise ValueError(f"No row of {name!r} has the value {listing(event_values)}. It holds {listing(seen)}.")
        meaning = {label: label in marks for label in seen}
    else:
        meaning = {label: label.partition(":")[0].strip() in _EVENT for label in seen}
        if any(label.partition(":")[0].strip() not in _EVENT | _CENSORED for label in seen):
            hint = "If --time and --event are swapped, swap them back; otherwise name" if len(seen) > 10 else "Name"
            raise ValueError(
                f"The event column {name!r} holds {listing(seen)}, and it is not clear which mean an event. "
                f"{hint} them with --event-value."
            )
    return np.array([meaning[label] if label else np.nan for label in labels], dtype=np.float64)


def _canonical(value: str) -> str:
    try:
        return label_text(float(value))
    except ValueError:
        return key(value)
