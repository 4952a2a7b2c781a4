"""Newton steps for a batch: towards the minimum for the present signs, kept only where they lower the objective.

That minimum may not exist, or lie uphill. The next step is then *wary*: it takes a quadratic that majorises the
penalty, which is slower but always leads down.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._devices import is_cpu
from ...._inputs.checks import Array
from ...stopping import trusted_reach
from .batch import Evaluated, FitBatch

_HOST_HESSIAN_ELEMENTS = 1 << 22  # of (fits, columns, positions), held at once...
_DEVICE_HESSIAN_ELEMENTS = 1 << 26  # ...and where few large launches are better
_LENGTHS = 3  # tried along a direction...
_SHORTENING = 3.0  # ...each this many times shorter than the last
_SIGN_ROUNDS = 4  # linear solves in search of the coefficients that go to 0
_LEAST_DAMPING = 16.0  # units of round-off on the Hessian's diagonal, which keep dependent columns solvable
_MOST_DAMPING = 1e-3
_DAMPING_RISE = 100.0  # after a factorisation fails
_DAMPING_FALL = 3.0  # after one succeeds
_NUMB = 48.0  # units of round-off, below which a coefficient has neither gradient nor curvature and stays put


class NewtonState(NamedTuple):
    """By fit."""

    damping: Tensor
    is_wary: Tensor  # the last step failed
    reach: Tensor  # of the last step

    @classmethod
    def fresh(cls, batch: FitBatch) -> "NewtonState":
        like = batch.mass
        return cls(torch.full_like(like, _LEAST_DAMPING * batch.eps), like < 0, torch.full_like(like, math.inf))

    def rows(self, index: Tensor) -> "NewtonState":
        return NewtonState(*(part[index] for part in self))


class _Part(NamedTuple):
    """Some fits whose Hessians are taken together, and the columns that each of them uses."""

    batch: FitBatch
    rows: Tensor
    used: Tensor  # (fits, size): each fit's own columns, filled up with others
    is_own: Tensor
    columns: Tensor  # (fits, size, positions)
    hessian: Tensor

    def of(self, values: Tensor) -> Tensor:
        """Return the entries that it uses, out of values for all fits and columns."""
        return values[self.rows[:, None], self.used]


def take_newton_step(
    batch: FitBatch, old: Evaluated, state: NewtonState, sizes: Array
) -> tuple[Evaluated, NewtonState]:
    """Return the new point and state. `sizes` counts each fit's movable coefficients, and is 0 if it sits this out."""
    move = torch.zeros_like(old.coef)
    solved = torch.zeros_like(state.is_wary)
    damping = state.damping.clone()
    for part in _parts(batch, old, batch.movable(old.coef), sizes):
        moves, solved[part.rows], damping[part.rows] = _direction(batch, old, part, state.rows(part.rows))
        move[part.rows[:, None], part.used] = moves
    reach = batch.reach(batch.log_hazards(move) - batch.columns.offset)
    length = (trusted_reach(batch.farthest(old.eta)) / reach).clamp(max=1)
    objective = batch.objective(old)
    slack = batch.slack(old)
    kkt = batch.regularizer.violation(old.coef, old.gradient).amax(-1)
    tried = failed = batch.index(sizes > 0)
    point = old
    for _ in range(_LENGTHS):
        new = batch.evaluate(old.coef + length[:, None] * move)
        closer = batch.regularizer.violation(new.coef, new.gradient).amax(-1) <= kkt
        allowed = torch.where(closer, slack, -slack)  # within round-off, the gradient decides
        accepted = solved & failed & (batch.objective(new) - objective <= allowed)
        point = new.where(accepted, point)
        failed = failed & ~accepted
        length = length / _SHORTENING
    is_wary = torch.where(tried, failed & ~state.is_wary, state.is_wary)
    return point, NewtonState(damping, is_wary, torch.where(solved, reach, state.reach))


def free_reach(batch: FitBatch, point: Evaluated, sizes: Array) -> Tensor:
    """Return the reach of a Newton step in the free coefficients alone, of which `sizes` counts each fit's.

    Only those can run off. It is infinite where the loss has lost its curvature along them.
    """
    reach = torch.zeros_like(point.loss)
    pull = point.gradient + batch.l1 * batch.regularizer.direction(point.coef)
    for part in _parts(batch, point, batch.regularizer.is_free(point.coef), sizes):
        least = _NUMB * batch.eps * part.of(batch.spread).square()
        factor, failed = torch.linalg.cholesky_ex(_restricted(part.hessian, part.is_own))
        move = _solve(factor, part.of(pull) * part.is_own) * part.of(batch.multipliers)
        is_flat = (failed != 0) | (part.is_own & (factor.diagonal(dim1=-2, dim2=-1).square() < least)).any(-1)
        reach[part.rows] = part.batch.reach((move[:, None] @ part.columns)[:, 0]).masked_fill(is_flat, math.inf)
    return reach


