"""Lightning callbacks, module, data module and cross-validation.

All of them work in both `pytorch_lightning` and `lightning.pytorch` Trainers.

Beside the single helper modules, it may import `_assessment`, `_cox`, `_deep`, `_inputs`, `_model`, `_optim`,
`_penalty`, `_selection`, `_solver`, `_tables`, `data` and `metrics`.
"""

from ._callbacks import ConvergenceStop, StageSwitch, TLAMMMonitor
from ._data import SurvivalDataModule
from ._lam_search import LamSearch
from ._mlp import MLP
from ._module import CoxModule
from ._sparse_head import SparseHead
from ._study import cross_validate

__all__ = [
    "MLP",
    "ConvergenceStop",
    "CoxModule",
    "LamSearch",
    "SparseHead",
    "StageSwitch",
    "SurvivalDataModule",
    "TLAMMMonitor",
    "cross_validate",
]
