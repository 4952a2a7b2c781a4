"""Time, peak memory and held-out concordance on large cohorts, beside adelie and glmnet. Needs Linux's /proc.

Each peer gets standardised float64 columns, which it is not timed for, and our lams as far as our Lasso went.
"""

import argparse
import ctypes
import gc
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from large_cohorts import COHORTS, Cohort
from scipy import sparse
from solvers import CORES, PEERS, Worker, peak_megabytes

import torch_tlamm as tl

HELD_OUT = 20_000  # further rows
PROCESS = Path("/proc/self")
JOBS: dict[str, Callable[..., Any]] = {
    "lasso": lambda X, outcome: tl.fit_cv(X, outcome, penalty="lasso"),
    "fit_cv": tl.fit_cv,
    "fit_path": tl.fit_path,
    "fit_ic": tl.fit_ic,
    "fit_auto": tl.fit_auto,
    "fit_signature": tl.fit_signature,
    "stable_features": tl.stable_features,
    "evaluate": tl.evaluate,
}


def measured(job: Callable[..., Any], cohort: Cohort) -> tuple[Any, float, float]:
    """The result, the seconds, and the rise in peak resident megabytes."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or memory that an earlier job freed would hide this one's
    (PROCESS / "clear_refs").write_text("5")
    before = peak_megabytes(PROCESS)
    began = time.perf_counter()
    result = job(cohort.X, tl.Outcome(cohort.event, cohort.time))
    return result, time.perf_counter() - began, peak_megabytes(PROCESS) - before


def rows_of(cohort: Cohort, rows: slice) -> Cohort:
    X = cohort.X[rows]
    return Cohort(X if sparse.issparse(X) else X.copy("K"), cohort.event[rows], cohort.time[rows])


def concordance(coef: np.ndarray, cohort: Cohort) -> str:
    used = coef.nonzero()[0]
    value = tl.metrics.concordance_index(cohort.X[:, used] @ coef[used], tl.Outcome(cohort.event, cohort.time))
    return f"{len(used)} | {float(value):.4f}"


def write_for_peers(folder: Path, cohort: Cohort, lams: np.ndarray) -> np.ndarray:
    """Returns what each column was divided by."""
    folder.mkdir()
    X = cohort.X.astype(np.float64)
    arrays = {"shape": X.shape, "event": cohort.event, "time": cohort.time, "lams_cv_and_refit": lams}
    if sparse.issparse(X):
        scales = np.sqrt(np.asarray(X.power(2).mean(0) - np.square(X.mean(0)))).ravel()
        scales[scales == 0] = 1
        arrays |= {"data": X.data / scales.repeat(np.diff(X.indptr)), "indices": X.indices, "indptr": X.indptr}
    else:
        X -= X.mean(0)
        scales = np.sqrt(np.einsum("ij,ij->j", X, X) / len(X))
        X /= scales
        arrays["X"] = X.T
    for name, values in arrays.items():
        np.ascontiguousarray(values, np.float64).tofile(folder / name)
    return scales


def run_peers(name: str, train: Cohort, test: Cohort, lams: np.ndarray, args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary, "cohort")
        scales = write_for_peers(folder, train, lams)
        for solver in (each for each in PEERS if each.name in args.peers):
            worker = Worker(solver, args, {})
            try:
                worker.ask("load", folder, "F")
                seconds, _, megabytes = worker.time("cv_and_refit", CORES, 0, args.limit)
                worker.ask("write", folder.with_name("coef"))
                score = concordance(np.fromfile(folder.with_name("coef")) / scales, test)
                print(f"| {name} | {solver.name} | {seconds:.1f} | {megabytes:.0f} | {score} |", flush=True)
            except (TimeoutError, ChildProcessError) as error:
                print(f"| {name} | {solver.name} | {error} | | | |", flush=True)
            worker.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", nargs="+", choices=COHORTS, default=list(COHORTS))
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--rows", type=int, help="in place of each cohort's own number")
    parser.add_argument("--peers", nargs="*", default=["adelie", "glmnet"])
    parser.add_argument("--limit", type=float, default=180, help="seconds, after which a peer is stopped")
    parser.add_argument("--adelie-python", default=sys.executable)
    parser.set_defaults(peers_python=sys.executable, device="cpu")
    args = parser.parse_args()
    print("| cohort | job | seconds | MB above X | features | held-out concordance |\n" + "| --- " * 6 + "|")
    for name in args.cohorts:
        draw, n = COHORTS[name]
        n = args.rows or n
        cohort = draw(n + HELD_OUT, np.random.default_rng(2027))
        train, test, tenth = (rows_of(cohort, rows) for rows in (slice(n), slice(n, None), slice(n // 10)))
        del cohort
        measured(JOBS["fit_cv"], rows_of(train, slice(n // 4)))  # which compiles
        runs = [(job, job, train) for job in args.jobs]
        runs += [(f"{job}, a tenth of the rows", job, tenth) for job in args.jobs if job in ("lasso", "fit_cv")]
        for label, job, rows in runs:
            result, seconds, megabytes = measured(JOBS[job], rows)
            score = concordance(result.coef.double().numpy(), test) if isinstance(result, tl.CoxModel) else " | "
            print(f"| {name} | {label} | {seconds:.1f} | {megabytes:.0f} | {score} |", flush=True)
            if label == "lasso" and args.peers:
                run_peers(name, train, test, result.cv.lams[np.isfinite(result.cv.scores[0])], args)


if __name__ == "__main__":
    main()
