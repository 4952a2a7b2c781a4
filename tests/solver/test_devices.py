"""The route that a GPU takes. Tests with the `device` fixture also run on CUDA or MPS where there is one."""

import subprocess
import sys

import naive
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from training import QUIET, callbacks

import torch_tlamm as tl
from torch_tlamm._cli import main
from torch_tlamm._optim.regularizer import Regularizer
from torch_tlamm.lightning import CoxModule, SurvivalDataModule

X, OUTCOME = naive.full_cohort()
SINGLE = torch.tensor(X).float()
FITS = {
    "fit": lambda X, **options: tl.fit(X, OUTCOME, 0.1, **options),
    "plain": lambda X, **options: tl.fit(X, OUTCOME, 0.1, "lamm", **options),
    "path": lambda X, **options: tl.fit_path(X, OUTCOME, [0.2, 0.15, 0.1], **options)[-1],
    "cv": lambda X, **options: tl.fit_cv(X, OUTCOME, 3, lams=[0.2, 0.1], gamma=5, **options),
}


class Watch(TorchDispatchMode):
    """Records the types that operations make, and counts those that would wait for a device."""

    WAITS = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "is_nonzero", "equal")

    def __init__(self, monkeypatch):
        super().__init__()
        self.dtypes, self.syncs = set(), 0
        for name in ("tolist", "numpy"):
            monkeypatch.setattr(torch.Tensor, name, self._counted(getattr(torch.Tensor, name)))

    def _counted(self, method):
        def call(tensor, **options):
            self.syncs += 1
            return method(tensor, **options)

        return call

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.__name__.split(".")[0]
        masked = name == "index" and any(each is not None and each.dtype == torch.bool for each in args[1])
        self.syncs += name in self.WAITS or masked
        if name != "lift_fresh":  # a host array on its way to being cast
            self.dtypes |= {each.dtype for each in tree_leaves(result) if isinstance(each, torch.Tensor)}
        return result


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("stream", [False, True])
def test_fits_on_each_device(device, name, stream, engine):
    expected = FITS[name](X).coef
    model = FITS[name](SINGLE, device=device) if stream else FITS[name](SINGLE.to(device))
    assert (model.coef.device.type, model.coef.dtype) == (device.type, torch.float32)
    torch.testing.assert_close(model.coef.cpu().double(), expected, atol=2e-4, rtol=0)
    assert model.predict_survival(SINGLE.to(device), [0.5], "x").device.type == device.type


def test_loss_metrics_and_lightning_on_each_device(device, as_device):
    eta = SINGLE[:, 0].to(device).requires_grad_()
    loss = tl.CoxPartialLikelihood(reduction="sum")(eta, OUTCOME.to(device))
    assert loss.item() == pytest.approx(naive.summed_loss(torch.tensor(X[:, 0]), OUTCOME).item(), rel=1e-5)
    assert (
        torch.autograd.grad(loss, eta)[0].device.type
        == tl.metrics.concordance_index(eta, OUTCOME).device.type
        == device.type
    )
    module = CoxModule(40, 0.1)
    pl.Trainer(**QUIET | {"accelerator": device.type}, devices=1, callbacks=callbacks()).fit(
        module, SurvivalDataModule(SINGLE, OUTCOME)
    )
    torch.testing.assert_close(module.coef.cpu(), FITS["fit"](SINGLE).coef, atol=2e-4, rtol=0)


@pytest.mark.parametrize("name", FITS)
def test_no_tensor_is_made_without_a_device_or_in_float64(name, torch_path, monkeypatch):
    expected = FITS[name](SINGLE).coef
    with torch.device("meta"), Watch(monkeypatch) as watch:
        coef = FITS[name](SINGLE).coef
    assert torch.equal(coef, expected)
    assert torch.float64 not in watch.dtypes


@pytest.mark.parametrize("kinds", [(False, False, False), (True, True, True)])
def test_the_loss_never_looks_at_its_data(kinds, monkeypatch):
    outcome, eta = (
        naive.messy(np.random.default_rng(0), 500, *kinds, grid=200),
        torch.empty(500, device="meta", requires_grad=True),
    )
    with Watch(monkeypatch) as watch:
        (gradient,) = torch.autograd.grad(tl.CoxPartialLikelihood()(eta, outcome), eta, create_graph=True)
        gradient.square().sum().backward()
    assert (eta.grad.is_meta, watch.syncs, torch.float64 in watch.dtypes) == (True, 0, False)


def test_the_optimizer_waits_once_a_trial_and_once_a_step(torch_path, monkeypatch):
    head = tl.CoxHead(40)
    optimizer, calls = tl.TLAMMOptimizer(head.parameters(), 0.1), []

    def closure():
        calls.append(loss := tl.CoxPartialLikelihood()(head(SINGLE), OUTCOME))
        loss.backward()
        return loss

    with Watch(monkeypatch) as watch:
        for _ in range(5):
            optimizer.step(closure)
    assert watch.syncs == len(calls) > 10


