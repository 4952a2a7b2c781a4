"""The one reader of table files."""

import gzip
import math
import re
import shutil
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._inputs.checks import Array, listing
from ..._inputs.coding import key
from ..._jit.threads import in_threads
from ..spec import TableSpec
from ..table import Table, assemble
from . import plink
from .cells import CellReader, find_decimal
from .foreign import refuse_foreign
from .layouts import Row, gct_rows, is_gct, is_series_matrix, series_matrix_rows
from .memory import refuse_if_too_large, refuse_large_archive, refuse_large_gzip
from .text import SEPARATOR, DelimitedText, JoinedRow, NotUnicode, join_cells
from .typed import read_typed

_CHUNK = 1 << 18  # cells
_TOGETHER = 16  # chunks, which threads share
_GROWTH = 1.1  # of the room for numbers, when it runs out
_XLSX_CELL = 24  # bytes
_START = 32  # bytes that tell a format
_NO_TABLE = re.compile(r"(^|/)(\.(?![./])|__MACOSX|readme|licen[cs]e)|/$", re.IGNORECASE)  # members of a zip


def read_table(file: str, spec: TableSpec, wanted: Sequence[str]) -> Table:
    """Return the table.

    The format is told by the content. `wanted` names columns that help to find the header and may hold labels.
    """
    path = Path(file).expanduser()
    if not path.is_file() and (several := plink.files_matching(file)):
        return plink.read_plink(several, path)
    if not path.is_file():
        raise ValueError(
            f"There is no file {file}." + (" It is a folder; name the table in it." if path.is_dir() else "")
        )
    try:
        return _read_any(path, spec, wanted)
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, pa.ArrowInvalid, ParseError) as error:
        raise ValueError(f"{file} is damaged or cut short ({error}). Copy or export it again.") from None


def _read_any(path: Path, spec: TableSpec, wanted: Sequence[str], may_unpack: bool = True) -> Table:
    with path.open("rb") as raw:
        start = raw.read(_START)
    refuse_foreign(path)
    if plink.is_plink(start):
        return plink.read_plink([path], path)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            refuse_large_archive(path, archive)
            if may_unpack and "[Content_Types].xml" not in archive.namelist():
                return _read_member(path, archive, spec, wanted)
        return _read_xlsx(path, spec, wanted)
    if start.startswith(b"\x1f\x8b"):
        refuse_large_gzip(path)
    if (table := read_typed(path, start, spec)) is not None:
        return table
    try:
        return _read_text(path, spec, wanted, spec.encoding)
    except NotUnicode:
        return _read_text(path, spec, wanted, "cp1252")


def _read_member(path: Path, archive: zipfile.ZipFile, spec: TableSpec, wanted: Sequence[str]) -> Table:
    members = [name for name in archive.namelist() if not _NO_TABLE.search(name)]
    named = [name for name in members if spec.sheet in (name, name.rpartition("/")[2])] or members
    if len(named) != 1:
        raise ValueError(f"{path} holds {listing(members) or 'no table'}. Name one with --sheet, or unpack it.")
    with TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        try:
            with archive.open(named[0]) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
        except RuntimeError as error:  # a password, or a method that Python lacks
            raise ValueError(f"{path} cannot be opened ({error}). Unpack it yourself.") from None
        source_name = f"{path} ({named[0]})"
        try:
            return replace(_read_any(copy, spec, wanted, may_unpack=False), source=source_name)
        except ValueError as error:
            raise ValueError(str(error).replace(str(copy), source_name)) from None


