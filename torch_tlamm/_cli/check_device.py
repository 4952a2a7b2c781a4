"""`torch-tlamm check-device`: whether a GPU gives the CPU's models, and how much sooner."""

import platform
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from .. import __version__
from .._devices import usable
from .._inputs.checks import count
from .._model.model import CoxModel
from .._selection.cv import fit_cv
from .._selection.single import fit
from ..data import simulate
from .device_sweep import sweep

_EFFECTS_A_COLUMN = 0.1  # many weak ones, so that the working set is large enough for the device to solve it
_SPREAD = 0.8  # of the true log-hazards
_AGREEMENT = 1e-3  # in any coefficient; both fits stop at a KKT residual of 1e-5


def run(settings: dict[str, Any]) -> None:
    device = usable(settings["device"])
    n, p = (count(f"--{name}", settings[name], 20) for name in ("n", "p"))
    effects = np.random.default_rng(0).laplace(size=int(_EFFECTS_A_COLUMN * p))
    X, outcome, _ = simulate(n, p, coef=_SPREAD * effects / np.linalg.norm(effects))
    X = X.float()
    there = X.to(device)
    jobs: dict[str, Callable[..., CoxModel]] = {
        "one Lasso": partial(fit, outcome=outcome, lam=n**-0.5, penalty="lasso", progress=False),
        "Lasso by cross-validation": partial(fit_cv, outcome=outcome, penalty="lasso", progress=False),
    }
    kind = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"torch_tlamm {__version__} with torch {torch.__version__}, on {platform.platform()} and {kind}.")
    print(f"{n:,} rows and {p:,} columns in float32, on {torch.get_num_threads()} CPU threads and on {device}.")
    print(f"{'fit':26}{'features':>9}{'CPU, s':>9}{'device, s':>11}{'speed-up':>10}{'largest difference':>20}")
    gaps = []
    for name, job in jobs.items():
        expected, on_cpu = _timed(job, X)
        model, on_device = _timed(job, there)
        gaps.append(float((model.coef.cpu() - expected.coef).abs().max()) if model.status == "converged" else np.inf)
        times = f"{on_cpu:9.2f}{on_device:11.2f}{on_cpu / on_device:10.1f}"
        print(f"{name:26}{len(expected.support):9}{times}{gaps[-1]:20.1e}", flush=True)
    print(f"\n{'small call':34}largest difference")
    for name, found in sweep(device):
        gaps.append(found if isinstance(found, float) else np.inf)
        print(f"{name:34}{f'{found:.1e}' if isinstance(found, float) else repr(found)}", flush=True)
    if not np.max(gaps) <= _AGREEMENT:
        raise ValueError(f"The fits on {device} do not agree with the CPU's. Use the CPU, and report this table.")
    print(f"The fits agree, to within {_AGREEMENT:g}.")


def _timed(job: Callable[..., CoxModel], X: torch.Tensor) -> tuple[CoxModel, float]:
    """Return the model and the second run's seconds, since the first may compile."""
    job(X)
    began = time.perf_counter()
    model = job(X)
    return model, time.perf_counter() - began
