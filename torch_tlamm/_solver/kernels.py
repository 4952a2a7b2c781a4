"""The compiled engine, twin of `batched.py`: one stage at several lams, on a working set, in float64.

Stage one is convex, so any descent gives the same answer and Newton steps are the rule. Stage two takes the
plain algorithm's own LAMM steps until their pattern of signs and penalty pieces settles, so that it ends in the same
basin. A pattern that the lam before ended in counts as settled, and the answer there is the next trial.
"""

import math

import numpy as np

from .._compiled import int64, keep_small, kernel
from .._cox import kernels as cox
from .._cox.risk_sets import RiskSets
from .._inputs import Array
from .._optim.lamm import MAX_PHI, PHI0, PHI_GROWTH, SLACK, TRUST
from .._simd import LANES
from . import task as rules
from .column_kernels import accumulate, products
from .hessian_kernels import enlist, extend_hessian, fill_lanes, has_flown, load_model
from .newton_kernels import Shape, cost, minimise_model, shrink, slope, violation
from .task import Columns, Task
from .vector_kernels import blend, copy, distance, largest, same
from .work import (
    CHECKED,
    DUE,
    ENDED,
    ETA,
    FULL_ETA,
    GRADIENT,
    L1,
    MEMBER,
    PATTERN,
    RESIDUAL,
    RIDGE,
    SPREAD,
    TRIAL,
    TRIAL_ETA,
    Work,
)

_EPS = float(np.finfo(np.float64).eps)
_SETTLED = 6  # LAMM steps without a change of pattern, after which Newton steps take over
_MOST_LAMM_STEPS = 100  # ...as they do if a coefficient at its threshold never stops flickering
_TALL = 20_000  # rows, beyond which panels leave the cache. A Hessian for a single lam is then dear, and stage one...
_BRISK = 0.35  # ...takes LAMM steps for as long as they shrink the KKT residual by this factor on average
_ALIGNMENT = 0.15  # a guess, checked at the end, at a column's largest correlation with a change in the residual
_WARY_ALIGNMENT = 0.5  # the same in stage two, where a column that enters late can change the basin


