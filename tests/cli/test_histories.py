"""--records and --landmarks give what the same calls give in Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_tlamm as tl
from torch_tlamm._cli import main

RNG = np.random.default_rng(0)
IDS = [f"P{k}" for k in range(300)]
ONSET = RNG.integers(-50, 400, 300)
LIFE = RNG.exponential(900, 300)
LIFE = np.ceil(np.where(LIFE < ONSET, LIFE, ONSET.clip(0) + RNG.exponential(200, 300)))
PATIENTS = pd.DataFrame(
    {"id": IDS, "days": LIFE.clip(max=600), "died": 1 * (LIFE < 600), "age": RNG.normal(60, 5, 300)}
)
RECORDS = pd.concat(
    [
        pd.DataFrame({"subject": IDS, "time": ONSET, "code": "stroke"}),
        pd.DataFrame({"subject": IDS * 2, "time": RNG.integers(-9, 300, 600), "code": "lab", "value": RNG.random(600)}),
    ]
)
FIT = "fit patients.csv --subject id --time days --event died --records records.csv --out out --overwrite"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PATIENTS.to_csv("patients.csv", index=False)
    RECORDS.to_csv("records.csv", index=False)


def in_python():
    outcome = tl.Outcome(PATIENTS.died, PATIENTS.days, subject=PATIENTS.id)
    return tl.data.from_records(RECORDS, outcome, PATIENTS.set_index("id")[["age"]], [30], 5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_landmark_model_is_fitted_scored_and_asked_as_in_python(capsys):
    landmarks = "--landmarks 0 100 200 --horizon 200"
    assert main(f"{FIT} --windows 30 --delay 5 {landmarks} --lam 0.01 --penalty lasso".split()) == 0
    X, rows = in_python()
    expected = tl.fit(*tl.data.at_landmarks(X, rows, [0, 100, 200], 200), 0.01, penalty="lasso")
    np.testing.assert_allclose(tl.load("out/model.pt").coef, expected.coef, atol=1e-4)
    assert "At the landmark" in Path("out/report.html").read_text("utf-8")

    capsys.readouterr()
    assert main(f"evaluate out/model.pt patients.csv --records records.csv {landmarks} --out again".split()) == 0
    scores = tl.evaluate(X, rows, expected, landmarks=[100], horizon=200).by_time
    assert f"{scores.auc.item():.3f}  {scores.brier.item():.3f}" in capsys.readouterr().out

    assert (
        main(
            [
                "predict",
                "out",
                "patients.csv",
                "--records",
                "records.csv",
                "--given",
                "100",
                "--times",
                "300",
                "--out",
                "risks.csv",
            ]
        )
        == 0
    )
    now = ((rows.start <= 100) & (rows.time > 100)).numpy()
    found = pd.read_csv("risks.csv", index_col="id").survival_at_300[rows.subject[now]]
    np.testing.assert_allclose(found, expected.predict_survival(X[now], [300], given=100)[:, 0], atol=1e-4)


def test_records_alone_are_enough_for_the_default_fit():
    assert main(f"{FIT} --ignore age".split()) == 0
    assert "ever:stroke" in tl.load("out/model.pt").summary().index
    assert main(["predict", "out", "patients.csv", "--records", "records.csv", "--out", "risks.csv"]) == 0
    assert main(["predict", "out", "patients.csv", "--out", "other.csv"]) == 1


@pytest.mark.parametrize(
    ("records", "flags", "message"),
    [
        (RECORDS.rename(columns={"code": "icd"}), "", "records.csv has no column code"),
        (RECORDS.assign(time="2020-01-02"), "", "'time' holds"),
        (RECORDS.assign(value="high"), "", "value"),
        (RECORDS.assign(subject="nobody"), "", "No record is of a subject"),
        (RECORDS, "--landmarks 100", "together with --horizon"),
        (RECORDS, "--landmarks 9000 --horizon 5", "Nobody is at risk"),
    ],
)
def test_bad_input_is_named(records, flags, message, capsys):
    records.to_csv("records.csv", index=False)
    assert (main(f"{FIT} {flags}".split()), message in capsys.readouterr().err) == (1, True)
