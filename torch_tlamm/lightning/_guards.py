"""Trainer settings that would silently corrupt a LAMM step or count a subject twice."""

from typing import Any

from torch.utils.data import DistributedSampler

from .._cox.head import CoxHead
from .._optim.optimizer import TLAMMOptimizer
from .._optim.run import Run
from .._warnings import ConvergenceWarning, warn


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
            "Set accumulate_grad_batches=1; for CoxModule's encoder, use exact_gradient=True."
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


def refuse_padding(loaders: Any) -> None:
    for loader in loaders if isinstance(loaders, list | tuple) else [loaders]:
        sampler = getattr(loader, "sampler", None)
        if isinstance(sampler, DistributedSampler) and sampler.total_size > len(sampler.dataset):  # type: ignore[arg-type]
            raise ValueError(
                "DistributedSampler pads its shards with repeated subjects, who would be counted twice. Use "
                "SurvivalDataModule, or shard the rows yourself with Trainer(use_distributed_sampler=False)."
            )


def warn_if_unfinished(optimizer: TLAMMOptimizer) -> None:
    if not optimizer.finished:
        stuck = (
            not Run(optimizer).in_last_stage and Run(optimizer).stage_is_over and not Run(optimizer).progress["held"]
        )
        remedy = "Add StageSwitch, or lower its patience." if stuck else "Train for more epochs."
        warn(
            f"Training ended before TLAMM converged, in stage {optimizer.stage} with a KKT residual of "
            f"{optimizer.kkt_residual:.2g}. {remedy}",
            ConvergenceWarning,
        )
