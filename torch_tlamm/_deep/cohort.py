"""The whole cohort's features, held fixed while the head takes its steps."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._cox.head import CoxHead, inverse
from .._cox.loss import CoxPartialLikelihood
from .._cox.outcome import Outcome, arguments_of, concatenate, mass_of
from .._inputs import to_numpy, to_tensor
from .._matrix.choose import open_matrix
from .._ranks import GatherRows, gather_objects, rank_in
from .._solver.design import Design
from .._solver.scan import scan_matrix


class Rows:
    """An outcome over all ranks' rows, and the way from this rank's rows to it."""

    def __init__(self, outcomes: Sequence[Outcome], distributed: bool) -> None:
        mine = concatenate(outcomes)
        parts = [Outcome(*each) for each in gather_objects(arguments_of(mine))] if distributed else [mine]
        self.outcome = concatenate(parts)
        self.sizes = [len(part) for part in parts]
        self.distributed = distributed
        begin = sum(self.sizes[: rank_in()]) if distributed else 0
        self.own_mass = mass_of(self.outcome)[begin : begin + len(mine)]

    def gather(self, values: Tensor) -> Tensor:
        return GatherRows.apply(values, self.sizes) if self.distributed else values


class Cohort:
    """Sets the head's moments from the features, and gives the optimizer closures that never touch the encoder."""

    def __init__(self, head: CoxHead, features: Tensor, rows: Rows, ties: str) -> None:
        if not rows.outcome.n_events:
            raise ValueError("The training data has no events, so there is nothing to fit.")
        if features.shape != (len(rows.own_mass), head.in_features):
            raise ValueError(
                f"The head needs features of shape ({len(rows.own_mass)}, {head.in_features}), one row for each row "
                f"of the outcome, but got {tuple(features.shape)}. Check in_features, and the mask of a sequence model."
            )
        self.head = head
        self.rows = rows
        matrix = open_matrix(features, head.weight.device)
        total = rows.own_mass.sum()
        share = rows.own_mass / total if total else np.full(len(features), 1 / len(features))
        (own,) = scan_matrix(matrix, share[None], np.zeros((1, len(share))))
        parts = gather_objects((total, own)) if rows.distributed else [(total, own)]
        weights = np.array([part[0] for part in parts])
        means = np.array([part[1].mean for part in parts])
        moved = means - means[0]  # so that a constant column stays exactly constant
        centre = np.average(moved, 0, weights)
        variance = np.average(np.array([part[1].deviation for part in parts]) ** 2 + (moved - centre) ** 2, 0, weights)
        mean = means[0] + centre
        multiplier = (variance > 0).astype(np.float64)
        if head.standardize:
            head.mean.copy_(to_tensor(mean, dtype=head.mean.dtype))
            head.scale.copy_(to_tensor(np.sqrt(variance), dtype=head.scale.dtype))
            head.batches_seen.fill_(1)
            mean, multiplier = (to_numpy(each).astype(np.float64) for each in (head.mean, inverse(head.scale)))
        self.design = Design(matrix, share, own, mean, multiplier)
        loss = CoxPartialLikelihood(ties)
        self.closures = self.design.closures(
            head.weight, lambda scores: loss(rows.gather(scores), rows.outcome), rows.distributed
        )

    @torch.no_grad()
    def log_hazards(self) -> Tensor:
        """What the head now gives for all ranks' rows."""
        shift = 0.0 if self.head.standardize else float((self.design.mean * to_numpy(self.head.weight)).sum())
        return self.rows.gather(self.design.scores(self.head.weight)) + shift
