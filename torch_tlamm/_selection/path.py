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
from .._model.model import CoxModel
from .._solver import task as rules
from .._solver.problem import Options, pose
from .._solver.rounds import open_tracks
from .._solver.track import Chain, Track
from .._warnings import ConvergenceWarning, warn
from .assemble import ADVICE, make_model
from .progress import watched_rounds

N_LAMS = 50


class CoxPath(Sequence[CoxModel]):
    """Converged fits at falling lams. `path[i]` is a `CoxModel`.

    Attributes:
        lams: the lams that were solved, largest first.
        stop_reason: "completed", or why the path ended early: "saturated", "max_features", "diverged" or "max_iter".
        n_passes: passes over X.
    """

    def __init__(self, track: Track, chain: Chain) -> None:
        self._track, self._chain, matrix = track, chain, track.problem.matrix
        self.lams = to_tensor(track.lams[: chain.done].copy())
        self.stop_reason, self.feature_names, self.n_passes = chain.stop_reason, matrix.names, matrix.passes

    def __len__(self) -> int:
        return self._chain.done

    def __repr__(self) -> str:
        return f"CoxPath({len(self)} lams, stop_reason={self.stop_reason!r})"

    @overload
    def __getitem__(self, index: int) -> CoxModel: ...
    @overload
    def __getitem__(self, index: slice) -> list[CoxModel]: ...
    def __getitem__(self, index: int | slice) -> CoxModel | list[CoxModel]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        return model_at(self._track, self._chain, range(len(self))[index])

    @cached_property
    def coefs(self) -> Tensor:
        """(len(lams), p), on X's own scale."""
        working, matrix = self._track.set, self._track.problem.matrix
        dense = np.zeros(
            (len(self), matrix.n_columns), dtype=np.float64 if matrix.dtype == torch.float64 else np.float32
        )
        dense[:, working.index] = self._standard_coefs() / working.scale
        return to_tensor(dense, matrix.device)

    def _standard_coefs(self) -> Array:
        return self._track.set.padded([self._chain.solved[i].coef for i in range(len(self))])


def fit_path(
    X: Any,
    outcome: Outcome,
    lams: Any = None,
    *,
    n_lams: int = N_LAMS,
    lam_min_ratio: float | None = None,
    max_features: int | None = None,
    device: torch.device | str | None = None,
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
        problem = pose(matrix, outcome, **options)
        (track,) = open_tracks([problem])
        grid = lam_grid([track], lams, n_lams, lam_min_ratio)
        track.begin(grid, [problem.settings.penalty], feature_limit(track, max_features))
        for _ in watched_rounds([track], "fit_path", progress):
            pass
    chain = track.chains[0]
    # The default grid is meant to run until it cannot go on; lams that were asked for by name are missed.
    missed = lams is not None and chain.stop_reason not in ("completed", "max_features")
    if missed or chain.stop_reason == "max_iter" or not chain.done:
        warn(f"The path kept {chain.done} of {len(grid)} lams: {explain_stop(track, chain)}", ConvergenceWarning)
    return CoxPath(track, chain)


def model_at(track: Track, chain: Chain, index: int) -> CoxModel:
    return make_model(track.set, chain.penalty, track.lams[index], track.lasso.solved[index], chain.solved[index])


def explain_stop(track: Track, chain: Chain) -> str:
    advice = {
        **ADVICE,
        "saturated": "the model before it already explains almost all of the deviance. Use larger lams.",
        "max_features": "it selects more than max_features. Raise that, or use larger lams.",
    }
    return f"it stopped at lam={track.lams[chain.end]:.4g} ({chain.stop_reason}), as {advice[chain.stop_reason]}"


def feature_limit(track: Track, max_features: int | None) -> int:
    return track.problem.matrix.n_columns if max_features is None else count("max_features", max_features, 0)


def lam_grid(tracks: Sequence[Track], lams: Any, n_lams: int, min_ratio: float | None) -> Array:
    """The default grid starts where every track, and so every fold, selects nothing."""
    track, problem = tracks[0], tracks[0].problem
    if track.null.status != rules.CONVERGED:
        raise ValueError(
            f"The unpenalised columns alone cannot be fitted: {ADVICE[rules.STATUS_NAMES[track.null.status]]}"
        )
    if lams is not None:
        given = finite_vector("lams", np.atleast_1d(to_numpy(lams))).astype(np.float64)
        if not len(given) or given.min() < 0:
            raise ValueError("lams must hold at least one number, and none below 0.")
        return np.unique(given)[::-1].copy()
    if min_ratio is None:
        min_ratio = 0.02 if problem.matrix.n_columns > len(problem.sets.events) else 0.001
    min_ratio, n_lams = number("lam_min_ratio", min_ratio, 0, 1, above=True), count("n_lams", n_lams)
    if not problem.settings.l1_ratio:
        raise ValueError("With l1_ratio=0 no lam gives the empty model, so the path has no start. Pass lams.")
    largest = max(each.largest_entry() for each in tracks) / problem.settings.l1_ratio
    if not largest:
        raise ValueError(
            "No penalised column can enter: all are unpenalised or constant within the risk sets. Use fit with lam=0."
        )
    return largest * np.unique(np.geomspace(1, min_ratio, n_lams))[::-1]
