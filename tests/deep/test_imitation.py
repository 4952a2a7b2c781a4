"""Heads with a size, the loss's memory, and exported modules."""

import subprocess
import sys
import warnings

import naive
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader
from training import QUIET, callbacks

import torch_tlamm as tl
from torch_tlamm import metrics
from torch_tlamm.lightning import MLP, CoxModule, SparseHead, SurvivalDataModule

TIMES = [0.2, 0.6]


def traits(n=900, p=60, seed=0):
    rng = np.random.default_rng(seed)
    hidden = rng.normal(size=(n, 6))
    X = torch.tensor(hidden @ rng.normal(size=(6, p)) / 2.5 + rng.normal(size=(n, p))).float()
    death, censor = rng.exponential(np.exp(-0.4 * hidden.sum(1))), rng.exponential(1.5, n)
    return X, tl.Outcome(death < censor, np.minimum(death, censor), timefix=False)


X, OUTCOME = traits()
ROWS = list(zip(X, OUTCOME.event, OUTCOME.time, strict=True))
TRAIN, VALIDATION = DataLoader(ROWS[:240], 48, shuffle=True), DataLoader(ROWS[240:300], 60)


class Dense(pl.LightningModule):
    def __init__(self, encoder, width=40, memory=0):
        super().__init__()
        self.encoder, self.head, self.loss = encoder, nn.Linear(width, 1), tl.CoxPartialLikelihood(memory=memory)

    def forward(self, x):
        return self.head(self.encoder(x)).squeeze(-1)

    def training_step(self, batch):
        return self.loss(self(batch[0]), *batch[1:])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), 0.003)


def train(make, *hooks, epochs=6, data=(TRAIN, VALIDATION), resume=None, **settings):
    torch.manual_seed(0)
    module = make()
    trainer = pl.Trainer(**QUIET | {"max_epochs": epochs, "num_sanity_val_steps": 0} | settings, callbacks=list(hooks))
    trainer.fit(module, *data, ckpt_path=resume)
    return module.eval()


def sized(size="auto", **options):
    return lambda: CoxModule(40, encoder=MLP([60, 40]), size=size, lr=0.003, **options)


def ranking(scores):
    return float(metrics.concordance_index(scores[300:].detach(), OUTCOME[300:]))


@pytest.fixture(scope="module")
def taught():
    return train(lambda: Dense(MLP([60, 40])), sparse := SparseHead(size="auto")), sparse, train(sized(), *callbacks())


def test_the_encoder_trains_as_under_a_dense_head_and_the_student_follows_it(taught):
    dense, sparse, module = taught
    torch.testing.assert_close(module.probe, dense.head.weight[0], atol=1e-5, rtol=0)
    for scores, used in ((module(X), module.coef), (sparse.model.predict(dense.encoder(X)), sparse.model.coef)):
        assert (0 < used.count_nonzero() <= 16, abs(ranking(scores) - ranking(dense(X))) < 0.015) == (True, True)
        assert np.corrcoef(scores[:240].detach(), dense(X)[:240].detach())[0, 1] > 0.98
    model = module.to_model()
    torch.testing.assert_close(model.predict_survival(module.features(X), TIMES), module.predict_survival(X, TIMES))
    assert int(train(sized(5), epochs=1).coef.count_nonzero()) == 5


@pytest.mark.parametrize("size", ["auto", 7])
def test_fixed_features_learn_from_fit_auto(size):
    teacher = tl.fit_auto(X[:240], OUTCOME[:240]).predict(X)
    model = tl.fit_head(nn.Identity(), TRAIN, size=size)
    module = train(lambda: CoxModule(60, size=size), *callbacks(), epochs=50)
    start = train(sized(size, linear_start=True), epochs=1).linear_start
    assert len(model.support) <= (24 if size == "auto" else 7)
    assert ranking(model.predict(X)) > ranking(teacher) - 0.02
    assert module.trainer.current_epoch == 1
    for scores in (module(X), start(X, None, None), module.to_model().predict(X)):
        assert (scores.detach() - model.predict(X)).std() < 1e-4


def test_a_small_cohort_without_a_size_is_told_once():
    runs = [
        lambda: train(lambda: CoxModule(40, encoder=MLP([60, 40])), epochs=7),
        lambda: train(lambda: Dense(MLP([60, 40])), SparseHead(), epochs=2),
        lambda: tl.fit_head(nn.Identity(), TRAIN),
    ]
    for run in runs:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run()
        assert sum('size="auto"' in str(each.message) for each in caught) == 1
    with pytest.raises(ValueError, match="size or lam"):
        CoxModule(4, 0.1, size=3)


