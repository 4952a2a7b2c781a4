"""Keep a baseline hazard together with the weights that it was estimated for."""

import numpy as np
from torch import Tensor, nn

from .._cox.baseline import BaselineHazard
from .._cox.outcome import Outcome
from .._inputs.checks import Array, to_numpy
from .._inputs.types import Ties
from .weights import fingerprint

_HEAD_TOLERANCE = 1e-6  # relative; the head is never narrower than float32
_ENCODER_TOLERANCE = 1e-2  # a cast to bfloat16 moves weights by less


class BaselineKeeper:
    """Whole modules that were pickled name this class, and may lack the attributes that have defaults here."""

    is_calibrated = False  # on held-out rows
    training: Outcome | None = None  # the rows that it was last estimated from

    def __init__(self, ties: Ties) -> None:
        self.ties = ties
        self.has_offset = False
        self._rows: tuple[Tensor, Outcome] | None = None
        self._baseline: BaselineHazard | None = None
        self._weights: dict[str, Array] | None = None  # None while training moves them

    def estimate_from(self, log_hazard: Tensor, outcome: Outcome, has_offset: bool) -> None:
        """It is worked out when first asked for."""
        self.keep(None, has_offset)
        self._rows = log_hazard, outcome
        self.training = outcome

    def keep(self, baseline: BaselineHazard | None, has_offset: bool, is_calibrated: bool = False) -> None:
        self._baseline = baseline
        self.is_calibrated = is_calibrated
        self.has_offset = has_offset
        self._rows = self._weights = None

    def seal(self, module: nn.Module) -> None:
        """Tie the baseline to the module's present weights, unless it is tied already."""
        if self._weights is None:
            self._weights = _sample(module)

    def unseal(self) -> None:
        self._weights = None

    def baseline_for(self, module: nn.Module) -> BaselineHazard | None:
        """Return the baseline, or None if there is none, or if it belongs to other weights."""
        if self._rows is not None:
            self._baseline = BaselineHazard(*self._rows, self.ties)
            self._rows = None
        now = {} if self._weights is None else _sample(module)
        for name, values in (self._weights or {}).items():
            tolerance = _HEAD_TOLERANCE if name.startswith("head.") else _ENCODER_TOLERANCE
            if name not in now or now[name].size != values.size:
                return None
            is_finite = np.isfinite(values.ravel())  # a head's limits need not be
            before = values.ravel()[is_finite]
            if np.linalg.norm(now[name][is_finite] - before) > tolerance * np.linalg.norm(before):
                return None
        return self._baseline


def _sample(module: nn.Module) -> dict[str, Array]:
    """Return a sample of the module's weights. The head counts in full, with its moments."""
    state = module.get_submodule("head").state_dict(prefix="head.")
    return fingerprint(module) | {name: to_numpy(tensor).astype(np.float64).ravel() for name, tensor in state.items()}
