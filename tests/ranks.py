"""What each process of test_distributed.py runs. It compares with the one-process answer, computed on the spot."""

import os
import sys

import naive
import numpy as np
import pandas as pd
import pytest
import torch
import torch.distributed as dist
from scipy import sparse

import torch_tlamm as tl

RANK, WORLD = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
X, OUTCOME = naive.full_cohort(151, 60)
TENSOR = torch.tensor(X)
# Uneven, and with three ranks one is empty. Subjects straddle ranks.
ROWS = slice(*([0, 37, len(X)] if WORLD == 2 else [0, 37, 37, len(X)])[RANK : RANK + 2])
COLUMNS = slice(*([0, 2, 60] if WORLD == 2 else [0, 2, 2, 60])[RANK : RANK + 2])


def loss_and_metrics():
    weights = [torch.full((60,), 0.1, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    shared = tl.CoxPartialLikelihood(distributed=True)(TENSOR[ROWS] @ weights[0], OUTCOME[ROWS])
    alone = tl.CoxPartialLikelihood()(TENSOR @ weights[1], OUTCOME)
    (shared + alone).backward()
    dist.all_reduce(weights[0].grad)
    torch.testing.assert_close((shared, weights[0].grad / WORLD), (alone, weights[1].grad))
    with pytest.raises(ValueError, match="On rank 1: time is negative"):
        tl.CoxPartialLikelihood(distributed=True)(torch.zeros(1), [1], [-1 if RANK == 1 else 1])

    plain, times = tl.Outcome(OUTCOME.event, OUTCOME.time), [0.2, 0.4]
    survival = TENSOR[:, :2].sigmoid()
    for make, prediction, outcome in (
        (tl.metrics.ConcordanceIndex, TENSOR[:, 0], OUTCOME),
        (lambda **options: tl.metrics.UnoConcordanceIndex(tau=0.5, **options), TENSOR[:, 0], plain),
        (lambda **options: tl.metrics.TimeDependentAUC(times, **options), TENSOR[:, 0], plain),
        (lambda **options: tl.metrics.IntegratedBrierScore(times, **options), survival, plain),
    ):
        metric, whole = make(), make(sync_on_compute=False)
        if ROWS.start < ROWS.stop:
            metric.update(prediction[ROWS], outcome[ROWS])
        whole.update(prediction, outcome)
        assert torch.equal(metric.compute(), whole.compute())


def sharded_columns():
    frame, options = pd.DataFrame(X).add_prefix("g"), {"penalty_factor": np.r_[np.ones(59), 0], "tol": 1e-9}
    model, expected = (
        tl.fit(tl.ColumnShard(frame.iloc[:, COLUMNS]), OUTCOME, 0.1, **options),
        tl.fit(frame, OUTCOME, 0.1, **options),
    )
    torch.testing.assert_close(*(each.predict_survival(frame, [0.5], "x") for each in (model, expected)))
    assert model.feature_names == expected.feature_names
    wide, outcome, _ = tl.data.simulate(100, 4000, coef=[1, 0, 0, -1])
    shard = tl.ColumnShard(sparse.csc_matrix(np.array_split(wide.numpy(), WORLD, axis=1)[RANK]))
    paths = [tl.fit_path(each, outcome, penalty="lasso", lam_min_ratio=0.3, tol=1e-9) for each in (shard, wide)]
    torch.testing.assert_close(paths[0].coefs, paths[1].coefs, atol=1e-6, rtol=0)
    for choose in (tl.fit_cv, tl.fit_ic):
        shared, alone = (choose(each, outcome) for each in (shard, wide))
        torch.testing.assert_close(shared.coef, alone.coef, atol=1e-4, rtol=0)
        assert len(alone.support)
    broken = X[:, COLUMNS] * (np.nan if RANK == 0 else 1)
    with pytest.raises(ValueError if RANK == 0 else RuntimeError, match="NaN"):
        tl.fit(tl.ColumnShard(broken), OUTCOME, 0.1)
    with pytest.raises(TypeError if RANK == 1 else RuntimeError, match="real numbers"):
        tl.fit_path(tl.ColumnShard(X[:, COLUMNS].astype(str if RANK == 1 else float)), OUTCOME)


def lightning():
    import pytorch_lightning as pl
    from pytorch_lightning.plugins.environments import TorchElasticEnvironment
    from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset
    from training import QUIET, callbacks

    from torch_tlamm.lightning import MLP, CoxModule, LamSearch, SurvivalDataModule

    def train(module, data, ranks=WORLD, **options):
        cluster = TorchElasticEnvironment()
        shared = (
            {"strategy": pl.strategies.DDPStrategy(cluster_environment=cluster), "devices": ranks} if ranks > 1 else {}
        )
        trainer = pl.Trainer(**QUIET | shared | options, callbacks=callbacks(), precision="64-true")
        trainer.fit(module, *(data if isinstance(data, tuple) else [data]))
        return module.state_dict(), trainer.current_epoch, dict(trainer.callback_metrics)

    class Own(pl.LightningModule):
        def __init__(self, distributed):
            super().__init__()
            self.head, self.loss = tl.CoxHead(60), tl.CoxPartialLikelihood(distributed=distributed)

        def training_step(self, batch):
            return self.loss(self.head(batch[0]), batch[1])

        def configure_optimizers(self):
            return tl.TLAMMOptimizer(self.parameters(), 0.12)

    def deep(exact):
        torch.manual_seed(0)
        options = {"exact_gradient": exact, "encoder_optimizer": lambda params: torch.optim.SGD(params, 0.1)}
        return CoxModule(4, 0.05, "lasso", encoder=MLP([60, 4]), **options)

    for make, batch, options in (
        (lambda ranks: CoxModule(60, 0.12), None, {}),
        (lambda ranks: Own(ranks > 1), None, {"limit_val_batches": 0}),
        (lambda ranks: deep(False), 48, {"max_epochs": 2}),
        (lambda ranks: deep(True), 48, {"max_epochs": 2}),
    ):
        shared, alone = (
            train(
                make(ranks),
                SurvivalDataModule(X, OUTCOME, val_fraction=0.2, batch_size=batch and batch // ranks),
                ranks,
                **options,
            )
            for ranks in (WORLD, 1)
        )
        torch.testing.assert_close(shared, alone, atol=1e-7, rtol=1e-6)

    def searched(ranks):
        class Searched(Own):
            def validation_step(self, batch):
                self.log("val_loss", self.training_step(batch), batch_size=1)

            def configure_optimizers(self):
                return tl.TLAMMOptimizer(self.parameters(), 1.0, history_size=10)

            def configure_callbacks(self):
                return LamSearch(factor=0.6, patience=1)

        return train(Searched(ranks > 1), SurvivalDataModule(X, OUTCOME, val_fraction=0.3), ranks)[0]

    torch.testing.assert_close(searched(WORLD), searched(1), atol=1e-4, rtol=0)

    # Each rank's own loss differs, yet all must backtrack and stop alike.
    weights, epochs, _ = train(Own(False), SurvivalDataModule(X, OUTCOME))
    results = [None] * WORLD
    dist.all_gather_object(results, (weights["head.weight"].tolist(), epochs))
    assert results == [results[0]] * WORLD
    rows = TensorDataset(TENSOR[:101], OUTCOME.event[:101], OUTCOME.time[:101])
    with pytest.raises(ValueError, match="counted twice"):
        train(Own(True), DataLoader(rows, 200))

    # Lightning pads the shards of a user's loader, yet each subject counts once.
    for picked in (None, SubsetRandomSampler(range(91))):
        loaders = DataLoader(rows, 20, sampler=picked), DataLoader(rows, 30)
        shared, alone = (train(CoxModule(60, 0.12, gamma=30), loaders, ranks) for ranks in (WORLD, 1))
        torch.testing.assert_close(shared[0], alone[0], atol=1e-4, rtol=0)
        assert shared[2]["val_loss"].item() == pytest.approx(alone[2]["val_loss"].item(), abs=1e-5)


def killed():
    if RANK == 1:
        os._exit(0)
    with pytest.raises(RuntimeError, match="stopped answering"):
        tl.fit(tl.ColumnShard(X), OUTCOME, 0.1)


if __name__ == "__main__":
    dist.init_process_group("gloo", init_method=sys.argv[1], rank=RANK, world_size=WORLD)
    for name in sys.argv[2:]:
        globals()[name]()
    print("all checks passed", flush=True)
    os._exit(0)
