"""Columns that probably hold the outcome itself or another endpoint, judged by their values and by their names."""

import math
import re
import shlex
from collections.abc import Sequence

import numpy as np

from ..._cox.outcome import Outcome, columns_of
from ..._cox.outcome_edits import with_columns
from ..._cox.residuals import Residuals
from ..._inputs.checks import Array, listing
from ..._inputs.coding import Coded, feature_names, key
from ..._warnings import warn

_ALL_BUT_EQUAL = 0.98  # correlation with the time or the event
_SHADOW = 0.5  # correlation with the time, for a column that never exceeds it
_ENOUGH = 10  # rows, below which any of this happens by chance
_WORTH_A_LOOK = 3.0  # standard errors of a correlation with the outcome, below which a column is not examined
_MOST_LEVELS = 10
_FALSE_ALARM = 1e-6  # the chance that any level of a table lacks censored rows by luck
_MISSING_EVENTS = 20.0  # that a level should have had and has not; a real factor seldom protects so well
_TIME_SHARE = 0.25  # of the rows, in which another endpoint's time is the outcome's
_SAME_TIME = 0.002  # relative difference, which allows for rounding in another unit
_PARTNER = 0.5  # correlation of a status with whether its time differs from the outcome's
_BLOCK = 1 << 20  # cells
_ENDPOINTS = "os|dss|dfi|pfi|dfs|pfs|rfs|dmfs|efs|mfs|css|ttp|ttr"
_ENDPOINT = re.compile(
    rf"(.* )?(({_ENDPOINTS}) (time|status|event|months?|days?|years?|cnsr|cens\w*)"
    rf"|(time|status|event|t|e) ({_ENDPOINTS})"
    r"|(days|time|months) to (death|last|new|rec|rel|prog|met|event)\w*"
    r"|vital status|follow ?up|last contact|cause of death"
    r"|survival|death|relapse|recurrence|progression|[rd]time)( .*)?"
)


def find_leaks(X: Array, coding: Sequence[Coded], outcome: Outcome, is_clinical: Array) -> list[str]:
    """Warn of the suspected columns, and return their names. `is_clinical` flags those not known to be genes."""
    if not X.shape[1]:
        return []
    search = _Search(X, coding, outcome)
    suspects: dict[str, None] = {}
    for target, correlations in search.correlations.items() if len(X) > _ENOUGH else ():
        close = search.owners[np.abs(correlations) > _ALL_BUT_EQUAL]
        if names := [name for name in dict.fromkeys(search.names[close].tolist()) if name not in suspects]:
            warn(f"{listing(names)} all but equals the {target}, so it probably leaks the outcome. {_remedy(names)}")
            suspects |= dict.fromkeys(names)
    reasons = search.endpoints(np.flatnonzero(is_clinical))
    if names := [name for name in reasons if name not in suspects]:
        evidence = "".join(f" {name} {reasons[name]}." for name in names[:_ENOUGH] if reasons[name])
        warn(
            f"{listing(names, _ENOUGH)} looks like another endpoint.{evidence} What is not known when follow-up "
            f"begins leaks the outcome. {_remedy(names)}"
        )
    return [*suspects, *names]


def _remedy(names: list[str]) -> str:
    return f"Leave it out with: --ignore {shlex.join(names[: 3 * _ENOUGH])}"


