"""Bring a table of features and a table of outcomes to the same rows."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._inputs.checks import listing
from ..._inputs.coding import key
from ..._warnings import warn
from ..formats.genes import turned
from ..formats.reader import read_table
from ..spec import TableSpec
from ..table import Table, assemble
from .matching import match_names
from .patients import contents, first_rows
from .row_filter import chosen_rows, columns_that_choose, refuse_several_endpoints, refuse_unknown_columns

CLINICAL = " (clinical)"  # ends the name of a clinical column that a feature has too
_SAMPLE_NAMES = ("IID", "#IID", "case_submitter_id", "cases.submitter_id", "submitter_id")


class Samples(NamedTuple):
    table: Table  # one row for each sample
    id_column: int | None
    notes: list[str]
    n_own: int  # columns of the main table; those of the second follow
    renamed: dict[str, str]
    n_read: int  # samples in the main table, before any was left out


def read_samples(
    spec: TableSpec, clinical: Sequence[str], features: Sequence[str] = (), labels: Sequence[str] = ()
) -> Samples:
    """Return the table, turned and joined as asked. Of a second table, only the named columns are taken.

    A name in both tables means the second's if it is among `clinical`, and the main one's if among `features`.
    """
    clues = [*clinical, *(name.removesuffix(CLINICAL) for name in features), *labels, *([spec.id] if spec.id else [])]
    clues += columns_that_choose(spec)
    table = read_table(spec.table, spec, clues if not spec.transpose else [])
    notes: list[str] = []
    id_column: int | None
    if spec.outcomes is not None:
        other = read_table(spec.outcomes, spec, clues)
        other = _with_family_ids(other, table)
        table, id_column, their_column = _side_by_side(table, other, spec, notes)
        n_read = len(table)
        refuse_unknown_columns([table, other], spec)
        table, other = (chosen_rows(each, spec, notes) for each in (table, other))
        if spec.time:
            refuse_several_endpoints(other)
        if not spec.start:
            other = _without_repeats(other, their_column, [*clinical, *features, *labels], notes)
        table, other = _joined(table, id_column, other, their_column, spec, notes)
        seconds = [other]
    else:
        if spec.transpose or table.is_turned or _lists_them_in_rows(table, features):
            table = turned(table, notes)
        is_named = spec.id and not (table.is_turned or table.described or table.genotypes)
        id_column = table.find(spec.id or "", "--id") if is_named else None if table.names[0] else 0
        n_read = len(table)
        refuse_unknown_columns([table], spec)
        table = chosen_rows(table, spec, notes)
        seconds = []
    samples = Samples(table, id_column, notes, len(table.names), {}, n_read)
    for other in [*seconds, *([table.described] if table.described else [])]:
        samples = _with_columns_of(samples, other, clinical, features)
    for name in clinical if seconds or table.described else ():
        if not samples.table.matches(name) and name in spec.outcome_columns:
            (seconds[0] if seconds else table.described or table).find(name, "for the outcome")
    return samples


def _with_family_ids(other: Table, table: Table) -> Table:
    """Return the table.

    Where a PLINK file's samples go by family and own id together, so must the rows of the table beside it.
    """
    columns = [j for name in ("FID", "#FID", "IID") for j in other.matches(name)]
    if table.genotypes is None or len(columns) != 2:
        return other
    joined = np.array([f"{family}_{own}" for family, own in zip(*map(other.labels, columns), strict=True)], object)
    if set(table.genotypes.samples).isdisjoint(joined):
        return other
    kept = other.text_columns != columns[1]
    rows = np.arange(len(other))
    texts = [
        (other.text_rows[kept], other.text_columns[kept], other.texts[kept]),
        (rows, 0 * rows + columns[1], joined),
    ]
    numbers = other.numbers.copy()
    numbers[:, columns[1]] = np.nan
    return assemble(Path(other.source), other.names, numbers, texts, other.lines)


def _lists_them_in_rows(table: Table, features: Sequence[str]) -> bool:
    if not features or any(table.matches(name) for name in features):
        return False
    return not {key(name) for name in features}.isdisjoint(key(label) for label in table.labels(0) if label)


def _side_by_side(table: Table, other: Table, spec: TableSpec, notes: list[str]) -> tuple[Table, int, int]:
    """Return the main table with a row for each sample, and each table's column of sample names."""
    column = (table.matches(spec.id or "") or [0])[0]

    def n_matched(ours: Sequence[str | None], their_column: int) -> int:
        return len(match_names(ours, other.labels(their_column)).partners)

    if spec.id:
        theirs = other.find(spec.id, "--id")
    else:  # PLINK's tables begin with the family's id, and the GDC's with one that no other file uses
        usual = [0, *(j for name in _SAMPLE_NAMES for j in other.matches(name))]
        usual = [*usual[1:], 0] if other.names[0].lstrip("#") == "FID" else usual
        theirs = (
            max(usual, key=lambda j: n_matched(table.names[1:], j) + n_matched(table.labels(column), j))
            if usual[1:]
            else 0
        )
    if (
        spec.transpose
        or table.is_turned
        or n_matched(table.names[1:], theirs) > n_matched(table.labels(column), theirs)
    ):
        notes.append(f"{table.source} was read as features x samples.")
        return turned(table, notes), 0, theirs
    return table, column, theirs


