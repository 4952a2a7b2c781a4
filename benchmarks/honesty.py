"""By simulation: how often `evaluate`'s interval covers the truth, and whether `stable_features` keeps its promise."""

import argparse
import warnings
from collections.abc import Iterator

import numpy as np

import torch_tlamm as tl
from torch_tlamm.data._simulate import draw_outcome
from torch_tlamm.metrics import concordance_index

WEAK = np.array([0.8] * 3 + [0.3] * 5)
SPACING = 10  # columns from one true feature to the next
NEW_SUBJECTS = 5000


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


if __name__ == "__main__":
    jobs = {"coverage": coverage, "discoveries": discoveries}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for line in jobs[args.job](range(args.first_seed, args.first_seed + args.runs)):
        print(line, flush=True)
