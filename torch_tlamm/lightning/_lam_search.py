"""`LamSearch`: choose the optimizer's lam by a validation metric, along a path of warm-started fits."""

from __future__ import annotations

import copy
import math
from typing import Any, Literal

import torch

from .._inputs.checks import choice, count, number
from .._optim.run import Run
from .._penalty.choose import make_penalty
from .._warnings import ConvergenceWarning, warn
from ._callbacks import Watcher
from ._module import CoxModule
from ._settings import settings_of

_LOWEST_SHARE = 1e-3  # of the first lam
_SAME_SCORE = 1e-4  # a relative difference. SCAD and MCP give one fit over a range of lams
_RESTORED = ("stage", "phi", "objective", "kkt_residual", "step_size")  # of the optimizer's progress


class LamSearch(Watcher):
    """Lowers the optimizer's lam step by step, and ends training with the fit that did best on the validation data.

    The first lam is the smallest that keeps every penalised parameter at zero. Each Lasso starts from the last one,
    and stage two from that. Only converged fits are scored. The optimizer's own lam only says which groups are
    penalised, and in what proportion.

    Args:
        monitor: the name of a metric that the validation loop logs.
        mode: "min" if a lower value is better, or "max".
        factor: each lam over the one before.
        patience: the search ends after this many lams in a row that do worse than the best.
        max_steps: a fit that takes more steps is given up, and counts as worse.

    Examples:
        >>> from torch_tlamm.lightning import CoxModule, LamSearch, SurvivalDataModule
        >>> search = LamSearch("val_loss")
        >>> trainer = pl.Trainer(max_epochs=1000, callbacks=[search], logger=False, enable_checkpointing=False,
        ...                      enable_progress_bar=False, enable_model_summary=False)
        >>> module = CoxModule(40, history_size=20)
        >>> trainer.fit(module, SurvivalDataModule(X, outcome, val_fraction=0.25))
        >>> 0 < search.lam < search.history[0]["lam"], search.gamma, bool(module.head.coef[:10].all())
        (True, 3.0, True)
    """

    def __init__(
        self,
        monitor: str = "val_loss",
        mode: Literal["min", "max"] = "min",
        factor: float = 0.85,
        patience: int = 3,
        max_steps: int = 1000,
    ) -> None:
        super().__init__()
        self.monitor = monitor
        self.mode = choice("mode", mode, ("min", "max"))
        self.factor = number("factor", factor, 0, 0.99, above=True)
        self.patience = count("patience", patience)
        self.max_steps = count("max_steps", max_steps)

    def _fresh(self) -> dict[str, Any]:
        return {**super()._fresh(), "history": [], "best": None, "began_at": None, "is_over": False}

    @property
    def history(self) -> list[dict[str, float]]:
        """For each lam so far: `lam`, `score` (NaN if the fit did not converge), `nonzeros` and `steps`."""
        return self._state["history"]

    @property
    def lam(self) -> float | None:
        """The best so far."""
        return None if self._state["best"] is None else self._state["best"]["lam"]

    @property
    def gamma(self) -> float | None:
        """The gamma that `lam` belongs with."""
        return None if self._state["best"] is None else self._state["best"]["gamma"]

    @property
    def _run(self) -> Run:
        return Run(self.optimizer)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        super().on_train_start(trainer, pl_module)
        _refuse_what_cannot_be_searched(trainer, pl_module, self._run)
        self._run.progress["search"] = "over" if self._state["is_over"] else "running"
        trainer.should_stop |= self._state["is_over"]

    def on_train_batch_start(self, trainer: Any, pl_module: Any, *batch: Any) -> None:  # type: ignore[override]
        """The search begins here, once the module's own `on_train_start` has run."""
        if self._state["began_at"] is None:
            if isinstance(pl_module, CoxModule):  # its lam may be None
                self._run.settings_of_head["lam"] = 1.0
            self._run.hold_at_zero()
            self._state["began_at"] = self.optimizer.n_steps

    def _on_reading(self, trainer: Any, module: Any) -> None:
        trainer.should_stop |= self._state["is_over"]

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking or self._state["is_over"]:
            return
        score = self._read_score(trainer)
        steps = self.optimizer.n_steps - self._state["began_at"]
        if not self.optimizer.finished and steps < self.max_steps:
            return
        lam = self._lam_of_fit()
        score = score if self.optimizer.status == "converged" else math.nan
        self.history.append({"lam": lam, "score": score, "nonzeros": self._run.snapshot()["nonzeros"], "steps": steps})
        self._compare(lam, score)
        is_at_floor = lam * self.factor < _LOWEST_SHARE * self.history[0]["lam"]
        if is_at_floor or self.optimizer.status == "diverged" or self._state["streak"] >= self.patience:
            self._state["is_over"] = trainer.should_stop = True
            self._keep_best(pl_module)
        else:
            self.optimizer.restart(lam * self.factor)
            self._state["began_at"] = self.optimizer.n_steps

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if not self._state["is_over"]:
            warn(
                f"Training ended before LamSearch did, after {len(self.history)} lams, and a smaller one may do "
                "better. "
                "Raise max_epochs, or give the optimizer history_size=20.",
                ConvergenceWarning,
            )
            self._keep_best(pl_module)

    def _read_score(self, trainer: Any) -> float:
        """Return the metric's mean over the ranks, so that all decide alike."""
        if self.monitor not in trainer.callback_metrics:
            raise ValueError(
                f"LamSearch found no metric {self.monitor!r}. Log it in validation_step, or monitor one of "
                f"{sorted(trainer.callback_metrics)}."
            )
        score = trainer.callback_metrics[self.monitor].to(trainer.strategy.root_device, copy=True)
        return float(trainer.strategy.reduce(score, reduce_op="mean"))

    def _lam_of_fit(self) -> float:
        entry = self._run.progress["entry_lam"]
        if entry is not None and not entry > 0:
            raise ValueError(
                "The loss has no gradient where all penalised parameters are zero, so no lam would let one in. "
                "Penalise one layer only, and give the others a parameter group with lam=0."
            )
        return self._run.lam if entry is None else entry

    def _compare(self, lam: float, score: float) -> None:
        """Keep the fit if it is the best so far, and count it if it is clearly worse."""
        best = self._state["best"]
        cost = score if self.mode == "min" else -score
        lowest = math.inf if best is None else best["cost"]
        margin = 0 if best is None else _SAME_SCORE * abs(lowest)
        if cost < lowest - margin:
            group = next(group for group in self.optimizer.param_groups if group["lam"])
            self._state["streak"] = 0
            self._state["best"] = {
                "lam": lam,
                "gamma": make_penalty(group["penalty"], group["gamma"]).gamma,
                "cost": cost,
                "params": [param.detach().clone() for param in self._params],
                "progress": {key: copy.copy(self._run.progress[key]) for key in _RESTORED},  # type: ignore[literal-required]
            }
        elif not cost <= lowest + margin:
            self._state["streak"] += 1

    @property
    def _params(self) -> list[torch.Tensor]:
        return [param for group in self.optimizer.param_groups for param in group["params"]]

    @torch.no_grad()
    def _keep_best(self, module: Any) -> None:
        best = self._state["best"]
        self._run.progress["search"] = "over"
        if best is None:
            warn(f"LamSearch saw no converged fit with a finite {self.monitor}, and chose no lam.", ConvergenceWarning)
            return
        self.optimizer.restart(best["lam"])
        for param, saved in zip(self._params, best["params"], strict=True):
            param.copy_(saved)
        self._run.progress.update({**best["progress"], "status": "converged"})  # type: ignore[typeddict-item]
        self._tell(module)
        if self._state["is_over"] and len(self.history) > 1 and best["lam"] == self.history[0]["lam"]:
            warn(f"No lam improved {self.monitor} on the fit with all penalised parameters at zero, which is kept.")

    def _tell(self, module: Any) -> None:
        """Put lam where the module keeps it, and so into its checkpoints."""
        if isinstance(module, CoxModule):  # it takes the optimizer's lam by itself
            return
        for name, value in (("lam", self.lam), ("gamma", self.gamma)):
            if name in module.hparams:
                module.hparams[name] = value


def _refuse_what_cannot_be_searched(trainer: Any, module: Any, run: Run) -> None:
    if not trainer.enable_validation:
        raise ValueError("LamSearch scores each fit on validation data. Give the Trainer a validation loader.")
    if isinstance(module, CoxModule) and (settings_of(module).size is not None or len(trainer.optimizers) > 1):
        raise ValueError(
            "LamSearch compares fits on fixed features, at a lam. Leave out size and the encoder, or leave out "
            "LamSearch: for an encoder that learns, size='auto' needs no lam."
        )
    if not all(group["l1_ratio"] for group in run.optimizer.param_groups if group["lam"]):
        raise ValueError("With l1_ratio=0 no lam keeps the parameters at zero, so LamSearch has no start. Raise it.")
