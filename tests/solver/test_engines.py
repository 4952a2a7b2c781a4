"""Every engine gives the same status, and a KKT point, over random mixes of options."""

import warnings

import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_tlamm as tl

ENGINES = {
    "kernels": lambda patch: None,
    "joint": naive.solve_jointly,
    "device": naive.solve_on_device,
    "device with a shared Hessian": lambda patch: naive.solve_on_device(patch, shares_hessian=True),
    "torch": lambda patch: patch.setattr("torch_tlamm._devices.KERNELS", False),
}


def by_each_engine(X, outcome, lam, **options):
    for choose in ENGINES.values():
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            choose(patch)
            yield tl.fit(X, outcome, lam, **options)


@given(
    seed=st.integers(0, 10**6),
    kinds=st.tuples(st.booleans(), st.booleans(), st.booleans()),
    penalty=st.sampled_from(["lasso", "mcp", "scad"]),
    l1_ratio=st.sampled_from([1.0, 0.5]),
    ties=st.sampled_from(["efron", "breslow"]),
    separates=st.booleans(),
)
def test_all_engines_agree_on_the_status(seed, kinds, penalty, l1_ratio, ties, separates):
    rng = np.random.default_rng(seed)
    outcome = naive.messy(rng, 150, *kinds)
    X = rng.normal(size=(150, 12)) + rng.normal(size=(150, 1))
    if separates:  # only the censored have it
        X[:, 0] = ~outcome.event.numpy() & (rng.random(150) < 0.5)
    factor = np.r_[0, rng.uniform(0.5, 2, 11)]
    offset = rng.normal(size=150) / 2
    options = {"penalty": penalty, "l1_ratio": l1_ratio, "ties": ties, "penalty_factor": factor, "offset": offset}
    for model in by_each_engine(X, outcome, 0.05, **options):
        assert model.status == ("diverged" if separates else "converged")
        assert separates or naive.kkt(model, X, outcome, factor, offset) < 1.02e-5


def test_a_group_whose_reference_level_has_no_event_has_no_finite_answer():
    rng = np.random.default_rng(0)
    level = rng.integers(1, 4, 900)
    life = rng.exponential(np.exp(-np.array([0, 1, 0, -1.0])[level]))
    level[np.flatnonzero(life > 0.5)[:4]] = 0
    X = np.c_[np.eye(4)[level][:, 1:], rng.normal(size=(900, 3))]
    outcome = tl.Outcome(life <= 0.5, life.clip(max=0.5))
    models = by_each_engine(X, outcome, 0.01, feature_groups=[0, 0, 0, 1, 1, 1])
    assert [model.status for model in models] == ["diverged"] * len(ENGINES)
