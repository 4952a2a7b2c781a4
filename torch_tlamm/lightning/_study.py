"""`cross_validate`: a whole study of a network, scored as `evaluate` scores a linear model."""

from __future__ import annotations

import copy
import hashlib
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from .._assessment.evaluation import Evaluation, Predictions
from .._assessment.landmarks import scored_in, windows_for
from .._assessment.procedure import once_each
from .._assessment.resampling import agreement_of, widening_for
from .._assessment.study import Study, knows_stratum
from .._cox.baseline import BaselineHazard, event_free
from .._cox.outcome import columns_of, restricted
from .._deep.calibration import calibrate
from .._deep.randomness import OwnRandomness
from .._defaults import DEFAULT_FOLDS, DEFAULT_TIES
from .._files import write_atomically
from .._inputs.checks import Array, label_text, number, to_numpy, to_tensor
from .._inputs.types import Forwarded, Keywords, RawBatch, Values
from .._model.model import CoxModel, load
from .._progress import Bar
from .._selection.folds import Folds, assign_folds
from ..metrics._censoring import observed_at
from ._namespaces import LightningDataModule
from ._study_data import StudyData
from ._study_fold import Made, train_fold

PREDICTIONS = "predictions.csv"
_SCORES = "scores.pt"
_HEAD = "head.pt"
_FORMAT_VERSION = 1
_EPOCHS = 20


def cross_validate(
    make_module: Callable[..., torch.nn.Module | Sequence[object]],
    dataset: Dataset[RawBatch] | Sequence[RawBatch] | DataLoader[RawBatch] | LightningDataModule,
    folds: Folds = DEFAULT_FOLDS,
    trainer: Keywords | None = None,
    *,
    groups: Values | None = None,
    val_fraction: float = 0.2,
    times: Values | None = None,
    landmarks: Values | None = None,
    horizon: float | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
    **loader: Forwarded,
) -> Evaluation:
    """Train a module without each of some folds, and score its predictions for that fold.

    Each fold holds out validation subjects from its training ones. They choose the epoch and calibrate the curves. The
    folds' scores are centred and brought to one spread, so that they can be pooled.

    Args:
        make_module: gives a new `CoxModule` or LightningModule, or a module and its callbacks, such as `SparseHead`. If
            it needs an argument, it gets the fold's number. A `ModelCheckpoint` with a `monitor` chooses the epoch.
        dataset: items that collate to batches as for `CoxModule`. It may be a loader or a data module of them.
        folds: how many, or a label for each item, as in `fit_cv`. The items of one "subject" stay together. With the
            same number and seed, `evaluate` deals the same folds.
        trainer: arguments for Lightning's `Trainer`. By default it trains for 20 epochs on one device, without logs.
        groups: a label for each item. A group, such as a hospital, stays in one fold.
        val_fraction: the share of each fold's training subjects that validates.
        times, landmarks, horizon: as in `evaluate`. The last two serve sequence models.
        out: a folder for each fold's best checkpoint, and for predictions.csv with each subject's id, fold, score and
            curve. A study that was interrupted goes on there at its first unfinished fold.
        seed: decides the folds, the starting weights and the order of the batches.
        progress: False silences the bar.
        loader: arguments for the `DataLoader`, such as `collate_fn`, `num_workers` and `batch_size`, which is 64.

    Returns:
        An `Evaluation`, whose `models` are the folds' sparse heads if there are any.

    Raises:
        ValueError: if `out` holds another study, or the module does not give one score for each row.

    Examples:
        >>> from torch_tlamm.lightning import MLP, CoxModule, cross_validate
        >>> rows = list(zip(X.float(), outcome.event, outcome.time))
        >>> def make_module():
        ...     return CoxModule(8, encoder=MLP([40, 8]), size="auto", lr=0.02)
        >>> result = cross_validate(make_module, rows, folds=3, trainer={"max_epochs": 3})
        >>> gain, (lower, upper) = result.compare(tl.evaluate(X, outcome, tl.fit_auto, folds=3))
        >>> result.concordance > 0.7, lower < gain < upper
        (True, True)
    """
    settings = dict(trainer or {})
    settings |= {} if {"max_steps", "max_time"} & set(settings) else {"max_epochs": settings.get("max_epochs", _EPOCHS)}
    shared = settings.pop("callbacks", None) or []
    number("val_fraction", val_fraction, 0, 0.5, above=True)

    def make(fold: int) -> Made:
        made = Made.by(make_module, fold)
        return made._replace(callbacks=made.callbacks + copy.deepcopy(shared if isinstance(shared, list) else [shared]))

    with OwnRandomness(seed):
        data = StudyData(dataset, make(0).module, loader)
    groups = None if groups is None else data.per_row("groups", groups)
    windows = windows_for(data.outcome, times, landmarks, horizon)
    study = Study.of(data.outcome, data.offset, () if windows else times, groups, seed)
    is_labels = np.ndim(folds) == 1 if not isinstance(folds, list | tuple) else np.isscalar(folds[0])  # type: ignore[arg-type]
    assigned = assign_folds(data.outcome, data.per_row("folds", folds) if is_labels else folds, groups, seed)
    n_folds = int(assigned.max()) + 1
    parts = []
    heads = []
    with (
        TemporaryDirectory() if out is None else nullcontext(out) as home,
        once_each(n_folds),
        Bar("cross_validate" if progress else None) as bar,
    ):
        for fold in range(n_folds):
            rest = restricted(data.outcome, assigned != fold)
            validation = (assign_folds(rest, round(1 / val_fraction), groups, seed) == 0) & (assigned != fold)
            training = (assigned != fold) & ~validation
            folder = Path(home, f"fold{fold}").expanduser()
            with OwnRandomness(seed + fold):
                scores = _scores_of_fold(make(fold), data, training, validation, settings, folder)
            parts.append(_Fold(study, scores, training, validation))
            heads += [load(folder / _HEAD)] if (folder / _HEAD).exists() else []
            bar.advance(1, n_folds)
    predicted = _pooled(study, parts, assigned)
    if out is not None:
        _write_predictions(Path(out, PREDICTIONS).expanduser(), data, assigned, predicted, study.times)
    result = study.report(heads, predicted, assigned)
    return scored_in(windows, result, lambda fold, rows: parts[fold].hazard_of(rows)) if windows else result


