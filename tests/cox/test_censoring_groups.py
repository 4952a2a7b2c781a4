"""Fine-Gray where one arm is followed for less long, and cause-specific models under `evaluate`."""

import json
import pickle

import naive
import numpy as np
import pandas as pd
import pytest

import torch_tlamm as tl
from torch_tlamm._cli import main

R = json.loads((naive.ROOT / "tests/reference/censoring_groups.json").read_text())
DATA = pd.DataFrame(R["data"])
X = DATA[["arm", "x"]]
POOLED = tl.Outcome(DATA.status == 1, DATA.time, competing=DATA.status == 2)
WITHIN = tl.Outcome(DATA.status == 1, DATA.time, competing=DATA.status == 2, censoring_groups=DATA.arm)


def test_censoring_within_groups_equals_crr(engine):
    for outcome in (WITHIN, pickle.loads(pickle.dumps(WITHIN[np.arange(300)]))):
        np.testing.assert_allclose(tl.fit(X, outcome, 0, tol=1e-10).coef, R["within"], atol=1e-6)


def test_censoring_that_depends_on_a_feature_is_named():
    with pytest.warns(UserWarning, match="arm.*censoring_groups"):
        np.testing.assert_allclose(tl.fit(X, POOLED, 0, tol=1e-10).coef, R["pooled"], atol=1e-6)


def test_the_command_line_takes_censoring_groups(tmp_path):
    DATA.to_csv(tmp_path / "t.csv", index=False)
    roles = [
        "--time",
        "time",
        "--event",
        "status",
        "--event-value",
        "1",
        "--competing-value",
        "2",
        "--censoring-groups",
        "arm",
        "--lam",
        "0",
    ]
    assert main(["fit", str(tmp_path / "t.csv"), *roles, "--out", str(tmp_path / "out")]) == 0
    np.testing.assert_allclose(tl.load(tmp_path / "out/model.pt").coef, R["within"], atol=1e-3)


def test_cause_specific_models_are_scored_by_their_incidence():
    models = tl.fit_causes(X, DATA.status, DATA.time, tl.fit, lam=0)
    expected = tl.metrics.brier_score(models.predict_incidence(X, [0.5], 1), POOLED, [0.5])
    assert tl.evaluate(X, POOLED, models, cause=1, times=[0.5]).by_time["brier"].item() == pytest.approx(
        expected.item()
    )
    held_out = tl.evaluate(X, POOLED, tl.fit_causes, times=[0.5]).by_time["brier"].item()
    assert held_out == pytest.approx(expected.item(), abs=0.01)
    with pytest.warns(UserWarning, match="overstates the risk"):
        models[1].predict_incidence(X, [0.5])
