"""Rerun the TLAMM paper's studies: `python benchmarks/paper.py configs/paper/*.yaml --table cohort.csv`.

Each study prints a Markdown table or writes a plot. Every repetition counts, whatever its fit's status.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from matplotlib.figure import Figure
from problems import read_cohort

import torch_tlamm as tl
from torch_tlamm.data._simulate import draw_outcome
from torch_tlamm.metrics import concordance_index, support_recovery

Config = dict[str, Any]
Data = tuple[Any, tl.Outcome, Any]
Draw = Callable[..., Data]  # from n, p and seed=


@cache
def simulated(design: str) -> Draw:
    return partial(tl.data.simulate, design=design)


@cache
def tuned_c(draw: Draw, penalty: str) -> float:
    """The paper's way: 3-fold CV over 0.05 * {1..20} at n = 200, p = 100. The median of 21 data sets steadies it."""
    unit, chosen = math.sqrt(math.log(100) / 200), []
    gamma = {"lasso": None, "mcp": 3.0, "scad": 3.7}[penalty]
    for seed in range(21):
        X, outcome, _ = draw(200, 100, seed=seed)
        chosen.append(
            tl.fit_cv(X, outcome, 3, lams=0.05 * np.arange(1, 21) * unit, penalty=penalty, gamma=gamma).lam / unit
        )
    return round(float(np.median(chosen)), 2)


def estimate(method: str, data: Data, c: float) -> tuple[np.ndarray, bool]:
    """The coefficients, and whether the fit converged."""
    X, outcome, truth = np.asarray(data[0]), data[1], np.asarray(data[2])
    if method == "abess":
        from abess import CoxPHSurvivalAnalysis

        return CoxPHSurvivalAnalysis().fit(X, np.column_stack([outcome.time, outcome.event])).coef_, True
    if method.startswith("fit_"):
        return getattr(tl, method)(X, outcome, progress=False).coef.numpy(), True
    keep, lam = truth != 0, c * math.sqrt(math.log(X.shape[1]) / len(X))
    if method != "oracle":
        model = tl.fit(X, outcome, lam, penalty=method.split()[0], algorithm="ilamm" if "ilamm" in method else "tlamm")
        if "refit" not in method or not len(model.support):
            return model.coef.numpy(), model.status == "converged"
        keep = model.coef.numpy() != 0
    model, coef = tl.fit(X[:, keep], outcome, 0), np.zeros(len(truth))
    coef[keep] = model.coef
    return coef, model.status == "converged"


def recovery(draw: Draw, n: int, p: int, config: Config, fixed: dict[str, float] | None = None) -> pd.DataFrame:
    """By method: medians over the repetitions, and the shares that were exact and that converged."""
    methods, rows = [each for each in config["methods"] if each != "abess" or find_spec("abess")], []
    for seed in seeds(config):
        data = draw(n, p, seed=seed)
        for method in methods:
            penalty = method.split()[0]
            c = (
                (fixed[penalty] if fixed else tuned_c(draw, penalty))
                if penalty in ("lasso", "mcp", "scad")
                else math.nan
            )
            coef, converged = estimate(method, data, c)
            scores = {name: value.item() for name, value in support_recovery(coef, data[2]).items()}
            rows.append({"method": method, "c": c, **scores, "converged": converged})
    groups = pd.DataFrame(rows).groupby("method", sort=False)
    return groups.median().assign(exact=groups["exact"].mean(), converged=groups["converged"].mean())


def seeds(config: Config) -> range:
    return range(config["first_seed"], config["first_seed"] + config["repetitions"])


def show(title: str, frame: pd.DataFrame) -> None:
    def cell(value: Any) -> str:
        return value if isinstance(value, str) else "" if value != value else f"{value:.3g}"

    frame = frame.drop(columns=["sensitivity", "specificity"], errors="ignore").reset_index()
    lines = [frame.columns, ["---"] * frame.shape[1], *(map(cell, row) for row in frame.itertuples(index=False))]
    print(f"\n### {title}\n", *("| " + " | ".join(line) + " |" for line in lines), sep="\n", flush=True)


def table(config: Config, args: argparse.Namespace) -> None:
    for design in config["designs"]:
        show(design, recovery(simulated(design), config["n"], config["p"], config))
    for design, fixed in config["c"].items():
        penalised = {**config, "methods": [each for each in config["methods"] if each.split()[0] in fixed]}
        show(f"{design}, fixed c", recovery(simulated(design), config["n"], config["p"], penalised, fixed))


