"""R's own files, .rds and .RData, read by the library rdata."""

import bz2
import gzip
import lzma
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._extras import extra
from ..._inputs.checks import listing

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_ONE_OBJECT = b"X\n\0\0\0"
_WORKSPACES = (b"RDX2\n", b"RDX3\n")


def is_r_file(path: Path, start: bytes) -> bool:
    return _signature(path, start) in (_ONE_OBJECT, *_WORKSPACES)


def _signature(path: Path, start: bytes) -> bytes:
    opener = next((each for mark, each in _OPENERS.items() if start.startswith(mark)), open)
    try:
        with opener(path, "rb") as stream:
            return stream.read(len(_ONE_OBJECT))
    except (OSError, lzma.LZMAError):
        return b""


def read_r_frame(path: Path, name: str | None) -> pd.DataFrame:
    """Return the file's data frame or matrix, or the named one of several. Row names become an unnamed first column."""
    rdata = extra("rdata", "r", path)
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates("D"), "POSIXct": _dates("s")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes that it does not know, such as a tibble's, and of file endings
        try:
            content = rdata.conversion.convert(rdata.parser.parse_file(path), constructors, default_encoding="utf-8")
        except (ValueError, NotImplementedError, AssertionError, KeyError, IndexError, TypeError) as error:
            raise ValueError(
                f"{path} is damaged, or holds what cannot be read here, such as a function, or a matrix or Surv as a "
                f"column ({error}). In R, make a data frame of plain columns, and write it alone with saveRDS."
            ) from error
    objects = content if isinstance(content, dict) else {"its object": content}
    tables = {str(own): each for own, each in objects.items() if getattr(each, "ndim", 0) == 2}
    if not tables:
        raise ValueError(f"{path} holds no data frame or matrix. In R, make one with as.data.frame and use saveRDS.")
    if len(tables) > 1 and name not in tables:
        raise ValueError(f"{path} holds the tables {listing(list(tables))}. Name one with --sheet.")
    table = tables[name] if name in tables else next(iter(tables.values()))
    frame = table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)
    for name in frame.select_dtypes("float"):  # R's NA is a signalling NaN, of which NumPy would warn
        frame[name] = frame[name].where(frame[name].notna())
    if pd.api.types.is_numeric_dtype(frame.index):
        return frame
    return frame.rename_axis(index="", columns=None).reset_index()


def _dates(unit: str) -> Any:
    return lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit).to_numpy()
