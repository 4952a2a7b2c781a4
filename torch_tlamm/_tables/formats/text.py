"""Rows of cells from delimited text, whatever its compression, encoding and delimiter."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..._inputs.coding import tidy
from ..._warnings import warn
from .memory import longest_line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 21  # characters
SEPARATOR = "\x1f"  # ASCII's own, which stands between the cells of a joined row


class JoinedRow(NamedTuple):
    line: int
    cells: str
    separator: str = SEPARATOR  # or the file's delimiter, if no cell holds that


def join_cells(cells: list[str]) -> str:
    joined = SEPARATOR.join(cells)
    if joined.count(SEPARATOR) < len(cells):
        return joined
    return SEPARATOR.join(cell.replace(SEPARATOR, " ") for cell in cells)


class NotUnicode(Exception):
    """The file has no byte-order mark and is not UTF-8."""


class DelimitedText:
    """Iterates over (line number, cells)."""

    def __init__(self, path: Path, raw: IO[bytes], encoding: str | None, guessed: bool = False) -> None:
        self.path = path
        self.raw = raw
        self.encoding = encoding
        zipped = raw.read(2) == b"\x1f\x8b"
        raw.seek(0)
        stream: Any = gzip.GzipFile(fileobj=raw) if zipped else raw
        found = _encoding(stream.read(4096), path)
        stream.seek(0)
        self.unmarked = found is None
        try:
            self.stream = io.TextIOWrapper(stream, found or encoding or "utf-8", newline="")
        except LookupError:
            raise ValueError(f"There is no encoding {encoding!r}. Try utf-8, cp1252, cp1250 or shift_jis.") from None
        if guessed:
            warn(f"{path} is not UTF-8, so it was read as Windows-1252. If names look wrong, pass --encoding.")
        self.lines = self._decoded()
        self.unread: Iterator[str] = self.lines
        self.n_read = 0  # lines
        self.sample: list[str] = []
        for line in self.lines:
            self.sample.append(line)
            if len(self.sample) >= 60 or (len(self.sample) > 8 and sum(map(len, self.sample)) > _SAMPLE):
                break
        self.delimiter = max("\t;,|", key=self._fit)  # a tie with the comma means decimal commas
        if not self._fit(self.delimiter) and self._fit(" ") > len(self.sample) * 0.9:
            self.delimiter = " "

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        self.unread = chain(self.sample, self.lines)
        for line in self.unread:
            cells = self._parsed(line)
            yield self.n_read, cells

    def joined_rows(self) -> Iterator[JoinedRow]:
        """Yield the rows that iteration has not reached, without blank ones.

        Most need no Python string for each cell.
        """
        for line in self.unread:
            if (plain := self._without_quotes(line)) is None:
                cells = join_cells(self._parsed(line))
                row = JoinedRow(self.n_read, cells)
            else:
                self.n_read += 1
                row = JoinedRow(self.n_read, plain.rstrip("\r\n"), self.delimiter)
            if re.search(rf"[^\s{row.separator}]", row.cells):
                yield row

    def _without_quotes(self, line: str) -> str | None:
        """Return the line without its quotes, or None unless splitting at each delimiter gives the cells."""
        if self.delimiter == " " or SEPARATOR in line:
            return None
        if '"' not in line:
            return line
        parts = line.split('"')
        outside = parts[::2]
        opens_cells = all(part.endswith(self.delimiter) for part in outside[not outside[0] : -1])
        is_simple = len(parts) % 2 and opens_cells and not any(self.delimiter in part for part in parts[1::2])
        return "".join(parts) if is_simple else None

    def _parsed(self, line: str) -> list[str]:
        """Return the row that begins with this line. A quoted cell may go on in later ones."""
        reader = self._reader(chain([line], self.unread), self.delimiter)
        try:
            return next(reader)
        except csv.Error as error:
            place = self.n_read + reader.line_num
            raise ValueError(f"{self.path} cannot be read at line {place} ({error}). Check its quotes.") from None
        finally:
            self.n_read += reader.line_num

    def share_read(self) -> float:
        return self.raw.tell() / max(self.path.stat().st_size, 1)

    def _decoded(self) -> Iterator[str]:
        try:
            limit = longest_line()
            while line := self.stream.readline(limit):
                if len(line) == limit:
                    raise ValueError(f"A line of {self.path} expands past the free memory. Check that it is a table.")
                yield line.replace("\x1a", "")  # the end mark of old DOS programs
        except UnicodeError:
            if self.unmarked and self.encoding is None:
                raise NotUnicode from None
            raise ValueError(
                f"{self.path} is not valid {self.stream.encoding} text. Name its code page with --encoding."
            ) from None

    @staticmethod
    def _reader(lines: Any, delimiter: str) -> Any:
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")

    def _fit(self, delimiter: str) -> int:
        """Return how many sample lines split into the same number of cells. R leaves its header one short."""
        try:
            widths = Counter(len(row) for row in self._reader(self.sample, delimiter) if len(row) > 1)
        except csv.Error:
            return 0
        return max((lines + min(widths[width - 1], 1) for width, lines in widths.items()), default=0)


def read_rows(path: Path) -> list[list[str]]:
    """Return the rows of a small file that are not blank."""

    def read(encoding: str | None) -> list[list[str]]:
        with path.open("rb") as raw:
            rows = [[tidy(cell) for cell in cells] for _, cells in DelimitedText(path, raw, encoding, bool(encoding))]
        return [row for row in rows if any(row)]

    try:
        return read(None)
    except NotUnicode:
        return read("cp1252")


def _encoding(head: bytes, path: Path) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise ValueError(f"{path} is not a table that can be read. Save it as CSV, TSV, Parquet or xlsx.")
    return None
