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
