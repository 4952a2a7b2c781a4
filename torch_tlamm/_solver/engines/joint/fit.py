"""`JointFit`: one fold's stage at one lam. It proposes steps and judges them; the engine does the products for all."""

import math
from typing import NamedTuple

import numpy as np

from ...._cox.risk_sets import RiskSets
from ...._inputs.checks import Array
from ...._optim.lamm import FLOAT64_EPS, MAX_PHI, PHI_GROWTH, round_off, summing_error
from ...._penalty.base import Penalty, is_flat
from ...._penalty.groups import direction
from ... import stopping
from ...stopping import DIVERGED, MAX_ITER, RUNNING
from ..base import Engine, Subproblem, groups_of
from .curvature import Curvature
from .descent import ModelTerms
from .model import Model

_FORCING = 0.1  # the model is minimised until this share of the KKT residual is left...
_TOL_SHARE = 0.3  # ...but never beyond this share of tol
_SUFFICIENT = 0.1  # share of the fall in F that the model promised, which a step must deliver
_STEPS_BEFORE_OWN_DIAGONAL = 4  # steps, after which a fit that is still running takes its own diagonal
_MOVABLE_SHARE_OF_THRESHOLD = 0.99  # a zero whose gradient is this share of its threshold may move in the next step
_MOST_LOG_HAZARD_DRIFT = 0.5  # once a log-hazard has moved so far, the diagonal is taken again
_NOTICEABLE = 0.01  # of a log-hazard: a free coefficient that would move one further is never left as it is
_FLAT = 1e-4  # a column's curvature over its variance
_PROBING_STEPS = 4  # from a point that meets the KKT conditions, a finite answer is reached in fewer
_MOST_IDLE_STEPS = 30  # steps in which neither F nor the KKT residual falls, before round-off is blamed


class Fold(NamedTuple):
    """One fold's working set, as the joint engine takes it. It has no columns of its own."""

    sub: Subproblem
    engine: Engine  # for its likelihood
    slots: Array  # by column: where the shared store holds it
    multipliers: Array  # by column: what turns the stored column into the fold's
    offset: Array  # by row


class _Point(NamedTuple):
    coef: Array
    eta: Array  # by row, with the offset
    loss: float
    residual: Array  # by row, of the summed loss


