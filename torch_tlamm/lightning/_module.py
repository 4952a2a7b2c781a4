"""`CoxModule`: its settings, and Lightning's hooks, which hand the work to `HeadFitting` and `EncoderTraining`."""

from __future__ import annotations

import copy
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial, wraps
from typing import IO, Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from .._cox.baseline import for_other_scores
from .._cox.risk_sets import TIES
from .._deep.baseline_keeper import BaselineKeeper
from .._deep.batches import Batch
from .._deep.encoders import warn_if_it_looks_ahead
from .._deep.gradient import evaluating, parameters_of
from .._deep.imitation import Size, checked_size
from .._deep.input_penalty import InputPenalty, first_linear
from .._deep.linear_start import LinearStart
from .._deep.passes import CohortPass
from .._deep.randomness import random_state, set_random_state
from .._deep.refit import HeadImitator, HeadSolver
from .._deep.scaling import InputScaling
from .._defaults import DEFAULT_L1_RATIO, DEFAULT_PENALTY, DEFAULT_TIES, DEFAULT_TOL
from .._devices import has_float64
from .._inputs.checks import choice, count, number, to_numpy
from .._inputs.types import Forwarded, Keywords, Loader, PenaltyName, Ties, Values
from .._model.model import CoxModel, with_baseline
from .._model.predictor import OVERCONFIDENT_KEY
from .._optim.run import Run
from .._penalty.choose import make_penalty
from .._ranks import gather_objects
from .._warnings import warn
from . import _checkpoints, _guards
from ._callbacks import ConvergenceStop
from ._encoder_optimizer import EncoderOptimizer
from ._encoder_training import EncoderTraining, log_training
from ._handover import Handover
from ._head_fitting import Head, HeadFitting, HeadOptimizer
from ._held_out import HeldOut, Scored
from ._namespaces import trainer_of
from ._network import CoxNetwork
from ._parts import HEAD_KEYS, Memory
from ._passes import Passes
from ._settings import settings_of


@dataclass
class _Fit:
    """What lasts for one call of `Trainer.fit`. Whole modules that were pickled name this class."""

    made: EncoderOptimizer | None = None  # it outlasts the fit, for a checkpoint that is saved afterwards
    head: HeadFitting | None = None
    encoder: EncoderTraining | None = None
    accumulate: int = 1  # the Trainer's accumulate_grad_batches
    depth: int = 0  # of calls of `training_step`, which a subclass's may nest
    is_checked: bool = False  # the first batch has been
    first_batch: Batch | None = None  # of a sequence model that has not been seen to look ahead


def _whole_step(training_step: Callable[..., Any]) -> Callable[..., Any]:
    """The encoder steps once the outermost `training_step` has returned, so that a loss added there is trained on."""

    @wraps(training_step)
    def whole(module: CoxModule, *args: Any, **kwargs: Any) -> Any:
        fit = module._fit
        fit.depth += 1
        try:
            result = training_step(module, *args, **kwargs)
        finally:
            fit.depth -= 1
        if not fit.depth:
            module._end_step(result.get("loss") if isinstance(result, Mapping) else result)
        return result

    return whole


