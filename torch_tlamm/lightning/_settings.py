"""`CoxModule`'s settings with their types. Lightning keeps them in `hparams`, and saves them with each checkpoint."""

from typing import Protocol, cast

from .._deep.imitation import Size
from .._inputs.types import PenaltyName, Ties
from ._namespaces import LightningModule


class ModuleSettings(Protocol):
    """`CoxModule` describes them."""

    in_features: int  # None until the head is built
    lam: float | None
    penalty: PenaltyName
    gamma: float | None
    l1_ratio: float
    penalty_factor: list[float] | None
    tol: float
    ties: Ties
    standardize: bool
    lr: float
    weight_decay: float
    clip_norm: float | None
    exact_gradient: bool
    refit_every: int | None
    head_steps: int
    warmup_epochs: int
    probe_weight: float
    n_covariates: int
    input_lam: float | None
    calibrate: bool
    linear_start: bool
    size: Size | None
    scale_inputs: bool
    history_size: int


def settings_of(module: LightningModule) -> ModuleSettings:
    """Return the module's own `hparams`, so that a change to either shows in both."""
    return cast(ModuleSettings, module.hparams)
