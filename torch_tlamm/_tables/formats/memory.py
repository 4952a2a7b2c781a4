"""Refuse early what would not fit in memory."""

import zipfile
import zlib
from pathlib import Path

from ..._memory import available_memory

_BYTES_PER_CELL = 24  # a float64, and two copies of it on the way to a fit
_MOST_EXPANSION = 1032  # of the deflate format
_PIECE = 1 << 24  # bytes


def refuse_if_too_large(path: Path, cells: float) -> None:
    _refuse(f"{path} holds about {cells:.2g} values", cells * _BYTES_PER_CELL)


def refuse_large_archive(path: Path, archive: zipfile.ZipFile) -> None:
    """By the sizes that it states, beyond which Python does not read."""
    _refuse(f"{path} expands", sum(each.file_size for each in archive.infolist()))


def refuse_large_gzip(path: Path) -> None:
    """It states no usable size, so it is judged by how its start expands."""
    size = path.stat().st_size
    if size * _MOST_EXPANSION > available_memory():
        inflater = zlib.decompressobj(zlib.MAX_WBITS + 16)
        with path.open("rb") as raw:
            start = raw.read(_PIECE)
        made = len(inflater.decompress(start, _PIECE))
        used = len(start) - len(inflater.unconsumed_tail) - len(inflater.unused_data)
        _refuse(f"{path} expands", made / max(used, 1) * size)


def longest_line() -> int:
    """Return the characters that a line may have. Splitting a line into cells takes many times its size."""
    return available_memory() // (2 * _BYTES_PER_CELL)


def _refuse(subject: str, needed: float) -> None:
    free = available_memory()
    if needed > free:
        raise ValueError(
            f"{subject} and would need {needed / 1e9:.1f} GB of memory, but {free / 1e9:.1f} GB is free. Store the "
            "features as a .npy file and pass np.load(file, mmap_mode='r') to tl.fit_cv, which reads memory-mapped "
            "input in blocks (docs/large-data.md)."
        )
