"""What variants are called, and how a model's variants are found again in another cohort's files."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from .files import Variants

NO_ID = "."
_OTHER_STRAND = str.maketrans("acgt", "tgca")
_BY_NUMBER = {"23": "x", "24": "y", "25": "xy", "26": "mt", "m": "mt"}


class Match(NamedTuple):
    variant: int
    is_swapped: bool  # the file counts the other allele
    is_flipped: bool = False  # it reads the other strand


class Catalogue:
    """The variants of some files, one after another.

    A variant's name is its id and then the counted allele, such as rs429358_C, as PLINK writes it. Where that does not
    tell it from another, its site stands in for its id.
    """

    def __init__(self, parts: Sequence[Variants]) -> None:
        self.variants = Variants(*([cell for part in field for cell in part] for field in zip(*parts, strict=True)))

    def __len__(self) -> int:
        return len(self.variants.ids)

    @cached_property
    def names(self) -> list[str]:
        names = [f"{each}_{allele}" for each, allele in zip(self.variants.ids, self.variants.counted, strict=True)]
        times = Counter(names)
        copies: Counter[str] = Counter()
        for j, each in enumerate(self.variants.ids):
            if each == NO_ID or times[names[j]] > 1:
                name = f"{self.site(j)}_{self.variants.counted[j]}"
                copies[name] += 1
                names[j] = name if copies[name] == 1 else f"{name}#{copies[name]}"
        return names

    def site(self, j: int) -> str:
        """Return the site as `plink2 --set-all-var-ids '@:#:$1:$2'` spells it."""
        chromosomes, positions, _, counted, others = self.variants
        return ":".join([chromosomes[j].removeprefix("chr"), positions[j], *sorted([counted[j], others[j]])])

    def has_own_id(self, j: int) -> bool:
        return self.variants.ids[j] != NO_ID and len(self._by_id[self.variants.ids[j].casefold()]) == 1

    def with_id(self, wanted: str) -> list[int]:
        """Return the variants that have this id, or else the one of this name."""
        match = None if wanted.casefold() in self._by_id else self.find(wanted)
        return self._by_id.get(wanted.casefold(), []) if match is None else [match.variant]

    def find(self, name: str, site: str | None = None) -> Match | None:
        """Return the variant that a name means here, whichever allele is counted. Its site is tried if its id fails."""
        stem, _, allele = name.casefold().rpartition("_")
        allele, _, copy = allele.partition("#")
        alleles = _alleles(site or "")
        skipped = int(copy) - 1 if copy.isdigit() else 0
        at_site = self._by_position.get(_position(site or stem), [])
        at_site = [j for j in at_site if self._has_alleles(j, alleles or _alleles(stem))]
        match = self._among(self._by_id.get(stem, []), allele, alleles)
        match = match or self._among(at_site[skipped : skipped + 1], allele, set())
        if match is None and len(alleles) == 2 and all(len(each) == 1 for each in alleles):
            flipped = {each.translate(_OTHER_STRAND) for each in alleles}
            candidates = self._by_id.get(stem) or self._by_position.get(_position(site or stem), [])
            match = self._among(candidates, allele.translate(_OTHER_STRAND), flipped)
            return match and match._replace(is_flipped=True)
        return match

    def _has_alleles(self, j: int, alleles: set[str]) -> bool:
        """Return whether the variant has no other than these, or has both and a third that it does not count."""
        own = _alleles(self.site(j))
        return own <= alleles or (alleles < own and self.variants.counted[j].casefold() in alleles)

    def _among(self, candidates: list[int], allele: str, alleles: set[str]) -> Match | None:
        """Return the only candidate that has this allele, and, if they are known, the same pair of alleles."""
        candidates = [j for j in candidates if not alleles or self._has_alleles(j, alleles)]
        for is_swapped, own in enumerate((self.variants.counted, self.variants.others)):
            found = [j for j in candidates if own[j].casefold().partition(",")[0] == allele]
            if found:
                return Match(found[0], bool(is_swapped)) if len(found) == 1 else None
        return None

    @cached_property
    def _by_id(self) -> dict[str, list[int]]:
        return _places(self.variants.ids)

    @cached_property
    def _by_position(self) -> dict[str, list[int]]:
        return _places([_position(self.site(j)) for j in range(len(self))])


def _places(labels: Sequence[str]) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for j, label in enumerate(labels):
        places.setdefault(label.casefold(), []).append(j)
    return places


def _alleles(site: str) -> set[str]:
    """Return the alleles that occur. PLINK writes 0 or a dot for an allele that no sample has."""
    return set(",".join(site.casefold().split(":")[2:]).split(",")) - {"0", ".", ""}


def chromosome_of(site: str) -> str:
    """Return the chromosome in lower case, and by its letters where PLINK 1 has a number."""
    chromosome = site.casefold().partition(":")[0]
    return _BY_NUMBER.get(chromosome, chromosome)


def is_ambiguous(site: str) -> bool:
    """Return whether its two alleles are the same on the other strand."""
    return _alleles(site) in ({"a", "t"}, {"c", "g"})


def _position(site: str) -> str:
    return ":".join([chromosome_of(site), *site.split(":")[1:2]])
