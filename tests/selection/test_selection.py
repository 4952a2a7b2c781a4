import io
import random
import warnings

import naive
import numpy as np
import pytest
import torch
from sklearn.model_selection import KFold

import torch_tlamm as tl
from torch_tlamm import _progress

X, OUTCOME = naive.full_cohort()


def test_the_path_starts_at_the_exact_largest_lam(engine):
    options = {"penalty_factor": np.r_[0, 2, np.ones(38)], "offset": X[:, 9] / 3, "l1_ratio": 0.7, "tol": 1e-9}
    path = tl.fit_path(X, OUTCOME, n_lams=3, lam_min_ratio=0.5, **options)
    assert path[0].support.tolist() == [0]
    assert len(tl.fit(X, OUTCOME, path.lams[0] * (1 - 1e-6), **options).support) == 2


@pytest.mark.parametrize("penalty", ["lasso", "mcp", "scad"])
def test_each_point_is_the_estimator_of_its_own_lam(engine, penalty):
    path = tl.fit_path(X, OUTCOME, penalty=penalty, n_lams=8, lam_min_ratio=0.3, tol=1e-8)
    assert (path.stop_reason, path.coefs.shape) == ("completed", (8, 40))
    for model, coef in zip(path, path.coefs, strict=True):
        alone = tl.fit(X, OUTCOME, model.lam, penalty=penalty, tol=1e-8)
        torch.testing.assert_close((coef, model.coef_stage_one), (alone.coef, alone.coef_stage_one), atol=1e-6, rtol=0)


@pytest.mark.parametrize("design", ["independent", "constant", "autoregressive"])
@pytest.mark.parametrize("penalty", ["lasso", "mcp"])
def test_every_point_of_a_wide_path_meets_the_tolerance(design, penalty):
    X, outcome, _ = tl.data.simulate(70, 3000, design, coef=[1, -1, 1])
    path = tl.fit_path(X, outcome, penalty=penalty, gamma=8, lam_min_ratio=0.25, n_lams=40)
    assert len(path) > 10
    assert max(naive.kkt(model, X, outcome) for model in path) <= 1e-5


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_a_fine_path_ends_where_the_plain_algorithm_does(penalty):
    X, outcome, _ = tl.data.simulate(600, 30, coef=[1, -1, 0.6, 0.3, 0.15])
    path = tl.fit_path(X, outcome, penalty=penalty, n_lams=60, lam_min_ratio=0.12, tol=1e-7)
    for model in path[3::7]:
        plain = tl.fit(X, outcome, model.lam, "lamm", penalty=penalty, tol=1e-7)
        torch.testing.assert_close(model.coef, plain.coef, atol=1e-5, rtol=0)


def test_a_path_that_cannot_go_on_keeps_its_good_part():
    X, outcome, _ = tl.data.simulate(60, 300)
    assert tl.fit_path(X, outcome, penalty="lasso", lam_min_ratio=1e-5).stop_reason == "saturated"
    limited = tl.fit_path(X, outcome, penalty="lasso", max_features=7)
    assert (limited.stop_reason, 0 < len(limited[-1].support) <= 7) == ("max_features", True)
    with pytest.warns(tl.ConvergenceWarning, match="kept 1 of 3.*diverged"):
        path = tl.fit_path(X, outcome, [0.01, 0.4, 0.02])
    assert (path.lams.tolist(), path.stop_reason, path[0].status) == ([0.4], "diverged", "converged")


def test_one_lam_and_one_feature_keep_their_shapes():
    assert tl.fit_path(X[:, :1], OUTCOME, 0.1).coefs.shape == (1, 1)
    model = tl.fit_cv(X[:, :1], OUTCOME, lams=[0.1], gamma=3)
    assert (model.cv.scores.shape, model.coef.shape, tl.fit_ic(X[:, :1], OUTCOME).coef.shape) == ((1, 1), (1,), (1,))


