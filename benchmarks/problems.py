"""The benchmark's problems, and a KKT check that shares no code with the package."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import torch_tlamm as tl
from torch_tlamm.data._simulate import draw_outcome

NAMES = ("300x2400", "400x800-ar", "table", "500x20000", "1000x100000", "50000x200", "start-stop", "sparse")
FOR_DEFAULT_CALLS = ("table", "500x20000", "2000x5000", "20000x300")
GAMMA = 3.0
GROUP = 4  # neighbouring columns


@dataclass
class Problem:
    """Columns have variance 1, so every solver has the same objective with its own scaling off."""

    X: Any
    event: np.ndarray
    time: np.ndarray
    start: np.ndarray | None = None
    strata: np.ndarray | None = None
    weight: np.ndarray | None = None

    def lams(self) -> dict[str, np.ndarray]:
        """By job."""
        n, p = self.X.shape
        one = 0.8 * math.sqrt(math.log(p) / n)
        largest = np.abs(self.gradients(np.zeros((1, p)), "efron")).max()
        path, deep = np.geomspace(largest, one, 50), np.geomspace(largest, largest / 10, 50)
        single = np.array([one])
        top = group_norms(self.gradients(np.zeros((1, p)), "efron")).max() / math.sqrt(GROUP)
        groups = np.geomspace(top, top / 4, 50)
        return {
            "lasso": single,
            "mcp": single,
            "path": path,
            "deep": deep,
            "mcp_path": path,
            "cv": path,
            "groups": groups,
        }

    def gradients(self, coefs: np.ndarray, ties: str) -> np.ndarray:
        weight = np.ones(len(self.time)) if self.weight is None else self.weight
        residuals = [self._residual(eta, weight, ties) for eta in (self.X @ coefs.T).T]
        return (self.X.T @ np.array(residuals).T).T / weight.sum()

    def kkt(self, coefs: np.ndarray, lams: np.ndarray, gamma: float, ties: str) -> float:
        """The largest KKT residual over all columns and lams."""
        gradient, slope = self.gradients(coefs, ties), np.maximum(lams[:, None] - np.abs(coefs) / gamma, 0)
        return float(np.where(coefs == 0, np.abs(gradient) - slope, np.abs(gradient + slope * np.sign(coefs))).max())

    def group_kkt(self, coefs: np.ndarray, lams: np.ndarray) -> float:
        gradient, norms, l1 = self.gradients(coefs, "efron"), group_norms(coefs), lams[:, None] * math.sqrt(GROUP)
        pull = l1 * coefs / np.maximum(norms, 1e-300).repeat(GROUP, 1)
        return float((group_norms(gradient + pull) - l1 * (norms == 0)).max())

    def _residual(self, eta: np.ndarray, weight: np.ndarray, ties: str) -> np.ndarray:
        residual, strata = np.zeros(len(eta)), np.zeros(len(eta)) if self.strata is None else self.strata
        for stratum in np.unique(strata):
            rows = strata == stratum
            w, event, time = weight[rows], self.event[rows], self.time[rows]
            risk = w * np.exp(eta[rows] - eta[rows].mean())
            times, group, size = np.unique(time[event], return_inverse=True, return_counts=True)
            high = times.searchsorted(time, "right")
            low = np.zeros_like(high) if self.start is None else times.searchsorted(self.start[rows], "right")
            change = np.bincount(high, risk, len(times) + 1) - np.bincount(low, risk, len(times) + 1)
            at_risk, tied = change[:0:-1].cumsum()[::-1], np.bincount(group, risk[event])
            slot = np.repeat(np.arange(len(times)), size)
            fraction = (np.arange(len(slot)) - (size.cumsum() - size)[slot]) / size[slot] * (ties == "efron")
            jump = (np.bincount(group, w[event]) / size)[slot] / (at_risk[slot] - fraction * tied[slot])
            hazard = np.append(0, np.bincount(slot, jump).cumsum())
            part = risk * (hazard[high] - hazard[low])
            part[event] -= risk[event] * np.bincount(slot, jump * fraction)[group] + w[event]
            residual[rows] = part
        return residual

    def write(self, folder: Path) -> None:
        """Raw little-endian arrays, which R reads as easily as NumPy."""
        arrays = {name: getattr(self, name) for name in ("event", "time", "start", "strata", "weight")}
        arrays |= {
            "shape": np.array(self.X.shape),
            "group": np.array([GROUP]),
            **{f"lams_{job}": lams for job, lams in self.lams().items()},
        }
        if sparse.issparse(self.X):
            arrays |= {"data": self.X.data, "indices": self.X.indices, "indptr": self.X.indptr}
        else:
            arrays["X"] = self.X.T
        for name, values in arrays.items():
            if values is not None:
                np.ascontiguousarray(values, dtype="<f8").tofile(folder / name)


def group_norms(values: np.ndarray) -> np.ndarray:
    return np.linalg.norm(values.reshape(len(values), -1, GROUP), axis=2)


def read_cohort(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A CSV file with columns `time`, `event` and numeric features."""
    table = pd.read_csv(path)
    return (
        table.drop(columns=["time", "event"]).to_numpy(float),
        table["event"].to_numpy(bool),
        table["time"].to_numpy(float),
    )


def make(name: str, table: Path | None = None) -> Problem:
    rng = np.random.default_rng(2027)
    if name == "sparse":
        X = sparse.random(5000, 200_000, 0.01, "csc", random_state=rng, data_rvs=rng.standard_normal)
        X.data /= np.repeat(np.sqrt(X.power(2).mean(0).A1 - X.mean(0).A1 ** 2), np.diff(X.indptr))
        outcome = draw_outcome(X[:, :10] @ np.full(10, 0.3), rng)
        return Problem(X, outcome.event.numpy(), outcome.time.numpy())
    if name == "table":
        problem = Problem(*read_cohort(table))
    elif name == "start-stop":
        X = rng.standard_normal((100_000, 1000))
        start = rng.integers(0, 2000, len(X)).astype(float)
        wait, span = np.ceil(rng.exponential(1000 * np.exp(-0.3 * X[:, :10].sum(1)))), rng.integers(50, 600, len(X))
        problem = Problem(
            X,
            wait <= span,
            start + np.minimum(wait, span),
            start,
            rng.integers(0, 5, len(X)),
            rng.uniform(0.5, 1.5, len(X)),
        )
    else:
        n, p = map(int, name.removesuffix("-ar").split("x"))
        X, outcome, _ = tl.data.simulate(n, p, "autoregressive" if name.endswith("-ar") else "independent", seed=2027)
        problem = Problem(X.numpy(), outcome.event.numpy(), outcome.time.numpy())
    share = np.ones(len(problem.X)) if problem.weight is None else problem.weight
    problem.X -= share @ problem.X / share.sum()
    problem.X /= np.sqrt(np.einsum("i,ij,ij->j", share, problem.X, problem.X) / share.sum())
    return problem