class CoxModule(CoxNetwork):
    """Fits a sparse head by TLAMM on the whole cohort's features, and trains an encoder with an ordinary optimizer.

    With `size`, the encoder trains under a dense head, and the sparse one is fitted to imitate that. Without it, the
    head is selected on the outcome by a penalty, which needs thousands of subjects to do as well.

    Without an encoder, or with a frozen one, features are computed once, and each batch is one LAMM step on all of
    them. Otherwise each batch is one step of the encoder, and the head is refitted at intervals. It logs `train_loss`,
    and over the whole set `val_loss`, `val_concordance`, `val_calibration_slope` and `val_integrated_brier_score` (or
    `test_`).

    Args:
        in_features: the width of the encoder's output, or of X without one. If None, it is taken from the data module.
        lam: the penalty's strength. If None, fixed features get `fit_cv`'s lam and gamma, and a learning encoder gets
            a fifth of the lam that would empty the head, anew at each refit.
        penalty: "mcp", "scad" or "lasso".
        gamma: as in `TLAMMOptimizer`.
        encoder: maps inputs to (rows, in_features), or with a mask to (subjects, steps, in_features).
        size: in place of `lam`, the most features in a head that imitates a dense one, or "auto" for as few as
            reproduce it. On fixed features, and for `linear_start`, the teacher is `fit_auto`'s model.
        scale_inputs: standardise the columns of the input, which must be one matrix, before the encoder sees them.
        history_size: as in `TLAMMOptimizer`, for the steps on fixed features.
        l1_ratio: as in `TLAMMOptimizer`.
        penalty_factor: as in `TLAMMOptimizer`.
        tol: the KKT residual at which a stage ends.
        ties: "efron" or "breslow".
        standardize: let lam act on features of variance 1.
        lr: for the encoder's AdamW.
        weight_decay: for the encoder's AdamW.
        encoder_optimizer: makes another optimizer from the encoder's parameters, with any scheduler as
            `configure_optimizers` would return it. It is not saved with the checkpoint.
        clip_norm: clip the encoder's gradient to this norm.
        exact_gradient: take one encoder step an epoch, on the whole cohort's exact gradient at one batch of memory.
        refit_every: batches between refits of the head. It is always refitted at an epoch's end.
        head_steps: the most steps for each stage of a refit.
        warmup_epochs: epochs for which a moving encoder keeps the head in stage one.
        probe_weight: the weight of the dense probe's loss, which gives every feature a gradient.
        n_covariates: how many columns a batch's "covariates" holds. They bypass the encoder and are not penalised.
        cohort_loader: the training set without augmentation, for the head and the baseline hazard. By default it is
            derived from the training loader. It is not saved with the checkpoint.
        input_lam: the strength of a group penalty on each input's weights in the encoder's first linear layer, or in
            each branch's. It             grows from 0 over `warmup_epochs`, and follows the head's stage. See
            `input_support`.
        calibrate: once the encoder has learned, take the curves' slope and baseline hazard from the first validation
            loader. Scores and `coef` are not changed by it.
        linear_start: first fit `fit_cv`'s model on the inputs, which must be one matrix. The network learns what that
            leaves, and counts only as far as the validation data bears it out. See the attribute of this name.

    Raises:
        ValueError: if a setting is out of range; and in training, if one of the Trainer's would corrupt the fit.

    Examples:
        >>> from torch_tlamm.lightning import MLP, CoxModule, SurvivalDataModule
        >>> module = CoxModule(8, encoder=MLP([40, 8]), size="auto")
        >>> data = SurvivalDataModule(X, outcome, val_fraction=0.3, batch_size=64)
        >>> pl.Trainer(max_epochs=8, barebones=True).fit(module, data)
        >>> module.predict_survival(X[:5], times=[0.5, 1]).shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        in_features: int | None = None,
        lam: float | None = None,
        penalty: PenaltyName = DEFAULT_PENALTY,
        gamma: float | None = None,
        *,
        encoder: nn.Module | None = None,
        size: Size | None = None,
        scale_inputs: bool = False,
        history_size: int = 0,
        l1_ratio: float = DEFAULT_L1_RATIO,
        penalty_factor: list[float] | Values | None = None,
        tol: float = DEFAULT_TOL,
        ties: Ties = DEFAULT_TIES,
        standardize: bool = True,
        lr: float = 1e-3,
        weight_decay: float = 0.01,
        encoder_optimizer: Callable[[Iterable[Tensor]], torch.optim.Optimizer | Keywords] | None = None,
        clip_norm: float | None = None,
        exact_gradient: bool = False,
        refit_every: int | None = None,
        head_steps: int = 500,
        warmup_epochs: int = 5,
        probe_weight: float = 0.5,
        n_covariates: int = 0,
        cohort_loader: Loader | None = None,
        input_lam: float | None = None,
        calibrate: bool = True,
        linear_start: bool = False,
    ) -> None:
        super().__init__()
        # Plain Python values only, or the checkpoint would not load under weights_only.
        self.save_hyperparameters(
            {
                "in_features": None if in_features is None else count("in_features", in_features),
                "lam": None if lam is None else number("lam", lam, 0),
                "penalty": make_penalty(penalty, gamma).name,
                "gamma": None if gamma is None else float(gamma),
                "l1_ratio": number("l1_ratio", l1_ratio, 0, 1),
                "penalty_factor": None if penalty_factor is None else to_numpy(penalty_factor).tolist(),
                "tol": number("tol", tol, 0),
                "ties": choice("ties", ties, TIES),
                "standardize": bool(standardize),
                "lr": number("lr", lr, 0),
                "weight_decay": number("weight_decay", weight_decay, 0),
                "clip_norm": None if clip_norm is None else number("clip_norm", clip_norm, 0, above=True),
                "exact_gradient": bool(exact_gradient),
                "refit_every": None if refit_every is None else count("refit_every", refit_every),
                "head_steps": count("head_steps", head_steps),
                "warmup_epochs": count("warmup_epochs", warmup_epochs, 0),
                "probe_weight": number("probe_weight", probe_weight, 0),
                "n_covariates": count("n_covariates", n_covariates, 0),
                "input_lam": None if input_lam is None else number("input_lam", input_lam, 0),
                "calibrate": bool(calibrate),
                "linear_start": bool(linear_start),
                "size": checked_size(size, lam),
                "scale_inputs": bool(scale_inputs),
                "history_size": count("history_size", history_size, 0),
            }
        )
        self.automatic_optimization = False
        self.encoder = encoder
        self.linear_start = _linear_start(encoder, self.hparams) if linear_start else None
        self.input_scaling = InputScaling(_input_width(encoder)) if scale_inputs else None
        self._make_encoder_optimizer = encoder_optimizer
        self._cohort_loader = cohort_loader
        self._baseline = BaselineKeeper(settings_of(self).ties)
        self._held_out = HeldOut(settings_of(self).ties)
        self._memory = Memory()
        self._resumed: dict[str, Any] = {}  # what a checkpoint leaves for the start of training
        self._reopen_pass: Callable[[], CohortPass] | None = None  # over the last training set
        self._handover = Handover()
        self._fit = _Fit()
        if input_lam is not None:
            self.input_penalty = InputPenalty(first_linear(encoder).in_features)
        if in_features is not None:
            self._build(settings_of(self).in_features)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.training_step is not CoxModule.training_step:
            cls.training_step = _whole_step(cls.training_step)  # type: ignore[method-assign]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_fit": _Fit(), "_reopen_pass": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _checkpoints.migrate_pickle(vars(self), _Fit())

    @property
    def chosen_lam(self) -> float | None:
        """The lam in use: the given one, or the module's choice once training has begun. With a size, None."""
        return self._parts.head_settings()["lam"]

    def to_model(self, loader: Loader | None = None) -> CoxModel:
        """Return the head as a `CoxModel` on `features`, for summaries, plots and saving.

        The head is solved to the end.

        Its curves are calibrated as the module's are. With `linear_start`, the linear score is its offset.

        Args:
            loader: of the training set; by default the one last trained on.
        """
        parts = self._parts
        reopen = self._reopen_pass if loader is None else partial(CohortPass, loader)
        size = settings_of(self).size
        if (self.chosen_lam is None and size is None) or reopen is None:
            raise ValueError("to_model needs a trained module, and after load_from_checkpoint its training loader.")
        cohort = parts.cohort(parts.batches_of(reopen()))
        if self.chosen_lam is None:
            assert size is not None
            model = HeadImitator(cohort, parts.head_settings(), size, None).model()
        else:
            model = HeadSolver(cohort, parts.head_settings(), settings_of(self).tol).model(
                self.chosen_lam, self._memory.stage
            )
        baseline = self._baseline.baseline_for(self)
        if baseline is not None and self._baseline.is_calibrated:
            centre = float(self.head.mean @ self.coef) if self.head.standardize else 0.0
            return with_baseline(model, for_other_scores(baseline, parts.network_share, centre))
        if parts.wants_calibration:
            model.metadata[OVERCONFIDENT_KEY] = True
        return model

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        if (handed := self._handover.receive()) is not None:  # these are the weights of spawned training
            self.on_load_checkpoint({"state_dict": state_dict, _checkpoints.KEY: handed})
        is_checkpoint = self._resumed.pop("awaits_weights", False)
        if not is_checkpoint and hasattr(self, "head"):
            self._baseline.seal(self)
        result = super().load_state_dict(state_dict, *args, **kwargs)
        self._baseline.seal(self)
        return result

    def configure_callbacks(self) -> Any:
        """Return no callbacks of its own.

        Lightning is about to refuse accumulation under manual optimisation, which this module does itself.
        """
        self._fit = _Fit(self._fit.made)
        if self._has_encoder_weights:
            self._fit.accumulate = self.trainer.accumulate_grad_batches
            self.trainer.accumulate_grad_batches = 1
        return []

    def setup(self, stage: str) -> None:
        if stage == "fit":
            _guards.refuse_corrupting_settings(self.trainer, self)
            if self._has_encoder_weights:
                _guards.refuse_callbacks_for_one_optimizer(self.trainer)
        if self._fit.accumulate > 1:
            self.trainer.accumulate_grad_batches = self._fit.accumulate
        super().setup(stage)

    def configure_optimizers(self) -> Any:
        head = self._head_optimizer()
        if not self._has_encoder_weights:
            return head
        named: dict[str, Tensor] = {
            name: param for name, param in self.named_parameters() if param is not self.head.weight
        }
        adamw = partial(torch.optim.AdamW, lr=settings_of(self).lr, weight_decay=settings_of(self).weight_decay)
        made = EncoderOptimizer(self._make_encoder_optimizer or adamw, named, self._resumed.get("encoder_layout"))
        self._fit.made = made
        return [head, made.optimizer], made.for_lightning()

    def on_fit_start(self) -> None:
        """A resumed run draws the dropout masks and the order that the first would have drawn."""
        states = self._resumed.get("random_states")
        if states is not None and len(states) == self.trainer.world_size:
            set_random_state(states[self.global_rank], self.device)

    def on_train_start(self) -> None:
        run = Run(self.trainer.optimizers[0])
        is_fresh = not run.progress["n_readings"]
        changed = self._resumed.get("changed", ())
        self._resumed = {}
        self._baseline.unseal()
        if is_fresh or changed:
            self._memory.chosen = {}
        if changed and not is_fresh:
            warn(f"The checkpoint was trained with another {', '.join(changed)}. The head starts stage one anew.")
            run.start_over(self._head_optimizer())
        fit = self._fit
        fit.head = HeadFitting(self._parts, Passes(self.trainer, self, self._cohort_loader))
        if self._has_encoder_weights:
            made = fit.made or EncoderOptimizer(lambda _: self.trainer.optimizers[1], {})  # a subclass has made it
            fit.encoder = EncoderTraining(fit.head, made, fit.accumulate)
        if is_fresh and not self._memory.has_learned:
            self._memory.input_names = getattr(self.trainer.datamodule, "feature_names", None)  # type: ignore[attr-defined]
            fit.head.fit_to_inputs()

    @_whole_step
    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The batch's loss. A subclass may return it with another added, and the encoder is trained on the sum.

        Args:
            batch, batch_idx: as Lightning gives them.
        """
        fit = self._fit
        if fit.head is None:  # a subclass's `on_train_start` has not called this one
            CoxModule.on_train_start(self)
        assert fit.head is not None
        if not fit.is_checked:
            fit.is_checked = True
            self._check(batch)
        if fit.encoder is not None and self._parts.is_learning:
            return fit.encoder.begin(batch, batch_idx)
        loss = fit.head.step()
        log_training(self, loss)
        return loss

    def manual_backward(self, loss: Tensor, *args: Any, **kwargs: Any) -> None:
        if self._fit.encoder is not None:
            self._fit.encoder.leave_backward_to(loss)
        super().manual_backward(loss, *args, **kwargs)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self._fit.head is not None:
            self._fit.head.end_batch()

    def on_validation_epoch_start(self) -> None:
        if self._fit.head is not None:
            self._fit.head.catch_up()

    def on_train_epoch_end(self) -> None:
        if settings_of(self).lam is None and self.chosen_lam is not None:
            self.log("lam", self.chosen_lam)
        if self._fit.encoder is not None:
            self._fit.encoder.end_epoch()

    def on_train_end(self) -> None:
        head = self._fit.head
        if head is None:
            return
        head.finish()
        if (sets := head.passes.for_later()) is not None:
            self._reopen_pass = sets[0]
        if self._fit.first_batch is not None:  # attention that starts at 0 hides a leak at first
            self._check_for_leak()
        self._memory.stage = head.optimizer.stage
        self._baseline.seal(self)
        if self._handover.is_due(self.trainer):
            self._handover.send(self._stored())
        self._fit = _Fit(self._fit.made)
        if not any(isinstance(callback, ConvergenceStop) for callback in self.trainer.callbacks):  # type: ignore[attr-defined]
            _guards.warn_if_unfinished(head.optimizer)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Runs after the gradient scaler has unscaled."""
        clip_norm = settings_of(self).clip_norm
        if clip_norm is not None and not isinstance(optimizer, HeadOptimizer):
            nn.utils.clip_grad_norm_(parameters_of(optimizer), clip_norm)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        head = self._fit.head
        is_rescue = sys.exc_info()[0] is not None  # after an error, in which another pass could fail or hang
        with nullcontext() if head is None or is_rescue else head.for_checkpoint(checkpoint["state_dict"]):
            checkpoint[_checkpoints.KEY] = self._stored()
        if not is_rescue:
            own = random_state(self.device)
            checkpoint[_checkpoints.KEY]["random_states"] = gather_objects(own) if self._parts.is_distributed else [own]

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str] | IO[bytes],
        map_location: Forwarded = None,
        *args: Forwarded,
        **kwargs: Forwarded,
    ) -> Self:
        """Load it as Lightning does.

        The baseline hazard is in float64, so a device without that gets the module by the host.

        Args:
            checkpoint_path, map_location, args, kwargs: as in Lightning. An encoder goes among the keywords.
        """
        load: Any = super().load_from_checkpoint
        if isinstance(map_location, str | torch.device) and not has_float64(torch.device(map_location)):
            return load(checkpoint_path, "cpu", *args, **kwargs).float().to(map_location)
        return load(checkpoint_path, map_location, *args, **kwargs)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = _checkpoints.read(checkpoint)
        if "probe" in checkpoint["state_dict"] and self.encoder is None:
            raise ValueError("This checkpoint has an encoder. Pass one of the same architecture as encoder=.")
        if ("head.limits" in checkpoint["state_dict"]) != (settings_of(self).size is not None):
            raise ValueError("Only one of this module and the checkpoint's has a size. Give it to both, or to neither.")
        if not hasattr(self, "head"):
            self._build(len(checkpoint["state_dict"]["head.weight"]) - settings_of(self).n_covariates)
        _checkpoints.restore(stored, self._parts)
        self._resumed = {"awaits_weights": True}
        if (trainer := trainer_of(self)) is not None and trainer.state.fn == "fit":
            before = checkpoint.get("hyper_parameters", {})
            self._resumed["changed"] = [key for key in HEAD_KEYS if key in before and before[key] != self.hparams[key]]
            self._resumed["encoder_layout"] = stored["encoder_layout"]
            self._resumed["random_states"] = stored.get("random_states")

    @property
    def _has_encoder_weights(self) -> bool:
        return self.encoder is not None and any(True for _ in self.encoder.parameters())

    def _head_optimizer(self) -> HeadOptimizer:
        settings = self._parts.head_settings()
        settings["lam"] = settings["lam"] or 0.0  # until it is chosen
        return HeadOptimizer([self.head.weight], history_size=settings_of(self).history_size, **settings)

    def _stored(self) -> dict[str, Any]:
        head = self._fit.head
        made = self._fit.made
        stage = self._memory.stage if head is None else head.optimizer.stage
        return _checkpoints.write(self._parts, stage, copy.deepcopy(made.layout) if made else None)

    def _end_step(self, returned: Any) -> None:
        loss = returned if isinstance(returned, Tensor) else None
        fit = self._fit
        if fit.encoder is not None and fit.encoder.open is not None:
            fit.encoder.end(loss)
        elif loss is not None and loss.requires_grad and fit.head is not None and fit.head.state is Head.STEPPING:
            warn("A loss that training_step adds is trained on only while the encoder learns, and it does not now.")

    def _calibrated_share(self, scored: Scored) -> float:
        head = self._fit.head
        return super()._calibrated_share(scored) if head is None else head.calibrate(scored)

    def _check(self, batch: Any) -> None:
        parts = self._parts
        _guards.warn_of_unnamed_start(self.unpack_batch(batch))
        read = parts.read(batch, with_outcome=False)
        if type(self).forward is not CoxModule.forward:
            _guards.refuse_other_forward(self, partial(parts.scores, read), read)
        if read.mask is not None:
            self._fit.first_batch = read
            self._check_for_leak()

    def _check_for_leak(self) -> None:
        batch = self._fit.first_batch
        assert batch is not None
        with evaluating(self), self.trainer.precision_plugin.forward_context():
            if warn_if_it_looks_ahead(self.encoder, batch.x, batch.mask):
                self._fit.first_batch = None


def _linear_start(encoder: nn.Module | None, settings: Mapping[str, Any]) -> LinearStart:
    if encoder is None:
        raise ValueError("linear_start is for a module with an encoder. Without one, the head is the linear model.")
    return LinearStart(_input_width(encoder), settings["n_covariates"], settings["size"])


def _input_width(encoder: nn.Module | None) -> int:
    """Return a guess, which the data corrects if it is wrong."""
    layers = () if encoder is None else encoder.modules()
    return next((layer.in_features for layer in layers if isinstance(layer, nn.Linear)), 0)
