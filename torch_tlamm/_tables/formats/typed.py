"""Files whose columns have types: Parquet, Stata, SPSS, SAS, R and AnnData. Each has its field's own library."""

from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._extras import extra
from ..._inputs.checks import is_missing, label_text, listing
from ..._inputs.coding import MOST_LEVELS, tidy
from ..._warnings import warn
from ..spec import TableSpec
from ..table import Table, assemble
from .cells import CellReader, declared_numbers
from .memory import refuse_if_too_large
from .r_files import is_r_file, read_r_frame

_EXACT = 2**53  # whole numbers from here on lose digits in float64, so they are labels
_SAS = b"\xc2\xea\x81\x60\xb3\x14\x11\xcf"
_DAY_ZERO = "1960-01-01"  # of Stata and SAS
_STATA_RELEASES = range(102, 116)  # before the format that begins with a tag


def read_typed(path: Path, start: bytes, spec: TableSpec) -> Table | None:
    """Return the table, or None if the file's first bytes are not those of such a format."""
    is_old_stata = len(start) > 3 and start[0] in _STATA_RELEASES and start[1] in (1, 2) and start[2:4] == b"\x01\x00"
    readers = {
        _read_parquet: start.startswith(b"PAR1"),
        _read_stata: start.startswith(b"<stata_dta>") or is_old_stata,
        _read_spss: start.startswith((b"$FL2", b"$FL3")),
        _read_sas: start[12:20] == _SAS or start.startswith(b"HEADER RECORD*******LIB"),
        _read_anndata: start.startswith(b"\x89HDF"),
        _read_r: is_r_file(path, start),
    }
    for reader in (reader for reader, fits in readers.items() if fits):
        try:
            return reader(path, spec)
        except (ValueError, MemoryError) as error:
            if str(path) in str(error) or isinstance(error, MemoryError):
                raise
            raise EOFError(error) from error
        except Exception as error:  # each library has its own ways to fail on a damaged file
            raise EOFError(error) from error
    return None


def _read_parquet(path: Path, spec: TableSpec) -> Table:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path, thrift_string_size_limit=2**31 - 1, thrift_container_size_limit=2**31 - 1)
    refuse_if_too_large(path, file.metadata.num_rows * file.metadata.num_columns)
    content = file.read()
    index = [name for name in (content.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]
    columns = []
    for name, column in sorted(
        zip(content.column_names, content.columns, strict=True), key=lambda pair: pair[0] not in index
    ):
        if pa.types.is_nested(column.type):
            raise ValueError(f"The column {name!r} of {path} holds lists or records. Give each value its own column.")
        if pa.types.is_decimal(column.type) and column.type.scale:
            column = column.cast(pa.float64())
        is_number = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
        is_exact = is_number and (pa.types.is_floating(column.type) or not (np.abs(column.to_numpy()) >= _EXACT).any())
        columns.append((name, column.to_numpy() if is_exact else column.to_pylist()))
    said = (content.schema.pandas_metadata or {}).get("columns", ())
    factors = [each["name"] for each in said if each["pandas_type"] == "categorical"]
    factors += [each.name for each in content.schema if pa.types.is_dictionary(each.type)]
    return _with_factors(_from_columns(path, columns, content.num_rows, spec), factors)


def _read_stata(path: Path, spec: TableSpec) -> Table:
    with pd.io.stata.StataReader(path, convert_categoricals=False) as reader:
        n_columns = len(reader.variable_labels())
        refuse_if_too_large(path, getattr(reader, "_nobs", 0) * n_columns)
        frame = reader.read()
        sets = dict(zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=False))
        labels = reader.value_labels()
    table = _from_frame(path, frame, spec, {name: labels[own] for name, own in sets.items() if own in labels})
    return replace(table, day_zero=_DAY_ZERO)


def _read_spss(path: Path, spec: TableSpec) -> Table:
    frame, about = _by_readstat(extra("pyreadstat", "stats", path).read_sav, path, spec)
    return _from_frame(path, frame, spec, about.variable_value_labels)


def _read_sas(path: Path, spec: TableSpec) -> Table:
    library = extra("pyreadstat", "stats", path)
    with path.open("rb") as raw:
        read = library.read_xport if raw.read(6) == b"HEADER" else library.read_sas7bdat
    return replace(_from_frame(path, _by_readstat(read, path, spec)[0], spec, {}), day_zero=_DAY_ZERO)


