"""What test_devices.py runs on the stand-in device."""

import os

import naive
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset
from training import QUIET

import torch_tlamm as tl
from torch_tlamm import _ranks
from torch_tlamm._cli.device_sweep import sweep
from torch_tlamm.lightning import MLP, CoxModule, SparseHead

DEVICE = torch.device("strict", 0)
METER = torch.strict
IS_CUDA = os.environ.get("STAND_IN") == "cuda"
X, OUTCOME = naive.full_cohort()
SINGLE = torch.tensor(X).float()
THERE = SINGLE.to(DEVICE)


def it_is_strict():
    for fault in (lambda: THERE + SINGLE, lambda: THERE[torch.arange(2)], lambda: np.asarray(THERE)):
        with pytest.raises((TypeError, RuntimeError), match="stand-in"):
            fault()


def fits():
    for fit in (
        lambda X, **options: tl.fit(X, OUTCOME, 0.1, **options),
        lambda X, **options: tl.fit(X, OUTCOME, 0.1, "lamm", **options),
        lambda X, **options: tl.fit_path(X, OUTCOME, [0.2, 0.1], **options)[-1],
        lambda X, **options: tl.fit_cv(X, OUTCOME, 3, lams=[0.2, 0.1], gamma=5, **options),
        lambda X, **options: tl.fit_ic(X, OUTCOME, lams=[0.2, 0.1], **options),
    ):
        expected = fit(X)
        for model in (fit(THERE), fit(X, device=DEVICE)):
            assert model.coef.device == DEVICE
            torch.testing.assert_close(model.coef.cpu().float(), expected.coef.float(), atol=2e-4, rtol=0)
            curves = model.predict_survival(THERE, [0.5], "x").cpu()
            torch.testing.assert_close(curves, expected.predict_survival(SINGLE, [0.5], "x"), atol=1e-3, rtol=0)
        assert len(model.summary(refit=True)) == len(expected.support)