@kernel()
def solve(
    sets: RiskSets,
    task: Task,
    shape: Shape,
    work: Work,
    lams: Array,
    guess: Array,
    coefs: Array,
    residuals: Array,
    report: Array,
) -> None:
    """Solve the last `len(report)` lams from their rows of `coefs`, or where `guess` is set, from the rows before.

    It is one function because Numba compiles every kernel again inside each caller: a level more costs seconds.
    """
    keep_small()
    by_column, by_row, columns, convex = work.by_column, work.by_row, task.columns, shape.concavity == 0
    eta, trial_eta, residual = by_row[ETA], by_row[TRIAL_ETA], by_row[RESIDUAL]
    size = int64(-1)  # how many columns the kept Hessian covers; -1 if there is none
    dear = len(report) == 1 and len(eta) > _TALL
    for row in range(len(report)):
        coef = coefs[row + len(lams) - len(report)]
        _start(task.l1, task.ridge, by_column, lams, coefs, row + len(lams) - len(report), guess[row])
        _log_hazard(columns, coef, task.offset, work.listed, work.factors, eta)
        loss = cox.loss(sets, eta, work.state, work.scratch) / task.mass
        phi, reach, drift, kkt, before, pace = PHI0, math.inf, 0.0, math.inf, math.inf, math.inf
        status, steps, settled, strikes = rules.OUT_OF_RANGE, 0, 0, 0
        size, inherited = (size, -1) if convex else (-1, size)
        while loss < math.inf and cox.gradient(sets, work.state, work.scratch, residual):
            # The gradient, and whether to stop.
            drift += distance(residual, by_row[CHECKED]) * (_ALIGNMENT if convex else _WARY_ALIGNMENT) / task.mass
            everything, changed, free, bound, scaled = steps == 0, steps == 0, 0, 0, 0.0
            while True:
                count = _list_due(by_column, coef, drift, everything, size, work.listed)
                products(columns, work.listed, count, residual, work.factors)
                _store_gradient(by_column, work.listed, count, work.factors, task.mass, drift)
                kkt, scaled, free, bound, news = _survey(shape, by_column, coef)
                changed, everything = changed or news, True
                if count == len(coef) or (kkt > task.tol and steps < task.max_iter):
                    break
            settled = 0 if changed else settled + 1
            strikes = strikes + 1 if free and rules.RUNNING < reach < math.inf and scaled < rules.VANISHED else 0
            left = (loss - task.saturated) / (task.null - task.saturated)
            huge = left < rules.NEARLY_SATURATED and largest(eta, task.offset) > rules.HUGE
            if strikes >= rules.STRIKES or (free and (huge or left < rules.SATURATED) and not (convex and bound)):
                status = rules.DIVERGED
                break
            if kkt <= task.tol and (not free or reach <= rules.AT_REST or free + bound > len(work.hessian)):
                flown = has_flown(shape, by_column, coef, work.members, work.hessian, size)
                status = rules.DIVERGED if flown else rules.CONVERGED
                break
            if steps >= task.max_iter:
                status = rules.MAX_ITER
                break
            steps += 1

            # A Newton direction. An old Hessian serves while the steps it still needs cost less than a new one.
            length = 0.0
            familiar = size < 0 < inherited and settled > 0 and same(by_column[PATTERN], by_column[ENDED])
            if familiar:
                size, inherited = inherited, -1
            pace = kkt / _BRISK if steps == 1 else pace * _BRISK
            ripe = (free > 0 or not dear or kkt > pace) if convex else settled >= _SETTLED or steps > _MOST_LAMM_STEPS
            if ripe or size >= 0 or kkt <= task.tol:
                slow = kkt > 0.7 * before or math.log(task.tol / kkt) < math.log(kkt / before) * (2 + size / 12)
                renew = size < 0 or kkt <= task.tol or (before < math.inf and slow)
                known, inherited = 0 if renew else size, -1
                size, before = enlist(by_column, coef, work.members, known, len(work.hessian)), kkt
                if convex and size > known:
                    end = min(size + (known - size) % LANES, len(work.hessian))
                    size = fill_lanes(by_column, work.members, size, end)
                for line in range(len(work.state) if renew and size >= 0 else 0):
                    copy(work.state[line], work.frozen[line])
                extend_hessian(sets, task, work, known, size)
                if size >= 0:
                    goal = max(min(0.1 * kkt, kkt * kkt * 10 if renew else kkt), min(kkt, task.tol) * 0.25)
                    load_model(by_column, coef, work.members, size, work.model)
                    for a in range(size if familiar else 0):
                        work.model[0, a] = coefs[row - 1, work.members[a]]
                    if not familiar:
                        minimise_model(shape, work.hessian, work.model, size, goal, free > 0, work.factor, work.listed)
                    _newton_trial(shape, by_column, coef, work.members, size, work.model, 1.0)
                    _log_hazard(columns, by_column[TRIAL], task.offset, work.listed, work.factors, by_row[FULL_ETA])
                    reach, length = largest(by_row[FULL_ETA], eta), 1.0
                    if reach > rules.LONGEST_STEP:
                        length = min(1.0, (rules.LONGEST_STEP + largest(eta, task.offset) / 2) / reach)
                    if familiar:  # the same free coefficients came to rest there
                        reach, length = 0.0, 1.0

            # Trials along it, then LAMM trials, until one lowers F.
            shortest, slack, value, squared = length / 200, SLACK * _EPS * (abs(loss) + 1), math.inf, 0.0
            while phi < MAX_PHI:
                newton = length > shortest
                if newton:
                    rise = _newton_trial(shape, by_column, coef, work.members, size, work.model, length)
                    blend(eta, by_row[FULL_ETA], length, trial_eta)
                else:
                    rise, squared = _lamm_trial(shape, by_column, coef, phi)
                    _log_hazard(columns, by_column[TRIAL], task.offset, work.listed, work.factors, trial_eta)
                value = cox.loss(sets, trial_eta, work.state, work.scratch) / task.mass
                rise += value - loss
                if rise <= phi / 2 * squared + slack or (value == math.inf and squared < 1e-4):
                    break
                length, phi, value = length / 2, phi if newton else phi * PHI_GROWTH, math.inf
            if length <= shortest:
                size, before, settled = -1, math.inf, 0 if shortest else settled
                reach = reach if shortest and kkt <= task.tol else math.inf
                if phi / 2 * squared > TRUST * slack:  # stage one may start from the curvature just met
                    phi = max(PHI0 / 1000, 2 * rise / squared) if convex else max(PHI0, phi / PHI_GROWTH)
            if value < math.inf:
                copy(by_column[TRIAL], coef)
                copy(trial_eta, eta)
            loss = value
        report[row, rules.STATUS], report[row, rules.KKT], report[row, rules.STEPS] = status, kkt, steps
        report[row, rules.LOSS] = loss
        copy(residual, residuals[row])
        if status == rules.DIVERGED:  # a path ends at its first failure
            return
        copy(by_column[PATTERN], by_column[ENDED])
        size = size if convex or status == rules.CONVERGED else -1


