"""Large working sets: the joint engine and its stores of columns, and how long jobs behave."""

import os
import signal
import subprocess
import sys
import warnings

import naive
import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

import torch_tlamm as tl
from torch_tlamm import _memory
from torch_tlamm._matrix.choose import open_matrix
from torch_tlamm._matrix.stores.host import HostStore
from torch_tlamm._solver.engines.joint.engine import JointEngine

X, OUTCOME = naive.full_cohort()
SLACK = 1.02e-5  # tol, and the round-off of products in float32


@pytest.fixture
def joint(monkeypatch):
    naive.solve_jointly(monkeypatch)


@pytest.fixture(scope="module")
def weak():
    return naive.weak_cohort(5000, 500, 100)


def test_correlated_columns_take_few_steps(weak):
    model = tl.fit(*weak, 0.001, penalty="lasso")
    assert (len(model.support) > 300, model.n_iter <= 40) == (True, True)
    assert naive.kkt(model, *weak) < SLACK
    path = tl.fit_path(*weak, np.geomspace(0.01, 0.001, 20), penalty="lasso")
    assert np.mean([each.n_iter for each in path[5:]]) <= 7


def test_folds_and_gammas_share_one_store_in_the_type_of_x(weak, monkeypatch):
    counts = np.digitize(weak[0], [0, 1.5]).astype(np.int8)
    stores = {}
    append = HostStore.append
    monkeypatch.setattr(HostStore, "append", lambda store, *new: (append(store, *new), stores.update({store: 0})))
    model = tl.fit_cv(counts, weak[1], lams=[0.01, 0.006, 0.004], gammas=[40, np.inf])
    (store,) = stores
    assert (store.buffer.dtype, len(store.buffer)) == (np.int8, len(model.support))
    assert naive.kkt(model, counts, weak[1]) < SLACK


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(naive.cohorts(40, 90), st.sampled_from(["lasso", "mcp", "scad"]), st.sampled_from([1.0, 0.5]), st.booleans())
def test_the_joint_engine_meets_the_kkt_conditions(joint, cohort, penalty, l1_ratio, standardize):
    rng, outcome = cohort
    X = rng.normal(size=(len(outcome), 12)) * rng.uniform(0.5, 2, 12) + rng.normal(size=(len(outcome), 1)) + 5
    factor = np.append(0.0, rng.uniform(0.5, 2, 11))
    offset = rng.normal(size=len(outcome)) / 3
    options = {"penalty_factor": factor, "offset": offset, "standardize": standardize, "l1_ratio": l1_ratio}
    model = tl.fit(X, outcome, 0.06, penalty=penalty, **options)
    assert naive.kkt(model, X, outcome, factor, offset, standardize) < SLACK


