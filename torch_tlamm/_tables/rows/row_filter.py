"""Which of a table's rows are wanted: `--where`, `--one-row-per`, and tables that hold more than one cohort."""

import operator
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._inputs.checks import Array, label_text, listing
from ..._inputs.coding import key
from ..._warnings import warn
from ..spec import TableSpec
from ..table import Table
from .missing import refuse_words
from .patients import first_rows, is_normal_tissue

_CONDITION = re.compile(r"(.+?)(==|!=|<=|>=|=|<|>)(.*)")
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    column: str
    relation: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        if not (match := _CONDITION.fullmatch(text)):
            raise ValueError(f"--where takes conditions such as PARAMCD=OS, stage!=IV or 'age>=18', got {text!r}.")
        return cls(*(part.strip() for part in match.groups()))

    def holds(self, table: Table) -> Array:
        """Return whether it holds, by row. It never does where the value is missing."""
        j = table.find(self.column, "--where")
        if self.relation in _ORDERS:
            refuse_words(table, [j])
            if (limit := _as_number(self.value)) is None:
                raise ValueError(f"--where {''.join(self)} compares with {self.value!r}, which is not a number.")
            return _ORDERS[self.relation](table.numbers[:, j], limit)
        labels = table.level_keys(j)
        spellings = {label: {label, *map(str.strip, label.split(":", 1))} for label in set(labels) if label}
        known = set().union(*spellings.values())
        values = [self.value] if _as_key(self.value) in known else self.value.split(",")
        if unknown := [value for value in values if _as_key(value) not in known]:
            raise ValueError(
                f"No row of {self.column!r} has the value {listing(unknown)} (--where). It holds "
                f"{listing(sorted(spellings), 10)}."
            )
        wanted = set(map(_as_key, values))
        return np.array(
            [bool(label) and wanted.isdisjoint(spellings[label or ""]) == (self.relation == "!=") for label in labels]
        )


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _as_key(text: str) -> str:
    number = _as_number(text)
    return key(text.strip("'\"")) if number is None else label_text(number)


def columns_that_choose(spec: TableSpec) -> list[str]:
    return [Condition.parse(text).column for text in spec.where] + [spec.one_row_per or ""] * bool(spec.one_row_per)


def chosen_rows(table: Table, spec: TableSpec, notes: list[str]) -> Table:
    """Return the rows chosen by the conditions on this table's columns, or on what it says of its samples."""

    def owner(column: str) -> Table | None:
        return next((each for each in (table.described, table) if each is not None and each.matches(column)), None)

    for condition in map(Condition.parse, spec.where):
        if (source := owner(condition.column)) is not None:
            rows = np.flatnonzero(condition.holds(source))
            if not len(rows):
                raise ValueError(f"No row of {table.source} is left after --where {' '.join(spec.where)}.")
            notes.append(f"Kept the {len(rows)} of {len(table)} rows of {table.source} where {''.join(condition)}.")
            table = table.take(rows)
    if spec.one_row_per and (source := owner(spec.one_row_per)) is not None:
        labels = source.labels(source.find(spec.one_row_per, "--one-row-per"))
        rows = first_rows([key(label) if label else row for row, label in enumerate(labels)])
        notes.append(f"Kept the first row for each {spec.one_row_per}: {len(rows)} of {len(table)} in {table.source}.")
        table = table.take(rows)
    return table


def refuse_unknown_columns(tables: Sequence[Table], spec: TableSpec) -> None:
    tables = [*tables, *(each.described for each in tables if each.described is not None)]
    for name in columns_that_choose(spec):
        if not any(each.matches(name) for each in tables):
            tables[-1].find(name, "--where or --one-row-per")


def refuse_several_endpoints(table: Table) -> None:
    """CDISC's time-to-event tables have a row for each subject and endpoint."""
    for j in table.matches("PARAMCD"):
        if len(endpoints := sorted({label for label in table.labels(j) if label})) > 1:
            raise ValueError(
                f"{table.source} holds several endpoints, which must not be pooled: PARAMCD is "
                f"{listing(endpoints, 10)}. Choose one, as in --where PARAMCD={endpoints[0]}."
            )


def without_normal_tissue(table: Table, id_column: int | None, notes: list[str]) -> Table:
    """Return the table without its normal tissue. A table of nothing else is taken to be meant."""
    flags = is_normal_tissue(table, id_column)
    if flags.all() or not flags.any():
        return table
    notes.append(f"Left out {flags.sum()} samples of normal tissue.")
    warn(f"{flags.sum()} of {len(table)} samples are normal tissue, and were left out. To use them, pass --where.")
    return table.take(np.flatnonzero(~flags))