@pytest.mark.parametrize("size", ["auto", None])
def test_resuming_is_exact_with_dropout_and_shuffling(size, tmp_path):
    def make():
        return CoxModule(8, encoder=MLP([60, 16, 8], 0.3), size=size, warmup_epochs=1, scale_inputs=True)

    for data in ((TRAIN, VALIDATION), [SurvivalDataModule(X[:300], OUTCOME[:300], val_fraction=0.2, batch_size=50)]):
        train(make, saver := pl.callbacks.ModelCheckpoint(tmp_path), epochs=2, data=data, enable_checkpointing=True)
        resumed = train(make, epochs=4, data=data, resume=saver.best_model_path)
        torch.testing.assert_close(resumed(X), train(make, epochs=4, data=data)(X), atol=1e-4, rtol=0)


def test_sparse_head_follows_best_weights_that_are_restored_alone(tmp_path):
    best = pl.callbacks.ModelCheckpoint(tmp_path, monitor="val_loss", save_weights_only=True)
    module = train(lambda: Dense(MLP([60, 40])), SparseHead(size=5), best, epochs=15, enable_checkpointing=True)
    assert "epoch=14" not in best.best_model_path
    (logged,) = module.trainer.validate(module, VALIDATION, ckpt_path="best", verbose=False)
    assert logged["val_loss"] == pytest.approx(float(best.best_model_score), abs=1e-4)


def test_sparse_heads_table_is_centred(taught):
    dense, sparse, _ = taught
    table = sparse.predict_table(dense, DataLoader(ROWS[:240], 99), TIMES)
    assert abs(table["risk_score"].mean()) < 1e-5
    expected = sparse.model.predict_survival(dense.encoder(X[:240]), TIMES)
    np.testing.assert_allclose(table.iloc[:, 1:], expected, atol=1e-5)


def test_memory_is_the_loss_of_the_last_rows_with_the_gradient_of_the_new_ones():
    scores = X[:, 0].double()
    loss = tl.CoxPartialLikelihood(reduction="sum", memory=5)
    for begin in range(0, 12, 2):
        new = scores[begin : begin + 2].clone().requires_grad_()
        value = loss(new, OUTCOME[begin : begin + 2])
        loss(scores[50:60], OUTCOME[50:60])  # without a gradient, as in validation
    assert float(value.detach()) == pytest.approx(float(naive.summed_loss(scores[5:12], OUTCOME[5:12])))
    whole = scores[5:12].clone().requires_grad_()
    expected = torch.autograd.grad(tl.CoxPartialLikelihood(reduction="sum")(whole, OUTCOME[5:12]), whole)[0][-2:]
    torch.testing.assert_close(torch.autograd.grad(value, new)[0], 4 * expected)


