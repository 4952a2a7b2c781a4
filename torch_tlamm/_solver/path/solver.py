"""`PathSolver`: one cohort's way down the lams. A round solves some on the working set, and screens all of X."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch

from ..._inputs.checks import Array
from ..._penalty.base import Penalty, is_flat
from ..._penalty.formulas.lasso import LASSO
from ..engines.base import LEAST_SHARING_ROWS, STATUS, Answer, Request, Solution, Subproblem, is_crowded
from ..engines.choose import Route
from ..reweighting import reweight_on
from ..stopping import CONVERGED, MAX_ITER, RUNNING, STATUS_NAMES
from .penalty_path import LONGEST_WINDOW, PenaltyPath
from .row_space import RowSpace
from .screen import PathResiduals, Screen, Violations
from .working_set import WorkingSet

_SHORTEST_WINDOW = 6  # lams
_SPARSE_FALL = 0.45  # a window runs until lam has fallen by this factor...
_DENSE_FALL = 0.65  # ...or by this with many non-zeros, when solving costs more and the far end is often redone
_TALL_FALL = 0.8  # ...or by this on tall data with so...
_MANY_NONZEROS = 128  # ...many non-zeros, since a Hessian costs the square of the columns that a window calls for
_WINDOW_ELEMENTS = 1 << 21  # of residuals held for a window...
_LEAST_HELD = 4  # ...but never fewer lams' than this
_JOINT_LAMS = 4  # over all folds, on a large working set. A pass with more residuals takes as long as two passes
_DEVICE_WINDOW_ELEMENTS = 1 << 22  # of one penalty's residuals over all folds, on a device
_PRODUCTS_A_RESIDUAL = 8  # products with X that take as much of its memory as one element of a residual does
_ENTRY_SHARE_OF_THRESHOLD = 0.93  # a column whose gradient will be this share of its threshold may well enter
_FEW_NONZEROS = (
    48  # non-zeros. A round may add so many columns, or more if they are cheap, plus as many as are non-zero
)
_WIDTHS_TO_SPECULATE = 50  # X this many times wider than the set makes a pass cost more than a wasted stage two
_SUPPORTS_TO_SPECULATE = 4  # a set this many times larger than a single Lasso's support has probably missed nothing
_RESTARTS = 4  # a stage two that keeps finding new columns is ill-posed, and after so many tries goes on from the last
_SPARE_NONZEROS = 8  # non-zeros that a stage two may gain in any case...
_OVERGROWTH = 1.25  # ...beyond this multiple of its start's, before it counts as overgrown
_MOST_OF_X = 0.2  # share of the columns, from which a crowded stage two would call for nearly all, a few a round
_STEPS_BEFORE_SCORING = 40  # steps; a fold's stage two that takes more may be overfitting, so its score is awaited
_SATURATED = 0.03  # share of the null deviance left, at which a path ends
_LEAST_THRESHOLD = 1e-100  # stands in for 0
_SAME_LAM = 1 - 1e-12  # the grid's first lam is the largest entry but for round-off


class _Attempt(NamedTuple):
    """Solved on the working set, and not yet screened. Pickled paths name this class."""

    path: PenaltyPath
    position: int
    solution: Solution


class Task(NamedTuple):
    """Some lams of one path, for an engine to solve."""

    path: PenaltyPath
    positions: Sequence[int]
    request: Request


class PathSolver:
    """The Lasso's path, and for each penalty a path that starts from it lam by lam.

    Args:
        alone: no other solver runs beside it, so it may use all threads itself.
    """

    def __init__(self, working: WorkingSet, alone: bool = True) -> None:
        self.problem = problem = working.problem
        self.alone = alone
        self.set = working
        self.lams = self._thresholds = np.empty(0)
        self.lasso = PenaltyPath(LASSO, 0)
        self.paths: list[PenaltyPath] = []
        self.null = Solution(np.empty(0), CONVERGED, 0.0, 0, problem.null_loss)
        self.entry = working.entry_lams(
            working.scan.gradient.copy()
        )  # the lam * l1_ratio at which each column would enter
        self._max_features: int | None = None
        self._unscreened: list[_Attempt] = []
        self._residuals: list[PathResiduals] = []
        self._window = range(0)  # the Lasso's lams in this round

    def fit_unpenalised(self) -> Array:
        """Fit the columns of factor 0, and return the residual whose products give the entry points."""
        if not len(self.set):
            self.set.add_unpenalised()
        size = np.count_nonzero(self.set.factor == 0)
        answer = self.set.refit(slice(size), np.zeros(size))
        self.null = answer.solutions()[0]
        return self.problem.by_row(answer.residuals[0]) / self.problem.mass

    def largest_entry(self) -> float:
        """Return the smallest lam * l1_ratio at which every penalised coefficient is 0."""
        return max(self.problem.matrix.gather(float(self.entry.max(initial=0))))

    def begin(self, lams: Array, penalties: Sequence[Penalty], max_features: int | None) -> None:
        """With `max_features` the lams are a path, which ends early rather than saturate."""
        self.set.make_room(0)
        self.lams = lams
        self._max_features = max_features
        self._thresholds = np.maximum(lams * self.problem.settings.l1_ratio, _LEAST_THRESHOLD)
        self.lasso = PenaltyPath(LASSO, len(lams))
        self.paths = [PenaltyPath(each, len(lams)) for each in penalties]
        if self.null.status == CONVERGED and not isinstance(self.set, RowSpace):
            empty = range(np.count_nonzero(self._thresholds >= self.largest_entry() * _SAME_LAM))
            self.lasso.attempts = {i: [self.null] for i in empty}
            for path in (self.lasso, *self.paths):
                path.solved = dict.fromkeys(empty, self.null)
                path.done = len(empty)
        if self._needs_every_column():
            self.set.add(self.set.to_lam.nonzero()[0])
            return
        priority = self.entry / self._thresholds[self._window_end(self.lasso, self.lasso.done) - 1]
        near = self.set.near(priority)
        self.set.add(self._most_urgent(near, priority[near]))

    def skip(self, path: PenaltyPath, positions: Sequence[int]) -> None:
        """Leave some lams of a concave penalty's path out."""
        path.skipped.update(positions)
        self._advance(path)

    def take_up(self, path: PenaltyPath, positions: Sequence[int]) -> None:
        """Go back for those of these lams that were left out."""
        path.done = min([path.done, *path.skipped.intersection(positions)])
        path.skipped.difference_update(positions)
        self._advance(path)

    @property
    def unfinished(self) -> bool:
        return any(path.unfinished for path in self.paths)

    @property
    def has_work(self) -> bool:
        """Whether a path is unfinished, and not waiting at its horizon."""
        return any(path.done < min(path.end, path.horizon) for path in self.paths)

    def attempt(self) -> Screen:
        """Solve a round on the working set, and return its screen."""
        sub = self.subproblem()
        for stage in (self.stage_one, self.stage_two):
            for task in stage():
                self.submit(task, self._solve(sub, task))
        return self.screen()

    def subproblem(self) -> Subproblem:
        sub = self.set.subproblem()
        is_in_float32 = self.set.route == Route.DEVICE and self.problem.matrix.dtype != torch.float64
        if not self.lams[0] and not is_in_float32:
            sub = self.set.engine.polished(sub)
        return sub if self.alone else sub._replace(patience=_STEPS_BEFORE_SCORING)

    def stage_one(self) -> list[Task]:
        """Begin a round, and return the task for the Lasso's next lams, if any are wanted."""
        self._unscreened = []
        self._window = window = self._lasso_window()
        if not window:
            return []
        lasso = self.lasso
        known = range(max(window.start - 2, 0), window.start)  # a line through two gives the next start
        starts = [lasso.solved[i].coef for i in known] + [lasso.attempts.get(i, [self.null])[-1].coef for i in window]
        fresh = np.array([i not in lasso.attempts for i in window])
        return [
            Task(lasso, window, Request(LASSO, self.lams[known.start : window.stop], self.set.padded(starts), fresh))
        ]

    def stage_two(self) -> list[Task]:
        """Return the SCAD or MCP tasks for the lams whose Lasso is ready, each started from that Lasso."""
        ready = min(self._window.stop, len(self.lasso.attempts)) if self._may_speculate() else self.lasso.done
        tasks = []
        for path in self.paths:
            wanted = [i for i in self._next_lams(path) if i < ready and path.lacks(i)]
            if path.penalty.concavity and wanted:
                starts = self.set.padded([self._stage_two_start(path, i) for i in wanted])
                request = Request(path.penalty, self.lams[wanted], starts, np.zeros(len(wanted), dtype=bool))
                tasks.append(Task(path, wanted, request))
        return tasks

    def submit(self, task: Task, answer: Answer) -> None:
        path, positions, _ = task
        reached = (answer.report[:, STATUS] != RUNNING).nonzero()[0]
        if len(reached) < len(positions):
            answer = answer.rows(reached)
            positions = [positions[row] for row in reached]
        for i, solution in zip(positions, answer.solutions(), strict=True):
            if path is self.lasso and i in path.attempts:
                solution = solution._replace(steps=solution.steps + path.attempts[i][-1].steps)
            self._unscreened.append(_Attempt(path, i, solution))
            if path is self.lasso or (i < self.lasso.done and solution.status == CONVERGED):
                path.attempts.setdefault(i, []).append(solution)
        coming = self._thresholds[self._window_end(path, positions[-1] + 1) - 1]
        self._residuals.append(PathResiduals(answer.residuals, self._thresholds.take(positions), float(coming)))

    def screen(self) -> Screen:
        return Screen(self.set, self.take_residuals())

    def take_residuals(self) -> list[PathResiduals]:
        """Return those of all that was submitted in this round, and let go of them."""
        residuals = self._residuals
        self._residuals = []
        return residuals

    def most_newcomers(self) -> int:
        """Return a bound on the columns that a round may add."""
        return max(_FEW_NONZEROS, self.set.cheap_columns(len(self.lams))) + len(self.set)

    def review(self, found: Sequence[Violations]) -> None:
        """Keep the solutions that hold on all of X."""
        excess = reduce(np.maximum, (each.excess for each in found), np.zeros(len(self._unscreened)))
        # Rank 0's solutions are everyone's, so that round-off on unlike machines cannot split the ranks.
        parts = self.problem.matrix.gather((excess, [each.solution for each in self._unscreened]))
        excess = reduce(np.maximum, (part[0] for part in parts))
        done_before = {path: path.done for path, i, _ in self._unscreened if i < self.lasso.done}
        for (path, i, _), solution, outside in zip(self._unscreened, parts[0][1], excess.tolist(), strict=True):
            self._settle(path, i, solution, outside)
        for path, done in done_before.items():
            path.window = self._next_window(path, done)
        for path in self.paths:
            if not path.penalty.concavity:
                path.solved = self.lasso.solved
                self._advance(path)
            path.stop(self.lasso.end, self.lasso.stop_reason, self.lasso.failure)

    def newcomers(self, found: Sequence[Violations]) -> Array:
        """Return the columns to add, for the solutions that failed and for the lams to come."""
        columns = np.concatenate([np.empty(0, dtype=np.intp), *(each.columns for each in found)])
        return self._most_urgent(columns, np.concatenate([np.empty(0), *(each.priority for each in found)]))

    def _needs_every_column(self) -> bool:
        """Return whether the fit is ridge, or has no penalty on tall data.

        Taking all at once shows at once if they do not fit.
        """
        matrix = self.problem.matrix
        is_ridge = not self.problem.settings.l1_ratio and self.lams[0] > 0
        is_tall = matrix.n_columns < len(self.problem.sets.events)
        return bool(is_ridge or (not self.lams[0] and is_tall))

    def _lasso_window(self) -> range:
        """Return the Lasso's next lams, no further than two windows ahead of the paths that wait for it."""
        begin = self.lasso.done
        live = [path for path in self.paths if path.unfinished]
        needed = max(min(self._window_end(path, self._window_end(path, path.done)), path.horizon) for path in live)
        return range(begin, max(min(self._window_end(self.lasso, begin), needed), begin))

    def _may_speculate(self) -> bool:
        """Return whether stage two should start from a Lasso that is not yet screened."""
        width = self.problem.matrix.n_columns
        size = len(self.set)
        is_pass_dear = width > _WIDTHS_TO_SPECULATE * size and self.set.route != Route.DEVICE
        return (
            is_pass_dear or width == size or (len(self.lams) == 1 and _SUPPORTS_TO_SPECULATE * self.nonzeros() < size)
        )

    def _window_end(self, path: PenaltyPath, begin: int) -> int:
        if begin + 1 >= path.end:
            return path.end
        return min(begin + min(self._lams_worth_trying(begin), path.window, self._lams_that_fit()), path.end)

    def _lams_worth_trying(self, begin: int) -> int:
        nonzeros = self.nonzeros()
        fall = _SPARSE_FALL if nonzeros < _FEW_NONZEROS else _DENSE_FALL
        if self.set.is_large and nonzeros >= _MANY_NONZEROS and self.problem.matrix.n_rows >= LEAST_SHARING_ROWS:
            fall = _TALL_FALL
        shortest = 1 if self.set.is_large and nonzeros >= _FEW_NONZEROS else _SHORTEST_WINDOW
        return max(int(np.count_nonzero(self.lams[begin:] >= self.lams[begin] * fall)), shortest)

    def _lams_that_fit(self) -> int:
        """Return how many lams' residuals a round may hold."""
        matrix = self.problem.matrix
        if self.set.route == Route.JOINT:
            return max(_JOINT_LAMS // self.set.pool.n_sets, 1)
        if self.set.route == Route.DEVICE:
            longest = max(matrix.n_rows, matrix.width // _PRODUCTS_A_RESIDUAL)
            return max(_DEVICE_WINDOW_ELEMENTS // (longest * self.set.pool.n_sets), 1)
        return max(_WINDOW_ELEMENTS // matrix.n_rows, _LEAST_HELD)

    def _next_lams(self, path: PenaltyPath) -> range:
        return range(path.done, min(self._window_end(path, path.done), path.horizon))

    def _next_window(self, path: PenaltyPath, done_before: int) -> int:
        """Return how many lams to try next. Where stage two keeps meeting new columns, a long window is wasted."""
        if path is not self.lasso and self._is_overgrown(path, path.done - (path.done not in path.attempts)):
            return 2 if self.alone else 1
        stuck = path.done in path.attempts and path.done < self.lasso.done
        return max(path.done - done_before + 2, 3) if stuck else LONGEST_WINDOW

    def _is_overgrown(self, path: PenaltyPath, i: int) -> bool:
        """Return whether a stage two has outgrown its Lasso.

        It then fits noise, which is slow, and the next is slower.
        """
        if i not in path.attempts:
            return False
        grown, at_start = (np.count_nonzero(each.attempts[i][-1].coef) for each in (path, self.lasso))
        return bool(grown > _OVERGROWTH * at_start + _SPARE_NONZEROS)

    def _is_crowded(self, path: PenaltyPath, i: int) -> bool:
        """Return whether the last attempt at a lam is crowded, by the count of its free coefficients."""
        if i not in path.attempts:
            return False
        coef = path.attempts[i][-1].coef
        l1 = self._thresholds[i] * self.set.factor[: len(coef)]
        free = is_flat(np.abs(coef), l1, path.penalty.plateau) & (l1 > 0)
        return is_crowded(np.count_nonzero(free), len(self.problem.sets.events))

    def nonzeros(self) -> int:
        """Return the number of the Lasso's non-zeros at the last lam tried."""
        return int(np.count_nonzero(self.lasso.attempts.get(len(self.lasso.attempts) - 1, [self.null])[-1].coef))

    def _solve(self, sub: Subproblem, task: Task) -> Answer:
        engine = self.set.engine
        penalty, lams, starts, fresh = task.request
        if task.path is self.lasso:
            return engine.solve_lasso_path(sub, lams, starts, fresh)
        if self.problem.settings.reweighted:
            return reweight_on(engine, sub, penalty, lams, starts)
        return engine.solve(sub, penalty, lams, starts, threads=self.alone)

    def _stage_two_start(self, path: PenaltyPath, i: int) -> Array:
        ill_posed = len(path.attempts.get(i, ())) >= _RESTARTS or self._is_crowded(path, i)
        return (path if ill_posed else self.lasso).attempts[i][-1].coef

    def _settle(self, path: PenaltyPath, i: int, solution: Solution, outside: float) -> None:
        """Keep a solution if no column outside the set violates it, or if it failed whatever they would do."""
        final = not outside
        # I-LAMM may have run out of reweightings for want of a column, so it is redone like a converged solution.
        spent = self.problem.settings.reweighted and path is not self.lasso and solution.status == MAX_ITER
        if solution.status != CONVERGED and not spent:
            final = True
            solution = solution._replace(kkt=max(solution.kkt, outside * self._thresholds.item(i)))
        if path is self.lasso:
            path.attempts[i][-1] = solution
        rests_on_final = i == path.done if path is self.lasso else i < self.lasso.done
        if final and rests_on_final and i < path.end:
            path.solved[i] = solution
            self._advance(path)

    def _advance(self, path: PenaltyPath) -> None:
        problem = self.problem
        limit = self._max_features
        while path.unfinished and not path.lacks(path.done):
            solution = path.solved.get(path.done)
            if solution is None:
                path.done += 1
            elif solution.status != CONVERGED:
                path.stop(path.done, STATUS_NAMES[solution.status], solution)
            elif limit is not None and path is not self.lasso and self.set.n_selected(solution.coef) > limit:
                path.stop(path.done, "max_features")
            else:
                path.done += 1
                possible = problem.null_loss - problem.saturated_loss
                if limit is not None and solution.loss - problem.saturated_loss < _SATURATED * possible:
                    path.stop(path.done, "saturated")

    def _most_urgent(self, columns: Array, priority: Array) -> Array:
        """Return this rank's share of as many columns as a round may add."""
        room = max(_FEW_NONZEROS, self.set.cheap_columns(len(self.lams))) + self.nonzeros()
        if any(self._is_crowded(path, path.done) for path in self.paths if path.unfinished):
            if len(self.set) > _MOST_OF_X * self.problem.matrix.n_columns:
                return self.set.to_lam.nonzero()[0]
            room = max(room, len(self.set))
        if self.set.is_large:  # a spare column costs as much as an active one, in every step of every fold
            due = sum(self.problem.matrix.gather(int(np.count_nonzero(priority > _ENTRY_SHARE_OF_THRESHOLD))))
            room = min(room, max(due, self.set.cheap_columns(len(self.lams)), 1))
        return self.set.strongest(columns, priority, room)
