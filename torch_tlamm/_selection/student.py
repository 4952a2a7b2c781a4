"""Distil a teacher's log-hazards into a few features, by forward selection with a ridge."""

from collections.abc import Sequence

import numpy as np

from .._cox.outcome import columns_of
from .._inputs.checks import Array
from .._solver.path.working_set import WorkingSet

# A teacher of many features for few subjects has errors that a close copy would follow. The student's ridge, on columns
# of variance 1, makes it spread a strong signal over several of the features that carry it instead.
_RIDGE_A_RATIO = 0.3  # for each of the teacher's features a subject...
_MOST_RIDGE = 3.0  # ...up to this
_JITTER = 1e-10


class Student:
    """Features join one at a time, or one group at a time. `steps` holds the coefficients after each.

    Args:
        working: holds the unpenalised columns, which are allowed for and then left out of the coefficients.
        target: by row.
        allowed: flags this rank's columns that may join: those that the teacher uses.
        ridge: on columns of variance 1. By default it grows with the teacher's features for each subject.
    """

    def __init__(self, working: WorkingSet, target: Array, allowed: Array, ridge: float | None = None) -> None:
        self.set = working
        self.allowed = allowed
        n_allowed = sum(working.problem.matrix.gather(np.count_nonzero(allowed & (working.to_lam > 0))))
        ratio = n_allowed / np.count_nonzero(working.problem.shares)
        self.ridge = min(_RIDGE_A_RATIO * ratio, _MOST_RIDGE) if ridge is None else ridge
        self.target = self._within_strata(target[None])[0]
        self.steps: list[Array] = []
        self._columns = np.empty((0, len(target)))  # the set's, within strata
        self._gram = np.empty((0, 0))
        self._left = self._fit()  # of the target, by row
        self._lesson = self._left  # what the unpenalised columns leave of it

    @property
    def residual(self) -> Array:
        """By row, times the row's share."""
        return self.set.problem.shares * self._left

    def agreement(self) -> tuple[float, float]:
        """Return the factor that undoes the ridge's shrinkage, and the share of the target that is then explained."""
        shares = self.set.problem.shares
        learned = self._lesson - self._left
        own, joint, whole = (shares @ each for each in (learned**2, learned * self._lesson, self._lesson**2))
        return (joint / own, joint**2 / (own * whole)) if own > 0 else (1.0, 0.0)

    def scores(self, step: int) -> Array:
        """Return the scores by row, centred and without the offset. A student that stopped early stays as it was."""
        return self.set.log_hazard(self.steps[min(step, len(self.steps) - 1)]) - self.set.problem.offset

    def grow(self, products: Array, size: int) -> bool:
        """Take the column whose product with the residual is largest, if any fits within the size."""
        working = self.set
        fits = len(working) + working.root_sizes**2 < size + 0.5
        priority = working.entry_lams(products) * (self.allowed & fits)
        candidates = priority.nonzero()[0]
        before = len(working)
        working.add(working.strongest(candidates, priority[candidates], 1)[:1])
        if len(working) > before:
            self._left = self._fit()
        return len(working) > before

    def _fit(self) -> Array:
        working = self.set
        shares = working.problem.shares
        known = len(self._columns)
        self._columns = columns = np.vstack([self._columns, self._within_strata(working.columns(slice(known, None)))])
        self._gram = np.pad(self._gram, (0, len(columns) - known))
        self._gram[known:] = columns[known:] * shares @ columns.T
        self._gram[:, known:] = self._gram[known:].T
        is_penalised = working.factor > 0
        ridge = np.diag((self.ridge * is_penalised + _JITTER) * working.spread**2)
        coef = np.linalg.solve(self._gram + ridge, columns @ (shares * self.target))
        self.steps.append(coef * is_penalised)
        return self.target - coef @ columns

    def _within_strata(self, lines: Array) -> Array:
        """Return the values less each stratum's mean, which the likelihood does not see."""
        problem = self.set.problem
        strata = columns_of(problem.outcome).strata
        codes = np.zeros(lines.shape[1], dtype=np.intp) if strata is None else strata
        totals = np.maximum(np.bincount(codes, problem.shares), np.finfo(np.float64).tiny)
        means = [(np.bincount(codes, problem.shares * line) / totals)[codes] for line in lines]
        return lines - np.reshape(means, lines.shape)


def grow_together(students: Sequence[Student], size: int, explained: float = np.inf) -> None:
    """To `size` columns each, or until this share of the target is explained. They share each pass over X."""
    growing = list(students)
    while growing := [student for student in growing if len(student.set) < size and student.agreement()[1] < explained]:
        matrix = growing[0].set.problem.matrix
        residuals = np.array([student.residual for student in growing])
        products = matrix.all_products(residuals)
        growing = [student for student, line in zip(growing, products, strict=True) if student.grow(line, size)]
