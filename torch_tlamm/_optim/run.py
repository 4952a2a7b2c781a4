"""`Run`: an optimizer's way through the stages, for the optimizer itself and for the code that steers it."""

import math
from typing import Any

import torch
from torch import Tensor

from .._inputs.checks import wide_dtype
from .._penalty.choose import make_penalty
from .._penalty.formulas.lasso import LASSO
from .._warnings import ConvergenceWarning, warn
from .objective import Objective
from .regularizer import Regularizer
from .state import Progress, StepSettings

_HOLDING_LAM = 1e12  # above any gradient, and its square is finite in float32
_ADVICE = {
    "diverged": "the objective keeps falling as unpenalised coefficients grow, so there is no finite answer. "
    "Raise lam or gamma, set l1_ratio below 1, or drop the column that separates the outcomes.",
    "stalled": "no step lowers the objective. The closure must give the same smooth loss on every call (no dropout, "
    "one batch) with its true gradient; if it does, loosen tol or use float64.",
}


class Run:
    """A view. All state lies in the optimizer's first parameter group, which is what a checkpoint keeps."""

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.optimizer = optimizer

    @property
    def settings(self) -> StepSettings:
        return self.optimizer.param_groups[0]["settings"]

    @property
    def progress(self) -> Progress:
        return self.optimizer.param_groups[0]["progress"]

    @property
    def settings_of_head(self) -> dict[str, Any]:
        """The first group, with its lam, penalty and the rest."""
        return self.optimizer.param_groups[0]

    @property
    def in_last_stage(self) -> bool:
        penalties = (make_penalty(group["penalty"], group["gamma"]) for group in self.optimizer.param_groups)
        return self.progress["stage"] == 2 or not any(penalty.concavity for penalty in penalties)

    @property
    def tol(self) -> float:
        """This stage's."""
        return self.settings["tol"] if self.in_last_stage else self.settings["stage_one_tol"]

    @property
    def stage_is_over(self) -> bool:
        on_kkt = self.settings["stop_on"] == "kkt"
        return (self.progress["kkt_residual"] if on_kkt else self.progress["step_size"]) <= self.tol

    @property
    def may_advance(self) -> bool:
        """Whether the optimizer starts stage two by itself once stage one is over."""
        return self.settings["auto_advance"] and not self.in_last_stage and not self.progress["held"]

    def advance(self) -> None:
        if not self.in_last_stage:
            self.progress.update({"stage": 2, "stage_steps": 0, "kkt_residual": math.inf})
            self.restart()
            for param in self.objective().params:
                self.optimizer.state[param]["lasso"] = param.detach().clone()

    def restart(self) -> None:
        self.progress.update({"status": "running", "phi": self.settings["phi0"], "step_size": math.inf})
        self.progress.update({"lowest_kkt": math.inf, "idle_steps": 0})
        for state in self.optimizer.state.values():
            for name in set(state) - {"lasso"}:
                del state[name]

    @property
    def is_searching(self) -> bool:
        """Whether another lam may follow, so that the end of this fit is not the end of training."""
        return self.progress["search"] == "running"

    @property
    def lam(self) -> float:
        """That of the first penalised group."""
        lams = [group["lam"] for group in self.optimizer.param_groups if group["lam"]]
        if not lams:
            raise ValueError("No parameter is penalised. Give the optimizer any lam above 0, to say which are.")
        return lams[0]

    def set_lam(self, lam: float) -> None:
        """The other penalised groups keep their proportion to the first."""
        before = self.lam
        for group in self.optimizer.param_groups:
            group["lam"] = group["lam"] / before * lam
        self.progress["entry_lam"] = None

    @torch.no_grad()
    def return_to_lasso(self, lam: float) -> None:
        """Begin stage one at another lam, from where the last stage one ended."""
        self.set_lam(lam)
        for param, state in self.optimizer.state.items():
            if "lasso" in state:
                param.copy_(state["lasso"])
        self._begin_stage_one()

    @torch.no_grad()
    def hold_at_zero(self) -> None:
        """Begin a fit of the unpenalised coefficients alone. Its steps keep `entry_lam` up to date."""
        self.set_lam(_HOLDING_LAM)
        objective = self.objective()
        for param, regularizer in zip(objective.params, objective.regularizers, strict=True):
            param.masked_fill_((param.new_zeros(param.numel()) + regularizer.l1 > 0).view(param.shape), 0)
        self.progress["entry_lam"] = 0.0
        self._begin_stage_one()

    def _begin_stage_one(self) -> None:
        self.optimizer.state.clear()
        self.progress.update({"stage": 1, "stage_steps": 0, "kkt_residual": math.inf, "drift": None})
        self.restart()

    def start_over(self, fresh: torch.optim.Optimizer) -> None:
        """Go back to stage one with another optimizer's penalty and tolerance. The counts go on."""
        other = Run(fresh)
        self.settings_of_head.update({key: other.settings_of_head[key] for key in fresh.defaults})
        self.settings.update({"tol": other.settings["tol"], "stage_one_tol": other.settings["stage_one_tol"]})
        self._begin_stage_one()

    def reopen_on_fixed_features(self) -> None:
        """The loss has changed for the last time."""
        self.progress.update({"drift": None, "reopened": False, "held": False})
        self.restart()

    def count_steps(self, steps: int, objective: float, kkt: float, step_size: float) -> None:
        """Record another solver's steps as this optimizer's own."""
        progress = self.progress
        progress.update({"objective": objective, "kkt_residual": kkt})
        progress["n_readings"] += 1
        if steps:
            progress["step_size"] = step_size
            progress["n_steps"] += steps
            progress["stage_steps"] += steps
            progress["last_step"] = {key: progress[key] for key in ("stage", "phi", "objective", "kkt_residual")}  # type: ignore[literal-required]

    @property
    def is_empty(self) -> bool:
        """Whether there are penalised coefficients, and all of them are 0."""
        objective = self.objective()
        pairs = zip(objective.params, objective.regularizers, strict=True)
        penalised = [(param.detach().flatten(), torch.as_tensor(each.l1 > 0)) for param, each in pairs]
        return any(mask.any() for _, mask in penalised) and not any((coef * mask).any() for coef, mask in penalised)

    def finish(self, status: str) -> None:
        self.progress["status"] = status
        if status in _ADVICE and not self.is_searching:
            warn(f"TLAMM {status}: {_ADVICE[status]}", ConvergenceWarning)

    def snapshot(self) -> dict[str, float]:
        """Return what a monitor records after a step. Non-zeros are counted among penalised groups."""
        params = [param for group in self.optimizer.param_groups if group["lam"] for param in group["params"]]
        return {**self.progress["last_step"], "nonzeros": sum(int(param.count_nonzero()) for param in params)}

    def objective(self, earlier: Objective | None = None) -> Objective:
        """Return this stage's objective, over the parameters that can move."""
        params: list[Tensor] = []
        regularizers = []
        for group in self.optimizer.param_groups:
            penalty = make_penalty(group["penalty"], group["gamma"]) if self.progress["stage"] == 2 else LASSO
            end = 0
            for param in group["params"]:
                end += param.numel()
                if not (param.requires_grad and param.numel()):
                    continue
                if param.dtype != wide_dtype(param.dtype):
                    raise TypeError(f"Backtracking needs float32 or float64 parameters, got {param.dtype}.")
                lam = group["lam"]
                if group["penalty_factor"] is not None:
                    lam = lam * group["penalty_factor"][end - param.numel() : end].to(param.dtype).to(param.device)
                l1 = lam * group["l1_ratio"]
                codes = None
                if group["feature_groups"] is not None:
                    codes, sizes = group["feature_groups"][:, end - param.numel() : end].to(param.device)
                    l1 = l1 * sizes.to(param.dtype).sqrt()
                params.append(param)
                regularizers.append(Regularizer(penalty, l1, lam * (1 - group["l1_ratio"]), codes))
        if not params:
            raise ValueError("No parameter requires a gradient, so there is nothing to optimise.")
        objective = Objective(params, regularizers, getattr(self.optimizer, "distributed", False))
        if earlier is not None:
            objective.eps = earlier.eps
        return objective
