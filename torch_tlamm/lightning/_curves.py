"""How `CoxModule`'s held-out scores become its calibration and its metrics."""

from typing import NamedTuple

import numpy as np

from .._cox.baseline import BaselineHazard
from .._cox.outcome import Outcome
from .._cox.slope import Slope, fit_slope
from .._deep.calibration import Brier, brier_scores, matched_baseline
from .._deep.linear_start import share_for
from .._inputs.checks import Array
from .._inputs.types import Ties
from ._held_out import Scored


class Calibration(NamedTuple):
    baseline: BaselineHazard
    network_share: float  # 1 without a linear start, where the baseline has the slope instead


class Assessment(NamedTuple):
    slope: Slope  # of the module's own scores
    brier: Brier  # of the curves that it gives


def scores_of(scored: Scored, network_share: float) -> Array:
    """What the module's `forward` gives."""
    return scored.linear + network_share * scored.network


def calibrate(scored: Scored, training: Outcome, has_linear_start: bool, ties: Ties) -> Calibration:
    """Only the network's part is scaled, since the rest has not been overfitted."""
    known = scored.linear + scored.offset
    slope = fit_slope(scored.network, scored.outcome, ties, known)
    factor = share_for(slope) if has_linear_start else slope.usable
    log_hazard = known + factor * scored.network
    if has_linear_start:
        return Calibration(matched_baseline(log_hazard, scored.outcome, training, 1.0, scored.offset), factor)
    return Calibration(matched_baseline(log_hazard, scored.outcome, training, factor, scored.offset), 1.0)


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
