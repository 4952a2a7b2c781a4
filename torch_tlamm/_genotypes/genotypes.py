"""`Genotypes`: PLINK files as X."""

from __future__ import annotations

import copy
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from types import EllipsisType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._inputs.checks import Array, label_text, listing, number, to_numpy
from .._inputs.labels import SampleIds
from .._inputs.types import Features, Values
from .._memory import require_memory
from .._warnings import warn
from .calls import Calls
from .covariates import Covariates, read_covariates
from .files import VariantFile, open_file

File = str | os.PathLike[str]


class Genotypes:
    """The calls in PLINK files, as X for any fit or prediction. They stay on disk, and are read in their packed form.

    Each variant is a feature that counts one allele: the first in a .bim file, or ALT in a .pvar file. It is named as
    PLINK names it, such as "rs429358_C". A missing call takes the variant's mean over the samples. A fitted model finds
    its variants in other files by name, whichever allele those count.

    Args:
        files: a .bed or .pgen file, or several with the same samples, such as one for each chromosome.
        samples: the ids (IID) of the samples to use, in the order of the outcome's rows. By default all, in the first
            file's order. An outcome made of series whose index holds the ids is matched by id.
        variants: the ids or the positions of the variants to use, or a flag for each. They keep the files' order.
        min_maf: leave out variants whose rarer allele has a lower frequency among the samples.
        max_missing: leave out variants with a larger share of missing calls among the samples.
        covariates: further features as an array or a data frame, with a row for each sample or with the ids as its
            index. They come before the variants, and are not penalised unless `penalty_factor` says so.

    Raises:
        ValueError: if a file is damaged, a sample is not in every file, or no variant is left.

    Examples:
        >>> G = tl.Genotypes("cohort.bed", samples=["S3", "S1", "S2"], covariates=[[61.0], [48.0], [55.0]])
        >>> G
        Genotypes(3 samples, 40 variants, 1 covariates)
        >>> G[:2].samples, G.feature_names[:2]
        (['S3', 'S1'], ['covariate0', 'rs0_A'])
    """

    ndim = 2

    def __init__(
        self,
        files: File | Iterable[File],
        samples: Values | Iterable[str] | None = None,
        variants: Values | Iterable[str] | None = None,
        min_maf: float = 0.0,
        max_missing: float = 1.0,
        covariates: Features | None = None,
    ) -> None:
        limits = number("min_maf", min_maf, 0, 0.5), number("max_missing", max_missing, 0, 1)
        opened = _open_all([files] if isinstance(files, str | os.PathLike) else list(files))
        calls = Calls.of(opened, _find_samples(opened, samples))
        self._covariates = read_covariates(covariates, SampleIds(calls.samples))
        self._calls = (calls if variants is None else _with_variants(calls, variants)).common(*limits)

    def __len__(self) -> int:
        return len(self._calls.rows)

    def __repr__(self) -> str:
        n_covariates = self._covariates.values.shape[1]
        covariates = f", {n_covariates} covariates" if n_covariates else ""
        return f"Genotypes({len(self)} samples, {self._calls.shape[1]} variants{covariates})"

    def __getitem__(self, rows: slice | Values | tuple[Values, EllipsisType | slice]) -> Genotypes:
        """Return some rows, given as a slice, positions or a mask. The variants and their means stay as they are."""
        if isinstance(rows, tuple):
            if len(rows) != 2 or not (rows[1] is Ellipsis or (isinstance(rows[1], slice) and rows[1] == slice(None))):
                raise IndexError("Genotypes are indexed by rows only. To choose columns, pass variants= on opening.")
            rows = rows[0]
        if not isinstance(rows, slice):
            rows = np.atleast_1d(to_numpy(rows))
            rows = rows if rows.size else rows.astype(np.intp)
        chosen = np.arange(len(self))[rows]
        return with_parts(self, replace(self._calls, rows=self._calls.rows[chosen]), self._covariates.take(chosen))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        """Return all values in memory, for `np.asarray`. That takes 64 times the size of a .bed file."""
        rows, columns = self.shape
        subject = f"An array of {rows:,} x {columns:,} genotypes"
        require_memory(16.0 * rows * columns, subject, "Pass the Genotypes themselves, or choose fewer variants.")
        calls = self._calls.dense(np.arange(self._calls.shape[1]))
        return np.concatenate([self._covariates.values.T, calls], dtype=dtype, casting="unsafe").T

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of samples and of features, covariates included."""
        return len(self), self._covariates.values.shape[1] + self._calls.shape[1]

    @property
    def samples(self) -> list[str]:
        """Each row's id."""
        return list(self._calls.samples)

    @property
    def feature_names(self) -> list[str]:
        """Those of the covariates, then those of the variants."""
        return self._covariates.names + self._calls.names

    @property
    def index(self) -> SampleIds:
        """The rows' labels, by which series are matched to them."""
        return SampleIds(self._calls.samples)


