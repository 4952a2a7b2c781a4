"""The compiled twin of `likelihood.py`: float64, O(n), on the CPU.

It works on hazards rather than their logs, with running sums carried in two floats. Where even that would lose digits
it returns infinity, and the caller turns to the torch code. Except in `evaluate`, vectors run by position.
"""

import math

import numpy as np

from .._compiled import kernel
from .._inputs import Array
from .._vector_math import exp, log
from .risk_sets import RiskSets

# Rows of the state that `loss` and `gradient` leave behind for `curvature`.
_RISK, _DENOMINATOR, _EXPECTED = range(3)
# Rows of the scratch space.
_BY_ROW, _BY_EVENT, _HIGH, _LOW, _TIED = range(5)

_WIDEST_SPREAD = 1200.0  # exp(spread / 2) and its inverse must stay finite
_WORST_CANCELLATION = 1e17  # two floats carry about 32 digits


def workspace(sets: RiskSets) -> tuple[Array, Array]:
    """Empty state and scratch space."""
    return np.empty((3, len(sets.rows) + 1)), np.empty((5, len(sets.rows) + 1))


@kernel(inner=True)
def _add(high: float, low: float, term: float) -> tuple[float, float]:
    total = high + term
    back = total - high
    return total, low + ((high - (total - back)) + (term - back))


@kernel(inner=True)
def _running_sums(values: Array, size: int, exact: bool, high: Array, low: Array) -> None:
    total = rest = high[0] = low[0] = 0.0
    if exact:
        for i in range(size):
            total, rest = _add(total, rest, values[i])
            high[i + 1], low[i + 1] = total, rest
    else:
        for i in range(size):
            total += values[i]
            high[i + 1] = total


@kernel(inner=True)
def _to_events(sets: RiskSets, by_row: Array, out: Array, scratch: Array) -> bool:
    """Sum over each event's risk set, with Efron's correction. False if positive terms would have cancelled."""
    high, low, tied = scratch[_HIGH], scratch[_LOW], scratch[_TIED]
    entered, leavers, accurate = sets.entered, sets.leavers, True
    _running_sums(by_row, len(sets.rows), len(leavers) > 0, high, low)
    if len(leavers):
        gone, rest, done = 0.0, 0.0, 0
        for e in range(len(entered)):
            while done < sets.left[e]:
                gone, rest = _add(gone, rest, by_row[leavers[done]])
                done += 1
            out[e] = (high[entered[e]] - gone) + (low[entered[e]] - rest)
            accurate &= out[e] * _WORST_CANCELLATION > gone
    else:
        for e in range(len(entered)):
            out[e] = high[entered[e]]
    for e in sets.tied:
        position = sets.events[e]
        group = sets.first[position]
        tied[group] = by_row[position] + (0.0 if group == e else tied[group])
    for t in range(len(sets.tied)):
        out[sets.tied[t]] -= sets.fraction[t] * tied[sets.first[sets.events[sets.tied[t]]]]
    return accurate


@kernel(inner=True)
def _to_rows(sets: RiskSets, by_event: Array, out: Array, scratch: Array) -> None:
    """The transpose of `_to_events`."""
    high, low, tied = scratch[_HIGH], scratch[_LOW], scratch[_TIED]
    first, stop, exact = sets.first, sets.stop, len(sets.leavers) > 0
    size = len(sets.events)
    total = rest = high[size] = low[size] = 0.0
    if exact:
        for e in range(size - 1, -1, -1):
            total, rest = _add(total, rest, by_event[e])
            high[e], low[e] = total, rest
        for i in range(len(first)):
            out[i] = (high[first[i]] - high[stop[i]]) + (low[first[i]] - low[stop[i]])
    else:
        for e in range(size - 1, -1, -1):
            total += by_event[e]
            high[e] = total
        for i in range(len(first)):
            out[i] = high[first[i]]
    for t in range(len(sets.tied)):
        e = sets.tied[t]
        group = first[sets.events[e]]
        tied[group] = sets.fraction[t] * by_event[e] + (0.0 if group == e else tied[group])
    for e in sets.tied:
        out[sets.events[e]] -= tied[first[sets.events[e]]]


