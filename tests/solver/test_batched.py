"""The batched engine, by which a device solves all folds, gammas and lams of a large fit at once."""

import pickle
import warnings

import naive
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_tlamm as tl
from torch_tlamm._cox.folds import stack_folds
from torch_tlamm._cox.likelihood import likelihood_by_position
from torch_tlamm._cox.outcome import restricted, risk_sets_of
from torch_tlamm._matrix.choose import open_matrix
from torch_tlamm._solver.engines import device as device_engine
from torch_tlamm._solver.engines.batched import engine as batched
from torch_tlamm._solver.engines.choose import Route, Workload, choose_route, forcing_the_device

N = 400
X, PLAIN, _ = tl.data.simulate(N, 60, seed=3, coef=[1, -1, 0.8, 0.5])
X = X.numpy()
PLACE = np.arange(N)
EVENT, TIME = PLAIN.event.numpy(), np.ceil(PLAIN.time.numpy() * 30)
OTHER_CAUSE = ~EVENT & (PLACE % 3 > 0)
OUTCOMES = {
    "plain": PLAIN,
    "ties, strata and weights": tl.Outcome(EVENT, TIME, None, PLACE % 3, (PLACE % 5) / 2),
    "late entry": tl.Outcome(EVENT, TIME, TIME * (PLACE % 4) / 5),
    "competing": tl.Outcome(EVENT, TIME, strata=PLACE % 2, competing=OTHER_CAUSE, censoring_groups=PLACE // 150),
}
OPTIONS = {
    "default": {},
    "scad with ridge": {"penalty": "scad", "l1_ratio": 0.6, "ties": "breslow"},
    "groups": {"feature_groups": np.arange(60) % 20},
    "unpenalised and offset": {"penalty_factor": np.r_[1, 0, 0, np.inf, np.ones(56)], "offset": 9 + np.sin(PLACE)},
    "unstandardised": {"standardize": False},
    "concordance": {"scoring": "concordance", "penalty": "lasso"},
}
LAMS = np.geomspace(0.3, 0.06, 6)


@pytest.fixture(params=["identity", "shared Hessian"])
def on_device(request):
    """Runs a call by a large fit's route on a GPU, and checks that it took it."""

    def run(call):
        with pytest.MonkeyPatch.context() as patch:
            naive.solve_on_device(patch, request.param == "shared Hessian")
            batches = []
            patch.setattr(device_engine, "solve_batch", lambda *given: batches.append(1) or batched.solve_batch(*given))
            result = call()
        assert batches
        return result

    return run


def assert_same_search(model, expected):
    assert (model.cv.gamma_index, model.cv.lam_index) == (expected.cv.gamma_index, expected.cv.lam_index)
    np.testing.assert_allclose(model.coef, expected.coef, atol=3e-4)
    np.testing.assert_allclose(model.cv.scores[-2:], expected.cv.scores[-2:], atol=3e-4)  # the convex gammas


@given(naive.cohorts(12, 60), st.sampled_from(["efron", "breslow"]), st.booleans())
def test_stacked_folds_have_each_folds_likelihood(cohort, ties, competes):
    rng, outcome = cohort
    n = len(outcome)
    if competes:
        competing = ~outcome.event.numpy() & (rng.random(n) < 0.6)
        outcome = tl.Outcome(outcome.event, outcome.time, None, outcome.strata, outcome.weight, competing=competing)
    folds = [outcome, *(restricted(outcome, np.arange(n) % 3 != fold) for fold in range(3))]
    sets = [risk_sets_of(each).with_ties(ties) for each in folds]
    if not all(len(each.events) for each in sets):
        return
    eta = torch.tensor(rng.normal(size=n) * 3, requires_grad=True)
    likelihood = likelihood_by_position(stack_folds(sets, n), torch.device("cpu"), torch.float64)
    rows = sets[0].rows.astype(int)
    by_position = eta.detach()[rows].expand(4, -1)
    found = zip(folds, likelihood.terms(by_position).value, likelihood.residuals(by_position), strict=True)
    for fold, value, residual in found:
        expected = naive.summed_loss(eta, fold, ties)
        assert value.item() == pytest.approx(expected.item(), abs=1e-9)
        np.testing.assert_allclose(residual, torch.autograd.grad(expected, eta)[0][rows], atol=1e-9)


@pytest.mark.parametrize("name", OUTCOMES)
def test_each_kind_of_outcome_gets_the_kernels_model(on_device, name):
    def fit():
        return tl.fit_cv(np.float32(X), OUTCOMES[name], 3, lams=LAMS)

    model = on_device(fit)
    assert_same_search(model, fit())
    assert name == "competing" or naive.kkt(model, np.float32(X), OUTCOMES[name]) < 1.02e-5


@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_gets_the_kernels_model(on_device, name):
    features = X * np.geomspace(0.5, 3, 60) + 20
    features[:, 25] = PLACE == 7  # constant in one fold

    def fit():
        return tl.fit_cv(features, OUTCOMES["ties, strata and weights"], 3, lams=LAMS, **OPTIONS[name])

    assert_same_search(on_device(fit), fit())


def test_packed_genotypes_with_covariates_get_the_kernels_model(on_device, tmp_path):
    calls = np.digitize(X[:, 2:], [0, 1]).astype(float)
    calls[3, 4] = np.nan
    genotypes = tl.Genotypes(naive.write_bed(tmp_path / "g", calls), covariates=X[:, :2])

    def fit():
        return tl.fit_cv(genotypes, PLAIN, 3, lams=LAMS)

    assert_same_search(on_device(fit), fit())


def test_a_wild_held_out_row_is_tamed_as_on_the_host(on_device):
    features = X.copy()
    features[5, 0] = 60

    def fit():
        with pytest.warns(UserWarning, match="extreme value in row 5"):
            return tl.fit_cv(features, PLAIN, 3, lams=LAMS, penalty="lasso")

    assert_same_search(on_device(fit), fit())


def test_a_tolerance_beyond_float32_is_met_in_float64(on_device):
    model = on_device(lambda: tl.fit(np.float32(X), PLAIN, 0.05, penalty="lasso", tol=1e-9))
    assert (model.status, model.kkt_residual <= 1e-9) == ("converged", True)


def test_columns_that_the_device_cannot_keep_are_loaded_for_each_product(on_device, monkeypatch):
    expected = tl.fit_cv(X, PLAIN, 3, lams=LAMS)
    monkeypatch.setattr("torch_tlamm._solver.engines.batched.columns._BLOCK_ELEMENTS", 7 * N)
    monkeypatch.setattr("torch_tlamm._matrix.uploading.free_memory", lambda device: 0)
    assert_same_search(on_device(lambda: tl.fit_cv(X, PLAIN, 3, lams=LAMS)), expected)


def test_a_slow_fit_is_finished_on_the_host(on_device, monkeypatch):
    expected = tl.fit_cv(X, OUTCOMES["late entry"], 3, lams=LAMS / 3, penalty="lasso")
    monkeypatch.setattr("torch_tlamm._solver.engines.batched.descent._MOST_BURSTS", 1)
    monkeypatch.setattr("torch_tlamm._solver.engines.batched.gram._CONVEX_ITERATIONS", 1)
    monkeypatch.setattr(device_engine, "_MOST_BURSTS", 1)
    handed = []
    finish = device_engine.finish_elsewhere
    monkeypatch.setattr(device_engine, "finish_elsewhere", lambda *given: handed.append(1) or finish(*given))
    model = on_device(lambda: tl.fit_cv(X, OUTCOMES["late entry"], 3, lams=LAMS / 3, penalty="lasso"))
    assert handed
    assert_same_search(model, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("carriers", [2, 40])
def test_a_flag_without_events_diverges(on_device, dtype, carriers):
    features = np.c_[np.isin(PLACE, np.flatnonzero(~EVENT)[:carriers]), X].astype(dtype)
    with pytest.warns(tl.ConvergenceWarning, match="diverged"):
        assert on_device(lambda: tl.fit(features, PLAIN, 0.005 if carriers > 2 else 0.0)).status == "diverged"


def test_a_fit_that_runs_out_of_steps_says_so(on_device):
    with pytest.warns(tl.ConvergenceWarning, match="max_iter"):
        model = on_device(lambda: tl.fit(X, PLAIN, 0.01, max_iter=1))
    assert (model.status, model.kkt_residual > 1e-5) == ("max_iter", True)


def test_a_path_from_the_device_can_be_pickled(on_device):
    path = on_device(lambda: tl.fit_path(X, PLAIN, LAMS))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(path)).coefs, tl.fit_path(X, PLAIN, LAMS).coefs, atol=3e-4)


