"""Tell numbers, missing values and text apart, as people write them."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._inputs.checks import Array
from ..._inputs.coding import key, tidy

_MISSING = ("", "NA", "N/A", "NaN", "NULL", "#N/A", "<NA>", ".", "-", "--", "\u2013", "\u2014", "?", "[Not Available]")
_MISSING += ("'--", "[Not Evaluated]", "[Not Applicable]", "[Unknown]", "[Discrepancy]", "[Not Reported]", "[Pending]")  # type: ignore[assignment]
_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal mark, or a thousands separator


def _pattern(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    group = "[ '\u2019" + ("," if decimal == "." else ".") + "]"
    return re.compile(rf"[+-]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?", re.ASCII)


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def _signed(cell: str) -> str:
    return tidy(cell).replace("\u2212", "-")


def find_decimal(cells: Iterable[str], source: str, semicolons: bool) -> str:
    """Return the decimal mark that most cells can only be read with."""
    votes = {".": 0, ",": 0}
    doubtful = ""
    for cell in cells:
        if "." in cell or "," in cell:
            cell = _signed(cell)
            if match := _DOUBTFUL.fullmatch(cell):
                doubtful = cell if match[1] == "," or semicolons else doubtful
            else:
                for decimal, pattern in _NUMBER.items():
                    votes[decimal] += bool(pattern.fullmatch(cell))
    if doubtful and not any(votes.values()):
        raise ValueError(
            f"In {source}, {doubtful!r} may have a decimal mark or a thousands separator, and no other number tells. "
            "Say which is the decimal mark with --decimal . or --decimal ,"
        )
    return "," if votes[","] > votes["."] else "."


def declared_numbers(na_values: Sequence[str]) -> list[float]:
    """Return the numbers that mean a missing value however they are spelled."""
    return [float(value) for value in map(_signed, na_values) if re.fullmatch(_PLAIN, value)]


def _bytes_of(cells: pa.Array) -> Array:
    return np.frombuffer(cells.buffers()[2] or b"", np.uint8)


def _ends_in_a_digit(cells: pa.Array) -> Array:
    """Return a flag for each cell that ends in a digit.

    Every plain number does, and no usual word for a missing value.
    """
    offsets = np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1)
    is_filled = offsets[1:] > offsets[:-1]
    if not is_filled.any():
        return is_filled
    return is_filled & (_bytes_of(cells).take(offsets[1:] - 1) - np.uint8(ord("0")) < 10)


class CellReader:
    """Reads rows of text. Columns that have held only plain numbers go through Arrow's parser whole."""

    def __init__(self, width: int, decimal: str, na_values: Sequence[str], spelled: Sequence[int]) -> None:
        self.decimal = decimal
        self.missing_numbers = declared_numbers(na_values)
        self.missing = {key(word) for word in (*_MISSING, *na_values)}
        self.missing_as_written = pa.array(list(na_values), pa.string())
        self.spelled = np.zeros(width, dtype=bool)  # columns whose spelling is kept, since "007" may be a label
        self.spelled[list(spelled)] = True
        self.wordy = self.spelled.copy()

    def read(self, cells: list[str] | pa.Array) -> tuple[Array, Array, Array]:
        """Return, for whole rows laid end to end: the numbers, and the positions and content of the text cells."""
        width = len(self.wordy)
        written = pa.array(cells, pa.string()) if isinstance(cells, list) else cells
        plain = pc.ascii_trim_whitespace(written) if (_bytes_of(written) <= ord(" ")).any() else written
        slow = np.tile(self.wordy, len(cells) // width) | ~_ends_in_a_digit(plain)
        if len(self.missing_as_written):
            slow |= pc.is_in(plain, self.missing_as_written).to_numpy(zero_copy_only=False)
        if self.decimal == ",":
            plain = pc.replace_substring(pc.replace_substring(plain, ".", "#"), ",", ".")
        try:
            numbers = self._cast(plain, slow)
        except pa.ArrowInvalid:
            slow |= ~pc.match_substring_regex(plain, _PLAIN).to_numpy(zero_copy_only=False)
            numbers = self._cast(plain, slow)
        places = np.flatnonzero(slow)
        distinct = written.take(places).dictionary_encode()
        read = [self._read_one(cell) for cell in distinct.dictionary.to_pylist()]
        which = distinct.indices.to_numpy()
        numbers[places] = np.array([value for value, _ in read], dtype=np.float64)[which]
        texts = np.array([text for _, text in read], dtype=object)[which]
        if self.missing_numbers:
            texts[np.isin(numbers[places], self.missing_numbers)] = ""
            numbers[np.isin(numbers, self.missing_numbers)] = np.nan
        words = np.isnan(numbers[places]) & (texts != "")
        self.wordy |= np.bincount(places[words] % width, minlength=width) > len(cells) // width // 2
        kept = words | (self.spelled[places % width] & (texts != ""))
        return numbers.reshape(-1, width), places[kept], texts[kept]

    @staticmethod
    def _cast(cells: pa.Array, skipped: Array) -> Array:
        is_valid = pa.py_buffer(np.packbits(~skipped, bitorder="little"))
        wanted = pa.Array.from_buffers(pa.string(), len(cells), [is_valid, *cells.buffers()[1:]])
        return wanted.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)

    def _read_one(self, cell: str) -> tuple[float, str]:
        if key(cell) in self.missing:
            return math.nan, ""
        text = _signed(cell)
        if _NUMBER[self.decimal].fullmatch(text):
            return float(re.sub(rf"[^\deE+{self.decimal}-]", "", text).replace(",", ".")), tidy(cell)
        return float(text) if text.lower().lstrip("+-") in ("inf", "infinity") else math.nan, tidy(cell)
