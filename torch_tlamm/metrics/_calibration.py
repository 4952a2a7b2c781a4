"""Whether a model's scores are as far apart as the subjects' hazards are."""

from __future__ import annotations

import math

from torch import Tensor

from .._cox.outcome import Outcome, by_rows_of
from .._cox.outcome_arguments import require_outcome
from .._cox.risk_sets import TIES
from .._cox.slope import fit_slope
from .._defaults import DEFAULT_TIES
from .._inputs.checks import choice, finite_vector
from .._inputs.types import Ties, Values
from ._censoring import UndefinedMetric, as_result


def calibration_slope(log_hazard: Values, outcome: Outcome, ties: Ties = DEFAULT_TIES) -> Tensor:
    """The coefficient of the scores in a Cox model of new subjects' outcomes.

    Args:
        log_hazard: a score for each row, from a model that was not fitted on these rows.
        outcome: the rows' outcome.
        ties: "efron" or "breslow".

    Returns:
        1 if the scores are on the right scale. Below 1 the model is overconfident, and at 0 or below it has no signal.

    Raises:
        ValueError: if there is no event, or all scores are the same.

    Examples:
        >>> scores = tl.fit(X, outcome, lam=0).predict(X)
        >>> round(float(tl.metrics.calibration_slope(4 * scores, outcome)), 3)
        0.25
    """
    scores = finite_vector("log_hazard", by_rows_of(require_outcome(outcome), "log_hazard", log_hazard), len(outcome))
    slope = fit_slope(scores, outcome, choice("ties", ties, TIES)).value
    if math.isnan(slope):
        raise UndefinedMetric("A calibration slope needs an event, and scores that are not all the same.")
    return as_result(slope, log_hazard)