class _Search:
    """Columns count along the coding, so a factor is one column however many dummies it has in X."""

    def __init__(self, X: Array, coding: Sequence[Coded], outcome: Outcome) -> None:
        self.X = X
        self.coding = coding
        self.names = np.array([each["column"] for each in coding], dtype=object)
        widths = [len(feature_names(each)) for each in coding]
        self.bounds = np.cumsum([0, *widths])
        self.owners = np.arange(len(coding)).repeat(widths)
        self.outcome = outcome
        self.event, self.time = columns_of(outcome)[:2]
        logs = np.log(self.time + self.time[self.time > 0].min(initial=1) / 2)
        targets = {"event": self.event * 1.0, "time": self.time, "time, in logs": logs}
        self.correlations = dict(zip(targets, _correlations(np.array(list(targets.values())), X), strict=True))

    def endpoints(self, columns: Array) -> dict[str, str]:
        """Return the suspects among some columns, each with what its values show, if anything."""
        is_related = np.abs(list(self.correlations.values())).max(0) * math.sqrt(len(self.X)) > _WORTH_A_LOOK
        related = np.intersect1d(self.owners[is_related], columns).tolist() if self.outcome.n_events else []
        reasons = {j: "" for j in columns.tolist() if self._has_an_endpoints_name(j)}
        reasons |= self._telling_levels(related)
        for j in related:
            if (is_same := self._equals_time(j)) is not None:
                reasons[j] = f"is the follow-up time in {is_same.mean():.0%} of the rows"
                reasons |= dict.fromkeys(self._status_of(is_same), f"looks like the status of {self.names[j]}")
        return {self.names[j]: reasons[j] for j in sorted(reasons)}

    def _values(self, j: int) -> Array:
        """Return a column's values. A factor's are the places of its levels."""
        part = self.X[:, self.bounds[j] : self.bounds[j + 1]]
        return part @ np.arange(1, part.shape[1] + 1)

    def _has_an_endpoints_name(self, j: int) -> bool:
        words = re.sub(r"[\W_]+", " ", key(self.names[j]))
        if re.fullmatch(_ENDPOINTS, words):  # EFS is also a gene
            return self.coding[j]["levels"] is not None or bool(np.isin(self._values(j), (0, 1)).all())
        return bool(_ENDPOINT.fullmatch(words))

    def _telling_levels(self, columns: list[int]) -> dict[int, str]:
        """Return a level whose rows are never censored though they are followed for long, or never have the event.

        A real risk factor can also give all its rows the event, but then early, before they could be censored.
        """
        if not columns or self.event.all():
            return {}
        events, censorings = (self._expected(flags) for flags in (self.event, ~self.event))
        enough = math.log(len(self.coding) / _FALSE_ALARM)
        reasons = {}
        for j in columns:
            levels, codes = np.unique(self._values(j), return_inverse=True)
            if len(levels) > _MOST_LEVELS and self.coding[j]["levels"] is None:
                continue
            sizes, observed, due_events, due_censorings = (
                np.bincount(codes, each) for each in (None, self.event, events, censorings)
            )
            if (always := (observed == sizes) & (due_censorings > enough)).any():
                reasons[j] = f"has a value whose {sizes[always].max()} rows all end in the event"
            elif (never := (observed == 0) & (due_events > _MISSING_EVENTS)).any():
                reasons[j] = f"has a value whose {sizes[never].max()} rows never end in the event"
        return reasons

    def _expected(self, endings: Array) -> Array:
        """Return, by row, how many such endings its time at risk would bring, were all rows alike."""
        outcome = with_columns(self.outcome, event=endings, weight=None, subject=None, competing=None)
        return endings - Residuals(outcome, "breslow", np.zeros(len(endings)), np.empty((0, len(endings)))).martingale()

    def _equals_time(self, j: int) -> Array | None:
        """Return the rows in which a column is the time, in its unit or another, if they are many."""
        values = self._values(j)
        is_usable = (values > 0) & (self.time > 0)
        ratios = np.log(np.divide(values, self.time, out=np.full(len(values), np.nan), where=is_usable))
        ordered = np.sort(ratios[is_usable])
        neighbours = ordered.searchsorted(ordered + _SAME_TIME) - ordered.searchsorted(ordered - _SAME_TIME)
        is_same = np.abs(ratios - ordered[neighbours.argmax()]) <= _SAME_TIME if len(ordered) else is_usable
        if is_same.mean() > _TIME_SHARE and len(np.unique(values[is_same])) > _ENOUGH:
            return is_same
        is_same = values == self.time
        is_shadow = self.correlations["time"][self.bounds[j]] > _SHADOW and (values <= self.time).all()
        return is_same if is_shadow and is_same.sum() > _ENOUGH else None

    def _status_of(self, is_same: Array) -> list[int]:
        """Return the columns of two values that say where an endpoint's time differs from the outcome's."""
        strength = np.abs(_correlations(is_same[None] * 1.0, self.X)[0])
        return [int(self.owners[j]) for j in np.flatnonzero(strength > _PARTNER) if len(np.unique(self.X[:, j])) == 2]


def _correlations(targets: Array, X: Array) -> Array:
    """Return (targets, columns) correlations, and 0 for a constant of either.

    Centring on a row leaves a constant exactly 0.
    """
    moved = targets - targets.mean(1, keepdims=True)
    products = np.zeros((len(targets), X.shape[1]))
    sums, squares = np.zeros((2, X.shape[1]))
    step = max(_BLOCK // X.shape[1], 1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for rows in (slice(begin, begin + step) for begin in range(0, len(X), step)):
            block = X[rows] - X[0]
            products += moved[:, rows] @ block
            sums += block.sum(0)
            squares += np.einsum("ij,ij->j", block, block)
        lengths = np.outer(np.linalg.norm(moved, axis=1), np.sqrt(squares - sums**2 / len(X)))
        return np.where((lengths > 0) & (np.ptp(targets, axis=1)[:, None] > 0), products / lengths, 0)
