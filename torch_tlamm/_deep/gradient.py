"""What the encoder is trained on, and its exact gradient over a cohort too large for one backward pass."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .._cox.head import CoxHead
from .._cox.loss import CoxPartialLikelihood
from .._cox.memory import Encoded
from .._cox.outcome import mass_of, total_mass_of
from .._cox.outcome_edits import without_subjects
from .._devices import without_autocast
from .._inputs.checks import to_tensor, wide_dtype
from .._inputs.types import Ties
from .._ranks import average_
from .cohort import DEAD_DEVIATION, Rows

_SWEEPS_AGREE = 0.05  # relative; more than a device's own randomness in half precision


def join(batches: list[Encoded], distributed: bool, may_repeat: bool = False) -> tuple[Tensor, Rows]:
    """Return all batches' features and rows. With `may_repeat`, two ranks may have drawn the same subject."""
    if not batches:
        raise ValueError("The training loader gave no batch. Each rank needs at least one subject.")
    chunks, outcomes, offsets, _ = zip(*batches, strict=True)
    features = chunks[0] if len(chunks) == 1 else torch.cat(chunks)
    try:
        return features, Rows(outcomes, distributed, offsets)
    except ValueError:
        if not may_repeat:
            raise
        return features, Rows([without_subjects(each) for each in outcomes], distributed, offsets)


def parameters_of(optimizer: torch.optim.Optimizer) -> list[Tensor]:
    return [param for group in optimizer.param_groups for param in group["params"]]


def encoder_loss(features: Tensor, rows: Rows, head: CoxHead, probe: Tensor, probe_weight: float, ties: Ties) -> Tensor:
    """Return the sparse head's loss with its weight held fixed, plus a dense probe's.

    A zero in the head sends its feature no gradient, so it could never become useful; the probe sends one to all.
    Features are standardised inside the graph, so that scaling them up gains nothing.
    """
    loss = CoxPartialLikelihood(ties).eval()  # whose advice on small batches is for a module of the user's own
    outcome = rows.outcome
    with without_autocast(features.device):
        features = rows.gather(features.to(wide_dtype(features.dtype, head.weight.dtype)))
        weights = [weight.to(features.dtype) for weight in (head.weight.detach(), probe)]
        if head.standardize and total_mass_of(outcome):
            share = to_tensor(mass_of(outcome) / total_mass_of(outcome), features.device, features.dtype)
            pivot = features.detach()[int(mass_of(outcome).argmax())]  # so that a constant column centres to exactly 0
            features = features - (pivot + (features.detach() - pivot).T @ share)  # no shift changes the loss
            variance = (features * features).T @ share
            multiplier = variance.masked_fill(variance < DEAD_DEVIATION**2, math.inf).rsqrt()
            weights = [weight * multiplier for weight in weights]
        sparse, dense = (rows.with_offset(features @ weight) for weight in weights)
        return loss(sparse, outcome) + probe_weight * loss(dense, outcome)


def dense_loss(features: Tensor, rows: Rows, head: CoxHead, probe: Tensor, n_covariates: int, ties: Ties) -> Tensor:
    """Return the loss of the probe as an ordinary dense head.

    Covariates keep the coefficients that the sparse head has.
    """
    with without_autocast(features.device):
        features = rows.gather(features.to(wide_dtype(features.dtype, head.weight.dtype)))
        width = len(probe) - n_covariates
        weight = torch.cat([probe[:width].to(features.dtype), head.coef[width:].to(features.dtype)])
        loss = CoxPartialLikelihood(ties).eval()
        return loss(rows.with_offset(features @ weight), rows.outcome)


@contextmanager
def _repeatable_dropout(encoder: nn.Module) -> Iterator[None]:
    """Switch off a recurrent layer's dropout meanwhile, since cuDNN's own random state for it cannot be put back."""
    was_enabled = torch.backends.cudnn.enabled
    has_own_state = any(isinstance(each, nn.RNNBase) and each.dropout for each in encoder.modules())
    torch.backends.cudnn.enabled = was_enabled and not has_own_state
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = was_enabled


def backward_in_chunks(
    encoder: nn.Module,
    encode: Callable[[], Iterable[Encoded]],
    loss_of: Callable[[list[Encoded]], Tensor],
    scale: Callable[[Tensor], Tensor],
) -> Tensor:
    """Backpropagate a loss of all batches' features while holding the graph of one batch at a time.

    The first sweep keeps no graph and gives the loss's gradient in the features. The second repeats it, dropout masks
    included, and sends each batch its part.
    """
    with _repeatable_dropout(encoder):
        with _rehearsal(encoder), torch.no_grad():
            batches = list(encode())
        torch.clear_autocast_cache()  # casts made without a graph must not be reused with one
        chunks = [batch.features.detach().to(wide_dtype(batch.features.dtype)).requires_grad_() for batch in batches]
        loss = loss_of([batch._replace(features=chunk) for batch, chunk in zip(batches, chunks, strict=True)])
        scale(loss).backward()
        for (again, *_), chunk in zip(encode(), chunks, strict=True):
            if again.shape != chunk.shape or (again - chunk).detach().abs().max() > _SWEEPS_AGREE * chunk.abs().max():
                raise RuntimeError(
                    "exact_gradient needs the training set to give the same items twice in a row. Let its augmentation "
                    "draw from the global generators, not from one of its own."
                )
            assert chunk.grad is not None
            again.backward(chunk.grad.to(again.dtype))
            torch.clear_autocast_cache()
        return loss.detach()


def average_gradients(params: Iterable[Tensor]) -> None:
    """Over ranks, in one exchange. A parameter that no rank reached keeps no gradient."""
    params = list(params)
    dtype = wide_dtype(*(param.dtype for param in params))
    parts = [(torch.zeros_like(param) if param.grad is None else param.grad).flatten().to(dtype) for param in params]
    reached = torch.tensor([param.grad is not None for param in params], dtype=dtype, device=params[0].device)
    *means, reached = average_(torch.cat([*parts, reached])).split([*map(len, parts), len(params)])
    for param, mean, used in zip(params, means, reached.tolist(), strict=True):
        param.grad = mean.view(param.shape).to(param.dtype) if used else None


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Use evaluation mode and no graph meanwhile, after which each submodule gets its own mode back."""
    modes = [(each, each.training) for each in module.modules()]
    module.eval()
    torch.clear_autocast_cache()  # it would hide the optimizer's last update
    try:
        with torch.no_grad():
            yield
    finally:
        torch.clear_autocast_cache()
        for each, mode in modes:
            each.training = mode


@contextmanager
def _rehearsal(encoder: nn.Module) -> Iterator[None]:
    """Leave no trace in the random generators or in buffers such as batch norm's."""
    device = next(encoder.parameters()).device
    buffers = [(buffer, buffer.clone()) for buffer in encoder.buffers()]
    on_cpu = device.type == "cpu"
    with torch.random.fork_rng([] if on_cpu else [device], device_type="cuda" if on_cpu else device.type):
        yield
    for buffer, saved in buffers:
        buffer.copy_(saved)
