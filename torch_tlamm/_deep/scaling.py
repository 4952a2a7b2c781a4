"""`InputScaling`: standardise a table's columns before the encoder sees them."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._cox.head import WideModule, inverse, moments
from .._inputs.checks import wide_dtype
from .batches import Batch, as_matrix
from .head import features_of


class FollowsWidth(WideModule):
    """Its vectors have a value for each input, and take their length from the data or from a stored state."""

    def take(self, **vectors: Tensor) -> None:
        for name, values in vectors.items():
            setattr(self, name, values.detach().to(self.get_buffer(name), copy=True))

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        own = {name: buffer for name, buffer in self.named_buffers() if prefix + name in state}
        self.take(**{name: state[prefix + name] for name in own if state[prefix + name].shape != own[name].shape})
        super()._load_from_state_dict(state, prefix, *rest)


class InputScaling(FollowsWidth):
    """Until it is fitted, it changes nothing."""

    mean: Tensor
    multiplier: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(width or 1))
        self.register_buffer("multiplier", torch.ones(width or 1))

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.mean) * self.multiplier).to(self.mean.dtype)

    def fit(self, batches: Iterable[Batch], distributed: bool) -> None:
        without = (batch._replace(covariates=None) for batch in batches)
        (inputs, _), _ = features_of(without, lambda batch: as_matrix(batch.x, "scale_inputs"), None, distributed)
        mean, deviation = moments(inputs.to(wide_dtype(inputs.dtype)))
        self.take(mean=mean, multiplier=inverse(deviation))
