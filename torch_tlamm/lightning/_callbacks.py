"""Callbacks for any LightningModule that has one `TLAMMOptimizer`."""

from __future__ import annotations

from typing import Any

from .._inputs.checks import count, number
from .._inputs.types import State
from .._optim.optimizer import TLAMMOptimizer
from .._optim.run import Run
from .._warnings import warn
from . import _guards
from ._namespaces import Callback

_FORMAT_VERSION = 1
_KNOWN_CALLBACKS = ("pytorch_lightning.", "lightning.", "torch_tlamm.")


class Watcher(Callback):
    """Finds the optimizer, and acts once for each batch in which it looked at the loss.

    Decisions use only the optimizer's progress, which is the same on all ranks.
    """

    optimizer: TLAMMOptimizer

    def __init__(self) -> None:
        self._state: dict[str, Any] = self._fresh()

    def _fresh(self) -> dict[str, Any]:
        return {"version": _FORMAT_VERSION, "readings": 0, "streak": 0}

    def state_dict(self) -> State:
        return {name: list(value) if isinstance(value, list) else value for name, value in self._state.items()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["version"] > _FORMAT_VERSION:
            raise ValueError(
                f"This checkpoint's {type(self).__name__} state is from a newer release. Upgrade torch_tlamm."
            )
        self._state = dict(state_dict)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if stage == "fit":
            _guards.refuse_corrupting_settings(trainer, pl_module)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        """The first hook that runs after a checkpoint's optimizer state is restored."""
        found = [optimizer for optimizer in trainer.optimizers if isinstance(optimizer, TLAMMOptimizer)]
        if len(found) != 1:
            raise ValueError(
                f"{type(self).__name__} needs configure_optimizers to give one TLAMMOptimizer, not {len(found)}."
            )
        self.optimizer = found[0]
        self.optimizer.distributed |= trainer.world_size > 1
        _guards.refuse_autocast_outside_head(trainer, pl_module, self.optimizer)
        if not hasattr(pl_module, "unpack_batch"):  # CoxModule's head has a pass of its own
            _guards.refuse_padding(trainer.train_dataloader)
        if not Run(self.optimizer).progress["n_readings"]:
            self._state = self._fresh()

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *batch: Any) -> None:  # type: ignore[override]
        readings = Run(self.optimizer).progress["n_readings"]
        if readings != self._state["readings"]:
            self._state["readings"] = readings
            self._on_reading(trainer, pl_module)

    def _on_reading(self, trainer: Any, module: Any) -> None:
        raise NotImplementedError

    def _held_for(self, met: bool, patience: int) -> bool:
        self._state["streak"] = self._state["streak"] + 1 if met else 0
        return self._state["streak"] >= patience


class StageSwitch(Watcher):
    """Starts stage two, in place of the optimizer's `auto_advance`: when stage one ends, or sooner if a limit is met.

    Args:
        kkt_residual: switch once the KKT residual is at most this.
        step_size: switch once a step is at most this long.
        max_steps: switch after this many accepted steps, without patience.
        patience: for how many checks in a row the condition must hold.

    Examples:
        >>> from torch_tlamm.lightning import CoxModule, StageSwitch, SurvivalDataModule
        >>> callback = StageSwitch()
        >>> trainer = pl.Trainer(max_epochs=100, callbacks=[callback], barebones=True)
        >>> trainer.fit(CoxModule(40, lam=0.12), SurvivalDataModule(X, outcome))
        >>> trainer.optimizers[0].stage
        2
    """

    def __init__(
        self,
        kkt_residual: float | None = None,
        step_size: float | None = None,
        max_steps: int | None = None,
        patience: int = 1,
    ) -> None:
        super().__init__()
        self.kkt_residual = None if kkt_residual is None else number("kkt_residual", kkt_residual, 0)
        self.step_size = None if step_size is None else number("step_size", step_size, 0)
        self.max_steps = None if max_steps is None else count("max_steps", max_steps)
        self.patience = count("patience", patience)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        Run(self.optimizer).settings["auto_advance"] = False

    def _on_reading(self, trainer: Any, module: Any) -> None:
        optimizer = self.optimizer
        progress = Run(self.optimizer).progress
        if Run(optimizer).in_last_stage or optimizer.finished or progress["held"]:
            return
        limits = ((optimizer.kkt_residual, self.kkt_residual), (progress["step_size"], self.step_size))
        met = Run(optimizer).stage_is_over or any(limit is not None and value <= limit for value, limit in limits)
        spent = self.max_steps is not None and progress["stage_steps"] >= self.max_steps
        if self._held_for(met, self.patience) or spent:
            optimizer.advance_stage()


