"""Results on disk: whole or not at all, never over an earlier result unasked, and safe in a spreadsheet."""

import csv
import errno
import io
import os
import re
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from shutil import rmtree
from typing import Any

from .._files import write_atomically

# Formulas; gene names that become dates; digits that would lose zeros, precision or their form.
_NOT_KEPT_AS_TEXT = re.compile(
    r"[=+\-@\t\r].*|(jan|feb|mar|march|apr|may|jun|jul|aug|sep|sept|oct|nov|dec)-?\d{1,2}"
    r"|0\d+|\d{12,}|\d+e[+-]?\d+|\d+[-/]\d+([-/]\d+)?",
    re.IGNORECASE | re.DOTALL,
)


def as_text(name: str) -> str:
    """Return a cell's text, with a leading apostrophe where a spreadsheet would run or rewrite it.

    The table reader takes that off again.
    """
    return f"'{name}" if _NOT_KEPT_AS_TEXT.fullmatch(name) else name


def write_csv(file: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """To standard output if there is no file."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerows([as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in (header, *rows))
    content = stream.getvalue()
    if file is None:
        sys.stdout.write(content)
        return
    with write_atomically(file) as target:
        target.write(content.encode("utf-8" if content.isascii() else "utf-8-sig"))  # Excel needs the mark


def refuse_earlier(files: Iterable[Path], overwrite: bool) -> None:
    for file in files:
        if os.path.isdir(file):
            raise ValueError(f"{file} is a folder. Name a file.")
        if os.path.exists(file) and not overwrite:
            raise ValueError(f"{file} already exists. Choose another place, or pass --overwrite to replace it.")


def refuse_unwritable(file: Path) -> None:
    with _writing(file):
        tempfile.TemporaryFile(dir=file.absolute().parent).close()


def settings_used(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings as a config would give them."""
    used = {key: value for key, value in settings.items() if value is not None and key not in ("out", "overwrite")}
    return used | ({"time": used["time"][0]} if len(used.get("time", ())) == 1 else {})


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = "its folder does not exist or cannot be made" if error.errno == errno.ENOENT else error.strerror
        raise ValueError(f"Cannot write to {target}: {reason}. Choose another place with --out.") from None


@contextmanager
def staged_folder(folder: Path, ours: Sequence[str]) -> Iterator[Path]:
    """Yield a folder to write into, whose files replace an earlier result only once all are there. Other files stay."""
    if os.path.isfile(folder):
        raise ValueError(f"{folder} is a file. --out must name a folder.")
    home = folder if os.path.isdir(folder) else folder.absolute().parent
    stage = home / f".torch-tlamm-{uuid.uuid4().hex[:8]}"
    try:
        with _writing(folder):
            stage.mkdir(parents=True)
        yield stage
        if not folder.exists():
            stage.rename(folder)
            return
        for name in ours:
            if (stage / name).exists():
                os.replace(stage / name, folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    finally:
        rmtree(stage, ignore_errors=True)
