"""Assign rows to cross-validation folds."""

import numbers
from collections.abc import Iterable
from typing import Any, Protocol, TypeAlias

import numpy as np

from .._cox.competing import is_chained
from .._cox.outcome import Outcome, by_rows_of, columns_of, mass_of
from .._cox.units import in_matched_set, independent_units, is_split, named_units, refuse_split
from .._inputs.checks import Array, count, label_codes, listing, to_numpy
from .._inputs.types import Values
from .._warnings import warn


class Splitter(Protocol):
    """One of scikit-learn's."""

    def split(self, X: Any, y: Any, groups: Any) -> Iterable[tuple[Values, Values]]: ...


Folds: TypeAlias = int | Values | Splitter | Iterable[tuple[Values, Values]]


def assign_folds(outcome: Outcome, folds: Folds, groups: Values | None, seed: int) -> Array:
    """Return each row's fold, from 0. Subjects, groups and matched sets stay whole."""
    units = independent_units(outcome, groups)
    if isinstance(folds, numbers.Number):
        _warn_of_unnamed_subjects(outcome, groups)
        assigned = _deal(outcome, _by_appearance(units), count("folds", folds, 2), np.random.default_rng(seed))
    else:
        if hasattr(folds, "get_n_splits"):
            is_grouped = groups is not None or columns_of(outcome).subject is not None or in_matched_set(outcome).any()
            splitter: Any = folds
            folds = splitter.split(
                np.zeros((len(outcome), 1)), columns_of(outcome).event, units if is_grouped else None
            )
        assigned = _given(by_rows_of(outcome, "folds", folds), len(outcome))
        refuse_split(named_units(outcome, groups), assigned, "A subject or group is in more than one fold")
        if is_split(units, assigned).any():
            warn("These folds split small strata, whose parts then cannot be compared. Keep each in one fold.")
    events = np.bincount(assigned, columns_of(outcome).event & (mass_of(outcome) > 0))
    if np.count_nonzero(events) < 2:
        raise ValueError(
            "Cross-validation needs events in at least two folds, or one training set has none. "
            "With so few events, use fit with a fixed lam."
        )
    return assigned


def _warn_of_unnamed_subjects(outcome: Outcome, groups: Values | None) -> None:
    _, time, start, _, _, subject = columns_of(outcome)[:6]
    if start is not None and subject is None and groups is None and is_chained(start, time):
        warn(
            "These rows look like the intervals of histories, and the folds would split them, which lets noise in. "
            "Say whose they are, with Outcome(subject=) or --subject."
        )


def _deal(outcome: Outcome, units: Array, folds: int, rng: np.random.Generator) -> Array:
    """Deal units out like cards, sorted by events and stratum, so that each fold gets its share of both."""
    present = mass_of(outcome) > 0
    strata = columns_of(outcome).strata
    events = np.bincount(units, columns_of(outcome).event & present)
    active = np.bincount(units, present) > 0
    if folds > active.sum():
        raise ValueError(f"folds={folds} is more than the {active.sum()} subjects or groups. Use fewer folds.")
    stratum = np.zeros(len(events))
    if strata is not None:
        stratum[units] = np.where(in_matched_set(outcome), -1, _by_appearance(strata))
    draw = np.zeros(len(events))
    draw[active] = rng.random(active.sum())
    order = np.lexsort((draw, -events, stratum, events == 0, ~active))
    fold = np.empty(len(events), dtype=np.intp)
    fold[order] = np.arange(len(order)) % folds
    if events.max() > 1:  # uneven units: each goes to the fold with the fewest events so far, largest first
        load = np.zeros(folds)
        for unit in order[np.argsort(-events[order], kind="stable")][: np.count_nonzero(events)]:
            fold[unit] = load.argmin()
            load[fold[unit]] += events[unit]
    return fold[units]


def _by_appearance(codes: Array) -> Array:
    """Return codes renumbered as they first appear, so that folds do not depend on how labels are spelled."""
    return np.unique(codes, return_index=True)[1].argsort().argsort()[codes]


def _given(folds: Any, rows: int) -> Array:
    """Return each row's fold, from a label for each row or from a scikit-learn splitter's (train, test) pairs."""
    folds = folds if hasattr(folds, "__len__") else list(folds)
    if not (isinstance(folds, list | tuple) and folds and isinstance(folds[0], list | tuple)):
        return label_codes("folds", folds, rows)[1]
    assigned = np.zeros(rows, dtype=np.intp)
    seen = np.zeros(rows)
    for fold, (train, test) in enumerate(folds):
        train, test = (np.arange(rows)[to_numpy(part)] for part in (train, test))
        if len(np.union1d(train, test)) != rows or len(train) + len(test) != rows:
            raise ValueError(f"Split {fold} must train on exactly the rows that it does not test on.")
        assigned[test] = fold
        seen[test] += 1
    if (seen != 1).any():
        raise ValueError(
            f"Each row must be tested exactly once, but rows {listing(np.flatnonzero(seen != 1))} are not."
        )
    return assigned
