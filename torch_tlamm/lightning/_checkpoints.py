"""What `CoxModule` adds to a checkpoint, and how earlier formats are read."""

from typing import Any

from .._cox.baseline import BaselineHazard
from .._deep.baseline_keeper import BaselineKeeper
from ._held_out import HeldOut

KEY = "torch_tlamm"
FORMAT_VERSION = 2


def read(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Our part, in today's format."""
    stored = checkpoint.get(KEY, {"version": 1, "baseline": None})
    if stored["version"] > FORMAT_VERSION:
        raise ValueError("This checkpoint is from a newer release. Upgrade torch_tlamm.")
    return _from_version_one(stored, checkpoint) if stored["version"] == 1 else stored


def _from_version_one(stored: dict[str, Any], checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Then lam was always given, and the encoder's optimizer held what was not frozen at the start."""
    optimizers = checkpoint.get("optimizer_states")
    stage = optimizers[0]["param_groups"][0]["progress"]["stage"] if optimizers else 2
    return {**stored, "has_offset": False, "stage": stage, "chosen": {}, "encoder_layout": None}


def migrate_pickle(state: dict[str, Any], fit: Any) -> None:
    """Bring a whole module that was pickled in format 1 up to date, in place."""
    ties = state["_hparams"]["ties"]
    state["_hparams"].setdefault("n_covariates", 0)
    state["_hparams"].setdefault("input_lam", None)
    fitted = state.pop("_fitted")
    keeper = BaselineKeeper(ties)
    keeper.keep(state["_baseline"] if fitted is None else BaselineHazard(fitted[0], fitted[1], ties), False)
    state.pop("_cohort")
    state.update(_baseline=keeper, _held_out=HeldOut(ties), _fit=fit, _stage=2, _chosen={}, _resumed={})
    state.update(_cohort_loader=None, _encoder_optimizer=None, _reopen_pass=None)
