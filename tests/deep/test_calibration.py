"""Curves that are calibrated on held-out rows: in `CoxModel`, `CoxModule`, `fit_head` and `SparseHead`."""

import pickle
import sys
import warnings

import lightning.pytorch as unified
import naive
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given
from lifelines import CoxPHFitter, KaplanMeierFitter
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from training import QUIET

import torch_tlamm as tl
from torch_tlamm import metrics
from torch_tlamm._deep.calibration import matched_baseline
from torch_tlamm.lightning import MLP, CoxModule, SparseHead, SurvivalDataModule

pytestmark = pytest.mark.filterwarnings("ignore::torch_tlamm.ConvergenceWarning")

X, OUTCOME, _ = tl.data.simulate(1500, 150, coef=[1, -1, 0.7])
X = X.float()
TRAIN, VAL, NEW = slice(200), slice(200, 400), slice(400, None)
TIMES = np.quantile(OUTCOME.time[OUTCOME.event], np.linspace(0.1, 0.8, 10))


def loader(rows, size=50, **extras):
    columns = {"x": X, "event": OUTCOME.event, "time": OUTCOME.time, **extras}
    return DataLoader([{name: each[i] for name, each in columns.items()} for i in range(len(X))[rows]], size)


def encoder():
    torch.manual_seed(0)
    return nn.Linear(150, 8)


def train(module, *loaders, epochs=8, namespace=pl, checkpoint=None, **options):
    trainer = namespace.Trainer(**QUIET | {"max_epochs": epochs} | options)
    trainer.fit(module, *loaders, ckpt_path=checkpoint)
    return trainer


def deep(kind=CoxModule, **options):
    return kind(8, **{"encoder": encoder(), "lr": 0.01, "warmup_epochs": 2} | options)


def coefficient(scores, rows):
    """By lifelines."""
    table = pd.DataFrame({"s": scores.detach().double(), "t": OUTCOME.time[rows], "e": OUTCOME.event[rows]})
    return CoxPHFitter().fit(table, "t", "e", fit_options={"precision": 1e-10}).params_["s"]


def kaplan_meier(rows):
    return KaplanMeierFitter().fit(OUTCOME.time[rows], OUTCOME.event[rows]).predict(TIMES).to_numpy()


def assert_has_the_pooled_hazard(curves, rows=VAL, seen=slice(400)):
    """Each step of Kaplan-Meier's hazard for all rows that were seen is the mean over validation rows at risk."""
    hazards = -np.log(np.asarray(curves, float))
    relative, time = hazards[:, 5], OUTCOME.time[rows].numpy()
    own = np.sort(time[OUTCOME.event[rows]])
    curve = KaplanMeierFitter().fit(OUTCOME.time[seen], OUTCOME.event[seen]).survival_function_.iloc[:, 0]
    steps = -np.log(curve[curve.index <= TIMES[-1]]).diff().dropna()
    steps /= np.exp(np.interp(steps.index, own, [np.log(relative[time >= t].mean()) for t in own]))
    np.testing.assert_allclose(hazards, np.outer(relative, [steps[steps.index <= t].sum() for t in TIMES]), 5e-3, 1e-5)


def assert_is_calibrated(curves):
    """Of the validation rows."""
    assert coefficient(curves[:, 5].double().log().neg().log(), VAL) == pytest.approx(1, abs=1e-3)
    assert_has_the_pooled_hazard(curves)


@given(naive.cohorts(30))
def test_the_slope_maximises_the_naive_likelihood(cohort):
    rng, outcome = cohort
    scores = torch.tensor(rng.normal(5, 3, len(outcome)))
    slope = metrics.calibration_slope(scores, outcome).requires_grad_()
    naive.summed_loss(slope * scores, outcome).backward()
    assert abs(slope.grad) < 1e-5


def test_slopes_without_a_finite_value():
    assert metrics.calibration_slope(-OUTCOME.time[:20].argsort().argsort(), OUTCOME[:20]) == np.inf
    with pytest.raises(ValueError, match="not all the same"):
        metrics.calibration_slope(np.ones(20), OUTCOME[:20])


