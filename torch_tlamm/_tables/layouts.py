"""Text formats that hold genes x samples under a preamble: GEO series matrices and GCT."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice

Row = tuple[int, list[str]]

_PREAMBLE = 2  # lines of a GCT file


def is_series_matrix(lines: list[str]) -> bool:
    return bool(lines) and lines[0].lstrip('"').lower().startswith(("!series_", "!sample_"))


def is_gct(lines: list[str]) -> bool:
    return bool(lines) and lines[0].split()[:1] in (["#1.2"], ["#1.3"])


def series_matrix_rows(source: Iterable[Row], name: str, described: list[str]) -> Iterator[Row]:
    """The header, a row for each "key: value" characteristic of the samples, then the probes.

    The characteristics' names are added to `described`. Samples need not list theirs in the same order.
    """
    rows = (row for row in source if row[1])
    samples: list[str] = []
    traits: dict[str, dict[int, str]] = defaultdict(dict)
    for _, (label, *cells) in rows:
        if label == "!series_matrix_table_begin":
            break
        samples = cells if label == "!Sample_geo_accession" else samples
        for place, cell in enumerate(cells if label.startswith("!Sample_characteristics") else ()):
            trait, colon, value = cell.partition(":")
            if colon:
                traits[trait.strip()][place] = value.strip()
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


def gct_rows(source: Iterable[Row], name: str, described: list[str]) -> Iterator[Row]:
    """Without the columns that describe genes. The names of rows that describe samples are added to `described`."""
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
        yield line, [cells[0], *cells[1 + annotations :]]
    if seen < genes + traits:
        raise EOFError(f"it has {seen - traits} of its {genes} genes")
