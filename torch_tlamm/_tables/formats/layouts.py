"""Text formats that hold genes x samples under a preamble: GEO series matrices and GCT."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest

from ..._warnings import warn

Row = tuple[int, list[str]]

_PREAMBLE = 2  # lines of a GCT file
_GCT_MISSING = ("-666", "-666.0")  # in what it says of the samples


def is_series_matrix(lines: list[str]) -> bool:
    return bool(lines) and lines[0].lstrip('"').lower().startswith(("!series_", "!sample_"))


def is_gct(lines: list[str]) -> bool:
    return bool(lines) and lines[0].split()[:1] in (["#1.2"], ["#1.3"])


def series_matrix_rows(source: Iterable[Row], name: str, described: list[str]) -> Iterator[Row]:
    """Yield the header, a row for each "key: value" characteristic of the samples, then the probes.

    The characteristics' names are added to `described`. Samples need not list theirs in the same order.
    """
    rows = (row for row in source if row[1])
    samples: list[str] = []
    channels: dict[str, list[list[str]]] = defaultdict(list)  # each one's lines about the samples
    for _, (label, *cells) in rows:
        if label == "!series_matrix_table_begin":
            break
        samples = cells if label == "!Sample_geo_accession" else samples
        if label.startswith("!Sample_characteristics"):
            channels["ch2" if label.endswith("ch2") else "ch1"].append(cells)
    traits = _traits(list(channels.values()), name)
    line, header = next(rows, (0, [""]))
    if header[0].startswith("!") or len(header) < 2:
        raise ValueError(f"{name} has no table of values. Its series keeps them in a supplementary file; use that.")
    places = {sample: place for place, sample in enumerate(samples or header[1:])}
    yield line, header
    for trait, values in traits.items():
        described.append(trait)
        yield line, [trait, *(values.get(places.get(sample, -1), "") for sample in header[1:])]
    for row in rows:
        if row[1][0] == "!series_matrix_table_end":
            return
        yield row
    raise EOFError("it lacks its last line")


def _traits(channels: list[list[list[str]]], name: str) -> dict[str, dict[int, str]]:
    """Return the traits by characteristic and sample.

    Of two channels, the one that reads alike on more arrays is the reference.
    """
    by_channel = [
        [tuple(sorted(filter(None, cells))) for cells in zip_longest(*lines, fillvalue="")] for lines in channels
    ]
    counts = Counter(chain.from_iterable(by_channel))
    in_order = [list(zip_longest(*lines, fillvalue="")) for lines in channels]
    traits: dict[str, dict[int, str]] = defaultdict(dict)
    used: set[tuple[int, ...]] = set()
    for place, said in enumerate(zip(*by_channel, strict=False)):
        shared = [counts[each] if each else math.inf for each in said]
        own = tuple(channel for channel, times in enumerate(shared) if times == min(shared))
        used.add(own)
        for cell in (cell for channel in own for cell in in_order[channel][place]):
            trait, colon, value = cell.partition(":")
            if colon:
                traits[trait.strip()][place] = value.strip()
    if {(0,), (1,)} <= used:
        warn(
            f"{name} has a dye swap: the patient is in channel 1 on some arrays and in channel 2 on others. Each "
            "patient's own channel was read. Check that the values are log(patient / reference) on all arrays."
        )
    elif (0, 1) in used:
        warn(f"In {name} it is unclear which channel is the patient's. Where both give a trait, channel 2's was taken.")
    return traits


def gct_rows(source: Iterable[Row], name: str, described: list[str]) -> Iterator[Row]:
    """Yield the rows without the columns that describe genes.

    The names of rows that describe samples go into `described`.
    """
    rows = (row for row in source if row[1])
    try:
        counts = [int(cell) for cell in list(islice(rows, _PREAMBLE))[1][1] if cell.strip()]
        genes, _, annotations, traits = counts if len(counts) > 2 else (*counts, 1, 0)
    except (ValueError, IndexError):
        raise ValueError(f"The second line of {name} must give its numbers of genes and samples, as in GCT.") from None
    seen = 0
    for seen, (line, cells) in enumerate(chain(rows)):
        if 0 < seen <= traits:
            described.append(cells[0])
            cells = ["" if cell.strip() in _GCT_MISSING else cell for cell in cells]
        yield line, [cells[0], *cells[1 + annotations :]]
    if seen < genes + traits:
        raise EOFError(f"it has {seen - traits} of its {genes} genes")
