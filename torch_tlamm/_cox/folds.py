"""The risk sets of several folds as those of the whole cohort, with a row of weights for each fold."""

from collections.abc import Sequence

import numpy as np

from .._inputs.checks import Array
from .risk_sets import RiskSets


def stack_folds(folds: Sequence[RiskSets], n_rows: int) -> RiskSets:
    """Return the first fold's risk sets, which must hold the others' rows, with a leading axis on all their weights.

    A row or an event that a fold lacks has the weight 0 there.
    """
    whole = folds[0]
    parts = zip(*(_weights_in(whole, fold, n_rows) for fold in folds), strict=True)
    weight, share, fraction, inverse, observed = map(np.array, parts)
    return whole._replace(weight=weight, share=share, fraction=fraction, inverse=inverse, observed=observed)


def _weights_in(whole: RiskSets, fold: RiskSets, n_rows: int) -> tuple[Array, ...]:
    """Return a fold's `weight`, `share`, `fraction`, `inverse` and `observed`, in the order of the whole cohort's."""

    def moved(values: Array, own: Array | slice, wanted: Array | slice, elsewhere: float = 0.0) -> Array:
        by_row = np.full(n_rows, elsewhere)
        by_row[fold.rows[own]] = values
        return by_row[whole.rows[wanted]]

    observed = np.ones(len(whole.observed)).reshape(-1, len(whole.events))
    if len(fold.lingering):
        own_groups = moved(_censoring_groups(fold), fold.lingering, whole.lingering, -1).astype(np.intp)
        pairs = np.unique(np.column_stack([_censoring_groups(whole), own_groups])[own_groups >= 0], axis=0)
        for group, own in pairs:
            observed[group] = moved(fold.observed.reshape(-1, len(fold.events))[own], fold.events, whole.events, 1.0)
    return (
        moved(fold.weight, slice(None), slice(None)),
        moved(fold.share, fold.events, whole.events),
        moved(fold.fraction, fold.events[fold.tied], whole.events[whole.tied]),
        moved(fold.inverse, fold.lingering, whole.lingering, 1.0),
        observed.ravel(),
    )


def _censoring_groups(sets: RiskSets) -> Array:
    """Return the group of each lingering row."""
    return sets.censoring_group if len(sets.censoring_group) else np.zeros(len(sets.lingering), np.uint32)
