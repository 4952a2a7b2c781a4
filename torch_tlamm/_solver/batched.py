"""The torch engine, twin of `kernels.py`: one stage at several lams at once, on any device.

All lams take each trial together, as matrix products, and masks keep what each accepts. The host waits for the device
twice in a burst of `_BURST` trials: to size the Newton step, and to learn who has finished.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._cox.head import without_autocast
from .._cox.likelihood import Likelihood
from .._inputs import Array, to_numpy, to_tensor
from .._optim.lamm import MAX_PHI, PHI0, PHI_GROWTH, SLACK, Regularizer, judge
from .._penalties import Penalty
from . import task as rules
from .task import Answer, Task

_BURST = 6
_SMALL = 100  # non-zeros, up to which a Newton step costs about as much as a burst
_CHURN = 0.01  # with more, stage one waits until so few change sign in a burst, times the bursts waited
_HESSIAN_ELEMENTS = 1 << 22  # of (lams, columns, rows), held at once
_PATIENCE = 30  # bursts in which neither F nor the KKT residual falls, before round-off is blamed
_BY_ROW = ("phi", "damping", "steps", "strikes", "idle", "waited", "wary", "reach", "best_kkt", "best_objective")


class _Point(NamedTuple):
    coef: Tensor
    eta: Tensor
    loss: Tensor
    residual: Tensor
    gradient: Tensor  # of the loss

    def where(self, mask: Tensor, other: "_Point") -> "_Point":
        pairs = zip(self, other, strict=True)
        return _Point(*(torch.where(mask if new.ndim == 1 else mask[:, None], new, old) for new, old in pairs))


def solve(
    likelihood: Likelihood,
    task: Task,
    penalty: Penalty,
    lams: Array,
    starts: Array,
    device: torch.device,
    dtype: torch.dtype,
) -> Answer:
    answer = Answer(starts.copy(), np.empty((len(lams), len(task.offset))), np.empty((len(lams), 4)))
    with torch.no_grad(), without_autocast(device):
        batch = _Batch(likelihood, task, penalty, to_tensor(lams, device, dtype), to_tensor(starts, device, dtype))
        live = np.arange(len(lams))
        while len(live):
            table = to_numpy(batch.assess())
            done = table[:, 0] >= 0
            if done.any():
                rows = to_tensor(np.flatnonzero(done), device)
                both = to_numpy(torch.cat([batch.point.coef[rows], batch.point.residual[rows]], 1))
                answer.coefs[live[done]], answer.residuals[live[done]] = np.split(both, [starts.shape[1]], 1)
                answer.report[live[done]] = table[done]
                live = live[~done]
                batch.keep(to_tensor(np.flatnonzero(~done), device))
            if len(live):
                batch.burst()
    return answer


class _Batch:
    """The unfinished lams, one row each."""

    def __init__(self, likelihood: Likelihood, task: Task, penalty: Penalty, lams: Tensor, coef: Tensor) -> None:
        self.likelihood, self.task, self.penalty = likelihood, task, penalty
        self.columns, self.spread, self.offset, l1, ridge = (
            to_tensor(each, coef.device, coef.dtype)
            for each in (task.columns.as_dense(len(task.offset)), task.spread, task.offset, task.l1, task.ridge)
        )
        self.regularizer = Regularizer(penalty, lams[:, None] * l1, lams[:, None] * ridge)
        self.eps = torch.finfo(coef.dtype).eps
        self.point = self._evaluate(coef)
        self.phi, self.damping = torch.full_like(lams, PHI0), torch.full_like(lams, 16 * self.eps)
        self.steps, self.strikes, self.idle, self.waited = (torch.zeros_like(lams) for _ in range(4))
        self.reach, self.best_kkt, self.best_objective = (torch.full_like(lams, math.inf) for _ in range(3))
        self.wary = torch.zeros_like(lams, dtype=torch.bool)

    def keep(self, rows: Tensor) -> None:
        self.point = _Point(*(part[rows] for part in self.point))
        self.regularizer = Regularizer(self.penalty, self.regularizer.l1[rows], self.regularizer.ridge[rows])
        for name in _BY_ROW:
            setattr(self, name, getattr(self, name)[rows])

    def assess(self) -> Tensor:
        """A report for each lam, with status -1 for those that must go on."""
        task, point = self.task, self.point
        violation = self._violation(self.point)
        kkt, objective = violation.amax(-1), self._objective(point)
        is_free = self.regularizer.is_free(point.coef)
        free, bound = is_free.any(-1), ((point.coef != 0) & ~is_free).any(-1)
        vanished = (violation / self.spread).amax(-1) < max(rules.VANISHED, 1000 * self.eps)
        self.strikes = (self.strikes + 1) * (free & vanished & (self.reach > rules.RUNNING) & self.reach.isfinite())
        self.idle = (self.idle + 1) * ((kkt >= self.best_kkt) & (objective >= self.best_objective))
        self.best_kkt, self.best_objective = self.best_kkt.minimum(kkt), self.best_objective.minimum(objective)
        left, possible = point.loss - task.saturated, task.null - task.saturated
        huge = (point.eta - self.offset).abs().amax(-1) > rules.HUGE
        saturated = (left < rules.SATURATED * possible) | (huge & (left < rules.NEARLY_SATURATED * possible))
        diverged = (self.strikes >= rules.STRIKES) | (free & saturated & (~bound | (self.penalty.concavity > 0)))
        spent = (self.steps >= task.max_iter) | (self.idle > _PATIENCE) | ~(self.phi < MAX_PHI)
        status = torch.full_like(kkt, -1).masked_fill(spent, rules.MAX_ITER)
        status = status.masked_fill((kkt <= task.tol) & (~free | (self.reach <= rules.AT_REST)), rules.CONVERGED)
        return torch.stack([status.masked_fill(diverged, rules.DIVERGED), kkt, self.steps, point.loss], 1)

    def burst(self) -> None:
        pattern = self._pattern()
        for _ in range(_BURST):
            self._trial()
        self.waited, self.reach = self.waited + 1, torch.full_like(self.reach, math.inf)
        sizes, changes = self._movable().sum(-1), (pattern != self._pattern()).sum(-1)
        if self.penalty.concavity:
            settled = changes == 0
        else:  # any descent will do, but a large Hessian is wasted on signs that are still changing
            settled = (sizes <= _SMALL) | (changes <= sizes * _CHURN * self.waited)
        ready = (settled | (self._violation(self.point).amax(-1) <= self.task.tol)) & (self.steps < self.task.max_iter)
        self.waited = self.waited * ~ready
        self.reach = self.reach.masked_fill(sizes > rules.MAX_NEWTON, 0)
        wanted = to_numpy(sizes * (ready & (sizes <= rules.MAX_NEWTON)))
        if wanted.any():
            self._newton(wanted)

    def _movable(self) -> Tensor:
        return (self.point.coef != 0) | (self.regularizer.l1 == 0)

    def _evaluate(self, coef: Tensor) -> _Point:
        eta = coef @ self.columns + self.offset
        terms = self.likelihood.terms(eta)
        residual = self.likelihood.gradient(terms)
        return _Point(coef, eta, terms.value / self.task.mass, residual, residual @ self.columns.T / self.task.mass)

    def _slope(self, point: _Point) -> Tensor:
        return point.gradient + self.regularizer.smooth_gradient(point.coef)

    def _violation(self, point: _Point) -> Tensor:
        return self.regularizer.violation(point.coef, self._slope(point))

    def _objective(self, point: _Point) -> Tensor:
        return point.loss + self.regularizer.smooth_part(point.coef) + self.regularizer.l1_part(point.coef)

    def _magnitude(self) -> Tensor:
        """What round-off in the loss is proportional to."""
        return self.point.loss.abs() + (self.point.eta - self.point.eta.mean(-1, keepdim=True)).abs().mean(-1)

    def _pattern(self) -> Tensor:
        size, l1 = self.point.coef.abs(), self.regularizer.l1
        return (
            self.point.coef.sign()
            * (l1 > 0)
            * (1 + self.penalty.is_curved(size, l1) + 2 * self.penalty.is_flat(size, l1))
        )

    def _trial(self) -> None:
        old, slope, smooth = self.point, self._slope(self.point), self.regularizer.smooth_part
        new = self._evaluate(self.regularizer.propose(old.coef, slope, self.phi[:, None]))
        move = new.coef - old.coef
        rise = (new.loss - old.loss) + (smooth(new.coef) - smooth(old.coef))
        quadratic = self.phi / 2 * move.square().sum(-1)
        accepted, may_shrink = judge(rise, (slope * move).sum(-1), quadratic, self._magnitude(), self.eps)
        # Within round-off a phi that is too small would pass, and steps could swing for ever. The gradients still tell.
        turn = ((self._slope(new) - slope) * move).sum(-1)
        accepted = accepted & (may_shrink | (turn <= 2 * quadratic))
        # Stage one may go on from the curvature just met.
        lower = self.phi / PHI_GROWTH if self.penalty.concavity else self.phi * turn / (2 * quadratic)
        self.phi = torch.where(accepted, self.phi, self.phi * PHI_GROWTH)
        self.phi = torch.where(accepted & may_shrink, lower.clamp(min=PHI0), self.phi)
        accepted = accepted & (self.steps < self.task.max_iter)
        self.point, self.steps = new.where(accepted, old), self.steps + accepted

    def _newton(self, sizes: Array) -> None:
        """A step towards the minimum for the current signs, kept only where it lowers F. Rows of size 0 sit it out.

        That minimum may not exist, or lie uphill. The next step is then wary: it takes a quadratic that majorises the
        penalty, which is slower but always leads down.
        """
        old, move = self.point, torch.zeros_like(self.point.coef)
        solved = torch.zeros_like(self.phi, dtype=torch.bool)
        ready, movable = np.flatnonzero(sizes), self._movable().to(move.dtype)
        together = max(_HESSIAN_ELEMENTS // (sizes.max() * max(sizes.max(), len(self.offset))), 1)
        for part in np.split(ready, range(together, len(ready), together)):
            rows = to_tensor(part, move.device)
            used = movable[rows].topk(int(sizes[part].max())).indices  # each row's own, filled up with idle ones
            move[rows[:, None], used], solved[rows] = self._direction(rows, used)
        reach = (move @ self.columns).abs().amax(-1)
        self.reach = torch.where(solved, reach, self.reach)
        length = ((rules.LONGEST_STEP + (old.eta - self.offset).abs().amax(-1) / 2) / reach).clamp(max=1)
        objective, slack, kkt = (
            self._objective(old),
            SLACK * self.eps * self._magnitude(),
            self._violation(old).amax(-1),
        )
        tried = failed = to_tensor(sizes > 0, move.device)
        for _ in range(3):
            new = self._evaluate(old.coef + length[:, None] * move)
            rise, closer = self._objective(new) - objective, self._violation(new).amax(-1) <= kkt
            accepted = solved & (rise <= torch.where(closer, slack, -slack))  # within round-off, the gradient decides
            self.point, self.steps = new.where(accepted, self.point), self.steps + accepted
            solved, failed, length = solved & ~accepted, failed & ~accepted, length / 3
        self.wary = torch.where(tried, failed & ~self.wary, self.wary)

    def _direction(self, rows: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
        coef, slope, l1, ridge = (
            each[rows[:, None], used]
            for each in (self.point.coef, self._slope(self.point), self.regularizer.l1, self.regularizer.ridge)
        )
        terms = self.likelihood.terms(self.point.eta[rows])
        hessian = self.likelihood.hessian(terms, self.columns[used]) / self.task.mass
        variance = self.spread[used].square()
        floor = self.damping[rows, None] * variance  # keeps dependent columns solvable
        size, wary = coef.abs(), self.wary[rows, None]
        curved = (self.penalty.is_curved(size, l1) & ~wary).to(coef.dtype)
        majoriser = (l1 - self.penalty.relief(size, l1)) / size.clamp(min=self.eps**2) * wary
        hessian.diagonal(dim1=-2, dim2=-1).add_(ridge + floor + majoriser - self.penalty.concavity * curved)
        pull = slope + l1 * coef.sign()
        moving = ((coef != 0) | (l1 == 0)) & (
            pull.abs() + hessian.diagonal(dim1=-2, dim2=-1).abs() > floor + 48 * self.eps * variance
        )
        dropped = torch.zeros_like(moving)
        for _ in range(4):  # a coefficient that would change sign is sent to 0, and the rest are solved again
            forced = -coef * dropped
            mask = moving.to(coef.dtype)
            system = (hessian * mask[:, :, None]).mul_(mask[:, None, :])
            system.diagonal(dim1=-2, dim2=-1).add_(1 - mask)
            factor, failed = torch.linalg.cholesky_ex(system)
            right = -(pull + (hessian @ forced[..., None])[..., 0]) * moving
            half = torch.linalg.solve_triangular(factor, right[..., None], upper=False)
            move = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0] + forced
            crossing = moving & ~wary & (l1 > 0) & ((coef + move) * coef < 0)
            back = dropped & (
                (pull + (hessian @ move[..., None])[..., 0]) * coef < 0
            )  # dropped only for another's sake
            moving, dropped = (moving & ~crossing) | back, (dropped & ~back) | crossing
        solved = (failed == 0) & move.isfinite().all(-1)
        damping = torch.where(solved | curved.bool().any(-1), self.damping[rows] / 3, self.damping[rows] * 100)
        self.damping[rows] = damping.clamp(16 * self.eps, 1e-3)
        return torch.where(dropped, -coef, move).masked_fill(~solved[:, None], 0), solved
