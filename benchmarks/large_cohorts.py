"""Simulated cohorts of a biobank's shape: many rows, few events, correlated columns and hundreds of weak effects."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats

SPREAD = 0.8  # the standard deviation of the true log-hazards
EVENT_SHARE = 0.12
LINKED = 25  # variants in a block
N_FACTORS = 25


class Cohort(NamedTuple):
    X: Any
    event: np.ndarray
    time: np.ndarray


def follow_up(score: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Events and days, for 8 to 14 years."""
    log_hazard = SPREAD * stats.zscore(score)
    end = rng.integers(8 * 365, 14 * 365, len(score))
    wait = rng.exponential(size=len(score)) / np.exp(log_hazard)
    wait /= np.quantile(wait / end, EVENT_SHARE)
    return wait <= end, np.minimum(np.ceil(wait), end)


def variant_blocks(n: int, p: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """(variants, n) allele counts. Along a block, a chromosome keeps its rank in three cases of four."""
    for begin in range(0, p, LINKED):
        frequencies = np.exp(rng.uniform(np.log(0.01), np.log(0.5), min(LINKED, p - begin)))
        ranks = rng.random((2, n), dtype=np.float32)
        block = np.empty((len(frequencies), n), np.int8)
        for counts, frequency in zip(block, frequencies, strict=True):
            fresh = rng.random((2, n), dtype=np.float32)
            ranks = np.where(fresh < 0.25, 4 * fresh, ranks)
            np.sum(ranks < frequency, axis=0, out=counts)
        yield block


def genotypes(n: int, rng: np.random.Generator, p: int = 10_000, effects: int = 500) -> Cohort:
    X = np.concatenate(list(variant_blocks(n, p, rng))).T
    causal = stats.zscore(X[:, rng.choice(p, effects, replace=False)].astype(np.float32))
    return Cohort(X, *follow_up(causal @ rng.laplace(size=effects), rng))


def proteins(n: int, rng: np.random.Generator, p: int = 3000, effects: int = 300) -> Cohort:
    """In float32. Shared factors of falling strength make up half of each column's variance."""
    loadings = rng.normal(size=(N_FACTORS, p)) * np.arange(1, N_FACTORS + 1)[:, None] ** -0.5
    X = rng.standard_normal((n, p), np.float32)
    X += rng.standard_normal((n, N_FACTORS), np.float32) @ np.float32(loadings / np.linalg.norm(loadings, axis=0))
    return Cohort(X, *follow_up(X[:, rng.choice(p, effects, replace=False)] @ rng.laplace(size=effects), rng))


def codes(n: int, rng: np.random.Generator, p: int = 20_000, effects: int = 400) -> Cohort:
    """Sparse diagnoses, whose frequencies fall by a power law. Frail people have more of every kind."""
    frailty = rng.lognormal(0, 0.65, n)
    counts = np.ceil(0.4 * n * np.arange(1, p + 1) ** -0.6).astype(int)
    patients = rng.choice(n, counts.sum(), p=frailty / frailty.sum())
    X = sparse.csc_matrix((np.ones(len(patients), np.float32), (patients, np.arange(p).repeat(counts))), (n, p))
    X.data[:] = 1
    return Cohort(X, *follow_up(X[:, rng.choice(p // 4, effects, replace=False)] @ rng.laplace(size=effects), rng))


def transcripts(n: int, rng: np.random.Generator, p: int = 250_000, effects: int = 30) -> Cohort:
    """Very wide, in float32, with a few strong effects and an event in most subjects."""
    X = rng.standard_normal((n, p), np.float32)
    wait = rng.exponential(size=n) / np.exp(X[:, :effects] @ rng.choice([-0.35, 0.35], effects))
    end = rng.exponential(np.quantile(wait, 0.8), n)
    return Cohort(X, wait <= end, np.minimum(wait, end))


WIDE = {"2,000 x 250,000": (transcripts, 2000)}
COHORTS = {"genotypes": (genotypes, 50_000), "proteins": (proteins, 50_000), "codes": (codes, 200_000)}


def write_plink(stem: Path, blocks: Iterable[np.ndarray], n: int) -> None:
    """PLINK 1 files, for a number of samples that four divides."""
    p = 0
    with stem.with_suffix(".bed").open("wb") as bed:
        bed.write(b"\x6c\x1b\x01")
        for block in blocks:
            words = (3 - (3 * block.view(np.uint8) >> 1)).view("<u4")  # 0, 1 and 2 copies have the codes 3, 2 and 0
            bed.write((words | words >> 6 | words >> 12 | words >> 18).astype(np.uint8).tobytes())
            p += len(block)
    stem.with_suffix(".bim").write_text("".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(p)))
    stem.with_suffix(".fam").write_text("".join(f"S{i} S{i} 0 0 0 -9\n" for i in range(n)))
