"""`fit_auto` beside its two parts, a signature and Kaplan-Meier's curve, on subjects that they have not seen.

A table is a CSV file with `time`, `event` and numeric features. A column's block is what follows the last underscore
in its name, if at least ten columns end so; age and sex are "clinical". The other cohorts come with SurvSet (GPL).
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from cohorts import UNTOUCHED
from timing import fastest

import torch_tlamm as tl
from torch_tlamm import metrics

FOLDS = 5
NEW_SUBJECTS = 2000
CLINICAL = "^(age|sex|is_female)"
LEAST_BLOCK = 10

Split = tuple[str, np.ndarray, tl.Outcome, np.ndarray, tl.Outcome, list[str] | None]


def blocks_of(names: pd.Index) -> list[str]:
    endings = pd.Series(names.str.rpartition("_").get_level_values(2))
    endings = endings.where(endings.map(endings.value_counts()) >= LEAST_BLOCK, "other")
    return endings.mask(names.str.contains(CLINICAL), "clinical").tolist()


def in_folds(name: str, frame: pd.DataFrame, features: pd.DataFrame, seeds: range) -> Iterator[Split]:
    X = features.fillna(features.median()).to_numpy(float)
    outcome = tl.Outcome(frame["event"].to_numpy(), frame["time"].to_numpy())
    for seed in seeds:
        folds = np.random.default_rng(seed).permutation(len(X)) % FOLDS
        for held in (folds == fold for fold in range(FOLDS)):
            yield name, X[~held], outcome[~held], X[held], outcome[held], blocks_of(features.columns)


def real(tables: list[Path], seeds: range) -> Iterator[Split]:
    from SurvSet.data import SurvLoader

    for table in tables:
        frame = pd.read_csv(table)
        yield from in_folds(table.name.split(".")[0], frame, frame.drop(columns=["time", "event"]), seeds)
    for name in UNTOUCHED:
        frame = SurvLoader().load_dataset(name)["df"]
        yield from in_folds(name, frame, frame.filter(regex="^num_"), seeds)


def simulated(tables: list[Path], seeds: range) -> Iterator[Split]:
    for design in ("independent", "constant", "autoregressive", "noise"):
        for seed in range(FOLDS * seeds.start, FOLDS * seeds.stop):
            X, outcome, _ = tl.data.simulate(300 + NEW_SUBJECTS, 2400, design.replace("noise", "autoregressive"), seed)
            X = X.numpy()
            X = X[np.random.default_rng(seed).permutation(len(X))] if design == "noise" else X
            yield design, X[:300], outcome[:300], X[300:], outcome[300:], None


def ridge_by_blocks(X: np.ndarray, outcome: tl.Outcome, blocks: list[str] | None) -> tl.CoxModel:
    """`fit_auto`'s dense part at its own scale, whatever the contest would say."""
    with patch("torch_tlamm._selection.contest.Contest._judge", return_value=("dense", np.arange(2.0), np.ones(3))):
        return tl.fit_auto(X, outcome, blocks)


METHODS = {
    "fit_auto": tl.fit_auto,
    "ridge by blocks": ridge_by_blocks,
    "fit_cv": lambda X, outcome, blocks: tl.fit_cv(X, outcome),
    "signature": lambda X, outcome, blocks: tl.fit_signature(X, outcome, blocks=blocks or ["all"] * X.shape[1]),
    "Kaplan-Meier": lambda X, outcome, blocks: tl.fit(X, outcome, 1e6),
}


def score(model: tl.CoxModel, training: tl.Outcome, X: np.ndarray, outcome: tl.Outcome) -> dict[str, float]:
    times = np.unique(np.quantile(training.time[training.event], np.linspace(0.1, 0.7, 7)))
    scores = model.predict(X)
    return {
        "concordance": float(metrics.concordance_index(scores, outcome)),
        "Brier": float(metrics.integrated_brier_score(model.predict_survival(X, times), outcome, times, training)),
        "slope": float(metrics.calibration_slope(scores, outcome)) if scores.std() > 0 else np.nan,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=("real", "simulated", "time"))
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--repeats", type=int, default=2)
    args = parser.parse_args()
    if args.data == "time":
        X, outcome, _ = tl.data.simulate(500, 20_000)
        auto, cv = fastest(lambda: tl.fit_auto(X, outcome), lambda: tl.fit_cv(X, outcome), seconds=10)
        print(f"500 x 20,000: fit_auto {auto:.2f} s, fit_cv {cv:.2f} s, ratio {auto / cv:.1f}")
        return
    rows = []
    splits = {"real": real, "simulated": simulated}[args.data]
    for name, X, outcome, new, later, blocks in splits(
        args.tables, range(args.first_seed, args.first_seed + args.repeats)
    ):
        for method, fit in METHODS.items():
            model = fit(X, outcome, blocks)
            rows.append({"data": name, "method": method, "kind": model.kind, **score(model, outcome, new, later)})
    table = pd.DataFrame(rows)
    for measure, summary in (("concordance", "mean"), ("Brier", "mean"), ("slope", "median")):
        cells = table.pivot_table(measure, "data", "method", summary, margins=True, sort=False).drop(columns="All")
        print(f"{summary} {measure}", cells.round(4).to_string(), sep="\n")
    chosen = table[table["method"] == "fit_auto"]
    print(pd.crosstab(chosen["data"], chosen["kind"]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
