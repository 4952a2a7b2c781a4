"""Writes this release's formats into a new folder: `python make.py v5`. Earlier folders are never rewritten."""

import sys
from pathlib import Path

import pytorch_lightning as pl
import torch

import torch_tlamm as tl
from torch_tlamm._cli import main
from torch_tlamm.lightning import ConvergenceStop, CoxModule, LamSearch, StageSwitch, SurvivalDataModule, TLAMMMonitor

sys.path.insert(0, str(Path(__file__).parent.parent))
sys.path.insert(0, str(Path(__file__).parent.parent / "model"))
from test_stored import OUTCOME, TABLE, X, dated

folder = Path(sys.argv[1])
folder.mkdir()
TABLE.to_csv("table.csv", index=False)
main(["fit", "table.csv", "--time", "time", "--event", "event", "--strata", "site", "--out", str(folder)])
for file in (Path("table.csv"), *folder.glob("*.png")):
    file.unlink()
for name in ("coefficients.csv", "report.html"):
    (folder / name).unlink()

hooks = [StageSwitch(), ConvergenceStop(), TLAMMMonitor()]
trainer = pl.Trainer(max_epochs=4, callbacks=hooks, logger=False, enable_checkpointing=False)
trainer.fit(module := CoxModule(lam=0.1), SurvivalDataModule(X, OUTCOME))
trainer.save_checkpoint(folder / "run.ckpt")
model = tl.load(folder / "model.pt")
expected = {
    "survival": model.predict_survival(TABLE.assign(**{"group=yes": TABLE["group"] == "yes"}), [2, 5], TABLE["site"]),
    "module_survival": module.predict_survival(X, [2, 5]),
    "cv_score": model.cv.score,
}

competing = tl.fit(X, tl.Outcome(OUTCOME.event, OUTCOME.time, competing=~OUTCOME.event & (X[:, 2] > 0)), 0)
competing.save(folder / "competing.pt")
expected["incidence_limits"] = tl.load(folder / "competing.pt").predict_interval(X, [2, 5])

deep = CoxModule(3, encoder=torch.nn.Linear(4, 3), linear_start=True)
trainer = pl.Trainer(max_epochs=7, logger=False, enable_checkpointing=False)
trainer.fit(deep, SurvivalDataModule(X, OUTCOME, val_fraction=0.4, batch_size=20))
trainer.save_checkpoint(folder / "calibrated.ckpt")
expected["calibrated_limits"] = deep.predict_interval(X, [2, 5])
tl.fit_auto(X, OUTCOME, ["a", "a", "b", "b"]).save(folder / "auto.pt")
expected["auto"] = tl.load(folder / "auto.pt").predict_survival(10 * X, [2, 5])

imitating = CoxModule(3, encoder=torch.nn.Linear(4, 3), size=2, scale_inputs=True)
trainer = pl.Trainer(max_epochs=3, logger=False, enable_checkpointing=False)
trainer.fit(imitating, SurvivalDataModule(X, OUTCOME, val_fraction=0.4, batch_size=20))
trainer.save_checkpoint(folder / "imitating.ckpt")
expected["imitating"] = imitating.predict_survival(X, [2, 5])

search = LamSearch()
saver = pl.callbacks.LambdaCallback(
    on_train_epoch_end=lambda trainer, _: trainer.save_checkpoint(folder / "search.ckpt")
)
trainer = pl.Trainer(max_epochs=12, callbacks=[search, saver], logger=False, enable_checkpointing=False)
trainer.fit(CoxModule(4, history_size=5), SurvivalDataModule(X, OUTCOME, val_fraction=0.4))
expected["lams"] = [row["lam"] for row in search.history]

tl.fit(*dated(), 0.02, penalty="lasso").save(folder / "records.pt")
expected["records"] = tl.load(folder / "records.pt").predict(dated()[0])
torch.save(expected, folder / "expected.pt")
