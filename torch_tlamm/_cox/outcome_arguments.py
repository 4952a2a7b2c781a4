"""An `Outcome` from what a caller passed in its place."""

import numbers
from typing import Any

import numpy as np

from .outcome import Outcome, from_arguments


def require_outcome(outcome: Any) -> Outcome:
    if not isinstance(outcome, Outcome):
        raise TypeError(f"Expected an Outcome, got {type(outcome).__name__}. Build one with tl.Outcome(event, time).")
    return outcome


def as_outcome(first: Any, time: Any = None, *rest: Any) -> Outcome:
    """Return an `Outcome` from either itself or its constructor's arguments."""
    if not isinstance(first, Outcome):
        return (
            require_outcome(first) if time is None else from_arguments([as_rows(each) for each in (first, time, *rest)])
        )
    if time is not None or [value for value in rest if value is not None]:
        raise TypeError("An Outcome already holds the times and all other columns. Pass them when building it.")
    return first


def as_rows(values: Any) -> Any:
    """Return a batch's column with one row in place of a scalar, which a loader without a batch size gives."""
    if isinstance(values, str | numbers.Number | np.generic):
        return [values]
    return values[None] if getattr(values, "ndim", None) == 0 else values
