"""`CoxModule`: how a sparse Cox head is trained, alone or on an encoder."""

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._cox.baseline import BaselineHazard
from .._cox.risk_sets import TIES
from .._deep.baseline_keeper import BaselineKeeper
from .._deep.cohort import Cohort
from .._deep.gradient import (
    Encoded,
    average_gradients,
    backward_in_chunks,
    encoder_loss,
    join,
    parameters_of,
)
from .._deep.input_penalty import InputPenalty, first_linear, gradient_noise
from .._deep.passes import CohortPass
from .._deep.recent import RecentBatches
from .._deep.refit import HeadSolver, cross_validate
from .._deep.training_set import REMEDY, is_shared_among_ranks
from .._inputs import choice, count, number, to_numpy
from .._model.model import CoxModel
from .._optim.optimizer import TLAMMOptimizer
from .._optim.run import Run
from .._penalty.choose import make_penalty
from .._types import Values
from .._warnings import warn
from . import _checkpoints, _guards
from ._callbacks import ConvergenceStop, reads_this_step
from ._encoder_optimizer import EncoderOptimizer
from ._held_out import HeldOut
from ._network import CoxNetwork

_HEAD_KEYS = ("lam", "penalty", "gamma", "l1_ratio", "penalty_factor", "tol")


@dataclass
class _Fit:
    """What lasts for one call of `Trainer.fit`."""

    is_stale: bool = False  # the encoder has moved since the head was fitted
    is_checked: bool = False
    cohort: Cohort | None = None  # while the features are fixed
    noise: float = 0.0  # of the encoder's last gradient
    solver: HeadSolver | None = None  # of a refit in stage one, until the batch ends
    loader: Any = None  # the training loader that the passes come from
    passes: dict[bool, CohortPass] = field(default_factory=dict)  # with and without augmentation
    recent: RecentBatches = field(default_factory=RecentBatches)


