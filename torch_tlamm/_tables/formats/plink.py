"""PLINK files as a table: a column of the samples' names, with the genotypes left on disk."""

import re
from dataclasses import replace
from glob import glob
from pathlib import Path

import numpy as np

from ..._genotypes.covariates import Covariates
from ..._genotypes.files import MAGIC
from ..._genotypes.genotypes import Genotypes, calls_of, covariates_of, with_parts
from ..._inputs.checks import Array
from ..._inputs.coding import Coded
from ..table import Table, assemble

_MAIN_FILES = (".bed", ".pgen")


def is_plink(start: bytes) -> bool:
    return start.startswith(MAGIC)


def files_matching(pattern: str) -> list[Path]:
    """Return the .bed or .pgen files that a pattern such as 'chr*.bed' names, with chr2 before chr10."""

    def natural(path: Path) -> list[int | str]:
        return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", str(path)))]

    paths = map(Path, glob(str(Path(pattern).expanduser())))
    return sorted((path for path in paths if path.suffix in _MAIN_FILES), key=natural)


def read_plink(files: list[Path], source: Path) -> Table:
    genotypes = Genotypes(files)
    rows = np.arange(len(genotypes))
    found = [(rows, np.zeros_like(rows), np.array(genotypes.samples, dtype=object))]
    table = assemble(source, [""], np.full((len(rows), 1), np.nan), found, rows + 1)
    return replace(table, genotypes=genotypes)


def only_variants(genotypes: Genotypes, flags: Array) -> Genotypes:
    calls = calls_of(genotypes)
    return with_parts(genotypes, replace(calls, variants=calls.variants[flags]), covariates_of(genotypes))


def beside_columns(
    genotypes: Genotypes, values: Array, coding: list[Coded], min_maf: float = 0.0, max_missing: float = 1.0
) -> Genotypes:
    """Return the genotypes with a table's coded columns as covariates.

    Means and frequencies are those of the rows that are left.
    """
    calls = calls_of(genotypes).as_cohort().common(min_maf, max_missing)
    return with_parts(genotypes, calls, Covariates(values, coding))
