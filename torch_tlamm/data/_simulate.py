"""The TLAMM paper's simulations."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cox.outcome import Outcome
from .._inputs import Array, choice, count, finite_vector

DESIGNS = ("independent", "constant", "autoregressive")


def simulate(
    n: int, p: int, design: str = "independent", seed: int = 0, *, coef: Any = None
) -> tuple[Tensor, Outcome, Tensor]:
    """Normal features, their outcome and the true coefficients, in float64.

    The hazard is exp(x'coef). Censoring is exponential with mean U exp(x'coef), U uniform on [2, 3].

    Args:
        design: "independent", "constant" (correlation 0.5) or "autoregressive" (correlation 0.95^|i - j|).
        seed: the only source of randomness; global generators are not touched.
        coef: the leading coefficients, with zeros after them. By default ten of 0.8.
    """
    n, p, design = count("n", n), count("p", p), choice("design", design, DESIGNS)
    leading = np.full(min(p, 10), 0.8) if coef is None else finite_vector("coef", coef)
    if len(leading) > p:
        raise ValueError(f"coef has {len(leading)} values, but p is {p}.")
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    if design == "constant":
        X += rng.standard_normal((n, 1))
        X *= math.sqrt(0.5)
    elif design == "autoregressive":
        for j in range(1, p):
            X[:, j] = 0.95 * X[:, j - 1] + math.sqrt(1 - 0.95**2) * X[:, j]
    truth = np.zeros(p)
    truth[: len(leading)] = leading
    outcome = draw_outcome(X[:, : len(leading)] @ truth[: len(leading)], rng)
    return torch.from_numpy(X), outcome, torch.from_numpy(truth)


def draw_outcome(log_hazard: Array, rng: np.random.Generator) -> Outcome:
    failure = rng.exponential(np.exp(-log_hazard))
    censoring = rng.exponential(rng.uniform(2, 3, len(log_hazard)) * np.exp(log_hazard))
    return Outcome(failure <= censoring, np.minimum(failure, censoring))
