"""Intervals, p-values, added value, and assessment on designs with dependence, strata and rare levels."""

import pickle

import naive
import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import CoxPHFitter
from scipy import sparse, stats

import torch_tlamm as tl
from torch_tlamm import diagnostics, metrics, plots
from torch_tlamm._cli import main
from torch_tlamm._model import storage
from torch_tlamm._model.model import state_of

X, OUTCOME, _ = tl.data.simulate(300, 400, coef=[1, -1, 0.7])
X = X.numpy()
EVENT, TIME = OUTCOME.event.numpy(), OUTCOME.time.numpy()


def lasso(X, outcome, **options):
    return tl.fit(X, outcome, 0.05, penalty="lasso", **options)


def by_lifelines(columns, weight=None, **options):
    table = pd.DataFrame(columns).add_prefix("x").assign(t=TIME, e=EVENT, w=1 if weight is None else weight)
    return CoxPHFitter().fit(table, "t", "e", weights_col="w", fit_options={"precision": 1e-10}, **options).summary


def test_with_few_features_infer_is_the_plain_cox_model():
    expected = by_lifelines(X[:, :5])[["coef", "se(coef)", "coef lower 95%", "coef upper 95%", "p"]].to_numpy()
    np.testing.assert_allclose(tl.infer(X[:, :5], OUTCOME, [4, 0]), expected[[4, 0]], atol=1e-5)
    picked = tl.infer(X[:, :5], OUTCOME)
    assert set(picked.index[:3]) == {0, 1, 2}
    np.testing.assert_allclose(picked.p.sort_index(), np.minimum(5 * expected[:, 4], 1), atol=1e-4)


def test_debiasing_comes_near_the_model_that_knows_the_true_features():
    oracle = by_lifelines(X[:, :4])
    found = tl.infer(X, OUTCOME, range(4))
    assert (np.abs(found.coef.to_numpy() - oracle["coef"]) < oracle["se(coef)"]).all()
    for_unfound_effects = 2.5 * np.log(400) / EVENT.sum() * oracle["coef"]
    np.testing.assert_allclose(found.se, np.hypot(oracle["se(coef)"], for_unfound_effects), rtol=0.25)
    np.testing.assert_allclose(found.upper - found.coef, stats.norm.ppf(0.975) * found.se)
    scaled = tl.infer(sparse.csc_matrix(X * 100), OUTCOME, range(4))
    np.testing.assert_allclose(scaled[["coef", "se"]] * 100, found[["coef", "se"]], atol=1e-3)


def test_a_stand_in_for_a_true_feature_is_not_found_to_matter():
    Z = X.copy()
    Z[:, 9] = 0.9 * X[:, 0] + 0.44 * X[:, 9]
    found = tl.infer(Z, OUTCOME, 9).iloc[0]
    assert found.lower < 0 < found.upper
    assert found.se == pytest.approx(by_lifelines(Z[:, [9, 0, 1, 2]])["se(coef)"].iloc[0], rel=0.25)
    with pytest.warns(UserWarning, match="features 0 correlate above"):
        tl.infer(Z, OUTCOME, n_splits=10)
    Z[:, 9] = X[:, 0]
    with pytest.raises(ValueError, match="cannot be told apart from that of 0"):
        tl.infer(Z, OUTCOME, 9)


def test_copies_of_a_cluster_add_no_evidence():
    rows = np.arange(300).repeat(3)
    once, copied = tl.infer(X, OUTCOME, [0, 5]), tl.infer(X[rows], OUTCOME[rows], [0, 5], clusters=rows, ties="breslow")
    np.testing.assert_allclose(copied.se, once.se, rtol=0.2)


def test_infer_allows_for_strata_and_start_stop_rows():
    Z, outcome = naive.full_cohort(200, 60)
    oracle = tl.fit(Z[:, :3], outcome, 0).summary(refit=True).sort_index()
    found = tl.infer(Z, outcome, [0, 1, 2])
    assert (np.abs(found.coef.to_numpy() - oracle.refit_coef) < oracle.refit_se).all()
    assert set(tl.infer(Z, outcome, n_splits=10).query("p < 0.05").index) == {0, 1, 2}


def test_splitting_finds_the_true_features_and_nothing_in_noise():
    found = tl.infer(X, OUTCOME, n_splits=20)
    assert set(found.index[found.p < 0.05]) == {0, 1, 2}
    assert ((found.p < 0.05) == ((found.lower > 0) | (found.upper < 0))).all()
    truth = np.append([1, -1, 0.7], np.zeros(397))[found.index]
    assert ((found.lower < truth) & (truth < found.upper)).all()
    assert not (tl.infer(X[:, 3:], OUTCOME, n_splits=20).p < 0.05).any()