@kernel(inner=True)
def _start(l1: Array, ridge: Array, by_column: Array, lams: Array, coefs: Array, b: int, guess: bool) -> None:
    """Set the strengths for lam `b`, and if asked, extrapolate its start from the two lams before."""
    keep_small()
    stride = min((lams[b - 1] - lams[b]) / (lams[b - 2] - lams[b - 1]), 1.5) if guess and b > 1 else 0.0
    for j in range(len(l1)):
        by_column[L1, j], by_column[RIDGE, j] = lams[b] * l1[j], lams[b] * ridge[j]
        if guess and b:
            last = coefs[b - 1, j]
            ahead = last + (last - coefs[max(b - 2, 0), j]) * stride
            coefs[b, j] = ahead if ahead * last > 0 else 0.0


@kernel(inner=True)
def _log_hazard(columns: Columns, coef: Array, offset: Array, listed: Array, factors: Array, out: Array) -> None:
    keep_small()
    count = int64(0)
    for j in range(len(coef)):
        listed[count], factors[count] = j, coef[j]
        count += coef[j] != 0
    copy(offset, out)
    accumulate(columns, listed, factors, count, out)


@kernel(inner=True)
def _list_due(by_column: Array, coef: Array, drift: float, everything: bool, size: int, listed: Array) -> int:
    """A zero's gradient is left alone until the residual has drifted far enough to bring it to its threshold."""
    count = 0
    for j in range(len(coef)):
        listed[count] = j
        count += everything | (coef[j] != 0) | (drift >= by_column[DUE, j]) | ((size > 0) & (by_column[MEMBER, j] > 0))
    return count


@kernel(inner=True)
def _store_gradient(by_column: Array, listed: Array, count: int, sums: Array, mass: float, drift: float) -> None:
    for a in range(count):
        j = listed[a]
        by_column[GRADIENT, j] = sums[a] / mass
        by_column[DUE, j] = drift + (by_column[L1, j] - abs(sums[a] / mass)) / by_column[SPREAD, j]


@kernel(inner=True)
def _survey(shape: Shape, by_column: Array, coef: Array) -> tuple[float, float, int, int, bool]:
    """The KKT residual, the same in standard units, how many are free or otherwise non-zero, and any new pattern."""
    kkt, scaled, free, bound, changed = 0.0, 0.0, 0, 0, False
    for j in range(len(coef)):
        l1, ridge, pattern = by_column[L1, j], by_column[RIDGE, j], 0.0
        if coef[j] != 0 or abs(by_column[GRADIENT, j]) >= l1:
            gap = violation(shape, coef[j], by_column[GRADIENT, j] + ridge * coef[j], l1)
            kkt, scaled = max(kkt, gap), max(scaled, gap / by_column[SPREAD, j])
            rate = slope(shape, abs(coef[j]), l1)
            free += rate == 0 and ridge == 0
            bound += coef[j] != 0 and (rate > 0 or ridge > 0)
            if coef[j] != 0 and l1 > 0:
                pattern = math.copysign(1.0 + (rate < l1) + (rate == 0), coef[j])
        changed |= pattern != by_column[PATTERN, j]
        by_column[PATTERN, j] = pattern
    return kkt, scaled, free, bound, changed


@kernel(inner=True)
def _newton_trial(
    shape: Shape, by_column: Array, coef: Array, members: Array, size: int, model: Array, length: float
) -> float:
    """Place the trial part of the way to the model's minimum, and return the penalty's rise."""
    keep_small()
    rise = 0.0
    copy(coef, by_column[TRIAL])
    for a in range(size):
        old = coef[members[a]]
        by_column[TRIAL, members[a]] = new = model[0, a] + (1 - length) * (old - model[0, a])
        rise += cost(shape, new, model[2, a], model[3, a]) - cost(shape, old, model[2, a], model[3, a])
    return rise


@kernel(inner=True)
def _lamm_trial(shape: Shape, by_column: Array, coef: Array, phi: float) -> tuple[float, float]:
    """Place the trial. Returns the smooth penalty's rise less the majoriser's linear term, and the squared step."""
    gap = squared = 0.0
    for j in range(len(coef)):
        old, l1, ridge, new = coef[j], by_column[L1, j], by_column[RIDGE, j], 0.0
        if old != 0 or abs(by_column[GRADIENT, j]) > l1:
            pull = by_column[GRADIENT, j] + ridge * old - math.copysign(l1 - slope(shape, abs(old), l1), old)
            new = shrink(old - pull / phi, l1 / phi)
            gap += cost(shape, new, l1, ridge) - cost(shape, old, l1, ridge) - l1 * (abs(new) - abs(old))
            gap -= pull * (new - old)
            squared += (new - old) * (new - old)
        by_column[TRIAL, j] = new
    return gap, squared
