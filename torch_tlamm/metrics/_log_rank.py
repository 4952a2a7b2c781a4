"""The log-rank test."""

from __future__ import annotations

import numpy as np

from .._cox.outcome import Outcome, by_rows_of, columns_of, risk_sets_of
from .._cox.outcome_arguments import require_outcome
from .._cox.outcome_edits import with_columns
from .._inputs.checks import label_codes
from .._inputs.types import Values
from ._censoring import UndefinedMetric, weights_of

_MOST_GROUPS = 100
_SINGULAR = 1e-10  # of the covariance's largest eigenvalue


def log_rank(groups: Values, outcome: Outcome) -> tuple[float, float]:
    """Test whether some groups have the same hazard, as R's `survdiff` does.

    Rows are compared within their stratum, and from their start. Competing events count as censored, so the test is
    of the cause's own hazard. The groups must not come from a model that was fitted on these rows.

    Args:
        groups: a label for each row.
        outcome: the rows' outcome. Its weights are numbers of subjects.

    Returns:
        The chi-square statistic and its p-value.

    Raises:
        ValueError: if no event has two groups at risk, or a weight is not a whole number.

    Examples:
        >>> statistic, p = tl.metrics.log_rank(X[:, :10].sum(1) > 0, outcome)
        >>> p < 0.01
        True
    """
    from scipy.special import chdtrc

    labels, codes = label_codes("groups", by_rows_of(require_outcome(outcome), "groups", groups), len(outcome))
    if len(labels) > _MOST_GROUPS:
        raise ValueError(f"groups has {len(labels)} values, so it looks like a score. Cut it, as by score > median.")
    if (weights_of(outcome) % 1).any():
        raise UndefinedMetric("The log-rank test takes weights as counts. For others, use a Cox fit's robust errors.")
    sets = risk_sets_of(outcome if columns_of(outcome).competing is None else with_columns(outcome, competing=None))
    times = np.unique(sets.group)  # the first event at each time
    size = len(sets.events) + 1
    at_risk, observed = np.zeros((2, len(labels), len(times)))
    for code in range(len(labels)):
        weight = sets.weight * (codes[sets.rows] == code)
        at_risk[code] = (np.bincount(sets.first, weight, size) - np.bincount(sets.stop, weight, size)).cumsum()[times]
        observed[code] = np.bincount(sets.group, weight[sets.events], size)[times]
    total = at_risk.sum(0)
    events = observed.sum(0)
    shares = at_risk / total
    spread = events * (total - events) / np.maximum(total - 1, 1)
    sizes, axes = np.linalg.eigh(np.diag(shares @ spread) - shares * spread @ shares.T)
    kept = sizes > _SINGULAR * max(sizes.max(initial=0), 1)
    if not kept.any():
        raise UndefinedMetric("The log-rank test needs an event at which two groups are at risk.")
    statistic = float(np.square((observed.sum(1) - shares @ events) @ axes[:, kept]) @ (1 / sizes[kept]))
    return statistic, float(chdtrc(kept.sum(), statistic))
