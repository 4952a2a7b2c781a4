"""The step with a history, held to the paper's step, to KKT conditions and to the textbook's BFGS update."""

import io
import pickle
import warnings

import naive
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_tlamm as tl
from torch_tlamm._optim.curvature import learn_curvature
from torch_tlamm._optim.quadratic import PenalisedQuadratic
from torch_tlamm._optim.regularizer import Regularizer
from torch_tlamm._penalty.formulas.lasso import LASSO

X, OUTCOME, _ = tl.data.simulate(150, 60, "autoregressive", coef=[1, 0, 0, 0, 0, 0, 0, 0, -1] + [0] * 20 + [1])


class Fit:
    def __init__(self, lam=0.08, dtype=torch.float64, loss=None, size=60, **options):
        self.weight = torch.zeros(size, dtype=dtype, requires_grad=True)
        self.optimizer = tl.TLAMMOptimizer([self.weight], lam, **{"history_size": 10} | options)
        self.loss = loss or (lambda weight: tl.CoxPartialLikelihood()(X.to(dtype) @ weight, OUTCOME))
        self.calls = 0

    def closure(self):
        self.calls += 1
        self.optimizer.zero_grad()
        loss = self.loss(self.weight)
        loss.backward()
        return loss

    def run(self, steps=5000, **options):
        for _ in range(steps):
            if not self.optimizer.finished:
                self.optimizer.step(self.closure, **options)
        return self


def secant_pairs(count=5, size=12):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(size, size))
    steps = rng.normal(size=(count, size))
    return np.array([steps, steps @ (root @ root.T / size + 0.1 * np.eye(size))])


def test_the_curvature_is_that_of_successive_bfgs_updates():
    pairs = secant_pairs()
    pairs[1, 2] *= -1  # a pair that bends the wrong way is left out
    found = learn_curvature(torch.tensor(pairs), 1e-3)
    expected = found.phi * np.eye(12)
    for step, change in np.delete(pairs, 2, 1).transpose(1, 0, 2):
        image = expected @ step
        expected += np.outer(change, change) / (step @ change) - np.outer(image, image) / (step @ image)
    np.testing.assert_allclose(found.phi * np.eye(12) + (found.basis.T @ found.mixed).numpy(), expected, atol=1e-10)
    np.testing.assert_allclose([found.lowest, found.highest], np.linalg.eigvalsh(expected)[[0, -1]])


def test_the_kernel_and_its_torch_twin_find_one_minimum():
    level = torch.full((12,), 0.3, dtype=torch.float64)
    quadratic = PenalisedQuadratic(
        learn_curvature(torch.tensor(secant_pairs()), 0.1), 2.0, level, Regularizer(LASSO, level, 0.0)
    )
    linear = torch.linspace(-1, 1, 12, dtype=torch.float64)
    answers = []
    for descend in (quadratic.by_coordinates, quadratic.by_proximal_steps):
        coef = torch.zeros_like(linear)
        for _ in range(100):
            coef, _ = descend(coef, linear, 1e-12)
        answers.append(coef)
    torch.testing.assert_close(*answers, atol=1e-10, rtol=0)
    assert 0 < answers[0].count_nonzero() < 12


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_reaches_the_lassos_answer_in_a_fifth_of_the_closures(dtype):
    plain, learned = (Fit(penalty="lasso", dtype=dtype, history_size=size).run() for size in (0, 20))
    assert learned.optimizer.status == "converged"
    assert learned.calls * 5 <= plain.calls
    torch.testing.assert_close(learned.weight, plain.weight, atol=1e-3, rtol=0)


@given(st.integers(0, 10**6), st.sampled_from(["mcp", "scad"]), st.sampled_from([1.0, 0.6]), st.integers(1, 20))
def test_the_objective_never_rises_and_the_end_is_a_kkt_point(seed, penalty, l1_ratio, size):
    factor = np.random.default_rng(seed).uniform(0.5, 2, 60) * (np.arange(60) > 0)
    fit = Fit(0.12, penalty=penalty, gamma=4, l1_ratio=l1_ratio, penalty_factor=factor, history_size=size)
    last = {}
    while not fit.optimizer.finished:
        step = fit.run(1).optimizer.state_dict()["param_groups"][0]["progress"]["last_step"]
        assert step["objective"] <= last.get(step["stage"], np.inf) + 1e-12
        last[step["stage"]] = step["objective"]
    coef = fit.weight.detach().numpy()
    gradient = torch.autograd.grad(fit.loss(fit.weight), fit.weight)[0].numpy() + 0.12 * (1 - l1_ratio) * factor * coef
    slope = np.array(
        [naive.slope(abs(b), lam, penalty, 4) for b, lam in zip(coef, 0.12 * l1_ratio * factor, strict=True)]
    )
    assert np.where(coef == 0, np.abs(gradient) - slope, np.abs(gradient + slope * np.sign(coef))).max() < 1.01e-5


