"""Scores for survival models, as functions and as `torchmetrics.Metric` classes. Higher log-hazard = earlier event.

Beside the single helper modules, it may import `_cox`, `_inputs` and `_jit`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._calibration import calibration_slope
from ._concordance import concordance_index, uno_concordance_index
from ._log_rank import log_rank
from ._support import support_recovery
from ._time_dependent import brier_score, integrated_brier_score, time_dependent_auc

if _TYPE_CHECKING:
    from ._classes import (
        BrierScore,
        ConcordanceIndex,
        IntegratedBrierScore,
        SupportRecovery,
        TimeDependentAUC,
        UnoConcordanceIndex,
    )

__all__ = [
    "BrierScore",
    "ConcordanceIndex",
    "IntegratedBrierScore",
    "SupportRecovery",
    "TimeDependentAUC",
    "UnoConcordanceIndex",
    "brier_score",
    "calibration_slope",
    "concordance_index",
    "integrated_brier_score",
    "log_rank",
    "support_recovery",
    "time_dependent_auc",
    "uno_concordance_index",
]


def __getattr__(name: str) -> object:
    """Return a metric's class. The classes load on first use, so that the functions do not wait for torchmetrics."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module("._classes", __name__), name)


def __dir__() -> list[str]:
    return __all__
