"""The steps of `CoxModule`'s encoder, for one call of `Trainer.fit`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._cox.memory import Encoded, RecentBatches, most_at_risk
from .._deep.cohort import Rows
from .._deep.gradient import average_gradients, backward_in_chunks, dense_loss, encoder_loss, join, parameters_of
from .._deep.input_penalty import gradient_noise
from .._deep.patients import join_patients
from .._penalty.choose import make_penalty
from ._callbacks import reads_this_step
from ._encoder_optimizer import EncoderOptimizer
from ._head_fitting import Head, HeadFitting
from ._settings import settings_of

_TOO_FEW = 4  # rows at risk; standardised, so few leave the encoder little or no gradient
_REMEMBERED = 63  # batches, for one of so few


@dataclass
class _Open:
    """A batch between `begin` and `end`."""

    loss: Tensor | None  # None where the exact gradient waits for the epoch's last batch
    is_last: bool  # of its epoch
    is_due: bool  # a step follows it
    weight: float  # of its gradient in that step
    global_step: int
    awaits_backward: bool
    takes_returned: bool = True  # what `training_step` returns is to be trained on


class EncoderTraining:
    """`accumulate` is the number of batches in a step."""

    def __init__(self, head: HeadFitting, made: EncoderOptimizer, accumulate: int) -> None:
        self.head = head
        self.module = head.module
        self.trainer = head.passes.trainer
        self.made = made
        self.accumulate = accumulate
        self.recent = RecentBatches(_REMEMBERED)
        self.open: _Open | None = None
        self._noise = 0.0  # of the last gradient
        self._has_gradient = False  # of earlier batches, which wait for their step

    def begin(self, batch: Any, batch_idx: int) -> Tensor:
        """Return the batch's loss, to which a subclass may add before `end`."""
        if self.head.state in (Head.UNFITTED, Head.STEPPING):  # in the second, the encoder has just thawed
            self.head.refit()
        if not self._has_gradient:
            self.made.adopt_thawed()
            self.made.optimizer.zero_grad()
            self._has_gradient = True
        n_batches = self.trainer.num_training_batches
        is_last = self.trainer.is_last_batch or batch_idx + 1 == n_batches
        if settings_of(self.module).exact_gradient:
            loss = self._backward_over_cohort() if is_last else None
            weight = 1 / n_batches if n_batches < float("inf") else 1.0
            self.open = _Open(loss, is_last, is_last, weight, self.trainer.global_step, awaits_backward=False)
            return self.module.head.weight.new_zeros(()) if loss is None else loss
        new = self.head.parts.encoded(batch, may_repeat=True)
        batches = [new] if most_at_risk(new.outcome) > _TOO_FEW else self.recent.around(new)
        loss = self._loss(*join(batches, self.head.parts.is_distributed, may_repeat=True), len(batches))
        is_due = is_last or (batch_idx + 1) % self.accumulate == 0
        self.open = _Open(loss, is_last, is_due, 1 / self.accumulate, self.trainer.global_step, awaits_backward=True)
        return loss

    def leave_backward_to(self, loss: Tensor) -> None:
        """A subclass is about to call `manual_backward` on a loss, so what it returns is only for show."""
        if self.open is None:
            return
        if self.open.loss is not None and self.open.awaits_backward and _includes(loss, self.open.loss):
            self.open.awaits_backward = False
        self._backward(None)
        self.open.takes_returned = False

    def _backward(self, returned: Tensor | None) -> None:
        """Of what `training_step` returned, and of the batch's own loss if that is not a part of it."""
        batch = self.open
        if batch is None:
            return
        total = returned if returned is not None and returned.requires_grad else None
        if batch.awaits_backward and batch.loss is not None and not _includes(total, batch.loss):
            total = batch.loss if total is None else total + batch.loss
        batch.awaits_backward = False
        if total is not None:
            self._scaled(total if batch.weight == 1 else total * batch.weight).backward()

    def end(self, returned: Tensor | None) -> None:
        batch = self.open
        if batch is None:
            return
        self._backward(returned if batch.takes_returned else None)
        self.open = None
        has_stepped = self.trainer.global_step > batch.global_step  # a subclass has done so itself
        if batch.is_due and not has_stepped:
            self._step()
        if batch.is_due or has_stepped:
            self._after_step(batch)
        elif batch.loss is not None and reads_this_step(self.trainer):
            log_training(self.module, batch.loss)

    def end_epoch(self) -> None:
        self.recent = RecentBatches(_REMEMBERED)  # so that a run resumed here goes on alike
        if self.made.schedules and self.head.parts.is_learning:
            self.made.step_schedulers("epoch", self.module.current_epoch + 1, self.trainer.callback_metrics)

    def _step(self) -> None:
        if self.head.parts.is_distributed:  # not through DDP's reducer, which expects one backward over all parameters
            average_gradients(parameters_of(self.made.optimizer))
        wrappers = self.module.optimizers()
        assert isinstance(wrappers, list)  # the head's, then the encoder's
        wrappers[1].step()

    def _after_step(self, batch: _Open) -> None:
        made = self.made
        step = self.trainer.global_step
        self._has_gradient = False
        self.module.head.weight.grad = None  # an added loss may have left one
        if settings_of(self.module).input_lam:
            self._penalise_inputs()
        self.head.state = Head.STALE
        self.head.parts.memory.has_learned = True
        if batch.loss is not None and (batch.is_last or made.schedules or reads_this_step(self.trainer)):
            log_training(self.module, batch.loss)
        if made.schedules:
            made.step_schedulers("step", step)
            made.step_schedulers("step", step, self.trainer.callback_metrics)
        if batch.is_last:
            made.step_schedulers("epoch", self.module.current_epoch + 1)
        every = settings_of(self.module).refit_every
        if batch.is_last or (every and step % every == 0):
            self.head.refit()

    def _backward_over_cohort(self) -> Tensor:
        parts = self.head.parts

        def encode() -> Iterator[Encoded]:
            return map(parts.encoded, self.head.passes.augmented(self.module.current_epoch))

        def loss_of(batches: list[Encoded]) -> Tensor:
            return self._loss(*join_patients(batches, parts.is_distributed), 1)

        return backward_in_chunks(parts.encoder, encode, loss_of, self._scaled)

    def _loss(self, features: Tensor, rows: Rows, n_batches: int) -> Tensor:
        """Return the loss of so many batches' rows, of which one learns."""
        module = self.module
        self._noise = gradient_noise(rows.outcome, n_batches) / self.accumulate**0.5
        if settings_of(module).size is not None:
            return dense_loss(
                features, rows, module.head, module.probe, settings_of(module).n_covariates, settings_of(module).ties
            )
        return encoder_loss(
            features, rows, module.head, module.probe, settings_of(module).probe_weight, settings_of(module).ties
        )

    def _scaled(self, loss: Tensor) -> Tensor:
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        return loss if scaler is None else scaler.scale(loss)

    def _penalise_inputs(self) -> None:
        """Inputs that act only together show no gradient at first, so the penalty waits for them to be found."""
        module = self.module
        settings = settings_of(module)
        penalty = make_penalty(settings.penalty if self.head.optimizer.stage == 2 else "lasso", settings.gamma)
        ramp = min((module.current_epoch + 1) / (settings.warmup_epochs + 1), 1.0)
        lam = ramp * (settings.input_lam or 0.0)
        for layer, own in self.head.input_penalties():
            own.apply_to(layer, self.made.optimizer, penalty, lam, self._noise)


def log_training(module: Any, loss: Tensor) -> None:
    module.log("train_loss", loss.detach().float(), batch_size=1)


def _includes(total: Tensor | None, part: Tensor) -> bool:
    if total is None or total is part:
        return total is part
    return torch.autograd.grad(total.sum(), part, allow_unused=True, retain_graph=True)[0] is not None