class JointFit:
    def __init__(self, fold: Fold, curvature: Curvature, penalty: Penalty, lam: float, start: Array) -> None:
        sub = fold.sub
        self.fold = fold
        self.penalty = penalty
        self.l1 = lam * sub.l1
        self.ridge = lam * sub.ridge
        self.groups = groups_of(sub.sizes)
        self.sizes = np.ones(len(start), dtype=np.intp) if sub.sizes is None else sub.sizes
        self.model = Model(curvature, fold.slots)
        self.point = self.trial = _Point(np.zeros(len(start)), fold.offset, math.inf, np.empty(0))
        self.gradient = np.empty(0)
        self.target = start  # of the step under way
        self.status = RUNNING
        self.steps = 0
        self.kkt = self.reach = math.inf
        self.movable = np.zeros(len(start), dtype=bool)  # flags the columns that the next step may change
        self._drift = 0.0  # the reach of all steps since the diagonal was taken
        self._modelled = np.empty(0)
        self._phi = 1.0
        self._has_offset = bool(sub.offset.any())
        self._strikes = self._idle = 0
        self._best = (math.inf, math.inf)  # KKT residual and F

    @property
    def move(self) -> Array:
        return self.target - self.point.coef

    @property
    def needs_own_diagonal(self) -> bool:
        """Whether the shared one, or the one that it took last, no longer serves."""
        return self._drift > _MOST_LOG_HAZARD_DRIFT or self.steps == _STEPS_BEFORE_OWN_DIAGONAL

    def expected(self) -> Array:
        """Return, by row, the expected number of events, which is the row's weight in the Hessian."""
        return _expected(self.fold.engine.sets, self.point.residual)

    def borrow_diagonal(self, variances_an_event: Array) -> None:
        """For the movable columns that have none yet, from the stored columns' variances at the shared point."""
        lacking = self.model.roots[self.movable] == 0
        columns = np.flatnonzero(self.movable)[lacking]
        self.model.set_diagonal(
            columns, self._diagonal(columns, variances_an_event[lacking] * self.fold.engine.sets.share.sum())
        )

    def set_own_diagonal(self, variances: Array) -> None:
        """For the movable columns, from the stored columns' variances at its own point."""
        diagonal = self._diagonal(self.movable, variances)
        self.model.forget()
        self.model.set_diagonal(self.movable, diagonal)
        self._drift = 0.0
        is_lost = stopping.has_lost_curvature(diagonal, self.fold.sub.spread[self.movable] ** 2)
        if (is_lost & (self._is_free() & (self.point.coef != 0))[self.movable]).any():
            self.status = DIVERGED

    def _diagonal(self, columns: Array, variances: Array) -> Array:
        sub = self.fold.sub
        diagonal = variances * self.fold.multipliers[columns] ** 2 / sub.mass
        return np.maximum(diagonal, stopping.NO_CURVATURE * sub.spread[columns] ** 2)

    def propose(self) -> None:
        """Set the target of the next step."""
        sub = self.fold.sub
        is_head = (
            np.ones(len(self.l1), dtype=bool) if self.groups is None else np.diff(self.groups.codes, prepend=-1) > 0
        )
        least_move = (
            _NOTICEABLE / math.sqrt(len(self.fold.offset)) / sub.spread
        )  # no value is further out, in deviations
        terms = ModelTerms(self.gradient, self.l1, self.ridge, self.sizes, least_move)
        goal = max(_FORCING * self.kkt, _TOL_SHARE * min(self.kkt, sub.tol))
        heads = np.flatnonzero(is_head & self.movable)
        self.target, self._modelled = self.model.minimise(self.penalty, terms, self.point.coef, heads, self._phi, goal)

    def try_target(self, shift: Array) -> None:
        """Evaluate the loss there, given the move of the log-hazards. A step that reaches too far is cut short."""
        if self.point.loss < math.inf:
            self.reach = float(max(shift.max(), -shift.min()))
            if self.reach > stopping.trusted_reach(0.0):
                length = min(stopping.trusted_reach(self._farthest()) / self.reach, 1.0)
                self.target = self.target - (1 - length) * self.move
                self._modelled *= length
                shift *= length
        eta = self.point.eta + shift
        loss, residual = self.fold.engine.summed_loss(eta, with_gradient=True)
        self.trial = _Point(self.target, eta, loss / self.fold.sub.mass, residual)

    def judge(self, products: Array) -> None:
        """Accept or refuse the trial, given its residual's products with the stored columns."""
        gradient = products * self.fold.multipliers / self.fold.sub.mass
        if self.point.loss < math.inf:
            self.steps += 1
            self.model.learn(self.move, gradient - self.gradient, self._modelled)
            if not self._is_descent():
                self._phi *= PHI_GROWTH
                self.reach = math.inf
                self.status = MAX_ITER if self._is_spent() else RUNNING
                return
            self._drift += self.reach
            self.reach *= self._phi  # a step that phi has shortened is no sign of rest
            self._phi = max(self._phi / PHI_GROWTH, 1.0)
        self.point = self.trial
        self.gradient = gradient
        self.movable = (self._norms(self.point.coef) > 0) | (
            self._norms(gradient) >= _MOVABLE_SHARE_OF_THRESHOLD * self.l1
        )
        self.status = self._verdict()

    def _is_descent(self) -> bool:
        move = self.move
        penalty_rise = self._cost(self.target) - self._cost(self.point.coef)
        promised = penalty_rise + (move * (self.gradient + self._phi * self._modelled / 2)).sum()
        slack = round_off((abs(self.point.loss) + 1) * math.sqrt(len(self.fold.engine.sets.events)), FLOAT64_EPS)
        slack += summing_error(len(self.fold.offset))
        return bool(self.trial.loss - self.point.loss + penalty_rise <= _SUFFICIENT * min(promised, 0) + slack)

    def _verdict(self) -> int:
        sub = self.fold.sub
        coef = self.point.coef
        norms = self._norms(coef)
        pull = self.gradient + self.ridge * coef + self.penalty.slope_at(norms, self.l1) * direction(coef, norms)
        violation = np.maximum(self._norms(pull) - self.l1 * (norms == 0), 0)
        self.kkt = float(violation.max(initial=0))
        is_free = self._is_free()
        any_free = bool(is_free.any())
        standard_kkt = (violation / sub.spread).max(initial=0)
        self._strikes = stopping.count_strikes(self._strikes, any_free, self.reach, standard_kkt, FLOAT64_EPS)
        best = (min(self._best[0], self.kkt), min(self._best[1], self.point.loss + self._cost(coef)))
        self._idle = (self._idle + 1) * (best == self._best)
        self._best = best
        return stopping.verdict(
            self._strikes,
            any_free and (self.penalty.concavity > 0 or not coef[~is_free].any()),
            stopping.deviance_left(self.point.loss, sub.saturated, sub.null) if any_free else 1.0,
            self._farthest() if any_free else 0.0,
            self.kkt,
            sub.tol,
            self.reach if any_free else 0.0,
            self._is_spent(),
        )

    def flat_slots(self) -> Array:
        """Return the slots of the columns along which the loss has all but lost its curvature."""
        diagonal = self.model.roots**2
        return self.fold.slots[(diagonal > 0) & (diagonal < _FLAT * self.fold.sub.spread**2)]

    def doubted_groups(self, flat_slots: Array) -> list[Array]:
        """Return the columns of each free group whose divergence the steps could miss.

        Those are the groups of several, and the columns that an earlier fit found flat: a fit that starts so far
        out borrows a curvature that is much too large, and takes its tiny steps for rest.
        """
        is_doubted = (self.sizes > 1) | np.isin(self.fold.slots, flat_slots)
        columns = np.flatnonzero(self._is_free() & is_doubted)
        codes = columns if self.groups is None else self.groups.codes[columns]
        return np.split(columns, np.flatnonzero(np.diff(codes)) + 1) if len(columns) else []

    def separates(self, columns: Array) -> bool:
        """Return whether exact Newton steps on one group's (columns, n) values go on for ever.

        A mix of its columns can lose its curvature though each keeps its own, which the shared matrix does not show.
        """
        sets = self.fold.engine.sets
        point = self.point
        for _ in range(_PROBING_STEPS):
            expected = _expected(sets, point.residual)
            centred = columns - (columns @ expected / expected.sum())[:, None]
            step = np.linalg.lstsq(centred * expected @ centred.T, centred @ point.residual, stopping.NO_CURVATURE)[0]
            shift = step @ centred
            if np.abs(shift[sets.rows]).max() < stopping.ON_THE_MOVE:
                return False
            eta = point.eta - shift
            point = point._replace(eta=eta, residual=self.fold.engine.summed_loss(eta, with_gradient=True)[1])
        return True

    def _is_spent(self) -> bool:
        return self.steps >= self.fold.sub.max_iter or self._idle > _MOST_IDLE_STEPS or self._phi > MAX_PHI

    def _is_free(self) -> Array:
        with np.errstate(invalid="ignore"):  # the Lasso's infinite plateau, times an unpenalised column's 0
            return is_flat(self._norms(self.point.coef), self.l1, self.penalty.plateau) & (self.ridge == 0)

    def _farthest(self) -> float:
        scores = self.point.eta - self.fold.offset if self._has_offset else self.point.eta
        return float(max(scores.max(), -scores.min()))

    def _cost(self, coef: Array) -> float:
        """Return the penalty and the ridge."""
        return float((self.penalty.value_at(self._norms(coef), self.l1) / self.sizes + self.ridge / 2 * coef**2).sum())

    def _norms(self, values: Array) -> Array:
        return np.abs(values) if self.groups is None else self.groups.norms(values)


def _expected(sets: RiskSets, residual: Array) -> Array:
    expected = residual.copy()
    expected[sets.rows[sets.events]] += sets.weight[sets.events]
    return np.maximum(expected, 0, out=expected)
