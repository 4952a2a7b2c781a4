"""Both stages under a Lightning Trainer."""

import pytorch_lightning as pl

import torch_tlamm as tl
from torch_tlamm.lightning import ConvergenceStop, CoxModule, StageSwitch, SurvivalDataModule, TLAMMMonitor

X, outcome, _ = tl.data.simulate(n=400, p=1000, seed=0)
module, monitor = CoxModule(X.shape[1], lam=0.14, history_size=20), TLAMMMonitor()
trainer = pl.Trainer(
    max_epochs=2000,
    callbacks=[StageSwitch(), ConvergenceStop(), monitor],
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
)
trainer.fit(module, SurvivalDataModule(X, outcome, val_fraction=0.2))

print("last step:", monitor.history[-1])
print("selected:", module.coef.nonzero().flatten().tolist())
print(f"validation concordance: {trainer.callback_metrics['val_concordance']:.3f}")
