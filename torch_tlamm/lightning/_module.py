"""`CoxModule`: a sparse Cox head, alone or on an encoder."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from .._cox.baseline import BaselineHazard
from .._cox.head import CoxHead, PinnedHead
from .._cox.loss import CoxPartialLikelihood
from .._cox.outcome import Outcome, risk_sets_of
from .._cox.risk_sets import TIES
from .._deep.cohort import Cohort, Rows
from .._deep.gradient import average_gradients, backward_in_chunks, encoder_loss, evaluating
from .._inputs import choice, count, number, to_numpy, to_tensor
from .._optim.optimizer import TLAMMOptimizer
from .._optim.run import Run
from .._penalty.choose import make_penalty
from ..metrics._concordance import count_pairs
from . import _guards
from ._callbacks import ConvergenceStop
from ._data import unpack

_FORMAT_VERSION = 1
_HEAD_KEYS = ("lam", "penalty", "gamma", "l1_ratio", "penalty_factor", "tol")


class CoxModule(LightningModule):
    """Fits a sparse head by TLAMM on the whole cohort's features, and trains an encoder with an ordinary optimizer.

    Without an encoder, or with a frozen one, features are computed once and each batch is one LAMM step on all of them.
    Otherwise each batch is one step of the encoder, and the head is refitted at intervals. It logs `train_loss`, and
    `val_loss` and `val_concordance` (or `test_`) over the whole set.

    Args:
        in_features: the head's width. If None, it is taken from the data module.
        lam: the penalty's strength.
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
        encoder_optimizer: makes another optimizer from the encoder's parameters. It is not saved with the checkpoint.
        clip_norm: clip the encoder's gradient to this norm.
        exact_gradient: take one encoder step an epoch, on the whole cohort's exact gradient at one batch of memory.
        refit_every: batches between refits of the head. It is always refitted at an epoch's end.
        head_steps: the most LAMM steps in a refit.
        warmup_epochs: epochs for which a moving encoder keeps the head in stage one.
        probe_weight: the weight of the dense probe's loss, which gives every feature a gradient.
    """

    head: CoxHead

    def __init__(
        self,
        in_features: int | None = None,
        lam: float | None = None,
        penalty: str = "mcp",
        gamma: float | None = None,
        *,
        encoder: nn.Module | None = None,
        l1_ratio: float = 1.0,
        penalty_factor: Any = None,
        tol: float = 1e-5,
        ties: str = "efron",
        standardize: bool = True,
        lr: float = 1e-3,
        weight_decay: float = 0.01,
        encoder_optimizer: Callable[[Any], torch.optim.Optimizer] | None = None,
        clip_norm: float | None = None,
        exact_gradient: bool = False,
        refit_every: int | None = None,
        head_steps: int = 500,
        warmup_epochs: int = 5,
        probe_weight: float = 0.5,
    ) -> None:
        super().__init__()
        if lam is None:
            raise TypeError("CoxModule needs lam. tl.fit_cv on the features finds a good one.")
        # Plain Python values only, or the checkpoint would not load under weights_only.
        self.save_hyperparameters(
            {
                "in_features": None if in_features is None else count("in_features", in_features),
                "lam": number("lam", lam, 0),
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
            }
        )
        self.automatic_optimization = False
        self.encoder = encoder
        self._make_encoder_optimizer = encoder_optimizer
        self._cohort: Cohort | None = None
        self._fitted: tuple[Tensor, Outcome] | None = None
        self._baseline: BaselineHazard | None = None
        self._held_out: list[tuple[Tensor, Outcome]] = []
        self._stale = False
        if in_features is not None:
            self._build(self.hparams["in_features"])

    @property
    def coef(self) -> Tensor:
        """The head's coefficients on the features' own scale, with exact zeros."""
        return self.head.coef

    @property
    def baseline(self) -> BaselineHazard:
        """The training cohort's baseline hazard, for this module's log-hazards. A checkpoint keeps it."""
        if self._fitted is not None:
            self._baseline = BaselineHazard(*self._fitted, self.hparams["ties"])
            self._fitted = None
        if self._baseline is None:
            raise RuntimeError("The module has no baseline hazard yet. Train it, or load a checkpoint.")
        return self._baseline

    def forward(self, X: Any, mask: Tensor | None = None) -> Tensor:
        """Log-hazards; higher means an earlier event."""
        return self.head(self._features(X, mask))

    def predict_survival(self, X: Any, times: Any, strata: Any = None) -> Tensor:
        """(rows, times) survival probabilities. For histories, see `baseline.survival_along`."""
        with evaluating(self):
            scores = self((X if isinstance(X, Tensor) else to_tensor(to_numpy(X))).to(self.device))
        return self.baseline.survival(scores, times, strata)

    def setup(self, stage: str) -> None:
        if stage == "fit":
            _guards.refuse_corrupting_settings(self.trainer, self)
        if not hasattr(self, "head"):
            data = self.trainer.datamodule  # type: ignore[attr-defined]
            if data is None:
                raise ValueError("Pass in_features to CoxModule, or give the Trainer a data module to take it from.")
            with evaluating(self):
                self._build(self._features(unpack(next(iter(data.train_dataloader())), False)[0][:2], None).shape[-1])

    def configure_optimizers(self) -> Any:
        head = TLAMMOptimizer([self.head.weight], **{key: self.hparams[key] for key in _HEAD_KEYS})
        if not self._encoder_learns:
            return head
        params = [param for param in self.parameters() if param.requires_grad and param is not self.head.weight]
        if self._make_encoder_optimizer is not None:
            return [head, self._make_encoder_optimizer(params)]
        return [head, torch.optim.AdamW(params, self.hparams["lr"], weight_decay=self.hparams["weight_decay"])]

    def on_train_start(self) -> None:
        _guards.refuse_padding(self.trainer.train_dataloader)
        self._cohort = None
        self._stale = not Run(self._optimizer).progress["n_readings"]

    def training_step(self, batch: Any, batch_idx: int) -> None:
        if not self._encoder_learns:
            self._step_head()
            return
        if not Run(self._optimizer).progress["n_readings"]:
            self._refit()
        last = self.trainer.is_last_batch or batch_idx + 1 == self.trainer.num_training_batches
        every = self.hparams["refit_every"]
        if last or not self.hparams["exact_gradient"]:
            self._step_encoder(batch)
        if self._stale and (last or (every and (self.global_step % every == 0))):
            self._refit()

    def on_train_end(self) -> None:
        if self._encoder_learns and self._stale:
            with self.trainer.precision_plugin.forward_context():
                self._refit()
        self._cohort = None
        if not any(isinstance(callback, ConvergenceStop) for callback in self.trainer.callbacks):  # type: ignore[attr-defined]
            _guards.warn_if_unfinished(self._optimizer)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        X, outcome, mask = unpack(batch)
        self._held_out.append((self(X, mask), outcome))

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._log_held_out("val", self.trainer.val_dataloaders)

    def on_test_epoch_end(self) -> None:
        self._log_held_out("test", self.trainer.test_dataloaders)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        X, _, mask = unpack(batch, with_outcome=False)
        return self(X, mask)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trained = self._fitted is not None or self._baseline is not None
        checkpoint["torch_tlamm"] = {
            "version": _FORMAT_VERSION,
            "baseline": self.baseline.state_dict() if trained else None,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("torch_tlamm", {"version": _FORMAT_VERSION, "baseline": None})
        if stored["version"] > _FORMAT_VERSION:
            raise ValueError("This checkpoint is from a newer release. Upgrade torch_tlamm.")
        if "probe" in checkpoint["state_dict"] and self.encoder is None:
            raise ValueError("This checkpoint has an encoder. Pass one of the same architecture as encoder=.")
        if not hasattr(self, "head"):
            self._build(len(checkpoint["state_dict"]["head.weight"]))
        self._fitted = None
        self._baseline = None if stored["baseline"] is None else BaselineHazard.from_state_dict(stored["baseline"])

    @property
    def _optimizer(self) -> TLAMMOptimizer:
        return self.trainer.optimizers[0]  # type: ignore[return-value]

    @property
    def _encoder_learns(self) -> bool:
        return self.encoder is not None and any(param.requires_grad for param in self.encoder.parameters())

    def _build(self, width: int) -> None:
        self.hparams["in_features"] = width
        self.head = PinnedHead(width, self.hparams["standardize"])
        if self.encoder is not None:
            self.probe = nn.Parameter(torch.randn(width) / width)

    def _features(self, X: Any, mask: Tensor | None) -> Tensor:
        if self.encoder is not None:
            weight = next((each for each in self.encoder.parameters() if each.is_floating_point()), None)
            cast = weight is not None and isinstance(X, Tensor) and X.is_floating_point()
            X = self.encoder(X.to(weight.dtype) if cast and weight is not None else X)
        return X if mask is None else X[mask]

    def _encode(self) -> Iterator[tuple[Tensor, Outcome]]:
        """This rank's training features, batch by batch."""
        for batch in self.trainer.train_dataloader or ():
            X, outcome, mask = unpack(batch)
            yield self._features(*self.transfer_batch_to_device((X, mask), self.device, 0)), outcome

    def _rows(self, outcomes: Any) -> Rows:
        return Rows(outcomes, self.trainer.world_size > 1)

    def _cache(self) -> Cohort:
        with evaluating(self):
            chunks, outcomes = zip(*self._encode(), strict=True)
            features = chunks[0] if len(chunks) == 1 else torch.cat(chunks)
            return Cohort(self.head, features, self._rows(outcomes), self.hparams["ties"])

    def _step_head(self) -> None:
        """Steps the bare optimizer, which Lightning's wrapper would hand to the gradient scaler, and counts it."""
        cohort = self._cohort = self._cohort or self._cache()
        wrapper: Any = self.optimizers()
        wrapper._on_before_step()
        self._log_training(self._optimizer.step(*cohort.closures))
        wrapper._on_after_step()
        self._fitted = cohort.log_hazards(), cohort.rows.outcome

    def _refit(self) -> None:
        cohort = self._cache()
        optimizer = self._optimizer
        warming = self.current_epoch < self.hparams["warmup_epochs"]
        Run(optimizer).progress["held"] = warming
        optimizer.reopen()
        for _ in range(self.hparams["head_steps"]):
            before = optimizer.n_steps
            optimizer.step(*cohort.closures)
            if optimizer.finished or optimizer.n_steps == before:
                break
        self._fitted = (cohort.log_hazards(), cohort.rows.outcome)
        self._stale = False

    def _step_encoder(self, batch: Any) -> None:
        assert self.encoder is not None
        optimizer: Any = self.optimizers()[1]  # type: ignore[index]
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        scale = (lambda loss: loss) if scaler is None else scaler.scale

        def loss_of(features: Tensor, outcomes: list[Outcome]) -> Tensor:
            rows = self._rows(outcomes)
            settings = self.hparams
            return encoder_loss(features, rows, self.head, self.probe, settings["probe_weight"], settings["ties"])

        optimizer.zero_grad()
        if self.hparams["exact_gradient"]:
            loss = backward_in_chunks(self.encoder, self._encode, loss_of, scale)
        else:
            X, outcome, mask = unpack(batch)
            scale(loss := loss_of(self._features(X, mask), [outcome])).backward()
        if self.trainer.world_size > 1:  # not through DDP's reducer, which expects one backward over all parameters
            average_gradients(chain.from_iterable(group["params"] for group in optimizer.param_groups))
        optimizer.step()
        self._stale = True
        self._log_training(loss.detach())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Runs after the gradient scaler has unscaled."""
        if self.hparams["clip_norm"] is not None:
            params = chain.from_iterable(group["params"] for group in optimizer.param_groups)
            nn.utils.clip_grad_norm_(params, self.hparams["clip_norm"])

    def _log_training(self, loss: Tensor) -> None:
        self.log("train_loss", loss.float(), batch_size=1)

    def _log_held_out(self, prefix: str, loaders: Any) -> None:
        _guards.refuse_padding(loaders)
        if not self._held_out:
            return
        (scores, outcomes) = zip(*self._held_out, strict=True)
        self._held_out = []
        rows = self._rows(outcomes)
        whole = rows.gather(torch.cat(scores))
        concordant, comparable = count_pairs(to_numpy(whole), risk_sets_of(rows.outcome))
        loss = CoxPartialLikelihood(self.hparams["ties"])(whole, rows.outcome)
        values = {
            f"{prefix}_loss": float(loss),
            f"{prefix}_concordance": concordant / comparable if comparable else torch.nan,
        }
        self.log_dict(values, prog_bar=True, sync_dist=True)
