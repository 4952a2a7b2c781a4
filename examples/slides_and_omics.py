"""Attention over each patient's bag of patch features, fused with their genes: dense, sparse and linear in one table.

The same study from a config: PYTHONPATH=examples torch-tlamm train --config configs/slides_and_omics.yaml
"""

import argparse
from typing import Any

import pandas as pd
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, default_collate

import torch_tlamm as tl
from torch_tlamm.lightning import MLP, SparseHead, cross_validate

PATCH, GENES, PROGRAMMES, WIDTH = 32, 200, 10, 32


def simulated_patients(n: int, seed: int = 0) -> list[dict[str, Any]]:
    """A few patches of each slide show the tumour and its grade. The genes follow programmes, of which three act."""
    torch.manual_seed(seed)
    grade, programmes = torch.randn(n), torch.randn(n, PROGRAMMES)
    genes = (programmes @ torch.randn(PROGRAMMES, GENES) / PROGRAMMES**0.5 + torch.randn(n, GENES)) / 2**0.5
    death = torch.empty(n).exponential_() / (0.8 * grade + 0.4 * programmes[:, :3].sum(1)).exp()
    censoring = torch.empty(n).exponential_()
    patients = []
    for i in range(n):
        patches = torch.randn(int(torch.randint(10, 40, ())), PATCH)
        patches[:4, :4] += 2
        patches[:4, 4:12] += grade[i]
        time = torch.minimum(death[i], censoring[i])
        patients.append({"id": f"P{i}", "patches": patches, "genes": genes[i], "event": death[i] == time, "time": time})
    return patients


def collate(patients: list[dict[str, Any]]) -> dict[str, Any]:
    bags = pad_sequence([each["patches"] for each in patients], batch_first=True)
    batch = default_collate([{name: each[name] for name in ("id", "genes", "event", "time")} for each in patients])
    return batch | {"x": {"bags": bags, "genes": batch.pop("genes")}}


class Fusion(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.patch, self.attention, self.omics = MLP([PATCH, WIDTH]), nn.Linear(WIDTH, 1), MLP([GENES, WIDTH])

    def forward(self, x: dict[str, Tensor]) -> Tensor:
        patches = self.patch(x["bags"])
        attention = self.attention(patches).masked_fill(~x["bags"].any(-1, keepdim=True), -torch.inf).softmax(1)
        return torch.cat([(attention * patches).sum(1), self.omics(x["genes"])], 1)


class Network(pl.LightningModule):
    def __init__(self, lr: float = 0.003, memory: int = 0) -> None:
        super().__init__()
        self.encoder, self.head, self.lr = Fusion(), nn.Linear(2 * WIDTH, 1), lr
        self.loss = tl.CoxPartialLikelihood(memory=memory)

    def forward(self, x: dict[str, Tensor]) -> Tensor:
        return self.head(self.encoder(x)).squeeze(1)

    def training_step(self, batch: dict[str, Any]) -> Tensor:
        return self.loss(self(batch["x"]), batch["event"], batch["time"])

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), self.lr)


class Patients(pl.LightningDataModule):
    """For the config."""

    def __init__(self, n: int = 400) -> None:
        super().__init__()
        self.patients = simulated_patients(n)

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.patients, 32, shuffle=True, collate_fn=collate)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--epochs", type=int, default=15)
    study = {"trainer": {"max_epochs": parser.parse_args().epochs}, "collate_fn": collate, "batch_size": 32}

    patients = simulated_patients(400)
    dense = cross_validate(Network, patients, **study)
    sparse = cross_validate(lambda: (Network(), SparseHead(size="auto")), patients, **study)
    genes = torch.stack([each["genes"] for each in patients])
    linear = tl.evaluate(genes, dense.outcome, tl.fit_auto, folds=dense.folds)

    results = {"dense": dense, "sparse": sparse, "linear, genes alone": linear}
    rows = {name: (each.concordance, (gain := each.compare(dense))[0], *gain[1]) for name, each in results.items()}
    print(pd.DataFrame(rows, ["concordance", "gain over dense", "lower", "upper"]).T.round(3))
