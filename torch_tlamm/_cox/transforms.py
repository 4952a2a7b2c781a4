"""The loss under `torch.func` and `torch.compile`, neither of which can look into the kernels or an `Outcome`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .likelihood import Likelihood


def under_torch_func() -> bool:
    return torch._C._are_functorch_transforms_active()


class Derivative(torch.autograd.Function):
    """The summed loss (order 0), its gradient (1), or its Hessian times a vector (2), over any leading axes."""

    @staticmethod
    def forward(make: Callable[[], Likelihood], order: int, log_hazard: Tensor, vector: Tensor | None) -> Tensor:
        likelihood = make()
        if order == 0:
            return likelihood.terms(log_hazard).value
        if order == 1:
            return likelihood.gradient(likelihood.terms(log_hazard))
        with torch.enable_grad():
            point = log_hazard.detach().requires_grad_()
            return torch.autograd.grad(likelihood.gradient(likelihood.terms(point)), point, vector)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.make, ctx.order, log_hazard, _ = inputs
        ctx.save_for_backward(log_hazard)
        ctx.save_for_forward(log_hazard)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, Tensor, None]:
        following = _following(ctx, grad)
        return None, None, following if ctx.order else grad[..., None] * following, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        following = _following(ctx, tangents[2])
        return following if ctx.order else (tangents[2] * following).sum(-1)

    @staticmethod
    def vmap(info: Any, axes: Any, make: Any, order: int, *tensors: Any) -> tuple[Tensor, int]:
        def batched(values: Tensor | None, axis: int | None) -> Tensor | None:
            if values is None:
                return None
            return values.expand(info.batch_size, *values.shape) if axis is None else values.movedim(axis, 0)

        return Derivative.apply(make, order, *map(batched, tensors, axes[2:])), 0


def _following(ctx: Any, vector: Tensor) -> Tensor:
    if ctx.order == 2:
        raise NotImplementedError("Under torch.func the Cox loss can be differentiated twice, and no more.")
    return Derivative.apply(ctx.make, ctx.order + 1, ctx.saved_tensors[0], vector if ctx.order else None)


def as_operator(evaluate: Callable[[Tensor, Tensor, str, str], tuple[Tensor, Tensor]]) -> Any:
    """Return a function that gives a value and its gradient, as one node that `torch.compile` leaves closed."""
    operator = torch.library.custom_op("torch_tlamm::cox_loss", evaluate, mutates_args=())

    def keep_gradient(ctx: Any, inputs: Any, output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(output[1])

    operator.register_fake(lambda log_hazard, *_: (log_hazard.new_empty(()), log_hazard.new_empty(log_hazard.shape)))
    operator.register_autograd(
        lambda ctx, grad, _: (grad * ctx.saved_tensors[0], None, None, None), setup_context=keep_gradient
    )
    return operator