def _read_text(path: Path, spec: TableSpec, wanted: Sequence[str], encoding: str | None) -> Table:
    with path.open("rb") as raw:
        text = DelimitedText(path, raw, encoding, guessed=encoding != spec.encoding)

        def estimate(cells: int) -> float:
            return cells / text.share_read()

        if not (is_gct(text.sample) or is_series_matrix(text.sample)):
            return _from_rows(path, text, spec, wanted, estimate, text.delimiter == ";", text=text)
        text.delimiter = "\t"
        described: list[str] = []
        rows = (gct_rows if is_gct(text.sample) else series_matrix_rows)(text, str(path), described)
        table = _from_rows(path, rows, replace(spec, decimal=spec.decimal or "."), None, estimate).transposed()
    traits = list(range(1, 1 + len(described)))
    genes = table.columns([0, *range(1 + len(described), len(table.names))])
    return replace(genes, described=table.columns(traits), is_turned=True)


def _read_xlsx(path: Path, spec: TableSpec, wanted: Sequence[str]) -> Table:
    import openpyxl

    with path.open("rb") as raw:
        try:
            book = openpyxl.load_workbook(raw, read_only=True, data_only=True)
        except (KeyError, OSError):
            raise ValueError(
                f"{path} is a zip archive but not an xlsx workbook. Unpack it, or save it as xlsx."
            ) from None
        sheets = [sheet for sheet in book.worksheets if any(map(any, sheet.iter_rows(max_row=50, values_only=True)))]
        named = [sheet for sheet in sheets if spec.sheet is None or key(sheet.title) == key(spec.sheet)]
        if len(named) > 1 and spec.sheet is None:
            named = [sheet for sheet in named if _holds(sheet, wanted)]
        if len(named) != 1 and not (len(sheets) == 1 and spec.outcomes):
            raise ValueError(
                f"{path} has the sheets {listing([each.title for each in sheets])}. Name one with --sheet."
            )
        sheet = (named or sheets)[0]
        # Formatting can stretch the stated size to the sheet's end, but no cell takes less than so many bytes.
        stored = max(each.file_size for each in zipfile.ZipFile(raw).infolist())
        size = min((sheet.max_row or math.inf) * (sheet.max_column or math.inf), stored / _XLSX_CELL)
        refuse_if_too_large(path, size)
        sheet.reset_dimensions()  # some programs store wrong ones

        def rows() -> Iterator[Row]:
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, ["" if cell is None else f"{cell:.16e}" if _doubtful(cell) else str(cell) for cell in row]

        return _from_rows(path, rows(), spec, wanted, lambda cells: size, pad=True)


def _doubtful(cell: Any) -> bool:
    """Return a stored number such as 1.234, which must not be taken for text with a thousands separator."""
    return isinstance(cell, float) and len(repr(cell).partition(".")[2]) == 3


def _holds(sheet: Any, wanted: Sequence[str]) -> bool:
    cells = {key(str(cell)) for row in sheet.iter_rows(max_row=50, values_only=True) for cell in row}
    return bool(wanted) and any(key(name) in cells for name in wanted)