def _scores_of_fold(
    made: Made, data: StudyData, training: Array, validation: Array, settings: Keywords, folder: Path
) -> Array:
    """Return all rows' scores: those that an earlier run has left in the folder, or else by training."""
    mark = _mark(made, data, training, validation, settings)
    if (folder / _SCORES).exists():
        stored = torch.load(folder / _SCORES, weights_only=True)
        if (stored["version"], stored["mark"]) != (_FORMAT_VERSION, mark):
            raise ValueError(
                f"{folder.parent} holds a study with other data, folds, settings or starting weights. Name another "
                "folder as out, or delete that one."
            )
        return to_numpy(stored["scores"])
    folder.mkdir(parents=True, exist_ok=True)
    scores = train_fold(made, data, training, validation, settings, folder)
    head: CoxModel | None = made.head(data, training)
    if head is not None:
        head.save(folder / _HEAD)
    with write_atomically(folder / _SCORES) as stream:  # last, since it says that the fold is done
        torch.save({"version": _FORMAT_VERSION, "mark": mark, "scores": to_tensor(scores)}, stream)
    return scores


def _mark(made: Made, data: StudyData, training: Array, validation: Array, settings: Keywords) -> str:
    """Return a digest of what decides a fold's result, as far as that can be seen."""

    def plain(values: Any) -> list[Any]:
        return sorted(
            (name, each) for name, each in values.items() if isinstance(each, int | float | str) and name[0] != "_"
        )

    described: list[Any] = [
        repr(made.module),
        *map(plain, (vars(made.module), made.module.hparams, settings, data.options)),
    ]
    described += [(type(each).__name__, plain(vars(each))) for each in made.callbacks] + [data.checksum]
    arrays = (*columns_of(data.outcome)[:2], training, validation)
    return hashlib.sha256(repr(described).encode() + b"".join(each.tobytes() for each in arrays)).hexdigest()


class _Fold:
    """One fold's scores for all rows, calibrated on its validation rows."""

    def __init__(self, study: Study, scores: Array, training: Array, validation: Array) -> None:
        outcome = study.outcome
        offset = np.zeros(len(scores)) if study.offset is None else study.offset
        centred = scores - scores[~training].mean()
        spread = centred[~training].std()
        self.standardised = centred / (spread or 1)
        found = calibrate(
            self.standardised[validation], outcome[validation], outcome[training], DEFAULT_TIES, offset[validation]
        )
        self.slope = found.factor
        log_hazard = self.slope * self.standardised + offset
        baseline = found.baseline
        self.null = np.tile(observed_at(outcome[training | validation], study.times), (len(scores), 1))
        self.curves = self.null.copy()
        self.has_baseline = known = knows_stratum(baseline, outcome)
        if len(study.times) and known.any():
            strata = None if outcome.strata is None else outcome.strata[known]
            self.curves[known] = event_free(baseline, log_hazard[known], study.times, strata)
        self.baseline = baseline
        self.log_hazard = log_hazard

    def hazard_of(self, rows: Array) -> tuple[BaselineHazard, Array]:
        return self.baseline, self.log_hazard[rows]


def _pooled(study: Study, parts: list[_Fold], assigned: Array) -> Predictions:
    """Return the folds' pooled scores.

    A fold's own slope is too rough to rank its rows among the others', so the scores share the median one.
    """
    own = (assigned, np.arange(len(assigned)))
    scores, curves, null, has_baseline = (
        np.array([getattr(part, name) for part in parts]) for name in ("standardised", "curves", "null", "has_baseline")
    )
    pooled = np.median([part.slope for part in parts]) * scores[own] + (0.0 if study.offset is None else study.offset)
    predicted = Predictions(
        pooled, curves[own], null[own], np.zeros(len(pooled), bool), widening_for(agreement_of(scores))
    )
    return study.without_baseline(predicted, ~has_baseline[own])


def _write_predictions(file: Path, data: StudyData, assigned: Array, predicted: Predictions, times: Array) -> None:
    import pandas as pd

    event, time, start = columns_of(data.outcome)[:3]
    columns = {"id": data.ids, "fold": assigned, "start": start, "time": time, "event": event * 1}
    columns["risk_score"] = predicted.scores
    for at, curve in zip(times, predicted.curves.T, strict=True):
        name, values = ("survival", curve) if data.outcome.competing is None else ("incidence", 1 - curve)
        columns[f"{name}_at_{label_text(at)}"] = values
    table = pd.DataFrame({name: values for name, values in columns.items() if values is not None})
    with write_atomically(file) as stream:
        stream.write(table.to_csv(index=False).encode())
