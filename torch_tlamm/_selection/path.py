"""`fit_path`: many lams."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._cox.outcome import Outcome
from .._inputs import Array, count, finite_vector, number, to_numpy, to_tensor
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._solver import stopping
from .._solver.path.penalty_path import PenaltyPath
from .._solver.path.rounds import open_solvers
from .._solver.path.solver import PathSolver
from .._solver.problem import Options, make_problem
from .._types import Device, Features, Values
from .._warnings import ConvergenceWarning, warn
from .assemble import ADVICE, make_model
from .progress import watched_rounds

N_LAMS = 50
_WIDE_RATIO = 0.02  # the last lam over the first, where small lams would saturate
_TALL_RATIO = 0.001


class CoxPath(Sequence[CoxModel]):
    """Converged fits at falling lams. `path[i]` is a `CoxModel`.

    Attributes:
        lams: the lams that were solved, largest first.
        stop_reason: "completed", or why the path ended early: "saturated", "max_features", "diverged" or "max_iter".
        n_passes: passes over X.
    """

    def __init__(self, solver: PathSolver, path: PenaltyPath) -> None:
        self._solver = solver
        self._path = path
        matrix = solver.problem.matrix
        self.lams = to_tensor(solver.lams[: path.done].copy())
        self.stop_reason = path.stop_reason
        self.feature_names = matrix.names
        self.n_passes = matrix.passes

    def __len__(self) -> int:
        return self._path.done

    def __repr__(self) -> str:
        return f"CoxPath({len(self)} lams, stop_reason={self.stop_reason!r})"

    @overload
    def __getitem__(self, index: int) -> CoxModel: ...
    @overload
    def __getitem__(self, index: slice) -> list[CoxModel]: ...
    def __getitem__(self, index: int | slice) -> CoxModel | list[CoxModel]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return model_at(self._solver, self._path, range(len(self))[index])

    @cached_property
    def coefs(self) -> Tensor:
        """(len(lams), p), on X's own scale."""
        working = self._solver.set
        matrix = self._solver.problem.matrix
        dense = np.zeros(
            (len(self), matrix.n_columns), dtype=np.float64 if matrix.dtype == torch.float64 else np.float32
        )
        dense[:, working.index] = self._standard_coefs() / working.scale
        return to_tensor(dense, matrix.device)

    def _standard_coefs(self) -> Array:
        return self._solver.set.padded([self._path.solved[i].coef for i in range(len(self))])


def fit_path(
    X: Features | ColumnShard,
    outcome: Outcome,
    lams: Values | None = None,
    *,
    n_lams: int = N_LAMS,
    lam_min_ratio: float | None = None,
    max_features: int | None = None,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> CoxPath:
    """Fit at many lams. Each point is the two-stage estimator of its own lam, started from the Lasso there.

    Args:
        lams: solved from the largest down. By default `n_lams` values, evenly spaced in logs, from the smallest lam
            that selects nothing down to `lam_min_ratio` times it.
        lam_min_ratio: by default 0.02 with more features than events, else 0.001.
        max_features: end the path before a fit with more non-zero coefficients than this.
        device, progress, options: as in `fit`.
    """
    matrix = open_matrix(X, device)
    with matrix.together():
        problem = make_problem(matrix, outcome, **options)
        (solver,) = open_solvers([problem])
        grid = lam_grid([solver], lams, n_lams, lam_min_ratio)
        solver.begin(grid, [problem.settings.penalty], feature_limit(solver, max_features))
        for _ in watched_rounds([solver], "fit_path", progress):
            pass
    path = solver.paths[0]
    # The default grid is meant to run until it cannot go on; lams that were asked for by name are missed.
    missed = lams is not None and path.stop_reason not in ("completed", "max_features")
    if missed or path.stop_reason == "max_iter" or not path.done:
        warn(f"The path kept {path.done} of {len(grid)} lams: {explain_stop(solver, path)}", ConvergenceWarning)
    return CoxPath(solver, path)


def selected_columns(path: CoxPath) -> tuple[Array, Array]:
    """The columns that a path may select, and their (lams, columns) coefficients per standard deviation."""
    working = path._solver.set
    return working.index, path._standard_coefs() * working.spread


def model_at(solver: PathSolver, path: PenaltyPath, index: int, **provenance: Any) -> CoxModel:
    stages = solver.lasso.solved[index], path.solved[index]
    return make_model(solver.set, path.penalty, solver.lams[index], *stages, **provenance)


def explain_stop(solver: PathSolver, path: PenaltyPath) -> str:
    advice = {
        **ADVICE,
        "saturated": "the model before it already explains almost all of the deviance. Use larger lams.",
        "max_features": "it selects more than max_features. Raise that, or use larger lams.",
    }
    return f"it stopped at lam={solver.lams[path.end]:.4g} ({path.stop_reason}), as {advice[path.stop_reason]}"


def feature_limit(solver: PathSolver, max_features: int | None) -> int:
    return solver.problem.matrix.n_columns if max_features is None else count("max_features", max_features, 0)


def lam_grid(solvers: Sequence[PathSolver], lams: Values | None, n_lams: int, min_ratio: float | None) -> Array:
    """The default grid starts where every solver, and so every fold, selects nothing."""
    solver = solvers[0]
    problem = solvers[0].problem
    if solver.null.status != stopping.CONVERGED:
        raise ValueError(
            f"The unpenalised columns alone cannot be fitted: {ADVICE[stopping.STATUS_NAMES[solver.null.status]]}"
        )
    if lams is not None:
        given = finite_vector("lams", np.atleast_1d(to_numpy(lams))).astype(np.float64)
        if not len(given) or given.min() < 0:
            raise ValueError("lams must hold at least one number, and none below 0.")
        return np.unique(given)[::-1].copy()
    if min_ratio is None:
        min_ratio = _WIDE_RATIO if problem.matrix.n_columns > len(problem.sets.events) else _TALL_RATIO
    min_ratio = number("lam_min_ratio", min_ratio, 0, 1, above=True)
    n_lams = count("n_lams", n_lams)
    if not problem.settings.l1_ratio:
        raise ValueError("With l1_ratio=0 no lam gives the empty model, so the path has no start. Pass lams.")
    largest = max(each.largest_entry() for each in solvers) / problem.settings.l1_ratio
    if not largest:
        raise ValueError(
            "No penalised column can enter: all are unpenalised or constant within the risk sets. Use fit with lam=0."
        )
    return largest * np.unique(np.geomspace(1, min_ratio, n_lams))[::-1]
