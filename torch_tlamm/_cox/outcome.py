"""`Outcome`: validated survival data."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from .._devices import has_float64
from .._inputs.checks import Array, label_codes, to_numpy, to_tensor
from .._inputs.labels import SampleIds, aligned, index_of, positions_in
from .._inputs.types import Device, Values
from .columns import (
    Columns,
    checked_censoring_groups,
    checked_competing,
    checked_events,
    checked_intervals,
    checked_times,
    checked_weights,
    masses,
)
from .competing import check_competing
from .risk_sets import RiskSets, build_risk_sets

_BY_TICKET: WeakValueDictionary[int, Outcome] = WeakValueDictionary()


class Outcome:
    """Event indicators and times, checked once and sorted into risk sets.

    A row is at risk at t when `start < t <= time`, within its stratum. Times are compared exactly, in their own type.

    Args:
        event: True or 1 where the row ends in an event; False or 0 where it is censored.
        time: when the row ends.
        start: when the row enters the risk set, for late entry and time-varying covariates.
        strata: labels, numbers or text. Each stratum has its own baseline hazard.
        weight: case weights. A row of weight 0 is as if absent.
        subject: labels that tie rows to a subject, who then counts once however many rows it has.
        competing: True or 1 where the row ends by another cause, after which the event cannot happen. Every fit is
            then Fine and Gray's model of the event's cumulative incidence. Each subject must have one row.
        censoring_groups: with `competing`, labels of groups whose follow-up differs, such as arms or centres. The
            chance of being censored is then estimated within each, as by R's `crr(cengroup=)`.
        timefix: True merges times that differ only by round-off, as R's `coxph` does. By default they stay distinct,
            with a warning that False silences.

    `strata` may also be tuples or several columns. Series are matched by their index, with each other and with X.

    Raises:
        ValueError: if an event is not 0 or 1, a time is missing or negative, or a subject's intervals overlap within a
            stratum.

    Examples:
        >>> tl.Outcome(event=[1, 0, 1], time=[5, 8, 12], strata=["Leeds", "York", "York"])
        Outcome(3 rows, 2 events, strata)
    """

    _row_labels: Any = None
    _is_stacked = False  # its rows begin at landmarks, so a subject's may overlap

    def __init__(
        self,
        event: Values,
        time: Values,
        start: Values | None = None,
        strata: Values | None = None,
        weight: Values | None = None,
        subject: Values | None = None,
        *,
        competing: Values | None = None,
        censoring_groups: Values | None = None,
        timefix: bool | None = None,
    ) -> None:
        self.device = time.device if isinstance(time, Tensor) else torch.device("cpu")
        given = dict(
            zip(
                Columns._fields, (event, time, start, strata, weight, subject, competing, censoring_groups), strict=True
            )
        )
        labelled = [name for name, values in given.items() if index_of(values) is not None]
        if labelled:
            self._row_labels = index_of(given[labelled[0]])
            event, time, start, strata, weight, subject, competing, censoring_groups = (
                aligned(name, values, self._row_labels, labelled[0]) for name, values in given.items()
            )
        events = checked_events(event, time)
        rows = len(events)
        times = checked_times(time, rows)
        self._strata_labels: Array | None
        self._subject_labels: Array | None
        self._strata_labels, strata_codes = (None, None) if strata is None else label_codes("strata", strata, rows)
        self._subject_labels, subjects = (None, None) if subject is None else label_codes("subject", subject, rows)
        times, starts = checked_intervals(times, start, timefix)
        weights = None if weight is None else checked_weights(weight, rows)
        ended_otherwise = None if competing is None else checked_competing(competing, rows)
        if ended_otherwise is not None:
            check_competing(events, ended_otherwise, times, starts, subjects)
        groups = None if censoring_groups is None else checked_censoring_groups(censoring_groups, ended_otherwise)
        self._columns = Columns(events, times, starts, strata_codes, weights, subjects, ended_otherwise, groups)
        self._mass = masses(self._columns)
        self._on_device: dict[Any, Any] = {}
        self._take_ticket()

    def __len__(self) -> int:
        return len(self._mass)

    def __repr__(self) -> str:
        extras = [name for name in Columns._fields[2:] if getattr(self._columns, name) is not None]
        return f"Outcome({len(self)} rows, {self.n_events} events{''.join(f', {name}' for name in extras)})"

    def __getitem__(self, rows: slice | Values) -> Outcome:
        """Return the outcome of some rows, given as a slice, positions or a mask."""
        if not isinstance(rows, slice):
            is_mask = getattr(getattr(rows, "dtype", None), "kind", None) == "b"
            rows = np.atleast_1d(to_numpy(by_rows_of(self, "the mask", rows) if is_mask else rows))
            rows = rows if rows.size else rows.astype(np.intp)
        taken: list[Any] = [None if values is None else values[rows] for values in arguments_of(self)]
        part = outcome_like(self, Columns(*taken))
        part._row_labels = None if self._row_labels is None else self._row_labels[rows]
        return part.to(self.device)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_on_device": {}, "_ticket": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._take_ticket()

    def to(self, device: Device, non_blocking: bool = False) -> Outcome:
        """Return the same outcome, with its tensors on `device`. Times keep their type. The copy always blocks.

        Args:
            device: where its tensors are to appear.
            non_blocking: ignored; Lightning passes it.
        """
        if torch.device(device) == self.device:
            return self
        moved = copy.copy(self)
        moved.device = torch.device(device)
        moved._on_device = self._on_device
        return moved

    @property
    def event(self) -> Tensor:
        return self._tensor(self._columns.event)

    @property
    def time(self) -> Tensor:
        return self._tensor(self._columns.time)

    @property
    def start(self) -> Tensor | None:
        return None if self._columns.start is None else self._tensor(self._columns.start)

    @property
    def weight(self) -> Tensor | None:
        return None if self._columns.weight is None else self._tensor(self._columns.weight)

    @property
    def competing(self) -> Tensor | None:
        """Whether each row ends by another cause, if that was given."""
        return None if self._columns.competing is None else self._tensor(self._columns.competing)

    @property
    def strata(self) -> Array | None:
        """Each row's stratum label."""
        return None if self._strata_labels is None else self._strata_labels[self._columns.strata]

    @property
    def subject(self) -> Array | None:
        """Each row's subject label."""
        return None if self._subject_labels is None else self._subject_labels[self._columns.subject]

    @property
    def n_events(self) -> int:
        """The number of events in rows of positive weight."""
        return int(np.count_nonzero(self._columns.event & (self._mass > 0)))

    @cached_property
    def _risk_sets(self) -> RiskSets:
        return build_risk_sets(*self._columns[:5], *self._columns[6:])

    @cached_property
    def _total_mass(self) -> float:
        return float(self._mass.sum())

    def _take_ticket(self) -> None:
        _BY_TICKET[id(self)] = self
        self._ticket = torch.from_numpy(np.array(id(self)))

    def _tensor(self, values: Array) -> Tensor:
        stays = values.dtype == np.float64 and not has_float64(self.device)  # rounding would make false ties
        return to_tensor(values.copy(), "cpu" if stays else self.device)


