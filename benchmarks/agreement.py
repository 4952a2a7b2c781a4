"""On a given cohort, compare the features that tl.fit, a plain loop and Lightning select."""

import argparse
import math

import pandas as pd
import pytorch_lightning as pl
import torch

import torch_tlamm as tl
from torch_tlamm.lightning import ConvergenceStop, CoxModule, StageSwitch, SurvivalDataModule


def by_loop(X: torch.Tensor, outcome: tl.Outcome, lam: float, penalty: str) -> torch.Tensor:
    head, X = tl.CoxHead(X.shape[1]).double(), (X - X.mean(0)) / X.std(0, correction=0)
    optimizer = tl.TLAMMOptimizer(head.parameters(), lam, penalty)

    def closure() -> torch.Tensor:
        (loss := tl.CoxPartialLikelihood()(head(X), outcome)).backward()
        return loss

    while not optimizer.finished:
        optimizer.step(closure)
    return head.coef


def by_lightning(X: torch.Tensor, outcome: tl.Outcome, lam: float, penalty: str) -> torch.Tensor:
    module, quiet = (
        CoxModule(lam=lam, penalty=penalty),
        {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False},
    )
    pl.Trainer(max_epochs=5000, callbacks=[StageSwitch(), ConvergenceStop()], **quiet).fit(
        module, SurvivalDataModule(X, outcome)
    )
    return module.coef


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", help="a CSV cohort with time, event and numeric features")
    table = pd.read_csv(parser.parse_args().table)
    outcome = tl.Outcome(table.pop("event"), table.pop("time"))
    X, lam = torch.tensor(table.to_numpy(float)), 0.8 * math.sqrt(math.log(table.shape[1]) / len(table))
    for penalty in ("mcp", "scad"):
        coefs = {"tl.fit": tl.fit(X, outcome, lam, penalty=penalty).coef}
        coefs |= {way.__name__: way(X, outcome, lam, penalty) for way in (by_loop, by_lightning)}
        for way, coef in coefs.items():
            print(f"{penalty} at lam {lam:.4f}, {way}:", *table.columns[(coef != 0).numpy()])
