"""`Outcome`: validated survival data."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs import Array, finite_vector, label_codes, listing, refuse_rows, to_numpy, to_tensor, vector
from .risk_sets import RiskSets, build_risk_sets


class Columns(NamedTuple):
    """An outcome's host arrays. Strata and subjects are codes into their sorted labels."""

    event: Array
    time: Array
    start: Array | None
    strata: Array | None
    weight: Array | None
    subject: Array | None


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
    """

    def __init__(
        self, event: Any, time: Any, start: Any = None, strata: Any = None, weight: Any = None, subject: Any = None
    ) -> None:
        self.device = time.device if isinstance(time, Tensor) else torch.device("cpu")
        event = _events(event, time)
        rows = len(event)
        time = finite_vector("time", time, rows).copy()
        if time.dtype.kind == "b":
            raise ValueError("time is boolean, so event and time look swapped. The order is (event, time).")
        refuse_rows(time < 0, "time is negative", "Measure time from the start of follow-up.")
        if start is not None:
            start = finite_vector("start", start, rows).copy()
            refuse_rows(start >= time, "start >= time", "A row covers (start, time], so drop the empty ones.")
        if weight is not None:
            weight = finite_vector("weight", weight, rows).astype(np.float64)
            refuse_rows(weight < 0, "weight is negative", "Use 0 to leave a row out.")
        self._strata_labels = self._subject_labels = None
        if strata is not None:
            self._strata_labels, strata = label_codes("strata", strata, rows)
        if subject is not None:
            self._subject_labels, subject = label_codes("subject", subject, rows)
        self._columns = Columns(event, time, start, strata, weight, subject)
        self._mass = _masses(self._columns)
        self._on_device: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self._mass)

    def __repr__(self) -> str:
        extras = [name for name in Columns._fields[2:] if getattr(self._columns, name) is not None]
        return f"Outcome({len(self)} rows, {self.n_events} events{''.join(f', {name}' for name in extras)})"

    def __getitem__(self, rows: Any) -> "Outcome":
        """The outcome of some rows, given as a slice, positions or a mask."""
        if not isinstance(rows, slice):
            rows = np.atleast_1d(to_numpy(rows))
            rows = rows if rows.size else rows.astype(np.intp)
        return Outcome(*(None if values is None else values[rows] for values in self._arguments())).to(self.device)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_on_device": {}}

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Outcome":
        """The same outcome, with its tensors on `device`. Times keep their type. The copy always blocks."""
        if torch.device(device) == self.device:
            return self
        moved = copy.copy(self)
        moved.device, moved._on_device = torch.device(device), self._on_device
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
        return build_risk_sets(*self._columns[:5])

    @cached_property
    def _total_mass(self) -> float:
        return float(self._mass.sum())

    def _tensor(self, values: Array) -> Tensor:
        stays = self.device.type == "mps" and values.dtype == np.float64  # rounding would make false ties
        return to_tensor(values.copy(), "cpu" if stays else self.device)

    def _arguments(self) -> tuple[Any, ...]:
        """Host arrays that rebuild this outcome."""
        event, time, start, _, weight, _ = self._columns
        return event, time, start, self.strata, weight, self.subject

    def _only(self, mask: Array) -> "Outcome":
        """The same rows, with weight 0 outside the mask."""
        weight = self._columns.weight
        part = copy.copy(self)
        for cached in ("_risk_sets", "_total_mass"):
            part.__dict__.pop(cached, None)
        part._columns = self._columns._replace(weight=mask * (1.0 if weight is None else weight))
        part._mass = _masses(part._columns)
        return part

    def _units(self) -> Array:
        """Codes from 0 for what must stay together in a fold or batch: subjects, or else rows."""
        return np.arange(len(self)) if self._columns.subject is None else self._columns.subject


def require_outcome(outcome: Any) -> Outcome:
    if not isinstance(outcome, Outcome):
        raise TypeError(f"Expected an Outcome, got {type(outcome).__name__}. Build one with tl.Outcome(event, time).")
    return outcome


def as_outcome(first: Any, time: Any = None, *rest: Any) -> Outcome:
    """An `Outcome` from either itself or its constructor's arguments."""
    if not isinstance(first, Outcome):
        return require_outcome(first) if time is None else Outcome(first, time, *rest)
    if time is not None or [value for value in rest if value is not None]:
        raise TypeError("An Outcome already holds time, start, strata, weight and subject. Pass them when building it.")
    return first


def concatenate(outcomes: Sequence[Outcome]) -> Outcome:
    """The rows of several outcomes, one after another."""
    filled = [outcome for outcome in outcomes if len(outcome)] or [outcomes[0]]
    if len(filled) == 1:
        return filled[0]
    merged = []
    for name, parts in zip(Columns._fields, zip(*(part._arguments() for part in filled), strict=True), strict=True):
        given = [part for part in parts if part is not None]
        if 0 < len(given) < len(parts):
            raise ValueError(f"Some batches or ranks give {name} and others do not. Give it in all or none.")
        merged.append(np.concatenate(given) if given else None)
    return Outcome(*merged)


def _events(event: Any, time: Any) -> Array:
    event = finite_vector("event", event)
    if event.dtype.kind == "b":
        return event.copy()
    happened = event == 1
    if np.count_nonzero(happened) == np.count_nonzero(event):
        return happened
    values = np.unique(event)
    if set(values[:3].tolist()) <= {1, 2}:
        raise ValueError("event is coded 1/2, but must be 0/1. If 2 marks an event, pass event == 2.")
    if np.isin(vector("time", time), (0, 1)).all():
        raise ValueError("event is not 0/1 but time is, so event and time look swapped. The order is (event, time).")
    raise ValueError(
        f"event must be 0/1 or boolean, but holds {listing(values)}, first in row "
        f"{np.flatnonzero((event != 0) & ~happened)[0]}. Pass a comparison such as status == 1."
    )


def _masses(columns: Columns) -> Array:
    """Each row's weight times its share of its subject's time at risk."""
    _, time, start, _, weight, subject = columns
    mass = np.ones(len(time)) if weight is None else weight.copy()
    if subject is None:
        return mass
    rows = time.argsort()
    rows = rows[mass[rows] > 0]
    rows = rows[subject[rows].argsort(kind="stable")]
    earlier, later = rows[:-1], rows[1:]
    clash = subject[earlier] == subject[later]
    if start is not None:
        clash &= start[later] < time[earlier]
    overlapping = np.zeros(len(time), dtype=bool)
    overlapping[earlier[clash]] = overlapping[later[clash]] = True
    refuse_rows(overlapping, "A subject's intervals overlap", "Give each row a start at or after the last one's time.")
    if start is not None:
        span = time[rows] - start[rows] if time.dtype.kind != "f" else time[rows].astype(np.float64) - start[rows]
        mass[rows] *= span / np.bincount(subject[rows], span)[subject[rows]]
    return mass