def test_nothing_as_long_as_a_row_or_column_of_x_comes_back_in_the_rounds(monkeypatch):
    naive.solve_on_device(monkeypatch)
    features, outcome = naive.weak_cohort(4500, 3000, 30)
    sizes = []
    plain = torch.Tensor.numpy
    rounds = tl._selection.cv.watched_rounds

    def watched(*given):
        with monkeypatch.context() as patch:
            patch.setattr(torch.Tensor, "numpy", lambda x, **options: sizes.append(x.shape) or plain(x, **options))
            yield from rounds(*given)

    monkeypatch.setattr("torch_tlamm._selection.cv.watched_rounds", watched)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = tl.fit_cv(np.float32(features), outcome, 3, lams=[0.02, 0.015, 0.012], gammas=[40, np.inf])
    assert len(model.support) > 5
    assert 10 < len(sizes) < 150
    assert max(max(shape) for shape in sizes) < 2500  # the working set's coefficients, once for each batch


def test_the_route_follows_the_amount_of_work(as_device, monkeypatch):
    def route(n, work, p=1):
        return choose_route(open_matrix(np.broadcast_to(0.0, (n, p))), work)

    assert route(500, Workload(6, 300, 100)) == Route.COPIED
    assert route(2000, Workload(6, 0, 0), 5000) == Route.COPIED
    assert route(2000, Workload(6, 0, 0), 250_000) == route(2000, Workload(6, 900, 400)) == Route.DEVICE
    with forcing_the_device():
        assert route(50, Workload(1, 0, 0)) == Route.DEVICE
    assert route(50_000, Workload(1, 500, 500, is_pooled=True, is_one_by_one=True)) == Route.JOINT
    assert route(50_000, Workload(1, 20, 20, is_pooled=True, is_one_by_one=True)) == Route.POOLED
    monkeypatch.setattr("torch_tlamm._devices.AS_DEVICE", False)
    assert route(2000, Workload(6, 300, 100)) == Route.COPIED
    assert route(2000, Workload(6, 5000, 100)) == Route.POOLED
    assert route(50_000, Workload(6, 70, 64)) == Route.JOINT
    assert route(50_000, Workload(6, 2, 1)) == Route.COPIED
    assert route(700_000, Workload(6, 2, 1)) == Route.JOINT  # the folds' residuals alone would be too large


def test_a_device_without_float64_hands_a_tight_tolerance_to_the_host(on_device, monkeypatch):
    monkeypatch.setattr("torch_tlamm._solver.path.rounds.has_float64", lambda device: False)
    model = on_device(lambda: tl.fit(np.float32(X), PLAIN, 0.05, penalty="lasso", tol=1e-9))
    assert (model.status, model.kkt_residual <= 1e-9) == ("converged", True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda: tl.fit_auto(X, PLAIN, np.arange(60) < 5, folds=3).predict(X),
        lambda: tl.fit_signature(X, PLAIN, 3, folds=3).coef,
        lambda: tl.fit_ic(X, PLAIN).coef,
        lambda: tl.fit_cv(X, PLAIN, 3, l1_ratio=0).coef,
        lambda: tl.stable_features(X, PLAIN).support,
        lambda: tl.infer(X, PLAIN, [0])["coef"],
        lambda: tl.fit(X[:, :5], PLAIN, 0).summary(refit=True)["refit_se"],
    ],
    ids=["auto", "signature", "ic", "ridge", "stable", "infer", "unpenalised"],
)
def test_the_other_calls_give_the_kernels_results(on_device, call):
    np.testing.assert_allclose(on_device(call), call(), atol=1e-3)
