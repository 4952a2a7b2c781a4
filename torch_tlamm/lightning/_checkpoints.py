"""What `CoxModule` adds to a checkpoint, and how earlier formats are read."""

from typing import Any

from .._cox.baseline import BaselineHazard
from .._deep.baseline_keeper import BaselineKeeper
from ._handover import Handover
from ._held_out import HeldOut
from ._parts import Memory, Parts

KEY = "torch_tlamm"
FORMAT_VERSION = 4
_NEW_SETTINGS = {"n_covariates": 0, "input_lam": None, "calibrate": True, "linear_start": False}
_NEW_SETTINGS |= {"size": None, "scale_inputs": False, "history_size": 0}  # all since format 1


def write(parts: Parts, stage: int, encoder_layout: dict[str, list[str]] | None) -> dict[str, Any]:
    baseline = parts.keeper.baseline_for(parts.module)
    return {
        "version": FORMAT_VERSION,
        "baseline": None if baseline is None else baseline.state_dict(),
        "has_offset": parts.keeper.has_offset,
        "is_calibrated": parts.keeper.is_calibrated,
        "has_learned": parts.memory.has_learned,
        "stage": stage,
        "chosen": dict(parts.memory.chosen),
        "encoder_layout": encoder_layout,
        "input_names": parts.memory.input_names,
        "input_layers": parts.memory.input_layers,
    }


def read(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return our part, in today's format. Before format 3, curves were never calibrated, and they stay as they were."""
    stored = checkpoint.get(KEY, {"version": 1, "baseline": None})
    if stored["version"] > FORMAT_VERSION:
        raise ValueError("This checkpoint is from a newer release. Upgrade torch_tlamm.")
    stored = _from_version_one(stored, checkpoint) if stored["version"] == 1 else stored
    return {"is_calibrated": False, "has_learned": False, "input_names": None, "input_layers": None, **stored}


def restore(stored: dict[str, Any], parts: Parts) -> None:
    baseline = None if stored["baseline"] is None else BaselineHazard.from_state_dict(stored["baseline"])
    parts.keeper.keep(baseline, stored["has_offset"], stored["is_calibrated"])
    parts.memory.has_learned = stored["has_learned"]
    parts.memory.input_names = stored["input_names"]
    parts.memory.input_layers = stored["input_layers"]
    parts.memory.stage = stored["stage"]
    parts.memory.chosen = dict(stored["chosen"]) if parts.settings.lam is None else {}


def _from_version_one(stored: dict[str, Any], checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Return our part in format 2.

    Then lam was always given, and the encoder's optimizer held what was not frozen at the start.
    """
    optimizers = checkpoint.get("optimizer_states")
    stage = optimizers[0]["param_groups"][0]["progress"]["stage"] if optimizers else 2
    return {**stored, "has_offset": False, "stage": stage, "chosen": {}, "encoder_layout": None}


def migrate_pickle(state: dict[str, Any], fit: Any) -> None:
    """Bring a whole module that was pickled in an earlier format up to date, in place."""
    for name, default in _NEW_SETTINGS.items():
        state["_hparams"].setdefault(name, default)
    if "input_scaling" not in state["_modules"]:
        state.setdefault("input_scaling", None)
    if "_memory" in state:
        return
    ties = state["_hparams"]["ties"]
    if "_fitted" in state:
        fitted = state.pop("_fitted")
        keeper = BaselineKeeper(ties)
        keeper.keep(state["_baseline"] if fitted is None else BaselineHazard(fitted[0], fitted[1], ties), False)
        state.pop("_cohort")
        state.update(_baseline=keeper, _resumed={}, _cohort_loader=None, _reopen_pass=None)
    memory = Memory(state.pop("_chosen", {}), state.pop("_stage", 2))
    state.update(_memory=memory, _held_out=HeldOut(ties), _handover=Handover(), _fit=fit, linear_start=None)
