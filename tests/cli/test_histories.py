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


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
def test_dated_records_count_from_each_patients_origin(form):
    predict = "predict out patients.csv --records records.csv --given 100 --times 300 --overwrite --out risks.csv"

    def results(flags=""):
        assert main(f"{FIT} --lam 0.01 --windows 30 {flags}".split()) == main(predict.split()) == 0
        return tl.load("out/model.pt").coef, pd.read_csv("risks.csv").survival_at_300

    expected = results()
    origin = pd.Series(pd.Timestamp("2011-03-04") + pd.to_timedelta(np.arange(300) * 7, "D"), IDS)

    def dates(subjects, days):
        return (origin[subjects].to_numpy() + pd.to_timedelta(days.to_numpy(), "D")).strftime(form)

    dated = PATIENTS.assign(entry=dates(IDS, 0 * PATIENTS.days), days=dates(IDS, PATIENTS.days))
    dated.to_csv("patients.csv", index=False)
    RECORDS.assign(time=dates(RECORDS.subject, RECORDS.time))[::-1].to_csv("records.csv", index=False)
    for found, wanted in zip(results("--origin entry"), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_gaps_in_visits_are_filled_alike_for_numbers_and_words_in_fit_and_predict():
    rng = np.random.default_rng(1)
    visits = PATIENTS.loc[PATIENTS.index.repeat(3)].assign(day=[0, 1, 2] * 300).query("day < days")
    visits = visits.assign(lab=rng.normal(size=len(visits)), stage=rng.choice(["I", "II", "III"], len(visits)))
    gappy = visits.reset_index(drop=True)
    gappy.loc[(gappy.day > 0) & (rng.random(len(gappy)) < 0.4), ["lab", "stage"]] = None
    filled = gappy.fillna(gappy.groupby("id")[["lab", "stage"]].ffill())
    order = rng.permutation(len(gappy))
    risks = []
    for table in (filled, gappy):
        table.iloc[order].to_csv("visits.csv", index=False)
        fit = "fit visits.csv --subject id --time days --event died --visit day --lam 0 --out out --overwrite"
        assert main(fit.split()) == main(["predict", "out", "visits.csv", "--overwrite", "--out", "risks.csv"]) == 0
        risks.append(pd.read_csv("risks.csv").risk_score)
    np.testing.assert_allclose(*risks, atol=1e-9)