# The package's own way into an `Outcome`. These are functions so that the class shows users only what is theirs.


def columns_of(outcome: Outcome) -> Columns:
    return outcome._columns


def mass_of(outcome: Outcome) -> Array:
    """Return each row's mass."""
    return outcome._mass


def total_mass_of(outcome: Outcome) -> float:
    return outcome._total_mass


def risk_sets_of(outcome: Outcome) -> RiskSets:
    return outcome._risk_sets


def strata_labels_of(outcome: Outcome) -> Array | None:
    """Return the strata's labels, sorted, each once."""
    return outcome._strata_labels


def subject_labels_of(outcome: Outcome) -> Array | None:
    """Return the subjects' labels, sorted, each once."""
    return outcome._subject_labels


def device_cache_of(outcome: Outcome) -> dict[Any, Any]:
    """Return a place for what is built from it on a device. It is not pickled."""
    return outcome._on_device


def by_rows_of(outcome: Outcome, name: str, values: Any) -> Any:
    """Return the values in the order of the outcome's rows, if both have labels."""
    return aligned(name, values, outcome._row_labels, "the outcome")


def in_order_of(outcome: Outcome, labels: Any) -> Outcome:
    """Return the outcome with X's row labels, and in their order if it has its own."""
    if labels is None or labels is outcome._row_labels or len(labels) != len(outcome):
        return outcome
    positions = positions_in("the outcome", outcome._row_labels, labels, "X")
    if positions is None and outcome._row_labels is not None and isinstance(labels, SampleIds):
        return outcome  # its own labels are those that an offset or groups would share
    ordered = copy.copy(outcome) if positions is None else outcome[positions]
    ordered._row_labels = labels
    return ordered


def ticket_of(outcome: Outcome) -> Tensor:
    """Return a tensor that stands for the outcome in a compiled graph, which is then not compiled anew for each."""
    return outcome._ticket


def by_ticket(ticket: Tensor) -> Outcome:
    return _BY_TICKET[int(ticket)]


def has_competing(outcome: Outcome) -> bool:
    """Return whether a row that counts ends by another cause."""
    competing = outcome._columns.competing
    return competing is not None and bool(outcome._mass[competing].any())


def outcome_like(outcome: Outcome, arguments: Columns) -> Outcome:
    """Return a new outcome from these arguments, whose subjects may overlap themselves if this one's may."""
    if outcome._is_stacked and arguments.subject is not None:
        return stacked(from_arguments(arguments._replace(subject=None)), arguments.subject)
    return from_arguments(arguments)


def stacked(outcome: Outcome, subject: Array) -> Outcome:
    """Return a fresh outcome without subjects as the rows of these, each of whom may be at risk in several at once."""
    outcome._subject_labels, codes = label_codes("subject", subject, len(outcome))
    outcome._columns = outcome._columns._replace(subject=codes)
    outcome._is_stacked = True
    outcome._mass = masses(outcome._columns, is_stacked=True)
    return outcome


def is_stacked(outcome: Outcome) -> bool:
    return outcome._is_stacked


def arguments_of(outcome: Outcome) -> tuple[Any, ...]:
    """Return host arrays from which `from_arguments` rebuilds the outcome, in the order of `Columns`."""
    return tuple(outcome._columns._replace(strata=outcome.strata, subject=outcome.subject))


def from_arguments(arguments: Sequence[Any]) -> Outcome:
    """Return an outcome from the leading fields of `Columns`, with the times left as they are."""
    return Outcome(**dict(zip(Columns._fields, arguments, strict=False)), timefix=False)


def restricted(outcome: Outcome, mask: Array) -> Outcome:
    """Return the same rows, with weight 0 outside the mask."""
    weight = outcome._columns.weight
    part = copy.copy(outcome)
    for cached in ("_risk_sets", "_total_mass"):
        part.__dict__.pop(cached, None)
    part._columns = outcome._columns._replace(weight=mask * (1.0 if weight is None else weight))
    part._mass = masses(part._columns, part._is_stacked)
    return part
