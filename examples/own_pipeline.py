"""Your own Dataset with two inputs, a scheduler and `lightning.Trainer`, on the German Breast Cancer Study Group 2.

The data (Schumacher et al., 1994) comes with lifelines. Treatment bypasses the encoder, so it keeps a hazard ratio.
"""

from collections.abc import Iterable
from typing import Any

import lightning
import numpy as np
import pandas as pd
import torch
from lifelines.datasets import load_gbsg2
from torch import nn
from torch.utils.data import DataLoader, Dataset, random_split

from torch_tlamm.lightning import CoxModule


class Patients(Dataset):
    def __init__(self, table: pd.DataFrame) -> None:
        measured = np.log1p(table[["age", "tsize", "pnodes", "progrec", "estrec"]])
        self.measured = torch.tensor(((measured - measured.mean()) / measured.std()).to_numpy(), dtype=torch.float32)
        self.grade = torch.tensor(pd.factorize(table["tgrade"], sort=True)[0])
        self.treated = torch.tensor((table["horTh"] == "yes").to_numpy(), dtype=torch.float32)
        self.event = table["cens"].to_numpy()
        self.days = table["time"].to_numpy()

    def __len__(self) -> int:
        return len(self.days)

    def __getitem__(self, i: int) -> dict[str, Any]:
        x = {"measured": self.measured[i], "grade": self.grade[i]}
        return {"x": x, "covariates": self.treated[i], "event": self.event[i], "time": self.days[i]}


class Encoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.measured = nn.Linear(5, 16)
        self.grade = nn.Embedding(3, 16)
        self.mix = nn.Sequential(nn.SiLU(), nn.Dropout(0.2), nn.Linear(16, 16))

    def forward(self, x: dict[str, torch.Tensor]) -> torch.Tensor:
        return self.mix(self.measured(x["measured"]) + self.grade(x["grade"]))


def with_scheduler(params: Iterable[torch.Tensor]) -> dict[str, Any]:
    optimizer = torch.optim.AdamW(params, lr=0.003)
    scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=1)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}


lightning.seed_everything(0)
train, val, test = random_split(Patients(load_gbsg2()), [0.6, 0.15, 0.25])
module = CoxModule(16, encoder=Encoder(), size="auto", encoder_optimizer=with_scheduler, n_covariates=1)
trainer = lightning.Trainer(max_epochs=15, logger=False, enable_checkpointing=False, enable_progress_bar=False)
trainer.fit(module, DataLoader(train, batch_size=64, shuffle=True), DataLoader(val, batch_size=64))

print(f"The head uses {int(module.coef[:-1].count_nonzero())} of 16 features.")
print(f"test concordance: {trainer.test(module, DataLoader(test, 64), verbose=False)[0]['test_concordance']:.3f}")
print(f"hazard ratio of hormone therapy: {module.coef[-1].exp():.2f}")
print(module.to_model().summary())
