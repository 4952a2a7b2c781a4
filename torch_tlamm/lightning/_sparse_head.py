"""`SparseHead`: a sparse Cox head for a LightningModule that the user already has."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from .._cox.baseline import for_other_scores
from .._deep.batches import Batch, read_batch
from .._deep.cohort import of_living_units
from .._deep.encoders import encode, is_learning, output_of, prepared, rows_of
from .._deep.gradient import evaluating
from .._deep.head import Sample, calibrated, features_of, head_on, options_for
from .._deep.imitation import Size, checked_size, imitate_scores, warn_if_small
from .._deep.passes import CohortPass
from .._deep.predictions import prediction_table
from .._deep.weights import Fingerprint, fingerprint, has_moved, holding
from .._devices import CPU
from .._inputs.checks import number
from .._inputs.types import Loader, State, Values
from .._model import storage
from .._model.model import CoxModel, estimate_of, state_of
from .._model.predictor import baseline_for_curves
from .._selection.keywords import refuse_unknown_keywords
from .._solver.problem import Options
from .._warnings import warn
from . import _guards
from ._export import Route, export_with_head, find_route
from ._handover import Handover
from ._namespaces import Callback, trainer_of
from ._passes import Passes, is_distributed, keep_float64_on_the_host, through_hooks, unpacked

if TYPE_CHECKING:
    import pandas as pd

_FORMAT_VERSION = 2  # format 1 has no size or route
_SAME = 1e-2  # relative; features in half precision differ by less


class SparseHead(Callback):
    """Gives your own LightningModule a sparse Cox head, with calibrated curves. Its dense head trains as before.

    Before each validation and checkpoint, and when training ends, it fits a sparse model on the whole training set's
    features and calibrates it on the first validation loader. During validation, test and prediction, that model's
    scores replace the dense head's output. A checkpoint keeps it.

    The features are what `head` receives when the module's `forward` runs on a batch's "x", or without a `forward`,
    the encoder's output. Batches are as for `CoxModule`, and the module may likewise have a method `unpack_batch`.

    Args:
        encoder: the name of the module's attribute that makes the features. It may be dotted.
        head: the name of the one that turns them into one log-hazard for each row.
        size: the most features in a sparse head that imitates your dense one, or "auto" for as few as reproduce it.
            Use it unless there are thousands of subjects. None selects on the outcome instead, by a penalty.
        lam: that penalty's strength. By default as in `CoxModule`.
        cohort_loader: the training set without augmentation, as in `CoxModule`.
        options: as in `fit`.

    Raises:
        ValueError: in training, if the module has no such attributes, or its head gets other features than can be
            found.

    Examples:
        >>> callback = tl.lightning.SparseHead(encoder="backbone", head="fc", size="auto")
        >>> callback.state_key
        'SparseHead(fc)'
    """

    size: Size | None = None
    _route: Route | None = None  # by which an exported copy gets the features
    _module: nn.Module | None = None  # the last that it was attached to
    _reopen: tuple[Callable[[], CohortPass], Callable[[], CohortPass] | None] | None = None  # training and validation

    def __init__(
        self,
        encoder: str = "encoder",
        head: str = "head",
        *,
        size: Size | None = None,
        lam: float | None = None,
        cohort_loader: Loader | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not isinstance(encoder, str) or not isinstance(head, str):
            raise TypeError('SparseHead takes the names of two attributes, such as encoder="backbone", head="fc".')
        refuse_unknown_keywords(
            "SparseHead", options, {"encoder", "head", "size", "lam", "cohort_loader", *Options.__annotations__}
        )
        self.encoder = encoder
        self.head = head
        self.lam = None if lam is None else number("lam", lam, 0)
        self.size = checked_size(size, lam)
        self.cohort_loader = cohort_loader
        self.options = options
        self._model: CoxModel | None = None
        self._fitted_to: Fingerprint | None = None
        self._is_stale = False  # the encoder has taken a step since
        self._has_learned = False
        self._passes: Passes | None = None  # while training
        self._hooks: list[Any] = []  # on the dense head
        self._calibrate: Callable[..., CoxModel] | None = None  # the last fit, once more
        self._handover = Handover()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_passes": None, "_hooks": [], "_calibrate": None, "_module": None, "_reopen": None}

    @property
    def state_key(self) -> str:
        return f"SparseHead({self.head})"

    @property
    def model(self) -> CoxModel:
        """The sparse head, as a `CoxModel` on the features."""
        if (handed := self._handover.receive()) is not None:
            self.load_state_dict(handed)
        if self._model is None:
            raise RuntimeError(
                "SparseHead has no model yet. Train with it, pass ckpt_path= to a Trainer that has it, or use "
                "SparseHead.load_from_checkpoint."
            )
        return self._model

    @classmethod
    def load_from_checkpoint(cls, file: str | os.PathLike[str]) -> SparseHead:
        """Return the callback that a checkpoint was saved with, for the module that is loaded from the same file.

        Args:
            file: the checkpoint's path. No code in it is run.
        """
        states = torch.load(file, map_location="cpu", weights_only=True).get("callbacks", {})
        found = [state for key, state in states.items() if key.startswith("SparseHead(")]
        if len(found) != 1:
            raise ValueError(f"{file} holds {len(found)} sparse heads, not one. Save it with save_weights_only=False.")
        callback = cls(found[0]["encoder"], found[0]["head"], size=found[0].get("size"))
        callback.load_state_dict(found[0])
        return callback

    def predict_table(self, module: nn.Module, loader: Loader, times: Values | None = None) -> pd.DataFrame:
        """Return risk scores and curves for all subjects of a loader, in a data frame.

        The scores are less the training subjects' mean, so that those of several folds can be pooled.

        Args:
            module: the one that was trained.
            loader, times: as in `CoxModule.predict_table`.
        """
        self._catch_up(module)
        model = self.model
        centre = estimate_of(model).mean_score
        batches = map(partial(unpacked, module), through_hooks(loader, trainer_of(module), module))

        def score(batch: Batch) -> Tensor:
            return sparse_scores(self, module, batch) - centre

        baseline = None if times is None else for_other_scores(baseline_for_curves(model), 1.0, -centre)
        with evaluating(module):
            return prediction_table(batches, score, baseline, times)

    def export(self, times: Values, stratum: Values | None = None, *, module: nn.Module | None = None) -> nn.Module:
        """A plain module that gives `predict_table`'s scores and curves, as `CoxModule.export` does.

        Args:
            times, stratum: as there.
            module: the one that was trained, if this callback was loaded from a checkpoint.

        Raises:
            ValueError: if the module's `forward` neither hands the encoder's output to the head, nor returns the
                head's.
        """
        module = self._module if module is None else module
        if module is None:
            raise ValueError("This SparseHead has not met its module. Pass it as module=.")
        self._catch_up(module)
        route = self._route or (None if has_forward(module) else "encoder")
        return export_with_head(module, self.encoder, self.head, route, self.model, times, stratum)

    def state_dict(self) -> State:
        model = None if self._model is None else state_of(self._model)
        names = {"encoder": self.encoder, "head": self.head, "size": self.size, "route": self._route}
        return {"version": _FORMAT_VERSION, **names, "has_learned": self._has_learned, "model": model}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["version"] > _FORMAT_VERSION:
            raise ValueError("This checkpoint's SparseHead state is from a newer release. Upgrade torch_tlamm.")
        self._model = None if state_dict["model"] is None else CoxModel(storage.from_state(state_dict["model"]))
        self._has_learned = state_dict["has_learned"]
        self._route = state_dict.get("route")
        self._fitted_to = None
        self._is_stale = False

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        for name in (self.encoder, self.head):
            _part(pl_module, name)
        keep_float64_on_the_host(pl_module)
        self._module = pl_module

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        """It goes after the callbacks that average weights, which put those in place in the hooks that it uses."""
        places = [place for place, callback in enumerate(trainer.callbacks) if _averages_weights(callback)]
        if places and trainer.callbacks.index(self) < places[-1]:
            others = [callback for callback in trainer.callbacks if callback is not self]
            trainer.callbacks = [*others[: places[-1]], self, *others[places[-1] :]]

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self._passes = Passes(trainer, pl_module, self.cohort_loader)
        self._fitted_to = None

    def on_train_batch_start(self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if self._fitted_to is None and not self._is_stale:  # a batch that cannot be read is refused at once
            _guards.warn_of_unnamed_start(unpacked(pl_module, batch))
            read_batch(unpacked(pl_module, batch), may_repeat=True)
        learns = is_learning(_part(pl_module, self.encoder))
        self._is_stale |= learns or self._fitted_to is None or self.size is not None
        self._has_learned |= learns

    def on_validation_batch_start(self, trainer: Any, pl_module: Any, batch: Any, *_: Any, **__: Any) -> None:
        if not self._hooks and not trainer.sanity_checking:
            self._catch_up(pl_module)
            self._put_in_place(trainer, pl_module, batch)

    on_test_batch_start = on_predict_batch_start = on_validation_batch_start  # type: ignore[assignment]

    def on_validation_end(self, trainer: Any, pl_module: Any, *_: Any) -> None:
        for hook in self._hooks:
            hook.remove()
        self._hooks = []

    on_test_end = on_predict_end = on_validation_end  # type: ignore[assignment]

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self.on_validation_end(trainer, pl_module)
        self._passes = None

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        self._catch_up(pl_module)
        if self._calibrate is not None:
            self._calibrate(may_warn=True)
        self._reopen = None if self._passes is None else self._passes.for_later()
        self._passes = self._calibrate = None
        if self._handover.is_due(trainer):
            self._handover.send(self.state_dict())

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        if sys.exc_info()[0] is None:  # after an error, another pass could fail or hang
            with holding(pl_module, checkpoint["state_dict"]):
                self._catch_up(pl_module)
        checkpoint.setdefault("callbacks", {})[self.state_key] = self.state_dict()

    def _catch_up(self, module: nn.Module) -> None:
        """Fit the model anew if it belongs to other weights, as it does once the best epoch's alone are restored."""
        ignored = self.head if self.size is None else None
        passes = self._passes
        if passes is None and self._fitted_to is None:  # it was loaded, and is taken to belong to these weights
            self._fitted_to = fingerprint(module, ignored)
        if not self._is_stale and not has_moved(module, self._fitted_to, ignored, roughly=passes is None):
            return
        if passes is not None:
            with passes.trainer.precision_plugin.forward_context():
                self._fit(module, passes.training(), None if passes.validation_loader is None else passes.validation())
        elif self._reopen is not None:
            sets = (each and through_hooks(each().batches(), trainer_of(module), module) for each in self._reopen)
            self._fit(module, *sets)  # type: ignore[arg-type]
        else:
            warn("SparseHead was fitted for other weights than the module has. Load both from one full checkpoint.")
        self._fitted_to = fingerprint(module, ignored)
        self._is_stale = False

    def _fit(self, module: nn.Module, batches: Iterable[Any], validation: Iterable[Any] | None) -> None:
        first = next(batches := iter(batches))
        with evaluating(module):
            (features, rows), _ = self._sample(module, chain([first], batches))
            held_out = None if validation is None else self._sample(module, validation)[0]
            batch = read_batch(unpacked(module, first), with_outcome=False)
            self._route = find_route(module, self.encoder, self.head, batch) if has_forward(module) else "encoder"
            training = (of_living_units(features) if self._has_learned else features), rows
            if self.size is None:
                fitted = head_on(training, 0, self.lam, self._has_learned, self.options)
            else:
                head = _part(module, self.head)
                scores = head.forward(prepared(head, features, CPU)).flatten()  # past the hook that stands in for it
                options = options_for(training, 0, self.options)
                fitted = imitate_scores(training[0], rows.outcome, scores, self.size, options)
        if self.size is None and self.lam is None and self._model is None:
            warn_if_small(rows.outcome)
        self._calibrate = partial(calibrated, fitted, rows, held_out, self._has_learned)
        self._model = self._calibrate(may_warn=False)

    def _sample(self, module: nn.Module, batches: Iterable[Any]) -> tuple[Sample, int]:
        """Return the features. Covariates are among the features if the module hands them to its head."""
        read = (read_batch(unpacked(module, batch))._replace(covariates=None) for batch in batches)

        def encoder(x: Any, mask: Any = None) -> Tensor:
            return self._features(module, Batch(x, mask=mask))

        return features_of(read, partial(self._features, module), encoder, is_distributed(trainer_of(module)))

    def _features(self, module: nn.Module, batch: Batch) -> Tensor:
        encoder = _part(module, self.encoder)
        if not has_forward(module):
            return encode(encoder, batch.x, batch.mask)
        given: list[Tensor] = []
        with _part(module, self.head).register_forward_pre_hook(lambda _, inputs: given.append(inputs[0])):
            output_of(module, batch.x, batch.mask)
        return given[0] if given else encode(encoder, batch.x, batch.mask)

    def _put_in_place(self, trainer: Any, module: nn.Module, batch: Any) -> None:
        model = self.model
        centre = 0.0 if self.size is None else estimate_of(model).mean_score
        with evaluating(module), trainer.precision_plugin.forward_context():
            expected = [self._features(module, read_batch(unpacked(module, batch), with_outcome=False))]

        def replace(_: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> Tensor:
            if expected:
                self._refuse_other_features(expected.pop(), inputs[0], output)
            return (_scores(model, inputs[0]) - centre).view(output.shape)

        self._hooks = [_part(module, self.head).register_forward_hook(replace)]

    def _refuse_other_features(self, expected: Tensor, given: Tensor, output: Tensor) -> None:
        if output.numel() != given[..., 0].numel():
            raise ValueError(f"{self.head} must give one log-hazard for each row, but gives {tuple(output.shape)}.")
        if given.shape != expected.shape:
            is_same = given.shape[-1] == expected.shape[-1]  # the step has picked rows
        else:
            is_same = bool((given - expected).abs().max() <= _SAME * expected.abs().max())
        if not is_same:
            raise ValueError(
                f"In this step {self.head} gets other features than those that SparseHead has fitted, which come from "
                f"running forward, or else {self.encoder}, on the batch's 'x'. Move what the step does before the head "
                "into the module's forward, or into a method unpack_batch."
            )


def sparse_scores(callback: SparseHead, module: nn.Module, batch: Batch) -> Tensor:
    """Return the sparse head's scores for a batch, at the module's present weights."""
    callback._catch_up(module)
    return _scores(callback.model, rows_of(callback._features(module, batch), batch.mask))


def _part(module: nn.Module, name: str) -> nn.Module:
    try:
        return module.get_submodule(name)
    except AttributeError:
        parts = ", ".join(name for name, _ in module.named_children())
        raise ValueError(f"{type(module).__name__} has no part {name!r}. Give SparseHead two of: {parts}.") from None


def _averages_weights(callback: Any) -> bool:
    return any(base.__name__.endswith("WeightAveraging") for base in type(callback).__mro__)


def has_forward(module: nn.Module) -> bool:
    return not str(module.forward.__module__).startswith(("pytorch_lightning.", "lightning.", "torch.nn."))


def _scores(model: CoxModel, features: Tensor) -> Tensor:
    """Return the scores for (..., features)."""
    return model.predict(features.reshape(-1, features.shape[-1])).view(features.shape[:-1])
