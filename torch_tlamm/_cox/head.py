"""`CoxHead`: a linear layer from features to log-hazards."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._devices import without_autocast
from .._inputs.checks import count, wide_dtype
from .._warnings import warn
from .transforms import under_torch_func

_MOMENTUM = 0.1  # as in batch norm


class WideModule(nn.Module):
    """Its floats stay in float32 or wider when the module around it is narrowed."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def keep_wide(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            narrowed = result.is_floating_point() and result.dtype != wide_dtype(result.dtype)
            return tensor.to(result.device) if narrowed else result

        return super()._apply(keep_wide, recurse)


class CoxHead(WideModule):
    """Maps (..., in_features) to (...). The weight starts at zero; there is no bias, since the loss ignores shifts.

    It computes in float32 or wider whatever autocast or `.half()` ask, because backtracking compares nearby losses.

    Args:
        in_features: how many features it takes.
        standardize: centre and scale each feature first, so that an encoder cannot escape the penalty by scaling up.
            Training mode uses the input's own moments and keeps a running average; evaluation mode uses that average.

    Examples:
        >>> tl.CoxHead(40)(X).shape
        torch.Size([300])
    """

    _version = 1  # stored in the state dict's metadata
    _follows_batches = True
    _zero_calls: int | None = 0  # in a row on learned features; None once there is nothing more to say
    __jit_unused_properties__: ClassVar[list[str]] = ["coef"]
    mean: Tensor
    scale: Tensor
    batches_seen: Tensor

    def __init__(self, in_features: int, standardize: bool = False) -> None:
        super().__init__()
        self.in_features = count("in_features", in_features)
        self.standardize = bool(standardize)
        self.weight = nn.Parameter(torch.zeros(self.in_features))
        if standardize:
            self.register_buffer("mean", torch.zeros(self.in_features))
            self.register_buffer("scale", torch.ones(self.in_features))
            self.register_buffer("batches_seen", torch.zeros(()))  # a GPU cannot average integers

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, standardize={self.standardize}"

    @property
    def coef(self) -> Tensor:
        """The coefficients on the features' own scale."""
        weight = self.weight.detach()
        return weight * inverse(self.scale) if self.standardize else weight.clone()

    def forward(self, features: Tensor) -> Tensor:
        """Return log-hazards.

        Args:
            features: (..., in_features).
        """
        features = self._prepared(features)
        if torch.jit.is_scripting():
            return self._at_rest(features)
        else:  # which TorchScript then leaves out
            return self._scores(features)

    def _prepared(self, features: Tensor) -> Tensor:
        return features

    def _at_rest(self, features: Tensor) -> Tensor:
        """Return whether the stored moments apply. A scripted head always uses its stored moments."""
        if hasattr(self, "scale"):
            return (features - self.mean) @ (self.weight * inverse(self.scale))
        return features @ self.weight

    def _scores(self, features: Tensor) -> Tensor:
        if features.shape[-1:] != (self.in_features,):
            raise ValueError(f"Expected features of shape (..., {self.in_features}), got {tuple(features.shape)}.")
        if features.grad_fn is not None and self._follows_batches and not torch.compiler.is_compiling():
            self._watch_for_zero()
        dtype = wide_dtype(features.dtype, self.weight.dtype)
        features = features.to(dtype)
        weight = self.weight.to(dtype)
        with without_autocast(features.device):
            if not self.standardize:
                return features @ weight
            mean = self.mean
            scale = self.scale
            if self.training and self._follows_batches and features.numel() > self.in_features:
                mean, scale = moments(features.reshape(-1, self.in_features))
                self._follow(mean.detach(), scale.detach())
            return (features - mean) @ (weight * inverse(scale))

    def _watch_for_zero(self) -> None:
        """Any optimizer moves a new head off 0 at its first step, unless a penalty holds it there."""
        if self._zero_calls is None or self.weight.is_meta or under_torch_func():
            return
        self._zero_calls = None if self.weight.any() else self._zero_calls + 1
        if self._zero_calls == 2:
            self._zero_calls = None
            warn(
                "The head's weights are all zero, so the encoder gets no gradient: the loss does not depend on its "
                "features. Lower lam, start the head away from zero, or use CoxModule, whose probe trains the encoder."
            )

    def _follow(self, mean: Tensor, scale: Tensor) -> None:
        rate = ((self.batches_seen == 0) + _MOMENTUM).clamp(max=1).to(self.mean.dtype)
        self.mean.lerp_(mean.to(self.mean.dtype), rate)
        self.scale.lerp_(scale.to(self.mean.dtype), rate)
        self.batches_seen += 1


class PinnedHead(CoxHead):
    """A head whose owner sets the moments. Training mode leaves them alone."""

    _follows_batches = False


class ClippingHead(PinnedHead):
    """A head that first holds each feature within its limits, as a model of `fit_auto` does. At first it has none."""

    limits: Tensor

    def __init__(self, in_features: int, standardize: bool = False) -> None:
        super().__init__(in_features, standardize)
        self.register_buffer("limits", torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, in_features))

    def _prepared(self, features: Tensor) -> Tensor:
        is_as_wide = features.shape[-1] == self.in_features  # or else the head says what is wrong
        return features.clamp(self.limits[0], self.limits[1]) if is_as_wide else features


def moments(features: Tensor, mass: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return differentiable column means and standard deviations (divisor N). A constant column has exactly 0."""
    pivot = features.detach()[:1] if mass is None else features.detach().index_select(0, mass.argmax()[None])
    share = features.new_full((len(features),), 1 / len(features)) if mass is None else mass / mass.sum()
    moved = features - pivot
    centre = moved.T @ share  # a matrix times a vector, which TF32 leaves alone
    variance = (moved - centre).square().T @ share
    varies = variance > 0
    return pivot[0] + centre, torch.where(varies, variance, 1).sqrt() * varies


def inverse(scale: Tensor) -> Tensor:
    """Return 1 / scale, and 0 for a constant column."""
    return (scale > 0) / torch.where(scale > 0, scale, 1)
