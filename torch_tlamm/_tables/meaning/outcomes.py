"""A table's outcome: which rows have one, and what it is."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._cox.outcome import Outcome, columns_of
from ..._cox.units import units_of
from ..._inputs.checks import Array, listing
from ...metrics._censoring import uncensored_curve
from ..rows.missing import refuse_words
from ..spec import TableSpec
from ..table import Table
from . import follow_up
from .doubts import warn_of_sentinels
from .events import Events, read_events

_LABELS = ("strata", "subject", "censoring_groups")


@dataclass
class OutcomeColumns:
    """By role: numbers with NaN, or labels with None, where a value is missing."""

    values: dict[str, Array]
    names: dict[str, str]
    used: set[int]  # the table's columns
    events: Events
    origin: str | None  # the column of dates from which the times count

    def meaning(self, rows: Array) -> str:
        counted = "" if self.origin is None else f" Follow-up is the days from {self.origin!r}."
        return self.events.describe(self.names["event"], rows) + counted

    def endings(self) -> list[tuple[str, str]]:
        """Return, for each row, something that is equal where the rows end alike."""
        return [
            (repr(time), label or "")
            for time, label in zip(self.values["time"].tolist(), self.events.labels, strict=True)
        ]

    def missing(self) -> dict[str, Array]:
        """Return flags for the missing values, by column name."""
        return {
            self.names[role]: np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)
            for role, values in self.values.items()
        }

    def empty_intervals(self) -> Array:
        """Return flags for the rows that end no later than they start."""
        return self.values.get("start", -np.inf) >= self.values["time"]

    def outcome(self, rows: Array, lines: Array, spec: TableSpec) -> Outcome:
        given: dict[str, Any] = {role: values[rows] for role, values in self.values.items() if role != "offset"}
        try:
            return Outcome(**given, timefix=spec.timefix or None)
        except ValueError as error:

            def in_file(found: re.Match[str]) -> str:
                return listing(lines[rows][[*map(int, found[0].split(","))]])

            message = re.sub(r"(?<=in rows )[\d, ]*\d", in_file, str(error))
            message += " To do that, pass --missing drop." * message.startswith("start >= time")
            raise ValueError(f"In {spec.outcomes or spec.table}: {message}") from None


def read_outcome_columns(table: Table, spec: TableSpec) -> OutcomeColumns:
    roles = {role: table.find(name, f"--{role.replace('_', '-')}") for role, name in spec.roles.items()}
    times = [table.find(name, "--time") for name in spec.time]
    if roles["event"] in times:
        raise ValueError("--time and --event name the same column. Give each its own.")
    events = read_events(table, roles["event"], spec.event_value, spec.competing_value)
    event, competing, _ = events
    spans = [*times, *([roles["start"]] if "start" in roles else [])]
    if "origin" in roles:
        found = follow_up.days_since(table, roles["origin"], spans, spec.date_format)
    else:
        found = follow_up.durations(table, spans, "start" in roles)
        warn_of_sentinels(table, times)
    names = {role: table.names[j] for role, j in roles.items()} | {"time": " or ".join(table.names[j] for j in times)}
    values = {"time": follow_up.first_given(found[:, : len(times)]), "event": event}
    follow_up.refuse_one_sided(table, names["time"], values["time"], event)
    if competing is not None:
        values["competing"] = competing
        names["competing"] = names["event"]
    if "start" in roles:
        values["start"] = found[:, -1]
    refuse_words(table, [roles[role] for role in ("weight", "offset") if role in roles])
    values |= {role: table.numbers[:, roles[role]].copy() for role in ("weight", "offset") if role in roles}
    values |= {role: np.array(table.level_keys(roles[role]), object) for role in _LABELS if role in roles}
    roles.pop("censoring_groups", None)  # an arm is a feature too
    return OutcomeColumns(values, names, {*roles.values(), *times}, events, spec.origin)


def count_outcome(outcome: Outcome) -> str:
    n_subjects = units_of(outcome).max() + 1
    rows = f"{len(outcome)} rows" + (f" of {n_subjects} subjects" if n_subjects < len(outcome) else "")
    competing = "" if outcome.competing is None else f", {int(outcome.competing.sum())} competing events"
    return f"{rows}, {outcome.n_events} events{competing}"


def describe_follow_up(outcome: Outcome) -> str:
    """Return a description of each subject's time at risk.

    The median is by the reverse Kaplan-Meier method, or else the plain one.
    """
    event, time, start, _, weight, subject, competing = columns_of(outcome)[:7]
    units = units_of(outcome)
    spans = np.bincount(units, time - (0 if start is None else start))
    order = np.lexsort((time, units))
    last = order[np.append(np.diff(units[order]) != 0, True)]
    ended = event if competing is None else event | competing
    times, uncensored = uncensored_curve(
        Outcome(ended[last], spans, weight=None if weight is None else weight[last], timefix=False)
    )
    reached = times[uncensored <= 0.5]
    median = f"{reached[0]:.6g} by reverse Kaplan-Meier" if len(reached) else f"{np.median(spans):.6g} as observed"
    by_row = (
        " That is by row; for each subject's, name them with --subject."
        if start is not None and subject is None
        else ""
    )
    return f"Median follow-up is {median}, and the longest {spans.max():.6g}.{by_row}"
