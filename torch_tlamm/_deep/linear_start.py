"""`LinearStart`: the sparse linear model that a network starts from."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._devices import move, without_autocast
from .._inputs.checks import to_tensor, wide_dtype
from .._inputs.types import Ties
from .._model.model import estimate_of
from .._warnings import EmptyModelWarning, muted
from .batches import Batch, append_covariates, as_matrix
from .encoders import rows_of
from .head import features_of, head_on
from .imitation import Size
from .scaling import FollowsWidth


class LinearStart(FollowsWidth):
    """The log-hazard is its linear score plus `network_share` times the network's.

    Attributes:
        coef: the linear model's coefficients for the inputs, then for any covariates.
        network_share: how much of the network's score the validation data bears out.
    """

    coef: Tensor
    centre: Tensor
    network_share: Tensor
    limits: Tensor  # with a size
    size: Size | None = None

    def __init__(self, width: int, n_covariates: int, size: Size | None = None) -> None:
        super().__init__()
        self.n_covariates = n_covariates
        self.register_buffer("coef", torch.zeros(width + n_covariates))
        self.register_buffer("centre", torch.zeros(width + n_covariates))
        self.register_buffer("network_share", torch.ones(()))
        self.size = size
        if size is not None:
            self.register_buffer("limits", torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, width + n_covariates))

    def forward(self, x: Any, mask: Any, covariates: Any) -> Tensor:
        """Return the linear scores."""
        inputs = append_covariates(rows_of(self._matrix(x), mask), covariates, self.n_covariates)
        dtype = wide_dtype(inputs.dtype, self.coef.dtype)
        with without_autocast(inputs.device):
            return ((self._clipped(inputs.to(dtype)) - self.centre) * self.coef).sum(-1)

    def fit(self, batches: Iterable[Batch], distributed: bool, ties: Ties) -> None:
        training, _ = features_of(batches, lambda batch: self._matrix(batch.x), None, distributed)
        with muted(EmptyModelWarning):  # the network may still find something
            model = head_on(training, self.n_covariates, None, False, {"ties": ties}, self.size)
        if self.size is not None:
            self.take(limits=to_tensor(estimate_of(model).all_limits()))
        self.take(coef=model.coef, centre=self._clipped(training[0].to(self.centre.dtype)).mean(0))

    def _clipped(self, inputs: Tensor) -> Tensor:
        return inputs if self.size is None else inputs.clamp(*self.limits)

    def _matrix(self, x: Any) -> Tensor:
        return move(as_matrix(x, "linear_start"), self.coef.device)
