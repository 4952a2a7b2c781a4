"""A second cohort beside what the model recorded of the first: notice another scale, and bring it to the model's."""

import math

import numpy as np

from .._cox.baseline import BaselineHazard, all_event_times
from .._cox.outcome import Outcome, columns_of
from .._inputs.checks import Array, listing
from .._warnings import warn
from .records import Estimate

MOST_COMPARED = 2000  # rows
_LEAST_ROWS = 20  # for a spread, or a mean that says something of the cohort
_MOST_LEVELS = 3  # distinct values of a dummy or a genotype, whose spread follows from its mean
_CLEAR = (1.5, 2.0)  # a shift in deviations, and a factor between spreads, which most features must exceed...
_GROSS = (5.0, 10.0)  # ...or any one of them
_FEW_FEATURES = 50  # in a clipped model with more, one in so many must be grossly off
_OTHER_UNIT = 5.0  # a factor between two cohorts' times; weeks against days is 7
_MOST_ABSENT = 0.5  # of the model's weight


def warn_if_on_another_scale(estimate: Estimate, part: slice, columns: Array) -> bool:
    """For (rows, features) of some of the selected features. Returns whether it warned."""
    deviations = estimate.deviations[part]
    if not columns.size or not deviations.all():
        return False
    with np.errstate(all="ignore"):
        means = columns.mean(0)
        spreads = columns.std(0)
        shifts = np.zeros(len(means)) if estimate.means is None else np.abs(means - estimate.means[part]) / deviations
        factors = np.exp(np.abs(np.log(spreads / deviations)))
    if not (shifts > _CLEAR[0]).any() and (len(columns) < _LEAST_ROWS or not (factors > _CLEAR[1]).any()):
        return False
    is_counted = np.isin(columns, range(_MOST_LEVELS)).all(0) & (deviations <= 1)
    shifts[is_counted] = 0
    factors[~is_measured(columns)] = 1
    clear, gross = ((shifts > shift) | (factors > factor) for shift, factor in (_CLEAR, _GROSS))
    if estimate.limits is not None:  # one of thousands of columns always has a wild value, which clipping mends
        gross &= _is_mostly_outside(columns, estimate.limits[:, part]) | (spreads < deviations)
        gross &= gross.sum() * _FEW_FEATURES > len(gross)
    if len(columns) < _LEAST_ROWS:
        clear = gross = (shifts > _GROSS[0]) & ((shifts > _GROSS[0]).mean() > 0.5)
    if not gross.any() and clear.sum() <= np.count_nonzero(~is_counted) / 2:
        return False
    names = np.array(estimate.selected_names[part])
    j = int(np.where(clear, shifts + np.log(factors), -1).argmax())
    then = "" if estimate.means is None else f"{estimate.means[part][j]:.3g} and "
    now = "" if estimate.means is None else f"{means[j]:.3g} and "
    warn(
        f"These rows are on another scale than the model's in {listing(names[clear])}. {names[j]} has a "
        f"{'mean and ' * bool(now)}standard deviation of {now}{spreads[j]:.3g} here, and had "
        f"{then}{deviations[j]:.3g}. "
        "If the platform or the units differ, convert them, or standardise within this cohort: --standardize on the "
        "command line, and model.align in Python."
    )
    return True


def _is_mostly_outside(columns: Array, limits: Array) -> Array:
    return ((columns < limits[0]) | (columns > limits[1])).mean(0) > 0.5


def is_measured(columns: Array) -> Array:
    """Return, by column, whether it has more values than a dummy or a genotype has."""
    return np.count_nonzero(np.diff(np.sort(columns, axis=0), axis=0), axis=0) >= _MOST_LEVELS


def warn_if_in_another_unit(baseline: BaselineHazard, outcome: Outcome) -> None:
    event, time = columns_of(outcome)[:2]
    then = float(np.median(all_event_times(baseline)))
    now = float(np.median(time[event]))
    if then > 0 and now > 0 and abs(math.log(now / then)) > math.log(_OTHER_UNIT):
        warn(
            f"The median time of an event is {now:.4g} here, and was {then:.4g} for the model. If the units differ, as "
            "months do from days, convert the times: the Brier score and the calibration depend on them."
        )


def aligned_values(estimate: Estimate, columns: Array, is_present: Array, standardised: Array) -> Array:
    """Return (rows, selected features) on the model's scale, from (rows, present ones).

    The flags are by selected feature.
    """
    if estimate.means is None:
        raise ValueError(
            "This model did not record its features' means, as those of earlier releases do not. Fit it again."
        )
    names = np.array(estimate.selected_names)
    values = np.tile(estimate.means, (len(columns), 1))
    values[:, is_present] = columns
    if not is_present.all():
        weights = np.abs(estimate.values * estimate.deviations)
        share = weights[~is_present].sum() / weights.sum()
        absent = f"{listing(names[~is_present], 8)}, which carry {share:.0%} of the model's weight"
        if share > _MOST_ABSENT:
            raise ValueError(f"The cohort lacks {absent}. That is too much to go on without: fit a model on the rest.")
        warn(f"The cohort lacks {absent}. Every row gets their training means, so the scores spread too little.")
    if standardised.any() and len(values) < _LEAST_ROWS:
        raise ValueError(
            f"Standardising within a cohort needs at least {_LEAST_ROWS} rows, and there are {len(values)}."
        )
    chosen = standardised & is_present & is_measured(values)
    own = values[:, chosen]
    values[:, chosen] = estimate.means[chosen] + estimate.deviations[chosen] * (own - own.mean(0)) / own.std(0)
    return values
