"""`fit_auto`, ridge's own grid, and wild values."""

import naive
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import torch_tlamm as tl
from torch_tlamm import metrics, plots
from torch_tlamm._cli import main
from torch_tlamm._matrix.choose import open_matrix
from torch_tlamm._selection.block_variances import block_variances, expected_variances
from torch_tlamm.sklearn import TLAMMCox

BLOCKS = ["clinical"] * 2 + ["rna"] * 300 + ["noise"] * 100


def follow(log_hazard, rng):
    death, censor = rng.exponential(np.exp(-log_hazard)), rng.exponential(1.5, len(log_hazard))
    return tl.Outcome(death < censor, np.minimum(death, censor), timefix=False)


def tumours(n=1200, seed=0, strong=0.0):
    """Age, sex, 300 genes that follow ten programmes weakly and have heavy tails, and 100 idle flags."""
    rng = np.random.default_rng(seed)
    programmes = rng.normal(size=(n, 10))
    genes = 0.2 * programmes @ rng.normal(size=(10, 300)) + rng.standard_t(3, (n, 300)) / 1.7
    X = np.c_[rng.normal(size=n), rng.random(n) < 0.5, genes, rng.random((n, 100)) < 0.2]
    return X, follow(0.4 * X[:, 0] + 0.25 * programmes.sum(1) + strong * X[:, -1], rng)


@pytest.fixture(scope="module")
def dense():
    X, outcome = tumours()
    return tl.fit_auto(X[:250], outcome[:250], BLOCKS), X, outcome


def test_many_weak_genes_get_a_dense_model_that_beats_the_sparse_one(dense):
    model, X, outcome = dense
    signature = tl.fit_signature(X[:250], outcome[:250], blocks=BLOCKS)
    own, short = (float(metrics.concordance_index(m.predict(X[250:]), outcome[250:])) for m in (model, signature))
    rival = metrics.concordance_index(X[250:] @ tl.fit_cv(X[:250], outcome[:250]).coef.numpy(), outcome[250:])
    assert (model.kind, own > rival + 0.03, short > 0.55, len(signature.support)) == ("dense", True, True, 10)
    assert 0.8 < metrics.calibration_slope(model.predict(X[250:]), outcome[250:]) < 1.25
    assert (model.blocks["gain"].idxmax(), model.blocks["share"].idxmin()) == ("rna", "noise")
    assert model.blocks["share"].sum() == pytest.approx(1)
    assert len(repr(model.summary()).splitlines()) < 30
    assert "dense" in repr(model.summary())


def test_a_few_strong_effects_get_the_sparse_model_and_both_kinds_get_a_blend():
    X, outcome, _ = tl.data.simulate(300, 1000)
    model = tl.fit_auto(X, outcome)
    assert (model.kind, model.support[:10].tolist()) == ("sparse", list(range(10)))
    assert naive.kkt(model, np.clip(X.numpy(), *limits_of(X.numpy())), outcome) < 1e-5
    rng = np.random.default_rng(0)
    trait = rng.normal(size=300)
    X = np.c_[rng.normal(size=300), rng.normal(size=(300, 1500)) + 0.15 * trait[:, None]]
    outcome = follow(X[:, 0] + trait, rng)
    model = tl.fit_auto(X, outcome)
    assert (model.kind, model.summary().index[0]) == ("mixed", "x0")
    assert_baseline_is_of_its_scores(model, X, outcome)


def test_noise_gets_kaplan_meiers_curve_and_a_warning():
    X, outcome = tumours(200)[0], tumours(200, 1)[1]
    with pytest.warns(UserWarning, match="no better than chance"):
        curves = tl.fit_auto(X, outcome).predict_survival(X, [0.5])
    assert curves.std() < 0.005


def limits_of(X):
    low, high = np.quantile(X, [0.1, 0.9], axis=0, method="inverted_cdf")
    margin = np.where([len(set(x)) > 10 for x in X.T] & (high > low), (high - low) / 2, np.inf)
    return np.maximum(low - margin, X.min(0)), np.minimum(high + margin, X.max(0))


def assert_baseline_is_of_its_scores(model, X, outcome):
    expected = tl.BaselineHazard(model.predict(X), outcome).survival(model.predict(X), [0.5], outcome.strata)
    torch.testing.assert_close(model.predict_survival(X, [0.5], outcome.strata), expected, atol=1e-4, rtol=0)


