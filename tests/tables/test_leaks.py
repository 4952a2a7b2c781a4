"""Other endpoints are found by their values, and real risk factors are not mistaken for them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torch_tlamm as tl

RNG = np.random.default_rng(0)
STAGE = RNG.random(400) < 0.15
DEATH, CENSOR = RNG.exponential(np.where(STAGE, 10, 900)), RNG.uniform(200, 2000, 400)
DAYS, DIED = np.ceil(np.minimum(DEATH, CENSOR)), DEATH < CENSOR
RELAPSE = RNG.exponential(1500, 400)


def said(tmp_path, **columns):
    pd.DataFrame({"days": DAYS, "died": DIED * 1, "stage": STAGE * 1, **columns}).to_csv(
        tmp_path / "t.csv", index=False
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tl.data.read(tmp_path / "t.csv", time="days", event="died")
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    "columns",
    [
        {"why": np.where(DIED, RNG.choice(["cancer", "other"], 400), "alive")},
        {"c2": 1 * (DIED & (RNG.random(400) < 0.5))},
        {"t2": np.minimum(RELAPSE, DAYS).round(), "d2": 1 * (RELAPSE < DAYS)},
        {"t2 (m)": (np.minimum(RELAPSE, DAYS) / 30.44).round(2), "d2": np.where(RELAPSE < DAYS, "yes", "no")},
    ],
    ids=["a recoded status", "one cause", "a time with its status", "in another unit"],
)
def test_the_keyword_that_mends_it_is_printed(columns, tmp_path):
    assert said(tmp_path, **columns).endswith(f"ignore={list(columns)}")


def test_a_stage_that_always_kills_early_and_constants_are_no_leak(tmp_path):
    assert DIED[STAGE].all()
    assert said(tmp_path, consent=1, silent=-0.0464, age=RNG.integers(40, 80, 400)) == ""