def _from_rows(
    path: Path,
    source: Iterable[Row],
    spec: TableSpec,
    wanted: Sequence[str] | None,
    estimate: Callable[[int], float],
    semicolons: bool = False,
    pad: bool = False,
    text: DelimitedText | None = None,
) -> Table:
    """Return the table.

    With `wanted` None, the first row is the header. Given the source's `text`, the body is split by Arrow.
    """
    rows = (row for row in source if any(cell.strip() for cell in row[1]))
    head = list(islice(rows, 9))
    head += islice(rows, min(_CHUNK // max((len(cells) for _, cells in head), default=1), 2000))
    names, body = (head[0][1], head[1:]) if wanted is None else _split_header(head, wanted, pad)
    if not body:
        raise ValueError(f"{path} has no rows of data under a header.")
    width = len(names)
    keys = {key(name) for name in wanted or ()}
    sample = islice(chain.from_iterable(cells[1:] + cells[:1] for _, cells in body), _CHUNK // 4)
    decimal = spec.decimal or find_decimal(sample, str(path), semicolons)
    reader = CellReader(
        width, decimal, spec.na_values, [j for j, name in enumerate(names) if not j or key(name) in keys]
    )
    numbers = np.empty((0, width))
    found = []
    lines = list[int]()
    joined = chain(_joined(body), _joined(rows) if text is None else text.joined_rows())
    chunks = iter(lambda: list(islice(joined, max(_CHUNK // width, 1))), [])

    def read(chunk: list[JoinedRow]) -> tuple[Array, Array, Array]:
        return reader.read(_cells(chunk, width, pad, path))

    while batch := list(islice(chunks, _TOGETHER if lines else 1)):
        for chunk, (block, places, texts) in zip(batch, in_threads(read, batch), strict=True):
            end = len(lines) + len(block)
            if end > len(numbers):  # in place, since joining blocks at the end would hold the table twice
                numbers.resize((int(end * _GROWTH), width), refcheck=False)
            numbers[len(lines) : end] = block
            found.append((places // width + len(lines), places % width, texts))
            lines += [row.line for row in chunk]
        if len(found) == 1:
            refuse_if_too_large(path, estimate(max(len(lines), len(body)) * width))
    numbers.resize((len(lines), width), refcheck=False)
    return assemble(path, names, numbers, found, np.array(lines))


def _joined(rows: Iterable[Row]) -> Iterator[JoinedRow]:
    return (JoinedRow(line, join_cells(cells)) for line, cells in rows)


def _cells(chunk: list[JoinedRow], width: int, pad: bool, path: Path) -> pa.Array:
    """Return the cells of whole rows, laid end to end."""
    if len({row.separator for row in chunk}) > 1:
        chunk = [JoinedRow(row.line, row.cells.replace(row.separator, SEPARATOR)) for row in chunk]
    split = pc.split_pattern(pa.array([row.cells for row in chunk], pa.string()), chunk[0].separator)
    if (np.diff(split.offsets.to_numpy()) == width).all():
        return split.values
    cells = []
    for (line, *_), row in zip(chunk, split.to_pylist(), strict=True):
        if (len(row) < width and not pad) or any(cell.strip() for cell in row[width:]):
            raise ValueError(
                f"Row {line} of {path} has {len(row)} cells, but the header has {width}. Remove notes and totals "
                "from the table, and put quotes around cells that hold the delimiter."
            )
        cells += (row + [""] * width)[:width]
    return pa.array(cells, pa.string())


def _split_header(head: list[Row], wanted: Sequence[str], pad: bool) -> tuple[list[str], list[Row]]:
    """Split off the header: the first row that names the most wanted columns, or else is about as full as any."""
    if not head:
        return [], []
    keys = {key(name) for name in wanted}
    top = [cells for _, cells in head[:50]]
    filled = [sum(map(bool, map(str.strip, cells))) for cells in top]
    named = [
        sum(cell.strip().casefold() in keys or (len(cells) < 500 and key(cell) in keys) for cell in cells)
        for cells in top
    ]

    def merit(row: int) -> tuple[bool, int, bool]:
        return (
            filled[row] > max(filled) * 0.6 or (filled[row] == 1 and not top[row][0]),
            0 if _is_mostly_numbers(top[row]) else named[row],  # a gene's row may begin with a wanted name
            not top[row][0].startswith("#"),
        )

    at = max(range(len(top)), key=merit)
    if (
        at
        and not named[at]
        and top[at - 1][0].startswith("#")
        and filled[at - 1] >= filled[at]
        and _is_numeric(top[at])
    ):
        at -= 1  # the header itself starts with #
    names = top[at]
    body = head[at + 1 :]
    if not pad and body and Counter(len(cells) for _, cells in body).most_common(1)[0][0] == len(names) + 1:
        trailing = all(not cells[-1].strip() for _, cells in body)
        names = [*names, ""] if trailing else ["", *names]  # R writes no name over its row names
    return names, body


def _is_mostly_numbers(cells: list[str]) -> bool:
    sample = [cell for cell in cells[1:100] if cell.strip()]
    return sum(bool(re.fullmatch(r"[\d.,eE+\- ]+|NA", cell)) for cell in sample) > len(sample) / 2


def _is_numeric(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[\d.,eE+\- ]*", cell) for cell in cells[1:100])
