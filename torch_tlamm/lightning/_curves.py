"""How `CoxModule`'s held-out scores become its metrics."""

from typing import NamedTuple

import numpy as np

from .._cox.baseline import BaselineHazard
from .._cox.outcome import Outcome
from .._cox.slope import Slope, fit_slope
from .._deep.calibration import Brier, brier_scores
from .._inputs.checks import Array
from .._inputs.types import Ties
from ._held_out import Scored


class Assessment(NamedTuple):
    slope: Slope  # of the module's own scores
    brier: Brier  # of the curves that it gives


def scores_of(scored: Scored, network_share: float) -> Array:
    """Return what the module's `forward` gives."""
    return scored.linear + network_share * scored.network


def assess(
    scored: Scored, network_share: float, baseline: BaselineHazard | None, training: Outcome | None, ties: Ties
) -> Assessment:
    scores = scores_of(scored, network_share)
    if not np.isfinite(scores).all():
        return Assessment(Slope(np.nan, 0.0), Brier())
    slope = fit_slope(scores, scored.outcome, ties, scored.offset)
    if baseline is None:
        return Assessment(slope, Brier())
    return Assessment(slope, brier_scores(baseline, scores + scored.offset / baseline.slope, scored.outcome, training))
