"""What each of the solver's tuning rules buys: the time of some fits without it, over their time with it.

The two take turns on one core, so that a busy spell hits both alike, and the shortest time of each counts. Needs Linux.
"""

import argparse
import math
import multiprocessing
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from large_cohorts import genotypes, proteins
from timing import once

import torch_tlamm as tl

NEVER = 10**12
LARGE = {"proteins CV": (proteins, 2000), "genotypes CV": (genotypes, 1000)}
LEAST_TURNS = 3
LEAST_SECONDS = 2.5  # of turns, for each job


class Rule(NamedTuple):
    jobs: tuple[str, ...]
    module: str  # under torch_tlamm
    without: dict[str, float]  # the values of its constants that switch it off
    is_compiled: bool = False


CPU = "_solver.engines.cpu."
JOINT = "_solver.engines.joint."
PATH = "_solver.path."
LAZY = dict.fromkeys(("_ALIGNMENT", "_WARY_ALIGNMENT", "_LAX_ALIGNMENT"), 1e12)
RULES = {
    "stage two before the Lasso is screened": Rule(
        ("one fit", "wide path"), PATH + "solver", {"_WIDTHS_TO_SPECULATE": NEVER, "_SUPPORTS_TO_SPECULATE": NEVER}
    ),
    "shorter windows with many non-zeros": Rule(
        ("crowded path", "correlated CV"), PATH + "solver", {"_DENSE_FALL": 0.45}
    ),
    "no restart of an ill-posed stage two": Rule(("path", "wide CV"), PATH + "solver", {"_RESTARTS": NEVER}),
    "short windows for an overgrown stage two": Rule(("path", "crowded path"), PATH + "solver", {"_OVERGROWTH": NEVER}),
    "all columns for a crowded stage two": Rule(("long path",), PATH + "solver", {"_MOST_OF_X": NEVER}),
    "scoring a slow stage two before the next": Rule(
        ("start-stop CV",), PATH + "solver", {"_STEPS_BEFORE_SCORING": NEVER}
    ),
    "bounds in place of most products": Rule(("wide Lasso path",), PATH + "screen", {"_ALL_ANCHORS": NEVER}),
    "spare columns that are cheap": Rule(
        ("one fit", "wide path"), PATH + "stores", {"_ROUND": 0, "_PASS_SHARE": NEVER}
    ),
    "columns near their threshold": Rule(("one fit", "wide path"), PATH + "working_set", {"_NEAR": 0.999}),
    "the joint engine": Rule(("genotypes CV",), "_solver.engines.choose", {"LEAST_SHARING_ROWS": NEVER}),
    "one lam a round in the joint engine": Rule(("proteins CV",), PATH + "solver", {"_JOINT_LAMS": 24}),
    "only columns about to enter there": Rule(("proteins CV",), PATH + "solver", {"_ENTRY_SHARE_OF_THRESHOLD": 0}),
    "corrections by the last steps": Rule(("genotypes CV",), JOINT + "model", {"_FLAT": math.inf}),
    "a sample of the rows for the Gram matrix": Rule(("proteins CV",), JOINT + "curvature", {"_LEAST_ROWS": NEVER}),
    "strides over steep curves": Rule(("genotypes CV",), "_selection.striding", {"VERY_MANY_EVENTS": NEVER}),
    "extrapolated starts": Rule(("wide path", "correlated CV"), "_solver.engines.base", {"_LONGEST_STRIDE": 0.0}, True),
    "momentum in a crowded stage two": Rule(("crowded path",), "_solver.engines.base", {"_LEAST_CROWDED": NEVER}, True),
    "gradients of far zeros left alone": Rule(("path", "wide CV"), CPU + "gradient", LAZY, True),
    "only the worst violators in a Newton step": Rule(
        ("one fit", "correlated fit"), CPU + "hessian", {"_THINNINGS": 0}, True
    ),
    "old Hessians": Rule(("deep Lasso path",), CPU + "newton", {"_STALLING": 0.0}, True),
    "LAMM steps first on tall data": Rule(("tall fit",), CPU + "stage", {"_TALL": NEVER}, True),
    "few linear solves on a large model": Rule(("crowded path", "wide CV"), CPU + "model", {"_FEW_ROUNDS": 20}, True),
}