def test_recalibrate_is_a_cox_fit_of_the_scores_and_keeps_the_ranking(tmp_path):
    model, offset = tl.fit(X[TRAIN], OUTCOME[TRAIN], 0.03, penalty="lasso"), X[VAL, 0]
    scores = model.predict(X[VAL]).double()[:, None]
    model.recalibrate(X[VAL], OUTCOME[VAL], offset=offset).save(tmp_path / "model.pt")
    curves = tl.load(tmp_path / "model.pt").predict_survival(X[VAL], TIMES, offset=offset)
    expected = tl.fit(scores, OUTCOME[VAL], 0, offset=offset).predict_survival(scores, TIMES, offset=offset)
    np.testing.assert_allclose(curves, expected, atol=1e-5)
    with pytest.warns(UserWarning, match="no signal"):
        flat = model.recalibrate(-X[VAL], OUTCOME[VAL])
    assert torch.equal(flat.predict(X).argsort(), model.predict(X).argsort())
    np.testing.assert_allclose(flat.predict_survival(X[:9], TIMES), [kaplan_meier(VAL)] * 9, atol=0.01)


@pytest.mark.filterwarnings("error:.*(overconfident|no better)")
def test_a_validation_loader_calibrates_the_curves_and_nothing_else(tmp_path):
    trainer = train(module := deep(), loader(TRAIN), loader(VAL))
    train(plain := deep(calibrate=False), loader(TRAIN), loader(VAL))
    assert torch.equal(module(X), plain(X))
    assert torch.equal(module.coef, plain.coef)
    curves = module.predict_survival(X, TIMES)
    assert_is_calibrated(curves[VAL])
    logged = trainer.callback_metrics
    assert logged["val_calibration_slope"] == pytest.approx(coefficient(module(X[VAL]), VAL), abs=1e-4)
    assert logged["val_calibration_slope"] < 0.5
    own_times = np.quantile(OUTCOME.time[VAL][OUTCOME.event[VAL]], np.linspace(0.1, 0.8, 10))
    brier = metrics.integrated_brier_score(module.predict_survival(X[VAL], own_times), OUTCOME[VAL], own_times)
    assert logged["val_integrated_brier_score"] == pytest.approx(brier.item(), abs=1e-5)
    tables = (curves[NEW], np.tile(kaplan_meier(TRAIN), (1100, 1)), plain.predict_survival(X[NEW], TIMES))
    scores = [metrics.integrated_brier_score(each, OUTCOME[NEW], TIMES) for each in tables]
    assert scores == sorted(scores)
    trainer.validate(module, loader(NEW), verbose=False)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = CoxModule.load_from_checkpoint(tmp_path / "a.ckpt", encoder=encoder())
    for other in (module, loaded, pickle.loads(pickle.dumps(module))):
        torch.testing.assert_close(other.predict_survival(X, TIMES), curves)
    torch.testing.assert_close(module.baseline.survival(module(X), TIMES), curves)
    model = module.to_model()
    torch.testing.assert_close(model.predict_survival(module.features(X), TIMES), curves, atol=1e-3, rtol=0)
    again = deep(lr=0.1)
    again.load_state_dict(module.state_dict())
    again.fit_baseline(loader(TRAIN), loader(VAL))
    torch.testing.assert_close(again.predict_survival(X, TIMES), curves)


def test_an_offset_keeps_its_coefficient_and_strata_their_own_curves():
    extras = {"offset": X[:, 0], "strata": ["a", "b"] * 750}
    train(module := deep(), loader(TRAIN, **extras), loader(VAL, **extras))
    curves = [module.predict_survival(X[VAL][::2], TIMES, "a", offset=X[VAL, 0][::2] + each) for each in (0, 1)]
    torch.testing.assert_close(curves[1], curves[0] ** np.e, atol=1e-4, rtol=0)
    assert_has_the_pooled_hazard(curves[0], slice(200, 400, 2), slice(0, 400, 2))


def test_start_stop_rows_are_calibrated_too():
    rows, outcome, _ = tl.data.simulate(1500, 150, coef=[1, -1, 0.7], visits=3)
    fitted = outcome.subject < 500
    train(module := deep(), SurvivalDataModule(rows[fitted], outcome[fitted], val_fraction=0.4, batch_size=50))
    new = outcome[~fitted]
    log_hazard, baseline = module(rows[~fitted]).detach(), module.baseline
    accrued = baseline.cumulative_hazard(new.time) - baseline.cumulative_hazard(new.start)
    assert (accrued * (baseline.slope * log_hazard).exp()).sum() == pytest.approx(new.n_events, rel=0.15)


