"""By simulation: whether the intervals, p-values and false discovery counts keep their promises."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from timing import once

import torch_tlamm as tl
from torch_tlamm.data._simulate import draw_outcome
from torch_tlamm.metrics import concordance_index

WEAK = np.array([0.8] * 3 + [0.3] * 5)
MANY_WEAK = np.array([0.8] * 3 + [0.3] * 20)
SPACING = 10  # columns from one true feature to the next
NEW_SUBJECTS = 5000
CORRELATIONS = (0.0, 0.5, 0.9)


def draw(
    rng: np.random.Generator, n: int, p: int, correlation: float, coef: np.ndarray
) -> tuple[np.ndarray, tl.Outcome]:
    """Columns i and j have the correlation to the power |i - j|."""
    X = rng.standard_normal((n, p))
    for j in range(1, p if correlation else 1):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X, draw_outcome(X[:, : SPACING * len(coef) : SPACING] @ coef, rng)


def coverage(seeds: range) -> Iterator[str]:
    """The truth is the concordance, on new subjects, of the model that is fitted on all rows."""
    yield "| design | estimate | truth | coverage | width |\n| --- | --- | --- | --- | --- |"
    for name, coef in {"pure noise": WEAK[:0], "5 weak": WEAK[3:], "3 strong, 5 weak": WEAK}.items():
        rows = []
        for seed in seeds:
            rng = np.random.default_rng(seed)
            (X, outcome), (new, later) = (draw(rng, n, 200, 0.5, coef) for n in (200, NEW_SUBJECTS))
            result = tl.evaluate(X, outcome, seed=seed)
            truth = float(concordance_index(tl.fit_cv(X, outcome, seed=seed).predict(new), later)) if len(coef) else 0.5
            low, high = result.interval
            rows.append((result.concordance, truth, low <= truth <= high, high - low))
        yield f"| {name} | " + " | ".join(f"{each:.3f}" for each in np.mean(rows, 0)) + " |"


def discoveries(seeds: range) -> Iterator[str]:
    yield (
        "| correlation | true features | `stable_features` true / false | `fit_ic` true / false |\n"
        + "| --- " * 4
        + "|"
    )
    for correlation, coef in ((0.5, WEAK), (0.0, WEAK), (0.9, WEAK), (0.0, WEAK[:0]), (0.9, WEAK[:0])):
        rows = []
        for seed in seeds:
            X, outcome = draw(np.random.default_rng(seed), 300, 1000, correlation, coef)
            for found in (tl.stable_features(X, outcome).support, tl.fit_ic(X, outcome).support):
                true = np.isin(found, SPACING * np.arange(len(coef))).sum()
                rows.append((true, len(found) - true))
        means = np.reshape(rows, (-1, 2, 2)).mean(0)
        yield (
            f"| {correlation} | {len(coef)} | "
            + " | ".join(f"{true:.1f} / {false:.2f}" for true, false in means)
            + " |"
        )


def named(seeds: range) -> Iterator[str]:
    """A strong feature, a weak one and a strong one's null neighbour, each named alone."""
    yield (
        "| correlation | weak features | named | coverage | width | power | time over `fit_cv`'s |\n"
        + "| --- " * 7
        + "|"
    )
    features = {"strong": (SPACING, 0.8), "weak": (4 * SPACING, 0.3), "null": (SPACING + 1, 0.0)}
    for correlation, coef in [(each, WEAK) for each in CORRELATIONS] + [(0.5, MANY_WEAK)]:
        rows = []
        for seed in seeds:
            X, outcome = draw(np.random.default_rng(seed), 300, 1000, correlation, coef)
            plain = once(partial(tl.fit_cv, X, outcome))
            for feature, truth in features.values():
                began = time.perf_counter()
                found = tl.infer(X, outcome, feature).iloc[0]
                seconds = time.perf_counter() - began
                rows.append(
                    (found.lower <= truth <= found.upper, found.upper - found.lower, found.p < 0.05, seconds, plain)
                )
        for name, (*figures, ours, plain) in zip(features, np.reshape(rows, (-1, 3, 5)).mean(0), strict=True):
            yield (
                f"| {correlation} | {len(coef) - 3} | {name} | "
                + " | ".join(f"{each:.3f}" for each in figures)
                + f" | {ours / plain:.2f} |"
            )


def _picking_designs() -> Iterator[tuple[str, Callable[[int], tuple[Any, tl.Outcome]], np.ndarray]]:
    """A name, a way to draw a cohort from a seed, and the true coefficients."""
    paper = [(300, 500, "independent"), (300, 2400, "independent"), (300, 2400, "constant")]
    for n, p, design in [*paper, (300, 2400, "autoregressive")]:
        truth = tl.data.simulate(n, p, design)[2].numpy()
        yield f"10 strong of {p}, {design}", lambda seed, args=(n, p, design): tl.data.simulate(*args, seed)[:2], truth
    studies = [("3 strong and 5 weak", each, WEAK) for each in CORRELATIONS] + [
        ("3 strong and 20 weak", 0.5, MANY_WEAK)
    ]
    for name, correlation, coef in [*studies, ("none", 0.0, WEAK[:0]), ("none", 0.5, WEAK[:0])]:
        truth = np.zeros(1000)
        truth[: SPACING * len(coef) : SPACING] = coef
        yield (
            f"{name} of 1000, correlation {correlation}",
            lambda seed, args=(correlation, coef): draw(np.random.default_rng(seed), 300, 1000, *args),
            truth,
        )


def picked(seeds: range) -> Iterator[str]:
    """Coverage is over the true features in the table. A finding has a corrected p-value below 0.05."""
    yield (
        "| effects | coverage | true findings | runs with a false finding | runs with a warning |\n"
        + "| --- " * 5
        + "|"
    )
    for name, cohort, truth in _picking_designs():
        covered = []
        rows = []
        for seed in seeds:
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                table = tl.infer(*cohort(seed), n_splits=2, progress=False)
            true = truth[table.index]
            covered += list(((table.lower <= true) & (true <= table.upper))[true != 0])
            findings = true[table.p < 0.05]
            rows.append((np.count_nonzero(findings), (findings == 0).any(), bool(said)))
        yield f"| {name} | {np.mean(covered):.2f} | " + " | ".join(f"{each:.2f}" for each in np.mean(rows, 0)) + " |"


def gain(seeds: range) -> Iterator[str]:
    """The first two of 200 columns are clinical, and unpenalised."""
    yield "| clinical columns | genes | mean gain | claimed in concordance | in Brier score |\n" + "| --- " * 5 + "|"
    for known, genes in (([0.8, 0.3], []), ([0.0, 0.0], []), ([0.8, 0.3], [0.8, 0.8])):
        rows = []
        for seed in seeds:
            X, outcome = draw(np.random.default_rng(seed), 200, 200, 0.5, np.array(known + genes))
            factors = np.where(np.isin(np.arange(200), [0, SPACING]), 0.0, 1.0)
            result = tl.evaluate(X, outcome, clinical=[0, SPACING], penalty_factor=factors, seed=seed)
            rows.append((result.gain, result.gain_interval[0] > 0, result.brier_gain_interval[0] > 0))
        yield f"| {known} | {genes or 'noise'} | " + " | ".join(f"{each:.3f}" for each in np.mean(rows, 0)) + " |"


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (coverage, discoveries, named, picked, gain)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for line in jobs[args.job](range(args.first_seed, args.first_seed + args.runs)):
        print(line, flush=True)
