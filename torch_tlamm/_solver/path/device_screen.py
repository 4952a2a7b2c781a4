"""The KKT screen on a device, which can afford to multiply X by every residual. Only a few columns' names come back."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._inputs.checks import to_numpy, to_tensor
from ..._optim.regularizer import group_norms
from ..engines.device import DeviceEngine
from .screen import URGENT, PathResiduals, Violations
from .working_set import WorkingSet


def screen_on_device(
    engine: DeviceEngine, sets: Sequence[WorkingSet], residuals: Sequence[Sequence[PathResiduals]], most: Sequence[int]
) -> list[Violations]:
    """Return what one pass over X says of each set's solutions, naming at most so many columns for each."""
    matrix = sets[0].problem.matrix
    lines = torch.cat([batch.values for own in residuals for batch in own])
    products = matrix.device_products(engine.by_row(lines.to(matrix.dtype)))
    parts = products.split([sum(len(batch.thresholds) for batch in own) for own in residuals])
    return [_inspect(*each) for each in zip(sets, residuals, parts, most, strict=True)]


def _inspect(working: WorkingSet, batches: Sequence[PathResiduals], products: Tensor, most: int) -> Violations:
    """Return the same as `Screen.inspect` does on the host, for the products of one set's residuals with all of X."""

    def on_device(values: np.ndarray) -> Tensor:
        return to_tensor(values, products.device, products.dtype)

    thresholds = np.concatenate([batch.thresholds for batch in batches])
    ahead = np.ones(len(thresholds))
    last_rows = np.cumsum([len(batch.thresholds) for batch in batches]) - 1
    ahead[last_rows] = np.maximum(thresholds[last_rows] / [batch.coming for batch in batches], 1)
    largest = torch.finfo(products.dtype).max ** 0.5  # a threshold may be all but 0
    factors = np.minimum(1 / (working.problem.mass * thresholds), largest)
    by_solution = on_device(np.array([factors, np.minimum(ahead, URGENT), URGENT * np.arange(len(ahead), 0, -1)]))
    to_lam = on_device(working.to_lam)

    entry_lams = products.mul_(to_lam).abs_()
    if working.groups is not None:
        entry_lams = group_norms(entry_lams, to_tensor(working.groups.codes, products.device)) * (to_lam > 0)
    entry_lams *= by_solution[0, :, None]
    worst = entry_lams.amax(0) - 1
    priority = (entry_lams * by_solution[1, :, None]).amax(0).clamp(max=URGENT)
    # Those that violate soonest go first, so that every round settles at least one more solution.
    soonest = ((entry_lams > 1) * by_solution[2, :, None]).amax(0)
    priority, columns = torch.where(worst > 0, soonest + worst.log1p(), priority).topk(min(most, len(to_lam)))
    over = entry_lams.sub_(1).clamp_(min=0)
    excess = (
        over if working.has_equal_factors else over * on_device(np.where(working.to_lam > 0, working.factors, 0))
    ).amax(1)

    excesses, priorities = np.split(to_numpy(torch.cat([excess, priority])).astype(np.float64), [len(excess)])
    strongest = to_numpy(columns)
    near = working.near(priorities, strongest)
    return Violations(excesses, strongest[near], priorities[near])