@pytest.mark.parametrize("scoring", ["likelihood", "concordance"])
def test_scores_equal_separate_fits_on_each_fold(engine, scoring):
    labels, lams = OUTCOME.subject % 3, [0.2, 0.1]
    wide = np.column_stack([X * np.where(labels == 0, 3, 1)[:, None], labels == 1])  # constant when fold 1 is held out
    offset = X[:, 7] / 5
    cv = tl.fit_cv(wide, OUTCOME, labels, lams=lams, gammas=[6, np.inf], scoring=scoring, offset=offset, tol=1e-9).cv
    for (g, i), score in np.ndenumerate(cv.scores):
        sums = np.zeros(2)
        for train in (labels != fold for fold in range(3)):
            model = tl.fit(wide[train], OUTCOME[train], lams[i], gamma=cv.gammas[g], offset=offset[train], tol=1e-9)
            eta = model.predict(wide) + torch.tensor(offset)
            gain = naive.summed_loss(eta[train], OUTCOME[train]) - naive.summed_loss(eta, OUTCOME)
            events = (OUTCOME.weight * OUTCOME.event)[~train].sum()
            sums += (
                (gain.item(), events.item())
                if scoring == "likelihood"
                else naive.pairs(eta[~train].numpy(), OUTCOME[~train])
            )
        assert score == pytest.approx(sums[0] / sums[1], abs=1e-6)


@pytest.mark.parametrize("scoring", ["likelihood", "concordance"])
def test_a_tall_cohort_gets_the_same_scores_in_threads(scoring, two_threads):
    features, outcome, _ = tl.data.simulate(30_000, 12)
    options = {"penalty": "lasso", "lams": [0.1, 0.01], "scoring": scoring}
    in_threads = tl.fit_cv(features, outcome, **options).cv.scores
    torch.set_num_threads(1)
    np.testing.assert_allclose(in_threads, tl.fit_cv(features, outcome, **options).cv.scores, rtol=1e-10)


def test_rules():
    best, steady, one_se = (tl.fit_cv(X, OUTCOME, rule=rule) for rule in ("best", "steady", "1se"))
    cv = best.cv
    assert cv.gammas.tolist() == [3, 10, 40, np.inf]
    assert cv.score == np.nanmax(cv.scores)
    assert steady.cv.score == np.nanmax(cv.scores[steady.cv.gamma_index])
    near = cv.scores >= cv.score - cv.standard_errors[cv.gamma_index, cv.lam_index]
    assert len(one_se.support) == cv.n_selected[near].min() <= len(best.support)
    torch.testing.assert_close(best.coef, tl.fit(X, OUTCOME, best.lam, gamma=best.gamma).coef, atol=1e-4, rtol=0)
    assert tl.fit_cv(X, OUTCOME, gamma=5).cv.gammas.tolist() == [5]


@pytest.mark.parametrize(("coef", "gammas"), [([0.8] * 5, [3]), ([0.2] * 30, [40, np.inf])])
def test_the_steady_rule_takes_a_small_gamma_only_for_strong_signals(coef, gammas):
    assert tl.fit_cv(*tl.data.simulate(300, 300, coef=coef)[:2]).gamma in gammas


def test_folds_are_balanced_whole_and_seeded_apart_from_global_generators():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, again, other = (tl.fit_cv(X, OUTCOME, 4, seed, lams=[0.15]).cv.folds for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert before[2] == random.getstate()
    assert len(set(zip(OUTCOME.subject, first, strict=True))) == 150
    for rows in (OUTCOME.strata == "x", OUTCOME.strata == "y", slice(None)):
        assert np.ptp(np.bincount(first[rows], OUTCOME.event[rows])) <= 1


def test_own_folds_and_groups():
    groups = OUTCOME.subject // 10
    folds = tl.fit_cv(X, OUTCOME, 3, groups=groups, lams=[0.15]).cv.folds
    assert len(set(zip(groups, folds, strict=True))) == 15
    with pytest.raises(ValueError, match="more than one fold"):
        tl.fit_cv(X, OUTCOME, np.arange(len(X)) % 2)
    assert tl.fit_cv(naive.R_X, naive.r_outcome(), KFold(3).split(naive.R_X), lams=[0.1]).cv.folds.tolist() == sorted(
        [0, 1, 2] * 40
    )


def test_few_events():
    time = np.arange(1, 41)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tl.EmptyModelWarning)
        model = tl.fit_cv(X[:40, :5], tl.Outcome(np.isin(time, [3, 9, 20]), time))
    assert np.isfinite(model.cv.score)
    assert np.isnan(model.cv.fold_scores[:, 0, 0]).sum() == 2  # the folds without an event
    with pytest.raises(ValueError, match="at least two folds"):
        tl.fit_cv(X[:40], tl.Outcome(time == 3, time))


