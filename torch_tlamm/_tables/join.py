"""Bring a table of features and a table of outcomes to the same rows."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._coding import key
from .._inputs import listing
from .._warnings import warn
from .reader import read_table
from .spec import TableSpec
from .table import Table


class Samples(NamedTuple):
    table: Table  # one row for each sample
    id_column: int | None
    notes: list[str]


def read_samples(spec: TableSpec, wanted: Sequence[str], labels: Sequence[str] = ()) -> Samples:
    """The table, turned and joined as asked. Of the outcomes table, only `wanted` columns are taken."""
    clues = [*wanted, *labels, *([spec.id] if spec.id else [])]
    table = read_table(spec.table, spec, clues if not spec.transpose else [])
    if spec.outcomes is None:
        table = table.transposed() if spec.transpose else table
        if spec.id and not spec.transpose:
            return Samples(table, table.find(spec.id, "--id"), [])
        return Samples(table, None if table.names[0] else 0, [])

    other = read_table(spec.outcomes, spec, clues)
    theirs = _ids(other.labels(other.find(spec.id, "--id") if spec.id else 0))
    column = (table.matches(spec.id or "") or [0])[0]
    notes = []
    known = set(theirs) - {None}
    in_header, in_column = (len(known.intersection(_ids(ids))) for ids in (table.names[1:], table.labels(column)))
    if spec.transpose or in_header > in_column:
        table = table.transposed()
        column = 0
        notes.append(f"{table.source} was read as features x samples.")
    ours = _ids(table.labels(column))
    shared = known.intersection(ours)
    if not shared:
        raise ValueError(
            f"No sample of {table.source} ({listing(table.labels(column), 3)}) is in {other.source} "
            f"({listing(theirs, 3)}). Name the column of sample names with --id, and spell them alike in both."
        )
    for source, ids in ((table.source, ours), *([] if spec.start else [(other.source, theirs)])):
        twice = [each for each, times in Counter(ids).items() if times > 1 and each in shared]
        if twice:
            raise ValueError(f"{source} has more than one row for the samples {listing(twice)}. Keep one for each.")
    row_of = {each: row for row, each in enumerate(ours)}
    pairs = np.array(sorted((row_of[each], row) for row, each in enumerate(theirs) if each in shared))
    notes.append(
        f"{len(shared)} samples matched, of {len(table)} in {table.source} and {len(known)} in {other.source}."
    )
    if len(shared) < min(len(table), len(known)) / 2:
        warn("Fewer than half of the samples matched. Check that both tables spell their names alike.")
    columns = list(
        dict.fromkeys(other.find(name, "") for name in wanted if other.matches(name) and not table.matches(name))
    )
    absent = [name for name in spec.roles.values() if not table.matches(name) and not other.matches(name)]
    if absent:
        other.find(absent[0], "for the outcome")
    return Samples(table.take(pairs[:, 0]).beside(other.take(pairs[:, 1]), columns), column, notes)


def _ids(labels: Sequence[str | None]) -> list[str | None]:
    return [key(label) if label else None for label in labels]