@given(st.integers(0, 1000), st.sampled_from([np.asarray, np.asfortranarray, sparse.csc_matrix, torch.tensor]))
def test_limits_are_those_of_repeated_rows(seed, form):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.standard_cauchy((60, 2)), rng.poisson(1, 60), rng.exponential(size=60) * (rng.random(60) < 0.5)]
    X[:, 1] = np.where(rng.random(60) < 0.05, 0, X[:, 1] + 50)  # so that a zero is wild
    counts = rng.integers(0, 3, 60)
    matrix = open_matrix(form(X.copy()))
    matrix.clip(counts / counts.sum())
    np.testing.assert_allclose(matrix.limits[:2], limits_of(X.repeat(counts, 0)))
    np.testing.assert_allclose(matrix.columns(np.arange(4)).T[counts > 0], np.clip(X, *matrix.limits[:2])[counts > 0])


def test_every_prediction_clips_and_the_file_keeps_the_limits(dense, tmp_path):
    model, X, outcome = dense
    new = X[250:].copy()
    new[0, 2] = 600
    expected = torch.tensor(np.clip(new, *limits_of(X[:250]))) @ model.coef
    model.save(tmp_path / "model.pt")
    loaded = tl.load(tmp_path / "model.pt")
    for form in (np.asarray, torch.tensor, sparse.csr_matrix):
        torch.testing.assert_close(loaded.predict(form(new)), expected)
    torch.testing.assert_close(loaded.to_head()(torch.tensor(new)).detach(), expected)
    assert (loaded.kind, loaded.blocks.equals(model.blocks)) == ("dense", True)
    assert_baseline_is_of_its_scores(loaded, X[:250], outcome[:250])
    new[1, 3] = np.inf
    with pytest.raises(ValueError, match="infinite"):
        model.predict(new)


@pytest.mark.parametrize("n", [250, 450], ids=["wide", "tall"])
def test_a_dense_model_is_ridge_with_one_penalty_for_each_block(n):
    """At ridge's answer, each standardised coefficient is its block's multiple of its gradient."""
    X, outcome = tumours(n)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torch_tlamm._selection.contest.CLEAR_GAIN", np.inf)
        model = tl.fit_auto(X, outcome, BLOCKS)
    Z = torch.tensor(np.clip(X, *limits_of(X)))
    coef = (model.coef / model._record.origin.dense_weight).requires_grad_()
    (gradient,) = torch.autograd.grad(tl.CoxPartialLikelihood()(Z @ coef, outcome), coef)
    pulls, sizes = -gradient / Z.std(0, correction=0), coef.detach() * Z.std(0, correction=0)
    for block in (slice(2), slice(2, 302), slice(302, None)):
        penalty = pulls[block] @ sizes[block] / sizes[block].square().sum()
        assert (pulls[block] - penalty * sizes[block]).abs().max() < 1e-3


def test_block_variances_maximise_laplaces_marginal_likelihood():
    X, outcome = tumours(80)
    Z = torch.tensor((X - X.mean(0)) / X.std(0))
    kernels = torch.stack([part @ part.T / part.shape[1] for part in (Z[:, :2], Z[:, 2:302])])
    sizes = np.array([2, 300])

    def loss(eta):
        return tl.CoxPartialLikelihood(reduction="sum")(eta, outcome)

    def cost(logs):
        prior, eta = torch.tensordot(torch.tensor(np.exp(logs)), kernels, 1), torch.zeros(80, dtype=torch.float64)
        for _ in range(5):
            hessian = torch.func.jacrev(torch.func.grad(loss))(eta)
            system = torch.eye(80) + hessian @ prior
            weights = torch.linalg.solve(system, hessian @ eta - torch.func.grad(loss)(eta))
            eta = prior @ weights
        away = np.square(logs - np.log(expected_variances(sizes))).sum() / 1.5**2
        return float(loss(eta) + (weights @ eta + system.logdet() + away) / 2)

    found = np.log(block_variances(kernels.numpy(), sizes, np.empty((0, 80)), outcome, np.zeros(80), "efron"))
    best = optimize.minimize(cost, found, method="Nelder-Mead", options={"maxfev": 25})
    assert cost(found) - best.fun < 0.1 < cost(found + 1) - best.fun


@pytest.mark.parametrize("form", ["sparse", "mapped", "device", "frame"])
def test_other_forms_of_x_give_the_same_model(dense, form, tmp_path, monkeypatch):
    model, X, outcome = dense
    X, blocks = X[:250], BLOCKS
    np.save(tmp_path / "X.npy", X)
    monkeypatch.setattr("torch_tlamm._devices.AS_DEVICE", form == "device")
    given = {"sparse": sparse.csc_matrix(X), "mapped": np.load(tmp_path / "X.npy", "r"), "device": torch.tensor(X)}
    if form == "frame":
        given[form] = pd.DataFrame(X).add_prefix("c").assign(c1=np.where(X[:, 1], "male", "female"))
        blocks = dict(zip(given[form].columns[:302], BLOCKS, strict=False))
    other = tl.fit_auto(given[form], outcome[:250], blocks)
    torch.testing.assert_close(other.predict(given[form]), model.predict(X), atol=5e-3, rtol=0)
    np.testing.assert_array_equal(X, tumours()[0][:250])


