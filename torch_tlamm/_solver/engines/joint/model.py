"""One fit's model of the loss: the shared matrix, scaled by the fit's diagonal and corrected by its last steps."""

from typing import NamedTuple

import numpy as np
import torch

from ...._inputs.checks import Array, to_numpy
from ...._penalty.base import Penalty
from ...._penalty.compiled import compiled
from ..base import MAX_NEWTON, groups_of
from .curvature import ABSENT, Curvature
from .descent import ModelPoint, ModelTerms, Quadratic, descend, move_by, origin

_MEMORY = 8  # steps that correct the model. Once there are more, the older half is forgotten
_FLAT = 1e-8  # a step that met less than this share of the model's curvature tells only of round-off
_SWEEPS = 40  # after so many, and one more for...
_COLUMNS_A_SWEEP = 10  # ...every so many columns, a linear solve would have been quicker
_ROUNDS = 4  # of sweeps and a linear solve
_HALVINGS = 6  # lengths tried along a linear solve's step


class _Secant(NamedTuple):
    move: Array
    turn: Array  # the gradient's change over it


class Model:
    """The corrections are those of the BFGS method, which make the model exact along the last step.

    They make up for what the shared matrix gets wrong in a few directions, such as those that separate the events.
    """

    def __init__(self, curvature: Curvature, slots: Array) -> None:
        self.curvature = curvature
        self.slots = slots
        self.roots = np.zeros(len(slots))  # of the diagonal; 0 for a column that has never been free to move
        self._secants: list[_Secant] = []
        self._quadratic: Quadratic | None = None
        self._version = curvature.version

    def set_diagonal(self, columns: Array, diagonal: Array) -> None:
        if len(diagonal):
            self.roots[columns] = np.sqrt(diagonal)
            self._quadratic = None

    def forget(self) -> None:
        """The earlier steps say little of a point that is far from them."""
        self._secants = []
        self._quadratic = None

    def learn(self, move: Array, turn: Array, modelled: Array) -> None:
        """Take note that the gradient changed by `turn` over a move, where the model had `modelled`."""
        self._secants.append(_Secant(move, turn))
        if len(self._secants) > _MEMORY:
            self._secants = self._secants[-_MEMORY // 2 :]
            self._quadratic = None
        elif self._quadratic is not None:
            self._quadratic = _corrected(self._quadratic, self._secants[-1], modelled)

    def minimise(
        self, penalty: Penalty, terms: ModelTerms, coef: Array, heads: Array, phi: float, goal: float
    ) -> tuple[Array, Array]:
        """Return coefficients within `goal` of the model's KKT conditions, and the Hessian times their move.

        That Hessian is the model's, without phi.
        """
        model = self._current()._replace(phi=phi)
        point = origin(model, coef)
        scratch = np.empty(len(coef))
        sweeps = _SWEEPS + len(heads) // _COLUMNS_A_SWEEP
        for _ in range(_ROUNDS):
            if descend(compiled(penalty), model, terms, point, heads, goal, sweeps, scratch):
                break
            if not _solve_on_support(penalty, model, terms, point):
                break
        return point.coef, _pulls(model, point, np.empty(0)) / phi

    def _current(self) -> Quadratic:
        curvature = self.curvature
        if self._quadratic is None or self._version != curvature.version:
            places = curvature.places(self.slots)
            none = np.empty((len(places), 0))
            model = Quadratic(curvature.matrix, len(curvature.slots), places, self.roots, none, np.empty(0), 1.0)
            for secant in self._secants:
                model = _corrected(model, secant, _pulls(model, origin(model, secant.move), secant.move))
            self._quadratic = model
            self._version = curvature.version
        return self._quadratic


def _pulls(model: Quadratic, point: ModelPoint, changes: Array) -> Array:
    pulls = np.empty(len(point.coef))
    move_by(model, point, changes, pulls)
    return pulls


def _corrected(model: Quadratic, secant: _Secant, modelled: Array) -> Quadratic:
    met = (secant.move * secant.turn).sum()
    expected = (secant.move * modelled).sum()
    if not met > _FLAT * expected > 0:
        return model
    secants = np.column_stack([model.secants, secant.turn / np.sqrt(met), modelled / np.sqrt(expected)])
    return model._replace(secants=secants, signs=np.append(model.signs, (1.0, -1.0)))


def _solve_on_support(penalty: Penalty, model: Quadratic, terms: ModelTerms, point: ModelPoint) -> bool:
    """Move towards the minimum for the present signs, where sweeps crawl. Return False if that is not to be had."""
    groups = groups_of(terms.sizes)
    assert groups is not None
    norms = groups.norms(point.coef)
    support = np.flatnonzero((norms > 0) & (model.places != ABSENT))
    if not 0 < len(support) <= MAX_NEWTON:
        return False
    coef = point.coef[support]
    roots = model.roots[support]
    secants = torch.from_numpy(model.secants[support])
    shared = model.gram[np.ix_(model.places[support], model.places[support])] * np.outer(roots, roots)
    hessian = model.phi * (torch.from_numpy(shared) + secants * torch.from_numpy(model.signs) @ secants.T)
    hessian.diagonal().add_(torch.from_numpy(terms.ridge[support]))
    l1 = terms.l1[support]
    pull = penalty.slope_at(norms[support], l1) / norms[support]
    if (terms.sizes[support] > 1).any():  # a norm bends across its own direction
        unit = coef / norms[support]
        is_together = groups.codes[support, None] == groups.codes[support]
        hessian += torch.from_numpy(pull[:, None] * (np.eye(len(support)) - np.outer(unit, unit) * is_together))
    factor, failed = torch.linalg.cholesky_ex(hessian)
    if failed:
        return False
    slopes = pull * coef
    gradient = (terms.gradient + _pulls(model, point, np.empty(0)))[support] + terms.ridge[support] * coef + slopes
    step = -to_numpy(torch.cholesky_solve(torch.from_numpy(gradient[:, None]), factor))[:, 0]
    crosses = (l1 > 0) & (terms.sizes[support] == 1) & (coef * (coef + step) < 0)
    first_zero = (-coef[crosses] / step[crosses]).min(initial=1.0)  # up to here the step is sure to lead down
    for length in (*(0.5**k for k in range(_HALVINGS) if 0.5**k > first_zero), first_zero):
        move = np.where(crosses & (length * np.abs(step) >= np.abs(coef)), -coef, length * step)
        if (move * (gradient + to_numpy(hessian @ torch.from_numpy(move)) / 2)).sum() < 0:
            changes = np.zeros(len(point.coef))
            changes[support] = move
            move_by(model, point, changes, np.empty(0))
            return True
    return False
