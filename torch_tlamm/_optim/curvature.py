"""The curvature that past steps show, as in L-BFGS: a multiple of the identity plus a matrix of low rank.

The compact form is that of Byrd, Nocedal and Schnabel (1994), Mathematical Programming 63, 129-156.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._inputs.checks import to_numpy, to_tensor

_LEAST_COSINE = 1e-6  # between a step and its change of the gradient; a pair with less shows no positive curvature


class LearnedCurvature(NamedTuple):
    """The matrix phi * I + basis.T @ mixed, whose eigenvalues lie from `lowest` to `highest`."""

    phi: float
    basis: Tensor
    mixed: Tensor
    lowest: float
    highest: float


def learn_curvature(pairs: Tensor, phi0: float) -> LearnedCurvature | None:
    """Return the curvature that agrees with the pairs, or None if they show no positive one.

    Args:
        pairs: (2, count, coefficients): steps and changes of the gradient, oldest first.
        phi0: the least curvature that is assumed along directions that no step has taken.
    """
    count = pairs.shape[1]
    basis = pairs.flatten(0, 1)
    gram = to_numpy(basis @ basis.T).astype(np.float64)
    lengths = np.sqrt(gram.diagonal())
    steps = np.flatnonzero(gram.diagonal(count) > _LEAST_COSINE * lengths[:count] * lengths[count:])
    if not len(steps) or not np.isfinite(gram).all():
        return None
    phi = max(phi0, gram[steps[-1], count + steps[-1]] / lengths[steps[-1]] ** 2)

    # The rows of `select` make phi times the steps, then the changes, of pairs whose steps have length 1.
    kept = len(steps)
    select = np.zeros((2 * kept, 2 * count))
    select[np.arange(2 * kept), np.append(steps, count + steps)] = np.append(phi / lengths[steps], 1 / lengths[steps])
    scaled = select @ gram @ select.T
    below = np.tril(scaled[:kept, kept:], -1) / phi
    middle = np.block([[scaled[:kept, :kept] / phi, below], [below.T, -np.diag(scaled.diagonal(kept) / phi)]])
    try:
        core = -np.linalg.inv(middle)
        eigenvalues = phi + np.append(np.linalg.eigvals(core @ scaled).real, 0)
    except np.linalg.LinAlgError:
        return None
    if not eigenvalues.min() > 0:  # round-off has spoilt it
        return None
    mixed = to_tensor(select.T @ core @ select, basis.device, basis.dtype) @ basis
    return LearnedCurvature(float(phi), basis, mixed, float(eigenvalues.min()), float(eigenvalues.max()))
