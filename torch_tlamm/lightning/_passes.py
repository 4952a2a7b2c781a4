"""Passes over a Trainer's training and validation sets, apart from its loops but through the same batch hooks."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._deep.batches import map_inputs
from .._deep.passes import CohortPass, checksum
from .._deep.randomness import OwnRandomness
from .._deep.training_set import REMEDY, is_shared_among_ranks
from .._devices import has_float64
from .._ranks import world_size
from .._warnings import warn
from ._guards import loaders_in

_BATCH_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def is_distributed(trainer: Any) -> bool:
    """Return whether several ranks train.

    After spawned training, the Trainer in the main process still counts the ranks that are gone.
    """
    return trainer is not None and min(trainer.world_size, world_size()) > 1


def unpacked(module: Any, batch: Any) -> Any:
    """Return the batch as the module's `unpack_batch` gives it, if it has one."""
    return module.unpack_batch(batch) if hasattr(module, "unpack_batch") else batch


class Passes:
    """It lasts for one call of `Trainer.fit`. `cohort_loader` stands in for the training loader, where one is given."""

    def __init__(self, trainer: Any, module: Any, cohort_loader: Iterable[Any] | None) -> None:
        self.trainer = trainer
        self.module = module
        self.cohort_loader = cohort_loader
        self.last: CohortPass | None = None  # over the training set, without augmentation
        self._open: dict[str, tuple[Any, CohortPass]] = {}  # by purpose, with the Trainer's loader that it came from

    @property
    def validation_loader(self) -> Any:
        """The first, or None."""
        loaders = self.trainer.val_dataloaders if self.trainer.enable_validation else None
        return None if loaders is None else next(iter(loaders_in(loaders)), None)

    def training(self) -> Iterator[Any]:
        """Yield this rank's training subjects, once each and without augmentation."""
        loader = self.trainer.train_dataloader
        if self._is_new("training", loader):
            self.last = self._over_training_set(loader)
            if self.cohort_loader is not None:
                self.last = CohortPass(self.cohort_loader, is_shared_among_ranks(loader))
            self.last.warn_if_augmented(REMEDY)
            self._warn_if_hooks_augment(self.last)
            self._open["training"] = loader, self.last
        return through_hooks(self._open["training"][1].batches(), self.trainer, self.module)

    def augmented(self, seed: int) -> Iterator[Any]:
        """Yield the batches as the training loop would give them."""
        loader = self.trainer.train_dataloader
        if self._is_new("augmented", loader):
            self._open["augmented"] = loader, self._over_training_set(loader)
            self._open["augmented"][1].check_repeatable()
        return (_transferred(batch, self.trainer, self.module) for batch in self._open["augmented"][1].batches(seed))

    def validation(self) -> Iterator[Any]:
        loader = self.validation_loader
        if self._is_new("validation", loader):
            limit = self.trainer.limit_val_batches
            self._open["validation"] = (
                loader,
                CohortPass(loader, most_batches=limit if isinstance(limit, int) else None),
            )
            self._open["validation"][1].check_repeatable()
        return through_hooks(self._open["validation"][1].batches(), self.trainer, self.module)

    def for_later(self) -> tuple[Callable[[], CohortPass], Callable[[], CohortPass] | None] | None:
        """Return what opens the training and the validation set again after the fit, without the batches kept here."""
        if self.last is None:
            return None
        training = partial(CohortPass, self.last.loader, most_batches=self.last.most_batches)
        return training, None if self.validation_loader is None else partial(CohortPass, self.validation_loader)

    def close(self) -> None:
        """Let go of any batches that were kept."""
        self._open = {}

    def _is_new(self, purpose: str, loader: Any) -> bool:
        return purpose not in self._open or self._open[purpose][0] is not loader

    def _over_training_set(self, loader: Any) -> CohortPass:
        limits = (self.trainer.limit_train_batches, self.trainer.max_steps)
        most = next((limit for limit in limits if isinstance(limit, int) and limit > 0), None)
        return CohortPass(loader, most_batches=most)

    def _warn_if_hooks_augment(self, source: CohortPass) -> None:
        if not _has_batch_hooks(self.trainer, self.module):
            return
        sums: list[float] = []
        for seed in range(2):
            first = next(source.batches(), None)
            with OwnRandomness(seed):
                sums += map(checksum, through_hooks([] if first is None else [first], self.trainer, self.module))
        if sums and not np.isclose(sums[0], sums[1], equal_nan=True):
            warn(
                "A batch hook gives other values each time, so random augmentation reaches the head and the baseline "
                "hazard. Let it augment only if self.trainer.training."
            )


def through_hooks(batches: Iterable[Any], trainer: Any, module: Any) -> Iterator[Any]:
    """Yield the batches on the module's device.

    The hooks are told that this is not training, so they do not augment.
    """
    for batch in batches:
        if trainer is not None:
            with _not_training(trainer):
                batch = _transferred(batch, trainer, module)
        yield batch


@contextmanager
def _not_training(trainer: Any) -> Iterator[None]:
    stage = trainer.state.stage
    trainer.validating = True
    try:
        yield
    finally:
        trainer.state.stage = stage


def _transferred(batch: Any, trainer: Any, module: Any) -> Any:
    """Return the batch after the hooks. A hook may change its batch in place, so it gets a copy."""
    batch = map_inputs(Tensor.clone if _has_batch_hooks(trainer, module) else Tensor.detach, batch)
    holder = trainer.datamodule if overrides(trainer.datamodule, _BATCH_HOOKS[0]) else module
    batch = holder.on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), 0)
    return trainer.strategy.batch_to_device(batch, module.device)


def _has_batch_hooks(trainer: Any, module: Any) -> bool:
    return any(overrides(holder, hook) for holder in (module, trainer.datamodule) for hook in _BATCH_HOOKS)


def overrides(holder: Any, hook: str) -> bool:
    return holder is not None and not str(getattr(getattr(holder, hook), "__module__", "")).endswith(
        ("core.hooks", "core.module")
    )


def keep_float64_on_the_host(module: Any) -> None:
    """Give the module a hook for that where it is needed, since beside a data module Lightning remarks on any."""
    name = "transfer_batch_to_device"
    is_plain = getattr(type(module), name).__module__.startswith(("pytorch_lightning.", "lightning."))
    if is_plain and not has_float64(module.trainer.strategy.root_device):
        setattr(module, name, transfer_all_but_float64)


def transfer_all_but_float64(batch: Any, device: torch.device, dataloader_idx: int) -> Any:
    """Return the batch on the device.

    On a device without float64, such tensors stay behind: times exact, and inputs until they are narrowed.
    """
    return map_inputs(lambda tensor: tensor if tensor.dtype == torch.float64 else tensor.to(device), batch)