def large_working_sets():
    """With the limits lowered, the device holds the working set, in X's type or as 2-bit codes."""
    calls = np.random.default_rng(0).binomial(2, 0.3, (len(X), 30)).astype(float)
    calls[3, 4] = np.nan
    genotypes = tl.Genotypes(naive.write_bed("cohort", calls), covariates=X[:, :2])
    routes = (naive.solve_jointly, naive.solve_on_device, lambda patch: naive.solve_on_device(patch, True))
    cases = ((SINGLE, {"feature_groups": np.arange(40) // 2, "gammas": [10, 40]}), (genotypes, {"penalty": "lasso"}))
    for features, options in cases:
        expected = tl.fit_cv(features, OUTCOME, 3, lams=[0.1, 0.04], **options)
        for choose in routes:
            with pytest.MonkeyPatch.context() as patch:
                choose(patch)
                model = tl.fit_cv(features, OUTCOME, 3, lams=[0.1, 0.04], device=DEVICE, **options)
                torch.testing.assert_close(model.coef.cpu(), expected.coef.float(), atol=5e-4, rtol=0)
                assert len(model.summary(refit=True)) == len(expected.support)


def loss_and_metrics():
    eta = THERE[:, 0].clone().requires_grad_()
    loss = tl.CoxPartialLikelihood(reduction="sum")(eta, OUTCOME.to(DEVICE))
    assert loss.item() == pytest.approx(naive.summed_loss(torch.tensor(X[:, 0]), OUTCOME).item(), rel=1e-5)
    assert torch.autograd.grad(loss, eta)[0].device == DEVICE
    metric = tl.metrics.ConcordanceIndex().to(DEVICE)
    metric.update(eta, OUTCOME.to(DEVICE))
    assert metric.compute().item() == pytest.approx(tl.metrics.concordance_index(X[:, 0], OUTCOME).item())


def public_calls():
    assert {name: found for name, found in sweep(DEVICE) if not (isinstance(found, float) and found < 1e-3)} == {}


def x_is_sent_once_if_it_fits():
    wide, outcome, _ = tl.data.simulate(200, 3000, coef=[1, -1])
    wide = wide.float()
    models = []
    for free, least, most in ((1 << 40, 1, 1.5), (1 << 20, 2, 20)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("torch_tlamm._matrix.uploading.free_memory", lambda device, free=free: free)
            before = METER.bytes_sent
            models.append(tl.fit_cv(wide, outcome, device=DEVICE))
            assert least <= (METER.bytes_sent - before) / wide.nbytes <= most
    torch.testing.assert_close(*(model.coef.cpu() for model in models), atol=1e-4, rtol=0)
    assert wide[:, models[0].support].shape[1] >= 2
    with pytest.MonkeyPatch.context() as patch, pytest.raises(MemoryError, match="working set"):
        naive.solve_jointly(patch)
        patch.setattr("torch_tlamm._matrix.stores.device.free_memory", lambda device: 0)
        tl.fit(THERE, OUTCOME, 0.05)


def a_step_with_history_seldom_waits():
    weight = THERE.new_zeros(X.shape[1]).requires_grad_()
    optimizer = tl.TLAMMOptimizer([weight], 0.02, "lasso", history_size=20)
    outcome = OUTCOME.to(DEVICE)

    def closure():
        loss = tl.CoxPartialLikelihood()(THERE @ weight, outcome)
        loss.backward()
        return loss

    waits = []
    while not optimizer.finished:
        before = METER.waits
        optimizer.step(closure)
        waits.append(METER.waits - before)
    assert np.median(waits) <= 5


def lightning():
    """The loader's times are float64, as NumPy and pandas give them."""
    loader = DataLoader(TensorDataset(SINGLE, OUTCOME.event, OUTCOME.time), 100)

    class Own(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.encoder, self.head = MLP([40, 4]), torch.nn.Linear(4, 1)

        def training_step(self, batch):
            return tl.CoxPartialLikelihood()(self.head(self.encoder(batch[0])), *batch[1:])

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters())

    sparse = SparseHead(size=2)
    pl.Trainer(**QUIET | {"max_epochs": 1}, callbacks=[sparse]).fit(Own(), loader)
    assert len(sparse.model.support) <= 2
    module = CoxModule(4, encoder=MLP([40, 4]), size=2)
    trainer = pl.Trainer(**QUIET | {"max_epochs": 1})
    trainer.fit(module, loader, loader)
    trainer.save_checkpoint("run.ckpt")
    loaded = CoxModule.load_from_checkpoint("run.ckpt", map_location="cpu" if IS_CUDA else DEVICE, encoder=MLP([40, 4]))
    curves = (each.predict_survival(SINGLE, [0.5]).cpu() for each in (loaded, module))
    torch.testing.assert_close(*curves, atol=1e-4, rtol=0)
    assert all(each.is_floating_point() for each in module.buffers())  # or a GPU could not average the weights


def two_ranks():
    """Lightning moves a module to the host when training ends, and leaves the group open."""
    loader = DataLoader(TensorDataset(SINGLE, OUTCOME.event, OUTCOME.time), 100)
    module = CoxModule(4, encoder=MLP([40, 4]), size=2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_ranks, "dist", METER.Nccl())
        for values in (torch.ones(2), THERE.new_ones(2)):
            assert _ranks.average_(values).tolist() == [1, 1]
            assert _ranks.GatherRows.apply(values, [2, 2]).tolist() == [1] * 4
        trainer = pl.Trainer(**QUIET | {"max_epochs": 1})
        trainer.strategy.world_size = 2
        before = METER.Nccl.calls
        trainer.fit(module, loader, loader)
        assert METER.Nccl.calls > before
        module.cpu().fit_baseline(loader, loader)
        assert module.to_model().predict_survival(torch.zeros(1, 4), [0.5]).isfinite().all()


it_is_strict()
public_calls()
large_working_sets()
lightning()
if IS_CUDA:
    x_is_sent_once_if_it_fits()
    a_step_with_history_seldom_waits()
    two_ranks()
else:
    fits()
    loss_and_metrics()
    tl._devices.KERNELS = False  # the tensor engine
    fits()
