"""Export a user's own module with a sparse head in place of its dense one."""

import copy
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torchmetrics import Metric

from .._cox.loss import CoxPartialLikelihood
from .._deep.batches import Batch
from .._deep.encoders import output_of, parameter_names
from .._inputs.types import Values
from .._model.export import Call, Exported, LinearScore
from .._model.model import CoxModel, baseline_for_export, score_module

# The head's features are the encoder's output for the input itself; or else `forward` returns the head's output.
Route: TypeAlias = Literal["encoder", "forward"]


def find_route(module: nn.Module, encoder: str, head: str, batch: Batch) -> Route | None:
    """Return the route that one call of `forward` shows, if there is one."""
    seen: dict[str, Any] = {}

    def watch(name: str) -> Any:
        def note(_: nn.Module, inputs: tuple[Any, ...], output: Any) -> None:
            seen[name] = inputs[0] if inputs else None, _first(output)

        return module.get_submodule(name).register_forward_hook(note)

    with watch(encoder), watch(head):
        output = _first(output_of(module, batch.x, batch.mask))
    if head not in seen:
        return "encoder"
    if encoder in seen and _is_same(seen[encoder][0], batch.x) and _is_same(seen[encoder][1], seen[head][0]):
        return "encoder"
    return "forward" if isinstance(output, Tensor) and _is_same(output.flatten(), seen[head][1].flatten()) else None


def export_with_head(
    module: nn.Module, encoder: str, head: str, route: Route | None, model: CoxModel, times: Values, stratum: Any
) -> Exported:
    if route is None:
        raise ValueError(
            f"export cannot tell where the sparse head belongs in {type(module).__name__}. Let `forward` return the "
            f"output of {head} as it is, and train again. Or export the head alone, by model.export."
        )
    score = score_module(model)
    centre = score.centre
    network = module.get_submodule(encoder)
    if route == "forward":
        network = _without_lightning(module, head, _Column(score))
        score = LinearScore(np.ones(1), np.zeros(1), None, score.coef.dtype)
    call = Call(network, parameter_names(network), gives_scores=route == "forward")
    return Exported(call, score, baseline_for_export(model), times, stratum, centre, is_centred=True)


class _Column(nn.Module):
    """Gives (rows, 1) scores, as a dense head does."""

    def __init__(self, inner: nn.Module) -> None:
        super().__init__()
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x).unsqueeze(-1)


def _without_lightning(module: nn.Module, head: str, replacement: nn.Module) -> nn.Module:
    """Return a plain copy with the module's own methods, its parts and its simple settings."""
    own = [each for each in type(module).__mro__[::-1] if not _is_library(each)]
    methods = {name: value for each in own for name, value in vars(each).items() if not name.startswith("__")}
    plain = type(type(module).__name__, (nn.Module,), methods)()
    settings = {name: value for name, value in vars(module).items() if isinstance(value, int | float | str)}
    parts = {
        name: each for name, each in module.named_children() if not isinstance(each, CoxPartialLikelihood | Metric)
    }
    for name, value in {
        **settings,
        **parts,
        **dict(module.named_parameters(recurse=False)),
    }.items():
        setattr(plain, name, copy.deepcopy(value))
    for name, buffer in module.named_buffers(recurse=False):
        plain.register_buffer(name, buffer.clone())
    vars(plain)["hparams"] = getattr(module, "hparams", None)
    parent, _, last = head.rpartition(".")
    setattr(plain.get_submodule(parent), last, replacement)
    return plain


def _is_library(kind: type) -> bool:
    return kind.__module__.startswith(("pytorch_lightning", "lightning", "torch.", "builtins"))


def _first(output: Any) -> Any:
    return output[0] if isinstance(output, tuple | list) and output else output


def _is_same(first: Any, second: Any) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return first is second
    return first.shape == second.shape and torch.equal(first, second.to(first))