class ConvergenceStop(Watcher):
    """Stops training when the last stage ends, and warns if training ends before that.

    While an encoder moves the features, it waits for a refit that finds the head already at rest.

    Args:
        tol: stop at this KKT residual, if it is looser than the optimizer's.
        patience: for how many checks in a row `tol` must hold.

    Examples:
        >>> from torch_tlamm.lightning import ConvergenceStop, CoxModule, SurvivalDataModule
        >>> callback = ConvergenceStop()
        >>> trainer = pl.Trainer(max_epochs=1000, callbacks=[callback], barebones=True)
        >>> trainer.fit(CoxModule(40, lam=0.12), SurvivalDataModule(X, outcome))
        >>> trainer.current_epoch < 1000, trainer.optimizers[0].status
        (True, 'converged')
    """

    _has_asked = False

    def __init__(self, tol: float | None = None, patience: int = 1) -> None:
        super().__init__()
        self.tol = None if tol is None else number("tol", tol, 0)
        self.patience = count("patience", patience)

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *batch: Any) -> None:  # type: ignore[override]
        super().on_train_batch_end(trainer, pl_module, *batch)
        fixed = Run(self.optimizer).progress["drift"] is None
        is_done = (fixed and self.optimizer.finished) or self._state["streak"] >= self.patience
        is_done &= not Run(self.optimizer).is_searching
        if is_done and fixed and not self._has_asked:
            _warn_if_it_may_thaw(trainer, pl_module)
        if is_done or self._has_asked:  # on every batch: a checkpoint does not keep the flag, and a thaw withdraws it
            trainer.should_stop = is_done
        self._has_asked = is_done

    def _on_reading(self, trainer: Any, module: Any) -> None:
        optimizer = self.optimizer
        progress = Run(self.optimizer).progress
        residual = max(optimizer.kkt_residual, progress["drift"] or 0)
        tol = self.tol if self.tol is not None else -1 if progress["drift"] is None else Run(optimizer).settings["tol"]
        self._held_for(Run(optimizer).in_last_stage and not progress["held"] and residual <= tol, self.patience)

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if self._state["streak"] < self.patience and not Run(self.optimizer).is_searching:
            _guards.warn_if_unfinished(self.optimizer)


def reads_this_step(trainer: Any) -> bool:
    """Return whether a logger or callback may look at what is logged now.

    Logging takes a fifth of a small network's step.
    """
    every = trainer.log_every_n_steps if trainer.loggers else 0
    if trainer.global_step == trainer.max_steps or trainer.should_stop or (every and trainer.global_step % every == 0):
        return True
    for callback in trainer.callbacks:
        is_idle = isinstance(callback, Watcher) or type(callback).__name__.endswith(("ProgressBar", "ModelSummary"))
        is_by_epoch = type(callback).__name__ == "ModelCheckpoint" and callback.every_n_epochs
        hooks = (getattr(callback, f"on_train_batch_{moment}") for moment in ("start", "end"))
        if not (is_idle or is_by_epoch) and not all(
            str(getattr(hook, "__module__", "")).endswith("callbacks.callback") for hook in hooks
        ):
            return True
    return False


def _warn_if_it_may_thaw(trainer: Any, module: Any) -> None:
    encoder = getattr(module, "encoder", None)
    if encoder is None or not list(encoder.parameters()) or trainer.min_epochs:
        return
    homes = [type(each).__module__ for each in trainer.callbacks]
    if any("finetuning" in home or not home.startswith(_KNOWN_CALLBACKS) for home in homes):
        warn("The head has converged on a frozen encoder, so training stops. To unfreeze it later, set min_epochs.")


class TLAMMMonitor(Watcher):
    """Records stage, phi, objective, kkt_residual and nonzeros after each batch with an accepted step, never a trial.

    They go to `history`, and as `tlamm/<name>` to the loggers and the callback metrics.

    Args:
        prog_bar: also show them on the progress bar.

    Examples:
        >>> from torch_tlamm.lightning import CoxModule, SurvivalDataModule, TLAMMMonitor
        >>> callback = TLAMMMonitor()
        >>> trainer = pl.Trainer(max_epochs=100, callbacks=[callback], barebones=True)
        >>> trainer.fit(CoxModule(40, lam=0.12), SurvivalDataModule(X, outcome))
        >>> callback.history[-1]["nonzeros"]
        10
    """

    def __init__(self, prog_bar: bool = False) -> None:
        super().__init__()
        self.prog_bar = prog_bar

    def _fresh(self) -> dict[str, Any]:
        return {**super()._fresh(), "history": []}

    @property
    def history(self) -> list[dict[str, float]]:
        """The records so far, each with its `step`. A checkpoint keeps them."""
        return self._state["history"]

    def _on_reading(self, trainer: Any, module: Any) -> None:
        if self.optimizer.n_steps > (self.history[-1]["step"] if self.history else 0):
            record = Run(self.optimizer).snapshot()
            self.history.append({"step": self.optimizer.n_steps, **record})
            metrics = {f"tlamm/{name}": float(value) for name, value in record.items()}
            module.log_dict(metrics, prog_bar=self.prog_bar, logger=False, on_step=True, on_epoch=False, batch_size=1)
            for logger in trainer.loggers:
                logger.log_metrics(metrics, step=trainer.global_step)
