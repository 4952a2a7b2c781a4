"""Descent on a quadratic plus an L1 or group penalty: in torch on any device, and by its compiled twin on the host."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.checks import Array
from .._jit.compiler import kernel
from .curvature import LearnedCurvature
from .lamm import kkt_violation, propose
from .regularizer import Regularizer

_PROXIMAL_STEPS = 8  # between two looks at the KKT residual, each of which waits for the device
_MOST_SWEEPS = 20


@dataclass(frozen=True)
class PenalisedQuadratic:
    """linear'b + b'(scale * curvature + ridge)b / 2, plus the regularizer's L1 part. Each call gives `linear`."""

    curvature: LearnedCurvature
    scale: float
    ridge: Tensor
    regularizer: Regularizer

    def gradient(self, coef: Tensor, linear: Tensor) -> Tensor:
        curvature = self.curvature
        on_diagonal = torch.addcmul(linear, self.ridge + self.scale * curvature.phi, coef)
        return torch.addmv(on_diagonal, curvature.basis.T, curvature.mixed @ coef, alpha=self.scale)

    def descend(self, coef: Tensor, linear: Tensor, tol: float) -> tuple[Tensor, bool]:
        """Return coefficients nearer to the minimum, and whether the given ones had a KKT residual within tol."""
        if self.regularizer.groups is None and coef.device.type == "cpu" and coef.dtype == torch.float64:
            return self.by_coordinates(coef, linear, tol)
        return self.by_proximal_steps(coef, linear, tol)

    def by_proximal_steps(self, coef: Tensor, linear: Tensor, tol: float) -> tuple[Tensor, bool]:
        """Return `descend`'s results, by proximal steps with Nesterov's momentum."""
        violation = self.regularizer.violation(coef, self.gradient(coef, linear))
        kkt, ridge = torch.stack([violation.max(), self.ridge.max()]).tolist()
        if kkt <= tol:
            return coef, True
        highest = self.scale * self.curvature.highest + ridge
        root = math.sqrt(self.scale * self.curvature.lowest / highest)
        momentum = (1 - root) / (1 + root)
        ahead = coef
        for _ in range(_PROXIMAL_STEPS):
            moved = self.regularizer.propose(ahead, self.gradient(ahead, linear), highest)
            ahead = torch.lerp(moved, coef, -momentum)
            coef = moved
        return coef, False

    def by_coordinates(self, coef: Tensor, linear: Tensor, tol: float) -> tuple[Tensor, bool]:
        curvature = self.curvature
        assert isinstance(self.regularizer.l1, Tensor)
        moved = coef.numpy().copy()
        basis = curvature.basis.numpy().T.copy()
        mixed = (self.scale * curvature.mixed.numpy().T).copy()
        diagonal = self.ridge.numpy() + self.scale * curvature.phi
        sweeps = _sweep(moved, linear.numpy(), diagonal, basis, mixed, moved @ mixed, self.regularizer.l1.numpy(), tol)
        return torch.from_numpy(moved), sweeps == 1


@kernel(reorder=True)
def _sweep(
    coef: Array, linear: Array, diagonal: Array, basis: Array, mixed: Array, image: Array, l1: Array, tol: float
) -> int:
    """Coordinate descent in place, with `image` kept at coef @ mixed. Returns the number of sweeps."""
    for done in range(_MOST_SWEEPS):
        kkt = 0.0
        for j in range(len(coef)):
            gradient = linear[j] + diagonal[j] * coef[j]
            curvature = diagonal[j]
            for k in range(len(image)):
                gradient += basis[j, k] * image[k]
                curvature += basis[j, k] * mixed[j, k]
            kkt = max(kkt, kkt_violation(coef[j], gradient, l1[j]))
            moved = propose(coef[j], gradient, l1[j], curvature)
            if moved != coef[j]:
                for k in range(len(image)):
                    image[k] += (moved - coef[j]) * mixed[j, k]
                coef[j] = moved
        if kkt <= tol:
            return done + 1
    return _MOST_SWEEPS
