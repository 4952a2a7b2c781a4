"""`TLAMMOptimizer` with and without a history: closures and time to a KKT residual of 1e-5, and `LamSearch`."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader

import torch_tlamm as tl
from torch_tlamm.data._simulate import draw_outcome
from torch_tlamm.lightning import LamSearch

HISTORY = 20
TOL = 1e-5
REPEATS = 5


class Problem(NamedTuple):
    name: str
    X: Tensor
    loss: Callable[[Tensor], Tensor]  # of the linear predictor
    lam: float
    outcome: tl.Outcome | None = None


def cox(name: str, X: Any, outcome: tl.Outcome, lam: float) -> Problem:
    X = torch.as_tensor(X, dtype=torch.float64)
    X = (X - X.mean(0)) / X.std(0, correction=0).clamp(min=1e-12)
    criterion = tl.CoxPartialLikelihood()
    return Problem(name, X, lambda scores: criterion(scores, outcome), lam, outcome)


def problems(tables: list[str]) -> Iterator[Problem]:
    yield cox("300 x 2,400, independent", *tl.data.simulate(300, 2400)[:2], 0.13)
    yield cox("400 x 800, correlation 0.95^d", *tl.data.simulate(400, 800, "autoregressive")[:2], 0.1)
    for path in tables:
        frame = pd.read_csv(path).dropna(subset=["event", "time"])
        X = frame.drop(columns=["event", "time"]).select_dtypes("number").dropna(axis=1)
        yield cox(f"{len(X)} x {X.shape[1]:,}, real", X.to_numpy(), tl.Outcome(frame["event"], frame["time"]), 0.08)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 30)) @ rng.standard_normal((30, 600)) / 30**0.5 + rng.standard_normal((4000, 600))
    yield cox("4,000 x 600, 30 factors, 60 effects", X, draw_outcome(X[:, :60] @ rng.normal(0, 0.1, 60), rng), 0.012)
    X, _, coef = tl.data.simulate(1000, 1000, "autoregressive", coef=([1.0] + [0.0] * 49) * 10)
    labels = torch.as_tensor(rng.random(1000) < (X @ coef).sigmoid().numpy(), dtype=X.dtype)
    yield Problem("1,000 x 1,000, logistic", X, partial(torch.nn.BCEWithLogitsLoss(), target=labels), 0.03)


class Fitted(NamedTuple):
    closures: int
    objective: float
    coef: Tensor


def counting(weight: Tensor, X: Tensor, loss: Callable[[Tensor], Tensor], calls: list[float]) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        began = time.perf_counter()
        weight.grad = None
        value = loss(X @ weight)
        value.backward()
        calls.append(time.perf_counter() - began)
        return value

    return closure


def by_tlamm(problem: Problem, history_size: int) -> Fitted:
    weight = problem.X.new_zeros(problem.X.shape[1], requires_grad=True)
    optimizer = tl.TLAMMOptimizer([weight], problem.lam, tol=TOL, history_size=history_size)
    calls: list[float] = []
    closure = counting(weight, problem.X, problem.loss, calls)
    while not optimizer.finished:
        optimizer.step(closure)
    assert optimizer.status == "converged"
    return Fitted(len(calls), optimizer.objective, weight.detach())


def by_lbfgs(problem: Problem, support: Tensor) -> None:
    weight = problem.X.new_zeros(len(support), requires_grad=True)
    settings: dict[str, Any] = {"tolerance_grad": TOL, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    torch.optim.LBFGS([weight], max_iter=1000, **settings).step(
        counting(weight, problem.X[:, support], problem.loss, [])
    )


def fastest(job: Callable[[], Any]) -> float:
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return min(times)


def steps(args: argparse.Namespace) -> Iterator[str]:
    yield (
        "| problem | closures without | with | times faster | over `fit` | over `LBFGS` | objective |"
        + "\n"
        + "| --- " * 7
        + "|"
    )
    for problem in problems(args.tables):
        plain, learned = (by_tlamm(problem, size) for size in (0, HISTORY))
        slow, fast = (fastest(partial(by_tlamm, problem, size)) for size in (0, HISTORY))
        limit = fastest(partial(by_lbfgs, problem, learned.coef.nonzero()[:, 0]))
        tuned = np.nan
        if problem.outcome is not None:
            tuned = fastest(partial(tl.fit, problem.X, problem.outcome, problem.lam, tol=TOL))
        ratios = f"{slow / fast:.1f} | {fast / tuned:.1f} | {fast / limit:.1f}"
        change = f"{learned.objective / plain.objective - 1:+.2%}"
        yield f"| {problem.name} | {plain.closures} | {learned.closures} | {ratios} | {change} |"


def million(args: argparse.Namespace) -> Iterator[str]:
    """The time outside the closure, in closures for each step, with a million parameters."""
    torch.manual_seed(0)
    X = torch.randn(300, 1_000_000)
    outcome = draw_outcome(X[:, :5].sum(1).numpy(), np.random.default_rng(0))
    for name, lam, l1_ratio in (("sparse", 0.2, 1.0), ("all non-zero", 30.0, 0.0)):
        for size in (0, HISTORY):
            weight = X.new_zeros(X.shape[1], requires_grad=True)
            optimizer = tl.TLAMMOptimizer([weight], lam, l1_ratio=l1_ratio, tol=0, history_size=size)
            calls: list[float] = []
            closure = counting(weight, X, partial(lambda scores: tl.CoxPartialLikelihood()(scores, outcome)), calls)
            began = time.perf_counter()
            while optimizer.n_steps < 25 and not optimizer.finished:
                optimizer.step(closure)
            outside = (time.perf_counter() - began - sum(calls)) / optimizer.n_steps / np.mean(calls)
            yield f"{name}, history_size={size}: {outside:.2f} closures a step are spent outside the closure"


class Regression(pl.LightningModule):
    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.head = tl.CoxHead(n_features)
        self.criterion = tl.CoxPartialLikelihood()

    def training_step(self, batch: tuple[Tensor, tl.Outcome]) -> Tensor:
        return self.criterion(self.head(batch[0]), batch[1])

    def validation_step(self, batch: tuple[Tensor, tl.Outcome]) -> None:
        self.log("val_loss", self.training_step(batch), batch_size=1)

    def configure_optimizers(self) -> tl.TLAMMOptimizer:
        return tl.TLAMMOptimizer(self.parameters(), lam=1.0, history_size=HISTORY)


def search(args: argparse.Namespace) -> Iterator[str]:
    """Both see the same 300 subjects. The search validates on a fifth of them, or else on 100 more."""
    rows = []
    for seed in range(args.first_seed, args.first_seed + args.runs):
        X, outcome, coef = tl.data.simulate(400, 2400, seed=seed)
        X = X.float()
        row = [float((tl.fit_cv(X[:300], outcome[:300]).coef - coef).norm())]
        for training, validation in ((slice(240), slice(240, 300)), (slice(300), slice(300, 400))):
            module = Regression(X.shape[1])
            quiet: dict[str, Any] = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
            trainer = pl.Trainer(
                max_epochs=5000, callbacks=[LamSearch("val_loss")], enable_model_summary=False, **quiet
            )
            loaders = [
                DataLoader([(X[part], outcome[part])], None, collate_fn=tuple) for part in (training, validation)
            ]
            trainer.fit(module, *loaders)
            row += [float((module.head.coef - coef).norm()), trainer.current_epoch]
        rows.append(row)
    names = ["fit_cv", "240 + 60: error", "epochs", "300 + 100: error", "epochs"]
    yield pd.DataFrame(rows, columns=names).agg(["mean", "median"]).round(2).to_string()


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (steps, million, search)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("tables", nargs="*", help="CSV files with the columns event and time")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--runs", type=int, default=10)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for line in jobs[args.job](args):
        print(line, flush=True)
