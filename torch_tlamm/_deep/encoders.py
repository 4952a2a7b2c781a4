"""Call a user's encoder on their inputs, and check that a sequence model cannot see the future."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from .._devices import CPU, move
from .._warnings import warn
from .batches import as_tensors, map_inputs, tensors_in

Encoder = Callable[..., Any]

_LEAK = 1e-3  # of the features' size, by which earlier steps may move when later inputs change


def is_learning(encoder: Encoder | None) -> bool:
    return isinstance(encoder, nn.Module) and any(param.requires_grad for param in encoder.parameters())


def encode(encoder: Encoder | None, x: Any, mask: Any = None, device: torch.device = CPU) -> Tensor:
    """Return the encoder's output. `device` is where inputs go if it has no weights.

    A mask is for the encoder only if that pools what the mask marks, as it does the instances of a bag.
    """
    x = prepared(encoder, x, device)
    if encoder is None or mask is None:
        return _checked(x if encoder is None else call(encoder, x))
    mask = prepared(encoder, mask, device)
    parameter = _parameters(encoder).get("mask")
    if parameter is not None and parameter.default is parameter.empty:
        return _checked(call(encoder, x, mask=mask))
    features = _checked(call(encoder, x))
    if marks_rows(mask, features):
        return features
    if parameter is not None:
        return _checked(call(encoder, x, mask=mask))
    warn(
        "The encoder pools what the batch's 'mask' marks, but is not given it, so it sees the padding too. Give its "
        "forward an argument named mask, or put the mask inside 'x'."
    )
    return features


def output_of(module: nn.Module, x: Any, mask: Any) -> Any:
    """Return whatever a whole module gives. It gets the mask if its `forward` has such an argument."""
    extras = {"mask": prepared(module, mask, CPU)} if mask is not None and "mask" in _parameters(module) else {}
    return call(module, prepared(module, x, CPU), **extras)


def rows_of(features: Tensor, mask: Any) -> Tensor:
    """Return the outputs that are rows of the outcome."""
    if mask is None or not marks_rows(mask := as_tensors(mask), features):
        return features
    return features[mask.to(features.device)]


def as_batch(features: Tensor, rows: int) -> Tensor:
    """Return one subject's features as a batch of one, where a loader without a batch size has left that axis out."""
    return features[None] if rows == 1 and features.ndim == 1 else features


def marks_rows(mask: Tensor, features: Tensor) -> bool:
    return features.ndim > mask.ndim


def prepared(encoder: Encoder | None, x: Any, device: torch.device) -> Any:
    """Return tensors on the encoder's device, with floats in the type of its weights."""
    weights = encoder.parameters() if isinstance(encoder, nn.Module) else ()
    weight = next((each for each in weights if each.is_floating_point()), None)

    def prepare(tensor: Tensor) -> Tensor:
        if weight is None:
            return move(tensor, device)
        return move(tensor.to(weight.dtype) if tensor.is_floating_point() else tensor, weight.device)

    return prepare(x) if isinstance(x, Tensor) else map_inputs(prepare, as_tensors(x))


def call(encoder: Encoder, x: Any, **extras: Any) -> Any:
    """Return the encoder's output.

    A dict is spread over the arguments that it names, as Hugging Face's models want, unless it is the only one.
    """
    if isinstance(x, Mapping) and len(parameters := _parameters(encoder)) > 1 and next(iter(parameters)) in x:
        return encoder(**{name: value for name, value in x.items() if name in parameters}, **extras)
    return encoder(x, **extras)


def warn_if_it_looks_ahead(encoder: Encoder | None, x: Any, mask: Any) -> bool:
    """Change a sequence model's later inputs, and see whether its earlier outputs move. Call it in evaluation mode."""
    if encoder is None or mask is None or (mask := as_tensors(mask)).ndim != 2 or mask.shape[1] < 2:
        return False
    features = encode(encoder, x, mask)
    if not marks_rows(mask, features):
        return False
    real = mask.to(features.device).bool()
    for step in {1, mask.shape[1] // 2}:
        changed = encode(encoder, _changed_from(as_tensors(x), mask, step), mask)
        before, after = (each[:, :step][real[:, :step]].float() for each in (features, changed))
        if before.numel() and (after - before).abs().max() > _LEAK * before.abs().max():
            warn(
                "The encoder looks ahead: its output at a visit changes with later visits. It can then tell from them "
                "or from the padding when follow-up ends, and its scores are far too good. Make it causal, with a "
                "recurrent layer that is not bidirectional, attention under a causal mask, or padding on the left."
            )
            return True
    return False


def _changed_from(x: Any, mask: Tensor, step: int) -> Any:
    """Return the inputs with other values from a step on.

    Whole numbers may be lengths or flags, so they change only if all are such.
    """
    has_floats = any(each.is_floating_point() and each.shape[:2] == mask.shape for each in tensors_in(x))

    def change(tensor: Tensor) -> Tensor:
        if tensor.shape[:2] != mask.shape or tensor.is_floating_point() != has_floats:
            return tensor
        other = tensor.clone()
        other[:, step:] = tensor[:, :1].roll(1, 0)
        if has_floats:
            other[:, step:] += tensor.abs().max() + 1
        return other

    return map_inputs(change, x)


def _parameters(encoder: Encoder) -> Mapping[str, inspect.Parameter]:
    if isinstance(encoder, nn.Module):
        kind: Any = type(getattr(encoder, "_orig_mod", encoder))  # torch.compile wraps it so
        return _parameters_of_forward(kind)
    return inspect.signature(encoder).parameters


@cache
def _parameters_of_forward(kind: type[nn.Module]) -> Mapping[str, inspect.Parameter]:
    try:
        return dict(list(inspect.signature(kind.forward).parameters.items())[1:])
    except (AttributeError, TypeError, ValueError):  # TorchScript's has no signature
        return {}


def parameter_names(encoder: Encoder) -> list[str]:
    return list(_parameters(encoder))


def _checked(features: Any) -> Tensor:
    """Return the features. Of several outputs, such as features and attention, they are the first."""
    if type(features) in (tuple, list) and features and isinstance(features[0], Tensor):
        return features[0]
    if not isinstance(features, Tensor):
        raise TypeError(
            f"The head needs a tensor, got {type(features).__name__}. Wrap the encoder in a module that returns one "
            "row of features for each subject, such as a transformer's last_hidden_state[:, 0]."
        )
    return features
