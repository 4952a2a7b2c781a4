"""Slow, obvious formulas and stored reference values. Nothing here calls the package's numerics."""

import json
from pathlib import Path

import numpy as np
import torch
from hypothesis import strategies as st

import torch_tlamm as tl

ROOT = Path(__file__).parent.parent
R = json.loads((ROOT / "tests/reference/r.json").read_text())
R_X = np.array(R["X"])
R_IDS = ["-".join([case["ties"], *(k for k in ("strata", "weights", "start") if case[k])]) for case in R["cox"]]


def r_outcome(start=False, strata=False, weights=False, **_):
    data = R["data"]
    extras = (data[name] if on else None for name, on in (("start", start), ("stratum", strata), ("weight", weights)))
    return tl.Outcome(data["event"], data["time"], *extras)


def columns(outcome):
    n = len(outcome)
    start = np.full(n, -1.0) if outcome.start is None else outcome.start.numpy()
    strata = np.zeros(n) if outcome.strata is None else outcome.strata
    weight = np.ones(n) if outcome.weight is None else outcome.weight.numpy()
    return outcome.event.numpy(), outcome.time.numpy(), start, strata, weight


def mass(outcome):
    _, time, start, _, weight = columns(outcome)
    if outcome.subject is None or outcome.start is None:
        return weight
    span = (time - start) * (weight > 0)
    totals = np.array([span[outcome.subject == label].sum() for label in outcome.subject])
    return weight * span / np.where(totals > 0, totals, 1)


def log_observed(outcome):
    """By row: the log of the chance of being uncensored and having entered, just before its time."""
    event, time, start, strata, weight = columns(outcome)
    censored, logs = ~event & ~outcome.competing.numpy(), np.zeros(len(time))
    for stratum in set(strata):
        own = (strata == stratum) & (weight > 0)
        steps = [(t, (own & censored & (time == t)).sum(), 1) for t in set(time[own & censored])]
        if start[weight > 0].max(initial=-1) > time[weight > 0].min(initial=time.max()):
            steps += [(t, (own & (start == t)).sum(), -1) for t in set(start[own])]
        for t, leaving, sign in steps:
            if staying := (own & (start < t) & (time > t)).sum():
                logs[own & (time > t)] += sign * np.log(staying / (staying + leaving))
    return logs


def summed_loss(eta, outcome, ties="efron"):
    event, time, start, strata, weight = columns(outcome)
    total, w = eta[:0].sum(), torch.tensor(weight, dtype=eta.dtype)
    logs = None if outcome.competing is None else log_observed(outcome)
    for stratum, t in {(s, t) for s, t, e, m in zip(strata, time, event, weight, strict=True) if e and m}:
        share = 1.0 * ((strata == stratum) & (start < t) & (t <= time) & (weight > 0))
        dying = (share > 0) & event & (time == t)
        if logs is not None:
            share += np.exp(logs[dying][0] - logs) * (outcome.competing.numpy() & (strata == stratum) & (time < t))
        for k in range(dying.sum()):
            left = w * torch.tensor(share - dying * (k / dying.sum() if ties == "efron" else 0.0))
            total = total + w[dying].mean() * (eta + left.log())[left > 0].logsumexp(0)
        total = total - (w * eta)[dying].sum()
    return total


def slope(t, lam, penalty, gamma):
    if penalty == "lasso" or gamma == np.inf:
        return lam + 0 * t
    if penalty == "mcp":
        return np.maximum(lam - t / gamma, 0)
    return np.where(t <= lam, lam, np.maximum(gamma * lam - t, 0) / (gamma - 1))


def kkt(model, X, outcome, factor=1.0, offset=0.0, standardize=True, stage_one=False):
    """The model's KKT residual over all columns."""
    X, m = np.asarray(X, dtype=float), mass(outcome)
    X = X - X[m.argmax()]
    X = X - np.average(X, 0, m)
    scale = np.sqrt(np.average(X**2, 0, m)) if standardize else np.ones(X.shape[1])
    scale[scale == 0] = 1
    b = (model.coef_stage_one if stage_one else model.coef).cpu().double().numpy() * scale
    eta = torch.tensor(X / scale @ b + offset, requires_grad=True)
    summed_loss(eta, outcome, model.ties).backward()
    g = eta.grad.numpy() @ X / scale / m.sum() + model.lam * (1 - model.l1_ratio) * factor * b
    l1 = model.lam * model.l1_ratio * factor
    pull = slope(np.abs(b), l1, "lasso" if stage_one else model.penalty, model.gamma)
    return np.where(b == 0, np.maximum(np.abs(g) - l1, 0), np.abs(g + pull * np.sign(b))).max()


