"""`Tuned`: the cell that cross-validation chose, with its fit on all rows and its fit in each fold."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array
from .._model.records import CVResult
from .._solver.path.solver import PathSolver
from .scoreboard import Scoreboard


class Tuned(NamedTuple):
    """Whatever has a line for each fit has that of all rows first."""

    board: Scoreboard
    result: CVResult

    @property
    def solvers(self) -> list[PathSolver]:
        return self.board.solvers

    def at_lam(self, index: int) -> "Tuned":
        """Return the cell of another lam, or of the last that was scored before it."""
        index = max(i for i in self.board.scored(self.result.gamma_index) if i <= index)
        return self._replace(result=replace(self.result, lam_index=index))

    @property
    def fold_sums(self) -> Array:
        """The held-out log-likelihoods."""
        return self.board.sums[:, self.result.gamma_index, self.result.lam_index]

    def coef(self, solver: PathSolver) -> Array:
        return solver.paths[self.result.gamma_index].solved[self.result.lam_index].coef

    def scores(self, columns: Array | None = None) -> Array:
        """Return each fit's log-hazards without the offset, or the part from the flagged columns of X."""
        lines = []
        for solver in self.solvers:
            coef = self.coef(solver)
            part = coef if columns is None else coef * columns[solver.set.index[: len(coef)]]
            lines.append(solver.set.risk_score(part))
        return np.array(lines)

    def penalised_coefs(self) -> Array:
        """Return each fit's coefficients for this rank's columns, on X's scale, with 0 for the unpenalised."""
        matrix = self.board.whole.problem.matrix
        values = np.zeros((len(self.solvers), matrix.n_columns))
        for line, solver in zip(values, self.solvers, strict=True):
            working = solver.set
            line[working.index] = working.padded([self.coef(solver)])[0] / working.scale * (working.factor > 0)
        return values[:, matrix.own]
