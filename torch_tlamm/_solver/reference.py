"""The paper's plain algorithm on all columns, by `TLAMMOptimizer`."""

from typing import Any, NamedTuple

import numpy as np
import torch

from .._cox.loss import CoxPartialLikelihood
from .._defaults import DEFAULT_MAX_ITER
from .._inputs.checks import Array, to_numpy, to_tensor
from .._optim.optimizer import TLAMMOptimizer
from .._optim.run import Run
from .._warnings import ConvergenceWarning, muted
from . import stopping
from .design import Design
from .engines.base import Solution
from .path.working_set import WorkingSet
from .problem import Problem
from .reweighting import reweight

_LOOK_AHEAD = 200  # steps between two looks at where Newton steps would lead
_STATUS = {"converged": stopping.CONVERGED, "diverged": stopping.DIVERGED}


class PlainFit(NamedTuple):
    first: Solution
    second: Solution
    history: list[dict[str, float]]


def solve_plainly(problem: Problem, working: WorkingSet, lam: float) -> PlainFit:
    """Return both stages.

    The columns that either selects are added to the empty working set, which the solutions index.
    """
    solver = _PlainSolver(problem, working, lam)
    settings = problem.settings
    penalty = settings.penalty
    options = {
        "lam": lam,
        "l1_ratio": settings.l1_ratio,
        "penalty_factor": None if settings.factors is None else solver.factors,
        "tol": settings.tol,
    }
    first = second = solver.stage(penalty="lasso", **options)
    if penalty.concavity and first.status == stopping.CONVERGED:
        if settings.reweighted:
            l1 = lam * solver.factors * working.root_sizes
            second = reweight(solver.weighted_lasso, penalty, l1, first.coef, settings.tol, settings.groups)
        else:
            second = solver.stage(penalty=penalty.name, gamma=penalty.gamma, **options)
    working.add(np.flatnonzero((first.coef != 0) | (second.coef != 0)))
    one_stage = second is first
    first = first._replace(coef=first.coef[working.index])
    return PlainFit(first, first if one_stage else second._replace(coef=second.coef[working.index]), solver.history)


class _PlainSolver:
    """Each stage goes on from where the last one left the weight."""

    def __init__(self, problem: Problem, working: WorkingSet, lam: float) -> None:
        self.problem = problem
        self.scan = scan = working.scan
        self.lam = lam
        matrix = problem.matrix
        is_allowed = (scan.deviation > 0) & (working.factors < np.inf)
        self.factors = np.where(working.factors < np.inf, working.factors / working.root_sizes, 1.0)
        self.root_sizes = working.root_sizes
        multiplier = np.divide(1.0, working.scales, out=np.zeros(matrix.width), where=is_allowed)
        design = Design(matrix, problem.shares, scan, scan.mean, multiplier)
        self.weight = torch.zeros(matrix.width, dtype=matrix.dtype, device=matrix.device, requires_grad=True)
        loss = CoxPartialLikelihood(problem.settings.ties)
        offset = to_tensor(problem.offset, matrix.device, matrix.dtype)
        self.closure, self.trial = design.closures(self.weight, lambda scores: loss(scores + offset, problem.outcome))
        self.history: list[dict[str, float]] = []

    def stage(self, **options: Any) -> Solution:
        groups = self.problem.settings.groups
        optimizer = TLAMMOptimizer([self.weight], feature_groups=None if groups is None else groups.codes, **options)
        optimizer.advance_stage()
        run = Run(optimizer)
        with muted(ConvergenceWarning):  # the fit gives its own
            while not optimizer.finished and optimizer.n_steps < self.problem.settings.max_iter:
                before = optimizer.n_steps
                optimizer.step(self.closure, self.trial)
                if optimizer.n_steps > before:
                    self.history.append(run.snapshot())
                if (optimizer.finished or optimizer.n_steps % _LOOK_AHEAD == 0) and self._would_diverge(run):
                    run.finish("diverged")
        objective = run.objective()
        with torch.no_grad():
            point = objective.evaluate(self.closure)
            assert point is not None
            reading = objective.read(point)
        status = _STATUS.get(optimizer.status, stopping.MAX_ITER)
        return Solution(self._coef(), status, reading.kkt, optimizer.n_steps, reading.loss)

    def weighted_lasso(self, l1: Array, start: Array, tol: float) -> Solution:
        """Return one of I-LAMM's Lassos, which the history counts as stage two. The weight is at `start` already."""
        begin = len(self.history)
        solution = self.stage(lam=1.0, penalty="lasso", penalty_factor=l1 / self.root_sizes, tol=tol)
        for row in self.history[begin:]:
            row["stage"] = 2
        return solution

    def _would_diverge(self, run: Run) -> bool:
        """Return whether Newton steps on the present support would run off. LAMM steps only crawl towards infinity."""
        regularizer = run.objective().regularizers[0]
        if not (regularizer.is_free(self.weight) & (self.weight != 0)).any():
            return False
        coef = self._coef()
        support = WorkingSet(self.problem, self.scan)
        support.add(np.flatnonzero(coef))
        sub = support.subproblem()
        l1 = np.broadcast_to(to_numpy(regularizer.l1), coef.shape)[support.index].astype(np.float64)
        sub = sub._replace(l1=l1, ridge=sub.ridge * self.lam, max_iter=DEFAULT_MAX_ITER)
        answer = support.engine.solve(sub, regularizer.penalty, np.ones(1), coef[None, support.index])
        return answer.solutions()[0].status == stopping.DIVERGED

    def _coef(self) -> Array:
        return to_numpy(self.weight).astype(np.float64)
