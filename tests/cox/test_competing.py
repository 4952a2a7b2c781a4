"""Competing events, and what is asked of a curve. R's values are for a real cohort with ties."""

import json
import pickle

import naive
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given
from scipy import sparse
from torch.utils.data import DataLoader
from training import QUIET

import torch_tlamm as tl
from torch_tlamm import metrics, plots
from torch_tlamm._cli import main
from torch_tlamm.lightning import CoxModule, SurvivalDataModule
from torch_tlamm.metrics._censoring import observed_band
from torch_tlamm.sklearn import TLAMMCox

R = json.loads((naive.ROOT / "tests/reference/competing.json").read_text())
DATA = pd.DataFrame(R["data"])
X = DATA[["age", "male", "spike"]]
NEW = pd.DataFrame(R["new"])
TIMES = np.array(R["times"])
IDS = ["-".join([case["ties"], *(k for k in ("strata", "weights", "start") if case[k])]) for case in R["cox"]]


def extras(start=False, strata=False, weights=False, **_):
    return [DATA[name] if on else None for name, on in (("start", start), ("stratum", strata), ("weight", weights))]


def progression(**case):
    return tl.Outcome(DATA.status == 1, DATA.time, *extras(**case), competing=DATA.status == 2)


def two_causes(n=240, p=30, seed=0):
    """The first column raises the first cause, and the second column the other."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, p))
    waits = rng.exponential([np.full(n, 2.0), np.exp(-Z[:, 0]), np.exp(-Z[:, 1])])
    status = waits.argmin(0)
    return Z, status, tl.Outcome(status == 1, np.ceil(waits.min(0) * 20) / 20, competing=status == 2)


@pytest.mark.parametrize("case", R["fine_gray"], ids=IDS)
def test_fine_gray_equals_r(case, engine):
    model = tl.fit(X, progression(**case), 0, ties=case["ties"], tol=1e-10)
    strata = NEW.stratum if case["strata"] else None
    np.testing.assert_allclose(model.coef, case["coef"], atol=1e-7)
    np.testing.assert_allclose(model.summary(refit=True).refit_se[X.columns], case["se"], atol=1e-7)
    np.testing.assert_allclose(model.predict_incidence(NEW, TIMES, strata), case["incidence"], atol=1e-7)
    np.testing.assert_allclose(
        model.predict_interval(NEW, TIMES, strata=strata), [case["lower"], case["upper"]], atol=1e-6
    )


@given(naive.cohorts())
def test_the_loss_and_its_derivatives_equal_the_naive_formula(cohort):
    rng, plain = cohort
    competing = ~plain.event.numpy() & (rng.random(len(plain)) < 0.6)
    subject = np.arange(len(plain))
    outcome = tl.Outcome(plain.event, plain.time, plain.start, plain.strata, plain.weight, subject, competing=competing)
    eta = torch.tensor(rng.normal(size=len(outcome)), requires_grad=True)
    for ties in ("efron", "breslow"):
        ours, theirs = tl.CoxPartialLikelihood(ties, "sum")(eta, outcome), naive.summed_loss(eta, outcome, ties)
        torch.testing.assert_close(ours, theirs)
        expected = torch.autograd.grad(theirs, eta)[0]
        for in_torch in (False, True):
            torch.testing.assert_close(
                torch.autograd.grad(ours, eta, create_graph=in_torch, retain_graph=True)[0], expected
            )


@pytest.mark.parametrize("jointly", [False, True])
@pytest.mark.parametrize("form", ["dense", "sparse", "packed"])
def test_penalised_fits_meet_the_naive_kkt_conditions(form, jointly, tmp_path, monkeypatch):
    if jointly:
        naive.solve_jointly(monkeypatch)
    Z, _, outcome = two_causes()
    Z = np.digitize(Z, [0, 1]).astype(float)
    forms = {"dense": Z, "sparse": sparse.csc_matrix(Z), "packed": tl.Genotypes(naive.write_bed(tmp_path / "a", Z))}
    for model in (tl.fit(forms[form], outcome, 0.04, "auto", penalty="scad"), tl.fit_cv(forms[form], outcome)):
        assert naive.kkt(model, Z, outcome) < 1.1e-5
        assert model.coef[0] > 0 > model.coef[1]


def test_every_way_of_fitting_finds_both_effects_on_the_incidence():
    Z, _, outcome = two_causes(500)
    grouped = tl.fit_cv(Z, outcome, feature_groups=np.arange(30) // 2, scoring="concordance")
    estimator = TLAMMCox().fit(Z, outcome)
    for model in (tl.fit_ic(Z, outcome), tl.fit_signature(Z, outcome, 2), grouped, estimator.model_):
        assert model.coef[0] > 0.4 > -0.2 > model.coef[1]
        assert model.baseline.has_competing
    np.testing.assert_allclose(estimator.predict_incidence(Z, [1]), estimator.model_.predict_incidence(Z, [1]))
    assert {0, 1} <= set(tl.stable_features(Z, outcome).support.tolist())


def test_a_fine_gray_model_refuses_survival_also_when_stored(tmp_path):
    tl.fit(X, progression(), 0).save(tmp_path / "model.pt")
    model = tl.load(tmp_path / "model.pt")
    for call in (
        lambda: model.predict_survival(X, [1]),
        lambda: model.predict_median(X),
        lambda: model.predict_mean(X, 9),
    ):
        with pytest.raises(ValueError, match="predict_incidence"):
            call()
    with pytest.warns(UserWarning, match="fit_causes"):
        later = model.predict_incidence(X, [60], given=24)
    before, by_then = model.predict_incidence(X, [24, 60]).T
    torch.testing.assert_close(later[:, 0], (by_then - before) / (1 - before))


def test_bad_outcomes_are_refused_with_the_reason():
    with pytest.raises(ValueError, match="both set in rows 1"):
        tl.Outcome([0, 1], [1, 2], competing=[1, 1])
    with pytest.raises(ValueError, match="status == 2"):
        tl.Outcome([0, 1], [1, 2], competing=[2, 0])
    _, rows, _ = tl.data.simulate(50, 12, visits=3)
    for subject in (rows.subject, None):
        with pytest.raises(ValueError, match="time-varying"):
            tl.Outcome(rows.event, rows.time, rows.start, subject=subject, competing=np.zeros(len(rows)))
    with pytest.raises(ValueError, match="time-varying"):
        tl.data.from_grid([0, 0.5], progression())
    assert torch.equal(pickle.loads(pickle.dumps(progression()))[5:].competing, progression().competing[5:])


def test_cause_specific_models_equal_rs_multi_state_curves():
    models = tl.fit_causes(X, DATA.status, DATA.time, tl.fit, lam=0, ties="breslow", tol=1e-10)
    states = [models.predict_survival(NEW, TIMES[1:]), *(models.predict_incidence(NEW, TIMES[1:], k) for k in (1, 2))]
    np.testing.assert_allclose(states, R["states"], atol=1e-7)
    later = models.predict_incidence(NEW, TIMES[2:], 1, given=24)
    torch.testing.assert_close(later, (states[1][:, 1:] - states[1][:, :1]) / states[0][:, :1])


def test_causes_may_be_texts_and_rows_go_by_their_labels():
    data = DATA.set_axis(DATA.id + 1000)
    status = data.status.map({0: "alive", 1: "myeloma", 2: "death"})
    with pytest.raises(ValueError, match="censored="):
        tl.fit_causes(X, status, data.time)
    options = {"censored": "alive", "strata": data.stratum, "lam": 0}
    models, turned = (
        tl.fit_causes(data[X.columns], each, data.time, tl.fit, **options) for each in (status, status[::-1])
    )
    torch.testing.assert_close(models["death"].coef, turned["death"].coef)
    risks = sum(models.predict_incidence(NEW, TIMES, cause, NEW.stratum, given=[0, 30]) for cause in models)
    torch.testing.assert_close(1 - risks, models.predict_survival(NEW, TIMES, NEW.stratum, given=[0, 30]))


def test_scores_equal_rs():
    outcome, times = progression(), TIMES[1:]
    risk = 1 - np.exp(-np.outer(np.exp(DATA.spike - DATA.age / 47.3), times / 900))
    assert np.diff(np.unique(risk[:, 0])).min() > 1e-9  # so the last bit of exp decides no pair
    assert metrics.concordance_index(risk[:, 0], outcome) == pytest.approx(R["wolbers"], abs=1e-10)
    np.testing.assert_allclose(metrics.time_dependent_auc(risk, outcome, times), R["auc"], atol=1e-10)
    for table in (risk, 1 - risk):
        np.testing.assert_allclose(metrics.brier_score(table, outcome, times), R["brier"], atol=1e-10)
    with pytest.warns(UserWarning, match="takes the incidence"):
        metrics.brier_score(1 - risk[:, :1], outcome, times[:1])
    collected = metrics.ConcordanceIndex()
    for rows in (slice(100), slice(100, None)):
        collected.update(risk[rows, 0], outcome[rows])
    assert collected.compute() == pytest.approx(R["wolbers"])
    steps, *curves = observed_band(outcome, 0.95)
    curve, lower, _ = (each[steps.searchsorted(times, "right")] for each in curves)
    np.testing.assert_allclose(1 - curve, R["aalen_johansen"], atol=1e-10)
    error = np.log(np.log(lower) / np.log(curve)) / 1.959964 * -curve * np.log(curve)
    np.testing.assert_allclose(error, R["aalen_johansen_se"], rtol=1e-6)


def test_the_weighted_concordance_equals_a_sum_over_pairs():
    time, status, score = (DATA[name].to_numpy() for name in ("time", "status", "spike"))
    observed = np.exp(naive.log_observed(progression()))
    is_later = (time > time[:, None]) | ((time == time[:, None]) & (status == 0))
    weights = np.where(is_later, 1 / observed[:, None], (status == 2) / observed) * ((status == 1) / observed)[:, None]
    expected = np.average(np.sign(score[:, None] - score) / 2 + 0.5, weights=weights)
    assert metrics.uno_concordance_index(score, progression()) == pytest.approx(expected)


def test_evaluate_and_the_plots_use_incidences():
    Z, _, outcome = two_causes(1000, 5)
    result = tl.evaluate(Z, outcome, times=[1])
    assert result.concordance == pytest.approx(metrics.concordance_index(result.scores, outcome).item())
    table = result.calibration
    assert ((table.lower < table.predicted) & (table.predicted < table.upper)).sum() >= 4
    assert table.observed.mean() == pytest.approx(
        (outcome.event & (outcome.time <= 1)).double().mean().item(), abs=0.08
    )
    assert result.by_time.brier.item() < result.by_time.null_brier.item()
    assert "Wolbers" in repr(result)
    drawn = (plots.risk_groups(result.scores, outcome), plots.survival_curves(result.models[0], Z[:1]))
    assert [(ax.get_ylabel(), ax.lines[0].get_ydata()[0]) for ax in drawn] == [("incidence", 0)] * 2
    with pytest.warns(UserWarning, match="marks none"):
        tl.evaluate(Z, tl.Outcome(outcome.event, outcome.time), result.models[0])


@pytest.mark.filterwarnings("ignore::torch_tlamm.ConvergenceWarning")
def test_a_deep_model_is_calibrated_to_the_incidence():
    Z, status, outcome = two_causes(900, 6)
    rows = [
        {"x": z, "event": s == 1, "time": t, "competing": s == 2}
        for z, s, t in zip(Z, status, outcome.time, strict=True)
    ]
    torch.manual_seed(0)
    module = CoxModule(4, encoder=torch.nn.Linear(6, 4), lr=0.02)
    pl.Trainer(**QUIET | {"max_epochs": 7}).fit(module, DataLoader(rows[:600], 100), DataLoader(rows[600:], 100))
    risk = module.predict_incidence(Z, [0.5, 1])
    assert (risk - tl.fit(Z, outcome, 0).predict_incidence(Z, [0.5, 1])).abs().mean() < 0.04
    lower, upper = module.predict_interval(Z, [0.5, 1])
    assert ((lower < risk) & (risk < upper)).all()
    np.testing.assert_allclose(module.predict_table(DataLoader(rows, 300), [1]).incidence_at_1, risk[:, 1], atol=1e-6)
    with pytest.raises(ValueError, match="no survival"):
        module.predict_survival(Z, [1])


@pytest.mark.parametrize("case", R["cox"], ids=IDS)
def test_intervals_and_means_equal_survfits(case, tmp_path):
    model = tl.fit(X, tl.Outcome(DATA.status > 0, DATA.time, *extras(**case)), 0, ties=case["ties"], tol=1e-10)
    strata = NEW.stratum if case["strata"] else None
    np.testing.assert_allclose(model.predict_mean(NEW, 100, strata), case["mean"], atol=1e-6)
    model.save(tmp_path / "exact.pt", exact_intervals=True)
    model.save(tmp_path / "thinned.pt")
    for each, within in (
        (model, 1e-7),
        (tl.load(tmp_path / "exact.pt"), 1e-7),
        (tl.load(tmp_path / "thinned.pt"), 1e-2),
    ):
        limits = each.predict_interval(NEW, TIMES, strata=strata)
        np.testing.assert_allclose(limits, [case["lower"], case["upper"]], atol=within)


def test_intervals_do_not_depend_on_how_a_factor_is_coded_and_are_labelled_after_selection():
    outcome = tl.Outcome(DATA.status > 0, DATA.time)
    table = X.assign(spike=pd.cut(X.spike, [-1, 0.7, 1.4, 9], labels=["low", "middle", "high"]))
    ours, plain = (
        tl.fit(each, outcome, 0).predict_interval(each, TIMES)
        for each in (table, pd.get_dummies(table, drop_first=True))
    )
    torch.testing.assert_close(ours, plain, atol=1e-5, rtol=0)
    with pytest.warns(UserWarning, match="not valid after selection"):
        lower, upper = tl.fit(X, outcome, 9).predict_interval(X, [60])
    assert 0.05 < (upper - lower).max() < 0.15


def test_a_recalibrated_models_interval_is_that_of_a_cox_model_of_its_scores(tmp_path):
    outcome = tl.Outcome(DATA.status > 0, DATA.time)
    model = tl.fit(X[:150], outcome[:150], 0.02)
    model.recalibrate(X[150:], outcome[150:]).save(tmp_path / "model.pt")
    scores = model.predict(X)[:, None]
    expected = tl.fit(scores[150:], outcome[150:], 0).predict_interval(scores, TIMES)
    torch.testing.assert_close(tl.load(tmp_path / "model.pt").predict_interval(X, TIMES), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["linear", "module"])
def test_conditional_curves_medians_and_means(kind):
    outcome = tl.Outcome(DATA.status > 0, DATA.time)
    model = tl.fit(X, outcome, 0)
    if kind == "module":
        pl.Trainer(**QUIET | {"max_epochs": 20}).fit(model := CoxModule(lam=0.01), SurvivalDataModule(X, outcome))
    months, survived = np.arange(430), np.array([0, 24, 60.5])
    curves = model.predict_survival(X[:3], months).double().numpy()
    expected = np.minimum(curves / curves[range(3), survived.astype(int)][:, None], 1)
    np.testing.assert_allclose(model.predict_survival(X[:3], months, given=survived), expected, atol=1e-6)
    np.testing.assert_allclose(model.predict_incidence(X[:3], months, given=survived), 1 - expected, atol=1e-6)
    np.testing.assert_allclose(model.predict_median(X[:3], given=survived), (expected <= 0.5).argmax(1))
    np.testing.assert_allclose(model.predict_mean(X[:3], 120, given=survived), expected[:, :120].sum(1), rtol=1e-6)
    history = tl.Outcome([0, 0], [30, 90], [0, 30])
    along = model.baseline.survival_along([0.0, 0.0], history, months, given=45)
    torch.testing.assert_close(along, model.baseline.survival([0.0], months, given=45))
    with pytest.raises(ValueError, match="given has 2 values"):
        model.predict_survival(X[:3], months, given=[1, 2])


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA[[*X.columns, "time", "status"]].to_csv("a.csv", index=False)
    fit = ["fit", "a.csv", "--time", "time", "--event", "status", "--lam", "0", "--event-value"]
    assert main([*fit, "1", "--no-evaluate", "--out", "cox"]) == 0
    assert "0, 2 all count as censored" in capsys.readouterr().err
    assert main([*fit, "1", "--competing-value", "2", "--out", "fg"]) == 0
    assert "a competing event is 2" in capsys.readouterr().out
    assert "Aalen-Johansen" in (tmp_path / "fg/report.html").read_text()
    assert main(["evaluate", "fg", "a.csv"]) == 0
    assert "Wolbers" in capsys.readouterr().out
    assert main(["predict", "fg", "a.csv", "--times", "60", "--interval", "0.9", "--out", "fg.csv"]) == 0
    model = tl.fit(X, progression(), 0)
    expected = torch.cat([model.predict_incidence(X, [60]), *model.predict_interval(X, [60], 0.9)], 1)
    np.testing.assert_allclose(
        pd.read_csv("fg.csv")[["incidence_at_60", "lower_at_60", "upper_at_60"]], expected, atol=1e-3
    )
    assert (
        main(
            [
                "predict",
                "cox",
                "a.csv",
                "--given",
                "age",
                "--times",
                "99",
                "--median",
                "--mean",
                "120",
                "--out",
                "c.csv",
            ]
        )
        == 0
    )
    model, table = tl.load("cox/model.pt"), pd.read_csv("c.csv")
    np.testing.assert_allclose(table.survival_at_99, model.predict_survival(X, [99], given=X.age)[:, 0])
    np.testing.assert_allclose(table["median"], model.predict_median(X, given=X.age))
    np.testing.assert_allclose(table.mean_to_120, model.predict_mean(X, 120, given=X.age))


def test_the_log_rank_test_equals_survdiff():
    """R: survdiff(Surv(time, status > 0) ~ cut(age, c(0, 65, 75, 200))), and status == 1 ~ male + strata(stratum)."""
    statistic, p = metrics.log_rank(np.digitize(DATA.age, [65.5, 75.5]), tl.Outcome(DATA.status > 0, DATA.time))
    assert (statistic, p) == pytest.approx((94.55020799443345, np.exp(-94.55020799443345 / 2)))
    assert metrics.log_rank(DATA.male, progression(strata=True))[0] == pytest.approx(0.08948397985668)
    counts = 1 + DATA.id % 3
    repeated = DATA.loc[DATA.index.repeat(counts)].reset_index()
    expected = metrics.log_rank(repeated.male, tl.Outcome(repeated.status > 0, repeated.time, repeated.start))
    weighted = tl.Outcome(DATA.status > 0, DATA.time, DATA.start, weight=counts)
    assert metrics.log_rank(DATA.male, weighted) == pytest.approx(expected)
    with pytest.raises(ValueError, match="two groups"):
        metrics.log_rank(DATA.male * 0, weighted)
