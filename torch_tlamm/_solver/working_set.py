"""The columns that a solve works on, copied out of X in standard form."""

from typing import Any

import numpy as np

from .._compiled import in_threads
from .._inputs import Array
from .problem import Problem
from .scan import Scan
from .task import Task

_COPY_ELEMENTS = 1 << 18


class WorkingSet:
    """Columns are only ever appended, so an earlier solution keeps its meaning. All ranks hold the same set."""

    def __init__(self, problem: Problem, scan: Scan) -> None:
        self.problem, self.scan = problem, scan
        matrix, settings = problem.matrix, problem.settings
        factors = settings.factors
        self.factors = np.ones(matrix.width) if factors is None else factors[matrix.begin : matrix.begin + matrix.width]
        self.scales = scan.deviation if settings.standardize else np.ones(matrix.width)
        divisor = self.scales * self.factors
        # Turns a gradient on X's scale into the lam * l1_ratio at which that column enters. 0 for all that cannot.
        self.to_lam = np.divide(1.0, divisor, out=np.zeros(matrix.width), where=(divisor > 0) & (scan.deviation > 0))
        self.index = np.empty(0, dtype=np.intp)
        self._facts = np.empty((4, 0))
        self._buffer = np.empty((0, matrix.n_rows))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def columns(self) -> Array:
        return self._buffer[: len(self)]

    @property
    def mean(self) -> Array:
        return self._facts[0]

    @property
    def scale(self) -> Array:
        return self._facts[1]

    @property
    def spread(self) -> Array:
        """The standard deviations of `columns`."""
        return self._facts[2]

    @property
    def factor(self) -> Array:
        return self._facts[3]

    def add(self, local: Array) -> None:
        """Append some of this rank's columns, and those that the other ranks name in the same call."""
        matrix, local = self.problem.matrix, np.sort(local)
        self.to_lam[local] = 0
        scale = self.scales[local]
        facts = np.array([self.scan.mean[local], scale, self.scan.deviation[local] / scale, self.factors[local]])
        fresh = self._room(len(local))
        step = max(_COPY_ELEMENTS // matrix.n_rows, 16)

        def copy(begin: int) -> None:
            part = slice(begin, begin + step)
            np.subtract(matrix.columns(local[part]), facts[0, part, None], out=fresh[part])
            fresh[part] *= 1 / scale[part, None]

        in_threads(copy, range(0, len(local), step), worthwhile=matrix.threaded)
        parts = matrix.gather((local + matrix.begin, facts, fresh))
        if len(parts) > 1:
            shared = np.concatenate([part[2] for part in parts])
            self._room(len(shared))[:] = shared
        self.index = np.concatenate([self.index, *(part[0] for part in parts)])
        self._facts = np.concatenate([self._facts, *(part[1] for part in parts)], axis=1)

    def _room(self, extra: int) -> Array:
        if len(self) + extra > len(self._buffer):
            grown = np.empty((min(3 * (len(self) + extra), self.problem.matrix.n_columns), self._buffer.shape[1]))
            grown[: len(self)] = self.columns
            self._buffer = grown
        return self._buffer[len(self) : len(self) + extra]

    def padded(self, coefs: list[Array]) -> Array:
        """Earlier coefficients as rows over the present set."""
        rows = np.zeros((len(coefs), len(self)))
        for row, coef in zip(rows, coefs, strict=True):
            row[: len(coef)] = coef
        return rows

    def support(self, coef: Array) -> Array:
        """Where the coefficients are not 0, in the order of X's columns."""
        used = coef.nonzero()[0]
        return used[self.index[used].argsort()]

    def log_hazard(self, coef: Array) -> Array:
        """Centred, with the offset."""
        support = coef.nonzero()[0]
        return np.einsum("j,ji->i", coef[support], self.columns[support]) + self.problem.offset

    def task(self, subset: Any = slice(None)) -> Task:
        problem, settings, factor = self.problem, self.problem.settings, self.factor[subset]
        return Task(
            columns=self.columns[subset],
            spread=np.ascontiguousarray(self.spread[subset]),
            l1=factor * settings.l1_ratio,
            ridge=factor * (1 - settings.l1_ratio),
            offset=problem.offset,
            mass=problem.outcome._total_mass,
            saturated=problem.saturated,
            null=problem.null[0],
            tol=settings.tol,
            max_iter=settings.max_iter,
        )