def test_a_sunken_curve_is_given_up_without_changing_the_choice():
    X, outcome, _ = tl.data.simulate(2000, 400)
    short = tl.fit_cv(X, outcome, penalty="lasso").cv
    full = tl.fit_cv(X, outcome, penalty="lasso", lams=short.lams).cv
    scored = ~np.isnan(short.scores)
    assert short.null_score < short.scores[scored][-1] < np.nanmax(short.scores)
    assert scored.sum() < np.isfinite(full.scores).sum()
    assert short.lam_index == full.lam_index
    np.testing.assert_allclose(short.scores[scored], full.scores[scored], atol=1e-3)


def test_folds_that_stop_early_are_visible():
    X, outcome, _ = tl.data.simulate(80, 300, coef=[2, 2])
    with pytest.warns(tl.ConvergenceWarning, match="last that could be scored"):
        model = tl.fit_cv(X, outcome, lams=[0.3, 0.01], gamma=3)
    assert (model.lam, np.isnan(model.cv.scores[0, 1]), "diverged" in model.cv.stops[0]) == (0.3, True, True)


@pytest.mark.parametrize("select", [lambda *data: tl.fit_cv(*data, rule="1se"), tl.fit_ic])
def test_the_empty_model_works(select, tmp_path):
    X, outcome, _ = tl.data.simulate(100, 50, coef=[0])
    with pytest.warns(tl.EmptyModelWarning):
        select(X, outcome).save(tmp_path / "empty.pt")
    model = tl.load(tmp_path / "empty.pt")
    assert (model.predict(X).tolist(), tl.metrics.concordance_index(model.predict(X), outcome)) == ([0] * 100, 0.5)
    assert 0 < model.predict_survival(X, [1])[0, 0] < 1
    assert "No feature" in repr(model.summary(refit=True))


@pytest.mark.parametrize("seed", range(3))
def test_fit_ic_is_the_oracle_on_the_papers_problem(seed):
    X, outcome, _ = tl.data.simulate(300, 2400, seed=seed)
    model = tl.fit_ic(X, outcome)
    assert model.support.tolist() == list(range(10))
    torch.testing.assert_close(model.coef[:10], tl.fit(X[:, :10], outcome, 0).coef)
    assert model.ic.sizes[model.ic.criterion.argmin()] == 10


def test_fit_ic_finds_the_best_subset(engine):
    small, factor = X[:, :7], [1, 1, 1, 1, 1, 1, 0]

    def criterion(columns):
        eta = tl.fit(small[:, [*columns, 6]], OUTCOME, 0).predict(small[:, [*columns, 6]])
        return 2 * tl.CoxPartialLikelihood(reduction="sum")(eta, OUTCOME).item() + len(columns)

    best = min(([j for j in range(6) if bits >> j & 1] for bits in range(64)), key=criterion)
    model = tl.fit_ic(small, OUTCOME, charge=1, penalty_factor=factor)
    assert model.support.tolist() == [*best, 6]
    assert model.ic.criterion.min() == pytest.approx(criterion(best))
    assert len(tl.fit_ic(small, OUTCOME, max_features=2, penalty_factor=factor).support) == 2


