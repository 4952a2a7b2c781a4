"""Costs in bare matrix-vector products, growth with size, and start-up."""

import math
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import pytorch_lightning as pl
import torch
from timing import REST, fastest, once

import torch_tlamm as tl
from torch_tlamm.lightning import ConvergenceStop, CoxModule, StageSwitch, SurvivalDataModule

START_UP = """
import time, torch
began = time.perf_counter()
import torch_tlamm as tl
X, outcome, _ = tl.data.simulate(100, 200)
tl.fit(X, outcome, 0.2)
print(time.perf_counter() - began)
"""


def peak_bytes(call: Callable[[], object]) -> int:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def jobs(X: np.ndarray, outcome: tl.Outcome) -> dict[str, Callable[[], object]]:
    lam = 0.8 * math.sqrt(math.log(X.shape[1]) / len(X))
    lams = np.geomspace(tl.fit_path(X, outcome, n_lams=1).lams[0], lam, 50)
    columns = outcome.event, outcome.time
    return {
        "MCP fit": lambda: tl.fit(X, tl.Outcome(*columns), lam),
        "MCP path": lambda: tl.fit_path(X, tl.Outcome(*columns), lams),
    }


class StepClock(pl.Callback):
    """Times each epoch that begins with a sparse head, up to the next, and the bare products just before it."""

    def __init__(self, products: list[Callable[[], object]]) -> None:
        self.products = products
        self.steps: list[float] = []
        self.bare: list[list[float]] = []
        self.last = math.inf

    def on_train_epoch_start(self, trainer: pl.Trainer, module: CoxModule) -> None:
        if self.last < math.inf:
            self.steps.append(time.perf_counter() - self.last)
        self.bare.append([once(product, REST) for product in self.products])
        time.sleep(REST)
        self.last = time.perf_counter() if 0 < module.head.weight.count_nonzero() < 500 else math.inf


def in_products(order: str) -> None:
    X, outcome, _ = tl.data.simulate(1000, 100_000, seed=2027)
    X, vector = np.asarray(X, order=order), np.ones(1000)
    calls, products = jobs(X, outcome), [lambda: vector @ X, lambda: torch.from_numpy(vector) @ torch.from_numpy(X)]
    *bare, fit, path = fastest(*products, *calls.values(), seconds=8, rest=REST)
    clock = StepClock(products)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = pl.Trainer(
        max_epochs=1000, accelerator="cpu", callbacks=[StageSwitch(), ConvergenceStop(), clock], **quiet
    )
    trainer.fit(CoxModule(100_000, 0.8 * math.sqrt(math.log(100_000) / 1000)), SurvivalDataModule(X, outcome))
    memory = max(map(peak_bytes, calls.values())) / X.nbytes
    print(
        f"1,000 x 100,000, order {order}: a bare product takes {min(bare) * 1000:.1f} ms. In products: MCP fit "
        f"{fit / min(bare):.1f}, MCP path {path / min(bare):.1f}, CoxModule step "
        f"{np.median(clock.steps) / np.median(clock.bare, 0).min():.2f} (medians), "
        f"{min(clock.steps) / np.min(clock.bare):.2f} (shortest). Extra memory is {memory:.1%} of X."
    )


def growth(small: tuple[int, int], large: tuple[int, int]) -> None:
    calls = [
        jobs(np.asfortranarray(X), outcome)
        for X, outcome, _ in (tl.data.simulate(*shape, seed=2027) for shape in (small, large))
    ]
    for job in calls[0]:
        before, after = fastest(*(each[job] for each in calls))
        memory = peak_bytes(calls[1][job]) / peak_bytes(calls[0][job])
        print(f"{job} from {small} to {large}: time x {after / before:.1f}, memory x {memory:.1f}")


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = [sys.executable, "-c", START_UP], {**os.environ, "NUMBA_CACHE_DIR": cache}
        first, *later = (float(subprocess.check_output(command, env=environment)) for _ in range(4))
    print(f"Import and a first fit, beyond torch: {first:.1f} s when compiling, {min(later):.2f} s from the cache")


if __name__ == "__main__":
    start_up()
    in_products("F")
    in_products("C")
    growth((1000, 10_000), (1000, 100_000))
    growth((5000, 1000), (50_000, 1000))
