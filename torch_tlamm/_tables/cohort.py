"""Features and outcome from files, for fitting and for prediction."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._cox.outcome import Outcome
from .._cox.units import units_of
from .._genotypes.genotypes import Genotypes
from .._inputs.checks import Array, number
from .._inputs.coding import FILE_RULES, Coded, apply_coding, feature_names, learn_coding, names_and_sources
from .._warnings import warn
from .formats.plink import beside_columns
from .meaning import doubts
from .meaning.columns import choose_features, find_model_columns
from .meaning.leaks import find_leaks
from .meaning.outcomes import OutcomeColumns, count_outcome, describe_follow_up, read_outcome_columns
from .rows import histories
from .rows.join import Samples, read_samples
from .rows.missing import find_missing, refuse_words, usable_rows
from .rows.patients import id_columns, one_row_each, owners_of_intervals, patient_column
from .rows.row_filter import columns_that_choose, refuse_several_endpoints, without_normal_tissue
from .spec import TableSpec
from .table import Table

RECIPE_VERSION = 3
OUTCOME_SETTINGS = (
    "time",
    "event",
    "event_value",
    "competing_value",
    "origin",
    "date_format",
    "timefix",
    "start",
    "visit",
    "weight",
    "subject",
)


@dataclass(frozen=True)
class Cohort:
    X: Array | Genotypes
    names: list[str]
    outcome: Outcome
    offset: Array | None
    penalty_factor: Array
    coding: list[Coded]
    spec: TableSpec
    notes: list[str]  # what was matched, dropped and imputed
    understood: list[str]  # the outcome's meaning, and the counts
    is_covariate: Array  # flags the features that were asked for by name
    patients: list[str] | None  # where some have several rows, and no subject was named
    ids: list[str] | None  # of the rows, where a column names each once
    n_read: int  # samples in the file
    leaks: tuple[str, ...] = ()  # the columns that are suspected of leaking the outcome

    @classmethod
    def of_outcome(cls, outcome: Outcome, spec: TableSpec) -> "Cohort":
        """Return one without features, for a report on data that did not come from a table."""
        none = np.empty(0)
        understood = [f"{count_outcome(outcome)}.", describe_follow_up(outcome)]
        X = np.empty((len(outcome), 0))
        return cls(X, [], outcome, None, none, [], spec, [], understood, none.astype(bool), None, None, len(outcome))

    def recipe(self, support: Array) -> dict[str, Any]:
        """Return what is needed to read a new table: plain values, stored with the model."""
        used = {self.names[j] for j in support}
        roles = {role: getattr(self.spec, role) for role in ("id", "strata", "offset")}
        return {
            "version": RECIPE_VERSION,
            **roles,
            "na_values": list(self.spec.na_values),
            "columns": [each for each in self.coding if used.intersection(feature_names(each))],
            "covariates": [name for name in np.array(self.names)[self.is_covariate].tolist() if name in used],
            "outcome": {name: getattr(self.spec, name) for name in OUTCOME_SETTINGS},
        }


@dataclass(frozen=True)
class NewRows:
    X: Array | Genotypes
    names: list[str]
    ids: list[str]
    id_name: str
    strata: list[Any] | None
    offset: Array | None
    given: Array | None
    notes: list[str]


def read_recipe(recipe: dict[str, Any]) -> dict[str, Any]:
    """Return the recipe in today's format.

    Format 1 did not keep the outcome's columns, and format 2 had no competing events.
    """
    if recipe["version"] > RECIPE_VERSION:
        raise ValueError("This model's table coding is from a newer release. Upgrade torch_tlamm.")
    return {"outcome": {}, "covariates": [], **recipe}


def read_cohort(spec: TableSpec) -> Cohort:
    """Return the cohort for a fit. It chooses the features, and learns their coding."""
    samples, given = _read_with_outcome(spec, [])
    own = spec.renamed(samples.renamed)
    roles = given.used | {j for name in columns_that_choose(spec) for j in _if_constant(samples.table, name)}
    samples = _with_patients_found(samples, given, spec)
    table, columns, factors = choose_features(samples, own, roles)
    rows = _rows_to_use(samples._replace(table=table), given, columns, own)
    table = rows.table
    coding = learn_coding(table, [table.names[j] for j in columns], factors, FILE_RULES, spec.missing == "impute")
    X: Any = apply_coding(table, coding)
    is_clinical = (np.array(columns) >= samples.n_own) | (not table.is_turned and table.described is None)
    leaks = find_leaks(X, coding, rows.outcome, is_clinical)
    if table.genotypes is not None:
        n_covariates = X.shape[1]
        X = _with_common_variants(table.genotypes, X, coding, spec, samples.notes)
        coding = coding + [Coded(column=name, levels=None, fill=None) for name in X.feature_names[n_covariates:]]
    elif spec.min_maf or spec.max_missing < 1:
        raise ValueError(f"--min-maf and --max-missing are for PLINK files, and {table.source} is not one.")
    if not X.shape[1] and spec.records is None:
        raise ValueError(
            f"{table.source} has no feature columns besides the outcome. If samples are its columns, use --transpose."
        )
    return replace(_cohort(X, coding, rows, samples, spec), leaks=tuple(leaks))


def read_cohort_for(recipe: dict[str, Any], spec: TableSpec) -> Cohort:
    """Return the cohort for scoring a fitted model. The features are the model's, coded as they were for it."""
    samples, given = _read_with_outcome(spec, [each["column"] for each in recipe["columns"]])
    own = spec.renamed(samples.renamed)
    coding, columns = find_model_columns(samples.table, recipe, own)
    rows = _rows_to_use(samples, given, columns, own)
    X: Any = apply_coding(rows.table, coding, spec.allow_absent)
    if rows.table.genotypes is not None:
        X = beside_columns(rows.table.genotypes, X, coding)
        coding = recipe["columns"]
    return _cohort(X, coding, rows, samples, spec)