def test_noise_gets_kaplan_meiers_curve_and_a_warning():
    noise = {"x": X.flip(0)}
    with pytest.warns(UserWarning, match="no better than Kaplan-Meier"):
        train(module := deep(), loader(TRAIN, **noise), loader(VAL, **noise))
    assert (module.predict_survival(X, TIMES) - kaplan_meier(slice(400))).abs().mean() < 0.04


@pytest.mark.parametrize("validation", [(), (TRAIN,)], ids=["none", "the training set"])
def test_curves_without_held_out_rows_warn_once(validation):
    train(module := deep(), loader(TRAIN), *map(loader, validation), epochs=3)
    with pytest.warns(UserWarning, match="overconfident") as caught:
        [module.predict_survival(X, TIMES) for _ in range(2)]
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="overconfident"):
        module.to_model().predict_survival(module.features(X), TIMES)


@pytest.mark.parametrize(
    "options", [{"check_val_every_n_epoch": 2}, {"max_steps": 10}, {"val_check_interval": 3}], ids=str
)
def test_the_last_weights_are_calibrated_whenever_validation_last_ran(options):
    train(module := deep(), loader(TRAIN), loader(VAL), epochs=5, **options)
    assert_is_calibrated(module.predict_survival(X[VAL], TIMES))


def test_a_linear_start_is_as_good_as_the_linear_model_and_is_stored(tmp_path):
    trainer = train(module := deep(linear_start=True), loader(TRAIN), loader(VAL))
    train(plain := deep(), loader(TRAIN), loader(VAL))
    linear = tl.fit_cv(X[TRAIN], OUTCOME[TRAIN])
    torch.testing.assert_close(module.linear_start.coef, linear.coef)
    ours, theirs, net = (metrics.concordance_index(f(X[NEW]), OUTCOME[NEW]) for f in (module, linear.predict, plain))
    assert net + 0.05 < theirs - 0.01 < ours
    assert trainer.callback_metrics["val_concordance"] == pytest.approx(
        metrics.concordance_index(module(X[VAL]), OUTCOME[VAL])
    )
    assert_has_the_pooled_hazard(module.predict_survival(X[VAL], TIMES))
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    loaded = CoxModule.load_from_checkpoint(tmp_path / "a.ckpt", encoder=encoder())
    torch.testing.assert_close(loaded.predict_survival(X, TIMES), module.predict_survival(X, TIMES))
    with pytest.warns(UserWarning, match="Without validation data, linear_start"):
        train(deep(linear_start=True), loader(TRAIN), epochs=1)
    with pytest.raises(ValueError, match="one matrix"):
        train(deep(linear_start=True), loader(TRAIN, x=[{"a": each} for each in X]), epochs=1)


def test_a_linear_start_keeps_what_the_network_adds():
    torch.manual_seed(0)
    Z = torch.randn(3000, 4)
    outcome = tl.Outcome(torch.ones(3000), torch.empty(3000).exponential_() / (Z[:, 0] * Z[:, 1] + Z[:, 2]).exp())
    module = CoxModule(16, encoder=MLP([4, 32, 16]), lr=0.01, linear_start=True)
    train(module, SurvivalDataModule(Z[:2000], outcome[:2000], val_fraction=0.2, batch_size=100), epochs=10)
    best = metrics.concordance_index((Z[:, 0] * Z[:, 1] + Z[:, 2])[2000:], outcome[2000:])
    assert metrics.concordance_index(module(Z[2000:]), outcome[2000:]) > best - 0.02


def test_fit_head_is_fit_cv_on_each_subjects_features_and_calibrates():
    train(module := deep(), loader(TRAIN))
    network = nn.Sequential(module.encoder, nn.Dropout(0.5)).train()
    features = module.encoder(X).detach()
    shuffled = DataLoader(loader(TRAIN).dataset, 64, shuffle=True, drop_last=True)
    model = tl.fit_head(network, shuffled)
    torch.testing.assert_close(model.coef, tl.fit_cv(features[TRAIN], OUTCOME[TRAIN]).coef, atol=1e-3, rtol=0)
    assert network.training
    with pytest.warns(UserWarning, match="overconfident"):
        model.predict_survival(features, TIMES)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "On 200 subjects")
        model.recalibrate(features[VAL], OUTCOME[VAL]).predict_survival(features, TIMES)
        assert_is_calibrated(tl.fit_head(network, shuffled, loader(VAL)).predict_survival(features[VAL], TIMES))


