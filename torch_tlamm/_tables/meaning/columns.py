"""Which of a table's columns are features, and which of those are factors."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._genotypes import scoring
from ..._inputs.checks import Array, listing
from ..._inputs.coding import MOST_LEVELS, Coded, key
from ..._warnings import warn
from ..rows.join import Samples
from ..rows.missing import refuse_words
from ..rows.patients import ID_NAME
from ..spec import TableSpec
from ..table import Table
from .column_lists import kept_columns

_ENOUGH = 8  # rows, with fewer of which any column may look like an id
_LONG_NUMBER = 10_000  # from here on, distinct whole numbers of one length may be ids
_FEW_SUCH = 3  # columns; more of them are counts
_FEW_LEVELS = 10
_WITH_UNIT = re.compile(r"[-+]?\d+(?:[.,]\d+)? ?([^\W\d][^\d]*|%)")
_MOSTLY_DISTINCT = 1 / 3
# What a CDISC time-to-event table says about the endpoint itself.
_OF_THE_ENDPOINT = "param paramcd paramn avalu avalc adt adtm ady startdt evntdesc cnsdtdsc srcdom srcvar srcseq"


class FeatureColumns(NamedTuple):
    table: Table  # without the variants that are not wanted
    columns: list[int]
    factors: dict[str, str | None]  # with any reference level that was asked for


def choose_features(samples: Samples, spec: TableSpec, roles: set[int]) -> FeatureColumns:
    table = samples.table
    skipped = {samples.id_column, *roles}
    variants = set() if table.genotypes is None or not spec.ignore else set(map(key, table.genotypes.feature_names))
    for name in (name for name in spec.ignore if key(name) not in variants):
        skipped.update(table.matches(name) or [table.find(name, "--ignore")])
    free, categorical, covariates = (
        {table.find(name, f"--{flag}") for name in getattr(spec, flag)}
        for flag in ("unpenalised", "categorical", "covariates")
    )
    references = {table.find(name, "--reference"): level for name, level in spec.reference_levels.items()}
    categorical |= set(references)
    table, kept = kept_columns(table, spec, samples.notes)
    asked_for = free | covariates
    candidates = [j for j in range(len(table.names)) if j not in skipped and (kept[j] or j in asked_for)]
    candidates = _without_useless(table, candidates, asked_for | categorical, samples.notes)
    asked_for |= {j for name in spec.keep for j in table.matches(name)}
    columns, factors = _sorted_out(table, candidates, categorical, asked_for)
    if strays := (free | set(references)) - set(columns):
        raise ValueError(
            f"--unpenalised or --reference names {listing([table.names[j] for j in strays])}, which is not a feature."
        )
    return FeatureColumns(table, columns, {table.names[j]: references.get(j) for j in factors})


def _without_useless(table: Table, candidates: list[int], asked_for: set[int], notes: list[str]) -> list[int]:
    is_empty = table.number_counts + table.word_counts == 0
    empty = {j for j in candidates if is_empty[j] and j not in asked_for}
    if named := [table.names[j] for j in sorted(empty) if table.names[j]]:
        notes.append(f"Left out {len(named)} empty columns: {listing(named)}.")
    described = set()
    if table.matches("PARAMCD"):
        described = {j for name in _OF_THE_ENDPOINT.split() for j in table.matches(name)} & set(candidates) - asked_for
    if described:
        notes.append(
            f"Left out what describes the endpoint: {listing([table.names[j] for j in sorted(described)], 14)}."
        )
    return [j for j in candidates if j not in empty and j not in described]


def _sorted_out(
    table: Table, candidates: list[int], categorical: set[int], asked_for: set[int]
) -> tuple[list[int], set[int]]:
    """Return the columns that make features, and which of them are factors. Names of samples are left out."""
    numbers = table.numbers
    words = table.word_counts
    counted = table.number_counts
    start = numbers[: 2 * _ENOUGH + 4]
    is_whole = (start % 1 == 0).all(0)
    is_rising: Any = (np.diff(start, axis=0) > 0).all(0)
    is_counter = (np.diff(start, axis=0) == 1).all(0)
    kept = []
    factors = set()
    like_ids = []
    strays = []
    for j in candidates:
        name = table.names[j]
        if j in categorical:
            factors.add(j)
        elif not name:
            if j and (counted[j] or words[j]):
                like_ids.append(f"unnamed column {j + 1}")
            continue
        elif words[j] or name in table.declared_factors:
            is_numeric = counted[j] >= words[j] or len(np.unique(numbers[:, j][~np.isnan(numbers[:, j])])) > 10
            if is_numeric and name not in table.declared_factors and not ID_NAME.search(name):
                strays.append(j)
                continue
            levels = len({key(label) for label in table.labels(j) if label})
            _refuse_units(table, j, is_wanted=j in asked_for, levels=levels)
            if levels > MOST_LEVELS or levels > max((counted[j] + words[j]) / 2, 3) or ID_NAME.search(name):
                like_ids.append(name)
                continue
            factors.add(j)
        elif is_whole[j] and j not in asked_for and _is_id(name, numbers[:, j], is_counter[j], is_rising[j]):
            like_ids.append(name)
            continue
        kept.append(j)
    refuse_words(table, strays, "or dummy-code the column with --categorical, or leave it out with --ignore")
    if like_ids:
        warn(
            f"Left out, as they look like ids or free text: {listing(like_ids)}. Name them with --id or --ignore to "
            "confirm, with --categorical to dummy-code them, or with --covariates to use them as numbers."
        )
    long = [j for j in kept if is_whole[j] and start[0, j] >= _LONG_NUMBER and j not in asked_for | factors]
    if len(long) <= _FEW_SUCH and (doubted := [table.names[j] for j in long if _is_serial_number(numbers[:, j])]):
        warn(f"{listing(doubted)} is taken for a feature, but looks like an id. If it is one, pass it to --ignore.")
    if twice := [name for name, times in Counter(table.names[j] for j in kept).items() if times > 1]:
        raise ValueError(
            f"{table.source} has more than one column named {listing(twice)}. Rename them, or use --ignore."
        )
    return kept, factors


def _refuse_units(table: Table, column: int, is_wanted: bool, levels: int) -> None:
    """Numbers with a unit after them are neither a factor nor free text."""
    found = [_WITH_UNIT.fullmatch(label) for label in table.labels(column) if label]
    if is_wanted and levels > _FEW_LEVELS and all(found) and len({each[1] for each in found if each}) <= 2:
        raise ValueError(
            f"The column {table.names[column]!r} holds numbers with a unit, such as {table.first_word(column)}. Remove "
            "the unit from its cells, or pass it to --categorical or --ignore."
        )


def _is_id(name: str, values: Array, is_counter: bool, is_rising: bool) -> bool:
    """Return whether a column that begins with whole numbers is an id."""
    is_sorted = is_rising and len(values) > 2 * _ENOUGH and bool((np.diff(values) > 0).all())
    if len(values) <= _ENOUGH or not (is_counter or is_sorted or ID_NAME.search(name)):
        return False
    values = values[~np.isnan(values)]
    return not (values % 1).any() and len(np.unique(values)) > len(values) * _MOSTLY_DISTINCT


def _is_serial_number(values: Array) -> bool:
    """Return whether all differ, and all have the same number of digits."""
    if len(values) <= _ENOUGH or (values % 1 != 0).any() or values.min() < _LONG_NUMBER:
        return False
    return len(np.unique(values)) == len(values) and not np.ptp(np.floor(np.log10(values)))


def find_model_columns(
    table: Table, recipe: dict[str, Any], spec: TableSpec, roles: Sequence[str] = ()
) -> tuple[list[Coded], list[int]]:
    """Return the coding of those of a model's columns that the table itself holds, and where they are."""
    coding = recipe["columns"]
    if (genotypes := table.genotypes) is not None:
        coding = [
            each for each in coding if not scoring.has_variant(genotypes, each["column"], recipe.get(scoring.KEY))
        ]
    wanted = [*(each["column"] for each in coding), *roles]
    absent = [name for name in wanted if not table.matches(name)]
    if absent and (not spec.allow_absent or set(absent) & set(roles)):
        is_all = len(absent) == len(wanted) and table.genotypes is None
        other_way = "If samples are its columns, use --transpose" if is_all else "To go on without, use --allow-absent"
        raise ValueError(
            f"{table.source} lacks the model's columns {listing(absent, 8)}. Add them under those names. {other_way}."
        )
    coding = [each for each in coding if each["column"] not in absent]
    columns = [table.find(each["column"], "") for each in coding]
    refuse_words(table, [j for j, each in zip(columns, coding, strict=True) if each["levels"] is None])
    if spec.missing == "impute" and any(each["fill"] is None for each in coding):
        raise ValueError("This model stores no values to impute. Use --missing drop, or fit it with --missing impute.")
    return coding, columns
