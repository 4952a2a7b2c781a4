"""The flags for dated records and for landmarks."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._cox.landmarks import at_risk, checked_landmarks
from .._cox.outcome import Outcome, columns_of
from .._inputs import timelines
from .._inputs.checks import Array, is_number, number
from .._inputs.coding import FILE_RULES, Coded, spelled
from .._model.model import CoxModel
from .._tables.cohort import Cohort, NewRows
from .._tables.meaning.outcomes import count_outcome
from .._tables.meaning.records import read_records
from .._tables.spec import TableSpec
from ..data import at_landmarks, from_records
from .models import parse_times
from .procedure import Procedure, features_of

_NOT_WITH_HISTORIES = ("group_factors", "standardize", "allow_absent", "competing_value")


def with_records(cohort: Cohort, settings: dict[str, Any], model: CoxModel | None = None) -> Cohort:
    """Return the cohort on start-stop rows, with the table's features beside those of --records, if that is given."""
    shape = _shape_of_features(settings, model)
    if shape is None:
        return cohort
    subjects = cohort.outcome.subject
    if subjects is None or len(set(subjects)) < len(subjects) or not isinstance(cohort.X, np.ndarray):
        raise ValueError("With --records, the table has one row for each patient, and --subject names their ids.")
    fixed = pd.DataFrame(cohort.X, subjects, cohort.names)
    X, rows = from_records(read_records(settings["records"], cohort.spec), cohort.outcome, fixed, **shape)
    added = X.columns[len(cohort.names) :]
    return replace(
        cohort,
        X=X,  # type: ignore[arg-type]
        names=X.columns,
        outcome=rows,
        offset=None if cohort.offset is None else cohort.offset[X.owner],
        penalty_factor=np.append(cohort.penalty_factor, np.ones(len(added))),
        coding=cohort.coding + [Coded(column=name, levels=None, fill=None) for name in added],
        understood=[*cohort.understood, f"The records add {len(added)} features, and make {count_outcome(rows)}."],
        is_covariate=np.append(cohort.is_covariate, np.zeros(len(added), bool)),
        ids=None,
    )


def known_by(rows: NewRows, given: Any, settings: dict[str, Any], spec: TableSpec, model: CoxModel) -> Any:
    """Return each new patient's features from the records up to the given time, or None for a model without any."""
    shape = _shape_of_features(settings, model)
    if shape is None:
        return None
    subjects = np.array([spelled(float(each) if is_number(each) else each, FILE_RULES) for each in rows.ids], object)
    if rows.id_name == "row" or len(set(subjects)) < len(subjects):
        raise ValueError("With --records, the table has one row for each patient, and --id names their ids.")
    today = np.zeros(len(subjects)) + (0 if given is None else given)
    until = Outcome(today < 0, np.nextafter(today, np.inf), subject=subjects, timefix=False)
    records = read_records(settings["records"], spec)
    is_known = records["time"].fillna(-np.inf) <= records["subject"].map(pd.Series(today, subjects))
    if len(records) and not records["subject"].isin(subjects).any():
        raise ValueError(f"No subject in {settings['records']} is among the table's {rows.id_name!r}. Check --id.")
    X, _ = from_records(records[is_known], until, pd.DataFrame(rows.X, subjects, rows.names), **shape)
    return X[np.flatnonzero(np.diff(X.owner, append=-1))]


def _shape_of_features(settings: dict[str, Any], model: CoxModel | None) -> dict[str, Any] | None:
    """Return `from_records`' windows and delay: the flags' for a fit, and else the model's. None without records."""
    recipe = None if model is None else model.metadata.get(timelines.KEY)
    if model is not None and (recipe is None) != (settings["records"] is None):
        raise ValueError("Pass --records if, and only if, the model was fitted with dated records.")
    if settings["records"] is None:
        if settings.get("windows") or settings.get("delay"):
            raise ValueError("--windows and --delay describe dated records. Name their file with --records.")
        return None
    _refuse_beside("--records", settings)
    if recipe is not None:
        return {"windows": recipe["windows"], "delay": recipe["delay"]}
    return {"windows": parse_times(settings["windows"] or [], "--windows"), "delay": settings["delay"] or 0}


def _refuse_beside(flag: str, settings: dict[str, Any]) -> None:
    if clashing := [name for name in _NOT_WITH_HISTORIES if settings.get(name)]:
        raise ValueError(f"{flag} cannot be combined with --{clashing[0].replace('_', '-')}. Leave one of them out.")


class Landmarks:
    """What --landmarks and --horizon ask for. As a method of `evaluate`, it stacks the training rows and fits them."""

    ignores_weightless_rows = True

    def __init__(self, cohort: Cohort, settings: dict[str, Any]) -> None:
        if not settings["landmarks"] or settings["horizon"] is None or settings["times"]:
            raise ValueError("Pass --landmarks together with --horizon, and without --times.")
        if cohort.outcome.subject is None:
            raise ValueError("--landmarks needs --subject, to follow each patient from one row to the next.")
        _refuse_beside("--landmarks", settings)
        self.cohort = cohort
        self.settings = settings
        self.times: Array = checked_landmarks(parse_times(settings["landmarks"], "--landmarks"))
        self.horizon = number("--horizon", settings["horizon"], 0, above=True)

    @classmethod
    def of(cls, cohort: Cohort, settings: dict[str, Any]) -> "Landmarks | None":
        return cls(cohort, settings) if settings["landmarks"] or settings["horizon"] is not None else None

    @property
    def options(self) -> dict[str, Any]:
        """For `evaluate`."""
        return {"landmarks": self.times, "horizon": self.horizon, "times": None}

    @property
    def curve_times(self) -> list[float]:
        """At which the report gives the baseline curve."""
        last = columns_of(self.cohort.outcome).time.max()
        return [each for each in np.union1d(self.times, self.times + self.horizon).tolist() if each <= last]

    def procedure(self, outcome: Outcome) -> Procedure:
        """Return the fit of the stacked rows that have weight in this outcome."""
        cohort = self.cohort
        X, stacked = at_landmarks(cohort.X, outcome, self.times, self.horizon)  # type: ignore[arg-type]
        offset = None if cohort.offset is None else cohort.offset[at_risk(outcome, self.times).row]
        return Procedure(replace(cohort, X=X, outcome=stacked, offset=offset, ids=None), self.settings)  # type: ignore[arg-type]

    def __call__(self, X: Any, outcome: Outcome, **given: Any) -> CoxModel:
        procedure = self.procedure(outcome)
        return procedure(features_of(procedure.cohort), procedure.cohort.outcome)