def _without_repeats(other: Table, id_column: int, used: Sequence[str], notes: list[str]) -> Table:
    """Return the rows without repeats.

    Rows that name the same sample, and agree in every column that is used, are one.
    """
    columns = sorted({j for name in used for j in other.matches(name.removesuffix(CLINICAL))})
    names = [key(name) if name else row for row, name in enumerate(other.labels(id_column))]
    rows = first_rows(list(zip(names, contents(other, columns), strict=True)))
    if len(rows) < len(other):
        notes.append(
            f"Dropped {len(other) - len(rows)} rows of {other.source} that repeat a patient in all that is used."
        )
    return other.take(rows)


def _joined(
    table: Table, column: int, other: Table, their_column: int, spec: TableSpec, notes: list[str]
) -> tuple[Table, Table]:
    theirs = other.labels(their_column)
    ours = table.labels(column)
    partners, how = match_names(ours, theirs)
    if not partners:
        raise ValueError(
            f"No sample of {table.source} ({listing(ours, 3)}) is in {other.source} ({listing(theirs, 3)}). Name the "
            "column of sample names with --id, and spell them alike in both."
        )
    own = [partners.get(key(name or "")) for name in ours]
    others = [key(name or "") for name in theirs]
    row_of = {name: row for row, name in enumerate(own) if name}
    unique: dict[str, Sequence[str | None]] = {table.source: own, **({} if spec.start else {other.source: others})}
    for source, ids in unique.items():
        if twice := [each for each, times in Counter(ids).items() if times > 1 and each in row_of]:
            raise ValueError(
                f"{source} has more than one row for the samples {listing(twice)}, and they differ. Keep one for each, "
                "with --where or --one-row-per."
            )
    pairs = np.array(sorted((row_of[name], row) for row, name in enumerate(others) if name in row_of))
    known = len(set(others) - {""})
    notes += [
        *how,
        f"{len(partners)} samples matched, of {len(table)} in {table.source} and {known} in {other.source}.",
    ]
    if len(partners) < min(len(table), known) / 2:
        warn("Fewer than half of the samples matched. Check that both tables spell their names alike.")
    return table.take(pairs[:, 0]), other.take(pairs[:, 1])


def _with_columns_of(samples: Samples, other: Table, clinical: Sequence[str], features: Sequence[str]) -> Samples:
    table = samples.table
    taken = {}
    for name in [*clinical, *features]:
        plain = name.removesuffix(CLINICAL)
        if not other.matches(plain):
            continue
        column = other.find(plain, "")
        own = table.matches(name)
        if not own:
            taken[column] = other.names[column] + CLINICAL * (plain != name)
        elif name in clinical and own[0] < samples.n_own and table.labels(own[0]) != other.labels(column):
            taken[column] = samples.renamed[name] = other.names[column] + CLINICAL
            samples.notes.append(
                f"Both the features and the clinical columns have {name!r}. The latter is {taken[column]!r}."
            )
    other = replace(other, names=[taken.get(column, name) for column, name in enumerate(other.names)])
    return samples._replace(table=table.beside(other, list(taken))) if taken else samples