def test_features_go_by_name_and_a_factor_stands_for_its_levels():
    table = pd.DataFrame(X[:, 1:60]).add_prefix("g").assign(stage=pd.cut(X[:, 0], [-9, -0.5, 0.5, 9], labels=[*"abc"]))
    found = tl.infer(table, OUTCOME, ["stage", 0])
    assert list(found.index) == ["stage=b", "stage=c", "g0"]
    assert 0 < found.coef["stage=b"] < found.lower["stage=c"]
    for features, words in (("age", "not among"), ([60], "below 60"), ([], "empty"), ("flat", "constant")):
        with pytest.raises(ValueError, match=words):
            tl.infer(table.assign(flat=1.0).drop(columns="g9"), OUTCOME, features)


def test_the_gain_is_over_the_clinical_model_on_the_same_folds():
    result = tl.evaluate(X[:, :30], OUTCOME, lasso, clinical=[0], times=[0.5])
    alone = tl.evaluate(X[:, :1], OUTCOME, tl.fit, folds=result.folds, lam=0, times=[0.5])
    assert result.gain == pytest.approx(result.concordance - alone.concordance)
    assert result.brier_gain == pytest.approx((alone.by_time.brier - result.by_time.brier).item())
    assert 0 < result.gain_interval[0] < result.gain < result.gain_interval[1]
    assert 0 < result.brier_gain_interval[0] < result.brier_gain
    assert "better than the clinical" in repr(result)
    noise = tl.evaluate(X[:, :30], OUTCOME, lasso, clinical=[0, 1, 2])
    assert noise.gain_interval[0] < 0
    assert np.ptp(noise.gain_interval) < np.ptp(noise.interval) / 2
    assert "adds nothing" in repr(noise)


def test_the_interval_is_the_resampling_error_times_the_widening():
    def fixed(*_):
        return model

    model = lasso(X[:, :5], OUTCOME)
    scores = model.predict(X[:, :5]).numpy()
    rng = np.random.default_rng(5)
    draws = [metrics.concordance_index(scores[rows], OUTCOME[rows]) for rows in rng.integers(300, size=(400, 300))]
    validated, repeated = (np.ptp(tl.evaluate(X[:, :5], OUTCOME, each).interval) for each in (model, fixed))
    assert validated == pytest.approx(2 * 1.96 * np.std(draws), rel=0.15)
    assert repeated / validated == pytest.approx(1.4, rel=0.03)


def test_groups_count_once_in_the_interval():
    rows = np.arange(100).repeat(6)
    once = tl.evaluate(X[:100, :5], OUTCOME[:100], lasso)
    copied = tl.evaluate(X[rows, :5], OUTCOME[rows], lasso, groups=rows)
    assert np.ptp(copied.interval) == pytest.approx(np.ptp(once.interval), rel=0.25)


def test_an_offset_adds_to_the_held_out_scores():
    result = tl.evaluate(X[:, 5:9], OUTCOME, tl.fit, lam=9, offset=X[:, 0])
    assert result.concordance == pytest.approx(metrics.concordance_index(X[:, 0], OUTCOME).item(), abs=0.005)


@pytest.mark.filterwarnings("ignore:.*weights are not integers")
def test_refit_errors_are_robust_where_the_information_would_mislead():
    weight = np.random.default_rng(0).uniform(5, 60, 300)
    table = tl.fit(X[:, :3], tl.Outcome(EVENT, TIME, weight=weight), 0).summary(refit=True)
    np.testing.assert_allclose(
        table.refit_se.sort_index(), by_lifelines(X[:, :3], weight, robust=True)["se(coef)"], 1e-4
    )
    assert "not whole numbers" in table.note
    assert (
        "numbers of subjects" in tl.fit(X[:, :3], tl.Outcome(EVENT, TIME, weight=weight.round()), 0).summary(True).note
    )
    stop = TIME.reshape(-1, 3).cumsum(1)
    recurrent = tl.Outcome(EVENT, stop.ravel(), np.c_[np.zeros(100), stop[:, :2]].ravel(), subject=np.arange(300) // 3)
    model = tl.fit(X[:, :3], recurrent, 0)
    expected = diagnostics.robust_covariance(model, X[:, :3], recurrent).diagonal().sqrt()
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(model)).summary(refit=True).refit_se.sort_index(), expected, 1e-4
    )
    with pytest.raises(ValueError, match="one cluster"):
        model.summary(clusters=["Leeds"] * 300)