@cache
def job_of(name: str) -> Callable[[], object]:
    if name in LARGE:
        draw, p = LARGE[name]
        cohort = draw(24_000, np.random.default_rng(1), p, 100)
        return partial(tl.fit_cv, cohort.X, tl.Outcome(cohort.event, cohort.time), progress=False)
    fit, n, p, options = {
        "one fit": (partial(tl.fit, lam=0.08), 1000, 20_000, {}),
        "correlated fit": (partial(tl.fit, lam=0.05, penalty="lasso"), 450, 2400, {"design": "constant"}),
        "wide path": (partial(tl.fit_path, lam_min_ratio=0.3), 500, 40_000, {}),
        "long path": (tl.fit_path, 2000, 5000, {}),
        "start-stop CV": (tl.fit_cv, 200, 1000, {"visits": 3}),
        "wide Lasso path": (partial(tl.fit_path, penalty="lasso", lam_min_ratio=0.3), 1000, 100_000, {}),
        "deep Lasso path": (partial(tl.fit_path, penalty="lasso", lam_min_ratio=0.05), 2000, 5000, {}),
        "tall fit": (partial(tl.fit, lam=0.01), 50_000, 200, {}),
        "path": (tl.fit_path, 300, 2400, {"design": "autoregressive"}),
        "crowded path": (tl.fit_path, 1000, 2000, {}),
        "wide CV": (tl.fit_cv, 500, 20_000, {}),
        "correlated CV": (tl.fit_cv, 450, 2400, {"design": "constant", "coef": [0.15] * 40}),
    }[name]
    X, outcome, _ = tl.data.simulate(n, p, seed=1, **options)
    return partial(fit, X, outcome, progress=False)


def seconds(rule: Rule, is_off: bool, name: str) -> float:
    """Return a job's time. A compiled rule stays as it was when this process first ran a job."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    module = import_module(f"torch_tlamm.{rule.module}")
    usual = {key: getattr(module, key) for key in rule.without}
    vars(module).update(rule.without if is_off else usual)
    taken = once(job_of(name))
    vars(module).update(usual)
    return taken


def ratio(rule: Rule, name: str, usual: ProcessPoolExecutor, without: ProcessPoolExecutor) -> float:
    turns: list[list[float]] = []
    while len(turns) < LEAST_TURNS or sum(map(sum, turns[1:])) < LEAST_SECONDS:
        turns.append(
            [without.submit(seconds, rule, True, name).result(), usual.submit(seconds, rule, False, name).result()]
        )
    slow, quick = np.min(turns, axis=0)
    return slow / quick


def worker(kernels: Path) -> ProcessPoolExecutor:
    os.environ["NUMBA_CACHE_DIR"] = str(kernels)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    pool.submit(int).result()  # which starts it, in this environment
    return pool


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    parser.add_argument("--core", type=int, default=0)
    args = parser.parse_args()
    os.sched_setaffinity(0, [args.core])
    with tempfile.TemporaryDirectory() as scratch:
        kernels = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(scratch, "kernels"))
        usual = worker(kernels)
        for label in args.rules:
            rule = RULES[label]
            without = usual
            if rule.is_compiled:
                kernels.mkdir(exist_ok=True)
                without = worker(shutil.copytree(kernels, Path(scratch, label), ignore=shutil.ignore_patterns("cpu_*")))
            ratios = [f"{name} {ratio(rule, name, usual, without):.2f}" for name in rule.jobs]
            print(f"| {label} | {', '.join(ratios)} |", flush=True)
            if rule.is_compiled:
                without.shutdown()


if __name__ == "__main__":
    main()
