"""Match the sample names of two tables, where one side may respell or extend the other's."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ..._inputs.checks import listing
from ..._inputs.coding import key

Names = Sequence[str | None]

_NORMAL_TISSUE = re.compile(r"tcga-\w\w-\w{4}-[12]\d.*")  # by TCGA's sample type codes


class Matches(NamedTuple):
    partners: dict[str, str]  # from the first table's names to the second's, both as keys
    notes: list[str]


def match_names(ours: Names, theirs: Names) -> Matches:
    """Return the matches of names that are alike but for case and spaces, or else respelled, or else extended."""
    first, second = ({key(name) for name in names if name} for names in (ours, theirs))
    tried = [Matches({name: name for name in first & second}, [])]
    if len(tried[0].partners) < min(len(first), len(second)):
        tried.append(_respelled(first, second))
    if len(tried[-1].partners) < min(len(first), len(second)) / 2:
        reverse = _extended(second, first)
        tried += [_extended(first, second), reverse._replace(partners={b: a for a, b in reverse.partners.items()})]
    return max(tried, key=lambda matches: len(matches.partners))


def _plain(name: str) -> str:
    """Return a name as R would spell it. R turns dashes into dots, and puts an X before a leading digit."""
    return re.sub(r"[\W_]+", "-", re.sub(r"^x(?=\d)", "", name))


def _by_plain(names: set[str]) -> dict[str, str]:
    """Return the names by their plain spelling, without those that only their spelling tells apart."""
    found = defaultdict(list)
    for name in names:
        found[_plain(name)].append(name)
    return {plain: alike[0] for plain, alike in found.items() if len(alike) == 1}


def _respelled(first: set[str], second: set[str]) -> Matches:
    same = first & second
    theirs = _by_plain(second - same)
    partners = {name: theirs[plain] for plain, name in sorted(_by_plain(first - same).items()) if plain in theirs}
    notes = [f"Sample names were matched whatever their separators, as {a} with {b}." for a, b in partners.items()]
    return Matches({name: name for name in same} | partners, notes[:1])


def _extended(long: set[str], short: set[str]) -> Matches:
    patients = _by_plain(short)
    samples = defaultdict(list)
    normal = []
    for plain, name in sorted(_by_plain(long).items()):
        parts = plain.split("-")
        stems = ("-".join(parts[:end]) for end in range(len(parts), 0, -1))
        stem = next((each for each in stems if each in patients), None)
        if stem is not None and stem != plain and _NORMAL_TISSUE.fullmatch(plain):
            normal.append(name)
        elif stem is not None:
            samples[patients[stem]].append(name)
    notes = [
        f"Sample names were matched by their beginnings, as {names[0]} with {each}." for each, names in samples.items()
    ][:1]
    if normal:
        notes.append(f"Left out {len(normal)} samples of normal tissue: {listing(normal, 3)}.")
    if several := [names for names in samples.values() if len(names) > 1]:
        notes.append(
            f"{len(several)} patients have several samples. The first in sorted order was kept, as {several[0][0]} "
            f"and not {listing(several[0][1:], 3)}."
        )
    return Matches({names[0]: patient for patient, names in samples.items()}, notes)