class _Rows(NamedTuple):
    table: Table
    outcome: Outcome
    offset: Array | None
    patients: list[str] | None
    meaning: str


def _read_with_outcome(spec: TableSpec, features: list[str]) -> tuple[Samples, OutcomeColumns]:
    if not spec.time or spec.event is None:
        raise ValueError("Name the outcome's columns with --time and --event.")
    if spec.visit is not None and (spec.start is not None or spec.subject is None):
        raise ValueError("--visit needs --subject to say whose visit a row is, and takes the place of --start.")
    spec = spec if spec.visit is None else replace(spec, start=spec.visit)  # both are read alike
    samples = read_samples(spec, [*spec.outcome_columns, *spec.unpenalised, *spec.covariates], features)
    refuse_several_endpoints(samples.table)
    samples = samples._replace(table=without_normal_tissue(samples.table, samples.id_column, samples.notes))
    return samples, read_outcome_columns(samples.table, spec.renamed(samples.renamed))


def _with_patients_found(samples: Samples, given: OutcomeColumns, spec: TableSpec) -> Samples:
    table = samples.table
    if spec.id or spec.subject or spec.start or spec.outcomes:
        return samples
    named = id_columns(table, samples.id_column)
    others = [j for j in range(len(table.names)) if j not in given.used and j not in named]
    found = patient_column(table, named + others, given.endings(), given.values["time"])
    if found is None or found in named:
        return samples
    warn(
        f"Rows that repeat a value of {table.names[found]!r} share their outcome, so it is taken for the patients' id."
    )
    return samples._replace(id_column=found)


def _if_constant(table: Table, name: str) -> list[int]:
    return [j for j in table.matches(name) if len(set(table.level_keys(j))) == 1]


def _rows_to_use(samples: Samples, given: OutcomeColumns, features: list[int], spec: TableSpec) -> _Rows:
    """Return the rows that are complete, and repeat no patient."""
    table = samples.table
    doubts.warn_of_sentinels(table, [j for j in features if not table.word_counts[j]])
    rows = np.arange(len(table))
    patients = None
    if spec.subject is None and spec.start is None:
        rows, patients = one_row_each(table, samples.id_column, given.endings(), features, samples.notes)
    elif spec.subject is None:
        patients = owners_of_intervals(table, samples.id_column, samples.notes)
    elif spec.visit is not None or (spec.start is not None and spec.missing == "impute"):
        table = histories.carried_forward(
            table, given.values["subject"], given.values["start"], features, samples.notes
        )
    missing = {name: flags[rows] for name, flags in given.missing().items()}
    if spec.missing != "error" and given.empty_intervals().any():
        missing["time at risk"] = given.empty_intervals()[rows]
    usable = usable_rows(table.take(rows), missing, features, spec.missing, samples.notes)
    patients = patients and [patients[row] for row in usable]
    if spec.visit is None:
        histories.warn_of_lost_events(given.values["event"][rows], usable)
        rows = endings = rows[usable]
        outcome = given.outcome(rows, table.lines, spec)
        histories.warn_if_visits(outcome, patients)
    else:
        rows, outcome = histories.rows_of_visits(given, rows[usable], table.lines, spec)
        endings = rows[np.unique(units_of(outcome), return_index=True)[1]]
    offset = given.values["offset"][rows] if "offset" in given.values else None
    return _Rows(table.take(rows), outcome, offset, patients, given.meaning(endings))


