"""One fold of a study: train a module, restore its best epoch, and score every row."""

import inspect
import math
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._cox.slope import fit_slope
from .._deep.batches import read_batch
from .._deep.encoders import output_of, rows_of
from .._deep.gradient import evaluating
from .._deep.randomness import OwnRandomness
from .._inputs.checks import Array, to_numpy
from .._model.model import CoxModel
from .._warnings import muted
from ._module import CoxModule
from ._namespaces import Callback, namespace_of
from ._network import parts_of
from ._passes import overrides, through_hooks, unpacked
from ._sparse_head import SparseHead, has_forward, sparse_scores
from ._study_data import StudyData

BEST = "best.ckpt"
_QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}


class Made(NamedTuple):
    module: Any
    callbacks: list[Any]

    @classmethod
    def by(cls, make_module: Callable[..., Any], fold: int) -> "Made":
        """Call the user's function, with the fold's number if it needs an argument."""
        if isinstance(make_module, torch.nn.Module):
            raise TypeError("cross_validate needs a new module for each fold. Pass a function that makes one.")
        parameters = inspect.signature(make_module).parameters.values()
        needs_fold = any(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
        made = make_module(fold) if needs_fold else make_module()
        module, *rest = made if isinstance(made, tuple | list) else [made]
        if not hasattr(module, "training_step"):
            raise TypeError(f"make_module must give a LightningModule, or one and its callbacks, not {type(module)}.")
        return cls(module, [each for part in rest for each in (part if isinstance(part, list | tuple) else [part])])

    @property
    def sparse_head(self) -> SparseHead | None:
        return next((each for each in self.callbacks if isinstance(each, SparseHead)), None)

    def scores(self, trainer: Any, data: StudyData, rows: Array | None = None) -> Array:
        """Return the flagged rows' log-hazards, without their offset."""
        with evaluating(self.module), trainer.precision_plugin.forward_context(), OwnRandomness(0):
            batches = through_hooks(data.loader(rows), trainer, self.module)
            return data.by_row((to_numpy(self._of_batch(each)).astype(np.float64) for each in batches), rows)

    def _of_batch(self, given: Any) -> torch.Tensor:
        module = self.module
        batch = read_batch(unpacked(module, given), with_outcome=False)
        if (sparse := self.sparse_head) is not None:
            return sparse_scores(sparse, module, batch)
        if isinstance(module, CoxModule):
            return parts_of(module).scores(parts_of(module).without_strays(batch))
        if not has_forward(module):
            raise TypeError(f"Give {type(module).__name__} a forward that maps a batch's 'x' to log-hazards.")
        output = output_of(module, batch.x, batch.mask)
        output = output[0] if isinstance(output, tuple | list) else output
        by_step = batch.mask is not None and output.shape == batch.mask.shape and output.shape[1:] != (1,)
        return rows_of(output[..., None] if by_step else output, batch.mask)

    def head(self, data: StudyData, training: Array) -> CoxModel | None:
        """Return the sparse head, if there is one."""
        if self.sparse_head is not None:
            return self.sparse_head.model
        with muted():
            return self.module.to_model(data.loader(training)) if isinstance(self.module, CoxModule) else None


class _BestEpoch(Callback):
    """Saves the epoch whose scores, once calibrated, have the highest likelihood on the validation rows."""

    def __init__(self, made: Made, data: StudyData, validation: Array, file: Path) -> None:
        self.made = made
        self.data = data
        self.validation = validation
        self.outcome = data.outcome[validation]
        self.file = file
        self.best = -math.inf

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        scores = self.made.scores(trainer, self.data, self.validation)
        offset = None if self.data.offset is None else self.data.offset[self.validation]
        merit = fit_slope(scores, self.outcome, "efron", offset).z if np.isfinite(scores).all() else -math.inf
        if merit >= self.best:
            self.best = merit
            trainer.save_checkpoint(self.file, weights_only=False)


def train_fold(made: Made, data: StudyData, training: Array, validation: Array, settings: Any, folder: Path) -> Array:
    """Return all rows' scores at the best epoch, which a checkpoint callback with a monitor may choose instead."""
    module = made.module
    callbacks = list(made.callbacks)
    savers = [each for each in callbacks if any(base.__name__ == "ModelCheckpoint" for base in type(each).__mro__)]
    chooser = next((each for each in savers if each.monitor is not None), None)
    if chooser is None:
        callbacks.append(_BestEpoch(made, data, validation, folder / BEST))
    defaults = _QUIET | {"devices": 1, "enable_checkpointing": bool(savers)}
    trainer = namespace_of(module).Trainer(**defaults | settings | {"callbacks": callbacks, "default_root_dir": folder})
    if trainer.world_size > 1:
        raise ValueError("cross_validate trains each fold on one device. Leave devices and strategy out of trainer.")
    validates = overrides(module, "validation_step")
    try:
        trainer.fit(module, datamodule=data.for_trainer(training, validation if validates else None))
    except SystemExit:
        if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
            raise KeyboardInterrupt from sys.exc_info()[1]
        raise
    if chooser is not None and chooser.best_model_path:
        shutil.copyfile(chooser.best_model_path, folder / BEST)
    if (folder / BEST).exists():
        _restore(made, folder / BEST)
    module.to(trainer.strategy.root_device)
    scores = made.scores(trainer, data)
    if not np.isfinite(scores).all():
        raise ValueError("The module gives scores that are NaN or infinite. Scale its inputs, or lower its rate.")
    return scores


def _restore(made: Made, file: Path) -> None:
    checkpoint = torch.load(file, map_location="cpu", weights_only=False)  # this process has just written it
    made.module.on_load_checkpoint(checkpoint)
    made.module.load_state_dict(checkpoint["state_dict"])
    if (sparse := made.sparse_head) is not None and sparse.state_key in checkpoint.get("callbacks", {}):
        sparse.load_state_dict(checkpoint["callbacks"][sparse.state_key])