def test_genotypes_with_covariates_and_more_rows_than_a_kernel_takes(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_tlamm._selection.block_ridge._MOST_KERNEL_ROWS", 200)
    rng = np.random.default_rng(0)
    calls, age = rng.binomial(2, 0.3, (700, 260)), rng.normal(size=700)
    truth = calls @ rng.normal(0, 0.08, 260) + age
    outcome = follow(truth - truth.mean(), rng)
    naive.write_bed(tmp_path / "g", calls)
    samples = tl.Genotypes(tmp_path / "g.bed").samples
    G = tl.Genotypes(tmp_path / "g.bed", covariates=pd.DataFrame({"age": age}, samples))
    model = tl.fit_auto(G, outcome, ["age"] + ["first"] * 130 + ["second"] * 130)
    assert (model.kind, model.blocks["columns"].tolist()) == ("dense", [0, 130, 130])
    assert np.corrcoef(model.predict(G), truth)[0, 1] > 0.85
    assert_baseline_is_of_its_scores(model, G, outcome)


def test_the_adapters_take_it(dense):
    model, X, outcome = dense
    estimator = TLAMMCox(selection="auto", blocks=BLOCKS).fit(X[:250], outcome[:250])
    np.testing.assert_allclose(estimator.predict(X[:9]), model.predict(X[:9]))
    assert plots.hazard_ratios(model).get_title().startswith("Strongest")
    assert plots.cv_curve(model).get_legend().get_texts()[0].get_text() == "ridge"


@pytest.mark.parametrize(
    ("options", "words"),
    [({"blocks": ["a"]}, "1 labels"), ({"l1_ratio": 0}, "by itself"), ({"blocks": {"a": 1}}, "name")],
)
def test_bad_settings(options, words):
    with pytest.raises(ValueError, match=words):
        tl.fit_auto(*tumours(50), **options)


def test_the_command_line_and_its_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, outcome = tumours(250)
    frame = pd.DataFrame(X, columns=[f"c{j}_{block}" for j, block in enumerate(BLOCKS)])
    frame.assign(time=outcome.time, event=outcome.event * 1).to_csv("t.csv", index=False)
    words = ["fit", "t.csv", "--time", "time", "--event", "event", "--blocks", "*_rna", "*_noise", "--out", "o"]
    assert main(words) == 1
    assert "--selection auto" in capsys.readouterr().err
    assert main([*words, "--selection", "auto"]) == 0
    page = (tmp_path / "o/report.html").read_text()
    assert all(text in page for text in ("The signal is dense", "What each block adds", "402 rows", "first clipped"))
    assert main(["predict", "o/model.pt", "t.csv", "--out", "p.csv"]) == 0
    np.testing.assert_allclose(
        pd.read_csv("p.csv")["risk_score"], tl.fit_auto(X, outcome, BLOCKS).predict(X), atol=1e-4
    )
    assert main(["evaluate", "o/model.pt", "t.csv", "--out", "e"]) == 0
    assert "the rows that the model was fitted on" in (tmp_path / "e/report.html").read_text()


@pytest.mark.parametrize("n", [150, 600])
def test_ridge_has_a_grid_whose_best_is_inside_it(n):
    X, outcome = tumours(n)
    X = np.clip(X, *limits_of(X))
    model = tl.fit_cv(X, outcome, l1_ratio=0)
    assert (model.kind, 5 < model.cv.lam_index < 45) == ("dense", True)
    assert naive.kkt(model, X, outcome) < 1e-5


def test_one_wild_value_empties_no_model_and_is_named():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 30))).add_prefix("g")
    outcome = follow(X.to_numpy()[:, :3].sum(1), rng)
    clean = tl.fit_cv(X, outcome)
    X.iloc[int((outcome.time * ~outcome.event).argmax()), 0] = 5000
    with pytest.warns(UserWarning, match="g0 has an extreme value"):
        assert {1, 2} <= set(tl.fit_cv(X, outcome).support.tolist())
    assert {0, 1, 2} <= set(tl.fit_auto(X, outcome).support.tolist())
    X["g0"] = X["g0"].clip(upper=40)
    with pytest.warns(UserWarning, match="g0 is 40 .* beyond the training"):
        assert 0.8 < tl.evaluate(X, outcome, clean).slope < 1.25


def test_the_final_fit_does_not_lag_behind_its_folds():
    X, outcome, _ = tl.data.simulate(300, 2400, seed=137)
    assert tl.fit_cv(X, outcome).support.tolist() == list(range(10))