def test_the_torch_engine_waits_less_than_once_a_trial(torch_path, monkeypatch):
    trials = []
    propose = Regularizer.propose  # once in every kind of trial
    monkeypatch.setattr(Regularizer, "propose", lambda *given: trials.append(1) or propose(*given))
    with Watch(monkeypatch) as watch:
        path = tl.fit_path(SINGLE, OUTCOME, n_lams=20, lam_min_ratio=0.3)
    assert len(path) == 20
    assert watch.syncs <= 0.5 * len(trials) + 5 * path.n_passes


class Tf32(TorchDispatchMode):
    """Counts launches. While TF32 is allowed, the factors of a matrix product lose their last 13 bits."""

    def __init__(self):
        super().__init__()
        self.launches = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.launches += not function.is_view
        is_product = function.__name__.split(".")[0] in ("mm", "bmm", "addmm", "baddbmm")
        if is_product and torch.backends.cuda.matmul.fp32_precision == "tf32" and args[-1].dtype == torch.float32:
            args = (
                *args[:-2],
                *((each.contiguous().view(torch.int32) >> 13 << 13).view(each.dtype) for each in args[-2:]),
            )
        return function(*args, **(kwargs or {}))


@pytest.fixture
def allow_tf32():
    yield lambda: torch.set_float32_matmul_precision("high")
    torch.set_float32_matmul_precision("highest")


def lightning_fit(X):
    module = CoxModule(40, 0.1)
    pl.Trainer(**QUIET, callbacks=callbacks()).fit(module, SurvivalDataModule(X, OUTCOME))
    return module


@pytest.mark.parametrize("fit", [*FITS.values(), lightning_fit], ids=[*FITS, "lightning"])
def test_tf32_changes_no_result_and_is_left_as_it_was(fit, engine, allow_tf32):
    expected = fit(SINGLE).coef
    allow_tf32()
    with Tf32():
        assert not torch.equal(SINGLE.T @ torch.eye(len(X)), SINGLE.T)
        assert torch.equal(fit(SINGLE).coef, expected)
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("shares_hessian", [False, True])
def test_tf32_changes_nothing_in_a_batch(shares_hessian, allow_tf32, monkeypatch):
    naive.solve_on_device(monkeypatch, shares_hessian)
    expected = FITS["cv"](SINGLE)
    allow_tf32()
    with Tf32():
        model = FITS["cv"](SINGLE)
    assert torch.equal(model.coef, expected.coef)
    np.testing.assert_array_equal(model.cv.scores, expected.cv.scores)


def test_a_wide_fit_takes_few_launches_and_gives_the_kernels_model(monkeypatch):
    X, outcome, _ = tl.data.simulate(500, 20_000, seed=1)
    for fit, most in ((lambda X: tl.fit(X, outcome, 0.12), 300), (lambda X: tl.fit_cv(X, outcome), 20_000)):
        expected = fit(X.float())
        with monkeypatch.context() as patch, Tf32() as meter:
            patch.setattr("torch_tlamm._devices.AS_DEVICE", True)
            model = fit(X.float())
        assert 10 < meter.launches <= most
        torch.testing.assert_close(model.coef, expected.coef, atol=1e-4, rtol=0)


def test_the_command_that_checks_a_device_tells_agreement_from_disagreement(device, capsys, monkeypatch):
    command = ["check-device", "--device", device.type, "--n", "300", "--p", "40"]
    assert (main(command), "The fits agree" in capsys.readouterr().out) == (0, True)
    lams = iter([0.1, 0.1, 0.2, 0.2])
    monkeypatch.setattr("torch_tlamm._cli.check_device.fit", lambda X, outcome, **_: tl.fit(X, outcome, next(lams)))
    assert (main(command), "do not agree" in capsys.readouterr().err) == (1, True)


@pytest.mark.parametrize(
    "command",
    [
        "tests/on_stand_in.py",
        "tests/on_stand_in.py as CUDA",
        "examples/lightning_linear.py",
        "examples/own_pipeline.py",
        "examples/deep_mlp.py --seeds 0 --epochs 2",
        "examples/sequence_model.py --seeds 0 --epochs 2",
        *(f"-m torch_tlamm train --config configs/{name}.yaml" for name in ("linear", "deep", "time_varying")),
    ],
)
def test_on_the_stand_in_device(command, tmp_path, monkeypatch):
    monkeypatch.setenv("STAND_IN", "cuda" if command.endswith("CUDA") else "mps")
    words = [naive.ROOT / word if "/" in word else word for word in command.split()]
    done = subprocess.run(
        [sys.executable, naive.ROOT / "tests/stand_in.py", *words], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
    assert int(done.stdout.splitlines()[-1].split()[0]) > 1000
