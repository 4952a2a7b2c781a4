"""Dated records kept as their changes, beside the same features expanded to a sparse matrix of start-stop rows."""

import argparse
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from solvers import CORES, PEERS, Worker

import torch_tlamm as tl
from torch_tlamm._inputs.checks import joined_ranges
from torch_tlamm._inputs.timelines import Timelines
from torch_tlamm._matrix.choose import open_matrix

YEARS = 10
WINDOW = 90
VISITS = 35  # a subject, of four records each
EFFECTS = 10  # of each kind


def cohort(n: int, n_codes: int, seed: int = 0) -> tuple[pd.DataFrame, tl.Outcome, dict[str, float]]:
    """Codes have Zipf's frequencies, and every 25th has values. Some common codes raise or lower the hazard."""
    rng = np.random.default_rng(seed)
    end = rng.integers(365 * YEARS // 3, 365 * YEARS, n)
    subject = np.arange(n).repeat(rng.poisson(VISITS * rng.gamma(4, 1 / 4, n)))
    day = rng.integers(-730, 365 * YEARS, len(subject)).repeat(4)
    frequency = 1 / (np.arange(n_codes) + 10)
    code = rng.choice(n_codes, len(day), p=frequency / frequency.sum())
    value = np.where(code % 25, np.nan, rng.normal(size=len(day)))
    records = pd.DataFrame({"subject": subject.repeat(4), "time": day, "code": code, "value": value})
    truth = {f"ever:{7 * k + 1}": 0.5 * (-1) ** k for k in range(EFFECTS)}
    truth |= {f"within{WINDOW}:{4 * k + 2}": 0.9 for k in range(EFFECTS)}
    truth |= {f"last:{25 * k}": 0.35 * (-1) ** k for k in range(EFFECTS)}

    acting = records[records["code"].isin([int(name.partition(":")[2]) for name in truth])]
    X, rows = tl.data.from_records(acting, tl.Outcome(end < 0, end, subject=np.arange(n)), windows=[WINDOW])
    log_hazard = np.array(list(truth.values())) @ open_matrix(X).columns(np.array([X.places[name] for name in truth]))
    when = rows.start.numpy() + np.ceil(rng.exponential(15_000 * np.exp(-log_hazard)))
    death = np.full(n, np.inf)
    dies = when <= rows.time.numpy()
    np.minimum.at(death, rows.subject[dies], when[dies])
    end = np.minimum(death, end)
    records = records[records["time"] < end[records["subject"]]]
    return records, tl.Outcome(death == end, end, subject=np.arange(n)), truth


def expanded(X: Timelines) -> sparse.csc_matrix:
    """Return the same features with an entry for every row of every run, less each column's value elsewhere."""
    runs = X.runs
    sizes = runs.end - runs.begin
    rows = joined_ranges(runs.begin, sizes).astype(np.int32)
    bounds = np.append(0, sizes.cumsum())[runs.bounds]
    matrix = sparse.csc_matrix(((runs.value - X.elsewhere[runs.column]).repeat(sizes), rows, bounds), X.shape)
    matrix.sort_indices()
    return matrix


def by_adelie(matrix: sparse.csc_matrix, rows: tl.Outcome, lams: np.ndarray, args: argparse.Namespace) -> str:
    arrays = {"shape": matrix.shape, "event": rows.event, "time": rows.time, "start": rows.start}
    arrays |= {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "lams_cv_and_refit": lams}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            np.ascontiguousarray(values, np.float64).tofile(Path(folder, name))
        worker = Worker(next(each for each in PEERS if each.name == "adelie"), args, {})
        try:
            worker.ask("load", folder, "F")
            return f"{worker.time('cv_and_refit', CORES, 0, args.limit)[0]:.0f} s"
        except (TimeoutError, ChildProcessError) as error:
            return str(error)
        finally:
            worker.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=20_000)
    parser.add_argument("--codes", type=int, default=5000)
    parser.add_argument("--penalties", nargs="+", default=["lasso", "mcp"], help="the peak memory is that so far")
    parser.add_argument("--expanded", action="store_true", help="fit a sparse matrix of the rows, unscaled")
    parser.add_argument("--adelie-python", help="with --expanded, also time adelie's Lasso on the last fit's lams")
    parser.add_argument("--limit", type=float, default=180, help="seconds, after which adelie is stopped")
    parser.set_defaults(peers_python=None, device="cpu")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    records, patients, truth = cohort(args.subjects, args.codes)
    began = time.perf_counter()
    X, rows = tl.data.from_records(records, patients, windows=[WINDOW])
    print(f"{len(records):,} records give {X.shape[0]:,} x {X.shape[1]:,} in {time.perf_counter() - began:.1f} s")
    del records
    features = expanded(X) if args.expanded else X
    for penalty in args.penalties:
        began = time.perf_counter()
        model = tl.fit_cv(features, rows, penalty=penalty, standardize=not args.expanded, progress=False)
        seconds = time.perf_counter() - began
        selected = {X.columns[j] for j in model.support}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{penalty}: {seconds:.0f} s, {peak:.2f} GB, {len(selected & set(truth))} true of {len(selected)}",
            flush=True,
        )
        lams = model.cv.lams[np.isfinite(model.cv.scores[-1])]
        del model
    if args.expanded and args.adelie_python:
        print(f"adelie on {features.nnz:,} entries: {by_adelie(features, rows, lams, args)}")


if __name__ == "__main__":
    main()
