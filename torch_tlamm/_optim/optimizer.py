"""`TLAMMOptimizer`: the plain two-stage algorithm as a `torch.optim.Optimizer`."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._inputs import number, to_tensor, wide_dtype
from .._penalties import Lasso, make_penalty, penalty_factors
from .._warnings import ConvergenceWarning, warn
from .lamm import MAX_PHI, PHI0, PHI_GROWTH, Regularizer, judge
from .objective import Closure, Objective, Point, Reading
from .state import Progress, Settings, check_stored, fresh_progress, make_settings

Trial = tuple[Closure, bool]  # what to call at a trial point, and whether it gives gradients

_MAX_BACKTRACKS = 200
_MOST_IDLE_STEPS = 300
_PROBE_EVERY = 100  # steps between searches for a direction in which the objective falls for ever
_FAR = 1000.0
_ADVICE = {
    "diverged": "the objective keeps falling as unpenalised coefficients grow, so there is no finite answer. "
    "Raise lam or gamma, set l1_ratio below 1, or drop the column that separates the outcomes.",
    "stalled": "no step lowers the objective. The closure must give the same smooth loss on every call (no dropout, "
    "one batch) with its true gradient; if it does, loosen tol or use float64.",
}


class TLAMMOptimizer(torch.optim.Optimizer):
    """Minimises a smooth loss plus a sparsity penalty: the Lasso first, then SCAD or MCP from its answer.

    There is no learning rate: each step backtracks on the curvature `phi`. The closure is the one `LBFGS` takes. It
    leaves the penalty out and must give the same loss whenever it is called at the same parameters.

    Args:
        params: float32 or float64 parameters, or groups. A group may set its own `lam` (0 for a bias), `penalty`,
            `gamma`, `l1_ratio` and `penalty_factor`.
        lam: the penalty's strength.
        penalty: "mcp", "scad" or "lasso". The Lasso has no stage two.
        gamma: larger is closer to the Lasso. The default is 3 for MCP and 3.7 for SCAD.
        l1_ratio: the share of lam that goes to the sparse penalty; the rest is ridge.
        penalty_factor: a multiplier of lam for each coefficient of the group, in order; 0 is unpenalised.
        phi0: the smallest curvature, and the first of each stage.
        phi_growth: the factor by which phi grows and shrinks.
        tol: a stage ends when the measure named by `stop_on` is at most this.
        stop_on: "kkt" for the KKT residual, "step" for the Euclidean length of the last step.
        auto_advance: start stage two as soon as stage one ends. If False, wait for `advance_stage`.
        stage_one_tol: a looser `tol` for a stage one that stage two follows.
        distributed: average the closure's loss over ranks, so that all backtrack alike. DDP averages the gradients.
    """

    def __init__(
        self,
        params: Iterable[Any],
        lam: float,
        penalty: str = "mcp",
        gamma: float | None = None,
        l1_ratio: float = 1.0,
        penalty_factor: Any = None,
        phi0: float = PHI0,
        phi_growth: float = PHI_GROWTH,
        tol: float = 1e-5,
        stop_on: str = "kkt",
        auto_advance: bool = True,
        *,
        stage_one_tol: float | None = None,
        distributed: bool = False,
    ) -> None:
        settings = make_settings(phi0, phi_growth, tol, stage_one_tol, stop_on, auto_advance)
        defaults = {"lam": lam, "penalty": penalty, "gamma": gamma, "l1_ratio": l1_ratio}
        super().__init__(params, {**defaults, "penalty_factor": penalty_factor})
        self.param_groups[0].update(settings=settings, progress=fresh_progress(settings["phi0"]))
        self.distributed = distributed

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "distributed": self.distributed}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        shared = sorted(set(param_group) & set(Settings.__annotations__))
        if shared:
            raise ValueError(f"{', '.join(shared)} cannot differ between groups. Pass it to the optimizer itself.")
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        if group["gamma"] is not None:
            group["gamma"] = make_penalty(group["penalty"], group["gamma"]).gamma
        group["penalty"] = make_penalty(group["penalty"]).name
        group["lam"] = number("lam", group["lam"], 0)
        group["l1_ratio"] = number("l1_ratio", group["l1_ratio"], 0, 1)
        group["lr"] = 1 / PHI0  # reported for learning-rate monitors, never read
        if group["penalty_factor"] is not None:
            size = sum(param.numel() for param in group["params"])
            group["penalty_factor"] = to_tensor(penalty_factors(group["penalty_factor"], size))
        self.param_groups.append(group)
        if "progress" in self.param_groups[0]:
            self._progress["status"] = "running"

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        state["state"] = {index: dict(values) for index, values in state["state"].items()}
        state["param_groups"] = copy.deepcopy(state["param_groups"])
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_stored(state_dict)
        super().load_state_dict(state_dict)

    @property
    def _settings(self) -> Settings:
        return self.param_groups[0]["settings"]

    @property
    def _progress(self) -> Progress:
        return self.param_groups[0]["progress"]

    @property
    def stage(self) -> int:
        """1 for the Lasso, 2 for SCAD or MCP."""
        return self._progress["stage"]

    @property
    def phi(self) -> float:
        """The curvature of the last accepted step."""
        return self._progress["phi"]

    @property
    def kkt_residual(self) -> float:
        """For this stage, at the last point whose gradient was taken: with a `trial_closure`, the step's start."""
        return self._progress["kkt_residual"]

    @property
    def objective(self) -> float:
        """The loss plus this stage's penalty."""
        return self._progress["objective"]

    @property
    def n_steps(self) -> int:
        """Accepted steps in both stages."""
        return self._progress["n_steps"]

    @property
    def status(self) -> str:
        """One of "running", "converged", "diverged" and "stalled"."""
        return self._progress["status"]

    @property
    def finished(self) -> bool:
        """Whether further steps would do nothing. `status` says why."""
        return self.status != "running"

    @property
    def _in_last_stage(self) -> bool:
        groups = self.param_groups
        return self.stage == 2 or not any(make_penalty(each["penalty"], each["gamma"]).concavity for each in groups)

    def _snapshot(self) -> dict[str, float]:
        """What a monitor records after a step. Non-zeros are counted among penalised groups."""
        params = [param for group in self.param_groups if group["lam"] for param in group["params"]]
        return {**self._progress["last_step"], "nonzeros": sum(int(param.count_nonzero()) for param in params)}

    def advance_stage(self) -> None:
        """Start stage two from the current parameters. Does nothing in stage two, or for the Lasso."""
        if not self._in_last_stage:
            self._progress.update({"stage": 2, "stage_steps": 0, "kkt_residual": math.inf})
            self._restart()

    def reopen(self) -> None:
        """Carry on in the same stage after the loss has changed: new data, new features or another lam."""
        self._progress["reopened"] = True
        self._restart()

    def _restart(self) -> None:
        self._progress.update({"status": "running", "phi": self._settings["phi0"], "step_size": math.inf})
        self._progress.update({"lowest_kkt": math.inf, "idle_steps": 0})
        self.state.clear()

    @torch.no_grad()
    def step(self, closure: Closure | None = None, trial_closure: Closure | None = None) -> Any:  # type: ignore[override]
        """Take one LAMM step and return the loss before it. Once `finished`, it only evaluates the closure.

        `trial_closure`, if given, returns the same loss without calling `backward`, and is used at trial points. If a
        closure raises, the parameters are put back as they were.
        """
        if closure is None:
            raise RuntimeError(
                "TLAMMOptimizer.step needs a closure that computes the loss, calls backward and returns the loss. "
                "A gradient scaler (16-mixed precision) withholds it: use float32, or CoxModule."
            )
        objective = self._objective()
        point = objective.evaluate(closure)
        if point is None or self.finished:
            return None if point is None else point.returned
        reading = self._read_start(objective, point)
        trial = (trial_closure or closure, trial_closure is None)
        if self._settings["stop_on"] == "kkt" and self._stage_is_over() and self._may_advance():
            self.advance_stage()
            objective = self._objective(objective)
            reading = self._read_start(objective, point)
        if self._settings["stop_on"] == "kkt" and self._stage_is_over():
            self._close_stage(objective, point, trial)
            return point.returned
        try:
            landed = self._backtrack(objective, point, reading, trial)
        except BaseException:
            objective.restore(point)
            raise
        if landed is None:
            objective.restore(point)
            self._finish("stalled")
        elif self._stage_is_over():
            self._close_stage(objective, landed, trial)
        elif self._progress["stage_steps"] % _PROBE_EVERY == 0 and self._runs_away(objective, point, landed, trial):
            self._finish("diverged")
        return point.returned

    def _objective(self, earlier: Objective | None = None) -> Objective:
        params, regularizers = [], []
        for group in self.param_groups:
            penalty = make_penalty(group["penalty"], group["gamma"]) if self.stage == 2 else Lasso()
            done = 0
            for param in group["params"]:
                done += param.numel()
                if not (param.requires_grad and param.numel()):
                    continue
                if param.dtype != wide_dtype(param.dtype):
                    raise TypeError(f"Backtracking needs float32 or float64 parameters, got {param.dtype}.")
                lam = group["lam"]
                if group["penalty_factor"] is not None:
                    lam = lam * group["penalty_factor"][done - param.numel() : done].to(param.dtype).to(param.device)
                params.append(param)
                regularizers.append(Regularizer(penalty, lam * group["l1_ratio"], lam * (1 - group["l1_ratio"])))
        if not params:
            raise ValueError("No parameter requires a gradient, so there is nothing to optimise.")
        objective = Objective(params, regularizers, self.distributed)
        objective.eps = objective.eps if earlier is None else earlier.eps
        return objective

    def _read_start(self, objective: Objective, point: Point) -> Reading:
        if all(gradient is None for gradient in point.gradients or ()):
            raise RuntimeError("The closure left no gradient. It must call loss.backward() before it returns.")
        reading = objective.read(point)
        if not math.isfinite(reading.objective + reading.kkt):
            raise ValueError("The loss or its gradient is not finite at the current parameters. Check the inputs.")
        progress = self._progress
        progress.update({"kkt_residual": reading.kkt, "objective": reading.objective})
        progress["n_readings"] += 1
        if progress["reopened"]:
            progress.update({"drift": reading.kkt, "reopened": False})
        return reading

    def _backtrack(self, objective: Objective, point: Point, start: Reading, trial: Trial) -> Point | None:
        """Raise phi until the majoriser holds. None if it never does, or if steps no longer get anywhere."""
        settings, progress = self._settings, self._progress
        phi, slopes = self._first_phi(objective, point), objective.slopes(point)
        for tried in range(_MAX_BACKTRACKS):
            landed = objective.evaluate(trial[0], objective.propose(point, slopes, phi), with_gradient=trial[1])
            if landed is None:
                raise RuntimeError("The closure returned a loss, then None, within one step. It must be repeatable.")
            end = objective.read(landed, point, slopes)
            rise = (end.loss - start.loss) + (end.smooth - start.smooth)
            magnitude = abs(start.loss) + abs(start.smooth) + start.l1
            accepted, may_shrink = judge(rise, end.linear, phi / 2 * end.squared, magnitude, objective.eps)
            if accepted and math.isfinite(end.objective + (end.kkt if trial[1] else 0)):
                break
            phi *= settings["phi_growth"] if tried < _MAX_BACKTRACKS // 2 else max(settings["phi_growth"], 2)
            if phi > MAX_PHI:
                return None
        else:
            return None
        idle = 0 if may_shrink or start.kkt < progress["lowest_kkt"] else progress["idle_steps"] + 1
        # After a run of rejections, only a step that stands above round-off shows that the majoriser really holds.
        forced = phi > 1e4 * self.phi and not may_shrink
        if forced or idle > _MOST_IDLE_STEPS or (not end.squared and settings["stop_on"] == "kkt"):
            return None
        progress.update({"phi": phi, "may_shrink": may_shrink, "idle_steps": idle})
        self._record(objective, point, start, end, trial[1])
        return landed

    def _first_phi(self, objective: Objective, point: Point) -> float:
        """Within round-off a phi that is too small passes the test, and shows only by steps that swing to and fro."""
        growth, states = self._settings["phi_growth"], [self.state[param] for param in objective.params]
        if self._progress["may_shrink"] or not all("last" in state for state in states):
            return max(self._settings["phi0"], self.phi / growth)
        pairs = zip(point.coefs, states, strict=True)
        net = sum(float((coef - state["second_last"]).square().sum()) for coef, state in pairs)
        return self.phi * growth if net < self._progress["step_size"] ** 2 / 4 else self.phi

    def _record(self, objective: Objective, before: Point, start: Reading, end: Reading, with_gradient: bool) -> None:
        progress, step_size = self._progress, math.sqrt(end.squared)
        far = (start.kkt if self._settings["stop_on"] == "kkt" else step_size) > 10 * self._tol()
        for param, coef in zip(objective.params, before.coefs, strict=True):
            state = self.state[param]
            state.update({"second_last": state.get("last", coef), "last": coef}, **({"anchor": coef} if far else {}))
        kkt = end.kkt if with_gradient else start.kkt
        progress.update({"objective": end.objective, "kkt_residual": kkt, "step_size": step_size})
        progress["last_step"] = {"stage": self.stage, "phi": self.phi, "objective": end.objective, "kkt_residual": kkt}
        progress["lowest_kkt"] = min(progress["lowest_kkt"], start.kkt)
        progress["n_steps"] += 1
        progress["stage_steps"] += 1
        for group in self.param_groups:
            group["lr"] = 1 / self.phi

    def _tol(self) -> float:
        return self._settings["tol"] if self._in_last_stage else self._settings["stage_one_tol"]

    def _stage_is_over(self) -> bool:
        return (self.kkt_residual if self._settings["stop_on"] == "kkt" else self._progress["step_size"]) <= self._tol()

    def _may_advance(self) -> bool:
        return self._settings["auto_advance"] and not self._in_last_stage and not self._progress["held"]

    def _close_stage(self, objective: Objective, point: Point, trial: Trial) -> None:
        """The gradient also vanishes on the way to infinity, so look on along the way that the last steps came."""
        if self._may_advance():
            self.advance_stage()
        elif self._in_last_stage:
            pairs = zip(objective.params, point.coefs, strict=True)
            way = [coef - self.state.get(param, {}).get("anchor", coef) for param, coef in pairs]
            diverged = any(objective.falls_along(*trial, point, *ray) for ray in ((way, 1.0), (point.coefs, _FAR)))
            self._finish("diverged" if diverged else "converged")

    def _runs_away(self, objective: Objective, before: Point, after: Point, trial: Trial) -> bool:
        """Try two rays far out: all free coefficients together, and the fastest of each parameter alone."""
        moves = [new - old for new, old in zip(after.coefs, before.coefs, strict=True)]
        fastest: list[Tensor] = [move * (move.abs() == move.abs().max()) for move in moves]
        return any(objective.falls_along(*trial, after, ray, _FAR) for ray in (after.coefs, fastest))

    def _finish(self, status: str) -> None:
        self._progress["status"] = status
        if status in _ADVICE:
            warn(f"TLAMM {status}: {_ADVICE[status]}", ConvergenceWarning)
