"""A plain `nn.Module` that gives risk scores and curves, for `torch.export`, TorchScript and ONNX."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._cox.baseline import BaselineHazard, log_cumulative_hazard
from .._inputs.checks import Array, to_tensor
from .._inputs.types import Values

EXPORTED_OFFSET = "The model was fitted with an offset, and the exported curves take it as 0."
_BY_UNIT = (nn.ReLU, nn.SiLU, nn.GELU, nn.ELU, nn.SELU, nn.LeakyReLU, nn.Tanh, nn.Sigmoid, nn.Dropout, nn.Identity)


class LinearScore(nn.Module):
    """Maps (rows, features) to the centred score of the features that have a coefficient.

    Args:
        coef, means: by feature.
        limits: (2, features), or None.
    """

    used: Tensor
    coef: Tensor
    means: Tensor
    lower: Tensor
    upper: Tensor

    def __init__(self, coef: Array, means: Array, limits: Array | None, dtype: torch.dtype) -> None:
        super().__init__()
        used = np.flatnonzero(coef) if coef.any() else np.zeros(1, dtype=np.intp)  # not every runtime takes no columns
        widest = torch.finfo(dtype).max
        limits = np.tile([[-widest], [widest]], len(coef)) if limits is None else limits.clip(-widest, widest)
        self.register_buffer("used", to_tensor(used))
        for name, values in {"coef": coef, "means": means, "lower": limits[0], "upper": limits[1]}.items():
            self.register_buffer(name, to_tensor(values[used], dtype=dtype))
        self.centre = float(coef @ means)

    def forward(self, features: Tensor) -> Tensor:
        values = features.index_select(-1, self.used).to(self.coef.dtype)
        return ((torch.minimum(torch.maximum(values, self.lower), self.upper) - self.means) * self.coef).sum(-1)


class Exported(nn.Module):
    """`forward(x, mask=None, covariates=None)` gives (rows,) risk scores and (rows, times) curves.

    Args:
        encoder: a `Call` that gives features, or None. It is changed.
        head: of the features, and then the covariates.
        linear: of the inputs and the covariates, whose score is added.
        shift: what the baseline's log-hazards exceed the sum of those centred scores by.
        is_centred: whether the risk score leaves that out.
    """

    log_baseline: Tensor

    def __init__(
        self,
        encoder: "Call | None",
        head: LinearScore,
        baseline: BaselineHazard,
        times: Values,
        stratum: Values | None,
        shift: float,
        linear: LinearScore | None = None,
        is_centred: bool = False,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.head = head
        self.linear = linear
        self.slope = float(baseline.slope)
        self.shift = 0.0 if is_centred else shift
        self.has_competing = baseline.has_competing
        logs = log_cumulative_hazard(baseline, times, stratum) + self.slope * shift
        self.register_buffer("log_baseline", to_tensor(logs, dtype=head.coef.dtype))
        if encoder is not None:
            _drop_unused_units(encoder.network, head)
        self.eval().requires_grad_(False)

    def forward(self, x: Tensor, mask: Tensor | None = None, covariates: Tensor | None = None) -> tuple[Tensor, Tensor]:
        features = x
        if self.encoder is not None:
            features = self.encoder(x, mask)
        score = self.head(_beside(features, covariates))
        if self.linear is not None:
            score = score + self.linear(_beside(x, covariates))
        survival = torch.exp(-torch.exp(self.slope * score.unsqueeze(-1) + self.log_baseline))
        return score + self.shift, 1 - survival if self.has_competing else survival


def _beside(features: Tensor, covariates: Tensor | None) -> Tensor:
    if covariates is None:
        return features
    return torch.cat([features, covariates.reshape(features.shape[0], -1).to(features.dtype)], -1)


class Call(nn.Module):
    """Calls a copy of a network as training did, and takes the first of several outputs.

    Args:
        before: prepares the inputs.
        parameters: the names of the arguments of the network's `forward`.
        gives_scores: whether its output is one score for each row, which then becomes the only feature.
    """

    __constants__ = ("takes_mask",)

    def __init__(
        self, network: nn.Module, parameters: list[str], before: nn.Module | None = None, gives_scores: bool = False
    ) -> None:
        super().__init__()
        self.before = nn.Identity() if before is None else copy.deepcopy(before).cpu()
        self.network = copy.deepcopy(network).cpu()
        self.names = parameters
        self.gives_scores = gives_scores
        self.takes_mask = "mask" in parameters

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        output = self._call(x, mask)
        return output.reshape(-1, 1) if self.gives_scores else output

    def _call(self, x: Tensor, mask: Tensor | None) -> Tensor:
        if not torch.jit.is_scripting():  # TorchScript needs fixed types, and leaves this out
            return self._call_freely(x, mask)
        if self.takes_mask:
            output = self.network(self.before(x), mask=_every_instance(x) if mask is None else mask)
        else:
            output = self.network(self.before(x))
        return output[0] if isinstance(output, tuple) else output

    def _call_freely(self, x: Any, mask: Tensor | None) -> Tensor:
        extras = {"mask": mask} if self.takes_mask and mask is not None else {}
        if isinstance(x, Mapping) and len(self.names) > 1 and self.names[0] in x:
            output = self.network(**{name: value for name, value in x.items() if name in self.names}, **extras)
        else:
            output = self.network(self.before(x), **extras)
        return output[0] if isinstance(output, tuple | list) else output


def _every_instance(x: Tensor) -> Tensor:
    """Return the mask of bags that have no padding."""
    return torch.ones_like(x[..., 0], dtype=torch.bool)


def _drop_unused_units(network: nn.Module, head: LinearScore) -> None:
    """Where the features are a linear layer's units, each by itself, keep only those that the head reads."""
    is_chain = isinstance(network, nn.Sequential) and type(network).forward is nn.Sequential.forward
    layers = [layer for layer in (network.children() if is_chain else [network]) if type(layer) not in _BY_UNIT]
    if not layers or type(last := layers[-1]) is not nn.Linear or sum(each is last for each in layers) > 1:
        return
    units = head.used[head.used < last.out_features]
    if not len(units):
        return
    head.used = torch.cat([torch.arange(len(units)), head.used[len(units) :] - last.out_features + len(units)])
    last.out_features = len(units)
    last.weight = nn.Parameter(last.weight[units])
    if last.bias is not None:
        last.bias = nn.Parameter(last.bias[units])
