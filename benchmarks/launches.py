"""Project a GPU's times for `fit_cv`. It runs on the CPU by a GPU's route, and `metering.py` prices what it does."""

import argparse

import numpy as np
import torch
from large_cohorts import COHORTS, WIDE, Cohort
from metering import Meter, host_seconds
from timing import once

import torch_tlamm as tl
from torch_tlamm import _devices

SIMULATED = {"300 x 2,400": (300, 2400), "500 x 20,000": (500, 20_000), "2,000 x 5,000": (2000, 5000)}


def project(name: str, cohort: Cohort, penalty: str) -> None:
    """Print the counts and the projected time, beside the measured time on the CPU's own route."""
    X = torch.from_numpy(cohort.X)
    models = []

    def job() -> None:
        models.append(tl.fit_cv(X, tl.Outcome(cohort.event, cohort.time), penalty=penalty, progress=False))

    _devices.AS_DEVICE = False
    cpu = min(once(job) for _ in range(2))  # the first may compile
    _devices.AS_DEVICE = True
    meter = Meter()
    meter.run(job)
    gap = float((models[0].coef - models[-1].coef).abs().max())
    host = host_seconds(meter, job)
    counts = f"{meter.launches:,} | {meter.waits:,} | {meter.device_seconds:.2f} | {host:.2f} | {cpu:.2f}"
    print(f"| {name} | {penalty} | {counts} | {cpu / (host + meter.device_seconds):.1f} | {gap:.0e} |", flush=True)


def draw(name: str) -> Cohort:
    if name in SIMULATED:
        X, outcome, _ = tl.data.simulate(*SIMULATED[name], seed=2027)
        return Cohort(X.float().numpy(), outcome.event.numpy(), outcome.time.numpy())
    make, n = (COHORTS | WIDE)[name]
    return make(n, np.random.default_rng(2027))


def main() -> None:
    names = [*SIMULATED, *WIDE, "proteins", "genotypes"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", nargs="+", choices=names, default=names)
    parser.add_argument("--penalties", nargs="+", default=["lasso", "mcp"])
    args = parser.parse_args()
    print("| `fit_cv` on | penalty | launches | waits | device s | host s | CPU alone s | speed-up | largest gap |")
    print("| --- " * 9 + "|")
    for name in args.cohorts:
        cohort = draw(name)
        for penalty in args.penalties:
            project(name, cohort, penalty)


if __name__ == "__main__":
    main()
