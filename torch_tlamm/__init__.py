"""Sparse Cox regression for PyTorch: survival models that pick a few features out of many.

Start with `Outcome` for the survival data, `fit_auto` for a model and `evaluate` for its accuracy. The submodules are
`data`, `diagnostics`, `lightning`, `metrics`, `plots` and `sklearn`. This file only gathers the public names, and loads
each on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.3.0"

__all__ = [
    "BaselineHazard",
    "CauseModels",
    "ColumnShard",
    "ConvergenceWarning",
    "CoxHead",
    "CoxModel",
    "CoxPartialLikelihood",
    "CoxPath",
    "EmptyModelWarning",
    "Evaluation",
    "Genotypes",
    "Outcome",
    "StableFeatures",
    "TLAMMOptimizer",
    "data",
    "evaluate",
    "fit",
    "fit_auto",
    "fit_causes",
    "fit_cv",
    "fit_head",
    "fit_ic",
    "fit_path",
    "fit_signature",
    "infer",
    "load",
    "stable_features",
]

if _TYPE_CHECKING:
    from . import data
    from . import diagnostics as diagnostics
    from . import lightning as lightning
    from . import metrics as metrics
    from . import plots as plots
    from . import sklearn as sklearn
    from ._assessment.evaluate import evaluate
    from ._assessment.evaluation import Evaluation
    from ._assessment.inference import infer
    from ._assessment.stability import StableFeatures, stable_features
    from ._cox.baseline import BaselineHazard
    from ._cox.head import CoxHead
    from ._cox.loss import CoxPartialLikelihood
    from ._cox.outcome import Outcome
    from ._deep.head import fit_head
    from ._genotypes.genotypes import Genotypes
    from ._matrix.sharded import ColumnShard
    from ._model.causes import CauseModels
    from ._model.model import CoxModel, load
    from ._optim.optimizer import TLAMMOptimizer
    from ._selection.auto import fit_auto
    from ._selection.causes import fit_causes
    from ._selection.cv import fit_cv
    from ._selection.ic import fit_ic
    from ._selection.path import CoxPath, fit_path
    from ._selection.signature import fit_signature
    from ._selection.single import fit
    from ._warnings import ConvergenceWarning, EmptyModelWarning

# Names load on first use, so that `torch-tlamm --help` does not wait for torch.
_SUBMODULES = ("data", "diagnostics", "lightning", "metrics", "plots", "sklearn")
_HOMES = {
    "BaselineHazard": "_cox.baseline",
    "CauseModels": "_model.causes",
    "ColumnShard": "_matrix.sharded",
    "ConvergenceWarning": "_warnings",
    "CoxHead": "_cox.head",
    "CoxModel": "_model.model",
    "CoxPartialLikelihood": "_cox.loss",
    "CoxPath": "_selection.path",
    "EmptyModelWarning": "_warnings",
    "Genotypes": "_genotypes.genotypes",
    "Outcome": "_cox.outcome",
    "TLAMMOptimizer": "_optim.optimizer",
    "fit": "_selection.single",
    "fit_auto": "_selection.auto",
    "fit_causes": "_selection.causes",
    "fit_cv": "_selection.cv",
    "fit_head": "_deep.head",
    "fit_ic": "_selection.ic",
    "fit_path": "_selection.path",
    "fit_signature": "_selection.signature",
    "evaluate": "_assessment.evaluate",
    "Evaluation": "_assessment.evaluation",
    "stable_features": "_assessment.stability",
    "StableFeatures": "_assessment.stability",
    "infer": "_assessment.inference",
    "load": "_model.model",
}


if not _TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return _import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, "__version__"})
