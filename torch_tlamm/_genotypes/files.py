"""PLINK 1 and PLINK 2 files. Only the lists of samples and variants are read whole."""

import os
import threading
from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._extras import extra
from .._inputs.checks import Array
from .._warnings import warn
from .kernels import CODES_A_BYTE, n_bytes, pack

MAGIC = b"\x6c\x1b"  # begins both formats
_BY_SAMPLE = b"\x00"  # the third byte of an old .bed file...
_BY_VARIANT = b"\x01"  # ...and of today's. Any other makes it a .pgen file
_HEADER = 3  # bytes
_BIM_FIELDS = 6
_PADDING_SAMPLE = 64  # variants
_DOSAGE_SAMPLE = 16  # variants that are searched for dosages


class Variants(NamedTuple):
    """What a file says of each variant."""

    chromosomes: list[str]
    positions: list[str]
    ids: list[str]
    counted: list[str]  # the allele whose copies are counted: the first of a .bim file, or a .pvar file's ALT
    others: list[str]


class VariantFile(ABC):
    """A file of calls. Several threads may read it at once."""

    samples: list[str]  # their IIDs
    variants: Variants

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self._stamp = self._present_stamp()

    def read(self, places: Array) -> Array:
        """Return the (len(places), bytes) codes of some variants, for all samples."""
        if self._present_stamp() != self._stamp:
            raise ValueError(f"{self.path} has changed since it was opened. Open it again.")
        codes = np.empty((len(places), n_bytes(len(self.samples))), np.uint8)
        if len(places):
            self.read_into(places, codes)
        return codes

    @abstractmethod
    def read_into(self, places: Array, codes: Array) -> None: ...

    def beside(self, *endings: str) -> Path:
        """Return the first of some companion files that exists."""
        candidates = [self.path.with_suffix(ending) for ending in endings]
        if not (found := [path for path in candidates if path.is_file()]):
            raise ValueError(f"{self.path} needs {candidates[0].name} beside it.")
        return found[0]

    def _present_stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns


class BedFile(VariantFile):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.samples = _read_samples(self.beside(".fam"))
        self.variants = _read_bim(self.beside(".bim"))
        expected = _HEADER + n_bytes(len(self.samples)) * len(self.variants.ids)
        if path.stat().st_size != expected:
            raise ValueError(
                f"{path} is damaged or cut short: it has {path.stat().st_size:,} bytes, but the samples of its .fam "
                f"and the variants of its .bim need {expected:,}. Copy or export the three files again."
            )
        self._check_padding()

    def _check_padding(self) -> None:
        """The bits after the last sample are 0, as PLINK writes them. Calls there belong to a sample that was lost."""
        if used_bits := len(self.samples) % CODES_A_BYTE * 2:
            spare = self.read(np.arange(min(len(self.variants.ids), _PADDING_SAMPLE)))[:, -1] >> used_bits
            if len(np.unique(spare)) > 1:
                raise ValueError(
                    f"{self.path} holds more samples than its .fam has lines, so the calls would go to the wrong "
                    "people. Restore the .fam, and remove samples with plink2 --remove."
                )

    def read_into(self, places: Array, codes: Array) -> None:
        breaks = np.flatnonzero(np.diff(places) != 1) + 1
        with self.path.open("rb") as stream:
            for begin, end in zip([0, *breaks], [*breaks, len(places)], strict=True):
                stream.seek(_HEADER + int(places[begin]) * codes.shape[1])
                stream.readinto(codes[begin:end].reshape(-1).data)