def _parts(batch: FitBatch, point: Evaluated, flags: Tensor, sizes: Array) -> Iterator[_Part]:
    """Yield the Hessians of the loss in the flagged coefficients, for the fits whose size is not 0."""
    n_positions = point.eta.shape[-1]
    elements = _HOST_HESSIAN_ELEMENTS if is_cpu(point.eta.device) else _DEVICE_HESSIAN_ELEMENTS
    waiting = np.flatnonzero(sizes)
    waiting = waiting[np.argsort(-sizes[waiting], kind="stable")]  # those of like size go together
    while len(waiting):
        size = int(sizes[waiting[0]])
        fits, waiting = np.split(waiting, [max(elements // (size * max(size, n_positions)), 1)])
        fits = np.sort(fits)
        rows = batch.index(fits)
        own = batch.take(fits)
        is_own, used = flags[rows].to(point.coef.dtype).topk(size)
        columns = batch.columns.take(used)
        scales = own.multipliers.gather(1, used)
        hessian = own.likelihood.hessian(own.likelihood.terms(point.eta[rows]), columns)
        hessian *= (scales / own.mass[:, None])[:, :, None] * scales[:, None, :]
        yield _Part(own, rows, used, is_own > 0, columns, hessian)


def _direction(batch: FitBatch, point: Evaluated, part: _Part, state: NewtonState) -> tuple[Tensor, Tensor, Tensor]:
    """Return the part's moves, whether each fit has one, and its damping for the next step."""
    regularizer = batch.regularizer
    penalty = part.batch.regularizer.penalty
    coef = part.of(point.coef)
    size = part.of(regularizer.size(point.coef))
    direction = part.of(regularizer.direction(point.coef))
    l1 = part.of(batch.l1)
    ridge = part.of(regularizer.ridge) if isinstance(regularizer.ridge, Tensor) else 0.0
    wary = state.is_wary[:, None]
    variance = part.of(batch.spread).square()

    hessian = part.hessian
    diagonal = hessian.diagonal(dim1=-2, dim2=-1)
    floor = state.damping[:, None] * variance
    bend = penalty.bend_at(size, l1) * ~wary
    across = penalty.slope_at(size, l1) / size.clamp(min=batch.eps**2) * (size > 0)  # how a norm curves; it majorises
    together = None
    if regularizer.groups is None:
        diagonal.add_(ridge + floor + across * wary - bend)
    else:
        codes = regularizer.groups[part.used]
        together = (codes[:, :, None] == codes[:, None, :]).to(coef.dtype)
        hessian -= together * (direction * (across * ~wary + bend))[:, :, None] * direction[:, None, :]
        diagonal.add_(ridge + floor + across)

    pull = part.of(point.gradient) + l1 * direction
    felt = pull.abs() + diagonal.abs() > floor + _NUMB * batch.eps * variance
    move, solved = _solve_within_signs(hessian, pull, coef, part.is_own & felt, ~wary & (l1 > 0), together)
    blameless = solved | (bend > 0).any(-1)  # a concave penalty may fail the factorisation by itself
    damping = torch.where(blameless, state.damping / _DAMPING_FALL, state.damping * _DAMPING_RISE)
    return move.masked_fill(~solved[:, None], 0), solved, damping.clamp(_LEAST_DAMPING * batch.eps, _MOST_DAMPING)


def _solve_within_signs(
    hessian: Tensor, pull: Tensor, coef: Tensor, moving: Tensor, signed: Tensor, together: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the moves, and whether each was found. A `signed` coefficient that would change sign is sent to 0.

    `together` flags the pairs that share a group, which changes sign if it turns by more than a right angle.
    """

    def against(values: Tensor) -> Tensor:
        return (values * coef if together is None else (together @ (values * coef)[..., None])[..., 0]) < 0

    dropped = torch.zeros_like(moving)
    for _ in range(_SIGN_ROUNDS):
        forced = -coef * dropped
        factor, failed = torch.linalg.cholesky_ex(_restricted(hessian, moving))
        move = _solve(factor, -(pull + (hessian @ forced[..., None])[..., 0]) * moving) + forced
        crossing = moving & signed & against(coef + move)
        pull_there = pull + (hessian @ move[..., None])[..., 0]
        back = dropped & against(pull_there)  # dropped only for another's sake
        moving = (moving & ~crossing) | back
        dropped = (dropped & ~back) | crossing
    solved = (failed == 0) & move.isfinite().all(-1)
    return torch.where(dropped, -coef, move), solved


def _restricted(hessian: Tensor, flags: Tensor) -> Tensor:
    """Return the Hessian with the identity in place of the rows and columns that are not flagged."""
    mask = flags.to(hessian.dtype)
    system = (hessian * mask[:, :, None]).mul_(mask[:, None, :])
    system.diagonal(dim1=-2, dim2=-1).add_(1 - mask)
    return system


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    """Return the solution for a Cholesky factor. MPS has no `cholesky_solve`."""
    half = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
