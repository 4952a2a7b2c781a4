"""A table's outcome: which rows have one, and what it is."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._cox.outcome import Outcome, columns_of
from .._inputs import Array, listing
from ..metrics._censoring import kaplan_meier
from . import coding as codes
from . import follow_up
from .doubts import warn_of_sentinels
from .events import read_events
from .spec import TableSpec
from .table import Table


@dataclass
class OutcomeColumns:
    """By role: numbers with NaN, or labels with None, where a value is missing."""

    values: dict[str, Array]
    names: dict[str, str]
    used: set[int]  # the table's columns
    meaning: str

    def missing(self) -> dict[str, Array]:
        """By column name."""
        return {
            self.names[role]: np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)
            for role, values in self.values.items()
        }

    def outcome(self, rows: Array, lines: Array, spec: TableSpec) -> Outcome:
        given: dict[str, Any] = {role: values[rows] for role, values in self.values.items() if role != "offset"}
        try:
            return Outcome(**given, timefix=spec.timefix or None)
        except ValueError as error:

            def in_file(found: re.Match[str]) -> str:
                return listing(lines[rows][[*map(int, found[0].split(","))]])

            message = re.sub(r"(?<=in rows )[\d, ]*\d", in_file, str(error))
            raise ValueError(f"In {spec.outcomes or spec.table}: {message}") from None


def read_outcome_columns(table: Table, spec: TableSpec) -> OutcomeColumns:
    roles = {role: table.find(name, f"--{role}") for role, name in spec.roles.items()}
    times = [table.find(name, "--time") for name in spec.time]
    if roles["event"] in times:
        raise ValueError("--time and --event name the same column. Give each its own.")
    event, meaning = read_events(table, roles["event"], spec.event_value)
    spans = [*times, *([roles["start"]] if "start" in roles else [])]
    if "origin" in roles:
        found = follow_up.days_since(table, roles["origin"], spans, spec.date_format)
        meaning += f" Follow-up is the days from {spec.origin!r}."
    else:
        found = follow_up.durations(table, spans, "start" in roles)
        warn_of_sentinels(table, times)
    names = {role: table.names[j] for role, j in roles.items()} | {"time": " or ".join(table.names[j] for j in times)}
    values = {"time": follow_up.first_given(found[:, : len(times)]), "event": event}
    follow_up.refuse_one_sided(table, names["time"], values["time"], event)
    if "start" in roles:
        values["start"] = found[:, -1]
    codes.refuse_words(table, [roles[role] for role in ("weight", "offset") if role in roles])
    values |= {role: table.numbers[:, roles[role]].copy() for role in ("weight", "offset") if role in roles}
    values |= {
        role: np.array(codes.level_keys(table, roles[role]), object) for role in ("strata", "subject") if role in roles
    }
    return OutcomeColumns(values, names, {*roles.values(), *times}, meaning)


def describe_follow_up(outcome: Outcome) -> str:
    """The median is by the reverse Kaplan-Meier method, or else the plain one."""
    times, uncensored = kaplan_meier(outcome, reverse=True) if outcome.start is None else (np.empty(0), np.empty(0))
    reached = times[uncensored <= 0.5]
    time = columns_of(outcome).time
    median = f"{reached[0]:.6g} by reverse Kaplan-Meier" if len(reached) else f"{np.median(time):.6g} as observed"
    return f"Median follow-up is {median}, and the longest {time.max():.6g}."
