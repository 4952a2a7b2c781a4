"""Tell whether a module still has the weights that a head or a baseline hazard was fitted for."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from .._inputs.checks import Array, to_numpy

Fingerprint = dict[str, Array]

_CAST = 2.0**-8  # the relative change that bfloat16 makes
_SAMPLE = 256  # values that stand for a tensor


def fingerprint(module: nn.Module, but: str | None = None) -> Fingerprint:
    """Return some values of each parameter, but for those of the named part."""
    params = {name: param for name, param in module.named_parameters() if not name.startswith(f"{but}.")}
    with torch.no_grad():
        tensors = {name: param.flatten()[:: param.numel() // _SAMPLE + 1] for name, param in params.items()}
        return {name: to_numpy(tensor).astype(np.float64) for name, tensor in tensors.items()}


def has_moved(module: nn.Module, earlier: Fingerprint | None, but: str | None = None, roughly: bool = False) -> bool:
    """Return whether the weights have changed. With `roughly`, a cast to another type does not count."""
    if earlier is None:
        return True
    now = fingerprint(module, but)
    is_same = partial(np.allclose, rtol=_CAST * roughly, atol=0, equal_nan=True)
    return now.keys() != earlier.keys() or not all(is_same(now[name], earlier[name]) for name in now)


@contextmanager
def holding(module: nn.Module, state: Mapping[str, Tensor]) -> Iterator[None]:
    """Give the module a checkpoint's weights meanwhile, which a callback may have replaced by their running average."""
    own = {**dict(module.named_buffers()), **dict(module.named_parameters())}
    others = {name: state[name] for name in own if name in state and not _is_same(own[name], state[name])}
    saved = {name: own[name].detach().clone() for name in others}
    _copy(own, others)
    try:
        yield
    finally:
        _copy(own, saved)


def _is_same(own: Tensor, other: Tensor) -> bool:
    return own.shape != other.shape or (own.device == other.device and own.data_ptr() == other.data_ptr())


@torch.no_grad()
def _copy(targets: Mapping[str, Tensor], sources: Mapping[str, Tensor]) -> None:
    for name, values in sources.items():
        targets[name].copy_(values)
