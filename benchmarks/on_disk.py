"""Fit 2,000 x 1,000,000 int8 genotypes from a memory-mapped file. Needs 2 GB of disk, and Linux's /proc."""

import math
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

import torch_tlamm as tl
from torch_tlamm.data._simulate import draw_outcome

N, P = 2000, 1_000_000


def anonymous_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) / 1000


def write(file: Path, rng: np.random.Generator) -> None:
    X = np.lib.format.open_memmap(file, "w+", np.int8, (N, P))
    for row in X:
        draws = rng.integers(0, 100, P, dtype=np.uint8)
        row[:] = (draws < 51).view(np.int8) + (draws < 9)  # allele frequency 0.3
    X.flush()


def main() -> None:
    rng, lam, fit, fit_path = np.random.default_rng(2027), 0.8 * math.sqrt(math.log(P) / N), tl.fit, tl.fit_path
    seen, done = [imports := anonymous_megabytes()], threading.Event()

    def watch() -> None:
        while not done.wait(0.005):
            seen.append(anonymous_megabytes())

    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, "X.npy"), rng)
        X = np.load(Path(folder, "X.npy"), mmap_mode="r")
        outcome = draw_outcome(0.6 * (X[:, :10].sum(1) - 6), rng)
        threading.Thread(target=watch, daemon=True).start()
        fit(np.ascontiguousarray(X[:, :5000]), outcome, lam)
        for name, job in (
            ("fit", lambda: fit(X, outcome, lam)),
            ("fit_path", lambda: fit_path(X, outcome, np.geomspace(0.2, lam, 50))[-1]),
        ):
            began = time.perf_counter()
            model = job()
            print(
                f"{name}: {time.perf_counter() - began:.1f} s, {model.n_passes} passes, {model.status}, "
                f"{int((model.support < 10).sum())} true and {int((model.support >= 10).sum())} false features, "
                f"peak anonymous memory beyond the imports {max(seen) - imports:.0f} MB"
            )
        done.set()


if __name__ == "__main__":
    main()
