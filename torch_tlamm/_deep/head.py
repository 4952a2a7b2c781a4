"""`fit_head`: a sparse Cox model on an encoder's features, after any training."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from .._cox.memory import Encoded
from .._inputs.checks import to_numpy
from .._inputs.types import Loader
from .._model.model import CoxModel, rescaled
from .._model.predictor import OVERCONFIDENT_KEY
from .._selection.cv import fit_cv
from .._selection.single import fit, like_fit
from .._solver.problem import Options
from .._warnings import ConvergenceWarning, muted, warn
from .batches import Batch, append_covariates, count_covariates, offset_of, read_batch
from .calibration import brier_scores, calibrate, is_held_out, warn_if_no_better
from .cohort import Rows, all_features
from .encoders import Encoder, as_batch, encode, is_learning, rows_of, warn_if_it_looks_ahead
from .gradient import evaluating
from .imitation import Size, checked_size, imitate_auto, warn_if_small
from .passes import CohortPass
from .patients import join_patients
from .refit import lam_for_moving_features

Sample = tuple[Tensor, Rows]  # features, and the outcome of their rows


@like_fit
def fit_head(
    encoder: nn.Module | Callable[..., Tensor],
    loader: Loader,
    validation: Loader | None = None,
    *,
    size: Size | None = None,
    lam: float | None = None,
    **options: Unpack[Options],
) -> CoxModel:
    """Fit a sparse Cox model on an encoder's features. The encoder is not changed.

    The features are computed in evaluation mode, for each training subject once, whatever the loader's sampler draws.

    Args:
        encoder: maps a batch's "x" to (rows, features). It runs on the device that holds its weights.
        loader: of the training set, without augmentation. Its batches are as for `CoxModule`.
        validation: a loader of subjects that the encoder has not learned from, on which the model is calibrated.
            Without it, the curves of an encoder that was trained on `loader` are overconfident, and warn of that.
        size: the most features in a head that imitates `fit_auto`'s model, or "auto" for as few as reproduce it. Use it
            unless there are thousands of subjects. None selects on the outcome instead, by a penalty.
        lam: that penalty's strength. By default `fit_cv` chooses it.
        options: as in `fit`.

    Returns:
        A `CoxModel` whose X is `encoder(x)`, with any "covariates" of the batches as further, unpenalised columns.

    Raises:
        TypeError: if a batch has no outcome, or the encoder does not give a tensor.

    Examples:
        >>> rows = list(zip(X.float(), outcome.event, outcome.time))
        >>> train, held_out = (torch.utils.data.DataLoader(part, 64) for part in (rows[:200], rows[200:]))
        >>> encoder = torch.nn.Linear(40, 32)
        >>> model = tl.fit_head(encoder, train, validation=held_out, size="auto")
        >>> model.predict_survival(encoder(X[:5].float()), times=[0.5, 1]).shape
        torch.Size([5, 2])
    """

    def sample(source: CohortPass) -> tuple[Sample, int]:
        batches = map(read_batch, source.batches())
        return features_of(batches, lambda batch: encode(encoder, batch.x, batch.mask), encoder, distributed=False)

    size = checked_size(size, lam)
    source = CohortPass(loader)
    source.warn_if_augmented("Pass a loader without augmentation.")
    with evaluating(encoder) if isinstance(encoder, nn.Module) else nullcontext(), torch.no_grad():
        training, n_covariates = sample(source)
        held_out = None if validation is None else sample(CohortPass(validation))[0]
    if size is None and lam is None:
        warn_if_small(training[1].outcome)
    model = head_on(training, n_covariates, lam, False, options, size)
    has_learned = is_learning(encoder) or not isinstance(encoder, nn.Module)
    return calibrated(model, training[1], held_out, has_learned, may_warn=True)


def features_of(
    batches: Iterable[Batch], features: Callable[[Batch], Tensor], encoder: Encoder | None, distributed: bool
) -> tuple[Sample, int]:
    """Return a whole set's features with any covariates after them, and how many of those there are."""
    parts: list[Encoded] = []
    n_covariates = 0
    for batch in batches:
        if not parts:
            warn_if_it_looks_ahead(encoder, batch.x, batch.mask)
            n_covariates = count_covariates(batch)
        values = as_batch(rows_of(features(batch), batch.mask), len(batch.outcome))
        values = append_covariates(values, batch.covariates, n_covariates)
        if values.ndim != 2 or len(values) != len(batch.outcome):
            raise ValueError(
                f"The head needs one row of features for each of a batch's {len(batch.outcome)} outcomes, but the "
                f"encoder gave the shape {tuple(values.shape)}. Pool or flatten them, or give a sequence model's mask."
            )
        parts.append(Encoded(values, batch.outcome, offset_of(batch, len(values)), batch.patients))
    values, rows = join_patients(parts, distributed)
    return (all_features(values, rows), rows), n_covariates


def options_for(training: Sample, n_covariates: int, given: Options) -> Any:
    """Return a fit's options, with the batches' offset and with the covariates unpenalised."""
    features, rows = training
    if given.get("offset") is not None:
        raise ValueError("The rows are read in an order of their own, so give the offset as each batch's 'offset'.")
    options: Any = {**given, "offset": rows.offset}
    if n_covariates:
        factors = given.get("penalty_factor")
        own = np.ones(features.shape[1] - n_covariates) if factors is None else to_numpy(factors)
        options["penalty_factor"] = np.append(own, np.zeros(n_covariates))
    return options


def head_on(
    training: Sample, n_covariates: int, lam: float | None, is_moving: bool, given: Options, size: Size | None = None
) -> CoxModel:
    """Return the fitted head.

    Without a size or a lam, moving features get `lam_for_moving_features`, and others cross-validation's.
    """
    features, rows = training
    options = options_for(training, n_covariates, given)
    if size is not None:
        return imitate_auto(features, rows.outcome, size, options)
    if lam is not None:
        return fit(features, rows.outcome, lam, progress=False, **options)
    if not is_moving:
        return fit_cv(features, rows.outcome, progress=False, **options)
    lam = lam_for_moving_features(features, rows.outcome, options)
    with muted(ConvergenceWarning):
        model = fit(features, rows.outcome, lam, progress=False, **options)
    if model.status == "converged":
        return model
    # Features that separate the events leave SCAD and MCP without an answer. The Lasso always has one.
    return fit(features, rows.outcome, lam, progress=False, **options | {"penalty": "lasso", "gamma": None})


def calibrated(model: CoxModel, training: Rows, held_out: Sample | None, has_learned: bool, may_warn: bool) -> CoxModel:
    """Return the model with its scale and baseline from held-out rows, or else marked as overconfident if it may be."""
    if held_out is None or not is_held_out(held_out[1].outcome, training.outcome):
        if held_out is not None and may_warn:
            warn("The validation data has no events or is the training data, so the curves are not calibrated.")
        if has_learned:
            model.metadata[OVERCONFIDENT_KEY] = True
        return model
    features, rows = held_out
    scores = to_numpy(model.predict(features)).astype(np.float64)
    found = calibrate(scores, rows.outcome, training.outcome, model.ties, rows.offset)
    if may_warn:
        warn_if_no_better(found.slope, brier_scores(found.baseline, found.log_hazard, rows.outcome, training.outcome))
    return rescaled(model, found.factor, found.baseline, training.offset is not None)
