"""The whole cohort's features, held fixed while the head is fitted."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cox.head import CoxHead, inverse
from .._cox.loss import CoxPartialLikelihood
from .._cox.outcome import Outcome, arguments_of, from_arguments, mass_of
from .._cox.outcome_edits import concatenate
from .._inputs.checks import Array, to_numpy, to_tensor
from .._matrix.choose import open_matrix
from .._ranks import GatherRows, gather_objects, rank_in
from .._solver.design import Design
from .._solver.scan import scan_matrix

DEAD_DEVIATION = 1e-9  # of a saturated unit. Standardising it would overflow the gradient, and give wild scores


class Rows:
    """An outcome and offset over all ranks' rows, and the way from this rank's rows to them."""

    def __init__(self, outcomes: Sequence[Outcome], distributed: bool, offsets: Sequence[Array | None] = ()) -> None:
        mine = concatenate(outcomes)
        offset = joined(offsets)
        parts = [mine]
        if distributed:
            columns, offsets = zip(*gather_objects((arguments_of(mine), offset)), strict=True)
            parts = [from_arguments(each) for each in columns]
            offset = joined(offsets)
        self.outcome = concatenate(parts)
        self.offset = offset
        self.sizes = [len(part) for part in parts]
        self.distributed = distributed
        begin = sum(self.sizes[: rank_in()]) if distributed else 0
        self.own_mass = mass_of(self.outcome)[begin : begin + len(mine)]

    def gather(self, values: Tensor) -> Tensor:
        return GatherRows.apply(values, self.sizes) if self.distributed else values

    def with_offset(self, scores: Tensor) -> Tensor:
        """Return the log-hazards with their offset, for all ranks' rows."""
        return scores if self.offset is None else scores + to_tensor(self.offset, scores.device, scores.dtype)


def all_features(features: Tensor, rows: Rows) -> Tensor:
    """Return the features of all ranks' rows, and in a type that the ranks can exchange."""
    return rows.gather(features.float() if features.dtype in (torch.float16, torch.bfloat16) else features)


def of_living_units(features: Tensor) -> Tensor:
    """Return a learning encoder's features, with those that have all but died made constant."""
    if not features.isfinite().all():
        raise ValueError(
            "The encoder's features are NaN or infinite. Check the inputs for missing values. If they have none, "
            "training has diverged: scale the inputs (scale_inputs=True in CoxModule), or lower the learning rate."
        )
    spread = features.amax(0) - features.amin(0) if len(features) else features.new_ones(())
    return features.where(spread > DEAD_DEVIATION, features[:1])


def joined(parts: Sequence[Array | None]) -> Array | None:
    given = [part for part in parts if part is not None]
    if 0 < len(given) < len(parts):
        raise ValueError("Some batches or ranks give an offset or a label, and others do not. Give it in all or none.")
    return np.concatenate(given) if given else None


class FeatureCohort:
    def __init__(self, head: CoxHead, features: Tensor, rows: Rows, ties: str) -> None:
        if not rows.outcome.n_events:
            raise ValueError("The training data has no events, so there is nothing to fit.")
        if features.shape != (len(rows.own_mass), head.in_features):
            raise ValueError(
                f"The head needs features of shape ({len(rows.own_mass)}, {head.in_features}), one row for each row "
                f"of the outcome, but got {tuple(features.shape)}. Check in_features, and the mask of a sequence model."
            )
        self.head = head
        self.features = features
        self.rows = rows
        self.options: dict[str, Any] = {"ties": ties, "offset": rows.offset, "standardize": head.standardize}

    def all_features(self) -> Tensor:
        """Return the features of all ranks' rows."""
        return all_features(self.features, self.rows)

    def set_moments(self, mean: Array, deviation: Array) -> None:
        head = self.head
        if head.standardize:
            head.mean.copy_(to_tensor(mean, dtype=head.mean.dtype))
            head.scale.copy_(to_tensor(deviation, dtype=head.scale.dtype))
            head.batches_seen.fill_(1)

    @cached_property
    def closures(self) -> tuple[Callable[[], Tensor], Callable[[], Tensor]]:
        """For the optimizer's own steps. They never touch the encoder, and features stay on their ranks."""
        rows = self.rows
        loss = CoxPartialLikelihood(self.options["ties"])
        return self._design.closures(
            self.head.weight, lambda scores: loss(rows.with_offset(rows.gather(scores)), rows.outcome), rows.distributed
        )

    @torch.no_grad()
    def log_hazards(self, share: float = 1.0) -> Tensor:
        """Return a share of what the head now gives for all ranks' rows, plus their offset."""
        if "_design" in vars(self):
            shift = 0.0 if self.head.standardize else float((self._design.mean * to_numpy(self.head.weight)).sum())
            scores = self._design.scores(self.head.weight) + shift
        else:
            scores = self.head(self.features)
        return self.rows.with_offset(share * self.rows.gather(scores))

    @cached_property
    def _design(self) -> Design:
        head = self.head
        rows = self.rows
        matrix = open_matrix(self.features, head.weight.device)
        total = rows.own_mass.sum()
        share = rows.own_mass / total if total else np.full(matrix.n_rows, 1 / matrix.n_rows)
        (own,) = scan_matrix(matrix, share[None], np.zeros((1, len(share))))
        weights, scans = zip(*(gather_objects((total, own)) if rows.distributed else [(total, own)]), strict=True)
        means = np.array([scan.mean for scan in scans])
        moved = means - means[0]  # so that a constant column stays exactly constant
        centre = np.average(moved, 0, weights)
        variance = np.average(np.array([scan.deviation for scan in scans]) ** 2 + (moved - centre) ** 2, 0, weights)
        mean = means[0] + centre
        multiplier = (variance > 0).astype(np.float64)
        self.set_moments(mean, np.sqrt(variance))
        if head.standardize:
            mean, multiplier = (to_numpy(each).astype(np.float64) for each in (head.mean, inverse(head.scale)))
        return Design(matrix, share, own, mean, multiplier)