def pairs(score, outcome):
    event, time, start, strata, weight = columns(outcome)
    concordant = comparable = 0.0
    for i in np.flatnonzero(event):
        other = (strata == strata[i]) & (start < time[i]) & ((time > time[i]) | ((time == time[i]) & ~event))
        comparable += weight[i] * weight[other].sum()
        concordant += weight[i] * (weight * ((score < score[i]) + (score == score[i]) / 2))[other].sum()
    return concordant, comparable


def messy(rng, n, start=True, strata=True, weight=True, grid=12):
    """An outcome with ties, and as asked late entry, text strata and weights of which some are 0."""
    time = rng.integers(1, grid + 1, n).astype(float)
    return tl.Outcome(
        rng.random(n) < 0.7,
        time,
        np.floor(time * rng.random(n)) if start else None,
        rng.choice(["u", "v", "w"], n) if strata else None,
        rng.uniform(0.2, 3, n) * (rng.random(n) > 0.1) if weight else None,
    )


@st.composite
def cohorts(draw, smallest=1, largest=60):
    """A generator and an outcome of any kind."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    kinds = [draw(st.booleans()) for _ in range(3)]
    return rng, messy(rng, draw(st.integers(smallest, largest)), *kinds, grid=draw(st.sampled_from([3, 12, 1000])))


def full_cohort(n=150, p=40, seed=0):
    """Start-stop rows of subjects with ties, strata and weights, and a signal in the first columns."""
    X, outcome, _ = tl.data.simulate(n, p, seed=seed, coef=[1, -1, 0.8], visits=3)
    subject = outcome.subject
    weight = np.random.default_rng(seed).uniform(0.5, 2, n)[subject]
    time = np.ceil(outcome.time.numpy() * 40) / 40
    return X.numpy(), tl.Outcome(outcome.event, time, outcome.start, np.array(["x", "y"])[subject % 2], weight, subject)


def solve_jointly(monkeypatch):
    """Small cohorts then take the route of large ones: one store of columns, and one model of the curvature."""
    for name in ("MOST_COPIED", "LEAST_SHARING_ROWS", "LEAST_JOINT_NONZEROS", "LEAST_JOINT_WORK", "MOST_FOR_OWN_REFIT"):
        monkeypatch.setattr(f"torch_tlamm._solver.engines.choose.{name}", 0)


def solve_on_device(monkeypatch, shares_hessian=False):
    """Small cohorts then take the route of large ones on a GPU: all folds, gammas and lams in one batch."""
    monkeypatch.setattr("torch_tlamm._devices.AS_DEVICE", True)
    monkeypatch.setattr("torch_tlamm._solver.engines.choose.LEAST_DEVICE_WORK", 0)
    if shares_hessian:
        monkeypatch.setattr("torch_tlamm._solver.engines.batched.engine.LEAST_SHARING_ROWS", 0)


def write_bed(stem, calls, **properties):
    """By another library, from (samples, variants) counts of the first allele with NaN for a missing call."""
    from bed_reader import to_bed

    n, p = calls.shape
    given = {"iid": [f"S{i}" for i in range(n)], "sid": [f"rs{j}" for j in range(p)], "chromosome": ["1"] * p}
    given |= {"allele_1": ["A"] * p, "allele_2": ["G"] * p, "bp_position": np.arange(p) + 1}
    to_bed(f"{stem}.bed", np.ascontiguousarray(calls, float), given | properties)
    return f"{stem}.bed"


def weak_cohort(n, p, effects, seed=0):
    """Columns that share five factors, many weak effects, and few events with ties."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 5)) @ rng.normal(size=(5, p)) / 5**0.5 + rng.normal(size=(n, p))
    score = X[:, :effects] @ rng.laplace(size=effects)
    wait = rng.exponential(np.exp(-0.8 * score / score.std()))
    end = np.quantile(wait, 0.2)
    return X, tl.Outcome(wait < end, np.ceil(np.minimum(wait, end) / end * 60))
