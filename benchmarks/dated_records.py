"""Dated records kept as their changes, beside the same features expanded to a sparse matrix of start-stop rows."""

import argparse
import resource
import time
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import torch_tlamm as tl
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=20_000)
    parser.add_argument("--codes", type=int, default=5000)
    parser.add_argument("--penalty", default="mcp")
    parser.add_argument("--expanded", action="store_true", help="fit a sparse matrix of the rows, unscaled")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    records, patients, truth = cohort(args.subjects, args.codes)
    began = time.perf_counter()
    X, rows = tl.data.from_records(records, patients, windows=[WINDOW])
    print(f"{len(records):,} records give {X.shape[0]:,} x {X.shape[1]:,} in {time.perf_counter() - began:.1f} s")
    features = X
    if args.expanded:
        blocks = np.array_split(np.arange(X.shape[1]), X.shape[1] // 50)
        matrix = open_matrix(X)
        features = sparse.hstack([sparse.csc_matrix(matrix.columns(block).T) for block in blocks], "csc")
    began = time.perf_counter()
    model = tl.fit_cv(features, rows, penalty=args.penalty, standardize=not args.expanded, progress=False)
    selected = {X.columns[j] for j in model.support}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{time.perf_counter() - began:.0f} s, {peak:.2f} GB, {len(selected & set(truth))} true of {len(selected)}")
