"""Features and outcome from files, for fitting and for prediction."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._coding import Coded, feature_names
from .._cox.outcome import Outcome, columns_of
from .._inputs import Array, listing
from .._warnings import warn
from . import coding as codes
from .events import read_events
from .join import read_samples
from .spec import TableSpec
from .table import Table

RECIPE_VERSION = 1
_LEAK = 0.98  # correlation with the time or the event


@dataclass(frozen=True)
class Cohort:
    X: Array
    names: list[str]
    outcome: Outcome
    offset: Array | None
    penalty_factor: Array
    coding: list[Coded]
    spec: TableSpec
    notes: list[str]

    def recipe(self, support: Array) -> dict[str, Any]:
        """What prediction needs to read a new table: plain values, stored with the model."""
        used = {self.names[j] for j in support}
        roles = {role: getattr(self.spec, role) for role in ("id", "strata", "offset")}
        columns = [each for each in self.coding if used.intersection(feature_names(each))]
        return {"version": RECIPE_VERSION, **roles, "na_values": list(self.spec.na_values), "columns": columns}


@dataclass(frozen=True)
class NewRows:
    X: Array
    names: list[str]
    ids: list[str]
    id_name: str
    strata: list[Any] | None
    offset: Array | None
    notes: list[str]


def read_cohort(spec: TableSpec) -> Cohort:
    if spec.time is None or spec.event is None:
        raise ValueError("Name the outcome's columns with --time and --event.")
    table, id_column, notes = read_samples(spec, [*spec.roles.values(), *spec.unpenalised, *spec.covariates])
    roles = {role: table.find(name, f"--{role}") for role, name in spec.roles.items()}
    if roles["time"] == roles["event"]:
        raise ValueError("--time and --event name the same column. Give each its own.")
    skipped = {id_column, *roles.values()}
    for name in spec.ignore:
        skipped.update(table.matches(name) or [table.find(name, "--ignore")])
    free, categorical, _ = (
        {table.find(name, f"--{flag}") for name in getattr(spec, flag)}
        for flag in ("unpenalised", "categorical", "covariates")
    )
    event = read_events(table, roles["event"], spec.event_value)
    codes.refuse_words(table, [roles[role] for role in ("time", "start", "weight", "offset") if role in roles])
    columns, coded = codes.choose_columns(table, [j for j in range(len(table.names)) if j not in skipped], categorical)
    if free - set(columns):
        raise ValueError(
            f"--unpenalised names {listing([table.names[j] for j in free - set(columns)])}, which is not a feature."
        )

    rows = _usable_rows(table, list(roles.values()), columns, spec.missing, notes)
    table = table.take(rows)
    event = event[rows]
    coding = codes.learn_coding(table, columns, coded, spec.missing == "impute")
    X = codes.apply_coding(table, columns, coding)
    names = [feature_names(each) for each in coding]
    if not X.shape[1]:
        raise ValueError(
            f"{table.source} has no feature columns besides the outcome. If samples are its columns, use --transpose."
        )
    factor = np.repeat([float(j not in free) for j in columns], [len(each) for each in names])
    values = {role: table.numbers[:, j].copy() for role, j in roles.items()}
    labels: dict[str, Any] = {
        role: codes.level_keys(table, roles[role]) for role in ("strata", "subject") if role in roles
    }
    try:
        outcome = Outcome(event, values["time"], values.get("start"), weight=values.get("weight"), **labels)
    except ValueError as error:
        in_file = re.sub(
            r"(?<=in rows )[\d, ]*\d", lambda found: listing(table.lines[[*map(int, found[0].split(","))]]), str(error)
        )
        raise ValueError(f"In {spec.outcomes or table.source}: {in_file}") from None
    cohort = Cohort(
        X, [name for each in names for name in each], outcome, values.get("offset"), factor, coding, spec, notes
    )
    _warn_of_leaks(cohort)
    return cohort


def read_new_rows(spec: TableSpec, recipe: dict[str, Any]) -> NewRows:
    """Only the columns that the model uses must be there."""
    if recipe["version"] > RECIPE_VERSION:
        raise ValueError("This model's table coding is from a newer release. Upgrade torch_tlamm.")
    coding = recipe["columns"]
    roles = {role: recipe[role] for role in ("strata", "offset") if recipe[role]}
    wanted = [each["column"] for each in coding] + list(roles.values())
    table, id_column, notes = read_samples(spec, wanted, [recipe["id"]] if recipe["id"] else [])
    absent = [name for name in wanted if not table.matches(name)]
    if absent:
        turned = " If samples are its columns, use --transpose." if len(absent) == len(wanted) else ""
        raise ValueError(
            f"{table.source} lacks the model's columns {listing(absent, 8)}. Add them under those names.{turned}"
        )
    found = [table.find(name, "") for name in wanted]
    columns = found[: len(coding)]
    place = dict(zip(roles, found[len(coding) :], strict=True))
    numeric = [j for j, each in zip(columns, coding, strict=True) if each["levels"] is None]
    codes.refuse_words(table, numeric + ([place["offset"]] if "offset" in place else []))
    if spec.missing == "impute" and any(each["fill"] is None for each in coding):
        raise ValueError("This model stores no values to impute. Use --missing drop, or fit it with --missing impute.")
    table = table.take(_usable_rows(table, list(place.values()), columns, spec.missing, notes))
    if id_column is None:
        guess = [0] if table.word_counts[0] and 0 not in found else [None]
        id_column = (table.matches(recipe["id"] or "id") or guess)[0]
    ids = table.lines.tolist() if id_column is None else table.labels(id_column)
    return NewRows(
        X=codes.apply_coding(table, columns, coding),
        names=[name for each in coding for name in feature_names(each)],
        ids=[str(each or "") for each in ids],
        id_name="row" if id_column is None else table.names[id_column] or "id",
        strata=codes.level_keys(table, place["strata"]) if "strata" in place else None,
        offset=table.numbers[:, place["offset"]] if "offset" in place else None,
        notes=notes,
    )


def _usable_rows(table: Table, required: list[int], features: list[int], policy: str, notes: list[str]) -> Array:
    """Rows are dropped under either flag if the outcome is missing, since that cannot be imputed."""
    missing = codes.find_missing(table, required + features)
    if policy == "error":
        codes.refuse_missing(table, required + features, missing, "Use --missing drop or --missing impute.")
    dropped = (missing if policy == "drop" else missing[:, : len(required)]).any(1)
    if dropped.all():
        codes.refuse_missing(
            table, required + features, missing, "No row would be left. Use --ignore on the worst columns."
        )
    if dropped.any():
        notes.append(f"Dropped {dropped.sum()} of {len(table)} rows with missing values.")
    if missing[~dropped].any():
        notes.append(f"Imputed {missing[~dropped].sum()} missing values.")
    return np.flatnonzero(~dropped)


def _warn_of_leaks(cohort: Cohort) -> None:
    event, time = columns_of(cohort.outcome)[:2]
    targets = {"event": event * 1.0, "time": time, "time, in logs": np.log(time + time[time > 0].min(initial=1) / 2)}
    with np.errstate(invalid="ignore", divide="ignore"):
        centred = cohort.X - cohort.X.mean(0)
        lengths = np.sqrt(np.einsum("ij,ij->j", centred, centred))
        reported = np.zeros(len(lengths), dtype=bool)
        for name, target in targets.items():
            moved = target - target.mean()
            close = (np.abs(np.einsum("i,ij->j", moved, centred)) > _LEAK * lengths * np.linalg.norm(moved)) & ~reported
            if close.any() and len(time) > 10 and moved.any():
                reported |= close
                warn(
                    f"{listing([cohort.names[j] for j in np.flatnonzero(close)])} all but equals the {name}, so it "
                    "probably leaks the outcome. Leave it out with --ignore."
                )
