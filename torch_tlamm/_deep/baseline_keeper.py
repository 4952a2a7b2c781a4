"""Keep a baseline hazard together with the weights that it was estimated for."""

import numpy as np
import torch
from torch import Tensor, nn

from .._cox.baseline import BaselineHazard
from .._cox.outcome import Outcome
from .._inputs import Array, to_numpy
from .cohort import Rows

_HEAD_TOLERANCE = 1e-6  # relative; the head is never narrower than float32
_ENCODER_TOLERANCE = 1e-2  # a cast to bfloat16 moves weights by less
_SAMPLE = 256  # values that stand for a tensor


class BaselineKeeper:
    def __init__(self, ties: str) -> None:
        self.ties = ties
        self.has_offset = False
        self._rows: tuple[Tensor, Outcome] | None = None
        self._baseline: BaselineHazard | None = None
        self._weights: dict[str, Array] | None = None  # None while training moves them

    def estimate_from(self, log_hazard: Tensor, rows: Rows) -> None:
        """It is worked out when first asked for."""
        self.keep(None, rows.offset is not None)
        self._rows = log_hazard, rows.outcome

    def keep(self, baseline: BaselineHazard | None, has_offset: bool) -> None:
        self._baseline = baseline
        self.has_offset = has_offset
        self._rows = self._weights = None

    def seal(self, module: nn.Module) -> None:
        """Tie the baseline to the module's present weights, unless it is tied already."""
        if self._weights is None:
            self._weights = _sample(module)

    def unseal(self) -> None:
        self._weights = None

    def baseline_for(self, module: nn.Module) -> BaselineHazard | None:
        """None if there is none, or if it belongs to other weights."""
        if self._rows is not None:
            self._baseline = BaselineHazard(*self._rows, self.ties)
            self._rows = None
        now = {} if self._weights is None else _sample(module)
        for name, values in (self._weights or {}).items():
            tolerance = _HEAD_TOLERANCE if name.startswith("head.") else _ENCODER_TOLERANCE
            if name not in now or now[name].shape != values.shape:
                return None
            if np.linalg.norm(now[name] - values) > tolerance * np.linalg.norm(values):
                return None
        return self._baseline


def _sample(module: nn.Module) -> dict[str, Array]:
    tensors = {**dict(module.named_parameters()), **dict(module.head.named_buffers("head"))}  # type: ignore[union-attr]
    steps = {name: 1 if name.startswith("head.") else tensor.numel() // _SAMPLE + 1 for name, tensor in tensors.items()}
    with torch.no_grad():
        return {name: to_numpy(tensor.flatten()[:: steps[name]]).astype(np.float64) for name, tensor in tensors.items()}
