"""The compiled engine, twin of `batched.py`: one stage at several lams, on a working set, in float64.

Stage one is convex, so any descent gives the same answer and Newton steps are used throughout. Stage two takes the
plain algorithm's own LAMM steps until the signs and penalty pieces settle, so that it ends in the same basin.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiled import kernel
from .._cox import kernels as cox
from .._cox.risk_sets import RiskSets
from .._inputs import Array
from .._optim.lamm import MAX_PHI, PHI0, PHI_GROWTH, SLACK, TRUST
from . import task as rules
from .newton_kernels import NO_CURVATURE, Shape, minimise_model, penalty, shrink, slope, violation
from .task import Task

_EPS = float(np.finfo(np.float64).eps)
_SETTLED = 6  # LAMM steps without a change of pattern, after which Newton steps take over
_MOST_LAMM_STEPS = 100  # ...as they do if a coefficient at its threshold never stops flickering
# Stage one guesses that no column is more correlated than this with a change in the residual, and checks at the end.
# Stage two assumes nothing, because a column that entered late could change the basin.
_ALIGNMENT = 0.2

# Rows of `Work.by_column` and `Work.by_row`.
_GRADIENT, _DUE, _TRIAL, _MOVE, _PATTERN, _L1, _RIDGE, _SLOT = range(8)
_ETA, _TRIAL_ETA, _ETA_MOVE, _RESIDUAL, _CHECKED, _CURVED = range(6)


class Work(NamedTuple):
    by_column: Array
    by_row: Array
    listed: Array  # the columns that the next product reads
    products: Array
    members: Array  # the columns that the Hessian covers
    hessian: Array
    model: Array
    factor: Array
    state: Array  # of the likelihood, at the last point evaluated
    frozen: Array  # ...and where the Hessian was taken
    scratch: Array


def workspace(sets: RiskSets, task: Task) -> Work:
    k, n = task.columns.shape
    limit = min(k, rules.MAX_NEWTON)
    state, scratch = cox.workspace(sets)
    by_row = np.empty((6, n))
    by_row[_RESIDUAL:] = 0  # rows in no risk set are never written
    return Work(
        by_column=np.empty((8, k)),
        by_row=by_row,
        listed=np.empty(k + 4, np.uint32),
        products=np.empty(k + 4),
        members=np.empty(k, np.uint32),
        hessian=np.empty((limit, limit)),
        model=np.empty((5, limit)),
        factor=np.empty((limit + 1, limit)),
        state=state,
        frozen=np.empty_like(state),
        scratch=scratch,
    )


@kernel()
def solve(
    sets: RiskSets, task: Task, shape: Shape, work: Work, lams: Array, guess: Array, coefs: Array, residuals: Array, report: Array
) -> None:
    """Solve the last `len(report)` lams from their rows of `coefs`, or where `guess` is set, from the rows before."""
    size = np.int64(-1)
    for row in range(len(report)):
        b = row + len(lams) - len(report)
        for j in range(len(task.l1)):
            work.by_column[_L1, j], work.by_column[_RIDGE, j] = lams[b] * task.l1[j], lams[b] * task.ridge[j]
            if guess[row] and b:
                coefs[b, j] = last = coefs[b - 1, j]
                if b > 1:
                    ahead = last + (last - coefs[b - 2, j]) * min((lams[b - 1] - lams[b]) / (lams[b - 2] - lams[b - 1]), 1.5)
                    coefs[b, j] = ahead if ahead * last > 0 else 0.0
        size = _descend(sets, task, shape, work, coefs[b], size if shape.concavity == 0 else -1, report[row])
        _copy(work.by_row[_RESIDUAL], residuals[row])


@kernel(inner=True, inline=True)
def _descend(sets: RiskSets, task: Task, shape: Shape, work: Work, coef: Array, size: int, report: Array) -> int:
    """Solve one lam. `size` is how many columns the kept Hessian covers, or -1 for none; the new count is returned."""
    eta, trial_eta, trial = work.by_row[_ETA], work.by_row[_TRIAL_ETA], work.by_column[_TRIAL]
    _combine(task, work, coef, task.offset, eta)
    loss = cox.loss(sets, eta, work.state, work.scratch) / task.mass
    phi, may_shrink, reach, drift, kkt, before = PHI0, True, math.inf, 0.0, math.inf, math.inf
    status, steps, settled, strikes = rules.OUT_OF_RANGE, 0, 0, 0
    while loss < math.inf and cox.gradient(sets, work.state, work.scratch, work.by_row[_RESIDUAL]):
        drift += _distance(work.by_row[_RESIDUAL], work.by_row[_CHECKED]) * (1.0 if shape.concavity else _ALIGNMENT) / task.mass
        changed, free, bound, scaled = False, 0, 0, 0.0
        for everything in (steps == 0, True):
            skipped = _update_gradient(task, work, coef, drift, everything, size)
            kkt, scaled, free, bound, news = _survey(task, shape, work, coef)
            changed |= news
            if not skipped or (kkt > task.tol and steps < task.max_iter):
                break
        settled = 0 if changed or steps == 0 else settled + 1
        strikes = strikes + 1 if free and rules.RUNNING < reach < math.inf and scaled < rules.VANISHED else 0
        left = (loss - task.saturated) / (task.null - task.saturated)
        saturated = left < rules.SATURATED or (left < rules.NEARLY_SATURATED and _largest(sets, eta, task.offset) > rules.HUGE)
        if strikes >= rules.STRIKES or (free and saturated and (shape.concavity > 0 or not bound)):
            status = rules.DIVERGED
            break
        if kkt <= task.tol and (not free or reach <= rules.AT_REST or free + bound > rules.MAX_NEWTON):
            status = rules.DIVERGED if _has_flown(task, shape, work, coef, size) else rules.CONVERGED
            break
        if steps >= task.max_iter:
            status = rules.MAX_ITER
            break
        steps += 1
        new = math.nan
        if shape.concavity == 0 or settled >= _SETTLED or steps > _MOST_LAMM_STEPS or size >= 0 or kkt <= task.tol:
            # An old Hessian serves while the steps that it still needs cost less than a new one.
            slow = kkt > 0.7 * before or math.log(task.tol / kkt) < math.log(kkt / before) * (2 + size / 12)
            stale = size < 0 or kkt <= task.tol or (before < math.inf and slow)
            size = _update_hessian(sets, task, work, coef, np.int64(-1) if stale else size)
            if size >= 0:
                goal = max(min(0.03 * kkt, kkt * kkt * 10 if stale else kkt), min(kkt, task.tol) * 0.1)
                new, reach = _newton_step(sets, task, shape, work, coef, loss, size, goal, free > 0)
            before, settled = kkt, 0 if new != new else settled
        if new != new:
            if kkt <= task.tol and size >= 0 and reach <= rules.RUNNING:  # nothing left to gain but round-off
                status = rules.CONVERGED
                break
            reach, before, size = math.inf, math.inf, -1
            phi = max(PHI0, phi / PHI_GROWTH) if may_shrink else phi
            new, phi, may_shrink = _lamm_step(sets, task, shape, work, coef, loss, phi)
        if new == math.inf:
            break
        loss = new
        _copy(trial, coef)
        _copy(trial_eta, eta)
    report[rules.STATUS], report[rules.KKT], report[rules.STEPS], report[rules.LOSS] = status, kkt, steps, loss
    return size


@kernel(inner=True)
def _update_gradient(task: Task, work: Work, coef: Array, drift: float, everything: bool, size: int) -> bool:
    """Renew the gradient where it can matter, and say whether any was skipped.

    A zero's gradient is left alone until the residual has drifted far enough to bring it to the threshold.
    """
    by_column, listed, count = work.by_column, work.listed, 0
    for j in range(len(coef)):
        listed[count] = j
        count += everything or coef[j] != 0 or drift >= by_column[_DUE, j] or (size > 0 and by_column[_SLOT, j] > 0)
    _products(task.columns, listed, count, work.by_row[_RESIDUAL], work.products)
    for a in range(count):
        c = listed[a]
        by_column[_GRADIENT, c] = work.products[a] / task.mass
        by_column[_DUE, c] = drift + (by_column[_L1, c] - abs(by_column[_GRADIENT, c])) / task.spread[c]
    return count < len(coef)


@kernel(inner=True)
def _survey(task: Task, shape: Shape, work: Work, coef: Array) -> tuple[float, float, int, int, bool]:
    """The KKT residual, the same in standard units, the counts of free and other non-zeros, and if the pattern moved."""
    by_column = work.by_column
    kkt, scaled, free, bound, changed = 0.0, 0.0, 0, 0, False
    for j in range(len(coef)):
        l1, ridge, pattern = by_column[_L1, j], by_column[_RIDGE, j], 0.0
        if coef[j] != 0 or abs(by_column[_GRADIENT, j]) >= l1:
            distance = violation(shape, coef[j], by_column[_GRADIENT, j] + ridge * coef[j], l1)
            kkt, scaled = max(kkt, distance), max(scaled, distance / task.spread[j])
            rate = slope(shape, abs(coef[j]), l1)
            free += rate == 0 and ridge == 0
            bound += coef[j] != 0 and (rate > 0 or ridge > 0)
            if coef[j] != 0 and l1 > 0:
                pattern = math.copysign(1 + (rate < l1) + (rate == 0), coef[j])
        changed |= pattern != by_column[_PATTERN, j]
        by_column[_PATTERN, j] = pattern
    return kkt, scaled, free, bound, changed


@kernel(inner=True)
def _has_flown(task: Task, shape: Shape, work: Work, coef: Array, size: int) -> bool:
    """Whether a free coefficient is so far out that the loss no longer feels it."""
    for a in range(size):
        j = work.members[a]
        free = slope(shape, abs(coef[j]), work.by_column[_L1, j]) == 0 and work.by_column[_RIDGE, j] == 0
        if free and coef[j] != 0 and work.hessian[a, a] < 10 * NO_CURVATURE * task.spread[j] ** 2:
            return True
    return False


@kernel(inner=True)
def _lamm_step(
    sets: RiskSets, task: Task, shape: Shape, work: Work, coef: Array, loss: float, phi: float
) -> tuple[float, float, bool]:
    """The loss at the accepted trial, its phi, and whether phi may shrink."""
    by_column = work.by_column
    while phi < MAX_PHI:
        gap = squared = 0.0  # gap: the smooth penalty's rise less the majoriser's linear term
        for j in range(len(coef)):
            old, l1, ridge, new = coef[j], by_column[_L1, j], by_column[_RIDGE, j], 0.0
            if old != 0 or abs(by_column[_GRADIENT, j]) > l1:
                pull = by_column[_GRADIENT, j] + ridge * old - math.copysign(l1 - slope(shape, abs(old), l1), old)
                new = shrink(old - pull / phi, l1 / phi)
                gap += _cost(shape, new, l1, ridge) - _cost(shape, old, l1, ridge) - l1 * (abs(new) - abs(old))
                gap -= pull * (new - old)
                squared += (new - old) ** 2
            by_column[_TRIAL, j] = new
        _combine(task, work, by_column[_TRIAL], task.offset, work.by_row[_TRIAL_ETA])
        value = cox.loss(sets, work.by_row[_TRIAL_ETA], work.state, work.scratch) / task.mass
        slack = SLACK * _EPS * (abs(loss) + 1)
        if value - loss + gap <= phi / 2 * squared + slack:
            return value, phi, phi / 2 * squared > TRUST * slack
        if value == math.inf and squared < 1e-4:
            break
        phi *= PHI_GROWTH
    return math.inf, phi, False


@kernel(inner=True, inline=True)
def _update_hessian(sets: RiskSets, task: Task, work: Work, coef: Array, size: int) -> int:
    """Extend the Hessian to the non-zeros and the worst violators, anew if `size` is -1. Returns -1 if too many."""
    by_column, members = work.by_column, work.members
    if size < 0:
        for row in range(len(work.state)):
            _copy(work.state[row], work.frozen[row])
    worst = 0.0
    for j in range(len(coef)):
        by_column[_SLOT, j] = by_column[_SLOT, j] if size >= 0 else 0.0
        if coef[j] == 0:
            worst = max(worst, abs(by_column[_GRADIENT, j]) - by_column[_L1, j])
    old = size = max(size, 0)
    for j in range(len(coef)):
        wanted = coef[j] != 0 or by_column[_L1, j] == 0 or abs(by_column[_GRADIENT, j]) - by_column[_L1, j] > 0.1 * worst
        if wanted and not by_column[_SLOT, j]:
            members[size], by_column[_SLOT, j] = j, 1.0
            size += 1
    if size > len(work.hessian):
        return -1
    for a in range(old, size):
        cox.curvature(sets, work.frozen, work.scratch, task.columns[members[a]], work.by_row[_CURVED])
        _products(task.columns, members, a + 1, work.by_row[_CURVED], work.products)
        for b in range(a + 1):
            work.hessian[a, b] = work.hessian[b, a] = work.products[b] / task.mass
    return size


@kernel(inner=True, inline=True)
def _newton_step(
    sets: RiskSets, task: Task, shape: Shape, work: Work, coef: Array, loss: float, size: int, goal: float, exact: bool
) -> tuple[float, float]:
    """The loss after a step that lowers F (NaN if there is none), and how far the full step moves a log-hazard."""
    by_column, model, members = work.by_column, work.model, work.members
    eta, eta_move, trial_eta = work.by_row[_ETA], work.by_row[_ETA_MOVE], work.by_row[_TRIAL_ETA]
    for a in range(size):
        c = members[a]
        model[0, a], model[1, a], model[2, a] = coef[c], by_column[_GRADIENT, c], by_column[_L1, c]
        model[3, a], model[4, a] = by_column[_RIDGE, c], task.spread[c] ** 2
    minimise_model(shape, work.hessian, model, size, goal, exact, work.factor, work.listed)
    _copy(coef, by_column[_TRIAL])
    for a in range(size):
        by_column[_TRIAL, members[a]] = model[0, a]
    _combine(task, work, by_column[_TRIAL], task.offset, eta_move)
    reach = _largest(sets, eta_move, eta)
    length = 1.0
    if reach > rules.LONGEST_STEP:
        length = min(1.0, (rules.LONGEST_STEP + _largest(sets, eta, task.offset) / 2) / reach)
    for _ in range(8):
        rise = 0.0
        for a in range(size):
            old = coef[members[a]]
            by_column[_TRIAL, members[a]] = new = model[0, a] + (1 - length) * (old - model[0, a])
            rise += _cost(shape, new, model[2, a], model[3, a]) - _cost(shape, old, model[2, a], model[3, a])
        for i in range(len(eta)):
            trial_eta[i] = eta_move[i] + (1 - length) * (eta[i] - eta_move[i])
        value = cox.loss(sets, trial_eta, work.state, work.scratch) / task.mass
        if value == math.inf or value - loss + rise <= SLACK * _EPS * (abs(loss) + 1):
            return value, reach
        length /= 2
    return math.nan, reach


@kernel(inner=True)
def _cost(shape: Shape, coef: float, l1: float, ridge: float) -> float:
    return penalty(shape, abs(coef), l1) + ridge / 2 * coef * coef


@kernel(inner=True, reorder=True)
def _products(columns: Array, listed: Array, count: int, vector: Array, out: Array) -> None:
    """The listed columns times a vector, four at a time."""
    for a in range(0, count, 4):
        j0, j1, j2, j3 = listed[a], listed[min(a + 1, count - 1)], listed[min(a + 2, count - 1)], listed[min(a + 3, count - 1)]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(len(vector)):
            s0 += columns[j0, i] * vector[i]
            s1 += columns[j1, i] * vector[i]
            s2 += columns[j2, i] * vector[i]
            s3 += columns[j3, i] * vector[i]
        out[a], out[a + 1], out[a + 2], out[a + 3] = s0, s1, s2, s3


@kernel(inner=True, reorder=True)
def _combine(task: Task, work: Work, coef: Array, base: Array, out: Array) -> None:
    """out = base + coef @ columns, over the non-zeros, four at a time."""
    columns, listed, factors, count = task.columns, work.listed, work.products, 0
    for j in range(len(coef)):
        listed[count], factors[count] = j, coef[j]
        count += coef[j] != 0
    for a in range(count, count + 3):
        listed[a], factors[a] = listed[0], 0.0
    _copy(base, out)
    for a in range(0, count, 4):
        j0, j1, j2, j3 = listed[a], listed[a + 1], listed[a + 2], listed[a + 3]
        f0, f1, f2, f3 = factors[a], factors[a + 1], factors[a + 2], factors[a + 3]
        for i in range(len(out)):
            out[i] += f0 * columns[j0, i] + f1 * columns[j1, i] + f2 * columns[j2, i] + f3 * columns[j3, i]


@kernel(inner=True, reorder=True)
def _distance(new: Array, old: Array) -> float:
    """sqrt(n) times the Euclidean distance. `old` then takes the new values."""
    total = 0.0
    for i in range(len(new)):
        total += (new[i] - old[i]) ** 2
        old[i] = new[i]
    return math.sqrt(total * len(new))


@kernel(inner=True)
def _largest(sets: RiskSets, first: Array, second: Array) -> float:
    """The largest difference in a row that the likelihood sees."""
    largest = 0.0
    for i in sets.rows:
        largest = max(largest, abs(first[i] - second[i]))
    return largest


@kernel(inner=True)
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]
