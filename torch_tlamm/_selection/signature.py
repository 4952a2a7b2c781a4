"""`fit_signature`: a few features that predict as well as all of them."""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np
from typing_extensions import Unpack

from .._cox.outcome import Outcome
from .._defaults import DEFAULT_FOLDS, DEFAULT_SIZE
from .._inputs.checks import Array, count
from .._inputs.types import ByColumn, Device, Features, Values
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._model.records import Imitation
from .._solver.problem import Options, make_problem
from .._warnings import EmptyModelWarning, warn
from .assemble import model_around
from .contest import Contest
from .cv import chosen_model, sparse_fits
from .folds import Folds, assign_folds
from .scoreboard import Scoreboard
from .single import like_fit
from .stacking import Stacking, out_of_fold
from .student import Student, grow_together
from .teachers import Teacher, contest_teacher, ridge_teacher, sparse_teacher
from .tuned import Tuned
from .unpenalised import unpenalised_set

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
    size: int | None = DEFAULT_SIZE,
    *,
    blocks: ByColumn | None = None,
    folds: Folds = DEFAULT_FOLDS,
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
        blocks: as in `fit_auto`, whose model then teaches. The signature keeps that model's clipping limits.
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
        contest = None if blocks is None else Contest(problem, blocks, assigned, options.get("gamma"), seed, bar)
        sparse = sparse_fits(problem, assigned, options.get("gamma"), bar) if contest is None else contest.sparse
        board = sparse.board
        unpenalised = unpenalised_set(board.whole)
        if size is not None and len(unpenalised) >= size:
            raise ValueError(f"size={size} counts the {len(unpenalised)} unpenalised columns too. Raise it.")
        signature = None
        if contest is None:
            signature = _distil(ridge_teacher(unpenalised, assigned, bar), board, size)
            lead, error = board.lead(sparse.fold_sums, signature.calibration.fold_sums)
            if matrix.agreed(lead > _CLEAR * error * (matrix.n_columns > matrix.n_rows)):
                signature = None
        elif contest.kind != "sparse":
            signature = _distil(contest_teacher(contest), board, size)
        model = _from_sparse(sparse, size) if signature is None else _as_model(signature)
    model.metadata["signature"] = {"teacher": "sparse" if signature is None else signature.teacher.name}
    if not len(model.support) > len(unpenalised):
        warn("No penalised feature or group is in the signature. Raise size.", EmptyModelWarning)
    return model


def _from_sparse(sparse: Tuned, size: int | None) -> CoxModel:
    own_size = np.count_nonzero(sparse.coef(sparse.board.whole))
    if size is None or own_size > size:
        signature = _distil(sparse_teacher(sparse), sparse.board, size)
        if size is not None or signature.is_as_good:
            return _as_model(signature)
    return chosen_model(sparse)


def _distil(teacher: Teacher, board: Scoreboard, size: int | None) -> _Signature:
    """Return the signature. `board` has the folds' problems on X's own columns."""
    lessons = zip((board.whole, *board.parts), teacher.scores, teacher.allowed, strict=True)
    students = [Student(unpenalised_set(solver), scores, allowed) for solver, scores, allowed in lessons]
    grow_together(students, size or len(students[0].set) + _LARGEST)
    last = len(students[0].steps) - 1
    tried = []
    for step in range(1, last + 1) if size is None and last else [last]:
        calibration = board.whole.problem.matrix.agreed(_calibrate(students, step, board.assigned))
        is_as_good = operator.le(*board.lead(teacher.fold_sums, calibration.fold_sums))
        tried.append(_Signature(teacher, students[0], step, calibration, is_as_good))
        if is_as_good:
            return tried[-1]
    return max(tried, key=lambda each: each.calibration.fold_sums.sum())


def _calibrate(students: list[Student], step: int, assigned: Array) -> _Calibration:
    """Return the student's slope.

    A student is on its teacher's scale. Its own slope comes from the rows that each fold's student has not seen.
    """
    whole, *parts = students
    problem = whole.set.problem
    scores = np.array([student.scores(step) for student in parts])
    stack = Stacking(whole.set, assigned, out_of_fold(scores, assigned)[None]).fit((0,))
    spread = np.sqrt(problem.shares @ whole.scores(step) ** 2)
    slope = max(stack.weights[0], _LEAST_SPREAD / spread) if spread else 0.0
    sums = [
        part.set.problem.engine.summed_loss(eta)[0] - problem.engine.summed_loss(eta)[0]
        for part, eta in zip(parts, slope * scores + stack.rest, strict=True)
    ]
    return _Calibration(slope, np.array(sums))


def _as_model(signature: _Signature) -> CoxModel:
    teacher, student, step, (slope, _), _ = signature
    coef = student.set.padded([slope * student.steps[step]])[0]
    lam = teacher.result.lams[teacher.result.lam_index]
    return model_around(student.set, coef, Imitation(teacher.name, float(lam)), cv=teacher.result)
