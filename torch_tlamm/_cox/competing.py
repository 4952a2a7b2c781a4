"""Competing events in Fine and Gray's model, with the weights of R's `survival::finegray`.

A row that ended by another cause at T *lingers* in every later risk set. Its weight at t is p(t-) / p(T-), where p is
the chance of being under observation: not yet censored, and with late entry, already entered.
"""

import numpy as np

from .._inputs.checks import Array, refuse_rows

NO_VARYING_COVARIATES = (
    "A Fine-Gray model cannot have time-varying covariates: a subject who ended by another cause stays in the later "
    "risk sets, where their covariates are unknown. Use one row for each subject, or fit_causes."
)
MOST_CENSORING_GROUPS = 50  # each costs a pass over the events in every gradient
_LOG_NEVER = -600.0  # stands in for the log of 0
_LEAST_CHAINED = 10  # late starts that all continue a censored row; so many do not by chance


def check_competing(event: Array, competing: Array, time: Array, start: Array | None, subject: Array | None) -> None:
    refuse_rows(event & competing, "event and competing are both set", "A row ends by one cause only.")
    if start is None or not len(start):
        return
    has_several_rows = subject is not None and len(np.unique(subject)) < len(subject)
    if has_several_rows or (subject is None and is_chained(start, time[~event & ~competing])):
        raise ValueError(NO_VARYING_COVARIATES)


def is_chained(start: Array, censored: Array) -> bool:
    """Return whether the rows look like the intervals of histories, though no subjects are named."""
    late, counts = np.unique(start[start > start.min()], return_counts=True)
    ends = np.sort(censored)
    continued = ends.searchsorted(late, "right") - ends.searchsorted(late)
    return bool(counts.sum() >= _LEAST_CHAINED and (continued >= counts).all())


def log_observed(
    time: Array, start: Array | None, is_censored: Array, strata: Array | None, group: Array | slice = slice(None)
) -> Array:
    """Return, by row, log p just before its time, up to a constant in each stratum. Case weights play no part, as in R.

    p is that of the rows that `group` flags, and is 0 once the last of them has ended.
    """
    grid, ranks = np.unique(time if start is None else np.concatenate([time, start]), return_inverse=True)
    base = np.zeros(len(time), np.int64) if strata is None else strata.astype(np.int64) * (len(grid) + 1)
    keys = base + ranks[: len(time)] + 1  # in the order of stratum, then time
    ends = np.sort(keys[group])
    entries = np.sort((base if start is None else base + ranks[len(time) :] + 1)[group])

    def log_product(steps: Array, leaving: Array, staying: Array) -> Array:
        """Return the log of Kaplan-Meier's curve before each row's time.

        A step that nobody survives would lose all that follows.
        """
        logs = np.log(np.divide(staying, staying + leaving, out=np.ones(len(steps)), where=staying > 0))
        sums = np.append(0.0, logs.cumsum())
        return sums[steps.searchsorted(keys)] - sums[steps.searchsorted(base)]

    steps, censored = np.unique(keys[group][is_censored[group]], return_counts=True)
    logs = log_product(steps, censored, entries.searchsorted(steps) - ends.searchsorted(steps, "right"))
    logs[ends.searchsorted(keys) == ends.searchsorted(base + len(grid), "right")] = _LOG_NEVER
    if start is None or start.max() <= time.min():
        return logs
    steps, entering = np.unique(entries, return_counts=True)  # the same, with time running backwards
    return logs - log_product(steps, entering, entries.searchsorted(steps) - ends.searchsorted(steps, "right"))
