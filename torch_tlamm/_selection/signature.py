"""`fit_signature`: a few features that predict as well as all of them."""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np
from typing_extensions import Unpack

from .._cox.outcome import Outcome, columns_of, with_columns
from .._inputs.checks import Array, count
from .._inputs.types import Device, Features, Values
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._model.records import Imitation
from .._penalty.formulas.lasso import LASSO
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import WorkingSet
from .._solver.problem import Options, make_problem
from .._warnings import EmptyModelWarning, muted, warn
from .assemble import model_of, warn_if_unconverged
from .cv import chosen_model, penalties_to_try, score_grid
from .folds import Folds, assign_folds
from .scoreboard import Scoreboard
from .single import fit, like_fit
from .student import Student, grow_together
from .teachers import Teacher, chosen_by, ridge_teacher

_CLEAR = 2.0  # standard errors by which the sparse fit must lead on wide data, where its score is often luck
_LARGEST = 40  # penalised features that size=None tries; more did no better on real cohorts
_LEAST_SPREAD = 0.01  # of the log-hazards. Where held-out rows show no signal, this keeps the ranking and little else


class _Calibration(NamedTuple):
    slope: float
    fold_sums: Array  # held-out log-likelihoods, as the teacher's


class _Signature(NamedTuple):
    teacher: Teacher
    student: Student
    step: int
    calibration: _Calibration
    is_as_good: bool  # as its teacher, within a standard error


