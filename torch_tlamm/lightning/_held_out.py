"""Score a whole validation or test set, not its batches one by one."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from .._cox.loss import CoxPartialLikelihood
from .._cox.outcome import Outcome, concatenate, risk_sets_of
from .._deep.cohort import Rows
from .._inputs import to_numpy
from ..metrics._concordance import count_pairs
from . import _guards


class HeldOut:
    def __init__(self, ties: str) -> None:
        self.loss = CoxPartialLikelihood(ties)
        self.batches: dict[int, list[tuple[Tensor, Outcome]]] = defaultdict(list)  # by loader

    def add(self, loader: int, log_hazard: Tensor, outcome: Outcome) -> None:
        self.batches[loader].append((log_hazard, outcome))

    def scores(self, prefix: str, loaders: Any, distributed: bool) -> dict[str, float]:
        """Named as Lightning names the metrics of several loaders. The batches are then forgotten."""
        loaders = _guards.loaders_in(loaders)
        values = {}
        for index in sorted(self.batches):
            log_hazards, outcomes = zip(*self.batches.pop(index), strict=True)
            outcome = concatenate(outcomes)
            own = slice(_guards.rows_before_padding(loaders[index], len(outcome)))
            rows = Rows([outcome if own.stop is None else outcome[own]], distributed)
            whole = rows.gather(torch.cat(log_hazards)[own])
            concordant, comparable = count_pairs(to_numpy(whole), risk_sets_of(rows.outcome))
            suffix = f"/dataloader_idx_{index}" if len(loaders) > 1 else ""
            values[f"{prefix}_loss{suffix}"] = float(self.loss(whole, rows.outcome))
            values[f"{prefix}_concordance{suffix}"] = concordant / comparable if comparable else math.nan
        return values
