"""The report's verdict, and the intervals that it rests on."""

import numpy as np
import pandas as pd
import pytest

import torch_tlamm as tl
from torch_tlamm._cli import checks, main


def cohort(n, seed, p=1, effect=0.5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    death, censor = rng.exponential(np.exp(-effect * X[:, 0])), rng.exponential(2, n)
    return X, tl.Outcome(death < censor, np.minimum(death, censor), timefix=False)


def test_intervals_cover_and_a_right_model_seldom_fails_where_a_wrong_one_does():
    large = cohort(20_000, 0)
    model = tl.fit(*large, 0)
    truth = tl.evaluate(*cohort(20_000, 1), model, times=[1]).by_time.iloc[0]
    results = [tl.evaluate(*cohort(150, seed), model, times=[1]) for seed in range(2, 82)]
    limits = pd.concat([each.intervals_by_time for each in results])
    for name in ("auc", "brier"):
        assert 0.88 < (limits[f"{name}_lower"].lt(truth[name]) & limits[f"{name}_upper"].gt(truth[name])).mean() < 1
    failures = [check.name for each in results for check in checks.accuracy(each) if check.result == "failed"]
    assert (failures.count("calibration") <= 8, failures.count("better curves than no model")) == (True, 0)
    assert checks.accuracy(tl.evaluate(*cohort(600, 2, effect=0.2), model))[-1].finding.endswith("too extreme.")


def report(table, *flags):
    table.to_csv("t.csv", index=False)
    assert main(["fit", "t.csv", "--time", "time", "--event", "event", "--out", "o", "--overwrite", *flags]) == 0
    with open("o/report.html") as page:
        return page.read()


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, outcome = cohort(200, 0, 150)
    return pd.DataFrame(X).add_prefix("g").assign(time=outcome.time, event=outcome.event * 1)


def test_a_leak_keeps_a_model_from_passing(table):
    table = table.iloc[:, [0, 1, -2, -1]]
    assert "checks: no leak" in report(table.assign(flag=table["event"] * (np.arange(200) % 2)))
    page = report(table.assign(relapse=np.arange(200) % 2), "--lam", "0.2")
    assert ("passed all" in page, "unclear: no leak" in page) == (False, True)


def test_a_weak_sparse_fit_of_wide_data_names_the_automatic_choice(table):
    assert "--selection auto" in report(table)


def test_a_feature_with_a_stronger_stand_in_is_not_called_chance(tmp_path, monkeypatch):
    """At gamma 3 only one of the two stays in the model, and the other then looks like noise."""
    monkeypatch.chdir(tmp_path)
    X, outcome = cohort(400, 1, 60, 1.0)
    X[:, :2] = X[:, :1] + 0.1 * X[:, 1:3]
    table = pd.DataFrame(X).add_prefix("g")
    assert tl.stable_features(table, outcome).expected_false[:2].max() > 10
    page = report(table.assign(time=outcome.time, event=outcome.event * 1), "--selection", "signature", "--size", "2")
    assert (page.count("of 5</td><td>"), page.count("<td>many</td>")) == (2, 0)