def calls_of(genotypes: Genotypes) -> Calls:
    return genotypes._calls


def covariates_of(genotypes: Genotypes) -> Covariates:
    return genotypes._covariates


def with_parts(genotypes: Genotypes, calls: Calls, covariates: Covariates) -> Genotypes:
    other = copy.copy(genotypes)
    other._calls = calls
    other._covariates = covariates
    return other


def _open_all(names: list[File]) -> list[VariantFile]:
    if not names:
        raise ValueError("No genotype file was named. If the names come from a pattern, check that it matches.")
    files = [open_file(name) for name in names]
    if twice := _repeated([str(file.path.resolve()) for file in files]):
        raise ValueError(f"{listing(twice)} is named more than once. Name each file once.")
    return files


def _find_samples(files: list[VariantFile], samples: Any) -> list[Array]:
    """Return where the wanted samples lie in each file."""
    first = files[0]
    if samples is None and all(file.samples == first.samples for file in files):
        return [np.arange(len(first.samples))] * len(files)
    wanted = first.samples if samples is None else [label_text(each) for each in _items(samples)]
    if not wanted:
        raise ValueError("samples is empty. Name at least one sample, or leave it out to use all.")
    if twice := _repeated(wanted):
        raise ValueError(f"The samples {listing(twice)} are named more than once. To repeat rows, use G[rows].")
    return [_places_in(file, wanted) for file in files]


def _places_in(file: VariantFile, wanted: list[str]) -> Array:
    places = {name: place for place, name in enumerate(file.samples)}
    if absent := [name for name in wanted if name not in places]:
        raise ValueError(
            f"{file.path} lacks the samples {listing(absent)}. Its ids (IID) are like {listing(file.samples, 3)}. Pass "
            "as samples= only ids that are in every file."
        )
    if len(places) < len(file.samples) and (twice := sorted(set(_repeated(file.samples)) & set(wanted))):
        raise ValueError(f"In {file.path}, several samples have the ids {listing(twice)}. Give each its own IID.")
    return np.array([places[name] for name in wanted])


def _with_variants(calls: Calls, variants: Any) -> Calls:
    wanted = _items(variants)
    if all(isinstance(each, str) for each in wanted):
        found = {each: calls.catalogue.with_id(each) for each in wanted}
        chosen = np.array([j for places in found.values() for j in places], dtype=np.intp)
        if len(chosen) and (absent := [each for each, places in found.items() if not places]):
            warn(f"The files lack {len(absent)} of the variants that were asked for: {listing(absent)}.")
    else:
        try:
            chosen = calls.variants[np.array(wanted)]
        except IndexError as error:
            raise ValueError(f"variants must hold ids, positions, or a flag for each variant: {error}.") from None
    if not len(chosen):
        raise ValueError(f"variants names none of the files' variants, whose ids are like {listing(calls.names, 3)}.")
    return replace(calls, variants=np.unique(chosen))


def _items(values: Any) -> list[Any]:
    if isinstance(values, str):
        return [values]
    return values.tolist() if hasattr(values, "tolist") else list(values)


def _repeated(names: list[str]) -> list[str]:
    return [name for name, times in Counter(names).items() if times > 1]