@like_fit
def fit_signature(
    X: Features | ColumnShard,
    outcome: Outcome,
    size: int | None = 10,
    *,
    folds: Folds = 5,
    seed: int = 0,
    groups: Values | None = None,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxModel:
    """A model of at most `size` features that imitates the best of ridge on all of them and `fit_cv`.

    Ridge teaches, unless `fit_cv` is clearly better than ridge's student on the same folds. A sparse teacher that is
    small enough is itself the answer. Otherwise features are picked to reproduce the teacher's log-hazards, and the
    result is scaled to fit held-out rows.

    The model's `lam` and `cv` are the teacher's, and `metadata["signature"]` names it. Its
    `kkt_residual`, `l1_ratio` and `coef_stage_one` are NaN, since it solves no penalised problem of its own.

    Args:
        X, outcome: as in `fit`.
        size: the most non-zero coefficients, unpenalised ones included. None takes the fewest that score within a
            standard error of the teacher.
        folds, seed, groups: as in `fit_cv`.
        device, progress, options: as in `fit`. The penalty is the sparse teacher's.

    Returns:
        A `CoxModel` with at most `size` non-zero coefficients.

    Raises:
        ValueError: if X has missing values or does not match the outcome, there is no event, or a setting is out of
            range.

    Examples:
        >>> len(tl.fit_signature(X, outcome, size=5).support)
        5
    """
    matrix = open_matrix(X, device, progress)
    with matrix.together():
        size = None if size is None else count("size", size)
        problem = make_problem(matrix, outcome, **options)
        assigned = assign_folds(problem.outcome, folds, groups, seed)
        bar = "fit_signature" if progress else None
        penalties = penalties_to_try(problem.settings.penalty, options.get("gamma"), None)
        board = score_grid(problem, assigned, penalties, "likelihood", bar)
        sparse = chosen_by("sparse", board, "steady")
        unpenalised = _unpenalised_set(board.whole)
        if size is not None and len(unpenalised) >= size:
            raise ValueError(f"size={size} counts the {len(unpenalised)} unpenalised columns too. Raise it.")
        signature = _distil(ridge_teacher(unpenalised, assigned, bar), board, size)
        lead, error = board.lead(sparse.fold_sums, signature.calibration.fold_sums)
        is_sparse = matrix.agreed(lead > _CLEAR * error * (matrix.n_columns > matrix.n_rows))
        model = _from_sparse(sparse, size) if is_sparse else _as_model(signature)
    model.metadata["signature"] = {"teacher": "sparse" if is_sparse else "ridge"}
    if not len(model.support) > len(unpenalised):
        warn("No penalised feature or group is in the signature. Raise size.", EmptyModelWarning)
    return model


def _unpenalised_set(solver: PathSolver) -> WorkingSet:
    working = WorkingSet(solver.problem, solver.set.scan, solver.set.pool)
    working.add_unpenalised()
    return working


def _from_sparse(teacher: Teacher, size: int | None) -> CoxModel:
    own_size = np.count_nonzero(teacher.coef(teacher.board.whole))
    if size is None or own_size > size:
        signature = _distil(teacher, teacher.board, size)
        if size is not None or signature.is_as_good:
            return _as_model(signature)
    teacher.board.whole.set.release(teacher.coef(teacher.board.whole))
    return chosen_model(teacher.board, teacher.result)


def _distil(teacher: Teacher, board: Scoreboard, size: int | None) -> _Signature:
    """`board` has the folds' problems on X's own columns."""
    students = []
    for solver, own in zip(teacher.solvers, (board.whole, *board.parts), strict=True):
        working = _unpenalised_set(own)
        students.append(Student(working, teacher.scores(solver), _allowed(teacher, solver, working)))
    grow_together(students, size or len(students[0].set) + _LARGEST)
    last = len(students[0].steps) - 1
    tried = []
    for step in range(1, last + 1) if size is None and last else [last]:
        calibration = board.whole.problem.matrix.agreed(_calibrate(teacher, students, step))
        is_as_good = operator.le(*board.lead(teacher.fold_sums, calibration.fold_sums))
        tried.append(_Signature(teacher, students[0], step, calibration, is_as_good))
        if is_as_good:
            return tried[-1]
    return max(tried, key=lambda each: each.calibration.fold_sums.sum())


def _allowed(teacher: Teacher, solver: PathSolver, working: WorkingSet) -> Array:
    """A sparse teacher's student picks among its features."""
    matrix = working.problem.matrix
    allowed = np.full(matrix.n_columns, teacher.name != "sparse")
    if teacher.name == "sparse":
        allowed[solver.set.index[teacher.coef(solver).nonzero()[0]]] = True
    return allowed[matrix.begin : matrix.begin + matrix.width]


def _calibrate(teacher: Teacher, students: list[Student], step: int) -> _Calibration:
    """A student is on its teacher's scale. Its own slope comes from the rows that each fold's student has not seen."""
    whole, *parts = students
    problem = whole.set.problem
    assigned = teacher.board.assigned
    scores = np.array([student.scores(step) for student in parts])
    unpenalised = whole.set.columns(np.flatnonzero(whole.set.factor == 0))
    held_out = np.column_stack([scores[assigned, np.arange(len(assigned))], *unpenalised])
    strata = columns_of(problem.outcome).strata
    by_fold = with_columns(
        problem.outcome, strata=assigned + len(parts) * (0 if strata is None else strata), subject=None
    )
    with muted():  # the teacher's fit has named any fault of the unpenalised columns
        refit = fit(held_out, by_fold, 0, ties=problem.settings.ties, offset=problem.offset, progress=False)
    slope, *others = refit.coef.tolist() if refit.status == "converged" else [1.0] + [0.0] * len(unpenalised)
    spread = np.sqrt(problem.shares @ whole.scores(step) ** 2)
    slope = max(slope, _LEAST_SPREAD / spread) if spread else 0.0
    rest = np.array(others) @ unpenalised + problem.offset
    sums = [
        part.set.problem.engine.summed_loss(eta)[0] - problem.engine.summed_loss(eta)[0]
        for part, eta in zip(parts, slope * scores + rest, strict=True)
    ]
    return _Calibration(slope, np.array(sums))


def _as_model(signature: _Signature) -> CoxModel:
    """The unpenalised columns are fitted around the signature."""
    teacher, student, step, (slope, _), _ = signature
    working = student.set
    coef = working.padded([slope * student.steps[step]])[0]
    free = np.flatnonzero(working.factor == 0)
    solution = teacher.board.whole.null
    if len(free):
        solution = working.refit(free, np.zeros(len(free)), working.log_hazard(coef)).solutions()[0]
    coef[free] = solution.coef
    solution = solution._replace(coef=coef)
    working.release(coef)
    lam = teacher.result.lams[teacher.result.lam_index]
    model = model_of(working, LASSO, Imitation(teacher.name, float(lam)), solution, cv=teacher.result)
    warn_if_unconverged(model)
    return model