@pytest.mark.parametrize("form", [np.asarray, np.float32, sparse.csc_matrix], ids=["float64", "float32", "sparse"])
@pytest.mark.parametrize(
    "fit",
    [
        lambda X: tl.fit(X, OUTCOME, 0.0),
        lambda X: tl.fit(X, OUTCOME, 0.03, penalty="lasso", tol=1e-9),
        lambda X: tl.fit(X, OUTCOME, 0.05, penalty="lasso", feature_groups=np.arange(40) // 4),
        lambda X: tl.fit(X, OUTCOME, 0.1, algorithm="ilamm"),
        lambda X: tl.fit_cv(X, OUTCOME, 3, lams=[0.2, 0.1, 0.05], gamma=10),
        lambda X: tl.fit_ic(X, OUTCOME, lams=[0.2, 0.1]),
        lambda X: tl.fit_signature(X, OUTCOME, 2, folds=3, penalty="lasso"),
    ],
    ids=["unpenalised", "tight", "groups", "ilamm", "cv", "ic", "signature"],
)
def test_the_joint_engine_gives_the_models_of_the_newton_engine(fit, form, monkeypatch):
    features = form(X * (np.abs(X) > 0.3))
    expected = fit(features)
    naive.solve_jointly(monkeypatch)
    calls = []
    solve = JointEngine.solve
    monkeypatch.setattr(JointEngine, "solve", lambda *given: calls.append(1) or solve(*given))
    model = fit(features)
    assert calls
    torch.testing.assert_close(model.coef, expected.coef, atol=5e-4, rtol=0)
    columns = ["refit_coef", "refit_se"]
    tables = [each.summary(robust=True).sort_index()[columns] for each in (model, expected)]
    np.testing.assert_allclose(*tables, atol=1e-5)


def test_the_joint_engine_notices_separation(joint):
    separating = np.column_stack([-OUTCOME.time.numpy() * OUTCOME.event.numpy() + 9 * OUTCOME.event.numpy(), X])
    with pytest.warns(tl.ConvergenceWarning, match="diverged"):
        assert tl.fit(separating, OUTCOME, 0.1).status == "diverged"


@pytest.mark.parametrize("kind", ["int8", "float32", "sparse", "genotypes"])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_stores_multiply_as_numpy_does(kind, precision, engine, tmp_path):
    rng = np.random.default_rng(0)
    values = rng.binomial(2, 0.3, (2203, 21)).astype(float)
    features = {"sparse": sparse.csc_matrix(values), "float32": np.float32(values), "int8": np.int8(values)}.get(kind)
    if kind == "genotypes":
        features = tl.Genotypes(naive.write_bed(tmp_path / "g", values[:, 2:]), covariates=values[:, :2])
    store = open_matrix(features).new_store()
    index = rng.permutation(21)
    for part in np.split(index, [5]):
        store.append(part, values.mean(0)[part])
    store.keep(np.arange(1, 21))
    slots = rng.permutation(20)[:13]
    centred = (values[:, index[1:]] - store.centres)[:, slots]
    close = {"atol": 1e-9 if precision is np.float64 and store.in_float64 else 2e-3}
    for lines in (1, 3, 6, 9):
        weights = rng.normal(size=(lines, 2203)).astype(precision)
        np.testing.assert_allclose(store.products(slots, weights), weights @ centred, **close)
        np.testing.assert_allclose(store.products(slots, weights, squared=True), weights @ centred**2, **close)
        np.testing.assert_allclose(store.combine(slots, weights[:, :13]), weights[:, :13] @ centred.T, **close)
    rows = np.arange(0, 2203, 3)
    gram = store.gram(slots, 13, rows, np.ones(13), np.ones(len(rows)))
    np.testing.assert_allclose(np.tril(gram), np.tril(centred[rows].T @ centred[rows]), atol=1e-2)


def test_a_large_model_keeps_the_robust_errors_that_its_weights_call_for(joint, monkeypatch, tmp_path):
    expected = tl.fit(X, OUTCOME, 0.1).summary(robust=True)
    monkeypatch.setattr("torch_tlamm._selection.assemble._MOST_FOR_SANDWICH", 0)
    tl.fit(X, OUTCOME, 0.1).save(tmp_path / "model.pt")
    np.testing.assert_allclose(tl.load(tmp_path / "model.pt").summary(refit=True), expected, rtol=1e-6)


def test_a_large_model_is_saved_without_robust_errors_and_gives_them_on_request(joint, monkeypatch, tmp_path):
    unweighted = tl.Outcome(OUTCOME.event, OUTCOME.time)
    expected = tl.fit(X, unweighted, 0.1)
    tables = [expected.summary(refit=True), expected.summary(robust=True)]
    monkeypatch.setattr("torch_tlamm._selection.assemble._MOST_FOR_SANDWICH", 0)
    model = tl.fit(X, unweighted, 0.1)
    model.save(tmp_path / "model.pt")
    np.testing.assert_allclose(tl.load(tmp_path / "model.pt").summary(refit=True), tables[0], rtol=1e-6)
    np.testing.assert_allclose(model.summary(robust=True), tables[1], rtol=1e-6)
    with pytest.raises(ValueError, match="robust_covariance"):
        tl.load(tmp_path / "model.pt").summary(robust=True)


def test_a_job_that_cannot_fit_is_refused_before_it_reads_x(monkeypatch):
    monkeypatch.setattr(_memory, "available_memory", lambda: 10**7)
    wide = np.broadcast_to(np.nan, (len(OUTCOME), 10**6))
    with pytest.raises(MemoryError, match=r"5 folds would need 0.38 GB.*fewer folds"):
        tl.fit_cv(wide, OUTCOME)


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        ("4:memory:/job/step", "memory/job", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_active_file")),
    ],
)
def test_a_schedulers_limit_on_an_outer_group_counts(line, folder, files, tmp_path, monkeypatch):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / "own").write_text(line)
    for name, text in ((files[0], "9000"), (files[1], "5000"), ("memory.stat", f"{files[2]} 700")):
        (tmp_path / folder / name).write_text(text)
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_OWN_CGROUPS", tmp_path / "own")
    assert _memory.available_memory() == 4700


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_ulimit_counts():
    code = """
import psutil, resource
from torch_tlamm._memory import available_memory
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
print(available_memory())
"""
    assert 9e7 < int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout) <= 1e8