def test_the_auc_compares_within_strata():
    strata = np.arange(300) % 3
    outcome = tl.Outcome(np.ones(300), TIME, strata=strata)
    pairs = (TIME[:, None] <= 0.4) & (TIME > 0.4) & (strata[:, None] == strata)
    scores = X[:, 0].round() + 5 * strata
    expected = (np.sign(scores[:, None] - scores)[pairs] / 2 + 0.5).mean()
    assert metrics.time_dependent_auc(scores, outcome, [0.4]).item() == pytest.approx(expected)


def test_proportional_hazards_depend_on_neither_units_nor_the_reference_level():
    stage = pd.cut(X[:, 0], [-9, -0.5, 0.5, 9], labels=[*"abc"])
    tables = [
        pd.DataFrame({"g": X[:, 1] * unit, "stage": stage.reorder_categories([*order])})
        for unit, order in ((1, "abc"), (1e10, "cab"))
    ]
    first, second = (
        diagnostics.proportional_hazards(tl.fit(each, OUTCOME, 0, tol=1e-9), each, OUTCOME) for each in tables
    )
    terms = ["g", "stage", "GLOBAL"]
    np.testing.assert_allclose(first.loc[terms], second.loc[terms], rtol=1e-5)
    assert first.df[terms].tolist() == [1, 2, 3]


def test_rare_events_get_honest_limits_and_a_readable_plot():
    Z, outcome, _ = tl.data.simulate(1000, 3, coef=[2])
    end = outcome.time[outcome.event].quantile(0.02)
    rare = tl.Outcome(outcome.event & (outcome.time <= end), outcome.time.clamp(max=2 * end))
    result = tl.evaluate(Z, rare, tl.fit(Z, rare, 0), times=[end])
    safest = result.calibration.iloc[-1]
    assert (safest.observed, safest.upper) == (1, 1)
    assert safest.lower == pytest.approx(stats.binomtest(200, 200).proportion_ci().low, abs=1e-3)
    assert np.ptp(plots.calibration(result).get_xlim()) < 0.2


def test_a_stratified_model_is_validated_at_a_new_centre():
    model = lasso(X[:200, :5], tl.Outcome(EVENT[:200], TIME[:200], strata=["Leeds", "York"] * 100))
    new = tl.Outcome(EVENT[200:], TIME[200:], strata=["Hull"] * 100)
    with pytest.warns(UserWarning, match="recalibrate"):
        result = tl.evaluate(X[200:, :5], new, model)
    assert result.concordance == pytest.approx(metrics.concordance_index(model.predict(X[200:, :5]), new).item())
    assert (result.by_time.auc.notna().all(), result.by_time.brier.isna().all(), result.calibration) == (
        True,
        True,
        None,
    )


def test_a_level_that_a_fold_lacks_counts_as_the_reference():
    table = pd.DataFrame({"g": X[:, 1], "kind": np.where(X[:, 0] > 0, "ductal", "lobular")})
    table.loc[17, "kind"] = "medullary"
    with pytest.warns(UserWarning, match="never saw medullary"):
        result = tl.evaluate(table, OUTCOME, lasso)
    fold = result.folds[17]
    scores = result.models[fold].predict(table.replace("medullary", "ductal"))
    assert result.scores[17] == pytest.approx(scores[17] - scores[result.folds != fold].mean())


@pytest.mark.parametrize("time", [0, 1e6])
def test_a_time_that_cannot_be_scored_is_refused_before_any_fit(time):
    with pytest.raises(ValueError, match="time"):
        tl.evaluate(X, OUTCOME, lambda *_: pytest.fail("it was fitted"), times=[1, time])


def test_a_signature_claims_no_facts_of_a_penalised_fit_even_from_an_older_file(tmp_path):
    model = tl.fit_signature(*naive.weak_cohort(200, 40, 40), 3)
    state = state_of(model)
    made_up = {
        "penalty": "signature",
        "gamma": None,
        "l1_ratio": 1.0,
        "kkt_residual": 0.0,
        "lam": state.pop("origin")["lam"],
    }
    state["estimate"] |= made_up | {"stage_one_support": model.support, "stage_one_values": torch.ones(3)}
    torch.save(state | {"version": 2}, tmp_path / "old.pt")
    for each in (model, tl.load(tmp_path / "old.pt")):
        assert np.isnan([each.kkt_residual, each.l1_ratio, *each.coef_stage_one]).all()
        assert (each.penalty, each.lam, each.coef.equal(model.coef)) == ("signature", model.lam, True)
    assert storage.from_state(state_of(tl.fit_ic(X, OUTCOME))).origin.describe().startswith("an information criterion")


