"""A sparse head that imitates a dense score.

An encoder memorises a few hundred patients, so a head that is selected on their outcomes picks what memorised best. A
dense head averages that noise away, and a few features can reproduce it.
"""

from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
from torch import Tensor

from .._cox.outcome import Outcome
from .._cox.units import units_of
from .._inputs.checks import Array, count, to_numpy
from .._matrix.choose import open_matrix
from .._matrix.clipping import Limits
from .._model.model import CoxModel
from .._model.records import Imitation
from .._selection.assemble import model_around
from .._selection.contest import Contest
from .._selection.folds import assign_folds
from .._selection.signature import fit_signature
from .._selection.student import Student, grow_together
from .._solver.path.working_set import WorkingSet
from .._solver.problem import Problem, make_problem
from .._solver.scan import scan
from .._solver.stopping import CONVERGED
from .._warnings import warn

Size: TypeAlias = int | Literal["auto"]

_EXPLAINED = 0.98  # of the teacher's variance, at which "auto" has features enough...
_MOST_OF_THE_FEATURES = 0.4  # ...unless it has reached this share of them
_POOR = 0.8  # of that variance
_EXACT = 1 - 1e-8  # of that variance: what is left of it is round-off
# A close copy of a dense teacher follows its errors, and changes with the seed. So the student has a ridge...
_RIDGE_SUBJECTS = 400  # ...of 1 up to so many subjects, which falls in proportion beyond
_DEAD = 1e-3  # of the largest standard deviation. A unit below it would get a huge weight, and wild scores once awake
_FOLDS = 5
_SMALL_COHORT = 600  # subjects, up to which selection on the outcome costs accuracy


def checked_size(size: Any, lam: float | None) -> Size | None:
    if size is None:
        return None
    if lam is not None:
        raise ValueError("Pass size or lam, not both. With size the head imitates a dense one, and has no penalty.")
    if isinstance(size, str) and size != "auto":
        raise ValueError(f'size must be a number of features or "auto", got {size!r}.')
    return "auto" if size == "auto" else count("size", size)


def warn_if_small(outcome: Outcome) -> None:
    """For a head that was given neither a size nor a lam."""
    if (subjects := units_of(outcome).max() + 1) <= _SMALL_COHORT:
        warn(
            f"On {subjects} subjects, a head that is selected on the outcome usually predicts worse than a dense one. "
            'Pass size="auto" for a sparse head that imitates the dense one, or a lam to keep this kind.'
        )


def imitate_scores(features: Tensor, outcome: Outcome, scores: Tensor, size: Size, options: Any) -> CoxModel:
    """Return the model of a few features that reproduces a dense head's scores. `options` are a fit's."""
    working = _unpenalised(make_problem(open_matrix(features), outcome, **options))
    deviation = working.scan.deviation * (working.to_lam > 0)
    coef = _learn(
        working, to_numpy(scores).astype(np.float64), deviation > _DEAD * deviation.max(), size, is_dense=True
    )
    if not working.factor.all() and coef.any():
        coef *= _slope_beside_unpenalised(working, coef)
    return model_around(working, coef, Imitation("dense", 0.0))


def imitate_auto(features: Tensor, outcome: Outcome, size: Size, options: Any) -> CoxModel:
    """Return the model of a few features that learns from `fit_auto`'s, for features that have no dense head."""
    problem = make_problem(open_matrix(features), outcome, **options)
    if size != "auto":
        factors = problem.settings.factors
        size += 0 if factors is None else int(np.count_nonzero(factors == 0))
        return fit_signature(features, outcome, size, blocks=["all"] * features.shape[1], progress=False, **options)
    contest = Contest(problem, None, assign_folds(outcome, _FOLDS, None, 0), options.get("gamma"), 0, None)
    is_sparse = contest.kind == "sparse"
    allowed = contest.sparse.penalised_coefs()[0] != 0 if is_sparse else np.ones(features.shape[1], dtype=bool)
    working = _unpenalised(problem)
    target = contest.parts[:, 0].sum(0)
    coef = _learn(working, target, allowed, size, is_dense=not is_sparse)
    if coef.any() and (explained := np.corrcoef(working.log_hazard(coef) - problem.offset, target)[0, 1] ** 2) < _POOR:
        warn(
            f'size="auto" takes at most {_MOST_OF_THE_FEATURES:.0%} of the features, and those reproduce only '
            f"{explained:.0%} of the model that uses all. Pass a larger number as the size."
        )
    return model_around(working, coef, Imitation(contest.kind, 0.0))


def model_of_head(features: Tensor, outcome: Outcome, coef: Array, limits: Array, options: Any) -> CoxModel:
    """Return the model with the coefficients and the (2, features) limits of a head that imitates."""
    matrix = open_matrix(to_numpy(features).clip(*limits.astype(to_numpy(features).dtype)))
    matrix.device = features.device
    if np.isfinite(limits).any():
        matrix.limits = Limits(limits[0], limits[1], np.ones(len(coef), dtype=bool))
    working = _unpenalised(make_problem(matrix, outcome, **options))
    working.add(np.flatnonzero(coef * working.to_lam))
    held = coef[working.index] * working.scale * (working.factor > 0)
    return model_around(working, held, Imitation("dense", 0.0))


def _unpenalised(problem: Problem) -> WorkingSet:
    working = WorkingSet(problem, scan([problem])[0])
    working.add_unpenalised()
    return working


def _learn(working: WorkingSet, target: Array, allowed: Array, size: Size, is_dense: bool) -> Array:
    """Return the student's coefficients over the working set, which gains its columns."""
    subjects = units_of(working.problem.outcome).max() + 1
    student = Student(working, target, allowed, ridge=is_dense * min(_RIDGE_SUBJECTS / subjects, 1.0))
    n_penalised = np.count_nonzero(working.factors > 0)
    most = max(int(_MOST_OF_THE_FEATURES * n_penalised), 1) if size == "auto" else size
    grow_together([student], len(working) + most, _EXPLAINED if size == "auto" else _EXACT)
    return student.agreement()[0] * student.steps[-1]


def _slope_beside_unpenalised(working: WorkingSet, coef: Array) -> float:
    """Return the score's own Cox coefficient. Calibration scales covariates with it, so both must be on one scale."""
    problem = working.problem
    free = working.columns(np.flatnonzero(working.factor == 0))
    columns = np.column_stack([working.log_hazard(coef) - problem.offset, *free])
    settings = replace(problem.settings, factors=np.zeros(columns.shape[1]), groups=None, group_names=None)
    both = _unpenalised(replace(problem, matrix=open_matrix(columns), settings=settings))
    found = both.refit(slice(None), np.zeros(len(both))).solutions()[0]
    return float(found.coef[0] / both.scale[0]) if found.status == CONVERGED and found.coef[0] > 0 else 1.0
