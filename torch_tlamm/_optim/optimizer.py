"""`TLAMMOptimizer`: the plain two-stage algorithm as a `torch.optim.Optimizer`."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar, cast

import torch
from torch import Tensor

from .._defaults import DEFAULT_L1_RATIO, DEFAULT_PENALTY, DEFAULT_TOL
from .._inputs.checks import number, to_tensor
from .._inputs.types import Keywords, PenaltyName, State, Values
from .._penalty.choose import make_penalty, penalty_factors
from .grouping import coefficient_groups
from .history import History
from .lamm import MAX_PHI, PHI0, PHI_GROWTH
from .majoriser import Majoriser, flatten, learn_majoriser
from .objective import Closure, Objective, Point, Reading
from .run import Run
from .sameness import Sameness
from .state import StepSettings, check_stored, fresh_progress, make_settings, migrate

Trial = tuple[Closure, bool]  # what to call at a trial point, and whether it gives gradients
Loss = TypeVar("Loss")  # what a closure returns

_MAX_BACKTRACKS = 200
_MOST_IDLE_STEPS = 300  # in a row, lost in round-off and with no new lowest KKT residual
_PROBE_EVERY = 100  # steps between searches for a direction in which the objective falls for ever
_FAR = 1000.0  # times the largest free coefficient
_FORCED_RISE = 1e4  # of phi within one step
_MOST_DAMPING = 300.0  # of the learned curvature, after which the paper's step is taken instead
_LEAST_FALL = 1e-4  # of the objective in a step with history, as a share of phi / 2 times the squared step
_WELL_SHORT = 10.0  # times tol: a stage that is this far from its end anchors the way that its last steps come


class TLAMMOptimizer(torch.optim.Optimizer):
    """Minimises a smooth loss plus a sparsity penalty: the Lasso first, then SCAD or MCP from its answer.

    There is no learning rate: each step backtracks on the curvature `phi`. The closure is the one `LBFGS` takes. It
    leaves the penalty out and must give the same loss whenever it is called at the same parameters.

    Args:
        params: float32 or float64 parameters, or groups. A group may set its own `lam` (0 for a bias), `penalty`,
            `gamma`, `l1_ratio`, `penalty_factor`, `feature_groups` and `group_dim`.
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
        feature_groups: a label for each coefficient, in order. Those of one label and one parameter are penalised by
            their norm, at lam times the root of their number, and so enter and leave together.
        group_dim: in place of labels, a group for each index along this dimension of every parameter. For an
            `nn.Linear` weight, 1 selects inputs and 0 selects units.
        history_size: how many past steps the majoriser learns the loss's curvature from. 20 needs far fewer calls of
            the closure, and keeps 40 copies of the parameters. 0 is the paper's step.

    Raises:
        ValueError: if a setting is out of range, or a parameter is in half precision.

    Examples:
        >>> head = tl.CoxHead(40)
        >>> optimizer = tl.TLAMMOptimizer(head.parameters(), lam=0.12)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = tl.CoxPartialLikelihood()(head(X), outcome)
        ...     loss.backward()
        ...     return loss
        >>> while not optimizer.finished:
        ...     _ = optimizer.step(closure)
        >>> optimizer.status, int(head.coef.count_nonzero())
        ('converged', 10)
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[Keywords] | Iterable[tuple[str, Tensor]],
        lam: float,
        penalty: PenaltyName = DEFAULT_PENALTY,
        gamma: float | None = None,
        l1_ratio: float = DEFAULT_L1_RATIO,
        penalty_factor: Values | None = None,
        phi0: float = PHI0,
        phi_growth: float = PHI_GROWTH,
        tol: float = DEFAULT_TOL,
        stop_on: Literal["kkt", "step"] = "kkt",
        auto_advance: bool = True,
        *,
        stage_one_tol: float | None = None,
        distributed: bool = False,
        feature_groups: Values | None = None,
        group_dim: int | None = None,
        history_size: int = 0,
    ) -> None:
        settings = make_settings(phi0, phi_growth, tol, stage_one_tol, stop_on, auto_advance, history_size)
        defaults = {"lam": lam, "penalty": penalty, "gamma": gamma, "l1_ratio": l1_ratio}
        by_coefficient = {"penalty_factor": penalty_factor, "feature_groups": feature_groups, "group_dim": group_dim}
        super().__init__(params, {**defaults, **by_coefficient})
        self.param_groups[0].update(settings=settings, progress=fresh_progress(settings["phi0"]))
        self.distributed = distributed
        self._history: History | None = None
        self._sameness = Sameness()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "distributed": self.distributed, "_history": self._history}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # `load_state_dict` ends here too
        migrate(self.param_groups, self.defaults)
        self._history = state.get("_history")
        self._sameness = Sameness()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        shared = sorted(set(param_group) & set(StepSettings.__annotations__))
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
        group["feature_groups"] = coefficient_groups(group)
        self.param_groups.append(group)
        if "progress" in self.param_groups[0]:
            self._run.progress["status"] = "running"

    def state_dict(self) -> State:
        """Return the settings and the progress so far, for `load_state_dict`."""
        state = super().state_dict()
        state["state"] = {index: dict(values) for index, values in state["state"].items()}
        state["param_groups"] = copy.deepcopy(state["param_groups"])
        if self._history is not None:
            state["history"] = self._history.state_dict()
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_stored(state_dict)
        super().load_state_dict(state_dict)
        if "history" in state_dict:
            self._history = History(**copy.deepcopy(state_dict["history"]))

    @property
    def _run(self) -> Run:
        return Run(self)

    @property
    def stage(self) -> int:
        """1 for the Lasso, 2 for SCAD or MCP."""
        return self._run.progress["stage"]

    @property
    def phi(self) -> float:
        """The curvature of the last accepted step."""
        return self._run.progress["phi"]

    @property
    def kkt_residual(self) -> float:
        """For this stage, at the last point whose gradient was taken: with a `trial_closure`, the step's start."""
        return self._run.progress["kkt_residual"]

    @property
    def objective(self) -> float:
        """The loss plus this stage's penalty."""
        return self._run.progress["objective"]

    @property
    def n_steps(self) -> int:
        """Accepted steps in both stages."""
        return self._run.progress["n_steps"]

    @property
    def status(self) -> str:
        """One of "running", "converged", "diverged" and "stalled"."""
        return self._run.progress["status"]

    @property
    def finished(self) -> bool:
        """Whether further steps would do nothing. `status` says why."""
        return self.status != "running"

    def advance_stage(self) -> None:
        """Start stage two from the current parameters. Does nothing in stage two, or for the Lasso."""
        self._run.advance()

    def reopen(self) -> None:
        """Carry on in the same stage after the loss has changed: new data, new features or another lam."""
        self._run.progress["reopened"] = True
        self._forget_last_point()
        self._run.restart()

    def restart(self, lam: float) -> None:
        """Begin both stages again at another lam. Stage one starts from the last Lasso fit, which is restored.

        Args:
            lam: for the first penalised group. The others keep their proportion to it.
        """
        self._run.return_to_lasso(number("lam", lam, 0, above=True))
        self._forget_last_point()

    def _forget_last_point(self) -> None:
        self._sameness.forget()
        if self._history is not None:
            self._history.origin = None

    @torch.no_grad()
    def step(self, closure: Callable[[], Loss] | None = None, trial_closure: Closure | None = None) -> Loss:  # type: ignore[override]
        """Take one LAMM step and return the loss before it. Once `finished`, it only evaluates the closure.

        `trial_closure`, if given, returns the same loss without calling `backward`, and is used at trial points. If a
        closure raises, the parameters are put back as they were.

        Args:
            closure: computes the loss, calls `backward` and returns the loss.
            trial_closure: the same without `backward`.
        """
        if closure is None:
            raise RuntimeError(
                "TLAMMOptimizer.step needs a closure that computes the loss, calls backward and returns the loss. "
                "A gradient scaler (16-mixed precision) withholds it: use float32, or CoxModule."
            )
        objective = self._run.objective()
        known = self._known_point(objective) if trial_closure is None else None
        if known is not None:
            reading = self._read_start(objective, known)
            if not self._run.stage_is_over and self._step_with_history(objective, known, reading, (closure, True)):
                return known.returned
        point = objective.evaluate(closure)
        if point is None:
            return cast(Loss, None)
        if self.finished:
            self._sameness.compare(point, float(point.loss), self._run)
            return point.returned
        reading = self._read_start(objective, point)
        self._sameness.compare(point, reading.loss, self._run)
        trial = (trial_closure or closure, trial_closure is None)
        if self._run.settings["stop_on"] == "kkt" and self._run.stage_is_over and self._run.may_advance:
            self.advance_stage()
            objective = self._run.objective(objective)
            reading = self._read_start(objective, point)
        if self._run.settings["stop_on"] == "kkt" and self._run.stage_is_over:
            self._close_stage(objective, point, trial)
            return point.returned
        if self._run.settings["history_size"] and self._step_with_history(objective, point, reading, trial):
            return point.returned
        with objective.restoring_on_error(point):
            landed = self._backtrack(objective, point, reading, trial)
        if landed is None:
            objective.restore(point)
            self._run.finish("stalled")
        else:
            self._look_ahead(objective, point, landed, trial)
        return point.returned

    def _known_point(self, objective: Objective) -> Point | None:
        """Return the last step's end, if this step may start from it without calling the closure there again."""
        if self._history is None or self.finished or self._run.stage_is_over:
            return None
        return self._sameness.known_point(objective.params)

    def _step_with_history(self, objective: Objective, point: Point, start: Reading, trial: Trial) -> bool:
        """Return whether a step with the learned curvature was taken. If not, the history begins anew at this point."""
        settings = self._run.settings
        size = sum(map(len, point.coefs))
        if self._history is None or self._history.pairs.shape[2] != size:
            self._history = History.empty(settings["history_size"], flatten(point.coefs))
        majoriser = learn_majoriser(objective, point, start.slopes, self._history, settings["phi0"])
        with objective.restoring_on_error(point):
            landed = None if majoriser is None else self._follow(majoriser, objective, start, trial)
        if landed is None:
            objective.restore(point)
            self._history.drop_pairs()
            return False
        self._look_ahead(objective, point, landed, trial)
        return True

    def _follow(self, majoriser: Majoriser, objective: Objective, start: Reading, trial: Trial) -> Point | None:
        """Raise phi, which scales all of the curvature, until the objective falls. None if it does not soon."""
        point = majoriser.point
        phi = majoriser.curvature.phi
        while phi <= _MOST_DAMPING * majoriser.curvature.phi:
            landed, end = objective.try_at(*trial, majoriser.propose(phi, start.kkt), point, start)
            fall_to_first_order = start.l1 - end.l1 - end.linear
            allowed = fall_to_first_order - _LEAST_FALL * phi / 2 * end.squared
            accepted, may_shrink = objective.judge(start, end, allowed)
            if accepted:
                is_taken = bool(end.squared) and self._accept(objective, point, start, landed, end, phi, may_shrink)
                return landed if is_taken else None
            phi *= max(self._run.settings["phi_growth"], PHI_GROWTH)
        return None

    def _look_ahead(self, objective: Objective, before: Point, landed: Point, trial: Trial) -> None:
        """After a step, end the stage if it is over, and now and then probe for a divergence."""
        is_due = self._run.progress["stage_steps"] % _PROBE_EVERY == 0
        if self._run.stage_is_over:
            self._close_stage(objective, landed, trial)
        elif is_due and self._runs_away(objective, before, landed, trial):
            self._run.finish("diverged")

    def _read_start(self, objective: Objective, point: Point) -> Reading:
        if all(gradient is None for gradient in point.gradients or ()):
            raise RuntimeError("The closure left no gradient. It must call loss.backward() before it returns.")
        reading = objective.read(point)
        if not math.isfinite(reading.objective + reading.kkt):
            raise ValueError("The loss or its gradient is not finite at the current parameters. Check the inputs.")
        progress = self._run.progress
        progress.update({"kkt_residual": reading.kkt, "objective": reading.objective})
        progress["n_readings"] += 1
        if progress["entry_lam"] is not None:
            progress["entry_lam"] = self._run.lam * objective.entry(point)
        if progress["reopened"]:
            progress.update({"drift": reading.kkt, "reopened": False})
        return reading

    def _backtrack(self, objective: Objective, point: Point, start: Reading, trial: Trial) -> Point | None:
        """Raise phi until the majoriser holds. None if it never does, or if steps no longer get anywhere."""
        settings = self._run.settings
        phi = self._first_phi(objective, point)
        for tried in range(_MAX_BACKTRACKS):
            landed, end = objective.try_at(*trial, objective.propose(point, start.slopes, phi), point, start)
            accepted, may_shrink = objective.judge(start, end, phi / 2 * end.squared)
            if accepted:
                break
            phi *= settings["phi_growth"] if tried < _MAX_BACKTRACKS // 2 else max(settings["phi_growth"], 2)
            if phi > MAX_PHI:
                return None
        else:
            return None
        # After a run of rejections, only a step that stands above round-off shows that the majoriser really holds.
        forced = phi > _FORCED_RISE * self.phi and not may_shrink
        if forced or (not end.squared and settings["stop_on"] == "kkt"):
            return None
        return landed if self._accept(objective, point, start, landed, end, phi, may_shrink) else None

    def _accept(
        self,
        objective: Objective,
        point: Point,
        start: Reading,
        landed: Point,
        end: Reading,
        phi: float,
        is_clear: bool,
    ) -> bool:
        """Record the step, unless too many in a row have got nowhere. `is_clear` says that it stood above round-off."""
        progress = self._run.progress
        idle = 0 if is_clear or start.kkt < progress["lowest_kkt"] else progress["idle_steps"] + 1
        if idle > _MOST_IDLE_STEPS:
            return False
        progress.update({"phi": phi, "may_shrink": is_clear, "idle_steps": idle})
        self._record(objective, point, start, end, landed.gradients is not None)
        self._sameness.remember(landed, end.loss)
        return True

    def _first_phi(self, objective: Objective, point: Point) -> float:
        """Return the phi to try first.

        Within round-off a phi that is too small passes the test, and shows only by steps that swing to and fro.
        """
        growth = self._run.settings["phi_growth"]
        states = [self.state[param] for param in objective.params]
        if self._run.progress["may_shrink"] or not all("last" in state for state in states):
            return max(self._run.settings["phi0"], self.phi / growth)
        pairs = zip(point.coefs, states, strict=True)
        net = sum(float((coef - state["second_last"]).square().sum()) for coef, state in pairs)
        return self.phi * growth if net < self._run.progress["step_size"] ** 2 / 4 else self.phi

    def _record(self, objective: Objective, before: Point, start: Reading, end: Reading, with_gradient: bool) -> None:
        progress = self._run.progress
        step_size = math.sqrt(end.squared)
        far = (start.kkt if self._run.settings["stop_on"] == "kkt" else step_size) > _WELL_SHORT * self._run.tol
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

    def _close_stage(self, objective: Objective, point: Point, trial: Trial) -> None:
        """The gradient also vanishes on the way to infinity, so look on along the way that the last steps came."""
        if self._run.may_advance:
            self.advance_stage()
        elif self._run.in_last_stage:
            pairs = zip(objective.params, point.coefs, strict=True)
            way = [coef - self.state.get(param, {}).get("anchor", coef) for param, coef in pairs]
            diverged = any(objective.falls_along(*trial, point, *ray) for ray in ((way, 1.0), (point.coefs, _FAR)))
            self._run.finish("diverged" if diverged else "converged")
            self._sameness.withdraw_convergence(self._run)

    def _runs_away(self, objective: Objective, before: Point, after: Point, trial: Trial) -> bool:
        """Return whether the loss falls along two rays.

        One moves all free coefficients together, and the other only each parameter's fastest.
        """
        moves = [new - old for new, old in zip(after.coefs, before.coefs, strict=True)]
        fastest: list[Tensor] = [move * (move.abs() == move.abs().max()) for move in moves]
        return any(objective.falls_along(*trial, after, ray, _FAR) for ray in (after.coefs, fastest))
