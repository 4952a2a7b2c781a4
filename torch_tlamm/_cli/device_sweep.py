"""Small runs of the public calls, each of which must give on a device what it gives on the CPU."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import Trainer
from torch import Tensor

from .._assessment.evaluate import evaluate
from .._assessment.inference import infer
from .._cox.loss import CoxPartialLikelihood
from .._cox.outcome import Outcome
from .._deep.head import fit_head
from .._optim.optimizer import TLAMMOptimizer
from .._selection.auto import fit_auto
from .._selection.causes import fit_causes
from .._selection.cv import fit_cv
from .._selection.ic import fit_ic
from .._selection.path import fit_path
from .._selection.signature import fit_signature
from .._selection.single import fit
from .._solver.engines.choose import forcing_the_device
from ..data import from_records, simulate
from ..lightning import CoxModule, LamSearch, SurvivalDataModule, cross_validate
from ..metrics import concordance_index

_ROWS = 200
_COLUMNS = 24
_LAM = 0.08
_LAMS = [2 * _LAM, _LAM]
_TIMES = [0.2, 0.6]


def _by_optimizer(X: Tensor, outcome: Outcome, history_size: int) -> Tensor:
    weight = X.new_zeros(X.shape[1]).requires_grad_()
    optimizer = TLAMMOptimizer([weight], _LAM, "lasso", history_size=history_size)
    outcome = outcome.to(X.device)

    def closure() -> Tensor:
        loss = CoxPartialLikelihood()(X @ weight, outcome)
        loss.backward()
        return loss

    while not optimizer.finished:
        optimizer.step(closure)
    return weight.detach()


def _from_records(device: torch.device, outcome: Outcome) -> Tensor:
    subject = np.arange(_ROWS)
    time = outcome.time.numpy()
    records = pd.DataFrame({"subject": subject, "time": time * (subject % 5) / 5, "code": subject % 4})
    X, rows = from_records(records, Outcome(outcome.event, time, subject=subject))
    return fit(X, rows, 0, device=device).predict(X)


def _trainer_settings(device: torch.device) -> dict[str, Any]:
    is_known = device.type in ("cpu", "cuda", "mps")
    devices = [device.index or 0] if device.type == "cuda" else 1
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return {"accelerator": device.type if is_known else "auto", "devices": devices, **silent}


def _by_search(X: Tensor, outcome: Outcome) -> Tensor:
    module = CoxModule(_COLUMNS, penalty="lasso", history_size=20)
    trainer = Trainer(max_epochs=1000, callbacks=[LamSearch(factor=0.4, patience=1)], **_trainer_settings(X.device))
    trainer.fit(module, SurvivalDataModule(X.cpu(), outcome, val_fraction=0.25))
    return module.coef


def _cross_validated(X: Tensor, outcome: Outcome) -> Tensor:
    """Return the held-out scores of a network whose steps are so small that round-off cannot part two devices."""
    rows = list(zip(X.cpu(), outcome.event, outcome.time, strict=True))
    settings = {"max_epochs": 1, **_trainer_settings(X.device)}

    def make_module() -> CoxModule:
        return CoxModule(4, _LAM / 4, "lasso", encoder=torch.nn.Linear(_COLUMNS, 4), lr=1e-5)

    return torch.as_tensor(cross_validate(make_module, rows, 2, settings, progress=False).scores)


def _calls(outcome: Outcome) -> dict[str, Callable[[Tensor], Any]]:
    """Return the calls by name. Each takes X, wherever it lies."""
    quiet: dict[str, Any] = {"progress": False}
    place = torch.arange(_ROWS)
    event = outcome.event
    time = outcome.time
    messy = Outcome(event, time, time * (place % 3) / 4, place % 2, 1 + place % 4 / 4)
    competing = ~event & (place % 2 == 0)
    status = event + 2 * competing
    pairs = torch.arange(_COLUMNS) // 2

    def head(X: Tensor) -> Tensor:
        batches = [[(X[rows], event[rows], time[rows])] for rows in (slice(140), slice(140, None))]
        return fit_head(torch.nn.Identity(), *batches, lam=_LAM).predict_survival(X, _TIMES)

    def repeated(X: Tensor, times: int) -> Tensor:
        """Return the coefficients from so many copies of the rows, by the route of a large fit."""
        index = place.repeat(times)
        copies = Outcome(event[index], time[index], strata=index % 2)
        with forcing_the_device():
            return fit_cv(X.repeat(times, 1), copies, place.repeat(times) % 3, lams=_LAMS, gamma=10, **quiet).coef

    return {
        "fit and its curves": lambda X: fit(X, outcome, _LAM).predict_survival(X, _TIMES),
        "late entry, strata and weights": lambda X: fit(X, messy, _LAM).coef,
        "competing events": lambda X: fit(X, Outcome(event, time, competing=competing), _LAM).coef,
        "groups": lambda X: fit(X, outcome, _LAM, feature_groups=pairs).coef,
        "integer features": lambda X: fit(X.cpu().to(torch.int8), outcome, _LAM).predict(X.to(torch.int8)),
        "fit_path": lambda X: fit_path(X, outcome, _LAMS, **quiet).coefs,
        "fit_cv": lambda X: fit_cv(X, outcome, 3, **quiet).coef,
        "fit_cv in one batch": lambda X: repeated(X, 1),
        "fit_cv with a shared Hessian": lambda X: repeated(X, 25),
        "fit_ic": lambda X: fit_ic(X, outcome, **quiet).coef,
        "fit_auto": lambda X: fit_auto(X, outcome, pairs < 3, folds=3, **quiet).predict(X),
        "fit_signature": lambda X: fit_signature(X, outcome, 3, folds=3, **quiet).coef,
        "fit_causes": lambda X: fit_causes(X, status, time, fit, lam=_LAM).predict_incidence(X, _TIMES, 1),
        "fit_head": head,
        "predict_interval": lambda X: torch.stack(fit(X, outcome, 0).predict_interval(X, _TIMES)),
        "evaluate": lambda X: evaluate(X, outcome, fit, folds=3, lam=_LAM, **quiet).concordance,
        "infer": lambda X: infer(X, outcome, [0], **quiet)["coef"].tolist(),
        "concordance_index": lambda X: concordance_index(X[:, 0], outcome),
        "TLAMMOptimizer": lambda X: _by_optimizer(X, outcome, 0),
        "TLAMMOptimizer with a history": lambda X: _by_optimizer(X, outcome, 20),
        "from_records": lambda X: _from_records(X.device, outcome),
        "LamSearch": lambda X: _by_search(X, outcome),
        "cross_validate": lambda X: _cross_validated(X, outcome),
    }


@contextmanager
def _silence() -> Iterator[None]:
    """Keep warnings and Lightning's notices out of the table."""
    earlier = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(earlier)


def sweep(device: torch.device) -> Iterator[tuple[str, float | Exception]]:
    """Yield each call's name with the largest difference from the CPU's result, or with the error that it raised."""
    X, outcome, _ = simulate(_ROWS, _COLUMNS, coef=[1, -1, 0.8])
    X = X.float()
    for name, call in _calls(outcome).items():
        found: float | Exception
        try:
            with _silence():
                expected, result = (torch.as_tensor(call(each)).cpu().double() for each in (X, X.to(device)))
            found = float((result - expected).abs().max())
        except (RuntimeError, TypeError, ValueError) as error:
            found = error
        yield name, found
