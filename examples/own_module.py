"""A LightningModule that knows nothing of this package but its loss, given a sparse, calibrated head by a callback."""

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_tlamm as tl
from torch_tlamm import metrics
from torch_tlamm.lightning import SparseHead

SIDE = 12  # pixels


class ScanModel(pl.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.backbone = nn.Sequential(nn.Conv2d(1, 16, 3), nn.ReLU(), nn.Conv2d(16, 32, 3), nn.ReLU())
        self.fc = nn.Linear(32, 1)
        self.loss = tl.CoxPartialLikelihood()

    def forward(self, scans: torch.Tensor) -> torch.Tensor:
        return self.fc(self.backbone(scans).amax((2, 3))).squeeze(1)

    def training_step(self, batch: list[torch.Tensor]) -> torch.Tensor:
        scans, event, time = batch
        return self.loss(self(scans), event, time)

    def validation_step(self, batch: list[torch.Tensor]) -> None:
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), 0.003)


def simulated_scans(n: int) -> TensorDataset:
    """Noise with one bright spot. The brighter it is, the higher the hazard."""
    brightness = 3 * torch.rand(n)
    scans = torch.randn(n, 1, SIDE, SIDE)
    for scan, value, (row, column) in zip(scans, brightness, torch.randint(SIDE - 3, (n, 2)), strict=True):
        scan[0, row : row + 4, column : column + 4] += value
    failure = torch.empty(n).exponential_() / (brightness - 1.5).exp()
    censoring = torch.empty(n).exponential_(0.5)
    return TensorDataset(scans, failure <= censoring, torch.minimum(failure, censoring))


if __name__ == "__main__":
    torch.manual_seed(0)
    train, validation, test = (simulated_scans(n) for n in (800, 200, 2000))
    module = ScanModel()
    sparse = SparseHead(encoder="backbone", head="fc", size="auto")
    trainer = pl.Trainer(max_epochs=8, callbacks=[sparse], logger=False, enable_checkpointing=False)
    trainer.fit(module, DataLoader(train, 64, shuffle=True), DataLoader(validation, 200))

    times = np.linspace(0.1, 1.5, 8)
    table = sparse.predict_table(module, DataLoader(test, 500), times)
    outcome = tl.Outcome(*test.tensors[1:], timefix=False)
    print(f"The sparse head uses {len(sparse.model.support)} of 32 features. On new subjects:")
    print(f"concordance {metrics.concordance_index(table.risk_score, outcome):.3f}")
    print(f"calibration slope {metrics.calibration_slope(table.risk_score, outcome):.2f}")
    print(f"integrated Brier score {metrics.integrated_brier_score(table.iloc[:, 1:], outcome, times):.3f}")