@pytest.fixture
def ctrl_c():
    """Python's own handler, which it leaves out when it is started with the signal ignored, as by `nohup ... &`."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_is_heard_inside_a_kernel(threads, two_threads, ctrl_c, monkeypatch):
    """The signal is sent at the kernel's first pause, so nothing is timed."""
    torch.set_num_threads(threads)
    features, outcome = naive.weak_cohort(3000, 400, 50)
    monkeypatch.setattr("torch_tlamm._jit.threads.raise_if_abandoned", lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        tl.fit(features, outcome, 0.0)


@pytest.mark.parametrize("fault", ["full", "damaged"])
def test_a_cache_that_fails_costs_only_a_compilation(fault, tmp_path):
    job = "import torch_tlamm as tl; print(float(tl.metrics.concordance_index([2, 1], tl.Outcome([1, 1], [1, 2]))))"
    full = "import resource as r, signal as s; s.signal(s.SIGXFSZ, s.SIG_IGN); r.setrlimit(r.RLIMIT_FSIZE, (9, 9)); "

    def run(code):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
        done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=environment)
        assert done.stdout.strip() == "1.0", done.stderr
        return done.stderr

    if fault == "full":
        assert "could not be kept" in run(full + job)
    else:
        run(job)
        for file in tmp_path.rglob("*.nb?"):
            file.write_bytes(file.read_bytes()[:40])
        assert ["compiling" in run(job) for _ in range(2)] == [True, False]


def test_progress_shows_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("torch_tlamm._progress.DELAY", 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tl.evaluate(X, OUTCOME, tl.fit, lam=0.1)
    shown = capsys.readouterr().err
    assert all(each in shown for each in ("evaluate: ", "pass 1 over X: ", "fit: ", " left"))


@pytest.mark.parametrize("n_columns", [2, 40])
def test_binary_columns_of_many_rows_converge_in_a_few_steps(engine, n_columns):
    """Sums of so many equal risks have far more round-off than those of distinct ones."""
    rng = np.random.default_rng(0)
    flags = rng.random((200_000, n_columns)) < 0.2
    wait = rng.exponential(30_000 / np.exp(flags[:, :2] @ [0.4, -0.3]))
    end = rng.integers(3000, 5000, len(wait))
    model = tl.fit(flags, tl.Outcome(wait <= end, np.minimum(wait.round(), end)), 0, max_iter=30)
    assert (model.status, model.n_iter < 15) == ("converged", True)
    np.testing.assert_allclose(model.coef[:2], [0.4, -0.3], atol=0.05)
