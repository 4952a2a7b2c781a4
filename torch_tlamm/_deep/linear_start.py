"""`LinearStart`: the sparse linear model that a network starts from."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._cox.head import WideModule
from .._cox.slope import NO_SIGNAL, Slope
from .._devices import move, without_autocast
from .._inputs.checks import wide_dtype
from .._inputs.types import Ties
from .._warnings import EmptyModelWarning, muted
from .batches import Batch, append_covariates, as_tensors
from .encoders import rows_of
from .head import features_of, head_on


class LinearStart(WideModule):
    """The log-hazard is its linear score plus `network_share` times the network's.

    Attributes:
        coef: `fit_cv`'s coefficients for the inputs, then for any covariates.
        network_share: how much of the network's score the validation data bears out.
    """

    coef: Tensor
    centre: Tensor
    network_share: Tensor

    def __init__(self, width: int, n_covariates: int) -> None:
        super().__init__()
        self.n_covariates = n_covariates
        self.register_buffer("coef", torch.zeros(width + n_covariates))
        self.register_buffer("centre", torch.zeros(width + n_covariates))
        self.register_buffer("network_share", torch.ones(()))

    def forward(self, x: Any, mask: Any, covariates: Any) -> Tensor:
        """The linear scores."""
        inputs = append_covariates(rows_of(self._matrix(x), mask), covariates, self.n_covariates)
        dtype = wide_dtype(inputs.dtype, self.coef.dtype)
        with without_autocast(inputs.device):
            return ((inputs.to(dtype) - self.centre) * self.coef).sum(-1)

    def fit(self, batches: Iterable[Batch], distributed: bool, ties: Ties) -> None:
        training, _ = features_of(batches, lambda batch: self._matrix(batch.x), None, distributed)
        with muted(EmptyModelWarning):  # the network may still find something
            model = head_on(training, self.n_covariates, None, False, {"ties": ties})
        self.resize(len(model.coef))
        self.coef.copy_(model.coef)
        self.centre.copy_(training[0].to(self.centre.dtype).mean(0))

    def resize(self, width: int) -> None:
        if width != len(self.coef):
            self.coef = self.coef.new_zeros(width)
            self.centre = self.centre.new_zeros(width)

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        if f"{prefix}coef" in state:
            self.resize(len(state[f"{prefix}coef"]))
        super()._load_from_state_dict(state, prefix, *rest)

    def _matrix(self, x: Any) -> Tensor:
        x = as_tensors(x)
        if not isinstance(x, Tensor) or not 2 <= x.ndim <= 3:
            given = f"of shape {tuple(x.shape)}" if isinstance(x, Tensor) else f"a {type(x).__name__}"
            raise ValueError(f"linear_start needs an input that is one matrix, but 'x' is {given}. Leave it out.")
        return move(x, self.coef.device)


def share_for(slope: Slope) -> float:
    """The network's slope beside the linear score, shrunk so that one which may be chance adds nothing."""
    return max(slope.usable * (1 - 1 / slope.z**2), NO_SIGNAL) if slope.z > 1 else NO_SIGNAL