def test_the_command_line_counts_follow_up_by_subject_and_says_when_genes_add_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    subject, visit = np.divmod(np.arange(300), 3)
    table = pd.DataFrame({"who": subject, "start": 100 * visit, "stop": 100 * visit + 100 + subject * (visit == 2)})
    table.assign(dead=1 * ((visit == 2) & (subject % 4 == 0)), g=X[:, 0]).to_csv("rows.csv", index=False)
    roles = ["--time", "stop", "--event", "dead", "--lam", "0.05"]
    assert main(["fit", "rows.csv", *roles, "--start", "start", "--subject", "who", "--no-evaluate", "--out", "a"]) == 0
    assert "300 rows of 100 subjects" in (said := capsys.readouterr().out)
    assert "Median follow-up is 361 by" in said
    pd.DataFrame(X[:, 2:20]).add_prefix("g").assign(stop=TIME, dead=1 * EVENT).to_csv("genes.csv", index=False)
    assert main(["fit", "genes.csv", *roles, "--unpenalised", "g0", "--out", "b"]) == 0
    assert "adds nothing" in capsys.readouterr().out
    assert "adds nothing" in (tmp_path / "b/report.html").read_text()


def test_the_clinical_model_is_plain_cox_unless_it_has_too_many_columns():
    def rival(n_columns):
        """The first fold's clinical model, and its training rows."""
        found = tl.evaluate(X, OUTCOME, lasso, folds=np.arange(300) % 2, clinical=list(range(n_columns)))
        return found.clinical.models[0], X[1::2, :n_columns], OUTCOME[1::2]

    plain, columns, outcome = rival(3)
    assert plain.lam == 0
    assert naive.kkt(plain, columns, outcome) < 2e-5
    ridge, columns, outcome = rival(30)
    assert (ridge.l1_ratio, len(ridge.support)) == (0, 30)
    assert naive.kkt(ridge, columns, outcome) < 2e-5


def test_excluded_and_unpenalised_features_are_not_searched():
    found = tl.infer(X[:, :5], OUTCOME, penalty_factor=[np.inf, 0, 1, 1, 1]).sort_index()
    assert found.index.tolist() == [2, 3, 4]
    np.testing.assert_allclose(found.p, np.minimum(3 * by_lifelines(X[:, 1:5])["p"][1:], 1), atol=1e-4)


def test_only_a_discovery_is_said_to_stand_in_for_its_neighbour(recwarn):
    twins = 0.95 * X[:, 3:50] + 0.3 * X[:, 103:150]
    found = tl.infer(np.hstack([X[:, :50], twins]), OUTCOME, n_splits=10)
    assert set(found.index[found.p < 0.05]) == {0, 1, 2}
    assert not [each for each in recwarn if "stand in" in str(each.message)]


def test_a_clinical_column_that_separates_the_events_gets_ridge():
    never_ill = ~EVENT & (np.arange(300) % 2 == 0)
    found = tl.evaluate(np.column_stack([never_ill, X]), OUTCOME, lasso, clinical=[0, 1])
    assert {(model.status, model.l1_ratio) for model in found.clinical.models} == {("converged", 0)}
    assert all(model.coef[0] < 0 < model.coef[1] for model in found.clinical.models)


def test_few_clusters_are_named():
    clusters = np.arange(300) % 10
    with pytest.warns(UserWarning, match="only 10 clusters"):
        found = tl.infer(X[:, :3], OUTCOME, [0, 1, 2], clusters=clusters)
    np.testing.assert_allclose(found.coef, by_lifelines(X[:, :3])["coef"], atol=1e-5)


def test_a_factor_that_all_features_share_gives_no_false_findings():
    """The sparse fit misses some true effects here, and its other features then stand in for them."""
    tables = [tl.infer(*tl.data.simulate(300, 1200, "constant", seed)[:2], n_splits=1) for seed in range(6)]
    found = np.concatenate([table.index[table.p < 0.05] for table in tables])
    assert (found < 10).sum() > 12
    assert (found >= 10).sum() <= 1


def test_strong_effects_are_found_and_covered():
    for seed in range(3):
        table = tl.infer(*tl.data.simulate(300, 500, seed=seed)[:2], n_splits=2).loc[range(10)]
        assert ((table.lower > 0) & (table.lower < 0.8) & (table.upper > 0.8)).all()


def test_a_flag_without_events_leaves_the_other_estimates():
    flag = ~EVENT & (np.arange(300) % 9 == 0)
    with pytest.warns(UserWarning, match="fewer than 3 events"):
        found = tl.infer(np.column_stack([X, flag]), OUTCOME, [0, X.shape[1]])
    assert found.p[0] < 0.001
    assert np.isnan(found.p[X.shape[1]])
