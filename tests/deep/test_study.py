"""`cross_validate`, and the command line's studies and checkpoints."""

import lightning.pytorch as unified
import naive
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from test_imitation import OUTCOME, ROWS, Dense, X, sized

import torch_tlamm as tl
from torch_tlamm import metrics, plots
from torch_tlamm._cli import main
from torch_tlamm.lightning import MLP, CoxModule, SparseHead, SurvivalDataModule, cross_validate

SHORT = {"folds": 3, "trainer": {"max_epochs": 3}}


class Unified(unified.LightningModule):
    """It has no validation step, and each copy's scores have a centre of their own."""

    def __init__(self, shift=0.0):
        super().__init__()
        self.layer, self.shift = torch.nn.Linear(60, 1), shift

    def forward(self, x):
        return self.layer(x.float()) + self.shift

    def training_step(self, batch):
        return tl.CoxPartialLikelihood()(self(batch[0]), *batch[1:])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.02)


def test_three_kinds_of_module_are_scored_like_a_linear_model_on_the_same_folds():
    linear = tl.evaluate(X[:450], OUTCOME[:450], tl.fit_auto, folds=3)
    makers = [sized(), lambda: (Dense(MLP([60, 40])), [SparseHead(size=6)]), lambda fold: Unified(100.0 * fold)]
    for make, n_models in zip(makers, (3, 3, 0), strict=True):
        result = cross_validate(make, ROWS[:450], **SHORT)
        gain, (lower, upper) = result.compare(linear)
        assert (np.array_equal(result.folds, linear.folds), len(result.models)) == (True, n_models)
        assert (abs(gain) < 0.05, lower < gain < upper, gain) == (True, True, result.concordance - linear.concordance)
        within = [
            metrics.concordance_index(result.scores[result.folds == k], OUTCOME[:450][result.folds == k])
            for k in range(3)
        ]
        assert result.concordance == pytest.approx(np.mean(within), abs=0.01)
        assert (result.by_time["brier"] < result.by_time["null_brier"]).all()
    assert (
        "log-rank p < 0.0001\nhazard ratio"
        in plots.risk_groups(result.scores, result.outcome).get_legend().get_title().get_text()
    )
    with pytest.raises(ValueError, match="other subjects"):
        result.compare(tl.evaluate(X[450:], OUTCOME[450:], tl.fit, lam=0.1))


def test_a_patients_slides_stay_together_and_an_interrupted_study_goes_on(tmp_path):
    """The slides are noise that names the patient, so a patient on both sides of a fold would be predicted."""
    noise = torch.randn(120, 60, generator=torch.Generator().manual_seed(0))
    slides = [
        {"x": noise[i], "event": ROWS[i][1], "time": ROWS[i][2], "subject": f"P{i}"} for i in list(range(120)) * 3
    ]
    trained = []

    class Stop(pl.Callback):
        def on_fit_start(self, trainer, module):
            trained.append(trainer.default_root_dir[-1])
            if trained == ["0", "1"]:
                raise RuntimeError("power cut")

    def study(**options):
        return cross_validate(lambda: (sized()(), Stop()), slides, **SHORT, groups=np.arange(360) % 60, **options)

    with pytest.raises(RuntimeError, match="power cut"):
        study(out=tmp_path)
    result = study(out=tmp_path)
    assert (trained, len(result.outcome), result.interval[0] < 0.5) == (["0", "1", "1", "2"], 120, True)
    torch.testing.assert_close(study().scores, result.scores)
    table = pd.read_csv(tmp_path / "predictions.csv", index_col="id")
    assert (table.index[1], table.loc["P1", "fold"]) == ("P1", table.loc["P61", "fold"])
    np.testing.assert_allclose(table["risk_score"], result.scores)
    with pytest.raises(ValueError, match="another folder"):
        study(out=tmp_path, batch_size=5)


def test_histories_from_a_data_module():
    rows, outcome, _ = tl.data.simulate(200, 12, visits=3)
    result = cross_validate(lambda: CoxModule(12, size=10), SurvivalDataModule(rows, outcome), **SHORT)
    assert (result.concordance > 0.75, len(result.scores)) == (True, len(outcome))


def test_train_validates_tests_and_cross_validates_and_its_checkpoints_predict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(1000 + 50 * X.numpy()).add_prefix("g").assign(time=OUTCOME.time, event=OUTCOME.event * 1)
    table[:300].to_csv("a.csv", index=False)
    table[300:].iloc[:, ::-1].to_csv("b.csv", index=False)
    words = ["train", "--data.table", "{table: a.csv, time: time, event: event}", "--data.batch_size", "50"]
    words += ["--model.encoder", "{class_path: torch_tlamm.lightning.MLP, init_args: {sizes: [60, 16]}}"]
    words += ["--model.size", "auto", "--model.scale_inputs", "true", "--model.lr", "0.01", "--trainer.max_epochs", "3"]
    assert main([*words, "--data.val", "{table: b.csv}", "--data.test", "{table: b.csv}"]) == 0
    logged = pd.read_csv(next(tmp_path.rglob("metrics.csv")))["test_concordance"].dropna().item()
    checkpoint = str(next(tmp_path.rglob("*.ckpt")))
    assert main(["predict", checkpoint, "b.csv", "--times", "0.5", "--out", "p.csv"]) == 0
    assert 0.65 < metrics.concordance_index(pd.read_csv("p.csv")["risk_score"], OUTCOME[300:]) == pytest.approx(logged)
    assert main(["evaluate", checkpoint, "b.csv"]) == 0
    assert f"concordance is <strong>{logged:.3f}" in (tmp_path / "evaluation/report.html").read_text()
    assert main([*words, "--folds", "3", "--out", "s"]) == 0
    assert "each of 3 outer folds" in (tmp_path / "s/report.html").read_text()
    assert main(["predict", "s/fold0/best.ckpt", "b.csv", "--out", "q.csv"]) == 0


def test_train_takes_ones_own_classes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(naive.ROOT / "examples")
    config = str(naive.ROOT / "configs/slides_and_omics.yaml")
    assert main(["train", "--config", config, "--folds", "2", "--trainer.max_epochs", "1", "--data.n", "100"]) == 0
    assert pd.read_csv("runs/slides_and_omics/predictions.csv")["id"][99] == "P99"
    assert main(["train", "--model", "test_study.Unified", "--data.simulate", "{n: 50, p: 60}", "--folds", "2"]) == 0
