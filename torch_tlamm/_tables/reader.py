"""The one reader of table files."""

import gzip
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa

from .._coding import key, tidy
from .._inputs import Array, listing
from .cells import CellReader, find_decimal
from .spec import TableSpec
from .table import Table
from .text import DelimitedText, NotUnicode

Row = tuple[int, list[str]]

_CHUNK = 1 << 18  # cells
_BYTES_PER_CELL = 24  # a float64, and two copies of it on the way to a fit
_INDEX_NAME = re.compile(r"Unnamed: \d+|__index_level_\d+__|\.\.\.\d+")


def read_table(file: str, spec: TableSpec, wanted: Sequence[str]) -> Table:
    """The format is told by the content. `wanted` names columns that help to find the header and may hold labels."""
    path = Path(file).expanduser()
    if not path.is_file():
        raise ValueError(
            f"There is no file {file}." + (" It is a folder; name the table in it." if path.is_dir() else "")
        )
    with path.open("rb") as raw:
        magic = raw.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{file} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    try:
        if magic == b"PAR1":
            return _read_parquet(path, spec)
        if magic == b"PK\x03\x04":
            return _read_xlsx(path, spec, wanted)
        try:
            return _read_text(path, spec, wanted, spec.encoding)
        except NotUnicode:
            return _read_text(path, spec, wanted, "cp1252")
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, pa.ArrowInvalid) as error:
        raise ValueError(f"{file} is damaged or cut short ({error}). Copy or export it again.") from None


def available_memory() -> int:
    """Bytes, within a container's limit if there is one."""
    free = psutil.virtual_memory().available
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(free, int(text)) if text.isdigit() else free


def _refuse_if_too_large(path: Path, cells: float) -> None:
    needed = cells * _BYTES_PER_CELL
    free = available_memory()
    if needed > free:
        raise ValueError(
            f"{path} holds about {cells:.2g} values and would need {needed / 1e9:.1f} GB, but {free / 1e9:.1f} GB is "
            "free. Store the features as a .npy file and pass np.load(file, mmap_mode='r') to tl.fit_cv, which reads "
            "memory-mapped input in blocks (docs/large-data.md)."
        )


def _read_text(path: Path, spec: TableSpec, wanted: Sequence[str], encoding: str | None) -> Table:
    with path.open("rb") as raw:
        text = DelimitedText(path, raw, encoding, guessed=encoding != spec.encoding)
        return _from_rows(path, text, spec, wanted, lambda cells: cells / text.share_read(), text.delimiter == ";")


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
        size = (sheet.max_row or 0) * (sheet.max_column or 0)
        sheet.reset_dimensions()  # some programs store wrong ones

        def rows() -> Iterator[Row]:
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                yield line, ["" if cell is None else f"{cell:.16e}" if _doubtful(cell) else str(cell) for cell in row]

        return _from_rows(path, rows(), spec, wanted, lambda cells: size, pad=True)


def _doubtful(cell: Any) -> bool:
    """A stored number such as 1.234, which must not be taken for text with a thousands separator."""
    return isinstance(cell, float) and len(repr(cell).partition(".")[2]) == 3


def _holds(sheet: Any, wanted: Sequence[str]) -> bool:
    cells = {key(str(cell)) for row in sheet.iter_rows(max_row=50, values_only=True) for cell in row}
    return bool(wanted) and any(key(name) in cells for name in wanted)


def _read_parquet(path: Path, spec: TableSpec) -> Table:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path, thrift_string_size_limit=2**31 - 1, thrift_container_size_limit=2**31 - 1)
    _refuse_if_too_large(path, file.metadata.num_rows * file.metadata.num_columns)
    content = file.read()
    index = [name for name in (content.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    columns = sorted(zip(content.column_names, content.columns, strict=True), key=lambda pair: pair[0] not in index)
    numbers = np.empty((len(columns), content.num_rows))
    found = []
    for j, (name, column) in enumerate(columns):
        if pa.types.is_nested(column.type):
            raise ValueError(f"The column {name!r} of {path} holds lists or records. Give each value its own column.")
        if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
            numbers[j] = column.to_numpy()
            if not (pa.types.is_integer(column.type) and (np.abs(numbers[j]) >= 2**53).any()):
                continue
        cells = ["" if cell is None else str(cell) for cell in column.to_pylist()]
        values, places, texts = CellReader(1, spec.decimal or ".", spec.na_values, [0]).read(cells)
        numbers[j] = values[:, 0]
        found.append((places, np.full(len(places), j), texts))
    return _assemble(path, [name for name, _ in columns], numbers.T, found, np.arange(1, content.num_rows + 1))


def _from_rows(
    path: Path,
    source: Iterable[Row],
    spec: TableSpec,
    wanted: Sequence[str],
    estimate: Callable[[int], float],
    semicolons: bool = False,
    pad: bool = False,
) -> Table:
    rows = (row for row in source if any(cell.strip() for cell in row[1]))
    head = list(islice(rows, 9))
    head += islice(rows, min(_CHUNK // max((len(cells) for _, cells in head), default=1), 2000))
    names, body = _split_header(head, wanted, pad)
    if not body:
        raise ValueError(f"{path} has no rows of data under a header.")
    width = len(names)
    keys = {key(name) for name in wanted}
    sample = islice(chain.from_iterable(cells[1:] + cells[:1] for _, cells in body), _CHUNK // 4)
    decimal = spec.decimal or find_decimal(sample, str(path), semicolons)
    reader = CellReader(
        width, decimal, spec.na_values, [j for j, name in enumerate(names) if not j or key(name) in keys]
    )
    blocks = []
    found = []
    lines = list[int]()
    rows = chain(body, rows)  # type: ignore[assignment]
    while chunk := list(islice(rows, max(_CHUNK // width, 1))):
        cells: list[str] = []
        for line, row in chunk:
            if len(row) != width and ((len(row) < width and not pad) or any(cell.strip() for cell in row[width:])):
                raise ValueError(
                    f"Row {line} of {path} has {len(row)} cells, but the header has {width}. Remove notes and totals "
                    "from the table, and put quotes around cells that hold the delimiter."
                )
            cells += row if len(row) == width else (row + [""] * width)[:width]
        numbers, places, texts = reader.read(cells)
        blocks.append(numbers)
        found.append((places // width + len(lines), places % width, texts))
        lines += [line for line, _ in chunk]
        if len(blocks) == 1:
            _refuse_if_too_large(path, estimate(max(len(lines), len(body)) * width))
    return _assemble(path, names, np.concatenate(blocks), found, np.array(lines))


def _split_header(head: list[Row], wanted: Sequence[str], pad: bool) -> tuple[list[str], list[Row]]:
    """The header is the first row that names the most wanted columns, or failing that, is about as full as any."""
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
            named[row],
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


def _is_numeric(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[\d.,eE+\- ]*", cell) for cell in cells[1:100])


def _assemble(
    path: Path, names: list[str], numbers: Array, found: list[tuple[Array, Array, Array]], lines: Array
) -> Table:
    if not len(numbers):
        raise ValueError(f"{path} has no rows of data.")
    names = ["" if _INDEX_NAME.fullmatch(name) else name for name in map(tidy, names)]
    empty = (np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), np.empty(0, dtype=object))
    rows, columns, texts = (np.concatenate(parts) for parts in zip(empty, *found, strict=True))
    return Table(str(path), names, numbers, rows, columns, texts, lines)
