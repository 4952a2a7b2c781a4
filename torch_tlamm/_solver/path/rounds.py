"""Run path solvers side by side, so that all their lams and folds share each pass over X."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from ..._inputs import Array
from ..._jit.threads import in_threads
from ..problem import Problem
from ..scan import scan
from .row_space import RowSpace, is_wide_ridge
from .screen import Screen, Violations
from .solver import PathSolver
from .working_set import WorkingSet

_WORTH_THREADS = 1 << 19  # elements in all working sets


def open_solvers(problems: Sequence[Problem], own_columns: bool = False) -> list[PathSolver]:
    """A solver for each problem, standing at its null model. The problems share a matrix and settings.

    With `own_columns`, even ridge works on X's own columns.
    """
    kind = RowSpace if is_wide_ridge(problems[0]) and not own_columns else WorkingSet
    pairs = zip(problems, scan(problems), strict=True)
    solvers = [PathSolver(kind(problem, moments), alone=len(problems) == 1) for problem, moments in pairs]
    factors = problems[0].settings.factors
    if factors is not None and not factors.all():
        _fit_unpenalised(solvers)
    return solvers


def rounds(solvers: Sequence[PathSolver]) -> Iterator[None]:
    """Advance the solvers to their ends, pausing after each round. A caller may dismiss paths in the pauses."""
    while live := [solver for solver in solvers if solver.has_work]:
        problem = live[0].problem
        large = sum(len(solver.set) for solver in live) * problem.matrix.n_rows > _WORTH_THREADS
        screens = in_threads(PathSolver.attempt, live, worthwhile=large and problem.engine.runs_in_threads)
        found = _screen(live, screens)
        for solver, violations in zip(live, found, strict=True):
            solver.review(violations)
        yield
        wanted = [(each, each.newcomers(seen)) for each, seen in zip(live, found, strict=True) if each.unfinished]
        in_threads(lambda pair: pair[0].set.add(pair[1]), wanted, worthwhile=large and problem.matrix.thread_safe)


def _fit_unpenalised(solvers: Sequence[PathSolver]) -> None:
    matrix = solvers[0].problem.matrix
    residuals = np.array([solver.fit_unpenalised() for solver in solvers])

    products = matrix.sweep(matrix.products(residuals), len(solvers), lambda _, block: block)
    for solver, gradient in zip(solvers, np.concatenate([residuals[:, :0], *products], axis=1), strict=True):
        solver.entry = solver.set.pressures(gradient)


def _screen(solvers: Sequence[PathSolver], screens: Sequence[Screen]) -> list[list[Violations]]:
    """One pass over X for all. For each solver, what each block of columns says."""
    if not any(solver.set.outside for solver in solvers):
        return [[] for _ in solvers]
    matrix = solvers[0].problem.matrix
    anchors = np.concatenate([screen.anchors for screen in screens])
    spans = list(pairwise([0, *accumulate(len(screen.anchors) for screen in screens)]))

    def inspect(block: slice, products: Array) -> list[Violations]:
        return [screen.inspect(block, products[slice(*span)]) for screen, span in zip(screens, spans, strict=True)]

    if solvers[0].set.groups is None:
        blocks = matrix.sweep(matrix.products(anchors), len(anchors), inspect)
    else:  # a group's columns may lie in any blocks
        products = matrix.sweep(matrix.products(anchors), len(anchors), lambda _, block: block)
        blocks = [inspect(slice(0, matrix.width), np.concatenate(products, axis=1))]
    return [[block[index] for block in blocks] for index in range(len(solvers))]
