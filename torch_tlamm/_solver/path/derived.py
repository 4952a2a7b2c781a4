"""Working sets in which a few derived columns stand for all of X's penalised ones."""

from abc import ABC, abstractmethod

import numpy as np

from ..._inputs.checks import Array
from ..._matrix.whitening import Unwhitening
from ..problem import Problem
from ..scan import Scan
from .pool import ColumnPool
from .stores import DenseStore
from .working_set import OwnCoefficients, WorkingSet


class DerivedSet(WorkingSet, ABC):
    """The unpenalised columns, then those that a subclass derives."""

    def __init__(self, problem: Problem, scan: Scan, pool: ColumnPool | None = None) -> None:
        super().__init__(problem, scan, pool)
        self._store: DenseStore = DenseStore(problem)
        self.add_unpenalised()
        self.n_unpenalised = len(self)

    @abstractmethod
    def expand(self, derived: Array) -> Array:
        """Return the (solutions, this rank's columns) coefficients that those of the derived columns stand for."""

    def hold(self, columns: Array, spread: Array) -> None:
        """Append the (derived, n) columns, which are centred and by row."""
        self._store.hold(columns[:, self.problem.order])
        self.groups = None
        self.hold_derived(spread)

    def make_room(self, extra: int, nonzeros: int = 0) -> None:
        """Each set has derived columns of its own, so there is nothing to pool."""

    def own_coefficients(self, coefs: list[Array]) -> OwnCoefficients:
        matrix = self.problem.matrix
        unpenalised, derived = np.split(self.padded(coefs), [self.n_unpenalised], axis=1)
        parts = zip(*matrix.gather((self.expand(derived), self.scan.mean, self.scan.deviation)), strict=True)
        values, mean, deviation = (np.concatenate(part, axis=-1) for part in parts)
        values[:, self.index[: self.n_unpenalised]] = unpenalised / self.scale[: self.n_unpenalised]
        used = np.flatnonzero(values.any(0))
        back = Unwhitening(matrix.whitened, used)
        return OwnCoefficients(back.index, back.coefs(values[:, used]), back.deviations(deviation[used]), values @ mean)


class ScoreSet(DerivedSet):
    """Its one derived column is a risk score: X times these coefficients of this rank's columns."""

    def __init__(self, problem: Problem, scan: Scan, coef: Array, scores: Array) -> None:
        super().__init__(problem, scan)
        self.coef = coef
        centred = scores - problem.shares @ scores
        self.hold(centred[None], np.sqrt([problem.shares @ centred**2]))

    def expand(self, derived: Array) -> Array:
        return derived * self.coef
