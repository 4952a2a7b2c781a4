"""Lists of columns: those to keep, and their groups."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import translate
from pathlib import Path

import numpy as np

from ..._inputs.checks import Array, listing
from ..._inputs.coding import key
from ..._warnings import warn
from ..formats.plink import only_variants
from ..formats.text import read_rows
from ..spec import TableSpec
from ..table import Table


def kept_columns(table: Table, spec: TableSpec, notes: list[str]) -> tuple[Table, Array]:
    """Return the table with only the wanted variants, and a flag for each of its other columns."""
    wanted = [name for each in spec.keep for name in (_names_in(each) if _is_file(table, each) else [each])]
    wanted += _names_in(spec.keep_file) if spec.keep_file else []
    variants = [] if table.genotypes is None else table.genotypes.feature_names
    names = [key(name) for name in (*table.names, *variants)]
    kept = _flags(names, wanted) if wanted else np.ones(len(names), dtype=bool)
    if wanted:
        notes.append(f"Kept {kept.sum()} of {len(names)} columns by name.")
    if table.genotypes is not None:
        is_ignored = np.isin(names[len(table.names) :], [key(name) for name in spec.ignore])
        table = replace(table, genotypes=only_variants(table.genotypes, kept[len(table.names) :] & ~is_ignored))
    return table, kept[: len(table.names)]


def read_groups(file: str, columns: Sequence[str]) -> dict[str, str]:
    """Return the groups from a file with a column's name and its group on each line.

    A header is just a name that matches no column.
    """
    known = {key(name): name for name in columns}
    rows = _rows_of(file)
    if not any(key(row[0]) in known for row in rows):  # the groups may come first
        rows = [row[1::-1] for row in rows]
    groups: dict[str, str] = {}
    for name, *rest in (row for row in rows if key(row[0]) in known):
        if not rest or not rest[0]:
            continue
        if groups.setdefault(known[key(name)], rest[0]) != rest[0]:
            raise ValueError(f"{file} puts {name!r} in more than one group. Groups cannot overlap, so keep one.")
    if not groups:
        raise ValueError(f"No line of {file} has a feature's name and then its group. Features are {listing(columns)}.")
    if strays := [row[0] for row in rows[1:] if key(row[0]) not in known]:
        warn(f"{file} names {listing(strays)}, which are not features.")
    return groups


def blocks_by_pattern(patterns: Sequence[str], columns: Sequence[str]) -> list[str | None]:
    """Return each column's block: the pattern, or the list of names with commas, that it matches."""
    names = [key(name) for name in columns]
    labels = np.full(len(names), None)
    for pattern in patterns:
        flags = _flags(names, [pattern] if key(pattern) in names else pattern.split(","))
        if len(twice := np.flatnonzero(flags & labels.astype(bool))):
            first = twice[0]
            raise ValueError(
                f"--blocks puts {columns[first]!r} in {labels[first]!r} and in {pattern!r}. Keep it in one."
            )
        labels[flags] = pattern
    return labels.tolist()


def _is_file(table: Table, name: str) -> bool:
    return not table.matches(name) and Path(name).expanduser().is_file()


def _names_in(file: str) -> list[str]:
    rows = _rows_of(file)
    return rows[0] if len(rows) == 1 else [row[0] for row in rows]


def _rows_of(file: str) -> list[list[str]]:
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(f"There is no file {file}.")
    if not (rows := read_rows(path)):
        raise ValueError(f"{file} is empty.")
    return rows


def _flags(names: list[str], wanted: list[str]) -> Array:
    """Return a flag for each column that is named.

    A name is taken as it stands if there is such a column, and else as a pattern with * and ?.
    """
    present = set(names)
    exact = {key(name) for name in wanted} & present
    flags = np.array([name in exact for name in names], dtype=bool)
    unmatched = []
    for each in (name for name in wanted if key(name) not in exact):
        pattern = re.compile(translate(key(each))) if set(each) & set("*?[") else None
        found = [bool(pattern.match(name)) for name in names] if pattern else [False]
        flags |= found
        unmatched += [each] * (not any(found))
    if not flags.any():
        raise ValueError(f"No column matches {listing(wanted)}. Use names, or patterns such as 'ENSG*'.")
    if unmatched:
        warn(f"No column matches {len(unmatched)} of the names: {listing(unmatched)}.")
    return flags