def _cohort(X: Array | Genotypes, coding: list[Coded], rows: _Rows, samples: Samples, spec: TableSpec) -> Cohort:
    table = rows.table
    own = spec.renamed(samples.renamed)
    names, sources = names_and_sources(coding)
    free, covariates = (
        {table.names[table.find(name, "")] for name in each} for each in (own.unpenalised, own.covariates)
    )
    labels = (table.labels(j) for j in id_columns(table, samples.id_column))
    ids = next((each for each in labels if len(set(each) - {None}) == len(table)), None)
    return Cohort(
        X=X,
        names=names,
        outcome=rows.outcome,
        offset=rows.offset,
        penalty_factor=np.array([float(source not in free) for source in sources]),
        coding=coding,
        spec=replace(spec, strata=own.strata, offset=own.offset),
        notes=samples.notes,
        understood=[
            rows.meaning,
            f"{count_outcome(rows.outcome)}, {len(names)} features.",
            describe_follow_up(rows.outcome),
        ],
        is_covariate=np.array([source in free or source in covariates for source in sources], dtype=bool),
        patients=rows.patients,
        ids=None if ids is None else [str(each) for each in ids],
        n_read=samples.n_read,
    )


def read_new_rows(spec: TableSpec, recipe: dict[str, Any], given: str | None = None) -> NewRows:
    """Return new rows to predict for.

    Only the columns that the model uses must be there, and the one of `given` times.
    """
    coding = recipe["columns"]
    roles = {role: recipe[role] for role in ("strata", "offset") if recipe[role]} | ({"given": given} if given else {})
    wanted = [each["column"] for each in coding] + list(roles.values())
    table, id_column, notes = read_samples(spec, [], wanted, [recipe["id"]] if recipe["id"] else [])[:3]
    coding, columns = find_model_columns(table, recipe, spec, list(roles.values()))
    place = {role: table.find(name, "") for role, name in roles.items()}
    refuse_words(table, [place[role] for role in ("offset", "given") if role in place])
    doubts.warn_of_sentinels(table, columns)
    table = histories.carried_forward_as_in_the_fit(table, recipe["outcome"], columns, notes)
    required = {table.names[j]: find_missing(table, [j])[:, 0] for j in place.values()}
    table = table.take(usable_rows(table, required, columns, spec.missing, notes))
    if id_column is None or (spec.id is None and not table.names[id_column] and not table.word_counts[id_column]):
        named = [*id_columns(table, id_column), *[0] * bool(table.word_counts[0])]
        guesses = [j for j in named if j not in [*columns, *place.values()]]
        guesses.sort(key=lambda j: not table.word_counts[j])  # a name says more than a row's number
        id_column = [*table.matches(recipe["id"] or "id"), *guesses, None][0]
    ids = table.lines.tolist() if id_column is None else table.labels(id_column)
    X = apply_coding(table, coding, spec.allow_absent)
    return NewRows(
        X=X if table.genotypes is None else beside_columns(table.genotypes, X, coding),
        names=names_and_sources(coding)[0],
        ids=[str(each or "") for each in ids],
        id_name="row" if id_column is None else table.names[id_column] or "id",
        strata=table.level_keys(place["strata"]) if "strata" in place else None,
        offset=table.numbers[:, place["offset"]] if "offset" in place else None,
        given=table.numbers[:, place["given"]] if given else None,
        notes=notes,
    )


def _with_common_variants(
    genotypes: Genotypes, values: Array, coding: list[Coded], spec: TableSpec, notes: list[str]
) -> Genotypes:
    limits = number("--min-maf", spec.min_maf, 0, 0.5), number("--max-missing", spec.max_missing, 0, 1)
    X = beside_columns(genotypes, values, coding, *limits)
    if left_out := genotypes.shape[1] + values.shape[1] - X.shape[1]:
        notes.append(f"Left out {left_out} of {genotypes.shape[1]} variants as too rare or too often missing.")
    notes.append("Each variant counts the allele in its name. A missing call takes the variant's mean.")
    return X
