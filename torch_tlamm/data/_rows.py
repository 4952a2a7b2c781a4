"""Start-stop rows from repeated measurements. A value seen at time t applies after t, never at or before it."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .._cox.outcome import Outcome, by_rows_of, columns_of, subject_labels_of
from .._cox.outcome_arguments import require_outcome
from .._cox.units import units_of
from .._cox.visits import doubt_units, rows_between
from .._inputs.checks import Array, finite_vector, label_codes, listing, refuse_rows, to_numpy, to_tensor
from .._inputs.labels import aligned, index_of
from .._inputs.types import Values


def from_visits(subject: Values, visit_time: Values, outcome: Outcome) -> tuple[Array, Outcome]:
    """Turn a table of visits into start-stop rows.

    Each visit's values hold until the subject's next visit or end of follow-up. A subject is at risk from its first
    visit on, or from entry if that is later. Visits at or after the end of follow-up are left out.

    Args:
        subject: each visit's subject label, in any order.
        visit_time: each visit's time.
        outcome: one row for each subject, with `subject` labels. Its strata, weights and late entry carry over.

    Returns:
        The positions of the visits that make a row, for `X[rows]` or `table.iloc[rows]`, and the rows' outcome.

    Raises:
        ValueError: if a subject has no outcome, no visit before their end of follow-up, or two visits at one time.

    Examples:
        >>> patients = tl.Outcome([1, 0], [50, 90], subject=["a", "b"])
        >>> rows, intervals = tl.data.from_visits(["a", "a", "b"], [0, 30, 0], patients)
        >>> intervals.start.tolist(), intervals.time.tolist(), intervals.event.tolist()
        ([0, 30, 0], [30, 50, 90], [False, True, False])
    """
    labels = one_label_each(outcome)
    seen, codes = label_codes("subject", subject)
    times = finite_vector("visit_time", aligned("visit_time", visit_time, index_of(subject), "subject"), len(codes))
    row_of = dict(zip(labels.tolist(), range(len(outcome)), strict=True))
    unknown = [label for label in seen.tolist() if label not in row_of]
    if unknown:
        raise ValueError(f"Subjects {listing(unknown)} have visits but no outcome. Drop those visits.")
    owner = np.array([row_of[label] for label in seen.tolist()], dtype=np.intp)[codes]
    order = np.lexsort((times, owner))
    twice = np.zeros(len(order), dtype=bool)
    twice[order[1:]] = (np.diff(owner[order]) == 0) & (np.diff(times[order]) == 0)
    refuse_rows(twice, "A subject has a second visit at the same time", "Keep one visit for each time.")
    _, end, entry = columns_of(outcome)[:3]
    doubt_units(times, np.zeros(len(owner)) if entry is None else entry[owner], end[owner])
    kept, rows = rows_between(owner[order], times[order], outcome)
    return order[kept], rows


def from_grid(step_time: Values, outcome: Outcome, lengths: Values | None = None) -> tuple[Tensor, Outcome]:
    """Turn a padded (subjects, steps) grid into start-stop rows, for a sequence model.

    The output at a step holds from that step's time until the next step or the end of follow-up.

    Args:
        step_time: increasing times, of shape (steps,) or (subjects, steps). Padding may hold anything.
        outcome: one row for each subject. Its strata, weights, late entry and labels carry over.
        lengths: the number of real steps of each subject; all of them if None.

    Returns:
        A boolean (subjects, steps) mask and the outcome of `output[mask]`.

    Raises:
        ValueError: if the times do not increase, or a subject has no step before their end of follow-up.

    Examples:
        >>> mask, intervals = tl.data.from_grid([0, 30, 60], tl.Outcome([1, 0], [50, 90]))
        >>> mask.tolist()
        [[True, True, False], [True, True, True]]
    """
    subjects = len(require_outcome(outcome))
    grid = to_numpy(by_rows_of(outcome, "step_time", step_time) if hasattr(step_time, "columns") else step_time)
    lengths = by_rows_of(outcome, "lengths", lengths)
    if grid.ndim not in (1, 2) or (grid.ndim == 2 and len(grid) != subjects):
        raise ValueError(f"step_time must have shape (steps,) or ({subjects}, steps), got {grid.shape}.")
    grid = np.broadcast_to(grid, (subjects, grid.shape[-1]))
    sizes = np.full(subjects, grid.shape[1]) if lengths is None else finite_vector("lengths", lengths, subjects)
    refuse_rows((sizes < 1) | (sizes > grid.shape[1]), "lengths is out of range", f"Use 1 to {grid.shape[1]}.")
    real = np.arange(grid.shape[1]) < sizes[:, None]
    refuse_rows((real & ~np.isfinite(grid)).any(1), "step_time is missing", "Pass lengths to mark the padding.")
    falling = real[:, 1:] & (grid[:, 1:] <= grid[:, :-1])
    refuse_rows(falling.any(1), "step_time does not increase", "Sort the steps, or pass lengths to mark the padding.")
    kept, rows = rows_between(real.nonzero()[0], grid[real], outcome)
    real[real.nonzero()] = kept
    return to_tensor(real, outcome.device), rows


def one_label_each(outcome: Outcome) -> Array:
    """Return the subjects' labels by row, for an outcome with one row each."""
    labels = subject_labels_of(require_outcome(outcome))
    if labels is None or len(labels) != len(outcome):
        raise ValueError("outcome must have one row for each subject, and their labels: Outcome(..., subject=ids).")
    return labels[units_of(outcome)]
