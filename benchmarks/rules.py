"""What each of the solver's tuning rules buys: the time of some fits without it, over their time with it.

The two run at the same moment, in two processes of one thread each, so that a busy spell hits both alike.
"""

import argparse
import math
import multiprocessing
import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from large_cohorts import codes, genotypes, proteins

import torch_tlamm as tl

NEVER = 10**12
SMALL = ("one fit", "tall fit", "path", "crowded path", "wide CV", "correlated CV")
LARGE = ("proteins CV", "genotypes CV", "codes CV")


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
        SMALL, PATH + "solver", {"_WIDTHS_TO_SPECULATE": NEVER, "_SUPPORTS_TO_SPECULATE": NEVER}
    ),
    "shorter windows with many non-zeros": Rule(SMALL, PATH + "solver", {"_DENSE_FALL": 0.45}),
    "no restart of an ill-posed stage two": Rule(SMALL, PATH + "solver", {"_RESTARTS": NEVER}),
    "short windows for an overgrown stage two": Rule(SMALL, PATH + "solver", {"_OVERGROWTH": NEVER}),
    "all columns for a crowded stage two": Rule(SMALL, PATH + "solver", {"_MOST_OF_X": NEVER}),
    "scoring a slow stage two before the next": Rule(SMALL, PATH + "solver", {"_STEPS_BEFORE_SCORING": NEVER}),
    "bounds in place of most products": Rule(SMALL, PATH + "screen", {"_ALL_ANCHORS": NEVER}),
    "spare columns that are cheap": Rule(SMALL, PATH + "stores", {"_ROUND": 0, "_PASS_SHARE": NEVER}),
    "a buffer that is set aside": Rule(SMALL, PATH + "stores", {"_RESERVED": 0}),
    "columns near their threshold": Rule(SMALL, PATH + "working_set", {"_NEAR": 0.999}),
    "the joint engine": Rule(LARGE, "_solver.engines.choose", {"LEAST_SHARING_ROWS": NEVER}),
    "one lam a round in the joint engine": Rule(LARGE, PATH + "solver", {"_JOINT_LAMS": 24}),
    "only columns about to enter there": Rule(LARGE, PATH + "solver", {"_ENTRY_SHARE_OF_THRESHOLD": 0}),
    "corrections by the last steps": Rule(LARGE, JOINT + "model", {"_FLAT": math.inf}),
    "a sample of the rows for the Gram matrix": Rule(LARGE, JOINT + "curvature", {"_LEAST_ROWS": NEVER}),
    "strides over steep curves": Rule(LARGE, "_selection.striding", {"VERY_MANY_EVENTS": NEVER}),
    "extrapolated starts": Rule(SMALL, "_solver.engines.base", {"_LONGEST_STRIDE": 0.0}, True),
    "momentum in a crowded stage two": Rule(SMALL, "_solver.engines.base", {"_LEAST_CROWDED": NEVER}, True),
    "gradients of far zeros left alone": Rule(SMALL, CPU + "gradient", LAZY, True),
    "only the worst violators in a Newton step": Rule(SMALL, CPU + "hessian", {"_THINNINGS": 0}, True),
    "old Hessians": Rule(SMALL, CPU + "newton", {"_STALLING": 0.0}, True),
    "a closer goal with a new Hessian": Rule(SMALL, CPU + "newton", {"_LEAST_FORCING": 0.1}, True),
    "LAMM steps first on tall data": Rule(SMALL, CPU + "stage", {"_TALL": NEVER}, True),
    "few linear solves on a large model": Rule(SMALL, CPU + "model", {"_FEW_ROUNDS": 20}, True),
}


@cache
def job_of(name: str) -> Callable[[], object]:
    if name in LARGE:
        draw, n, p = {"proteins": (proteins, 24_000, 600), "genotypes": (genotypes, 24_000, 1000)}.get(
            name.split()[0], (codes, 24_000, 2000)
        )
        cohort = draw(n, np.random.default_rng(1), p, 100)
        return partial(tl.fit_cv, cohort.X, tl.Outcome(cohort.event, cohort.time), progress=False)
    fit, n, p, options = {
        "one fit": (partial(tl.fit, lam=0.08), 1000, 20_000, {}),
        "tall fit": (partial(tl.fit, lam=0.01), 50_000, 200, {}),
        "path": (tl.fit_path, 300, 2400, {"design": "autoregressive"}),
        "crowded path": (tl.fit_path, 1000, 2000, {}),
        "wide CV": (tl.fit_cv, 500, 20_000, {}),
        "correlated CV": (tl.fit_cv, 450, 2400, {"design": "constant", "coef": [0.15] * 40}),
    }[name]
    X, outcome, _ = tl.data.simulate(n, p, seed=1, **options)
    return partial(fit, X, outcome, progress=False)


def seconds(rule: Rule, is_off: bool, name: str) -> float:
    """Return a job's shortest time. A compiled rule stays as it was when this process first ran a job."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    module = import_module(f"torch_tlamm.{rule.module}")
    usual = {key: getattr(module, key) for key in rule.without}
    vars(module).update(rule.without if is_off else usual)
    job = job_of(name)
    times: list[float] = []
    while len(times) < 2 - (name in LARGE) or (sum(times[1:]) < 0.3 and name not in LARGE):
        began = time.process_time()
        job()
        times.append(time.process_time() - began)
    vars(module).update(usual)
    return min(times)


def worker(kernels: Path) -> ProcessPoolExecutor:
    os.environ["NUMBA_CACHE_DIR"] = str(kernels)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    pool.submit(int).result()  # which starts it, in this environment
    return pool


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", choices=RULES, default=list(RULES))
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kernels = Path(scratch, "kernels")
        usual = worker(kernels)
        other = worker(kernels)
        first = next(iter(RULES.values()))
        for pool in (usual, other):
            for name in SMALL + LARGE:
                pool.submit(seconds, first, False, name).result()
        for label in args.rules:
            rule = RULES[label]
            without = other
            if rule.is_compiled:
                own = shutil.copytree(kernels, Path(scratch, label), ignore=shutil.ignore_patterns("cpu_*"))
                without = worker(own)
            ratios = {}
            for name in rule.jobs:
                pair = [pool.submit(seconds, rule, pool is without, name) for pool in (without, usual)]
                ratios[name] = pair[0].result() / pair[1].result()
            print(f"| {label} | {' | '.join(f'{name} {ratio:.2f}' for name, ratio in ratios.items())} |", flush=True)
            if rule.is_compiled:
                without.shutdown()


if __name__ == "__main__":
    main()
