"""Run path solvers side by side, so that all their lams and folds share each pass over X."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
import torch

from ..._devices import has_float64
from ..._inputs.checks import Array
from ..._jit.threads import in_threads
from ..._memory import require_memory
from ..engines.base import Answer, Job
from ..engines.choose import Route
from ..engines.device import DeviceEngine
from ..problem import Problem
from ..scan import scan
from .device_screen import screen_on_device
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
    """Return a solver for each problem, standing at its null model. The problems share a matrix and settings.

    With `own_columns`, even ridge works on X's own columns. `pool` is that of other solvers on the same matrix.
    """
    _require_room(problems)
    kind = RowSpace if is_wide_ridge(problems[0]) and not own_columns else WorkingSet
    pool = pool or ColumnPool(problems[0].matrix, len(problems), problems[0].settings.reweighted)
    pairs = zip(problems, scan(problems), strict=True)
    solvers = [PathSolver(kind(problem, moments, pool), alone=len(problems) == 1) for problem, moments in pairs]
    factors = problems[0].settings.factors
    if factors is not None and not factors.all():
        _fit_unpenalised(solvers)
    return solvers


def rounds(solvers: Sequence[PathSolver]) -> Iterator[None]:
    """Advance the solvers to their ends, pausing after each round. A caller may dismiss paths in the pauses."""
    while live := [solver for solver in solvers if solver.has_work]:
        found = _solve_and_screen(live, solvers)
        for solver, violations in zip(live, found, strict=True):
            solver.review(violations)
        yield
        going_on = [(solver, seen) for solver, seen in zip(live, found, strict=True) if solver.unfinished]
        add_to_each([solver.set for solver, _ in going_on], [solver.newcomers(seen) for solver, seen in going_on])
    solvers[0].set.pool.forget_device_engine()


def _require_room(problems: Sequence[Problem]) -> None:
    """For what every fit holds, whatever it selects. The stores see to the columns."""
    matrix = problems[0].matrix
    needed = len(problems) * (_BYTES_A_ROW * matrix.n_rows + _BYTES_A_COLUMN * matrix.width)
    folds = f" with {len(problems) - 1} folds" if len(problems) > 1 else ""
    remedy = f"Pass fewer rows or columns{', use fewer folds' if folds else ''}, or ask for more memory."
    require_memory(needed, f"A fit of {matrix.n_rows:,} x {matrix.width:,}{folds}", remedy)


def device_engine_of(solvers: Sequence[PathSolver]) -> DeviceEngine:
    """Return the engine for solvers on the DEVICE route, of which the first has all rows."""
    first = solvers[0]
    matrix = first.problem.matrix
    needs_float64 = first.set.precision is np.float64 and has_float64(matrix.device)
    folds = [solver.problem.sets for solver in solvers]
    return first.set.pool.device_engine(folds, first.problem.offset, torch.float64 if needs_float64 else matrix.dtype)


def _solve_and_screen(live: Sequence[PathSolver], solvers: Sequence[PathSolver]) -> list[list[Violations]]:
    """Solve a round on the working sets of the live solvers, and return what a pass over X says to each."""
    matrix = live[0].problem.matrix
    nonzeros = matrix.agreed(max(solver.nonzeros() for solver in live))
    for solver in live:
        solver.set.make_room(0, nonzeros)
    first = live[0].set
    if first.route == Route.DEVICE:
        engine = device_engine_of(solvers)
        _solve_together(live, partial(engine.solve, groups=first.pool.group_codes(first.groups)))
        return _screen_on_device(live, engine)
    if first.route == Route.JOINT and not first.pool.is_one_by_one:
        _solve_together(live, first.pool.joint.solve)
        return _screen(live, in_threads(PathSolver.screen, live))
    is_large = sum(len(solver.set) for solver in live) * matrix.n_rows > WORTH_THREADS
    is_safe = first.engine.runs_in_threads and (matrix.thread_safe or not first.is_pooled)
    return _screen(live, in_threads(PathSolver.attempt, live, worthwhile=is_large and is_safe))


def _solve_together(solvers: Sequence[PathSolver], solve: Callable[[list[Job]], list[Answer]]) -> None:
    for stage in (PathSolver.stage_one, PathSolver.stage_two):
        tasks = [(solver, task) for solver in solvers for task in stage(solver)]
        subproblems = {solver: solver.subproblem() for solver in dict(tasks)}
        jobs = [Job(solver.set.engine, subproblems[solver], task.request) for solver, task in tasks]
        for (solver, task), answer in zip(tasks, solve(jobs), strict=True):
            solver.submit(task, answer)


def _screen_on_device(solvers: Sequence[PathSolver], engine: DeviceEngine) -> list[list[Violations]]:
    residuals = [solver.take_residuals() for solver in solvers]
    if not any(solver.set.outside for solver in solvers):
        return [[] for _ in solvers]
    most = [solver.most_newcomers() for solver in solvers]
    return [[found] for found in screen_on_device(engine, [solver.set for solver in solvers], residuals, most)]


def _fit_unpenalised(solvers: Sequence[PathSolver]) -> None:
    matrix = solvers[0].problem.matrix
    residuals = np.array([solver.fit_unpenalised() for solver in solvers])
    for solver, gradient in zip(solvers, matrix.all_products(residuals), strict=True):
        solver.entry = solver.set.entry_lams(gradient)


def _screen(solvers: Sequence[PathSolver], screens: Sequence[Screen]) -> list[list[Violations]]:
    """Return, for each solver, what each block of columns says. One pass over X serves all."""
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