def test_groups_several_penalties_and_a_free_bias_end_where_the_plain_step_does():
    labels = (X[:, 0] - X[:, 8] + X[:, 40] * X[:, 50] > 0).double()

    def ends(history_size):
        first, second, bias = (torch.zeros(size, dtype=torch.float64, requires_grad=True) for size in (30, 30, 1))
        groups = [
            {"params": [first], "feature_groups": np.arange(30) // 3, "penalty": "mcp", "gamma": 40, "l1_ratio": 0.7},
            {"params": [second], "lam": 0.01, "penalty": "lasso"},
            {"params": [bias], "lam": 0},
        ]
        optimizer = tl.TLAMMOptimizer(groups, 0.04, tol=1e-8, history_size=history_size)

        def closure():
            loss = torch.nn.functional.binary_cross_entropy_with_logits(X @ torch.cat([first, second]) + bias, labels)
            loss.backward()
            return loss

        while not optimizer.finished:
            optimizer.step(closure)
        return torch.cat([first, second, bias]), optimizer.n_steps

    (plain, many), (learned, few) = ends(0), ends(20)
    torch.testing.assert_close(learned, plain, atol=1e-5, rtol=0)
    assert few * 3 < many


def test_a_model_too_large_for_the_host_takes_fewer_pairs_and_still_converges(monkeypatch):
    expected = Fit(penalty="lasso").run().weight.float()
    monkeypatch.setattr("torch_tlamm._optim.majoriser._MOST_ENTRIES", 1)
    torch.testing.assert_close(Fit(penalty="lasso", dtype=torch.float32).run().weight, expected, atol=1e-3, rtol=0)


def test_trials_without_gradients_take_the_same_steps():
    whole, lean = Fit().run(), Fit()
    lean.run(trial_closure=lambda: lean.loss(lean.weight))
    torch.testing.assert_close(lean.weight, whole.weight)


def test_separable_data_is_not_called_converged():
    with pytest.warns(tl.ConvergenceWarning, match="diverged"):
        fit = Fit(0.05, loss=lambda weight: torch.nn.functional.softplus(-X[:, 0].sign() * (X @ weight)).mean()).run()
    assert fit.optimizer.status == "diverged"


def test_changing_batches_are_still_noticed():
    generator = torch.Generator().manual_seed(0)
    fit = Fit()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(30):
            rows = torch.randperm(150, generator=generator)[:50]
            fit.loss = lambda weight, rows=rows: tl.CoxPartialLikelihood()(X[rows] @ weight, OUTCOME[rows])
            fit.run(1)
    assert any("mini-batches" in str(each.message) for each in said)
    assert fit.optimizer.status != "converged"


@pytest.mark.parametrize("change", ["loss", "weights"])
def test_a_change_between_steps_is_followed_without_notice(change):
    fit = Fit(penalty="lasso").run(8)
    if change == "loss":
        fit.loss = lambda weight: tl.CoxPartialLikelihood()(X[:100] @ weight, OUTCOME[:100]) + 1
    else:
        fit.weight.data.zero_()
    expected = Fit(penalty="lasso", loss=fit.loss).run()
    assert fit.run().optimizer.status == "converged"
    torch.testing.assert_close(fit.weight, expected.weight, atol=1e-3, rtol=0)


@pytest.mark.parametrize("steps", [1, 5, 14, 25])
def test_resumes_bit_for_bit(steps):
    first = Fit().run(steps)
    file = io.BytesIO()
    torch.save((first.weight, first.optimizer.state_dict()), file)
    pickled = pickle.dumps((first.weight, first.optimizer))
    first.run()
    loaded, unpickled = Fit(history_size=0), Fit()
    weight, state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    loaded.weight.data.copy_(weight)
    loaded.optimizer.load_state_dict(state)
    unpickled.weight, unpickled.optimizer = pickle.loads(pickled)
    for other in (loaded, unpickled):
        assert torch.equal(other.run().weight, first.weight)
        assert other.optimizer.n_steps == first.optimizer.n_steps


@pytest.mark.parametrize("history_size", [0, 10])
def test_a_restart_goes_back_to_the_lasso_and_ends_as_a_fresh_fit_does(history_size):
    fit = Fit(0.2, history_size=history_size).run()
    fit.optimizer.restart(0.15)
    assert (fit.optimizer.stage, fit.optimizer.status) == (1, "running")
    for lam, penalty in ((0.2, "lasso"), (0.15, "mcp")):
        expected = tl.fit(X, OUTCOME, lam, penalty=penalty, standardize=False).coef
        torch.testing.assert_close(fit.weight.detach(), expected, atol=2e-3, rtol=0)
        fit.run()
