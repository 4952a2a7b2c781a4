"""Shared by the two deep examples: train a sparse head, a dense head and a linear model, and score them."""

import argparse
import logging
import warnings
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from torch import nn

import torch_tlamm as tl
from torch_tlamm.lightning import CoxModule, SurvivalDataModule
from torch_tlamm.metrics import concordance_index

Split = tuple[Any, ...]  # (X, outcome) or (X, outcome, mask)
LR = 5e-3


class DenseHead(pl.LightningModule):
    """The usual way: encoder and head under one optimizer, on each batch's own risk sets."""

    def __init__(self, encoder: nn.Module, width: int) -> None:
        super().__init__()
        self.encoder, self.head, self.loss = encoder, nn.Linear(width, 1, bias=False), tl.CoxPartialLikelihood()

    def forward(self, X: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
        return rows(self.head(self.encoder(X)), mask)[:, 0]

    def training_step(self, batch: Split) -> torch.Tensor:
        return self.loss(self(batch[0], *batch[2:]), batch[1])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), LR)


def rows(values: torch.Tensor, mask: torch.Tensor | None = None) -> torch.Tensor:
    return values if mask is None else values[mask]


def train(module: pl.LightningModule, data: Split, epochs: int, callbacks: list[pl.Callback]) -> pl.LightningModule:
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    loader = SurvivalDataModule(*data[:2], mask=data[2] if len(data) > 2 else None, batch_size=256)
    pl.Trainer(max_epochs=epochs, callbacks=callbacks, **quiet).fit(module, loader)
    return module.eval()


def compare(
    draw: Callable[[int], Split], encoder: Callable[[], nn.Module], width: int, subjects: int, epochs: int
) -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, nargs="+", default=range(100, 105))
    parser.add_argument("--epochs", type=int, default=epochs)
    args = parser.parse_args()
    for name in ("pytorch_lightning", "lightning.pytorch"):
        logging.getLogger(f"{name}.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    results = []
    for seed in args.seeds:
        torch.manual_seed(seed)
        data, (X, outcome, *mask) = draw(subjects), draw(4000)
        sparse = CoxModule(width, encoder=encoder(), size="auto", lr=LR)
        train(sparse, data, args.epochs, [])
        dense = train(DenseHead(encoder(), width), data, args.epochs, [])
        linear = tl.fit(rows(data[0], *data[2:]), data[1], lam=0)
        with torch.no_grad():
            scores = sparse(X, *mask), dense(X, *mask), linear.predict(rows(X, *mask))
        results.append(
            [int(sparse.coef.count_nonzero()), *(float(concordance_index(each, outcome)) for each in scores)]
        )
    features, *concordance = torch.tensor(results).mean(0).tolist()
    print(f"The sparse head uses {features:.1f} of {width} features (at most {max(row[0] for row in results)}).")
    print("Held-out concordance: sparse head {:.3f}, dense head {:.3f}, linear model {:.3f}".format(*concordance))
