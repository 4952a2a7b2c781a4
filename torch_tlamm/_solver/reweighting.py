"""I-LAMM, the paper's baseline: weighted Lassos in place of stage two, with the penalty's slopes at the last answer."""

from collections.abc import Callable

import numpy as np

from .._inputs.checks import Array
from .._penalty.base import Penalty
from .._penalty.formulas.lasso import LASSO
from .._penalty.groups import Groups
from .engines.base import KKT, STATUS, STEPS, Answer, Engine, Solution, Subproblem, groups_of
from .stopping import CONVERGED, MAX_ITER

_REWEIGHTINGS = 20  # the paper's

WeightedLasso = Callable[[Array, Array, float], Solution]  # from each coefficient's l1, a start and a tolerance


def reweight(
    solve: WeightedLasso, penalty: Penalty, l1: Array, coef: Array, tol: float, groups: Groups | None
) -> Solution:
    """Return I-LAMM's solution.

    It is judged on stage two's KKT residual, which is at most the Lasso's plus the largest change of a slope.
    """
    size_of: Callable[[Array], Array] = np.abs if groups is None else groups.norms
    steps = 0
    slopes = penalty.slope_at(size_of(coef), l1)
    for _ in range(_REWEIGHTINGS):
        solution = solve(slopes, coef, tol / 2)
        steps += solution.steps
        if solution.status != CONVERGED:
            break
        coef = solution.coef
        used = slopes
        slopes = penalty.slope_at(size_of(coef), l1)
        kkt = solution.kkt + float(np.abs(slopes - used).max(initial=0))
        solution = solution._replace(kkt=kkt, status=CONVERGED if kkt <= tol else MAX_ITER)
        if solution.status == CONVERGED:
            break
    return solution._replace(steps=steps)


def reweight_on(engine: Engine, sub: Subproblem, penalty: Penalty, lams: Array, starts: Array) -> Answer:
    """Return `reweight` at each lam of a subproblem, answered as `Engine.solve` would."""
    answers = [_reweight_one(engine, sub, penalty, lam, start) for lam, start in zip(lams, starts, strict=True)]
    return Answer(*(np.concatenate(parts) for parts in zip(*answers, strict=True)))


def _reweight_one(engine: Engine, sub: Subproblem, penalty: Penalty, lam: float, start: Array) -> Answer:
    lassos = []

    def solve(l1: Array, coef: Array, tol: float) -> Solution:
        lassos.append(engine.solve(sub._replace(l1=l1, tol=tol), LASSO, np.ones(1), coef[None].copy()))
        return lassos[-1].solutions()[0]

    solution = reweight(solve, penalty, lam * sub.l1, start, sub.tol, groups_of(sub.sizes))
    lassos[-1].report[0, [STATUS, KKT, STEPS]] = [solution.status, solution.kkt, solution.steps]
    return lassos[-1]