@kernel(inner=True, reorder=True)
def loss(sets: RiskSets, eta: Array, state: Array, scratch: Array) -> float:
    """Minus the log partial likelihood, or infinity where these kernels cannot be accurate."""
    weight, events, share = sets.weight, sets.events, sets.share
    risk, denominator, own = state[_RISK], state[_DENOMINATOR], scratch[_BY_EVENT]
    shift, outside = 0.0, 0
    for i in range(len(weight)):
        shift += eta[i]
    shift /= len(weight)
    for i in range(len(weight)):
        outside += not abs(eta[i] - shift) < _WIDEST_SPREAD / 2
        risk[i] = weight[i] * exp(eta[i] - shift)
    if outside or not _to_events(sets, risk, denominator, scratch):
        return math.inf
    for e in range(len(events)):
        own[e] = weight[events[e]] * (eta[events[e]] - shift)
    total = 0.0
    for e in range(len(events)):
        total += share[e] * log(denominator[e]) - own[e]
    return total


@kernel(inner=True, reorder=True)
def gradient(sets: RiskSets, state: Array, scratch: Array, out: Array) -> bool:
    """The gradient at the last `loss`. False if it lost digits."""
    share, stop = sets.share, sets.stop
    risk, denominator, expected, jump = state[_RISK], state[_DENOMINATOR], state[_EXPECTED], scratch[_BY_EVENT]
    for e in range(len(share)):
        jump[e] = share[e] / denominator[e]
    _to_rows(sets, jump, expected, scratch)
    accurate = True
    for i in sets.leavers:
        accurate &= risk[i] * scratch[_HIGH, stop[i]] < _WORST_CANCELLATION * sets.weight[i]
    for i in range(len(stop)):
        out[i] = expected[i] = expected[i] * risk[i]
    for i in sets.events:
        out[i] -= sets.weight[i]
    return accurate


@kernel(inner=True)
def curvature(sets: RiskSets, state: Array, scratch: Array, direction: Array, out: Array) -> None:
    """The Hessian in the log-hazards times a direction, at the last `gradient`."""
    share = sets.share
    risk, denominator, expected = state[_RISK], state[_DENOMINATOR], state[_EXPECTED]
    by_row, by_event = scratch[_BY_ROW], scratch[_BY_EVENT]
    for i in range(len(out)):
        by_row[i] = risk[i] * direction[i]
    _to_events(sets, by_row, by_event, scratch)
    for e in range(len(share)):
        inverse = 1 / denominator[e]
        by_event[e] = by_event[e] * inverse * inverse * share[e]  # in this order, which cannot overflow
    _to_rows(sets, by_event, by_row, scratch)
    for i in range(len(out)):
        out[i] = expected[i] * direction[i] - risk[i] * by_row[i]


def evaluate(sets: RiskSets, log_hazard: Array, with_gradient: bool) -> tuple[float, Array]:
    """`loss` for log-hazards by row, and its gradient by row if wanted."""
    out = np.zeros(len(log_hazard) if with_gradient else 0)
    return _evaluate(sets, np.ascontiguousarray(log_hazard, dtype=np.float64), out, *workspace(sets)), out


@kernel()
def _evaluate(sets: RiskSets, log_hazard: Array, out: Array, state: Array, scratch: Array) -> float:
    rows, by_position = sets.rows, scratch[_BY_ROW]
    for i in range(len(rows)):
        by_position[i] = log_hazard[rows[i]]
    value = loss(sets, by_position, state, scratch)
    if len(out) and value < math.inf:
        if not gradient(sets, state, scratch, by_position):
            return math.inf
        for i in range(len(rows)):
            out[rows[i]] = by_position[i]
    return value
