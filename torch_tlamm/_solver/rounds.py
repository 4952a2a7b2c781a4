"""Run tracks side by side, so that all their lams and folds share each pass over X."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import numpy as np

from .._compiled import in_threads
from .._inputs import Array
from .check import Sighting
from .problem import Problem
from .scan import scan
from .track import Track

_WORTH_THREADS = 1 << 19  # elements in all working sets


def open_tracks(problems: Sequence[Problem]) -> list[Track]:
    """A track for each problem, standing at its null model. The problems share a matrix and settings."""
    tracks = [Track(problem, found) for problem, found in zip(problems, scan(problems), strict=True)]
    matrix, factors = problems[0].matrix, problems[0].settings.factors
    if factors is not None and not factors.all():
        residuals = np.array([track.fit_unpenalised() for track in tracks])

        def keep(block: slice, products: Array) -> None:
            for track, gradient in zip(tracks, products, strict=True):
                track.entry[block] = np.abs(gradient) * track.set.to_lam[block]

        matrix.sweep(matrix.products(residuals), len(tracks), keep)
    return tracks


def rounds(tracks: Sequence[Track]) -> Iterator[None]:
    """Advance the tracks to their ends, pausing after each round. A caller may stop chains in the pauses."""
    while live := [track for track in tracks if track.unfinished]:
        _round(live)
        yield


def _round(tracks: Sequence[Track]) -> None:
    matrix = tracks[0].problem.matrix
    size = sum(len(track.set) for track in tracks) * matrix.n_rows
    threaded = matrix.compiled and size > _WORTH_THREADS
    checks = in_threads(Track.attempt, tracks, worthwhile=threaded)
    edges = [0, *accumulate(len(check.anchors) for check in checks)]

    def sight(block: slice, products: Array) -> list[Sighting]:
        return [check.sight(block, products[edges[t] : edges[t + 1]]) for t, check in enumerate(checks)]

    blocks = []
    if any(track.set.outside for track in tracks):
        blocks = matrix.sweep(matrix.products(np.concatenate([check.anchors for check in checks])), edges[-1], sight)
    in_threads(lambda t: tracks[t].review([block[t] for block in blocks]), range(len(tracks)), worthwhile=threaded)