def test_fit_head_spreads_a_dict_over_the_encoders_arguments_and_leaves_covariates_unpenalised():
    class Text(nn.Module):
        def forward(self, input_ids, attention_mask=None):
            return input_ids * attention_mask

    names = {"input_ids": X[:, 1:9], "attention_mask": torch.ones(1500, 8), "covariates": X[:, 0], "other": X}
    rows = [{name: value for name, value in row.items() if name != "x"} for row in loader(TRAIN, **names).dataset]
    expected = tl.fit(X[TRAIN, :9].roll(-1, 1), OUTCOME[TRAIN], 0.2, penalty_factor=[1] * 8 + [0])
    torch.testing.assert_close(tl.fit_head(Text(), DataLoader(rows, 64), lam=0.2).coef, expected.coef)


def own_module(namespace=pl, with_forward=True):
    class Own(namespace.LightningModule):
        def __init__(self):
            super().__init__()
            self.backbone, self.fc, self.loss = encoder(), nn.Linear(8, 1), tl.CoxPartialLikelihood()

        def risk(self, x):
            return self.fc(self.backbone(x).tanh() if with_forward else self.backbone(x)).squeeze(1)

        def training_step(self, batch):
            return self.loss(self.risk(batch["x"]), batch["event"], batch["time"])

        def validation_step(self, batch):
            self.seen = self.risk(batch["x"])

        def predict_step(self, batch):
            return self.risk(batch["x"])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    if with_forward:
        Own.forward = Own.risk
    return Own()


@pytest.mark.parametrize(("namespace", "with_forward"), [(pl, True), (unified, False)])
def test_sparse_head_leaves_training_alone_and_serves_everything_else(namespace, with_forward, tmp_path):
    sparse, module, plain = SparseHead("backbone", "fc"), *(own_module(namespace, with_forward) for _ in range(2))
    trainer = train(module, loader(TRAIN), loader(VAL), namespace=namespace, callbacks=[sparse])
    train(plain, loader(TRAIN), namespace=namespace)
    torch.testing.assert_close(module.state_dict(), plain.state_dict(), atol=0, rtol=0)
    features = module.backbone(X).detach()
    features = features.tanh() if with_forward else features
    scores = sparse.model.predict(features)
    assert_is_calibrated(sparse.model.predict_survival(features[VAL], TIMES))
    torch.testing.assert_close(module.seen, scores[350:400])
    torch.testing.assert_close(torch.cat(trainer.predict(module, loader(NEW))), scores[NEW])
    assert torch.equal(module.risk(X), plain.risk(X))
    trainer.save_checkpoint(file := tmp_path / "a.ckpt")
    fresh = namespace.Trainer(**QUIET, callbacks=[SparseHead("backbone", "fc")])
    predicted = fresh.predict(own_module(namespace, with_forward), loader(NEW), ckpt_path=file)
    torch.testing.assert_close(torch.cat(predicted), scores[NEW])
    table = SparseHead.load_from_checkpoint(file).predict_table(module, loader(NEW, id=np.arange(1500)), TIMES)
    np.testing.assert_allclose(
        table.loc[400:].iloc[:, 1:], sparse.model.predict_survival(features[NEW], TIMES), atol=1e-6
    )


def test_sparse_head_names_what_it_cannot_find_or_follow():
    with pytest.raises(ValueError, match=r"no part 'encoder'.*backbone, fc"):
        train(own_module(), loader(TRAIN), callbacks=[SparseHead()])
    module = own_module(with_forward=False)
    module.risk = lambda x: module.fc(module.backbone(x).relu()).squeeze(1)
    with pytest.raises(ValueError, match="other features"):
        train(module, loader(TRAIN), loader(VAL), callbacks=[SparseHead("backbone", "fc")])


AVERAGES = {
    "ema": lambda: pl.callbacks.WeightAveraging(avg_fn=torch.optim.swa_utils.get_ema_avg_fn(0.9)),
    "swa": lambda: pl.callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=2, device=None),
    "none": pl.Callback,
}


