"""Harrell's and Uno's concordance, in O(n log n) time and O(n) memory."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from .._cox.outcome import Outcome, by_rows_of, columns_of, risk_sets_of
from .._cox.outcome_arguments import require_outcome
from .._cox.risk_sets import RiskSets, build_risk_sets
from .._cox.times import on_the_grid_of
from .._inputs.checks import Array, finite_vector, number
from .._inputs.types import Values
from .._jit.compiler import kernel
from ._censoring import Censoring, UndefinedMetric, as_result, weights_of


def concordance_index(log_hazard: Values, outcome: Outcome) -> Tensor:
    """Harrell's C, as R's `concordance` gives it.

    Each event is compared with the rows at risk at its time in its stratum, other than events at that time. A pair
    counts by the product of its weights, and equal scores count one half. With competing events it is Wolbers's
    concordance: a row that ended by another cause will never have the event, so it is compared with every event.

    Args:
        log_hazard: a score for each row; higher means an earlier event.
        outcome: the rows' outcome.

    Returns:
        The share of comparable pairs that the scores put in the right order: 0.5 is chance, and 1 is perfect.

    Raises:
        ValueError: if no pair of rows can be compared.

    Examples:
        >>> tl.metrics.concordance_index([3, 1, 2, 0], tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]))
        tensor(0.8333, dtype=torch.float64)
    """
    scores = finite_vector("log_hazard", by_rows_of(require_outcome(outcome), "log_hazard", log_hazard), len(outcome))
    return _ratio(*count_pairs(scores, pairs_of(outcome)), log_hazard)


def uno_concordance_index(
    log_hazard: Values, outcome: Outcome, train: Outcome | None = None, tau: float | None = None
) -> Tensor:
    """Uno's C: Harrell's pairs for events before `tau`, each weighted by 1 / G(event time)^2.

    G is the censoring survival of `train`, or of `outcome` itself if that is None. With competing events it is
    Wolbers's weighted concordance: an event at t is also compared with each competing one at s <= t, with the weight
    1 / (G(t-) G(s-)).

    Args:
        log_hazard: a score for each row; higher means an earlier event.
        outcome: the rows' outcome.
        train: the outcome from which censoring is estimated; by default the scored one.
        tau: the horizon; by default all events count.

    Returns:
        A concordance that does not depend on how the rows were censored.

    Raises:
        ValueError: if the rows have a start, no pair can be compared, or `tau` is beyond the follow-up of `train`.

    Examples:
        >>> tl.metrics.uno_concordance_index([3, 1, 2, 0], tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]), tau=5)
        tensor(0.8000, dtype=torch.float64)
    """
    censoring = Censoring(outcome, train)
    scores = finite_vector("log_hazard", by_rows_of(outcome, "log_hazard", log_hazard), len(outcome))
    event, time, _, strata, _, _, competing = columns_of(outcome)[:7]
    weight = weights_of(outcome)
    counted = (weight > 0) & (time < on_the_grid_of(time, np.array([np.inf if tau is None else number("tau", tau, 0)])))
    inverse = np.zeros(len(time))
    ended = counted & (event if competing is None else event | competing)
    inverse[ended] = 1 / censoring.at_endings(time[ended], "tau")
    if competing is None:
        sets = risk_sets_of(outcome)
        return _ratio(*count_pairs(scores, sets, inverse[sets.rows[sets.events]] ** 2), log_hazard)
    rank = 2 * np.unique(time, return_inverse=True)[1]
    among_later = build_risk_sets(event, rank + 2 - competing, None, strata, weight)
    later = count_pairs(scores, among_later, inverse[among_later.rows[among_later.events]] ** 2)
    # Here an event is at risk only at its own time, and a competing row from its own time on.
    ends = np.where(competing, rank.max(), rank) + 1
    earlier = count_pairs(scores, build_risk_sets(event, ends, rank, strata, weight * inverse))
    return _ratio(later[0] + earlier[0], later[1] + earlier[1], log_hazard)


def pairs_of(outcome: Outcome) -> RiskSets:
    """Return the risk sets within which a concordance compares rows."""
    event, time, start, strata, weight, _, competing = columns_of(outcome)[:7]
    if competing is None:
        return risk_sets_of(outcome)
    return build_risk_sets(event, np.where(competing, time.max(initial=0), time), start, strata, weight)


def count_pairs(scores: Array, sets: RiskSets, importance: Array | None = None) -> tuple[float, float]:
    """Return the weight of concordant pairs, ties at one half, and of all comparable pairs."""
    distinct, ranks = np.unique(scores[sets.rows], return_inverse=True)
    importance = np.ones(len(sets.events)) if importance is None else importance
    return _sweep(sets, ranks, importance, np.zeros(len(distinct) + 1))


def _ratio(concordant: float, comparable: float, template: Any) -> Tensor:
    if not comparable:
        raise UndefinedMetric("There is no comparable pair: no event has another row at risk. Score more rows.")
    return as_result(concordant / comparable, template)


@kernel()
def _sweep(sets: RiskSets, ranks: Array, importance: Array, tree: Array) -> tuple[float, float]:
    """Walk the events, keeping the weights at risk in a Fenwick tree over score ranks.

    Sums are float64, which counts pairs exactly up to 2^53.
    """
    weight = sets.weight
    events = sets.events
    concordant = comparable = 0.0
    row = gone = e = at_risk = 0
    while e < len(events):
        while gone < sets.left[e]:
            _put(tree, ranks[sets.leavers[gone]], -weight[sets.leavers[gone]])
            gone = gone + 1
            at_risk = at_risk - 1
        end = e
        while row < len(sets.first) and sets.first[row] <= e:
            if end < len(events) and events[end] == row:
                end += 1
            else:
                _put(tree, ranks[row], weight[row])
                at_risk += 1
            row += 1
        for tied in range(e, end if at_risk else e):
            rank = ranks[events[tied]]
            factor = importance[tied] * weight[events[tied]]
            concordant += factor * (_below(tree, rank) + _below(tree, rank + 1)) / 2
            comparable += factor * _below(tree, len(tree) - 1)
        for tied in range(e, end):
            _put(tree, ranks[events[tied]], weight[events[tied]])
        at_risk = at_risk + end - e
        e = end
    return concordant, comparable


@kernel(inner=True)
def _put(tree: Array, rank: int, weight: float) -> None:
    node = rank + 1
    while node < len(tree):
        tree[node] += weight
        node += node & -node


@kernel(inner=True)
def _below(tree: Array, rank: int) -> float:
    total = 0.0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total