def test_one_subject_a_batch_trains_with_a_memory_and_is_told_without():
    data = [DataLoader(ROWS[:240], None, shuffle=True)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(lambda: Dense(MLP([60, 40])), epochs=1, data=data, limit_train_batches=9)
    assert sum("memory=64" in str(each.message) for each in caught) == 1
    settings = {"epochs": 2, "data": data, "accumulate_grad_batches": 16}
    dense = train(lambda: Dense(MLP([60, 40]), memory=64), sparse := SparseHead(size=9), **settings)
    assert min(ranking(sparse.model.predict(dense.encoder(X))), ranking(train(sized(), **settings)(X))) > 0.66


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Linear(20, 20), nn.Linear(40, 20)

    def forward(self, x):
        return torch.cat([self.first(x[:, :20]), self.second(x[:, 20:])], 1), x.softmax(1)


class Scaling(Dense):
    def forward(self, x):
        return self.head(2 * self.encoder(x / 3)).squeeze(-1)


def test_exported_modules_match_and_run_without_the_package(taught, tmp_path):
    dense, sparse, module = taught
    auto = tl.fit_auto(X[:240], OUTCOME[:240])
    started = train(sized(linear_start=True, scale_inputs=True), epochs=2)
    attending = train(lambda: CoxModule(40, encoder=Attending(), lam=0.02, penalty="lasso"), epochs=1)
    scaling = train(lambda: Scaling(MLP([60, 40])), inner := SparseHead(size=4), epochs=1)
    new = DataLoader(ROWS[:7], 7)
    cases = [(auto, auto.predict(X[:7]), auto.predict_survival(X[:7], TIMES))]
    cases += [
        (each, each(X[:7]).detach(), each.predict_survival(X[:7], TIMES)) for each in (module, started, attending)
    ]
    for own, head in ((dense, sparse), (scaling, inner)):
        table = torch.tensor(head.predict_table(own, new, TIMES).to_numpy()).float()
        cases.append((head, table[:, 0], table[:, 1:]))
    for number, (source, *expected) in enumerate(cases):
        plain = source.export(TIMES)
        torch.testing.assert_close(list(plain(X[:7])), expected, atol=1e-5, rtol=0)
        program = torch.export.export(plain, (X[:3],), dynamic_shapes=[{0: torch.export.Dim("rows")}])
        torch.export.save(program, tmp_path / f"{number}.pt2")
        torch.jit.script(plain).save(tmp_path / f"{number}.pt")
    assert module.export(TIMES).encoder.network[0].out_features == int(module.coef.count_nonzero())
    torch.save((X[:7], [list(case[1:]) for case in cases]), tmp_path / "expected")
    code = """
import sys, torch
sys.modules["torch_tlamm"] = None
x, cases = torch.load("expected")
for number, expected in enumerate(cases):
    for plain in (torch.export.load(f"{number}.pt2").module(), torch.jit.load(f"{number}.pt")):
        torch.testing.assert_close(list(plain(x)), expected, atol=1e-5, rtol=0)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_onnx_matches_for_any_batch_size(taught, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    module = taught[2]
    shapes = [{0: torch.export.Dim("rows")}]
    torch.onnx.export(module.export(TIMES), (X[:3],), tmp_path / "m.onnx", dynamic_shapes=shapes, dynamo=True)
    for rows in (1, 11):
        _, curves = runtime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": X[:rows].numpy()})
        np.testing.assert_allclose(curves, module.predict_survival(X[:rows], TIMES), atol=1e-5)


def test_covariates_strata_and_competing_events_are_exported():
    competing = ~OUTCOME.event & (X[:, 5] > 0)
    outcome = tl.Outcome(OUTCOME.event, OUTCOME.time, strata=np.arange(900) % 2, competing=competing, timefix=False)
    data = SurvivalDataModule(X, outcome, covariates=X[:, :2] * 9, val_fraction=0.3, batch_size=200)
    module = train(sized(n_covariates=2), epochs=2, data=[data])
    expected = module.predict_incidence(X[:4], TIMES, 1, covariates=X[:4, :2])
    torch.testing.assert_close(module.export(TIMES, 1)(X[:4], covariates=X[:4, :2])[1], expected)
    with pytest.raises(ValueError, match="stratified"):
        module.export(TIMES)


@pytest.mark.parametrize("standardize", [False, True])
def test_the_head_can_be_scripted(standardize):
    head = tl.CoxHead(60, standardize)
    nn.init.normal_(head.weight)
    head(X)
    torch.testing.assert_close(torch.jit.script(head.eval())(X), head(X))


def test_a_saturated_unit_gives_no_nan_and_divergence_blames_the_encoder():
    def saturated():
        encoder = MLP([60, 8])
        encoder[0].bias.data[:2] = torch.tensor([-35.0, -45.0])
        return CoxModule(8, 0.01, "lasso", encoder=encoder)

    module = train(saturated, epochs=2)
    assert (bool(module(X).isfinite().all()), module.coef[:2].tolist()) == (True, [0, 0])
    with pytest.raises(ValueError, match="encoder's features"):
        train(sized(), data=[DataLoader([(x * np.nan, *rest) for x, *rest in ROWS[:50]], 50)])


def test_a_frames_columns_go_by_name_also_after_loading(tmp_path):
    frame = pd.DataFrame(X.numpy()).add_prefix("g")
    backwards = frame.iloc[:, ::-1]
    module = train(
        sized(), epochs=1, data=[SurvivalDataModule(frame[:300], OUTCOME[:300], val=(backwards[300:], OUTCOME[300:]))]
    )
    assert module.trainer.callback_metrics["val_concordance"] == pytest.approx(ranking(module(X)))
    module.trainer.save_checkpoint(tmp_path / "m.ckpt")
    loaded = CoxModule.load_from_checkpoint(tmp_path / "m.ckpt", encoder=MLP([60, 40]))
    torch.testing.assert_close(loaded.predict_survival(backwards, TIMES), module.predict_survival(X, TIMES))
    with pytest.raises(ValueError, match="lacks the training columns g59"):
        loaded(frame.iloc[:, :-1])


def test_input_lam_reaches_every_branch():
    module = train(lambda: CoxModule(40, encoder=Attending(), size=5, input_lam=0.3, lr=0.03, warmup_epochs=1))
    counts = [int(layer.weight.any(0).sum()) for layer in (module.encoder.first, module.encoder.second)]
    assert (counts[0] < 20, counts[1] < 40, len(module.input_support)) == (True, True, sum(counts))
