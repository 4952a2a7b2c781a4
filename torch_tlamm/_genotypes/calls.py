"""`Calls`: some samples' calls at some variants, read from their files on request."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._inputs.checks import Array
from .._jit.lines import PackedLines
from .._jit.simd import CODES_A_BYTE
from .._jit.threads import in_shares
from .files import VariantFile
from .kernels import MISSING, NO_COPY, ONE_COPY, TWO_COPIES, count_codes, masks_of, n_bytes, take_samples
from .names import Catalogue

_BLOCK_CALLS = 1 << 23  # read at once by a thread; their 2 MB stay in the cache between two kernels
_LEAST_BLOCK = 16  # variants
_UNKNOWN = -1


class Source:
    """One file, and where the cohort's samples lie in it. A variant's calls are counted when it is first read."""

    def __init__(self, file: VariantFile, samples: Array) -> None:
        self.file = file
        self.samples = samples
        flags = np.zeros((1, len(file.samples)), dtype=bool)
        flags[0, samples] = True
        self._mask = masks_of(flags)
        self._size = flags.sum(1)
        self.counts = np.full((len(file.variants.ids), 4), _UNKNOWN, np.int32)  # of each code

    def read(self, places: Array) -> PackedLines:
        """Return the codes for all of the file's samples. A missing call stands for the cohort's mean."""
        codes = self.file.read(places)
        counts = self.counts[places]
        if (counts == _UNKNOWN).any():
            count_codes(codes, self._mask, self._size, counts[None])
            self.counts[places] = counts
        values = np.empty((len(places), 4))
        values[:, [NO_COPY, ONE_COPY, TWO_COPIES]] = 0, 1, 2
        values[:, MISSING] = mean_copies(counts)
        return PackedLines(codes, values)


def n_called(counts: Array) -> Array:
    return counts.sum(1) - counts[:, MISSING]


def mean_copies(counts: Array) -> Array:
    """Return the mean copies, from (variants, 4) counts of the codes. It is 0 where no sample has a call."""
    return (counts[:, ONE_COPY] + 2.0 * counts[:, TWO_COPIES]) / np.maximum(n_called(counts), 1)


@dataclass(frozen=True, eq=False)
class Calls:
    """An `index` counts along `variants`."""

    sources: Sequence[Source]
    catalogue: Catalogue
    rows: Array  # places among the cohort's samples, which may repeat
    variants: Array  # places in the catalogue

    @classmethod
    def of(cls, files: Sequence[VariantFile], samples: Sequence[Array]) -> "Calls":
        """Return the calls of all variants. `samples` says for each file where the cohort's lie in it."""
        catalogue = Catalogue([file.variants for file in files])
        sources = [Source(*pair) for pair in zip(files, samples, strict=True)]
        return cls(sources, catalogue, np.arange(len(samples[0])), np.arange(len(catalogue)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.variants)

    @property
    def block_width(self) -> int:
        """How many variants to read at once."""
        return max(_BLOCK_CALLS // max(len(source.file.samples) for source in self.sources), _LEAST_BLOCK)

    @cached_property
    def names(self) -> list[str]:
        names = self.catalogue.names
        return [names[j] for j in self.variants.tolist()]

    @cached_property
    def samples(self) -> list[str]:
        ids = self.sources[0].file.samples
        return [ids[row] for row in self.sources[0].samples[self.rows].tolist()]

    def as_cohort(self) -> "Calls":
        """Return the same, but with means and frequencies that are those of these rows."""
        sources = [Source(source.file, source.samples[self.rows]) for source in self.sources]
        return replace(self, sources=sources, rows=np.arange(len(self.rows)))

    def by_source(self, index: Array) -> Iterator[tuple[Source, Array, Array]]:
        """Yield each source that has some of the variants, with their places in the index and in its file."""
        ends = np.cumsum([len(source.counts) for source in self.sources])
        variants = self.variants[index]
        which = ends.searchsorted(variants, "right")
        for k in np.unique(which).tolist():
            source = self.sources[k]
            own = np.flatnonzero(which == k)
            yield source, own, variants[own] - (ends[k] - len(source.counts))

    def packed(self, index: Array) -> PackedLines:
        """Return some variants, for these rows in their order."""
        out = PackedLines(np.empty((len(index), n_bytes(len(self.rows))), np.uint8), np.empty((len(index), 4)))
        for begin in range(0, len(index), self.block_width):
            for source, own, places in self.by_source(index[begin : begin + self.block_width]):
                codes, out.values[begin + own] = source.read(places)
                out.codes[begin + own] = self._own_rows(source, codes)
        return out

    def dense(self, index: Array, missing: Array | None = None) -> Array:
        """Return (len(index), rows) values in float64.

        `missing` stands in for each variant's missing calls, or else its mean.
        """
        codes, values = self.packed(index)
        if missing is not None:
            values[:, MISSING] = missing
        in_byte = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
        out = np.empty((*codes.shape, CODES_A_BYTE))
        for line, own_codes, own_values in zip(out, codes, values, strict=True):
            own_values[in_byte].take(own_codes, axis=0, out=line, mode="clip")
        return out.reshape(len(index), CODES_A_BYTE * codes.shape[1])[:, : len(self.rows)]

    def counts(self, index: Array) -> Array:
        """Return (len(index), 4): how often each code occurs in the cohort."""
        out = np.empty((len(index), 4), np.int32)

        def count(part: slice) -> None:
            for source, own, places in self.by_source(index[part]):
                source.read(places[(source.counts[places] == _UNKNOWN).any(1)])
                out[part.start + own] = source.counts[places]

        in_shares(count, len(index), self.block_width)
        return out

    def common(self, min_maf: float, max_missing: float) -> "Calls":
        """Return the calls without the variants whose rarer allele is too rare, or that are too often missing."""
        if not min_maf and max_missing == 1:
            return self
        counts = self.counts(np.arange(len(self.variants)))
        rarer = counts[:, ONE_COPY] + 2.0 * np.minimum(counts[:, TWO_COPIES], counts[:, NO_COPY])
        frequency = rarer / np.maximum(2.0 * n_called(counts), 1)
        kept = (frequency >= min_maf) & (counts[:, MISSING] / counts.sum(1) <= max_missing)
        if not kept.any():
            raise ValueError(
                f"No variant has a minor allele frequency of at least {min_maf:g} and at most a share of "
                f"{max_missing:g} of missing calls. Loosen these limits."
            )
        return replace(self, variants=self.variants[kept])

    def _own_rows(self, source: Source, codes: Array) -> Array:
        rows = source.samples[self.rows]
        if np.array_equal(rows, np.arange(len(source.file.samples))):
            return codes
        out = np.empty((len(codes), n_bytes(len(rows))), np.uint8)
        take_samples(codes, np.resize(rows, CODES_A_BYTE * out.shape[1]), out)
        return out