class CoxModule(CoxNetwork):
    """Fits a sparse head by TLAMM on the whole cohort's features, and trains an encoder with an ordinary optimizer.

    Without an encoder, or with a frozen one, features are computed once and each batch is one LAMM step on all of them.
    Otherwise each batch is one step of the encoder, and the head is refitted at intervals. It logs `train_loss`, and
    `val_loss` and `val_concordance` (or `test_`) over the whole set.

    Args:
        in_features: the width of the encoder's output, or of X without one. If None, it is taken from the data module.
        lam: the penalty's strength. If None, fixed features get `fit_cv`'s lam and gamma, and a learning encoder gets
            a fifth of the lam that would empty the head, anew at each refit.
        penalty: "mcp", "scad" or "lasso".
        gamma: as in `TLAMMOptimizer`.
        encoder: maps inputs to (rows, in_features), or with a mask to (subjects, steps, in_features).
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
        input_lam: the strength of a group penalty on each input's weights in the encoder's first linear layer. It
            grows from 0 over `warmup_epochs`, and follows the head's stage. See `input_support`.
    """

    def __init__(
        self,
        in_features: int | None = None,
        lam: float | None = None,
        penalty: str = "mcp",
        gamma: float | None = None,
        *,
        encoder: nn.Module | None = None,
        l1_ratio: float = 1.0,
        penalty_factor: list[float] | Values | None = None,
        tol: float = 1e-5,
        ties: str = "efron",
        standardize: bool = True,
        lr: float = 1e-3,
        weight_decay: float = 0.01,
        encoder_optimizer: Callable[[Iterable[Tensor]], torch.optim.Optimizer | dict[str, Any]] | None = None,
        clip_norm: float | None = None,
        exact_gradient: bool = False,
        refit_every: int | None = None,
        head_steps: int = 500,
        warmup_epochs: int = 5,
        probe_weight: float = 0.5,
        n_covariates: int = 0,
        cohort_loader: Iterable[Any] | None = None,
        input_lam: float | None = None,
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
            }
        )
        self.automatic_optimization = False
        self.encoder = encoder
        self._make_encoder_optimizer = encoder_optimizer
        self._cohort_loader = cohort_loader
        self._baseline = BaselineKeeper(self.hparams["ties"])
        self._held_out = HeldOut(self.hparams["ties"])
        self._chosen: dict[str, Any] = {}  # the head's settings that were left to the module
        self._stage = 2
        self._resumed: dict[str, Any] = {}  # what a checkpoint leaves for the start of training
        self._encoder_optimizer: EncoderOptimizer | None = None
        self._reopen_pass: Callable[[], CohortPass] | None = None  # over the last training set
        self._fit = _Fit()
        if input_lam is not None:
            self.input_penalty = InputPenalty(first_linear(encoder).in_features)
        if in_features is not None:
            self._build(self.hparams["in_features"])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_fit": _Fit(), "_encoder_optimizer": None, "_reopen_pass": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_fit" not in state:
            _checkpoints.migrate_pickle(vars(self), _Fit())

    @property
    def chosen_lam(self) -> float | None:
        """The lam in use: the given one, or the module's choice once training has begun."""
        return self._head_settings()["lam"]

    def to_model(self, loader: Iterable[Any] | None = None) -> CoxModel:
        """The head as a `CoxModel` on `features`, for summaries, plots and saving. The head is solved to the end.

        Args:
            loader: of the training set; by default the one last trained on.
        """
        reopen = self._reopen_pass if loader is None else partial(CohortPass, loader)
        if self.chosen_lam is None or reopen is None:
            raise ValueError("to_model needs a trained module, and after load_from_checkpoint its training loader.")
        cohort = self._cohort(reopen(), self._ranks > 1)
        return HeadSolver(cohort, self._head_settings(), self.hparams["tol"]).model(self.chosen_lam, self._stage)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        is_checkpoint = self._resumed.pop("awaits_weights", False)
        if not is_checkpoint and hasattr(self, "head"):
            self._baseline.seal(self)
        result = super().load_state_dict(state_dict, *args, **kwargs)
        self._baseline.seal(self)
        return result

    def setup(self, stage: str) -> None:
        # Beside any data module, Lightning remarks on this hook of ours as if the user had written it.
        warnings.filterwarnings("ignore", "You have overridden `transfer_batch_to_device` in `LightningModule`")
        if stage == "fit":
            _guards.refuse_corrupting_settings(self.trainer, self)
        if not hasattr(self, "head"):
            self._build(self._width_of_data())

    def configure_optimizers(self) -> Any:
        head = self._head_optimizer()
        named: dict[str, Tensor] = {
            name: param for name, param in self.named_parameters() if param is not self.head.weight
        }
        if self.encoder is None or not any(True for _ in self.encoder.parameters()):
            return head
        adamw = partial(torch.optim.AdamW, lr=self.hparams["lr"], weight_decay=self.hparams["weight_decay"])
        made = EncoderOptimizer(self._make_encoder_optimizer or adamw, named, self._resumed.get("encoder_layout"))
        self._encoder_optimizer = made
        return [head, made.optimizer], made.for_lightning()

    def on_train_start(self) -> None:
        self._fit = _Fit(is_stale=not self._run.progress["n_readings"])
        if self._fit.is_stale:
            self._chosen = {}
        self._baseline.unseal()
        changed = {key: self._head_settings()[key] for key in self._resumed.get("changed", ())}
        self._resumed = {}
        if changed and not self._fit.is_stale:
            self._start_over(changed)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        if not self._fit.is_checked:
            self._fit.is_checked = True
            _guards.warn_of_unnamed_start(self.unpack_batch(batch))
            if type(self).forward is not CoxModule.forward:
                read = self._read(batch, with_outcome=False)._replace(offset=None)
                features = partial(self.features, read.x, read.mask, covariates=read.covariates)
                _guards.refuse_other_forward(self, partial(self._log_hazards, read), features)
        if self._encoder_learns:
            self._train_encoder(batch, batch_idx)
        else:
            self._step_head()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """`StageSwitch` has just seen the refit. If it began stage two, that is taken on the same features."""
        solver = self._fit.solver
        self._fit.solver = None
        if solver is not None and self._optimizer.stage == 2 and not self._run.progress["stage_steps"]:
            self._solve_head(solver)

    def on_train_epoch_end(self) -> None:
        self._fit.recent = RecentBatches()  # so that a run resumed here goes on alike
        if self.hparams["lam"] is None and self.chosen_lam is not None:
            self.log("lam", self.chosen_lam)
        if self._encoder_optimizer and self._encoder_optimizer.schedules and self._encoder_learns:
            self._encoder_optimizer.step_schedulers("epoch", self.current_epoch + 1, self.trainer.callback_metrics)

    def on_train_end(self) -> None:
        if self._encoder_learns and self._fit.is_stale:
            with self.trainer.precision_plugin.forward_context():
                self._refit()
        self._stage = self._run.progress["stage"]
        self._fit = _Fit()
        self._baseline.seal(self)
        if not any(isinstance(callback, ConvergenceStop) for callback in self.trainer.callbacks):  # type: ignore[attr-defined]
            _guards.warn_if_unfinished(self._optimizer)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Runs after the gradient scaler has unscaled."""
        if self.hparams["clip_norm"] is not None:
            nn.utils.clip_grad_norm_(parameters_of(optimizer), self.hparams["clip_norm"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        baseline = self._baseline.baseline_for(self)
        checkpoint[_checkpoints.KEY] = {
            "version": _checkpoints.FORMAT_VERSION,
            "baseline": None if baseline is None else baseline.state_dict(),
            "has_offset": self._baseline.has_offset,
            "stage": self._run.progress["stage"] if self.trainer.optimizers else self._stage,
            "chosen": dict(self._chosen),
            "encoder_layout": copy.deepcopy(self._encoder_optimizer.layout) if self._encoder_optimizer else None,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = _checkpoints.read(checkpoint)
        if "probe" in checkpoint["state_dict"] and self.encoder is None:
            raise ValueError("This checkpoint has an encoder. Pass one of the same architecture as encoder=.")
        if not hasattr(self, "head"):
            self._build(len(checkpoint["state_dict"]["head.weight"]) - self.hparams["n_covariates"])
        baseline = None if stored["baseline"] is None else BaselineHazard.from_state_dict(stored["baseline"])
        self._baseline.keep(baseline, stored["has_offset"])
        self._stage = stored["stage"]
        self._chosen = dict(stored["chosen"]) if self.hparams["lam"] is None else {}
        self._resumed = {"awaits_weights": True}
        if self._trainer is not None and self.trainer.state.fn == "fit":
            before = checkpoint.get("hyper_parameters", {})
            self._resumed["changed"] = [key for key in _HEAD_KEYS if key in before and before[key] != self.hparams[key]]
            self._resumed["encoder_layout"] = stored["encoder_layout"]

    @property
    def _optimizer(self) -> TLAMMOptimizer:
        return self.trainer.optimizers[0]  # type: ignore[return-value]

    @property
    def _run(self) -> Run:
        return Run(self._optimizer)

    @property
    def _encoder_learns(self) -> bool:
        return self.encoder is not None and any(param.requires_grad for param in self.encoder.parameters())

    def _head_settings(self) -> dict[str, Any]:
        """As the optimizer takes them."""
        settings: dict[str, Any] = {key: self.hparams[key] for key in _HEAD_KEYS} | self._chosen
        if self.hparams["n_covariates"] and hasattr(self, "head"):
            factors = settings["penalty_factor"] or [1.0] * self.hparams["in_features"]
            settings["penalty_factor"] = factors + [0.0] * self.hparams["n_covariates"]
        return settings

    def _head_optimizer(self) -> TLAMMOptimizer:
        settings = self._head_settings()
        settings["lam"] = settings["lam"] or 0.0  # until it is chosen
        return TLAMMOptimizer([self.head.weight], **settings)

    def _choose(self, **settings: float | None) -> None:
        self._chosen |= settings
        self._run.settings_of_head.update(settings)

    def _start_over(self, changed: dict[str, Any]) -> None:
        """A resumed run's head takes the module's settings, not the checkpoint's."""
        warn(f"The checkpoint was trained with another {', '.join(changed)}. The head starts stage one anew.")
        self._chosen = {}
        self._run.start_over(self._head_optimizer())
        self._fit.is_stale = True

    def _open_pass(self, augmented: bool = False) -> CohortPass:
        trainer = self.trainer
        limits = (trainer.limit_train_batches, trainer.max_steps)
        most = next((limit for limit in limits if isinstance(limit, int) and limit > 0), None)
        if self._cohort_loader is None or augmented:
            source = CohortPass(trainer.train_dataloader, most_batches=most)
        else:
            source = CohortPass(self._cohort_loader, is_shared_among_ranks(trainer.train_dataloader))
        if not augmented:
            self._reopen_pass = partial(CohortPass, source.loader, most_batches=source.most_batches)
        if not source.check_repeatable() and not augmented:
            warn(
                "The loader gives other values each time, so random augmentation reaches the head and the baseline "
                f"hazard. {REMEDY}"
            )
        return source

    def _training_pass(self, augmented: bool = False) -> CohortPass:
        fit = self._fit
        if fit.loader is not self.trainer.train_dataloader:
            fit.loader = self.trainer.train_dataloader
            fit.passes = {}
        if augmented not in fit.passes:
            fit.passes[augmented] = self._open_pass(augmented)
        return fit.passes[augmented]

    def _step_head(self) -> None:
        """Steps the bare optimizer, which Lightning's wrapper would hand to the gradient scaler, and counts it."""
        fit = self._fit
        if fit.cohort is None:
            fit.cohort = self._cohort(self._training_pass(), self._ranks > 1)
            fit.passes = {}
            if self._run.progress["drift"] is not None:  # the encoder has been frozen part-way
                self._run.reopen_on_fixed_features()
            if self.chosen_lam is None:
                model = cross_validate(fit.cohort, self._head_settings())
                self._choose(lam=model.lam, gamma=model.gamma)
        optimizers: Any = self.optimizers()
        wrapper = optimizers[0] if isinstance(optimizers, list) else optimizers
        wrapper._on_before_step()
        self._log_training(self._optimizer.step(*fit.cohort.closures))
        wrapper._on_after_step()
        self._baseline.estimate_from(fit.cohort.log_hazards(), fit.cohort.rows)

    def _refit(self) -> None:
        with ExitStack() as stack:
            if self.hparams["input_lam"]:
                stack.enter_context(self.input_penalty.measuring(first_linear(self.encoder), self._ranks > 1))
            cohort = self._cohort(self._training_pass(), self._ranks > 1)
        solver = HeadSolver(cohort, self._run.settings_of_head, self._run.settings["tol"])
        if self.hparams["lam"] is None:
            self._choose(lam=solver.lam_for_moving_features)
        self._solve_head(solver)
        self._fit.solver = solver if self._optimizer.stage == 1 else None

    def _solve_head(self, solver: HeadSolver) -> None:
        cohort = solver.cohort
        solver.refit(self._optimizer, self.hparams["head_steps"], self.current_epoch < self.hparams["warmup_epochs"])
        self._baseline.estimate_from(cohort.log_hazards(), cohort.rows)
        self._fit.is_stale = False

    def _train_encoder(self, batch: Any, batch_idx: int) -> None:
        fit = self._fit
        made = self._encoder_optimizer
        if self._run.progress["drift"] is None or self.chosen_lam is None or fit.cohort is not None:
            fit.cohort = None  # if it was there, the encoder has just thawed
            self._refit()
        is_last = self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches
        if is_last or not self.hparams["exact_gradient"]:
            self._step_encoder(batch, is_last)
        if is_last and made:
            made.step_schedulers("epoch", self.current_epoch + 1)
        every = self.hparams["refit_every"]
        if fit.is_stale and (is_last or (every and self.global_step % every == 0)):
            self._refit()

    def _step_encoder(self, batch: Any, is_last: bool) -> None:
        optimizer: Any = self.optimizers()[1]  # type: ignore[index]
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        scale = (lambda loss: loss) if scaler is None else scaler.scale
        made = self._encoder_optimizer
        if made:
            made.adopt_thawed()
        optimizer.zero_grad()
        if self.hparams["exact_gradient"]:
            assert self.encoder is not None
            encode = partial(self._encode_all, self._training_pass(augmented=True), self.current_epoch)
            loss = backward_in_chunks(self.encoder, encode, self._encoder_loss, scale)
        else:
            loss = self._encoder_loss(self._fit.recent.around(self._encoded(batch, may_repeat=True)))
            scale(loss).backward()
        if self._ranks > 1:  # not through DDP's reducer, which expects one backward over all parameters
            average_gradients(parameters_of(optimizer))
        optimizer.step()
        if self.hparams["input_lam"]:
            self._penalise_inputs(optimizer.optimizer)
        self._fit.is_stale = True
        if is_last or (made and made.schedules) or reads_this_step(self.trainer):
            self._log_training(loss.detach())
        if made and made.schedules:
            made.step_schedulers("step", self.global_step)
            made.step_schedulers("step", self.global_step, self.trainer.callback_metrics)

    def _penalise_inputs(self, optimizer: torch.optim.Optimizer) -> None:
        """Inputs that act only together show no gradient at first, so the penalty waits for them to be found."""
        settings = self.hparams
        penalty = make_penalty(settings["penalty"] if self._optimizer.stage == 2 else "lasso", settings["gamma"])
        ramp = min((self.current_epoch + 1) / (settings["warmup_epochs"] + 1), 1.0)
        self.input_penalty.apply_to(
            first_linear(self.encoder), optimizer, penalty, ramp * settings["input_lam"], self._fit.noise
        )

    def _encoder_loss(self, batches: list[Encoded]) -> Tensor:
        features, rows = join(batches, self._ranks > 1, may_repeat=True)
        self._fit.noise = gradient_noise(rows.outcome, 1 if self.hparams["exact_gradient"] else len(batches))
        return encoder_loss(features, rows, self.head, self.probe, self.hparams["probe_weight"], self.hparams["ties"])

    def _log_training(self, loss: Tensor) -> None:
        self.log("train_loss", loss.float(), batch_size=1)
