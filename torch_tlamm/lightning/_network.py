"""`CoxNetwork`: all of `CoxModule` but its training."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from .._cox.baseline import BaselineHazard, calibration_errors_of, curve_limits, with_offset
from .._cox.head import ClippingHead, CoxHead, PinnedHead
from .._cox.outcome import Outcome
from .._deep.baseline_keeper import BaselineKeeper
from .._deep.batches import Batch, append_covariates, as_tensors, by_names, offset_of, tensors_in
from .._deep.encoders import as_batch, encode, parameter_names, rows_of
from .._deep.gradient import evaluating
from .._deep.input_penalty import InputPenalty, first_linear
from .._deep.linear_start import LinearStart
from .._deep.passes import CohortPass
from .._deep.predictions import prediction_table
from .._deep.scaling import InputScaling
from .._devices import move
from .._inputs.checks import finite_vector, to_numpy, to_tensor
from .._inputs.labels import aligned, index_of
from .._inputs.types import Inputs, Loader, RawBatch, Values
from .._model.export import EXPORTED_OFFSET, Call, Exported, LinearScore
from .._model.predictor import MISSING_OFFSET, OVERCONFIDENT, by_rows_of_input
from .._warnings import warn
from ..data import from_grid
from ._curves import scores_of
from ._held_out import HeldOut, Scored
from ._namespaces import LightningModule, trainer_of
from ._parts import Memory, Parts
from ._passes import keep_float64_on_the_host, through_hooks, transfer_all_but_float64
from ._settings import settings_of

if TYPE_CHECKING:
    import pandas as pd


class CoxNetwork(LightningModule):
    """An encoder and a head, from batches to log-hazards, curves and held-out scores. Settings are in `hparams`."""

    head: CoxHead
    probe: nn.Parameter  # the dense head's weights, if there is an encoder
    input_penalty: InputPenalty  # with `input_lam`
    encoder: nn.Module | None
    linear_start: LinearStart | None
    input_scaling: InputScaling | None
    _baseline: BaselineKeeper
    _held_out: HeldOut
    _memory: Memory

    @property
    def coef(self) -> Tensor:
        """The head's coefficients on the features' own scale, with exact zeros. Those of covariates come last."""
        return self.head.coef

    @property
    def input_support(self) -> Tensor:
        """The positions of the inputs that have a non-zero weight in the encoder's first linear layer.

        With several branches under `input_lam`, the inputs of each one's first layer follow one another.
        """
        named = [self.get_submodule(f"encoder.{name}".rstrip(".")) for name in self._memory.input_layers or ()]
        layers: list[Any] = named or [first_linear(self.encoder)]
        return torch.cat([layer.weight.any(0) for layer in layers]).nonzero().flatten()

    @property
    def baseline(self) -> BaselineHazard:
        """The baseline hazard for this module's log-hazards, with its calibration slope. A checkpoint keeps it."""
        baseline = self._baseline.baseline_for(self)
        if baseline is None:
            raise RuntimeError(
                "The module has no baseline hazard for its present weights, and a state dict holds none. Train it, "
                "use load_from_checkpoint, or call fit_baseline with the training loader."
            )
        if self._parts.lacks_calibration and not self._memory.has_warned:
            self._memory.has_warned = True
            warn(OVERCONFIDENT)
        return baseline

    def features(self, X: Inputs, mask: Tensor | None = None, *, covariates: Values | None = None) -> Tensor:
        """Return what the head sees: the encoder's output, then the covariates.

        Args:
            X: whatever the encoder takes; arrays and frames become tensors. After training on a frame, a frame's
                columns are matched by name.
            mask: which of a sequence model's (subjects, steps) outputs are rows, or which of a bag's instances are
                real. The latter goes to an encoder whose `forward` has an argument named `mask`.
            covariates: (rows, n_covariates), if the module has any.
        """
        X = by_names(X, self._memory.input_names)
        if self.input_scaling is not None:
            X = self.input_scaling(move(as_tensors(X), self.device))
        features = rows_of(encode(self.encoder, X, mask, self.device), mask)
        features = features if covariates is None else as_batch(features, 1)
        return append_covariates(features, covariates, settings_of(self).n_covariates)

    def forward(self, X: Inputs, mask: Tensor | None = None, *, covariates: Values | None = None) -> Tensor:
        """Return log-hazards without any offset; higher means an earlier event.

        With `linear_start` they include that model's.

        Args:
            X, mask, covariates: as in `features`.
        """
        X = by_names(X, self._memory.input_names)
        scores = self.head(self.features(X, mask, covariates=covariates))
        return (
            scores
            if self.linear_start is None
            else self.linear_start(X, mask, covariates) + self.linear_start.network_share * scores
        )

    def predict_survival(
        self,
        X: Inputs,
        times: Values,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        covariates: Values | None = None,
        mask: Tensor | None = None,
        step_time: Values | None = None,
        lengths: Values | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """Return (subjects, times) survival probabilities. For start-stop rows, see `baseline.survival_along`.

        Args:
            X, covariates, mask: as in `features`.
            times, strata, offset, given: as in `CoxModel.predict_survival`.
            step_time, lengths: for a sequence model, as in `tl.data.from_grid`. Each subject's curve then follows
                its history, and goes on from its last step.
        """
        baseline = self.baseline
        strata, given = by_rows_of_input(X, strata, given)
        history = None
        if step_time is not None:
            mask, history = _histories(X, step_time, lengths, strata)
        log_hazard = self._for_curves(X, mask, offset, covariates)
        if history is not None:
            return baseline.survival_along(log_hazard, history, times, given=given)
        return baseline.survival(log_hazard, times, strata, given=given)

    def predict_incidence(
        self,
        X: Inputs,
        times: Values,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        covariates: Values | None = None,
        mask: Tensor | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """Return (subjects, times): the probability of the event by each time, allowing for any competing events.

        Args:
            X, covariates, mask: as in `features`.
            times, strata, offset, given: as in `CoxModel.predict_incidence`.
        """
        strata, given = by_rows_of_input(X, strata, given)
        return self.baseline.incidence(self._for_curves(X, mask, offset, covariates), times, strata, given=given)

    def predict_median(
        self,
        X: Inputs,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        covariates: Values | None = None,
        mask: Tensor | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """Return (subjects,): the median survival time, or infinity where the curve stays above one half.

        Args:
            X, covariates, mask: as in `features`.
            strata, offset, given: as in `CoxModel.predict_median`.
        """
        strata, given = by_rows_of_input(X, strata, given)
        return self.baseline.median(self._for_curves(X, mask, offset, covariates), strata, given=given)

    def predict_mean(
        self,
        X: Inputs,
        horizon: float,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        covariates: Values | None = None,
        mask: Tensor | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """Return (subjects,): the expected time without an event, up to a horizon.

        Args:
            X, covariates, mask: as in `features`.
            horizon, strata, offset, given: as in `CoxModel.predict_mean`.
        """
        strata, given = by_rows_of_input(X, strata, given)
        return self.baseline.mean(self._for_curves(X, mask, offset, covariates), horizon, strata, given=given)

    def predict_interval(
        self,
        X: Inputs,
        times: Values,
        level: float = 0.95,
        *,
        strata: Values | None = None,
        offset: Values | None = None,
        covariates: Values | None = None,
        mask: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the lower and upper limits of the curves, each (subjects, times).

        They come from the calibration on validation data. They hold for the mean of the subjects who have this score,
        and say nothing of how another run would score them.

        Args:
            X, covariates, mask: as in `features`.
            times, level, strata, offset: as in `CoxModel.predict_interval`.

        Raises:
            ValueError: if the curves were not calibrated.
        """
        if calibration_errors_of(self.baseline) is None:
            raise ValueError(
                "A network's curves get their intervals from validation data, and these were not calibrated on any. "
                "Train with a validation loader, or if the features are fixed, use to_model().predict_interval."
            )
        strata = aligned("strata", strata, index_of(X))
        known = None if offset is None else finite_vector("offset", aligned("offset", offset, index_of(X)))
        return curve_limits(self.baseline, self._for_curves(X, mask, offset, covariates), times, strata, level, known)

    def predict_table(self, loader: Loader, times: Values | None = None) -> pd.DataFrame:
        """Risk scores and curves for all subjects of a loader, whose batches need no outcome.

        Args:
            loader: its batches may have "id", "subject", "strata", "offset" and "covariates". The images or slides
                that share a "subject" make one row, with the mean of their scores.
            times: at which to give survival.

        Returns:
            A data frame indexed by subject, id or row, with "risk_score" and a column "survival_at_T" for each time.
            With competing events those columns are "incidence_at_T".

        Examples:
            >>> rows = [{"x": x, "event": e, "time": t, "id": f"P{i}"} for i, (x, e, t) in
            ...         enumerate(zip(X, outcome.event, outcome.time))]
            >>> loader = torch.utils.data.DataLoader(rows, 100)
            >>> module = tl.lightning.CoxModule(40)
            >>> module.fit_baseline(loader)
            >>> table = module.predict_table(loader, times=[0.5, 1])
            >>> table.index[0], list(table.columns)
            ('P0', ['risk_score', 'survival_at_0.5', 'survival_at_1'])
        """
        parts = self._parts
        batches = map(self.unpack_batch, through_hooks(loader, trainer_of(self), self))

        def score(batch: Batch) -> Tensor:
            if batch.offset is None and times is not None and self._baseline.has_offset:
                warn(MISSING_OFFSET)
            return parts.scores(parts.without_strays(batch))

        with evaluating(self):
            return prediction_table(batches, score, None if times is None else self.baseline, times)

    def export(self, times: Values, stratum: Values | None = None) -> nn.Module:
        """A plain module for `torch.export`, TorchScript and ONNX, with scaling, calibration and baseline inside.

        Args:
            times: at which it gives survival.
            stratum: whose curves it gives, if there were strata.

        Returns:
            A copy on the CPU, without the features that the head does not use. Called as `plain(x)`, with `mask` and
            `covariates` if the module takes any, it gives the risk scores and `predict_survival`, or with competing
            events `predict_incidence`. Any offset is taken as 0.

        Raises:
            ValueError: if a subclass has changed `features`, which the copy would not follow.

        Examples:
            >>> module = tl.lightning.CoxModule(8, encoder=tl.lightning.MLP([40, 8]), size=3)
            >>> data = tl.lightning.SurvivalDataModule(X, outcome, val_fraction=0.3)
            >>> pl.Trainer(max_epochs=2, barebones=True).fit(module, data)
            >>> program = torch.export.export(module.export([0.5, 1]), (X[:4].float(),))
            >>> [part.shape for part in program.module()(X[:4].float())]
            [torch.Size([4]), torch.Size([4, 2])]
        """
        if type(self).features is not CoxNetwork.features:
            raise ValueError(
                f"export copies the encoder, and {type(self).__name__} changes `features`. Move that there."
            )
        if self._baseline.has_offset:
            warn(EXPORTED_OFFSET)
        head = self.head
        means = head.mean if head.standardize else torch.zeros_like(head.weight)
        score = _score_module(self._parts.network_share * head.coef, means, getattr(head, "limits", None))
        start = self.linear_start
        linear = None if start is None else _score_module(start.coef, start.centre, getattr(start, "limits", None))
        network = nn.Identity() if self.encoder is None else self.encoder
        return Exported(
            Call(network, parameter_names(network), self.input_scaling),
            score,
            self.baseline,
            times,
            stratum,
            0.0,
            linear,
        )

    def unpack_batch(self, batch: RawBatch) -> RawBatch:
        """Override this to turn your loader's batch into a dict with "x", "event", "time" and any further keys.

        Args:
            batch: as the loader gave it.
        """
        return batch

    def fit_baseline(self, loader: Loader, validation: Loader | None = None) -> None:
        """Estimate the baseline hazard for the present weights, such as after `load_state_dict`.

        Args:
            loader: of the training set.
            validation: of held-out subjects, on which the curves are calibrated.
        """
        parts = self._parts
        parts.estimate_baseline(parts.cohort(parts.batches_of(CohortPass(loader))))
        self._memory.has_learned |= parts.is_learning
        if validation is not None:
            parts.calibrate(parts.score_all(parts.batches_of(CohortPass(validation))))
        self._baseline.seal(self)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._held_out.add(dataloader_idx, self._parts.scored(batch))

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
        read = self._parts.read(batch, with_outcome=False)
        scores = self._parts.scores(read)
        offset = offset_of(read, len(scores))
        return scores if offset is None else scores + to_tensor(offset, scores.device, scores.dtype)

    def setup(self, stage: str) -> None:
        keep_float64_on_the_host(self)
        if not hasattr(self, "head"):
            self._build(self._width_of_data())

    @property
    def _parts(self) -> Parts:
        return Parts(self, self._baseline, self._memory)

    def _build(self, width: int) -> None:
        settings_of(self).in_features = width
        width += settings_of(self).n_covariates
        imitates = settings_of(self).size is not None
        self.head = (ClippingHead if imitates else PinnedHead)(width, settings_of(self).standardize)
        if self.encoder is not None:  # a probe that teaches is an ordinary dense head, and starts as nn.Linear does
            start = nn.Linear(width, 1).weight.detach()[0] if imitates else torch.randn(width) / width
            self.probe = nn.Parameter(start)

    def _width_of_data(self) -> int:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if data is None:
            raise ValueError("Pass in_features to CoxModule, or give the Trainer a data module to take it from.")
        batch = self._parts.read(next(iter(data.train_dataloader())), with_outcome=False)
        with evaluating(self):
            return encode(self.encoder, batch.x, batch.mask, self.device).shape[-1]

    def _for_curves(self, X: Inputs, mask: Tensor | None, offset: Any, covariates: Any) -> Tensor:
        """Return the log-hazards that the baseline takes."""
        if offset is None and self._baseline.has_offset:
            warn(MISSING_OFFSET)
        batch = Batch(
            as_tensors(by_names(X, self._memory.input_names)),
            mask=mask,
            covariates=aligned("covariates", covariates, index_of(X)),
        )
        with evaluating(self):
            scores = self._parts.scores(batch)
        if scores.ndim > 1:
            raise ValueError(
                "The encoder gives a score for each step of a history. Pass the steps' times as step_time=, with "
                "lengths= if they are padded, and each subject's curve follows its history."
            )
        if offset is not None:
            offset = finite_vector("offset", aligned("offset", offset, index_of(X)), len(scores))
        return with_offset(self.baseline, scores, offset)

    def _log_held_out(self, prefix: str, loaders: Any) -> None:
        parts = self._parts
        logged: dict[str, float] = {}
        for index, suffix, scored in self._held_out.sets(loaders, parts.is_distributed):
            share = self._calibrated_share(scored) if prefix == "val" and not index else parts.network_share
            slope, brier = parts.assess(scored, share)
            values = self._held_out.ranking(scores_of(scored, share) + scored.offset, scored.outcome)
            values["calibration_slope"] = slope.value
            if not np.isnan(brier.model):
                values["integrated_brier_score"] = brier.model
            logged |= {f"{prefix}_{name}{suffix}": value for name, value in values.items()}
        self.log_dict(logged, prog_bar=True, sync_dist=True, add_dataloader_idx=False)

    def _calibrated_share(self, scored: Scored) -> float:
        """Return the network's share, once these validation rows have had their say."""
        return self._parts.network_share


def parts_of(network: CoxNetwork) -> Parts:
    return network._parts


def _score_module(coef: Tensor, means: Tensor, limits: Tensor | None) -> LinearScore:
    return LinearScore(to_numpy(coef), to_numpy(means), None if limits is None else to_numpy(limits), coef.dtype)


_transfer_all_but_float64 = transfer_all_but_float64  # the name that pickled modules may hold


def _histories(X: Inputs, step_time: Values, lengths: Values | None, strata: Any) -> tuple[Tensor, Outcome]:
    """Return the mask of the real steps, and their rows."""
    subjects = len(tensors_in(as_tensors(X))[0])
    end = np.full(subjects, np.nanmax(to_numpy(step_time)) + 1)
    strata = np.full(subjects, strata) if np.isscalar(strata) else strata
    return from_grid(step_time, Outcome(end < 0, end, strata=strata, timefix=False), lengths)
