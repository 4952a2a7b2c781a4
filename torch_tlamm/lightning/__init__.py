"""Lightning callbacks, module and data module.

The callbacks work in both `pytorch_lightning` and `lightning.pytorch` Trainers; the modules in `pytorch_lightning`'s.
"""

from ._callbacks import ConvergenceStop, StageSwitch, TLAMMMonitor
from ._data import SurvivalDataModule
from ._mlp import MLP
from ._module import CoxModule

__all__ = ["MLP", "ConvergenceStop", "CoxModule", "StageSwitch", "SurvivalDataModule", "TLAMMMonitor"]
