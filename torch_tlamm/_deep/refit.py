"""Fit the head by the tuned solver, and keep its optimizer's state as if that had taken the steps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cox.head import moments
from .._cox.loss import CoxPartialLikelihood
from .._cox.outcome import Outcome
from .._defaults import DEFAULT_MAX_ITER
from .._inputs.checks import Array, to_numpy, to_tensor
from .._matrix.choose import open_matrix
from .._model.model import CoxModel, estimate_of
from .._optim.optimizer import TLAMMOptimizer
from .._optim.run import Run
from .._penalty.base import Penalty
from .._penalty.formulas.lasso import LASSO
from .._ranks import gather_objects
from .._selection.assemble import make_model, warn_if_unconverged
from .._selection.cv import fit_cv
from .._solver import stopping
from .._solver.engines.base import Solution
from .._solver.path.rounds import open_solvers
from .._solver.path.solver import PathSolver
from .._solver.problem import make_problem
from .cohort import FeatureCohort
from .imitation import Size, imitate_auto, imitate_scores, model_of_head

LAM_SHARE = 0.2  # of the smallest lam that empties the head, for features that move. benchmarks/deep.py measures it
_PENALTY_KEYS = ("penalty", "gamma", "l1_ratio", "penalty_factor")
_LEAST_TOL = 1e-12


def cross_validate(cohort: FeatureCohort, settings: dict[str, Any]) -> CoxModel:
    """Return the cross-validated model for features that stay as they are.

    `settings` holds the optimizer's keywords.
    """
    options = {key: settings[key] for key in _PENALTY_KEYS}
    return fit_cv(cohort.all_features(), cohort.rows.outcome, progress=False, **options, **cohort.options)


def lam_for_moving_features(features: Tensor, outcome: Outcome, options: dict[str, Any]) -> float:
    """Return a lam for a learning encoder.

    Cross-validation cannot judge features that were trained on the same rows, and is too slow for every epoch.
    """
    (solver,) = open_solvers([make_problem(open_matrix(features), outcome, **options)], own_columns=True)
    return _share_of_largest_lam(solver)


def _share_of_largest_lam(solver: PathSolver) -> float:
    return LAM_SHARE * solver.largest_entry() / (solver.problem.settings.l1_ratio or 1)


class HeadSolver:
    """The head's problem on one set of features, all of them in the working set."""

    def __init__(self, cohort: FeatureCohort, settings: dict[str, Any], tol: float) -> None:
        self.cohort = cohort
        options = {key: settings[key] for key in _PENALTY_KEYS}
        matrix = open_matrix(cohort.all_features())
        self.problem = make_problem(matrix, cohort.rows.outcome, tol=max(tol, _LEAST_TOL), **options, **cohort.options)
        (solver,) = open_solvers([self.problem], own_columns=True)
        self.lam_for_moving_features = _share_of_largest_lam(solver)
        self.set = solver.set
        self.set.add(self.set.to_lam.nonzero()[0])

    def refit(self, optimizer: TLAMMOptimizer, most_steps: int, hold: bool) -> None:
        """Go on from the head as it is. With `hold`, or while the head is empty, stage one does not end."""
        run = Run(optimizer)
        lam = run.settings_of_head["lam"]
        self.cohort.set_moments(self.set.scan.mean, self.set.scan.deviation)
        run.restart()
        solution = self._solve(self._penalty(run), lam, self._start(), 0)
        run.progress.update({"drift": solution.kkt, "reopened": False})
        while True:
            solution = self._take_stage(run, lam, solution.coef, most_steps)
            is_empty = bool(self.set.factor.any()) and not self.set.factor[solution.coef != 0].any()
            run.progress["held"] = hold or is_empty
            if solution.status != stopping.CONVERGED or not run.may_advance:
                break
            run.advance()
        if solution.status == stopping.DIVERGED:
            run.finish("diverged")
        elif solution.status == stopping.CONVERGED and run.in_last_stage and not is_empty:
            run.finish("converged")

    def model(self, lam: float, stage: int) -> CoxModel:
        penalty = self.problem.settings.penalty if stage == 2 else LASSO
        first = self._solve(LASSO, lam, self._start(), DEFAULT_MAX_ITER)
        second = self._solve(penalty, lam, self._start(), DEFAULT_MAX_ITER) if penalty.concavity else first
        model = make_model(self.set, penalty, lam, first, second)
        warn_if_unconverged(model)
        return model

    def _take_stage(self, run: Run, lam: float, start: Array, most_steps: int) -> Solution:
        penalty = self._penalty(run)
        solution = self._solve(penalty, lam, start, most_steps)
        if solution.status != stopping.DIVERGED:  # a head on its way to infinity would wreck the encoder
            self._place(solution.coef)
        sub = self.set.subproblem()
        size = np.abs(solution.coef)
        cost = penalty.value_at(size, lam * sub.l1) + lam * sub.ridge * size**2 / 2
        step_size = float(np.linalg.norm(solution.coef - start))
        run.count_steps(solution.steps, solution.loss + float(cost.sum()), solution.kkt, step_size)
        return solution

    def _penalty(self, run: Run) -> Penalty:
        return self.problem.settings.penalty if run.progress["stage"] == 2 else LASSO

    def _solve(self, penalty: Penalty, lam: float, start: Array, most_steps: int) -> Solution:
        sub = self.set.subproblem()._replace(max_iter=most_steps)
        solution = self.set.engine.solve(sub, penalty, np.array([lam]), start[None].copy()).solutions()[0]
        return gather_objects(solution)[0] if self.cohort.rows.distributed else solution

    @property
    def _weight(self) -> Tensor:
        return self.cohort.head.weight

    def _start(self) -> Array:
        return to_numpy(self._weight).astype(np.float64)[self.set.index]

    @torch.no_grad()
    def _place(self, coef: Array) -> None:
        dense = np.zeros(len(self._weight))
        dense[self.set.index] = coef
        self._weight.copy_(to_tensor(dense, dtype=self._weight.dtype))


