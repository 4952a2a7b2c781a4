"""Rows of cells from delimited text, whatever its compression, encoding and delimiter."""

import codecs
import csv
import gzip
import io
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Any

from .._coding import tidy
from .._warnings import warn
from .room import longest_line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE = 1 << 21  # characters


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
        self.sample: list[str] = []
        for line in self.lines:
            self.sample.append(line)
            if len(self.sample) >= 60 or (len(self.sample) > 8 and sum(map(len, self.sample)) > _SAMPLE):
                break
        self.delimiter = max("\t;,|", key=self._fit)  # a tie with the comma means decimal commas
        if not self._fit(self.delimiter) and self._fit(" ") > len(self.sample) * 0.9:
            self.delimiter = " "

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        reader = self._reader(chain(self.sample, self.lines), self.delimiter)
        try:
            for row in reader:
                yield reader.line_num, row
        except csv.Error as error:
            raise ValueError(
                f"{self.path} cannot be read at line {reader.line_num} ({error}). Check its quotes."
            ) from None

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
        """How many sample lines split into the same number of cells. R leaves its header one short."""
        try:
            widths = Counter(len(row) for row in self._reader(self.sample, delimiter) if len(row) > 1)
        except csv.Error:
            return 0
        return max((lines + min(widths[width - 1], 1) for width, lines in widths.items()), default=0)


def read_rows(path: Path) -> list[list[str]]:
    """The rows of a small file that are not blank."""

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
