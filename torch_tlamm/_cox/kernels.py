"""The compiled twin of `likelihood.py`: float64, O(n), on the CPU.

It works on hazards rather than their logs, with running sums carried in two floats. Where even that would lose digits
it returns infinity, and the caller turns to the torch code. Except in `evaluate`, vectors run by position.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._inputs.checks import Array
from .._jit.compiler import keep_small, kernel
from .._jit.simd import LANES, aligned_lines, at, panel, zero_of
from .._jit.threads import in_shares
from .._jit.vector_math import exp, log
from .risk_sets import RiskSets

# Rows of the state that `loss` and `gradient` leave behind for `curvature`.
_RISK, _DENOMINATOR, _EXPECTED = range(3)
# Rows of the scratch space.
_BY_ROW, _BY_EVENT, _HIGH, _LOW = range(4)

_WIDEST_SPREAD = 1200.0  # exp(spread / 2) and its inverse must stay finite
_WORST_CANCELLATION = 1e17  # two floats carry about 32 digits


def workspace(sets: RiskSets) -> tuple[Array, Array]:
    """Return empty state and scratch space."""
    return np.empty((3, len(sets.rows) + 1)), np.empty((4, len(sets.rows) + 1))


@kernel(inner=True)
def _add(high: Any, low: Any, term: Any) -> tuple[Any, Any]:
    total = high + term
    back = total - high
    return total, low + ((high - (total - back)) + (term - back))


@kernel(inner=True)
def _to_events(sets: RiskSets, by_row: Any, out: Any, high: Any, low: Any) -> None:
    """Sum over each event's risk set, with Efron's correction, in vectors or in panels.

    `high` is left with the sum over all rows that have entered, at the first of each time's events.
    """
    keep_small()
    first = sets.first
    group = sets.group
    leavers = sets.leavers
    events = sets.events
    tied = sets.tied
    total = rest = gone = gone_rest = zero = zero_of(by_row)
    if len(leavers):
        for i in range(len(first)):
            total, rest = _add(total, rest, by_row[i])
            high[first[i]] = total
            low[first[i]] = rest
        done = 0
        for e in range(len(group)):
            while done < sets.left[e]:
                gone, gone_rest = _add(gone, gone_rest, by_row[leavers[done]])
                done += 1
            out[e] = (high[group[e]] - gone) + (low[group[e]] - gone_rest)
    else:
        for i in range(len(first)):
            high[first[i]] = total = total + by_row[i]
        for e in range(len(group)):
            out[e] = high[group[e]]
    for e in tied:
        low[group[e]] = total = by_row[events[e]] + (zero if group[e] == e else total)
    for t in range(len(tied)):
        out[tied[t]] = out[tied[t]] - sets.fraction[t] * low[group[tied[t]]]
    lingering = sets.lingering
    groups = sets.censoring_group
    for g in range(len(sets.observed) // max(len(group), 1)):
        waiting = len(lingering)
        total = zero
        for e in range(len(group) - 1, -1, -1):
            while waiting and first[lingering[waiting - 1]] > e:
                waiting -= 1
                if not len(groups) or groups[waiting] == g:
                    total = total + sets.inverse[waiting] * by_row[lingering[waiting]]
            out[e] = out[e] + sets.observed[g * len(group) + e] * total
            if sets.origin[e] == e:
                total = zero


@kernel(inner=True)
def _to_rows(sets: RiskSets, by_event: Any, out: Any, high: Any, low: Any) -> None:
    """The transpose of `_to_events`. `high` is left with the sum from each event on."""
    keep_small()
    first = sets.first
    stop = sets.stop
    group = sets.group
    events = sets.events
    tied = sets.tied
    total = rest = high[len(group)] = low[len(group)] = zero = zero_of(by_event)
    if len(sets.leavers):
        for e in range(len(group) - 1, -1, -1):
            total, rest = _add(total, rest, by_event[e])
            high[e] = total
            low[e] = rest
        for i in range(len(first)):
            out[i] = (high[first[i]] - high[stop[i]]) + (low[first[i]] - low[stop[i]])
    else:
        for e in range(len(group) - 1, -1, -1):
            high[e] = total = total + by_event[e]
        for i in range(len(first)):
            out[i] = high[first[i]]
    for t in range(len(tied)):
        e = tied[t]
        low[group[e]] = total = sets.fraction[t] * by_event[e] + (zero if group[e] == e else total)
    for e in tied:
        out[events[e]] = out[events[e]] - low[group[e]]
    lingering = sets.lingering
    groups = sets.censoring_group
    for g in range(len(sets.observed) // max(len(group), 1)):
        done = 0
        for later in range(len(group)):
            term = sets.observed[g * len(group) + later] * by_event[later]
            total = term + (zero if sets.origin[later] == later else total)
            while done < len(lingering) and first[lingering[done]] == later + 1:
                if not len(groups) or groups[done] == g:
                    out[lingering[done]] = out[lingering[done]] + sets.inverse[done] * total
                done += 1


@kernel(inner=True, reorder=True)
def loss(sets: RiskSets, eta: Array, state: Array, scratch: Array) -> float:
    """Return minus the log partial likelihood, or infinity where these kernels cannot be accurate."""
    weight = sets.weight
    events = sets.events
    share = sets.share
    risk = state[_RISK]
    denominator = state[_DENOMINATOR]
    own = scratch[_BY_EVENT]
    entered = scratch[_HIGH]
    shift = 0.0
    outside = 0
    for i in range(len(weight)):
        shift += eta[i]
    shift /= len(weight)
    for i in range(len(weight)):
        outside += not abs(eta[i] - shift) < _WIDEST_SPREAD / 2
        risk[i] = weight[i] * exp(eta[i] - shift)
    _to_events(sets, risk, denominator, entered, scratch[_LOW])
    for e in range(len(events)):
        own[e] = weight[events[e]] * (eta[events[e]] - shift)
        outside += not denominator[e] * _WORST_CANCELLATION > entered[sets.group[e]]
    if outside:
        return math.inf
    total = 0.0
    for e in range(len(events)):
        total += share[e] * log(denominator[e]) - own[e]
    return total


@kernel(inner=True, reorder=True)
def gradient(sets: RiskSets, state: Array, scratch: Array, out: Array) -> bool:
    """Write the gradient at the last `loss`, and return False if it lost digits."""
    share = sets.share
    stop = sets.stop
    risk = state[_RISK]
    denominator = state[_DENOMINATOR]
    expected = state[_EXPECTED]
    jump = scratch[_BY_EVENT]
    for e in range(len(share)):
        jump[e] = share[e] / denominator[e]
    _to_rows(sets, jump, expected, scratch[_HIGH], scratch[_LOW])
    accurate = True
    for i in range(len(stop) if len(sets.leavers) else 0):
        accurate &= risk[i] * scratch[_HIGH, stop[i]] < _WORST_CANCELLATION * sets.weight[i]
    for i in range(len(stop)):
        out[i] = expected[i] = expected[i] * risk[i]
    for i in sets.events:
        out[i] -= sets.weight[i]
    return accurate


@kernel(inner=True)
def curvature(sets: RiskSets, state: Array, directions: Any, by_row: Any, by_event: Any, high: Any, low: Any) -> None:
    """Multiply a panel by the Hessian in the log-hazards at the last `gradient`, in place. The others are scratch."""
    keep_small()
    share = sets.share
    risk = state[_RISK]
    denominator = state[_DENOMINATOR]
    expected = state[_EXPECTED]
    for i in range(len(sets.rows)):
        by_row[i] = risk[i] * directions[i]
    _to_events(sets, by_row, by_event, high, low)
    for e in range(len(share)):
        inverse = 1 / denominator[e]
        by_event[e] = share[e] * inverse * (inverse * by_event[e])  # in this order, which cannot overflow
    _to_rows(sets, by_event, by_row, high, low)
    for i in range(len(sets.rows)):
        directions[i] = expected[i] * directions[i] - risk[i] * by_row[i]


def evaluate(sets: RiskSets, log_hazard: Array, with_gradient: bool, scale: float = 1.0) -> tuple[float, Array]:
    """Return `scale` times `loss` for log-hazards by row, and its gradient by row if wanted."""
    out = np.zeros(len(log_hazard) if with_gradient else 0)
    return _evaluate(sets, np.ascontiguousarray(log_hazard, dtype=np.float64), scale, out, *workspace(sets)), out


def hessian_products(sets: RiskSets, log_hazard: Array) -> Callable[[Array], Array] | None:
    """Return what multiplies (vectors, n) lines by the Hessian here, all by row. None where digits would be lost."""
    state, scratch = workspace(sets)
    if _evaluate(sets, log_hazard, 1.0, np.empty(len(log_hazard)), state, scratch) == math.inf:
        return None

    def multiply(lines: Array) -> Array:
        out = np.zeros(lines.shape)

        def run(part: slice) -> None:
            panels = aligned_lines(5, (len(sets.rows) + 1) * LANES)
            for begin in range(part.start, part.stop, LANES):
                _multiply(sets, state, lines[begin : begin + LANES], panels, out[begin : begin + LANES])

        in_shares(run, len(lines), len(lines), LANES)
        return out

    return multiply


@kernel()
def _multiply(sets: RiskSets, state: Array, lines: Array, panels: Array, out: Array) -> None:
    keep_small()
    rows = sets.rows
    cells = at(panels, 0, 0)
    for i in range(len(rows)):
        for b in range(LANES):
            cells[i * LANES + b] = lines[min(b, len(lines) - 1), rows[i]]
    curvature(sets, state, panel(panels, 0), panel(panels, 1), panel(panels, 2), panel(panels, 3), panel(panels, 4))
    for i in range(len(rows)):
        for b in range(len(lines)):
            out[b, rows[i]] = cells[i * LANES + b]


@kernel()
def _evaluate(sets: RiskSets, log_hazard: Array, scale: float, out: Array, state: Array, scratch: Array) -> float:
    keep_small()
    rows = sets.rows
    by_position = scratch[_BY_ROW]
    for i in range(len(rows)):
        by_position[i] = log_hazard[rows[i]]
    value = loss(sets, by_position, state, scratch)
    if len(out) and value < math.inf:
        if not gradient(sets, state, scratch, by_position):
            return math.inf
        for i in range(len(rows)):
            out[rows[i]] = scale * by_position[i]
    return scale * value
