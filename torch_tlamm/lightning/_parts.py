"""What `CoxModule`'s training and its predictions both do with its encoder, head and baseline hazard."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from .._cox.memory import Encoded
from .._deep.baseline_keeper import BaselineKeeper
from .._deep.batches import Batch, offset_of, read_batch
from .._deep.calibration import calibrate, is_held_out
from .._deep.cohort import FeatureCohort, of_living_units
from .._deep.encoders import as_batch, is_learning
from .._deep.gradient import evaluating
from .._deep.passes import CohortPass
from .._deep.patients import join_patients
from .._inputs.checks import to_numpy
from ._curves import Assessment, assess
from ._held_out import Scored
from ._namespaces import trainer_of
from ._passes import is_distributed, through_hooks
from ._settings import ModuleSettings, settings_of

if TYPE_CHECKING:
    from ._network import CoxNetwork

HEAD_KEYS = ("lam", "penalty", "gamma", "l1_ratio", "penalty_factor", "tol")


@dataclass
class Memory:
    """What a module knows of its training, apart from its weights and its baseline hazard."""

    chosen: dict[str, Any] = field(default_factory=dict)  # the head's settings that were left to the module
    stage: int = 2
    has_learned: bool = False  # the encoder has been trained on the rows that the head is fitted on
    has_offset: bool = False  # in the batches
    has_warned: bool = False  # of overconfident curves
    input_names: list[str] | None = None  # of the training frame's columns
    input_layers: list[str] | None = None  # the encoder's layers that `input_lam` acts on


@dataclass(frozen=True)
class Parts:
    module: CoxNetwork
    keeper: BaselineKeeper
    memory: Memory

    @property
    def settings(self) -> ModuleSettings:
        return settings_of(self.module)

    @property
    def encoder(self) -> nn.Module:
        """That of a module which has one."""
        assert self.module.encoder is not None
        return self.module.encoder

    @property
    def is_distributed(self) -> bool:
        return is_distributed(trainer_of(self.module))

    @property
    def is_learning(self) -> bool:
        return is_learning(self.module.encoder)

    @property
    def wants_calibration(self) -> bool:
        return self.memory.has_learned and self.settings.calibrate

    @property
    def lacks_calibration(self) -> bool:
        return self.wants_calibration and not self.keeper.is_calibrated

    @property
    def network_share(self) -> float:
        return 1.0 if self.module.linear_start is None else float(self.module.linear_start.network_share)

    def head_settings(self) -> dict[str, Any]:
        """Return the head's settings, as the optimizer takes them."""
        given = self.settings
        settings = {key: getattr(given, key) for key in HEAD_KEYS} | self.memory.chosen
        if given.n_covariates and hasattr(self.module, "head"):
            factors = settings["penalty_factor"] or [1.0] * given.in_features
            settings["penalty_factor"] = factors + [0.0] * given.n_covariates
        return settings

    def batches_of(self, source: CohortPass) -> Iterator[Any]:
        return through_hooks(source.batches(), trainer_of(self.module), self.module)

    def read(self, batch: Any, **options: bool) -> Batch:
        return self.without_strays(read_batch(self.module.unpack_batch(batch), **options))

    def without_strays(self, batch: Batch) -> Batch:
        """Return the batch. A key "covariates" means nothing to a module that has none."""
        return batch if self.settings.n_covariates else batch._replace(covariates=None)

    def scores(self, batch: Batch) -> Tensor:
        """Return the scores by the module's `forward`, which a subclass may have given fewer arguments."""
        extras = {name: value for name in ("mask", "covariates") if (value := getattr(batch, name)) is not None}
        return self.module(batch.x, **extras)

    def encoded(self, given: Any, may_repeat: bool = False) -> Encoded:
        """Return the batch's features. A linear start is an offset to the head."""
        batch = self.read(given, may_repeat=may_repeat)
        features = as_batch(self.module.features(batch.x, batch.mask, covariates=batch.covariates), len(batch.outcome))
        offset = offset_of(batch, len(batch.outcome))
        self.memory.has_offset = offset is not None
        if self.module.linear_start is not None:
            linear = to_numpy(self.module.linear_start(batch.x, batch.mask, batch.covariates))
            offset = linear if offset is None else linear + offset
        return Encoded(features, batch.outcome, offset, batch.patients)

    def scored(self, given: Any) -> Encoded:
        """Return the batch with the network's and the linear scores in place of features."""
        batch = self.read(given)
        module = self.module
        if module.linear_start is None:
            network = self.scores(batch).flatten()
            linear = torch.zeros_like(network)
        else:
            network = module.head(module.features(batch.x, batch.mask, covariates=batch.covariates))
            linear = module.linear_start(batch.x, batch.mask, batch.covariates).to(network.dtype)
        parts = torch.stack([network, linear], 1).detach()
        return Encoded(parts, batch.outcome, offset_of(batch, len(parts)), batch.patients)

    def cohort(self, batches: Iterable[Any]) -> FeatureCohort:
        with evaluating(self.module):
            features, rows = join_patients(list(map(self.encoded, batches)), self.is_distributed)
        features = of_living_units(features) if self.is_learning else features
        return FeatureCohort(self.module.head, features, rows, self.settings.ties)

    def score_all(self, batches: Iterable[Any]) -> Scored:
        with evaluating(self.module):
            return Scored.of(list(map(self.scored, batches)), self.is_distributed)

    def estimate_baseline(self, cohort: FeatureCohort) -> None:
        """From the training rows."""
        log_hazards = cohort.log_hazards(self.network_share)
        self.keeper.estimate_from(log_hazards, cohort.rows.outcome, self.memory.has_offset)

    def calibrate(self, scored: Scored) -> float:
        """If the rows can serve for it. Returns the network's share."""
        training = self.keeper.training
        if training is None or not is_held_out(scored.outcome, training) or not np.isfinite(scored.network).all():
            return self.network_share
        linear = self.module.linear_start
        known = None if linear is None else scored.linear
        found = calibrate(scored.network, scored.outcome, training, self.settings.ties, scored.offset, known)
        if linear is None:  # the scores stay as they are, so the baseline takes the factor
            found.baseline.slope = found.factor
        else:
            linear.network_share.fill_(found.factor)
        self.keeper.keep(found.baseline, self.keeper.has_offset, is_calibrated=True)
        return self.network_share

    def assess(self, scored: Scored, network_share: float) -> Assessment:
        baseline = self.keeper.baseline_for(self.module)
        return assess(scored, network_share, baseline, self.keeper.training, self.settings.ties)
