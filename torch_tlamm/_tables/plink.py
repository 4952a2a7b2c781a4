"""PLINK's .bed, read a block of variants at a time and never whole."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._coding import key
from .._inputs import Array
from .table import Table, assemble
from .typed import extra

MAGIC = b"\x6c\x1b\x01"


class Genotypes:
    """(samples, variants): the counts of each variant's first allele, with its mean in place of a missing call."""

    def __init__(self, bed: Any, rows: Array, columns: Array) -> None:
        self.bed = bed
        self.rows = rows
        self.columns = columns
        self.shape = len(rows), len(columns)

    @property
    def names(self) -> list[str]:
        """With the counted allele, as PLINK writes them, so that a cohort with swapped alleles is not misread."""
        return [
            f"{name}_{allele}"
            for name, allele in zip(self.bed.sid[self.columns], self.bed.allele_1[self.columns], strict=True)
        ]

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Genotypes":
        return Genotypes(self.bed, self.rows[rows], self.columns[columns])

    def read_columns(self, columns: Any) -> Array:
        values = self.bed.read(np.s_[self.rows, self.columns[columns]], "float32", num_threads=torch.get_num_threads())
        gaps = np.isnan(values)
        if gaps.any():
            means = np.nansum(values, 0) / np.maximum((~gaps).sum(0), 1)
            values = np.where(gaps, means.astype(np.float32), values)
        return values


class WithGenotypes:
    """Some columns in memory, then the variants."""

    def __init__(self, values: Array, genotypes: Genotypes) -> None:
        self.values = values
        self.genotypes = genotypes
        self.shape = len(values), values.shape[1] + genotypes.shape[1]

    def __len__(self) -> int:
        return len(self.values)

    def read_columns(self, index: Array) -> Array:
        is_own = index < self.values.shape[1]
        if len(index) and not is_own.any():
            return self.genotypes.read_columns(index - self.values.shape[1])
        columns = np.empty((len(self), len(index)), order="F")
        columns[:, is_own] = self.values[:, index[is_own]]
        if not is_own.all():
            columns[:, ~is_own] = self.genotypes.read_columns(index[~is_own] - self.values.shape[1])
        return columns


def with_variants(table: Table, names: Sequence[str]) -> Table:
    """With the named variants as ordinary columns."""
    wanted = {key(name) for name in names}
    found = {name: j for j, name in enumerate(table.genotypes.names) if key(name) in wanted} if table.genotypes else {}
    if not found:
        return table
    values = table.genotypes.read_columns(np.array(list(found.values()))).astype(np.float64)
    return table.beside(assemble(Path(table.source), list(found), values, [], table.lines), list(range(len(found))))


def read_plink(path: Path) -> Table:
    """A table of the samples' names, with the genotypes left on disk."""
    for suffix in (".fam", ".bim"):
        if not path.with_suffix(suffix).is_file():
            raise ValueError(f"{path} needs {path.with_suffix(suffix).name} beside it.")
    bed = extra("bed_reader", "plink", path).open_bed(path)
    rows = np.arange(bed.iid_count)
    if path.stat().st_size != len(MAGIC) + -(-bed.iid_count // 4) * bed.sid_count:
        raise EOFError("its size does not fit its .fam and .bim")
    found = [(rows, np.zeros_like(rows), bed.iid.astype(object))]
    table = assemble(path, [""], np.full((len(rows), 1), np.nan), found, rows + 1)
    return table.with_genotypes(Genotypes(bed, rows, np.arange(bed.sid_count)))
