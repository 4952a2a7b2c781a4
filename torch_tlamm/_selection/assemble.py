"""Turn the solver's solutions into a `CoxModel`."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._cox.baseline import BaselineHazard
from .._inputs import Array, to_numpy, to_tensor
from .._model.model import CoxModel
from .._model.records import Convexity, Estimate, Record, Refit
from .._penalty.base import Penalty
from .._solver import stopping
from .._solver.engines.base import MAX_NEWTON, Solution
from .._solver.path.working_set import WorkingSet
from .._warnings import ConvergenceWarning, EmptyModelWarning, warn

_SINGULAR = 1e-10  # a Hessian's smallest eigenvalue over its largest

ADVICE = {
    "diverged": "the likelihood keeps rising as coefficients grow at no further penalty, so there is no finite answer. "
    "Raise lam or gamma, set l1_ratio below 1, or drop or penalise a column that separates the events.",
    "max_iter": "it did not reach tol. Raise max_iter, loosen tol, or pass X as float64.",
}


def make_model(
    working: WorkingSet, penalty: Penalty, lam: float, first: Solution, second: Solution, **provenance: Any
) -> CoxModel:
    """`provenance` is the record's `cv`, `ic` or `history`."""
    problem = working.problem
    matrix = problem.matrix
    settings = problem.settings
    used = working.support(second.coef)
    used_first = working.support(first.coef)
    estimate = Estimate(
        n_features=matrix.n_columns,
        support=working.index[used],
        values=second.coef[used] / working.scale[used],
        deviations=working.spread[used] * working.scale[used],
        stage_one_support=working.index[used_first],
        stage_one_values=first.coef[used_first] / working.scale[used_first],
        feature_names=matrix.names,
        dtype=str(matrix.dtype).removeprefix("torch."),
        penalty=penalty.name,
        lam=float(lam),
        gamma=None if penalty.name == "lasso" else penalty.gamma,
        l1_ratio=settings.l1_ratio,
        ties=settings.ties,
        has_offset=bool(problem.offset.any()),
        status=stopping.STATUS_NAMES[second.status],
        kkt_residual=second.kkt,
        n_iter=second.steps + (0 if second is first else first.steps),
        n_passes=matrix.passes,
    )
    return CoxModel(Record(estimate, _Evidence(working, penalty, lam, second.coef, used), **provenance), matrix.device)


def warn_if_unconverged(model: CoxModel) -> None:
    if model.status != "converged":
        what = "diverged" if model.status == "diverged" else f"stopped at a KKT residual of {model.kkt_residual:.2g}"
        warn(f"The fit at lam={model.lam:.4g} {what}: {ADVICE[model.status]}", ConvergenceWarning)


def warn_if_empty(working: WorkingSet, coef: Array, remedy: str) -> None:
    if not working.factor[coef.nonzero()[0]].any():
        warn(f"No penalised feature was selected: the empty model did best. {remedy}", EmptyModelWarning)


def information(working: WorkingSet, coef: Array, subset: Array) -> Array:
    """The Hessian of the summed loss over some of the set's columns, in float64 on the host."""
    likelihood = working.problem.host_likelihood
    terms = likelihood.terms(to_tensor(working.log_hazard(coef)[working.problem.order]))
    return to_numpy(likelihood.hessian(terms, to_tensor(working.store.dense(subset))))


class _Evidence:
    """Worked out on first use, from the working set's copy of the selected columns."""

    def __init__(self, working: WorkingSet, penalty: Penalty, lam: float, coef: Array, used: Array) -> None:
        self.working = working
        self.penalty = penalty
        self.lam = lam
        self.coef = coef
        self.used = used
        self.problem = working.problem

    @cached_property
    def baseline(self) -> BaselineHazard:
        working = self.working
        used = self.used
        centre = (self.coef[used] / working.scale[used] * working.centre[used]).sum()
        return BaselineHazard(working.log_hazard(self.coef) + centre, self.problem.outcome, self.problem.settings.ties)

    @cached_property
    def convexity(self) -> Convexity:
        smallest = math.inf
        if len(self.used) > MAX_NEWTON:
            smallest = math.nan
        elif len(self.used):
            hessian = information(self.working, self.coef, self.used) / self.problem.mass
            smallest = float(
                np.linalg.eigvalsh(hessian + np.diag(self.lam * self.working.subproblem(self.used).ridge))[0]
            )
        return Convexity(smallest, self.penalty.concavity)

    @cached_property
    def refit(self) -> Refit:
        working = self.working
        used = self.used
        unknown = np.full(len(used), np.nan)
        if not 0 < len(used) <= min(len(self.problem.sets.events), MAX_NEWTON):
            return Refit(unknown, unknown)
        solution = self.problem.engine.refit(working.subproblem(used), self.coef[used]).solutions()[0]
        coef = np.zeros(len(working))
        spread = working.spread[used]
        coef[used] = solution.coef
        if solution.status != stopping.CONVERGED:
            return Refit(unknown, unknown)
        sizes, axes = np.linalg.eigh(information(working, coef, used) / np.outer(spread, spread))
        if sizes[0] <= _SINGULAR * sizes[-1]:
            return Refit(unknown, unknown)
        return Refit(
            solution.coef / working.scale[used], np.sqrt((axes**2 / sizes).sum(1)) / spread / working.scale[used]
        )
