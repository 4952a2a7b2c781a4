"""`CoxNetwork`: all of `CoxModule` but its training."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._cox.baseline import BaselineHazard
from .._cox.head import CoxHead, PinnedHead
from .._deep.baseline_keeper import BaselineKeeper
from .._deep.batches import Batch, append_covariates, as_tensors, map_inputs, offset_of, read_batch
from .._deep.cohort import Cohort
from .._deep.gradient import (
    Encoded,
    evaluating,
    join,
)
from .._deep.input_penalty import first_linear
from .._deep.passes import CohortPass
from .._devices import has_float64, move
from .._inputs import to_tensor
from .._labels import aligned, index_of
from .._model.model import MISSING_OFFSET
from .._ranks import world_size
from .._types import Inputs, Values
from .._warnings import warn
from ._held_out import HeldOut
from ._namespaces import LightningModule


class CoxNetwork(LightningModule):
    """An encoder and a head, from batches to log-hazards, curves and held-out scores. Settings are in `hparams`."""

    head: CoxHead
    encoder: nn.Module | None
    _baseline: BaselineKeeper
    _held_out: HeldOut

    @property
    def coef(self) -> Tensor:
        """The head's coefficients on the features' own scale, with exact zeros. Those of covariates come last."""
        return self.head.coef

    @property
    def input_support(self) -> Tensor:
        """The positions of the inputs that have a non-zero weight in the encoder's first linear layer."""
        return first_linear(self.encoder).weight.any(0).nonzero().flatten()

    @property
    def baseline(self) -> BaselineHazard:
        """The training cohort's baseline hazard, for this module's log-hazards. A checkpoint keeps it."""
        baseline = self._baseline.baseline_for(self)
        if baseline is None:
            raise RuntimeError(
                "The module has no baseline hazard for its present weights, and a state dict holds none. Train it, "
                "use load_from_checkpoint, or call fit_baseline with the training loader."
            )
        return baseline

    def features(self, X: Inputs, mask: Tensor | None = None, *, covariates: Values | None = None) -> Tensor:
        """What the head sees: the encoder's output, then the covariates.

        Args:
            X: whatever the encoder takes; arrays and frames become tensors.
            mask: which of a sequence model's (subjects, steps) outputs are rows.
            covariates: (rows, n_covariates), if the module has any.
        """
        features = self._encode(X)
        if mask is not None:
            features = features[as_tensors(mask).to(features.device)]
        return append_covariates(features, covariates, self.hparams["n_covariates"])

    def forward(self, X: Inputs, mask: Tensor | None = None, *, covariates: Values | None = None) -> Tensor:
        """Log-hazards without any offset; higher means an earlier event.

        Args:
            X, mask, covariates: as in `features`.
        """
        return self.head(self.features(X, mask, covariates=covariates))

    def predict_survival(
        self,
        X: Inputs,
        times: Values,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        covariates: Values | None = None,
    ) -> Tensor:
        """(rows, times) survival probabilities. For histories, see `baseline.survival_along`.

        Args:
            X, covariates: as in `features`.
            times, strata, offset: as in `CoxModel.predict_survival`.
        """
        baseline = self.baseline
        strata = aligned("strata", strata, index_of(X))
        offset = aligned("offset", offset, index_of(X))
        covariates = aligned("covariates", covariates, index_of(X))
        if offset is None and self._baseline.has_offset:
            warn(MISSING_OFFSET)
        with evaluating(self):
            scores = self._log_hazards(Batch(as_tensors(X), offset=offset, covariates=covariates))
        return baseline.survival(scores, times, strata)

    def unpack_batch(self, batch: Any) -> Any:
        """Override this to turn your loader's batch into a dict with "x", "event", "time" and any further keys.

        Args:
            batch: as the loader gave it.
        """
        return batch

    def fit_baseline(self, loader: Iterable[Any]) -> None:
        """Estimate the baseline hazard for the present weights, such as after `load_state_dict`.

        Args:
            loader: of the training set.
        """
        cohort = self._cohort(CohortPass(loader), self._ranks > 1)
        self._baseline.estimate_from(cohort.log_hazards(), cohort.rows)
        self._baseline.seal(self)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """On a device without float64, such tensors stay behind: times exact, and inputs until they are narrowed."""
        transfer = partial(super().transfer_batch_to_device, device=device, dataloader_idx=dataloader_idx)
        if has_float64(device):
            return transfer(batch)
        return map_inputs(lambda tensor: tensor if tensor.dtype == torch.float64 else tensor.to(device), batch)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        batch = self._read(batch)
        self._held_out.add(dataloader_idx, self._log_hazards(batch), batch.outcome)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if dataloader_idx:
            self.validation_step(batch, batch_idx, dataloader_idx)
        else:  # a subclass's validation_step may take no index
            self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_held_out("val", self.trainer.val_dataloaders)

    def on_test_epoch_end(self) -> None:
        self._log_held_out("test", self.trainer.test_dataloaders)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        return self._log_hazards(self._read(batch, with_outcome=False))

    @property
    def _ranks(self) -> int:
        return 1 if self._trainer is None else min(self.trainer.world_size, world_size())

    def _build(self, width: int) -> None:
        self.hparams["in_features"] = width
        width += self.hparams["n_covariates"]
        self.head = PinnedHead(width, self.hparams["standardize"])
        if self.encoder is not None:
            self.probe = nn.Parameter(torch.randn(width) / width)

    def _width_of_data(self) -> int:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if data is None:
            raise ValueError("Pass in_features to CoxModule, or give the Trainer a data module to take it from.")
        batch = self._read(next(iter(data.train_dataloader())), with_outcome=False)
        with evaluating(self):
            return self._encode(batch.x).shape[-1]

    def _read(self, batch: Any, **options: bool) -> Batch:
        read = read_batch(self.unpack_batch(batch), **options)
        return read if self.hparams["n_covariates"] else read._replace(covariates=None)

    def _encode(self, X: Inputs) -> Tensor:
        weights = () if self.encoder is None else self.encoder.parameters()
        weight = next((each for each in weights if each.is_floating_point()), None)

        def prepare(tensor: Tensor) -> Tensor:
            if weight is None:
                return move(tensor, self.device)
            return move(tensor.to(weight.dtype) if tensor.is_floating_point() else tensor, weight.device)

        X = prepare(X) if isinstance(X, Tensor) else map_inputs(prepare, as_tensors(X))
        features = X if self.encoder is None else self.encoder(X)
        if not isinstance(features, Tensor):
            raise TypeError(f"The head needs a tensor, got {type(features).__name__}. Use an encoder that gives one.")
        return features

    def _log_hazards(self, batch: Batch) -> Tensor:
        extras = {name: value for name in ("mask", "covariates") if (value := getattr(batch, name)) is not None}
        scores = self(batch.x, **extras)
        offset = offset_of(batch, len(scores))
        return scores if offset is None else scores + to_tensor(offset, scores.device, scores.dtype)

    def _encoded(self, batch: Any, may_repeat: bool = False) -> Encoded:
        batch = self._read(batch, may_repeat=may_repeat)
        features = self.features(batch.x, batch.mask, covariates=batch.covariates)
        return Encoded(features, batch.outcome, offset_of(batch, len(batch.outcome)))

    def _encode_all(self, source: CohortPass, seed: int = 0) -> Iterator[Encoded]:
        """This rank's part of a pass, through the hooks that training batches go through."""
        for batch in source.batches(seed):
            if self._trainer is not None:
                batch = self._on_before_batch_transfer(map_inputs(Tensor.detach, batch))
                batch = self._apply_batch_transfer_handler(batch, self.device)
            yield self._encoded(batch)

    def _cohort(self, source: CohortPass, distributed: bool) -> Cohort:
        with evaluating(self):
            features, rows = join(list(self._encode_all(source)), distributed)
        return Cohort(self.head, features, rows, self.hparams["ties"])

    def _log_held_out(self, prefix: str, loaders: Any) -> None:
        scores = self._held_out.scores(prefix, loaders, self._ranks > 1)
        self.log_dict(scores, prog_bar=True, sync_dist=True, add_dataloader_idx=False)
