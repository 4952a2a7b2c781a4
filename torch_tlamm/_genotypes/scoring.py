"""What a model remembers of its variants, and how it applies them to other files or hands them to PLINK."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypedDict

import numpy as np

from .._inputs.checks import Array, listing
from .._inputs.coding import Coded, names_and_sources
from .._inputs.frames import coded_features
from .._warnings import warn
from .calls import mean_copies, n_called
from .genotypes import Genotypes, calls_of, covariates_of
from .names import chromosome_of, is_ambiguous

KEY = "genotypes"  # in a model's metadata
_ENOUGH_CALLS = 50  # from which a cohort's own mean stands in for a missing call, as in plink2
_REVERSED = 2.0  # times as far from the fit's frequency as from its mirror image
_BEYOND_CHANCE = 4.0  # standard errors
_SET_IDS = "--set-all-var-ids '@:#:$1:$2'"


class Variant(TypedDict):
    id: str | None  # None if the file gave it none of its own
    site: str
    allele: str
    mean: float  # copies of it in the training cohort


class Description(TypedDict):
    """Plain values, which are saved with the model."""

    covariates: list[Coded]
    variants: dict[str, Variant]  # the selected ones, by name


def describe(genotypes: Genotypes, selected: Array) -> Description:
    calls = calls_of(genotypes)
    covariates = covariates_of(genotypes)
    catalogue = calls.catalogue
    index = selected[selected >= len(covariates.names)] - len(covariates.names)
    variants = {
        catalogue.names[j]: Variant(
            id=catalogue.variants.ids[j] if catalogue.has_own_id(j) else None,
            site=catalogue.site(j),
            allele=catalogue.variants.counted[j],
            mean=mean,
        )
        for j, mean in zip(calls.variants[index].tolist(), mean_copies(calls.counts(index)).tolist(), strict=True)
    }
    return Description(covariates=covariates.coding, variants=variants)


def has_variant(genotypes: Genotypes, name: str, known: Description | None) -> bool:
    return calls_of(genotypes).catalogue.find(name, _site(name, known)) is not None


class ModelColumns:
    """A model's features in some genotypes, found by name. `known` is None if it was fitted on something else.

    A variant is looked for in the whole files, since limits on frequency are for choosing features, not for scoring.
    """

    def __init__(self, genotypes: Genotypes, names: Sequence[str], known: Description | None) -> None:
        calls = calls_of(genotypes)
        self.covariates = _covariates_by_name(genotypes, names, known)
        self.names = names
        wanted = [name for name in names if name not in self.covariates]
        matches = {name: match for name in wanted if (match := calls.catalogue.find(name, _site(name, known)))}
        if absent := [name for name in wanted if name not in matches]:
            raise ValueError(
                f"The genotypes lack the model's features {listing(absent)}. Open the files that hold those variants "
                "with the same alleles, and pass the model's covariates as covariates=, under the same names."
            )
        self.places = {name: place for place, name in enumerate(matches)}
        self.calls = replace(calls, variants=np.array([match.variant for match in matches.values()], dtype=np.intp))
        self.is_swapped = np.array([match.is_swapped for match in matches.values()], dtype=bool)
        trained = known["variants"] if known else {}
        counts = self.calls.counts(np.arange(len(self.places)))
        then = np.array([trained[name]["mean"] if name in trained else np.nan for name in self.places])
        then = np.where(self.is_swapped, 2 - then, then)
        self.missing = self._stand_ins(counts, then)
        if flipped := [name for name, match in matches.items() if match.is_flipped]:
            warn(f"These files give {listing(flipped)} on the other strand, which was allowed for.")
        self._warn_of_frequencies(counts, then, trained)

    def read(self, part: slice) -> Array:
        """Return the (rows, features) values for some of the names."""
        names = self.names[part]
        index = np.array([self.places[name] for name in names if name in self.places], dtype=np.intp)
        copies = self.calls.dense(index, self.missing[index])
        copies[self.is_swapped[index]] = 2 - copies[self.is_swapped[index]]
        lines = iter(copies)
        columns = [next(lines) if name in self.places else self.covariates[name] for name in names]
        return np.reshape(columns, (len(names), self.calls.shape[0])).T

    def _warn_of_frequencies(self, counts: Array, then: Array, trained: dict[str, Variant]) -> None:
        """The letters of an A/T or C/G variant cannot show the strand, but an allele that has become the other can."""
        now = mean_copies(counts)
        error = np.sqrt(2 * then * (1 - then / 2) / np.maximum(n_called(counts), 1))
        is_reversed = (np.abs(now - then) > _REVERSED * np.abs(now - (2 - then))) & (
            np.abs(now - then) > _BEYOND_CHANCE * error
        )
        doubted = [
            name
            for name, flag in zip(self.places, is_reversed, strict=True)
            if flag and is_ambiguous(trained[name]["site"])
        ]
        if doubted:
            warn(
                f"The A/T or C/G variants {listing(doubted)} have about the other allele's frequency here, so they may "
                "be read from the other strand, which reverses their effects. If so, mend them with plink --flip."
            )

    def _stand_ins(self, counts: Array, then: Array) -> Array:
        """Return the stand-ins for missing calls.

        Each is the cohort's mean, or the training cohort's where this one has few calls.
        """
        called = n_called(counts)
        names = np.array(list(self.places))
        if len(lost := names[(called == 0) & np.isnan(then)]):
            raise ValueError(f"No sample has a call at the model's variants {listing(lost)}. Impute those variants.")
        if len(empty := names[called == 0]):
            warn(f"No sample has a call at {listing(empty)}, so all take the mean of the cohort that was fitted.")
        return np.where((called < _ENOUGH_CALLS) & ~np.isnan(then), then, mean_copies(counts))


def score_file(known: Description, names: Sequence[str], weights: Array) -> str:
    """Return the text that `plink2 --score` reads."""
    variants = known["variants"]
    nameless = [name for name, variant in variants.items() if variant["id"] is None]
    if nameless:
        warn(
            f"The variants {listing(nameless)} have no id of their own, so the score file names every variant by its "
            f"site. Run plink2 with {_SET_IDS}."
        )
    chromosomes = {name: chromosome_of(variant["site"]) for name, variant in variants.items()}
    copies = {name: 2 if chromosome in ("y", "mt") else 1 for name, chromosome in chromosomes.items()}
    if on_x := [name for name, chromosome in chromosomes.items() if chromosome == "x"]:
        warn(f"A man's haploid call at {listing(on_x)} counts as two copies. In plink2 that needs --xchr-model 2.")
    lines = [  # a haploid call is two copies in the files, and one to plink2
        f"{variants[name]['site' if nameless else 'id']}\t{variants[name]['allele']}\t{copies[name] * weight!r}\n"
        for name, weight in zip(names, weights.tolist(), strict=True)
        if name in variants
    ]
    return "".join(["variant\tallele\tweight\n", *lines])


def _site(name: str, known: Description | None) -> str | None:
    return known["variants"][name]["site"] if known and name in known["variants"] else None


def _covariates_by_name(genotypes: Genotypes, names: Sequence[str], known: Description | None) -> dict[str, Array]:
    """Return the named covariates. A factor is coded with the levels that it had in training."""
    covariates = covariates_of(genotypes)
    if known is None or covariates.frame is None:
        return dict(zip(covariates.names, covariates.values.T, strict=True))
    trained = names_and_sources(known["covariates"])[0]
    wanted = np.flatnonzero(np.isin(trained, names))
    values = coded_features(covariates.frame, known["covariates"], wanted)
    return {trained[j]: line for j, line in zip(wanted, values.T, strict=True)}
