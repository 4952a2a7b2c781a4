"""Time the table reader on wide CSV files."""

import tempfile
import time
from pathlib import Path

import numpy as np

from torch_tlamm._tables.cohort import read_cohort
from torch_tlamm._tables.spec import TableSpec

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    words = np.array([f"{value:.4f}" for value in rng.normal(size=100_000)], dtype=object)
    for n, p in ((500, 20_000), (5000, 20_000), (500, 200_000)):
        with tempfile.TemporaryDirectory() as folder:
            with (file := Path(folder, "wide.csv")).open("w") as stream:
                print("time", "event", ",".join(f"g{j}" for j in range(p)), sep=",", file=stream)
                for _ in range(n):
                    print(rng.random(), rng.integers(2), ",".join(rng.choice(words, p)), sep=",", file=stream)
            began = time.perf_counter()
            read_cohort(TableSpec(str(file), ("time",), "event"))
            print(f"{n:,} x {p:,}: {time.perf_counter() - began:.1f} s", flush=True)
