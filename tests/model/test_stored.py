"""Files that earlier releases wrote must open whole."""

import pickle

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from naive import R_X, ROOT, R, r_outcome
from training import QUIET, callbacks

import torch_tlamm as tl
from torch_tlamm._cli import main
from torch_tlamm.lightning import CoxModule, LamSearch, SurvivalDataModule

X, OUTCOME = R_X[:, :4], r_outcome()
TABLE = pd.DataFrame({name: R["data"][name] for name in ("time", "event")}).assign(
    a=X[:, 0], b=X[:, 1], group=["yes" if value else "no" for value in X[:, 2]], site=R["data"]["stratum"]
)


def dated():
    records = pd.DataFrame(
        {"subject": TABLE.index, "time": TABLE["time"] / 2, "code": TABLE["group"], "value": X[:, 0]}
    )
    patients = tl.Outcome(OUTCOME.event, OUTCOME.time, subject=TABLE.index.to_numpy())
    return tl.data.from_records(records, patients, TABLE[["b", "group"]], [1])


@pytest.mark.parametrize("file", sorted((ROOT / "tests/stored").glob("v*/auto.pt")), ids=lambda file: file.parent.name)
def test_stored_limits_heads_searches_and_recipes_open_whole(file):
    expected = torch.load(file.with_name("expected.pt"), weights_only=True)
    torch.testing.assert_close(tl.load(file).predict_survival(10 * X, [2, 5]), expected["auto"])
    assert list(tl.load(file).blocks.index) == ["a", "b"]
    torch.testing.assert_close(tl.load(file.with_name("records.pt")).predict(dated()[0]), expected["records"])
    module = CoxModule.load_from_checkpoint(file.with_name("imitating.ckpt"), encoder=torch.nn.Linear(4, 3))
    torch.testing.assert_close(module.predict_survival(X, [2, 5]), expected["imitating"])
    search = LamSearch()
    data = SurvivalDataModule(X, OUTCOME, val_fraction=0.4)
    pl.Trainer(**QUIET, callbacks=[search]).fit(
        CoxModule(4, history_size=5), data, ckpt_path=file.with_name("search.ckpt")
    )
    assert [row["lam"] for row in search.history][: len(expected["lams"])] == expected["lams"]
    assert len(search.history) > len(expected["lams"])


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/stored").glob("v*")), ids=lambda folder: folder.name)
def test_stored_files_open_whole(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected, model = torch.load(folder / "expected.pt", weights_only=True), tl.load(folder / "model.pt")
    TABLE.to_csv("table.csv", index=False)
    assert main(["predict", str(folder / "model.pt"), "table.csv", "--times", "2", "5", "--out", "new.csv"]) == 0
    torch.testing.assert_close(torch.tensor(pd.read_csv("new.csv").to_numpy()[:, 2:]), expected["survival"])
    assert (model.cv.score, model.summary(refit=True)["refit_se"].notna().all()) == (expected["cv_score"], True)
    assert main(["fit", "--config", str(folder / "settings.yaml"), "--out", "again"]) == 0

    module = CoxModule.load_from_checkpoint(folder / "run.ckpt")
    torch.testing.assert_close(module.predict_survival(X, [2, 5]), expected["module_survival"])
    hooks = callbacks()
    pl.Trainer(**QUIET, callbacks=hooks).fit(module, SurvivalDataModule(X, OUTCOME), ckpt_path=folder / "run.ckpt")
    assert [row["step"] for row in hooks[2].history[:5]] == [1, 2, 3, 4, 5]
    torch.testing.assert_close(module.coef.double(), tl.fit(X, OUTCOME, 0.1).coef, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    "file", sorted((ROOT / "tests/stored").glob("v*/competing.pt")), ids=lambda file: file.parent.name
)
def test_stored_fine_gray_models_and_calibrations_open_whole(file):
    expected = torch.load(file.with_name("expected.pt"), weights_only=True)
    torch.testing.assert_close(tl.load(file).predict_interval(X, [2, 5]), expected["incidence_limits"])
    module = CoxModule.load_from_checkpoint(file.with_name("calibrated.ckpt"), encoder=torch.nn.Linear(4, 3))
    torch.testing.assert_close(module.predict_interval(X, [2, 5]), expected["calibrated_limits"])


def test_a_pickled_path_of_the_last_release_opens_whole():
    """The file is `pickle.dumps(tl.fit_path(X, OUTCOME, n_lams=4))` at a179683."""
    old = pickle.loads((ROOT / "tests/stored/pickles/path_v2.pkl").read_bytes())
    new = tl.fit_path(X, OUTCOME, n_lams=4)
    torch.testing.assert_close(old.coefs, new.coefs, atol=1e-4, rtol=0)
    torch.testing.assert_close(old[-1].predict_survival(X, [2]), new[-1].predict_survival(X, [2]), atol=1e-4, rtol=0)
    pd.testing.assert_frame_equal(old[-1].summary(refit=True), new[-1].summary(refit=True), atol=1e-4)
