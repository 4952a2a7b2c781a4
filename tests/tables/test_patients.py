"""Which rows belong together, and files that are not what they seem."""

import numpy as np
import pandas as pd
import pytest

import torch_tlamm as tl
from torch_tlamm._cli import main

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(120, 2)), columns=["a", "b"]).assign(
    days=RNG.integers(5, 3000, 120), died=RNG.integers(0, 2, 120)
)
ROLES = {"time": "days", "event": "died"}


def test_a_patient_column_is_found_by_its_values(tmp_path):
    lesions = TABLE.assign(chart=RNG.permutation(900)[:120]).loc[np.arange(360) // 3].assign(size=RNG.random(360))
    lesions.to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(UserWarning) as said:
        found = tl.data.read(tmp_path / "t.csv", **ROLES)
    assert any("'chart' share their outcome" in str(each.message) for each in said)
    assert "chart" not in found.X


def test_the_intervals_of_one_id_share_a_fold(tmp_path):
    halves = [TABLE.assign(start=0, days=TABLE.days // 2, died=0), TABLE.assign(start=TABLE.days // 2)]
    pd.concat(halves).rename_axis("id").to_csv(tmp_path / "t.csv")
    roles = ["--time", "days", "--event", "died", "--start", "start", "--id", "id"]
    assert main(["fit", str(tmp_path / "t.csv"), *roles, "--out", str(tmp_path / "out")]) == 0
    folds = np.asarray(tl.load(tmp_path / "out/model.pt").cv.folds)
    assert (folds[:120] == folds[120:]).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_matched_pairs_share_a_fold():
    pair = np.arange(120) // 2
    folds = np.asarray(tl.fit_cv(TABLE[["a", "b"]], tl.Outcome(np.arange(120) % 2, np.ones(120), strata=pair)).cv.folds)
    assert (folds[::2] == folds[1::2]).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"% a comment\n@RELATION trial\n@attribute days numeric\n", "ARFF"),
        (b"##fileformat=VCFv4.2\n", "VCF"),
        (b'[{"days": 1, "died": 0}]', "JSON"),
        (b"<!DOCTYPE html><html></html>", "failed download"),
        (TABLE.to_csv(header=False, index=False).encode(), "lack a header"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_is_not_read_is_named(content, message, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        tl.data.read(tmp_path / "t.csv", **ROLES)


def test_numbers_with_a_unit_are_not_made_a_factor(tmp_path):
    TABLE.assign(dose=[f"{k % 40} mg" for k in range(120)]).to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(ValueError, match="numbers with a unit"):
        tl.data.read(tmp_path / "t.csv", covariates=["dose"], **ROLES)


VISITS = pd.concat([TABLE.assign(day=-3), TABLE.assign(day=TABLE.days // 2, a=TABLE.b + 1)]).rename_axis("id")


def test_a_table_of_visits_gives_the_rows_of_from_visits_with_gaps_carried_forward(tmp_path):
    gaps = VISITS.assign(a=VISITS.a.mask((VISITS.day > 0) & (VISITS.died == 1)))
    gaps.sample(frac=1, random_state=0).to_csv(tmp_path / "t.csv")
    X, outcome, _ = tl.data.read(tmp_path / "t.csv", visit="day", subject="id", **ROLES)
    patients = tl.Outcome(TABLE.died, TABLE.days, subject=np.arange(120))
    kept, rows = tl.data.from_visits(VISITS.index.to_numpy(), VISITS.day.to_numpy(), patients)
    expected = tl.fit(gaps.groupby("id").ffill()[["a", "b"]].to_numpy()[kept], rows, 0).coef
    np.testing.assert_allclose(tl.fit(X, outcome, 0).coef, expected, atol=1e-9)
    roles = ["--time", "days", "--event", "died", "--visit", "day", "--subject", "id", "--lam", "0"]
    assert main(["fit", str(tmp_path / "t.csv"), *roles, "--out", str(tmp_path / "out")]) == 0
    assert (
        main(["evaluate", str(tmp_path / "out/model.pt"), str(tmp_path / "t.csv"), "--out", str(tmp_path / "v")]) == 0
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [(VISITS.assign(days=VISITS.days + VISITS.day + 9), "differs between"), (VISITS.assign(day=0), "two visits")],
)
def test_visits_that_contradict_each_other_are_refused(table, message, tmp_path):
    table.to_csv(tmp_path / "t.csv")
    with pytest.raises(ValueError, match=message):
        tl.data.read(tmp_path / "t.csv", visit="day", subject="id", **ROLES)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (VISITS, {"start": "day", "id": "id"}, "pass `visit`"),
        (
            TABLE.assign(a=TABLE.a.mask((TABLE.died == 1) & (TABLE.b > 0.3)), died=TABLE.died * (TABLE.b > 0)),
            {"missing": "drop"},
            "dropped rows hold",
        ),
    ],
)
def test_events_that_are_doubled_or_lost_get_a_warning(table, settings, message, tmp_path):
    table.to_csv(tmp_path / "t.csv")
    with pytest.warns(UserWarning, match=message):
        tl.data.read(tmp_path / "t.csv", **settings, **ROLES)
