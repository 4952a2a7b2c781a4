"""`InputPenalty`: select an encoder's inputs, by a group penalty on the columns of the linear layers that read them."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._cox.head import inverse
from .._cox.outcome import Outcome, total_mass_of
from .._inputs.checks import wide_dtype
from .._optim.lamm import soft_threshold
from .._penalty.base import Penalty
from .._ranks import average_

_KEEPS_INPUTS_APART = (nn.BatchNorm1d, nn.Dropout, nn.Flatten, nn.Identity)
_TINY = 1e-12


def first_linear(encoder: nn.Module | None) -> nn.Linear:
    for layer in () if encoder is None else encoder.modules():
        if isinstance(layer, nn.Linear):
            return layer
        if list(layer.parameters(recurse=False)) and not isinstance(layer, _KEEPS_INPUTS_APART):
            break
    raise ValueError(
        "input_lam needs an encoder whose first layer with weights is an nn.Linear, with each input as a column. "
        "Without an encoder, lam itself selects the inputs."
    )


def input_layers(encoder: nn.Module, run: Callable[[], object]) -> list[str]:
    """Return the names of the linear layers that read inputs rather than another layer's output, as `run` shows."""
    names = {layer: name for name, layer in encoder.named_modules() if isinstance(layer, nn.Linear)}
    reads_inputs: dict[nn.Module, bool] = {}

    def note(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        reads_inputs[layer] = not inputs[0].requires_grad

    with ExitStack() as stack, torch.enable_grad():
        for layer in encoder.modules():
            for param in (each for each in layer.parameters(recurse=False) if each.is_floating_point()):
                stack.callback(param.requires_grad_, param.requires_grad)
                param.requires_grad_(not isinstance(layer, _KEEPS_INPUTS_APART))
        for layer in names:
            stack.enter_context(layer.register_forward_pre_hook(note))
        run()
    first = first_linear(encoder)
    return [
        name
        for layer, name in names.items()
        if layer is first or (reads_inputs.get(layer) and layer.weight.requires_grad)
    ]


class InputPenalty(nn.Module):
    """A proximal step after each step of the encoder's optimizer, which gives exact zeros.

    Each unit's weights on the standardised inputs are held at length 1, and the penalty grows with the *gain*: how much
    the log-hazard moves with the layer's output. Scaling later layers up therefore saves nothing, and the only way to
    pay less is to use fewer inputs.
    """

    deviation: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("deviation", torch.ones(width))

    @contextmanager
    def measuring(self, layer: nn.Linear, distributed: bool) -> Iterator[None]:
        """Take the inputs' standard deviations from all that pass through the layer meanwhile."""
        parts = []

        def record(_: nn.Module, inputs: tuple[Tensor, ...]) -> None:
            rows = inputs[0].flatten(0, -2).to(wide_dtype(inputs[0].dtype))
            variance, mean = torch.var_mean(rows, 0, correction=0)
            parts.append((len(rows), mean, variance))

        with layer.register_forward_pre_hook(record):
            yield
        total = sum(rows for rows, _, _ in parts)
        centre = sum(rows / total * mean for rows, mean, _ in parts)
        variance: Any = sum(rows / total * (within + (mean - centre).square()) for rows, mean, within in parts)
        self.deviation.copy_((average_(variance) if distributed else variance).sqrt())

    @torch.no_grad()
    def apply_to(
        self, layer: nn.Linear, optimizer: torch.optim.Optimizer, penalty: Penalty, lam: float, noise: float
    ) -> None:
        """`noise` is the standard error of the step's gradient for a linear model on one standardised input."""
        if layer.weight.grad is None or not noise:
            return
        weight = layer.weight.to(wide_dtype(layer.weight.dtype))
        length = weight.norm(dim=0)
        shares = length * self.deviation * math.sqrt(layer.in_features / layer.out_features)  # all 1 if used evenly
        gain = (layer.weight.grad * inverse(self.deviation)).square().sum(0).mean().sqrt().nan_to_num(0, 0) / noise
        strength = lam * math.sqrt(2 * math.log(layer.in_features)) * gain
        pull = strength * penalty.slope_at(shares, 1.0) * self.deviation
        shrunk = soft_threshold(length, _step_sizes(layer.weight, optimizer) * pull) * (self.deviation > 0)
        weight = weight * (shrunk / length.clamp(min=_TINY))
        layer.weight.copy_(weight / (weight * self.deviation).norm(dim=1, keepdim=True).clamp(min=_TINY))


def gradient_noise(outcome: Outcome, batches: int) -> float:
    """Return the noise for `apply_to`, where the outcome is of so many batches, of which one learns."""
    return math.sqrt(outcome.n_events * batches) / total_mass_of(outcome) if outcome.n_events else 0.0


def _step_sizes(weight: Tensor, optimizer: torch.optim.Optimizer) -> Tensor | float:
    """Return how far the optimizer moves each column for a steady gradient of 1."""
    group = next((each for each in optimizer.param_groups if any(param is weight for param in each["params"])), None)
    if group is None:
        raise ValueError("input_lam needs the first linear layer's weight to be in the encoder's optimizer.")
    state = optimizer.state.get(weight, {})
    rate = float(group["lr"]) / (1 - group.get("momentum", 0))
    if "exp_avg_sq" in state:  # Adam and its kin
        rate *= math.sqrt(1 - group["betas"][1] ** float(state["step"]))
    squares = state.get("exp_avg_sq", state.get("square_avg"))
    return rate if squares is None else rate / squares.float().mean(0).sqrt().clamp(min=_TINY)
