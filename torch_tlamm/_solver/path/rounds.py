"""Run path solvers side by side, so that all their lams and folds share each pass over X."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import cast

import numpy as np

from ..._inputs.checks import Array
from ..._jit.threads import in_threads
from ..._memory import require_memory
from ..engines.pooled import PooledEngine
from ..problem import Problem
from ..scan import scan
from .pool import ColumnPool
from .row_space import RowSpace, is_wide_ridge
from .screen import Screen, Violations
from .solver import PathSolver
from .working_set import WORTH_THREADS, WorkingSet, add_to_each

_BYTES_A_ROW = 240  # for each fold: its risk sets, and some vectors in float64
_BYTES_A_COLUMN = 64


def open_solvers(
    problems: Sequence[Problem], own_columns: bool = False, pool: ColumnPool | None = None
) -> list[PathSolver]:
    """A solver for each problem, standing at its null model. The problems share a matrix and settings.

    With `own_columns`, even ridge works on X's own columns. `pool` is that of other solvers on the same matrix.
    """
    _require_room(problems)
    kind = RowSpace if is_wide_ridge(problems[0]) and not own_columns else WorkingSet
    pool = pool or ColumnPool(problems[0].matrix, len(problems))
    pairs = zip(problems, scan(problems), strict=True)
    solvers = [PathSolver(kind(problem, moments, pool), alone=len(problems) == 1) for problem, moments in pairs]
    factors = problems[0].settings.factors
    if factors is not None and not factors.all():
        _fit_unpenalised(solvers)
    return solvers


def rounds(solvers: Sequence[PathSolver]) -> Iterator[None]:
    """Advance the solvers to their ends, pausing after each round. A caller may dismiss paths in the pauses."""
    while live := [solver for solver in solvers if solver.has_work]:
        found = _screen(live, _attempt(live))
        for solver, violations in zip(live, found, strict=True):
            solver.review(violations)
        yield
        going_on = [(solver, seen) for solver, seen in zip(live, found, strict=True) if solver.unfinished]
        add_to_each([solver.set for solver, _ in going_on], [solver.newcomers(seen) for solver, seen in going_on])


def _require_room(problems: Sequence[Problem]) -> None:
    """For what every fit holds, whatever it selects. The stores see to the columns."""
    matrix = problems[0].matrix
    needed = len(problems) * (_BYTES_A_ROW * matrix.n_rows + _BYTES_A_COLUMN * matrix.width)
    folds = f" with {len(problems) - 1} folds" if len(problems) > 1 else ""
    remedy = f"Pass fewer rows or columns{', use fewer folds' if folds else ''}, or ask for more memory."
    require_memory(needed, f"A fit of {matrix.n_rows:,} x {matrix.width:,}{folds}", remedy)


def _attempt(solvers: Sequence[PathSolver]) -> list[Screen]:
    """Solve a round on the working sets: each by itself, or all together once they are large."""
    problem = solvers[0].problem
    nonzeros = problem.matrix.agreed(max(solver.nonzeros() for solver in solvers))
    for solver in solvers:
        solver.set.make_room(0, nonzeros)
    if not solvers[0].set.is_joint or problem.settings.reweighted:
        large = sum(len(solver.set) for solver in solvers) * problem.matrix.n_rows > WORTH_THREADS
        in_parallel = problem.engine.runs_in_threads and (problem.matrix.thread_safe or not solvers[0].set.is_pooled)
        return in_threads(PathSolver.attempt, solvers, worthwhile=large and in_parallel)
    joint = solvers[0].set.pool.joint
    assert joint is not None
    for stage in (PathSolver.stage_one, PathSolver.stage_two):
        tasks = [(solver, task) for solver in solvers for task in stage(solver)]
        jobs = [cast(PooledEngine, each.set.engine).job(each.subproblem(), task.request) for each, task in tasks]
        for (solver, task), answer in zip(tasks, joint.solve(jobs), strict=True):
            solver.submit(task, answer)
    return in_threads(PathSolver.screen, solvers)


def _fit_unpenalised(solvers: Sequence[PathSolver]) -> None:
    matrix = solvers[0].problem.matrix
    residuals = np.array([solver.fit_unpenalised() for solver in solvers])
    for solver, gradient in zip(solvers, matrix.all_products(residuals), strict=True):
        solver.entry = solver.set.entry_lams(gradient)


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
        blocks = [inspect(slice(0, matrix.width), matrix.all_products(anchors))]
    return [[block[index] for block in blocks] for index in range(len(solvers))]