class HeadImitator:
    """`HeadSolver`'s part, for a head with a size. Its teacher is the probe, or without one `fit_auto`'s model."""

    def __init__(self, cohort: FeatureCohort, settings: dict[str, Any], size: Size, probe: Tensor | None) -> None:
        self.cohort = cohort
        self.features = cohort.all_features()
        self.options = {key: settings[key] for key in _PENALTY_KEYS} | cohort.options
        self.size = size
        self.probe = probe

    @torch.no_grad()
    def refit(self, optimizer: TLAMMOptimizer, most_steps: int, hold: bool) -> None:
        """Place the student in the head. What the callbacks see as its KKT residual is how far it has moved."""
        head = self.cohort.head
        outcome = self.cohort.rows.outcome
        if self.probe is None:
            model = imitate_auto(self.features, outcome, self.size, self.options)
        else:
            scores = self.features.to(self.probe.dtype) @ self.probe
            model = imitate_scores(self.features, outcome, scores, self.size, self.options)
        fitted = to_numpy(model.coef), estimate_of(model).all_limits()
        coef, limits = gather_objects(fitted)[0] if self.cohort.rows.distributed else fitted
        head.get_buffer("limits").copy_(to_tensor(limits, dtype=head.weight.dtype))
        mean, deviation = map(to_numpy, moments(self.features.to(head.weight).clamp(*head.get_buffer("limits"))))
        self.cohort.set_moments(mean, deviation)
        weight = to_tensor(coef * (deviation if head.standardize else 1), head.weight.device, head.weight.dtype)
        moved = float((weight - head.weight).abs().max())
        head.weight.copy_(weight)

        run = Run(optimizer)
        if not hold:
            run.advance()
        run.progress.update({"drift": None if self.probe is None else moved, "reopened": False, "held": hold})
        loss = CoxPartialLikelihood(self.options["ties"])(self.cohort.log_hazards(), outcome)
        run.count_steps(1, float(loss), 0.0 if self.probe is None else moved, moved)
        run.finish("converged")

    def model(self) -> CoxModel:
        coef, limits = (to_numpy(each) for each in (self.cohort.head.coef, self.cohort.head.get_buffer("limits")))
        return model_of_head(self.features, self.cohort.rows.outcome, coef, limits, self.options)
