"""Trainer settings that would silently corrupt a LAMM step, and other ways to a wrong model."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from .._cox.head import CoxHead
from .._deep.batches import Batch, has_unnamed_start
from .._deep.gradient import evaluating
from .._optim.optimizer import TLAMMOptimizer
from .._optim.run import Run
from .._warnings import ConvergenceWarning, warn

_PADDING = (
    "DistributedSampler pads its shards with repeated subjects, who would be counted twice. Use SurvivalDataModule, or "
    "shard the rows yourself with Trainer(use_distributed_sampler=False)."
)
_SAME_FORWARD = 1e-4  # relative


def refuse_corrupting_settings(trainer: Any, module: Any) -> None:
    if trainer.gradient_clip_val:
        raise ValueError(
            "Gradient clipping changes the gradient that TLAMM's backtracking and KKT test rely on. "
            "Remove gradient_clip_val; for CoxModule's encoder, pass clip_norm to the module."
        )
    scheduled = any(type(callback).__name__ == "GradientAccumulationScheduler" for callback in trainer.callbacks)
    if trainer.accumulate_grad_batches != 1 or scheduled:
        raise ValueError(
            "Gradient accumulation mixes gradients of different losses, and TLAMM needs one loss for a whole step. "
            "Set accumulate_grad_batches=1; to accumulate for a network below the head, use CoxModule or SparseHead."
        )
    if module.automatic_optimization and trainer.precision in ("16-mixed", "16-true", "bf16-true"):
        reason = "calls step without its closure" if "mixed" in trainer.precision else "rounds the loss and the times"
        raise ValueError(
            f"precision={trainer.precision!r} {reason}, which TLAMM cannot work with. "
            "Use 32-true, or CoxModule, which keeps the head in float32."
        )


def refuse_autocast_outside_head(trainer: Any, module: Any, optimizer: TLAMMOptimizer) -> None:
    safe = {id(each.weight) for each in module.modules() if isinstance(each, CoxHead)}
    exposed = any(id(param) not in safe for group in optimizer.param_groups for param in group["params"])
    if module.automatic_optimization and trainer.precision == "bf16-mixed" and exposed:
        raise ValueError(
            "Under precision='bf16-mixed', autocast rounds the weights that TLAMM moves and hides its trials. "
            "Give the optimizer only a CoxHead, which stays in float32, or use 32-true."
        )


def loaders_in(loaders: Any) -> list[Any]:
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def refuse_padding(loaders: Any) -> None:
    if any(_pads(loader) for loader in loaders_in(loaders)):
        raise ValueError(_PADDING)


def rows_before_padding(loader: Any, rows: int) -> int | None:
    """Return how many of this rank's rows are its own, or None for all.

    A `DistributedSampler` puts the repeats last.
    """
    if not _pads(loader):
        return None
    sampler = loader.sampler
    own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))
    if rows > sampler.num_samples:  # its items are not single rows
        raise ValueError(_PADDING)
    return own


def _pads(loader: Any) -> bool:
    sampler = getattr(loader, "sampler", None)
    return isinstance(sampler, DistributedSampler) and sampler.total_size > len(sampler.dataset)  # type: ignore[arg-type]


def warn_of_unnamed_start(batch: Any) -> None:
    if has_unnamed_start(batch):
        warn(
            "The batch's item after event and time is taken as start, the time of entry into the risk set. If it is a "
            "weight or an index, that is wrong. A dict with 'x', 'event', 'time' and 'start' or 'weight' says which."
        )


def refuse_callbacks_for_one_optimizer(trainer: Any) -> None:
    """They would fail later, in words that say nothing of the remedy."""
    kinds = {base.__name__ for callback in trainer.callbacks for base in type(callback).__mro__}
    own_module = "train your own LightningModule with the callback SparseHead, where it works"
    if "StochasticWeightAveraging" in kinds:
        raise ValueError(
            "StochasticWeightAveraging needs a module with one optimizer, and CoxModule has one for the head and one "
            f"for the encoder. Use Lightning's WeightAveraging, which gives the same average, or {own_module}."
        )
    if "LearningRateFinder" in kinds:
        raise ValueError(
            "Lightning's learning rate finder (lr_find) needs a module with one optimizer, and CoxModule has one for "
            f"the head and one for the encoder. Compare val_loss at a few values of lr, or {own_module}."
        )


def refuse_other_forward(module: Any, forward: Callable[[], Tensor], batch: Batch) -> None:
    """The head is fitted on `features`, so `forward` must be the head on them, whatever its weights."""
    weight = module.head.weight
    with evaluating(module):
        saved = weight.clone()
        weight.copy_(torch.arange(len(weight)).cos())
        try:
            given = forward().flatten()
            fitted = module.head(module.features(batch.x, batch.mask, covariates=batch.covariates))
            if module.linear_start is not None:
                fitted = (
                    module.linear_start(batch.x, batch.mask, batch.covariates)
                    + module.linear_start.network_share * fitted
                )
        finally:
            weight.copy_(saved)
    if given.shape != fitted.shape or (given - fitted).abs().max() > _SAME_FORWARD * fitted.abs().max():
        raise ValueError(
            f"{type(module).__name__}.forward is not the head on the encoder's features, and only that is fitted. Put "
            "the change in the encoder or in `features`, or give an offset as the batch's 'offset'."
        )


def warn_if_unfinished(optimizer: TLAMMOptimizer) -> None:
    if optimizer.finished:
        return
    run = Run(optimizer)
    if run.progress["drift"] is not None and run.is_empty:
        remedy = "Lower lam, leave it as None, or train for more epochs."
        warn(f"Training ended with an empty head: it uses no feature of the encoder. {remedy}", ConvergenceWarning)
        return
    stuck = not run.in_last_stage and run.stage_is_over and not run.progress["held"]
    remedy = "Add StageSwitch, or lower its patience." if stuck else "Train for more epochs."
    warn(
        f"Training ended before TLAMM converged, in stage {optimizer.stage} with a KKT residual of "
        f"{optimizer.kkt_residual:.2g}. {remedy}",
        ConvergenceWarning,
    )
