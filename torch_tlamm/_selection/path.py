"""`fit_path`: many lams."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._cox.outcome import Outcome
from .._inputs.checks import Array, count, to_tensor
from .._inputs.types import Device, Features, Values
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._solver.advice import ADVICE
from .._solver.path.penalty_path import PenaltyPath
from .._solver.path.rounds import open_solvers
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import OwnCoefficients
from .._solver.problem import Options, make_problem
from .._warnings import ConvergenceWarning, warn
from .assemble import make_model
from .grid import N_LAMS, lam_grid
from .progress import watched_rounds
from .single import like_fit
from .unpenalised import warn_if_aliased

_HUNDREDS = 500  # of features in a default path...
_EARLY = 0.8  # ...before this share of its lams...
_THOUSANDS = 2000  # ...with room for so many, get a warning


class CoxPath(Sequence[CoxModel]):
    """Converged fits at falling lams. `path[i]` is a `CoxModel`.

    Attributes:
        lams: the lams that were solved, largest first.
        stop_reason: "completed", or why the path ended early: "saturated", "max_features", "diverged" or "max_iter".
        n_passes: passes over X.

    Examples:
        >>> path = tl.fit_path(X, outcome, n_lams=5)
        >>> path.coefs.shape, path[0].support.tolist()
        (torch.Size([5, 40]), [])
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
        matrix = self._solver.problem.matrix
        dense = np.zeros((len(self), matrix.n_columns), np.float64 if matrix.dtype == torch.float64 else np.float32)
        own = self._own_coefficients()
        dense[:, own.columns] = own.values
        return to_tensor(dense, matrix.device)

    def _own_coefficients(self) -> OwnCoefficients:
        return self._solver.set.own_coefficients([self._path.solved[i].coef for i in range(len(self))])


@like_fit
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
        X, outcome: as in `fit`.
        n_lams: how many lams the default grid has.
        lams: solved from the largest down. By default `n_lams` values, evenly spaced in logs, from the smallest lam
            that selects nothing down to `lam_min_ratio` times it. Ridge, with `l1_ratio=0`, starts at a lam that
            leaves almost no model.
        lam_min_ratio: by default 0.02 with more features than events, else 0.001, and 1e-5 for ridge.
            Where some penalty factors
            are far below the rest, the default grid goes on until the others have had their turn.
        max_features: end the path before a fit with more non-zero coefficients than this.
        device, progress, options: as in `fit`.

    Returns:
        A `CoxPath` of the fits that converged, from the largest lam down.

    Raises:
        ValueError: if X has missing values or does not match the outcome, there is no event, or a setting is out of
            range.

    Examples:
        >>> path = tl.fit_path(X, outcome, lams=[0.5, 0.12])
        >>> [len(model.support) for model in path]
        [0, 10]
    """
    matrix = open_matrix(X, device, progress)
    with matrix.together():
        problem = make_problem(matrix, outcome, **options)
        (solver,) = open_solvers([problem])
        grid = lam_grid([solver], lams, n_lams, lam_min_ratio).lams
        warn_if_aliased(solver.set, 1.0)
        solver.begin(grid, [problem.settings.penalty], feature_limit(solver, max_features))
        may_warn = lams is None and max_features is None
        for _ in watched_rounds([solver], "fit_path", progress):
            if may_warn and _heads_for_thousands(solver):
                may_warn = False
                warn(
                    f"This path has {solver.nonzeros():,} features after {solver.lasso.done} of {len(grid)} lams, and "
                    "is heading for thousands, which take long. To end it sooner, pass max_features."
                )
    path = solver.paths[0]
    # The default grid is meant to run until it cannot go on; lams that were asked for by name are missed.
    missed = lams is not None and path.stop_reason not in ("completed", "max_features")
    if missed or path.stop_reason == "max_iter" or not path.done:
        warn(f"The path kept {path.done} of {len(grid)} lams: {explain_stop(solver, path)}", ConvergenceWarning)
    return CoxPath(solver, path)


def _heads_for_thousands(solver: PathSolver) -> bool:
    """Return whether a path will reach thousands of features.

    A Lasso can take in about as many features as there are events.
    """
    room = min(solver.problem.matrix.n_columns, solver.problem.outcome.n_events)
    has_far_to_go = solver.lasso.done < _EARLY * len(solver.lams)
    return room >= _THOUSANDS and has_far_to_go and solver.nonzeros() >= _HUNDREDS


def selected_columns(path: CoxPath) -> tuple[Array, Array, list[str | None]]:
    """Return a path's selected columns, their (lams, columns) standardised coefficients and their groups."""
    own = path._own_coefficients()
    groups = path._solver.problem.settings.group_names
    return own.columns, own.values * own.deviations, [groups[j] if groups else None for j in own.columns]


def model_at(solver: PathSolver, path: PenaltyPath, index: int, **provenance: Any) -> CoxModel:
    stages = solver.lasso.solved[index], path.solved[index]
    return make_model(solver.set, path.penalty, solver.lams[index], *stages, **provenance)


def explain_stop(solver: PathSolver, path: PenaltyPath) -> str:
    return f"it stopped at lam={solver.lams[path.end]:.4g} ({path.stop_reason}), as {ADVICE[path.stop_reason]}"


def feature_limit(solver: PathSolver, max_features: int | None) -> int:
    return solver.problem.matrix.n_columns if max_features is None else count("max_features", max_features, 0)
