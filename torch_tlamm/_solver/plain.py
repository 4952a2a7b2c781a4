"""The plain algorithm on all columns, by `TLAMMOptimizer`."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch

from .._cox.loss import CoxPartialLikelihood
from .._inputs import Array, to_numpy, to_tensor
from .._optim.optimizer import TLAMMOptimizer
from .._warnings import ConvergenceWarning
from . import engine
from . import task as rules
from .design import Design
from .engine import Solution
from .problem import MAX_ITER, Problem
from .working_set import WorkingSet

_LOOK_AHEAD = 200  # steps
_STATUS = {"converged": rules.CONVERGED, "diverged": rules.DIVERGED}


class PlainFit(NamedTuple):
    first: Solution
    second: Solution
    history: list[dict[str, float]]


def solve_plainly(problem: Problem, working: WorkingSet, lam: float) -> PlainFit:
    """Both stages. The columns that either selects are added to the empty working set, which the solutions index."""
    run = _Run(problem, working, lam)
    settings, penalty = problem.settings, problem.settings.penalty
    options: dict[str, Any] = {"l1_ratio": settings.l1_ratio, "penalty_factor": settings.factors}
    first = second = run.stage(penalty="lasso", **options)
    if penalty.concavity and first.status == rules.CONVERGED:
        second = (
            run.reweight() if settings.reweighted else run.stage(penalty=penalty.name, gamma=penalty.gamma, **options)
        )
    working.add(np.flatnonzero((first.coef != 0) | (second.coef != 0)))
    same = second is first
    first = first._replace(coef=first.coef[working.index])
    return PlainFit(first, first if same else second._replace(coef=second.coef[working.index]), run.history)


class _Run:
    def __init__(self, problem: Problem, working: WorkingSet, lam: float) -> None:
        self.problem, self.factors, self.scan, self.lam = problem, working.factors, working.scan, lam
        matrix, outcome, scan = problem.matrix, problem.outcome, working.scan
        multiplier = np.divide(1.0, working.scales, out=np.zeros(matrix.width), where=scan.deviation > 0)
        design = Design(matrix, outcome._mass / outcome._total_mass, scan, scan.mean, multiplier)
        self.weight = torch.zeros(matrix.width, dtype=matrix.dtype, device=matrix.device, requires_grad=True)
        loss, offset = (
            CoxPartialLikelihood(problem.settings.ties),
            to_tensor(problem.offset, matrix.device, matrix.dtype),
        )
        self.closure, self.trial = design.closures(self.weight, lambda scores: loss(scores + offset, outcome))
        self.history: list[dict[str, float]] = []

    def stage(self, tighten: float = 1.0, **options: Any) -> Solution:
        settings = self.problem.settings
        optimizer = TLAMMOptimizer([self.weight], **{"lam": self.lam, **options}, tol=settings.tol * tighten)
        optimizer.advance_stage()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the fit gives its own
            while not optimizer.finished and optimizer.n_steps < settings.max_iter:
                before = optimizer.n_steps
                optimizer.step(self.closure, self.trial)
                if optimizer.n_steps > before:
                    self.history.append(optimizer._snapshot())
                if (optimizer.finished or optimizer.n_steps % _LOOK_AHEAD == 0) and self._would_diverge(optimizer):
                    optimizer._finish("diverged")
        objective = optimizer._objective()
        with torch.no_grad():
            point = objective.evaluate(self.closure)
            assert point is not None
            reading = objective.read(point)
        status = _STATUS.get(optimizer.status, rules.MAX_ITER)
        return Solution(self._coef(), status, reading.kkt, optimizer.n_steps, reading.loss)

    def reweight(self) -> Solution:
        """I-LAMM. Each Lasso's weights carry the penalty's slopes; a ridge would be scaled with them, so has none."""
        settings, begin, steps = self.problem.settings, len(self.history), 0
        l1 = self.lam * self.factors
        for _ in range(engine.REWEIGHTINGS):
            slopes = np.maximum(l1 - settings.penalty.relief(np.abs(self._coef()), l1), 0)
            solution = self.stage(0.5, lam=1.0, penalty="lasso", penalty_factor=slopes)
            steps += solution.steps
            if solution.status != rules.CONVERGED:
                break
            moved = l1 - settings.penalty.relief(np.abs(solution.coef), l1) - slopes
            solution = solution._replace(kkt=solution.kkt + float(np.abs(moved).max()))
            if solution.kkt <= settings.tol:
                break
            solution = solution._replace(status=rules.MAX_ITER)
        for row in self.history[begin:]:
            row["stage"] = 2
        return solution._replace(steps=steps)

    def _would_diverge(self, optimizer: TLAMMOptimizer) -> bool:
        """LAMM steps crawl towards infinity, so ask where Newton steps on the present support would go."""
        regularizer = optimizer._objective().regularizers[0]
        if not (regularizer.is_free(self.weight) & (self.weight != 0)).any():
            return False
        coef, support = self._coef(), WorkingSet(self.problem, self.scan)
        support.add(np.flatnonzero(coef))
        task = support.task()
        l1 = np.broadcast_to(to_numpy(regularizer.l1), coef.shape)[support.index].astype(np.float64)
        task = task._replace(l1=l1, ridge=task.ridge * self.lam, max_iter=MAX_ITER)
        answer = engine.solve(self.problem, task, regularizer.penalty, np.ones(1), coef[None, support.index])
        return answer.report[0, rules.STATUS] == rules.DIVERGED

    def _coef(self) -> Array:
        return to_numpy(self.weight).astype(np.float64)