@pytest.mark.parametrize("name", AVERAGES)
def test_sparse_head_belongs_to_averaged_weights_and_to_each_checkpoint(name, tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=17)
    sparse, module = SparseHead("backbone", "fc", lam=0.05), own_module(with_forward=False)
    train(module, loader(TRAIN), epochs=6, callbacks=[sparse, AVERAGES[name](), saver], enable_checkpointing=True)
    for model in (sparse.model, SparseHead.load_from_checkpoint(saver.best_model_path).model):
        expected = tl.fit(module.backbone(X[TRAIN]), OUTCOME[TRAIN], 0.05)
        torch.testing.assert_close(model.coef, expected.coef, atol=1e-3, rtol=0)
        module.load_state_dict(torch.load(saver.best_model_path)["state_dict"])


def staleness(module):
    features = module.features(X).detach()
    expected = module.to_model(loader(TRAIN)).predict_survival(features, TIMES)
    return float((module.predict_survival(X, TIMES) - expected).abs().max())


@pytest.mark.filterwarnings("ignore:.*overconfident")
@pytest.mark.parametrize("name", ["ema", "none"])
@pytest.mark.parametrize("validation", [(), (VAL,)])
@pytest.mark.parametrize("when", [{"every_n_train_steps": 14}, {"every_n_epochs": 3}], ids=str)
def test_the_modules_head_belongs_to_averaged_weights_and_to_each_checkpoint(name, validation, when, tmp_path):
    def run(*callbacks, **options):
        module = deep(lam=0.1)
        train(
            module,
            loader(TRAIN),
            *map(loader, validation),
            epochs=4,
            callbacks=[AVERAGES[name](), *callbacks],
            **options,
        )
        return module

    module = run(saver := pl.callbacks.ModelCheckpoint(tmp_path, **when), enable_checkpointing=True)
    torch.testing.assert_close(module.encoder.state_dict(), run().encoder.state_dict(), atol=0, rtol=0)
    for each in (module, CoxModule.load_from_checkpoint(saver.best_model_path, encoder=encoder())):
        assert staleness(each) < 1e-3
        if validation:
            assert_is_calibrated(each.predict_survival(X[VAL], TIMES))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_curves_come_back_from_forked_training(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    rows = [DataLoader(TensorDataset(X[each], OUTCOME.event[each], OUTCOME.time[each]), 50) for each in (TRAIN, VAL)]
    train(module := deep(), *rows, epochs=3, strategy="ddp_fork", devices=2)
    assert_is_calibrated(module.predict_survival(X[VAL], TIMES))
    sparse, own = SparseHead("backbone", "fc"), own_module(with_forward=False)
    train(own, loader(TRAIN), loader(VAL), epochs=3, strategy="ddp_fork", devices=2, callbacks=[sparse])
    assert_is_calibrated(sparse.model.predict_survival(own.backbone(X[VAL]), TIMES))


def test_a_stratum_without_held_out_events_borrows_the_others_scale():
    """With equal scores there is nothing to rescale, and so the stratum's curve is its Kaplan-Meier curve."""
    training = tl.Outcome(OUTCOME.event[TRAIN], OUTCOME.time[TRAIN], strata=np.repeat(["a", "b"], 100))
    held_out = tl.Outcome(OUTCOME.event[VAL], OUTCOME.time[VAL], strata=np.repeat("a", 200))
    baseline = matched_baseline(np.full(200, 0.7), held_out, training)
    expected = KaplanMeierFitter().fit(OUTCOME.time[100:200], OUTCOME.event[100:200]).predict(TIMES)
    np.testing.assert_allclose(baseline.survival(torch.tensor([0.7]).double(), TIMES, "b")[0], expected, atol=1e-6)


def test_a_table_of_predictions_allows_for_the_offset():
    module = deep()
    train(module, loader(TRAIN), loader(VAL), epochs=3)
    plain, doubled = (
        module.predict_table(loader(VAL, offset=torch.full((1500,), offset)), TIMES).iloc[:, 1:]
        for offset in (0.0, np.log(2))
    )
    np.testing.assert_allclose(doubled, plain**2, atol=1e-5)
