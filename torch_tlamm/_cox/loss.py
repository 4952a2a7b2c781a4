"""`CoxPartialLikelihood`: the loss as an autograd function."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from .._defaults import DEFAULT_TIES
from .._devices import on_host
from .._inputs.checks import choice, count, wide_dtype
from .._inputs.types import Ties, Values
from .._ranks import GatherRows, gather_objects, world_size
from .._warnings import warn
from . import kernels
from .likelihood import likelihood_of
from .memory import Encoded, RecentBatches, has_comparison
from .outcome import Outcome, arguments_of, by_ticket, from_arguments, risk_sets_of, ticket_of, total_mass_of
from .outcome_arguments import as_outcome
from .outcome_edits import concatenate
from .risk_sets import TIES
from .transforms import Derivative, as_operator, under_torch_func

_NO_GRADIENT = (
    "A training batch gave the Cox loss no gradient, since no event in it has another row in its risk set. If that is "
    "usual, as with one subject a batch, nothing is learned, and accumulating gradients does not help. Raise the batch "
    "size, or keep one CoxPartialLikelihood(memory=64) for all steps."
)


class CoxPartialLikelihood(nn.Module):
    """Minus the log partial likelihood, with the risk sets of R's `coxph`.

    Call it as `loss_fn(log_hazard, outcome)`, or with the arguments of `Outcome` in the outcome's place. The result
    is on the log-hazards' device, in float64 if they are and in float32 otherwise. With no events it is 0. With
    competing events it is Fine and Gray's, with censoring estimated from the rows that it is given.

    Args:
        ties: "efron" or "breslow".
        reduction: divide by the total mass N ("mean"), by the weighted number of events ("events"), or not ("sum").
        distributed: build risk sets from the rows of all ranks. Every rank must call it, with or without rows, and
            gets the same value. Gradients are right once averaged over ranks, as DDP does.
        memory: so many rows of earlier training batches join the risk sets, with the log-hazards that they had then.
            Use it where a batch is too small to compare subjects, as one slide is. Only calls that need a gradient, in
            training mode, use and fill it. It is not part of a checkpoint.

    Raises:
        ValueError: when called, if there is not one log-hazard for each row of the outcome.

    Examples:
        >>> log_hazard = torch.zeros(3, requires_grad=True)
        >>> loss = tl.CoxPartialLikelihood(reduction="sum")(log_hazard, tl.Outcome([1, 1, 0], [2, 5, 9]))
        >>> loss.backward()
        >>> log_hazard.grad
        tensor([-0.6667, -0.1667,  0.8333])
    """

    memory = 0
    _has_warned = False

    def __init__(
        self,
        ties: Ties = DEFAULT_TIES,
        reduction: Literal["mean", "events", "sum"] = "mean",
        distributed: bool = False,
        *,
        memory: int = 0,
    ) -> None:
        super().__init__()
        self.ties = choice("ties", ties, TIES)
        self.reduction = choice("reduction", reduction, ("mean", "events", "sum"))
        self.distributed = distributed
        self.memory = count("memory", memory, 0)
        if memory:
            self._recent = RecentBatches(most_rows=memory)

    def extra_repr(self) -> str:
        return f"ties={self.ties!r}, reduction={self.reduction!r}, distributed={self.distributed}, memory={self.memory}"

    def forward(
        self,
        log_hazard: Tensor,
        event: Outcome | Values,
        time: Values | None = None,
        start: Values | None = None,
        strata: Values | None = None,
        weight: Values | None = None,
        subject: Values | None = None,
        *,
        competing: Values | None = None,
    ) -> Tensor:
        """Return the loss, as a scalar.

        Args:
            log_hazard: (rows,) or (rows, 1).
            event: an `Outcome`, or else the event indicators.
            time, start, strata, weight, subject, competing: the rest of `Outcome`'s arguments, in the latter case.
        """
        arguments = (event, time, start, strata, weight, subject, competing)
        if self.distributed and world_size() > 1:
            log_hazard, outcome = _across_ranks(log_hazard, arguments)
        elif torch.compiler.is_compiling() and isinstance(event, Outcome) and time is None and not self.memory:
            log_hazard = log_hazard.to(wide_dtype(log_hazard.dtype))
            return _compiled_loss(log_hazard, ticket_of(event), self.ties, self.reduction)[0]
        else:
            log_hazard, outcome = _checked(log_hazard, arguments)
        wanted = log_hazard.requires_grad and torch.is_grad_enabled()
        if wanted and self.training and len(outcome):
            log_hazard, outcome = self._in_company(log_hazard, outcome)
        if not len(risk_sets_of(outcome).share):
            return log_hazard[:0].sum()
        scale = _scale(outcome, self.reduction)
        if under_torch_func():
            make = partial(likelihood_of, outcome, self.ties, log_hazard.device, log_hazard.dtype)
            return Derivative.apply(make, 0, log_hazard, None) * scale
        return _Loss.apply(log_hazard, (outcome, self.ties, scale, wanted))

    def _in_company(self, log_hazard: Tensor, outcome: Outcome) -> tuple[Tensor, Outcome]:
        """Return a training batch with the rows that are remembered. Without a memory, say if it needs one."""
        if self.memory:
            batches = self._recent.around(Encoded(log_hazard, outcome))
            scores = torch.cat([each.features.to(log_hazard) for each in batches])
            return scores, concatenate([each.outcome for each in batches])
        if not self._has_warned and not has_comparison(outcome):
            self._has_warned = True
            warn(_NO_GRADIENT)
        return log_hazard, outcome


def _scale(outcome: Outcome, reduction: str) -> float:
    if reduction == "sum":
        return 1.0
    return 1 / (total_mass_of(outcome) if reduction == "mean" else float(risk_sets_of(outcome).share.sum()))


def _evaluate(log_hazard: Tensor, outcome: Outcome, ties: str, scale: float, with_gradient: bool) -> tuple[Tensor, Any]:
    """Return the loss and its gradient, by kernel where that is accurate and else in torch.

    They share most of the work.
    """
    if on_host(log_hazard.device):
        eta = log_hazard.numpy(force=True)
        value, gradient = kernels.evaluate(risk_sets_of(outcome).with_ties(ties), eta, with_gradient, scale)
        if value < math.inf:
            return torch.from_numpy(np.array(value, eta.dtype)), torch.from_numpy(
                gradient.astype(eta.dtype, copy=False)
            )
    likelihood = likelihood_of(outcome, ties, log_hazard.device, log_hazard.dtype)
    terms = likelihood.terms(log_hazard)
    return terms.value * scale, likelihood.gradient(terms) * scale if with_gradient else None


@as_operator
def _compiled_loss(log_hazard: Tensor, ticket: Tensor, ties: str, reduction: str) -> tuple[Tensor, Tensor]:
    flat, outcome = _checked(log_hazard.detach(), (by_ticket(ticket),))
    if not len(risk_sets_of(outcome).share):
        return flat.new_zeros(()), flat.new_zeros(log_hazard.shape)
    value, gradient = _evaluate(flat, outcome, ties, _scale(outcome, reduction), True)
    return value, gradient.reshape(log_hazard.shape).clone()  # compiled code relies on torch's own alignment


def _checked(log_hazard: Tensor, arguments: tuple[Any, ...]) -> tuple[Tensor, Outcome]:
    outcome = as_outcome(*arguments)
    if not isinstance(log_hazard, Tensor):
        raise TypeError(f"log_hazard must be a tensor, got {type(log_hazard).__name__}. Use torch.as_tensor.")
    rows = len(outcome)
    shape = log_hazard.shape
    dtype = log_hazard.dtype
    if shape != (rows,) and shape != (rows, 1) and (shape or rows != 1):
        raise ValueError(
            f"log_hazard must have shape ({rows},) or ({rows}, 1), one value for each row of the outcome, "
            f"got {tuple(shape)}."
        )
    log_hazard = log_hazard if len(shape) == 1 else log_hazard.reshape(rows)
    return log_hazard if dtype == wide_dtype(dtype) else log_hazard.to(wide_dtype(dtype)), outcome


def _across_ranks(log_hazard: Tensor, arguments: tuple[Any, ...]) -> tuple[Tensor, Outcome]:
    """Return all ranks' rows. Bad input on one rank raises on all, so that none is left waiting."""
    mine: Any
    try:
        log_hazard, outcome = _checked(log_hazard, arguments)
        mine = (arguments_of(outcome), log_hazard.dtype)
    except (TypeError, ValueError) as error:
        mine = error
    parts = gather_objects(mine)
    for rank, part in enumerate(parts):
        if isinstance(part, Exception):
            raise type(part)(f"On rank {rank}: {part}")
    outcomes = [from_arguments(columns) for columns, _ in parts]
    log_hazard = log_hazard.to(wide_dtype(*(dtype for _, dtype in parts)))
    return GatherRows.apply(log_hazard, [len(each) for each in outcomes]), concatenate(outcomes)


class _Loss(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, log_hazard: Tensor, call: tuple[Outcome, str, float, bool]) -> Tensor:
        ctx.call = call
        ctx.save_for_backward(log_hazard)
        value, ctx.gradient = _evaluate(log_hazard, *call)
        return value

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if not torch.is_grad_enabled():
            return grad * ctx.gradient, None
        # A second derivative is coming, so the gradient needs a graph.
        (log_hazard,) = ctx.saved_tensors
        (outcome, ties, scale, _) = ctx.call
        likelihood = likelihood_of(outcome, ties, log_hazard.device, log_hazard.dtype)
        return grad * likelihood.gradient(likelihood.terms(log_hazard)) * scale, None
