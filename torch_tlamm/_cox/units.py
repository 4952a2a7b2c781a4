"""Which rows belong together. Folds, halves and resamples all take whole units."""

import numpy as np

from .._inputs.checks import Array, label_codes, refuse_rows
from .._inputs.types import Values
from .outcome import Outcome, by_rows_of, columns_of, mass_of

_SMALL_STRATUM = 10  # subjects. A fold's part of such a stratum would have nobody to be compared with


def units_of(outcome: Outcome) -> Array:
    """Return codes from 0 for what must stay together in a fold or batch: subjects, or else rows."""
    subject = columns_of(outcome).subject
    return np.arange(len(outcome)) if subject is None else subject


def named_units(outcome: Outcome, groups: Values | None) -> Array:
    """Return codes from 0 for the groups, or else the subjects, or else the rows."""
    if groups is None:
        return units_of(outcome)
    codes = label_codes("groups", by_rows_of(outcome, "groups", groups), len(outcome))[1]
    refuse_split(units_of(outcome), codes, "A subject is in more than one group")
    return codes


def independent_units(outcome: Outcome, groups: Values | None) -> Array:
    """Return `named_units`, joined wherever they share a matched set."""
    units = named_units(outcome, groups)
    is_matched = in_matched_set(outcome)
    if not is_matched.any():
        return units
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    strata = units.max() + 1 + np.asarray(columns_of(outcome).strata)[is_matched]
    links = sparse.coo_matrix((np.ones(len(strata)), (units[is_matched], strata)), (strata.max() + 1,) * 2)
    return np.unique(connected_components(links, directed=False)[1][units], return_inverse=True)[1]


def in_matched_set(outcome: Outcome) -> Array:
    """Return a flag for each row of a small stratum, if most rows lie in such, and there are many."""
    strata = columns_of(outcome).strata
    if strata is None:
        return np.zeros(len(outcome), dtype=bool)
    is_present = mass_of(outcome) > 0
    members = np.unique(np.stack([strata, units_of(outcome)])[:, is_present], axis=1)[0]
    sizes = np.bincount(members, minlength=strata.max() + 1)
    flags = (sizes <= _SMALL_STRATUM)[strata]
    return flags & (flags[is_present].mean() > 0.5 and np.count_nonzero(sizes) > _SMALL_STRATUM)


def is_split(units: Array, labels: Array) -> Array:
    """Return a flag for some rows of each unit that has more than one label."""
    one = np.zeros(units.max() + 1, dtype=np.intp)
    one[units] = labels
    return one[units] != labels


def refuse_split(units: Array, labels: Array, fault: str) -> None:
    refuse_rows(is_split(units, labels), fault, "Keep its rows together, or the held-out score sees its training rows.")
