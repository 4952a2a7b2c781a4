"""Score a whole validation or test set, not its batches one by one."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

from .._cox.loss import CoxPartialLikelihood
from .._cox.memory import Encoded
from .._cox.outcome import Outcome
from .._cox.outcome_edits import concatenate
from .._deep.cohort import all_features, joined
from .._deep.patients import join_patients
from .._inputs.checks import Array, to_numpy, to_tensor
from .._inputs.types import Ties
from ..metrics._concordance import count_pairs, pairs_of
from . import _guards


class Scored(NamedTuple):
    """A whole set's log-hazards, in parts."""

    outcome: Outcome
    network: Array
    linear: Array  # 0 without a linear start
    offset: Array  # likewise

    @classmethod
    def of(cls, batches: list[Encoded], distributed: bool) -> "Scored":
        """Return the rows of some batches. The batches' features are the network's and the linear scores."""
        parts, rows = join_patients(batches, distributed)
        network, linear = to_numpy(all_features(parts, rows)).astype(np.float64).T
        return cls(rows.outcome, network, linear, np.zeros(len(network)) if rows.offset is None else rows.offset)


class HeldOut:
    """Whole modules that were pickled name this class."""

    def __init__(self, ties: Ties) -> None:
        self.loss = CoxPartialLikelihood(ties)
        self.batches: dict[int, list[Encoded]] = defaultdict(list)  # by loader

    def add(self, loader: int, batch: Encoded) -> None:
        self.batches[loader].append(batch)

    def sets(self, loaders: Any, distributed: bool) -> Iterator[tuple[int, str, Scored]]:
        """Yield each loader's number, the ending that Lightning gives its metrics, and its rows.

        They are then forgotten.
        """
        loaders = _guards.loaders_in(loaders)
        for index in sorted(self.batches):
            batches = self.batches.pop(index)
            own = _guards.rows_before_padding(loaders[index], sum(len(batch.outcome) for batch in batches))
            suffix = f"/dataloader_idx_{index}" if len(loaders) > 1 else ""
            yield index, suffix, Scored.of(batches if own is None else [_first_rows(batches, own)], distributed)

    def ranking(self, log_hazard: Array, outcome: Outcome) -> dict[str, float]:
        concordant, comparable = count_pairs(log_hazard, pairs_of(outcome))
        loss = float(self.loss(to_tensor(log_hazard), outcome))
        return {"loss": loss, "concordance": concordant / comparable if comparable else math.nan}


def _first_rows(batches: list[Encoded], count: int) -> Encoded:
    scores, outcomes, offsets, patients = zip(*batches, strict=True)
    by_row = (None if (values := joined(each)) is None else values[:count] for each in (offsets, patients))
    return Encoded(torch.cat(scores)[:count], concatenate(outcomes)[:count], *by_row)