@pytest.mark.parametrize(
    ("terminal", "wanted", "delay", "shown"), [(1, 1, 0, True), (0, 1, 0, False), (1, 0, 0, False), (1, 1, 99, False)]
)
def test_the_bar_shows_only_for_slow_work_on_a_terminal(monkeypatch, terminal, wanted, delay, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(_progress, "DELAY", delay)
    tl.fit_cv(X, OUTCOME, progress=wanted)
    assert ("fit_cv" in stream.getvalue()) == shown


def test_fit_ic_adds_features_whatever_their_units():
    """At so large a lam the path selects nothing, and every feature comes from the search."""
    wide, outcome, _ = tl.data.simulate(300, 40, coef=[1, -1, 1])
    units = torch.tensor([100.0] * 3 + [0.01] * 37)
    expected = tl.fit_ic(wide, outcome).support.tolist()
    assert expected[:3] == [0, 1, 2]
    for scaled in (wide * units, wide / units):
        assert tl.fit_ic(scaled, outcome, lams=[1000], standardize=False).support.tolist() == expected


def test_fit_ic_finds_a_pair_that_matters_only_together_from_its_only_lam():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((300, 5))
    outcome = tl.Outcome(np.ones(300, bool), rng.exponential(np.exp(columns[:, 1])))
    columns[:, 1] = columns[:, 0] + 0.02 * columns[:, 1]
    assert tl.fit_ic(columns, outcome, lams=[0.001]).support.tolist() == [0, 1]


def test_groups_must_label_every_row():
    with pytest.raises(ValueError, match=r"groups.*149"):
        tl.fit_cv(X, OUTCOME, groups=np.arange(149))


def test_strides_over_a_large_cohorts_curves_leave_the_choice_as_it_is(monkeypatch):
    X, outcome, _ = tl.data.simulate(4500, 40, seed=1, coef=np.geomspace(1, 0.1, 15))
    model = tl.fit_cv(X, outcome, 3)
    assert outcome.n_events > 2500
    assert np.isfinite(tl.fit_cv(X, outcome, 3, rule="1se").cv.scores[:, :10]).all()
    monkeypatch.setattr("torch_tlamm._selection.striding.VERY_MANY_EVENTS", np.inf)
    expected = tl.fit_cv(X, outcome, 3)
    assert (model.gamma, model.lam) == (expected.gamma, expected.lam)
    np.testing.assert_allclose(model.coef, expected.coef, atol=1e-4)

    cv = model.cv
    assert np.isnan(cv.scores[:-1, [4, 5, 7, 8]]).all()
    assert np.isfinite(cv.scores[cv.gamma_index, cv.lam_index - 1 : cv.lam_index + 2]).all()
    both = np.isfinite(cv.scores) & np.isfinite(expected.cv.scores)
    np.testing.assert_allclose(cv.scores[both], expected.cv.scores[both], atol=1e-4)
    assert np.isfinite(tl.plots.cv_curve(model).lines[0].get_ydata()).all()


@pytest.mark.filterwarnings("ignore::torch_tlamm.EmptyModelWarning")
@pytest.mark.parametrize("coef", [[0.0], [0.06] * 30, [1.0, -1.0]], ids=["noise", "weak", "strong"])
@pytest.mark.parametrize("options", [{}, {"gamma": 3}, {"max_features": 5}], ids=str)
def test_strides_choose_as_well_as_every_lam(coef, options, monkeypatch):
    X, outcome, _ = tl.data.simulate(4500, 30, seed=2, coef=coef)
    outcome = tl.Outcome(np.arange(4500) % 5 > 0 if coef == [0.0] else outcome.event, outcome.time, weight=[50] * 4500)
    monkeypatch.setattr("torch_tlamm._selection.striding.VERY_MANY_EVENTS", 0)
    model = tl.fit_cv(X, outcome, 3, **options)
    monkeypatch.setattr("torch_tlamm._selection.striding.VERY_MANY_EVENTS", np.inf)
    assert model.cv.score == pytest.approx(tl.fit_cv(X, outcome, 3, **options).cv.score, abs=2e-4)
