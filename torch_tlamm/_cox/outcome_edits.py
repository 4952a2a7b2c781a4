"""New outcomes from old ones: with other columns, or several joined."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.checks import Array
from .columns import Columns
from .outcome import Outcome, arguments_of, columns_of, outcome_like


def without_subjects(outcome: Outcome) -> Outcome:
    return outcome if columns_of(outcome).subject is None else with_columns(outcome, subject=None)


def with_columns(outcome: Outcome, **changed: Array | None) -> Outcome:
    """Return a new outcome in which some of the constructor's arguments are replaced."""
    changed |= {"censoring_groups": None} if changed.get("competing", ()) is None else {}
    return outcome_like(outcome, Columns(*arguments_of(outcome))._replace(**changed))  # type: ignore[arg-type]


def concatenate(outcomes: Sequence[Outcome]) -> Outcome:
    """Return the rows of several outcomes, one after another."""
    filled = [outcome for outcome in outcomes if len(outcome)] or [outcomes[0]]
    if len(filled) == 1:
        return filled[0]
    merged: list[Any] = []
    for name, parts in zip(Columns._fields, zip(*(arguments_of(part) for part in filled), strict=True), strict=True):
        given = [part for part in parts if part is not None]
        if 0 < len(given) < len(parts):
            raise ValueError(f"Some batches or ranks give {name} and others do not. Give it in all or none.")
        merged.append(np.concatenate(given) if given else None)
    return outcome_like(filled[0], Columns(*merged))
