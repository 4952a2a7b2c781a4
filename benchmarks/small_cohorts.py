"""Sparse heads beside a dense head on a few hundred patients, and the loss's memory beside larger batches.

Tables are as for auto.py. All heads of one split start from the same weights and see the same batches.
"""

import argparse
import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from deep import QUIET, clinical_cohort
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torch_tlamm as tl
from torch_tlamm import metrics
from torch_tlamm.lightning import MLP, CoxModule, SparseHead

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
from slides_and_omics import WIDTH, Fusion, Network, collate, simulated_patients

PATHWAYS = 100
EPOCHS = 20
LR = 1e-3


class Pathways(nn.Module):
    """Each unit sees its own share of the columns."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.units = torch.arange(width) % PATHWAYS
        self.weight = nn.Parameter(0.02 * torch.randn(width))

    def forward(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x), PATHWAYS).index_add(1, self.units, x * self.weight).tanh()


class Dense(Network):
    def __init__(self, encoder: nn.Module, width: int, lr: float, memory: int = 0) -> None:
        with torch.random.fork_rng([]):
            super().__init__(lr, memory)
        self.encoder, self.head = encoder, nn.Linear(width, 1)

    def validation_step(self, batch: Any) -> None:
        pass


class Split(NamedTuple):
    name: str
    rows: list[list[Any]]  # training, validation and new patients
    encoder: Callable[[], nn.Module] | None  # None for frozen features
    width: int
    lr: float = LR
    collate: Any = None

    def loader(self, part: int, size: int = 32) -> DataLoader[Any]:
        return DataLoader(self.rows[part], size, shuffle=not part, collate_fn=self.collate)

    def outcome(self, *parts: int) -> tl.Outcome:
        rows = [row for part in parts for row in self.rows[part]]
        return tl.Outcome(*([row[name].item() for row in rows] for name in ("event", "time")), timefix=False)


def as_rows(X: Tensor, event: Any, time: Any) -> list[dict[str, Any]]:
    return [{"x": x, "event": e, "time": t} for x, e, t in zip(X, np.asarray(event), np.asarray(time), strict=True)]


def dealt(rows: list[Any], seed: int) -> list[list[Any]]:
    order = np.random.default_rng(seed).permutation(len(rows))
    return [[rows[i] for i in part] for part in np.split(order, [len(rows) * 6 // 10, len(rows) * 3 // 4])]


def small(tables: list[Path], seed: int) -> Iterator[Split]:
    for table in tables:
        frame = pd.read_csv(table)
        X = frame.drop(columns=["time", "event"])
        X = torch.tensor(((X - X.mean()) / X.std()).fillna(0).clip(-4, 4).to_numpy()).float()
        rows = dealt(as_rows(X, frame["event"], frame["time"]), seed)
        yield Split("pathway network", rows, partial(Pathways, X.shape[1]), PATHWAYS)
        yield Split("MLP", rows, partial(MLP, [X.shape[1], 128, 64], 0.25), 64, LR / 10)
        yield Split("frozen genes", rows, None, X.shape[1])
        if table is tables[-1] or tables.index(table) % 2:
            patients = simulated_patients(1400, 10 * seed + tables.index(table))
            yield Split(
                "attention with omics",
                [patients[:320], patients[320:400], patients[400:]],
                Fusion,
                2 * WIDTH,
                LR,
                collate,
            )
            yield Split("frozen embeddings", embeddings(10 * seed + tables.index(table)), None, 768)


def embeddings(seed: int) -> list[list[Any]]:
    """Thirty hidden traits, of which a third act, and as much noise."""
    torch.manual_seed(seed)
    traits = torch.randn(1400, 30)
    X = traits @ torch.randn(30, 768) / 30**0.5 + torch.randn(1400, 768)
    death, censoring = torch.empty(2, 1400).exponential_()
    death /= (0.25 * traits[:, :10].sum(1)).exp()
    rows = as_rows(X, death < censoring, torch.minimum(death, censoring))
    return [rows[:320], rows[320:400], rows[400:]]


def tall(tables: list[Path], seed: int) -> Iterator[Split]:
    for name in ("GBSG2", "rott2", "flchain", "support2"):
        X, outcome = clinical_cohort(name)
        yield Split(
            name, dealt(as_rows(X, outcome.event, outcome.time), seed), partial(MLP, [X.shape[1], 64, 32], 0.1), 32
        )


def trained(split: Split, seed: int, make: Callable[[nn.Module], Any], callback: Any = None, size: int = 32) -> Any:
    torch.manual_seed(seed)
    module = make(split.encoder())
    is_tall = len(split.rows[0]) > 1000
    trainer = pl.Trainer(
        max_epochs=8 if is_tall else EPOCHS, callbacks=callback, accumulate_grad_batches=32 // size, **QUIET
    )
    trainer.fit(module, split.loader(0, 128 if is_tall else size), split.loader(1))
    return module.eval()


def heads(split: Split, seed: int) -> Iterator[tuple[str, Callable[..., Tensor], Tensor | None]]:
    """Each one's name, its scores of a batch's inputs, and the features that it uses."""
    if split.encoder is None:
        X = torch.stack([row["x"] for row in split.rows[0]])
        ridge = tl.fit_cv(X, split.outcome(0), l1_ratio=0, penalty="lasso", n_lams=12)
        yield "dense", ridge.predict, None
        for name, size in (("size", "auto"), ("no size", None)):
            model = tl.fit_head(nn.Identity(), split.loader(0), size=size)
            yield name, model.predict, model.support
        return
    dense = trained(
        split, seed, lambda encoder: Dense(encoder, split.width, split.lr), sparse := SparseHead(size="auto")
    )
    yield "dense", dense, None
    yield "SparseHead, size", lambda x: sparse.model.predict(dense.encoder(x)), sparse.model.support
    for name, size in (("size", "auto"), ("no size", None)):
        module = trained(
            split, seed, lambda each, size=size: CoxModule(split.width, encoder=each, size=size, lr=split.lr)
        )
        yield name, module, module.coef.nonzero().flatten()


def judged(split: Split, score: Callable[..., Tensor]) -> tuple[float, float]:
    """The concordance and the integrated Brier score, with every head calibrated alike."""
    from torch_tlamm._cox.slope import fit_slope
    from torch_tlamm._deep.calibration import brier_scores, matched_baseline

    with torch.no_grad():
        validation, new = (
            torch.cat([score(batch["x"]) for batch in split.loader(part)]).double().numpy() for part in (1, 2)
        )
    slope = fit_slope(validation, split.outcome(1), "efron").usable
    baseline = matched_baseline(slope * validation, split.outcome(1), split.outcome(0))
    brier = brier_scores(baseline, slope * new, split.outcome(2), None).model
    return float(metrics.concordance_index(new, split.outcome(2))), brier


def compare(splits: Callable[..., Iterator[Split]], tables: list[Path], seeds: list[int]) -> None:
    rows, shared = [], []
    for seed in seeds:
        for split in splits(tables, seed):
            for name, score, used in heads(split, seed):
                share = 1.0 if used is None else len(used) / split.width
                rows.append((split.name, name, *judged(split, score), share, share == 0))
                if split.name == "pathway network" and name == "size":
                    other = trained(split, seed + 1, lambda each: CoxModule(PATHWAYS, encoder=each, size="auto"))
                    shared.append(float((other.coef[used] != 0).float().mean()))
    table = pd.DataFrame(rows, columns=["data", "head", "concordance", "Brier", "share of features", "empty"])
    print(table.groupby(["data", "head"], sort=False).mean().round(4).to_string())
    if shared:
        print(f"Of a pathway head's features, another seed's has {np.mean(shared):.0%}.")


def memory(seeds: list[int]) -> None:
    rows = []
    for seed in seeds:
        patients = simulated_patients(1400, seed)
        split = Split("", [patients[:320], patients[320:400], patients[400:]], Fusion, 2 * WIDTH, LR, collate)
        settings = ((32, 0), (1, 0), (1, 64))
        modules = (
            trained(split, seed, partial(Dense, width=split.width, lr=LR, memory=kept), size=size)
            for size, kept in settings
        )
        rows.append([judged(split, module)[0] for module in modules])
    print(
        "Batches of 32: {:.3f}. Of 1, accumulated 32 times: {:.3f}, and with memory=64: {:.3f}".format(
            *np.mean(rows, 0)
        )
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("small", "tall", "memory"))
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[100, 101, 102, 103])
    args = parser.parse_args()
    for logger in ("pytorch_lightning", "lightning.pytorch"):
        logging.getLogger(f"{logger}.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.simplefilter("ignore")
    if args.job == "memory":
        memory(args.seeds)
    else:
        compare({"small": small, "tall": tall}[args.job], args.tables, args.seeds)