def _by_readstat(read: Any, path: Path, spec: TableSpec) -> tuple[pd.DataFrame, Any]:
    about = read(str(path), encoding=spec.encoding, metadataonly=True)[1]
    refuse_if_too_large(path, (about.number_rows or 0) * about.number_columns or path.stat().st_size / 8)
    return read(str(path), encoding=spec.encoding)


def _read_r(path: Path, spec: TableSpec) -> Table:
    return _from_frame(path, read_r_frame(path, spec.sheet), spec, {})


def _read_anndata(path: Path, spec: TableSpec) -> Table:
    """Return the table. Only the parts that are needed are read, since the other layers are as large again."""
    extra("anndata", "anndata", path)
    import h5py
    from anndata.io import read_elem

    with h5py.File(path) as file:
        samples, genes = (read_elem(file[part]) for part in ("obs", "var"))
        refuse_if_too_large(path, len(samples) * len(genes))
        values = read_elem(_layer(file, path, spec.layer))
    values = values.toarray() if hasattr(values, "toarray") else values
    columns = [("", list(samples.index)), *zip(map(str, genes.index), values.T, strict=True)]
    return replace(_from_columns(path, columns, len(samples), spec), described=_from_frame(path, samples, spec, {}))


def _layer(file: Any, path: Path, name: str | None) -> Any:
    layers = list(file.get("layers", ()))
    if name is None and "X" in file and file["X"].attrs.get("encoding-type") != "null":
        return file["X"]
    if name is None and len(layers) == 1:
        warn(f"{path} has no X, so its only layer {layers[0]!r} was read.")
        return file["layers"][layers[0]]
    if name not in layers:
        lacks = "no X" if name is None else f"no layer {name!r}"
        raise ValueError(
            f"{path} has {lacks}. Name one of its layers with --layer: {listing(layers) or 'it has none'}."
        )
    return file["layers"][name]


def _with_factors(table: Table, names: Iterable[Any]) -> Table:
    """Return the table.

    A categorical is a factor even where its levels look like numbers, unless there are too many of those.
    """
    columns = [j for name in names for j in table.matches(tidy(str(name)))]
    few = [j for j in columns if len(np.unique(table.numbers[:, j])) <= MOST_LEVELS]
    return replace(table, declared_factors=frozenset(table.names[j] for j in few))


def _from_frame(path: Path, frame: pd.DataFrame, spec: TableSpec, labels: dict[str, dict[Any, str]]) -> Table:
    """Return the table. A column all of whose values have labels is read as those labels."""
    columns = []
    for name, column in frame.items():
        if name in labels and column.dropna().isin(labels[name]).all():
            column = column.map({code: f"{label_text(code)}: {text}" for code, text in labels[name].items()})
        is_number = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
        columns.append((str(name), column.to_numpy() if is_number else column.tolist()))
    factors = [name for name, kind in frame.dtypes.items() if isinstance(kind, pd.CategoricalDtype)]
    return _with_factors(_from_columns(path, columns, len(frame), spec), factors)


def _is_exact_number(cell: Any) -> bool:
    """Return whether the type holds numbers.

    Stored numbers never go through text, where --decimal would change them.
    """
    return isinstance(cell, float) or (
        isinstance(cell, int | Decimal) and not isinstance(cell, bool) and -_EXACT < cell < _EXACT
    )


def _from_columns(path: Path, columns: Iterable[tuple[str, Any]], rows: int, spec: TableSpec) -> Table:
    names, contents = zip(*columns, strict=True)
    numbers = np.empty((len(names), rows))
    found = []
    for j, content in enumerate(contents):
        if isinstance(content, np.ndarray):
            numbers[j] = content
        elif all(is_missing(cell) or _is_exact_number(cell) for cell in content):
            numbers[j] = [np.nan if is_missing(cell) else cell for cell in content]
        elif rows:
            cells = ["" if is_missing(cell) else str(cell) for cell in content]
            values, places, texts = CellReader(1, spec.decimal or ".", spec.na_values, [0]).read(cells)
            numbers[j] = values[:, 0]
            found.append((places, np.full(len(places), j), texts))
    numbers[np.isin(numbers, declared_numbers(spec.na_values))] = np.nan
    return assemble(path, list(names), numbers.T, found, np.arange(1, rows + 1))
