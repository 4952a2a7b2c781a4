"""Small runs of the public calls, each of which must give on a device what it gives on the CPU."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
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
from .._warnings import muted
from ..data import simulate
from ..metrics import concordance_index

_ROWS = 200
_COLUMNS = 24
_LAM = 0.08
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


def _calls(outcome: Outcome) -> dict[str, Callable[[Tensor], Any]]:
    """Each takes X, wherever it lies."""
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

    return {
        "fit and its curves": lambda X: fit(X, outcome, _LAM).predict_survival(X, _TIMES),
        "late entry, strata and weights": lambda X: fit(X, messy, _LAM).coef,
        "competing events": lambda X: fit(X, Outcome(event, time, competing=competing), _LAM).coef,
        "groups": lambda X: fit(X, outcome, _LAM, feature_groups=pairs).coef,
        "integer features": lambda X: fit(X.cpu().to(torch.int8), outcome, _LAM).predict(X.to(torch.int8)),
        "fit_path": lambda X: fit_path(X, outcome, [2 * _LAM, _LAM], **quiet).coefs,
        "fit_cv": lambda X: fit_cv(X, outcome, 3, **quiet).coef,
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
    }


def sweep(device: torch.device) -> Iterator[tuple[str, float | Exception]]:
    """Yield each call's name with the largest difference from the CPU's result, or with the error that it raised."""
    X, outcome, _ = simulate(_ROWS, _COLUMNS, coef=[1, -1, 0.8])
    X = X.float()
    for name, call in _calls(outcome).items():
        found: float | Exception
        try:
            with muted():
                expected, result = (torch.as_tensor(call(each)).cpu().double() for each in (X, X.to(device)))
            found = float((result - expected).abs().max())
        except (RuntimeError, TypeError, ValueError) as error:
            found = error
        yield name, found
