"""Held-out log-likelihoods for many cells of the grid at once, where the columns lie on a device."""

from collections.abc import Sequence

import numpy as np
import torch

from .._inputs.checks import Array, to_numpy, to_tensor
from .._model import wild
from .._solver.engines.base import Solution
from .._solver.path.rounds import device_engine_of
from .._solver.path.solver import PathSolver


def held_out_on_device(whole: PathSolver, parts: Sequence[PathSolver], cells: Sequence[Sequence[Solution]]) -> Array:
    """Return (cells, folds) sums, for each cell's solutions by fold. One is NaN if a row's score may be wild."""
    engine = device_engine_of([whole, *parts])
    solutions = [solution for cell in cells for solution in cell]
    columns = [part.set.subproblem().columns for part in parts] * len(cells)
    etas = engine.log_hazards(columns, [solution.coef for solution in solutions])
    losses = engine.likelihood.of_folds(to_tensor(np.zeros(1, np.intp), etas.device)).terms(etas).value

    scores = (etas - engine.offset).unflatten(0, (len(cells), len(parts)))
    is_held_out = ~engine.likelihood.has_weight[1:]
    training = [
        scores.masked_fill(is_held_out, torch.inf).amin(-1),
        scores.masked_fill(is_held_out, -torch.inf).amax(-1),
    ]
    lines = torch.stack([losses.view(len(cells), -1), scores.amin(-1), scores.amax(-1), *training])
    loss, lowest, highest, *training_range = to_numpy(lines).astype(np.float64)

    masses = np.array([part.problem.mass for part in parts])
    training_loss = np.array([solution.loss for solution in solutions]).reshape(loss.shape) * masses
    is_wild = wild.is_wild(lowest, *training_range) | wild.is_wild(highest, *training_range)
    return np.where(is_wild, np.nan, training_loss - loss)