class PgenFile(VariantFile):
    """The hard calls, by pgenlib. Of several ALT alleles, the first is counted."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.samples = _read_samples(self.beside(".psam", ".fam"))
        self._open: tuple[int, Any, Any] | None = None
        listed, reader = self._readers()
        self.variants = _variants_of(listed)
        self._warn_of_dosages(reader)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_open": None}

    def read_into(self, places: Array, codes: Array) -> None:
        copies = np.empty((len(places), 4 * codes.shape[1]), np.int8)
        with _lock(os.getpid()):
            try:
                self._readers()[1].read_list(places.astype(np.uint32), copies)
            except RuntimeError as error:
                raise self._damaged(error) from None
        pack(copies.reshape(-1), codes.reshape(-1))

    def _readers(self) -> tuple[Any, Any]:
        """Return the readers of the variants and of the calls.

        A forked process must not share its parent's place in the file.
        """
        if self._open is None or self._open[0] != os.getpid():
            pgenlib = extra("pgenlib", "plink", self.path)
            try:
                listed = pgenlib.PvarReader(os.fsencode(self.beside(".pvar", ".pvar.zst", ".bim")))
                reader = pgenlib.PgenReader(os.fsencode(self.path), len(self.samples), pvar=listed)
            except RuntimeError as error:
                raise self._damaged(error) from None
            self._open = (os.getpid(), listed, reader)
        return self._open[1:]

    def _damaged(self, error: Exception) -> ValueError:
        return ValueError(
            f"{self.path} is damaged, cut short, or does not fit the files beside it ({str(error).strip()}). Copy or "
            "export the three files again."
        )

    def _warn_of_dosages(self, reader: Any) -> None:
        dosages = np.empty(len(self.samples), np.float32)
        for place in np.unique(np.linspace(0, len(self.variants.ids) - 1, _DOSAGE_SAMPLE).astype(int)).tolist():
            try:
                reader.read_dosages(place, dosages)
            except RuntimeError as error:
                raise self._damaged(error) from None
            if (dosages % 1).any():
                warn(
                    f"{self.path} holds dosages, but only its hard calls are used, so an uncertain call counts as "
                    "missing. To round every dosage, export it with plink2 --make-pgen fill-missing-from-dosage."
                )
                return


@cache
def _lock(process: int) -> threading.Lock:
    """Return the lock of a reader. pgenlib's readers serve one thread at a time."""
    return threading.Lock()


def open_file(name: str | os.PathLike[str]) -> VariantFile:
    """Return the opened file. The format is told by the content. As for PLINK itself, the name may lack its ending."""
    given = Path(name).expanduser()
    found = [path for path in (given, Path(f"{given}.bed"), Path(f"{given}.pgen")) if path.is_file()]
    if not found:
        raise FileNotFoundError(f"There is no file {name}. Name a .bed or .pgen file.")
    with found[0].open("rb") as stream:
        start = stream.read(_HEADER)
    if not start.startswith(MAGIC):
        raise ValueError(
            f"{name} is not a PLINK .bed or .pgen file. Name that one of the three files, or convert another format "
            "with plink2 --make-pgen."
        )
    if start.endswith(_BY_SAMPLE):
        raise ValueError(f"{name} is in the old layout, sample by sample. Convert it with plink2 --make-bed.")
    return BedFile(found[0]) if start.endswith(_BY_VARIANT) else PgenFile(found[0])


def _lines_of(path: Path) -> list[str]:
    raw = path.read_bytes()
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    lines = [line for line in text.replace("\r", "\n").split("\n") if line.strip() and not line.startswith("##")]
    if not lines:
        raise ValueError(f"{path} is empty. Copy or export it again.")
    return lines


def _read_samples(path: Path) -> list[str]:
    """Return the samples from a .fam or .psam file. Without a header, the family's id comes first.

    Where ids are unique only within a family, each is the family's and its own, joined by an underscore.
    """
    lines = _lines_of(path)
    while len(lines) > 1 and lines[1].startswith("#"):  # comments may precede the header
        del lines[0]
    header = lines.pop(0).lstrip("#").split() if lines[0].startswith(("#FID", "#IID")) else ["FID", "IID"]
    try:
        column = header.index("IID")
        cells = [line.split(None, column + 1) for line in lines]
        ids = [each[column] for each in cells]
        if len(set(ids)) < len(ids) == len(joined := {f"{each[0]}_{each[column]}": None for each in cells}):
            return list(joined)
        return ids
    except (ValueError, IndexError):
        raise ValueError(f"{path} lacks a sample's id on some line. Copy or export it again.") from None


def _read_bim(path: Path) -> Variants:
    lines = _lines_of(path)
    cells = " ".join(lines).split()
    if len(cells) != _BIM_FIELDS * len(lines):
        raise ValueError(f"Each line of {path} must have {_BIM_FIELDS} fields, but some do not. Export it again.")
    chromosomes, ids, _, positions, counted, others = (cells[field::_BIM_FIELDS] for field in range(_BIM_FIELDS))
    return Variants(chromosomes, positions, ids, counted, others)


def _variants_of(listed: Any) -> Variants:
    places = range(listed.get_variant_ct())
    alleles = [[listed.get_allele_code(j, k).decode() for k in range(listed.get_allele_ct(j))] for j in places]
    return Variants(
        chromosomes=[listed.get_variant_chrom(j).decode() for j in places],
        positions=[str(listed.get_variant_pos(j)) for j in places],
        ids=[listed.get_variant_id(j).decode() for j in places],
        counted=[each[1] for each in alleles],
        others=[",".join(each[:1] + each[2:]) for each in alleles],
    )
