"""What a model may be asked: where the training rows say nothing, it warns."""

import numpy as np
import pytest
import torch

import torch_tlamm as tl

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 2))
LIFE = RNG.exponential(10 * np.exp(-0.6 * X[:, 0]))
EVENT, YEARS = LIFE < 8, LIFE.clip(max=8)
AGE = RNG.uniform(50, 70, 400)


def test_times_outside_the_follow_up_get_a_warning_after_saving_too(tmp_path):
    tl.fit(X, tl.Outcome(EVENT, AGE + YEARS, AGE), 0).save(tmp_path / "m.pt")
    model = tl.load(tmp_path / "m.pt")
    model.predict_survival(X, [70], given=60)
    with pytest.warns(UserWarning, match="before anyone entered"):
        model.predict_survival(X, [10])
    with pytest.warns(UserWarning, match="beyond the model's follow-up"):
        model.predict_survival(X, [90], given=60)


def test_a_stratum_without_weight_is_unknown():
    site = np.arange(400) % 3
    model = tl.fit(X, tl.Outcome(EVENT, YEARS, strata=site, weight=1.0 * (site > 0)), 0)
    with pytest.raises(ValueError, match="not in the training data"):
        model.predict_survival(X[:1], [2], [0])


def test_the_scale_of_sampling_weights_does_not_narrow_an_interval():
    weight = RNG.uniform(0.8, 1.2, 400)
    limits = [
        torch.stack(tl.fit(X, tl.Outcome(EVENT, YEARS, weight=scale * weight), 0).predict_interval(X[:3], [4]))
        for scale in (1, 5000)
    ]
    torch.testing.assert_close(*limits, atol=0.01, rtol=0)


def test_the_mean_of_many_rows_is_that_of_each_alone():
    model = tl.fit(X, tl.Outcome(EVENT, YEARS), 0)
    many = RNG.normal(size=(3000, 2))
    torch.testing.assert_close(model.predict_mean(many, 6)[:5], model.predict_mean(many[:5], 6), atol=1e-7, rtol=0)


def test_a_lone_early_death_under_late_entry_leaves_the_later_hazard():
    columns = {"x": torch.tensor(X), "event": EVENT.copy(), "time": AGE + YEARS, "start": AGE.copy()}
    for name, value in (("event", True), ("time", 21), ("start", 20)):
        columns[name][0] = value
    parts = ([{name: each[rows] for name, each in columns.items()}] for rows in (slice(250), slice(250, None)))
    model = tl.fit_head(torch.nn.Identity(), *parts, lam=0)
    assert model.predict_survival(np.zeros((1, 2)), [67], given=60).item() == pytest.approx(np.exp(-0.7), abs=0.1)