def curves(config: Config, args: argparse.Namespace) -> None:
    for axis, sizes in config["sizes"].items():
        figure = Figure((10, 7.5), layout="constrained")
        grid = figure.subplots(3, len(config["designs"]), sharex=True, squeeze=False)
        for design, column in zip(config["designs"], grid.T, strict=True):
            results = [recovery(simulated(design), **{**config["at"], axis: size}, config=config) for size in sizes]
            for ax, measure in zip(column, ("l2_error", "sensitivity", "specificity"), strict=True):
                for method in results[0].index:
                    ax.plot(
                        sizes, [each.loc[method, measure] for each in results], marker="o", markersize=3, label=method
                    )
                ax.set(
                    ylabel=f"median {measure.replace('l2_', 'L2 ')}",
                    yscale="log" if measure == "l2_error" else "linear",
                )
            column[0].set_title(design)
            column[-1].set_xlabel(
                ", at ".join([axis, *(f"{name} = {value}" for name, value in config["at"].items() if name != axis)])
            )
        grid[0, 0].legend(frameon=False)
        figure.savefig(args.out / f"paper_{axis}.png", dpi=90)


def semi(config: Config, args: argparse.Namespace) -> None:
    if args.table is None:
        raise SystemExit("The semi-simulation draws its features from a cohort. Name one with --table.")
    genes = read_cohort(args.table)[0]

    def draw(n: int, p: int, seed: int) -> Data:
        rng, truth = np.random.default_rng(seed), np.append(np.linspace(1, 0.1, 10), np.zeros(p - 10))
        X = genes[np.ix_(rng.choice(len(genes), n, replace=False), rng.choice(genes.shape[1], p, replace=False))]
        X = (X - X.mean(0)) / X.std(0)
        return X, draw_outcome(X @ truth, rng), truth

    show("semi-simulation", recovery(draw, config["n"], config["p"], config))


def concordance(config: Config, args: argparse.Namespace) -> None:
    cohorts = {} if args.table is None else {"table": read_cohort(args.table)}
    for name in config["survset"]:
        from SurvSet.data import SurvLoader

        frame = SurvLoader().load_dataset(ds_name=name)["df"]
        cohorts[name] = frame.filter(like="num_").to_numpy(float), frame["event"], frame["time"]
    methods = {
        "fit_cv": {},
        "Lasso": {"penalty": "lasso"},
        "MCP 3": {"gamma": 3.0},
        "SCAD 3.7": {"penalty": "scad", "gamma": 3.7},
    }
    rows = []
    for name, (X, *columns) in cohorts.items():
        outcome, results = tl.Outcome(*columns), {method: [] for method in methods}
        for seed in seeds(config):
            test, train = np.split(
                np.random.default_rng(seed).permutation(len(X)), [int(config["test_share"] * len(X))]
            )
            for method, options in methods.items():
                model = tl.fit_cv(X[train], outcome[train], seed=seed, progress=False, **options)
                results[method].append(
                    (concordance_index(model.predict(X[test]), outcome[test]).item(), len(model.support))
                )
        cells = {method: "{:.3f} ({:.1f})".format(*np.mean(values, 0)) for method, values in results.items()}
        rows.append({"cohort": f"{name}, {X.shape[0]} x {X.shape[1]:,}", **cells})
    show("mean held-out concordance (features)", pd.DataFrame(rows).set_index("cohort"))


def timing(config: Config, args: argparse.Namespace) -> None:
    rows, unit = [], math.sqrt(math.log(config["p"]) / config["n"])
    for seed in seeds(config):
        X, outcome, _ = tl.data.simulate(config["n"], config["p"], seed=seed)
        for penalty, c in config["c"].items():
            for algorithm in ("tlamm", "ilamm"):
                began = time.perf_counter()
                model = tl.fit(X, outcome, c * unit, "lamm", penalty=penalty, algorithm=algorithm)
                measures = {
                    "seconds": time.perf_counter() - began,
                    "steps": model.n_iter,
                    "converged": model.status == "converged",
                }
                rows.append({"penalty": penalty, "algorithm": algorithm, **measures})
    groups = pd.DataFrame(rows).groupby(["penalty", "algorithm"], sort=False)
    show("plain solver", groups.median().assign(converged=groups["converged"].mean()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="+", type=Path)
    parser.add_argument("--table", type=Path, help="a CSV cohort with time, event and numeric features")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for plots")
    parser.add_argument("--repetitions", type=int, help="in place of the configs' own")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    for category in (tl.ConvergenceWarning, tl.EmptyModelWarning):
        warnings.simplefilter("ignore", category)
    studies = {study.__name__: study for study in (table, curves, semi, concordance, timing)}
    for file in args.configs:
        config = yaml.safe_load(file.read_text())
        config["repetitions"] = args.repetitions or config["repetitions"]
        studies[config["study"]](config, args)


if __name__ == "__main__":
    main()
