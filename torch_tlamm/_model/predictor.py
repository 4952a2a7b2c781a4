"""`Predictor`: all that a `CoxModel` says about new rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._cox.baseline import BaselineHazard, calibration_errors_of, curve_limits, with_offset
from .._cox.curve_errors import CurveErrors
from .._cox.outcome import Outcome, in_order_of
from .._devices import has_float64, without_autocast
from .._genotypes import scoring
from .._genotypes.genotypes import Genotypes
from .._inputs import timelines
from .._inputs.checks import Array, finite_vector, listing, refuse_rows, to_numpy, to_tensor, wide_dtype
from .._inputs.coding import names_and_sources
from .._inputs.features import as_values, compressed_columns, frame_names, is_frame, is_sparse, select_columns
from .._inputs.frames import coded_features
from .._inputs.labels import SampleIds, aligned, index_of
from .._inputs.types import Features, Values
from .._warnings import warn
from . import drift, timing, wild
from .records import Estimate, Record

MISSING_OFFSET = "The model was fitted with an offset, and these curves take it as 0. Pass offset=."
OVERCONFIDENT = (
    "These curves are probably overconfident: the head and the baseline hazard were fitted on rows that the encoder "
    "has learned from. Give a validation loader to the Trainer or to fit_head, which calibrates them, or call "
    "recalibrate on a CoxModel with held-out rows."
)
OVERCONFIDENT_KEY = "fitted_on_learned_features"  # in the metadata of a model that has not been calibrated
CAUSE_KEY = "cause"  # in the metadata of one of `fit_causes`' models
_ONE_CAUSE = (
    "This is one cause's model, which treats the other causes as if they did not exist, and so overstates the risk. "
    "Ask all of them together: models.predict_incidence(X, times, cause)."
)
_BLOCK_ELEMENTS = 1 << 22  # of sparse or packed X, made dense at once
_AFTER_SELECTION = (
    "These intervals are not valid after selection: they treat the model's features as chosen beforehand, and ignore "
    "the penalty's shrinkage. For valid ones, recalibrate the model on held-out rows."
)


class Predictor:
    """Risk scores and curves, from a fit's record."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._estimate = record.estimate
        self._dtype: torch.dtype = getattr(torch, record.estimate.dtype)
        self._has_warned = False
        self.feature_names = record.estimate.feature_names

    @property
    def baseline(self) -> BaselineHazard:
        """The training data's baseline hazard, for log-hazards `X @ coef + offset`."""
        return self._record.evidence.baseline

    @property
    def metadata(self) -> dict[str, Any]:
        """A dict of JSON values that is saved with the model. The package keeps some keys of its own there."""
        return self._record.metadata

    def predict(self, X: Features) -> Tensor:
        """Risk scores `X @ coef`; higher means an earlier event. A data frame's columns are matched by name.

        A model of `fit_auto` first holds each feature within its stored limits. Any model warns if a score lies far
        beyond those of its training rows, or if the features seem to be on another scale. See `align`.

        Args:
            X: new rows, in any form that a fit takes. A frame needs only the columns that the model uses.

        Returns:
            A tensor with one score for each row.

        Raises:
            ValueError: if X lacks a selected feature, has a missing value in one, or has a level that the fit never
                saw.

        Examples:
            >>> model = tl.fit_cv(X, outcome)
            >>> torch.allclose(model.predict(X), X @ model.coef)
            True
        """
        parts = []
        has_drifted = False
        for part, columns in _blocks(self, X):
            parts.append(self._scores(_clipped(self._estimate, columns, part), part))
            sample = to_numpy(columns[:: len(columns) // drift.MOST_COMPARED + 1]).astype(np.float64)
            has_drifted |= drift.warn_if_on_another_scale(self._estimate, part, sample)
        scores = reduce(torch.add, parts)
        bad = ~np.isfinite(to_numpy(scores))
        refuse_rows(bad, "A selected feature is NaN or infinite", "Drop those rows or impute the values.")
        if not has_drifted:
            self._warn_if_wild(X, to_numpy(scores))
        return scores

    def predict_survival(
        self,
        X: Features,
        times: Values,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """The probability of no event up to and including each time.

        Args:
            X: as in `predict`.
            times: on the outcome's scale.
            strata: one label, or one for each row, if there were strata.
            offset: each row's, if the fit had one.
            given: a time that the subject is known to have survived, or one for each row. `times` still count from
                the start of follow-up, so survival is 1 up to it.

        Returns:
            (rows, times) probabilities.

        Raises:
            ValueError: if the fit had competing events. Such a model gives `predict_incidence`.

        Examples:
            >>> model = tl.fit_cv(X, outcome)
            >>> at_start = model.predict_survival(X[:3], [1, 2])
            >>> after_one = model.predict_survival(X[:3], [2], given=1)
            >>> torch.allclose(after_one[:, 0] * at_start[:, 0], at_start[:, 1])
            True
        """
        strata, given = by_rows_of_input(X, strata, given)
        return self.baseline.survival(self._log_hazard(X, offset), times, strata, given=given)

    def predict_incidence(
        self,
        X: Features,
        times: Values,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """The cumulative incidence: the probability of the event by each time.

        Args:
            X, times, strata, offset: as in `predict_survival`.
            given: as there. A Fine-Gray model can only be given that its own event has not happened, and warns of
                that. For a subject who is known to be free of all causes, use `fit_causes`.

        Returns:
            (rows, times) probabilities. Without competing events they are one minus survival.

        Examples:
            >>> status = outcome.event * (1 + (X[:, 20] > 0))  # 0 is censored, and 1 and 2 are the causes
            >>> model = tl.fit_cv(X, tl.Outcome(status == 1, outcome.time, competing=status == 2))
            >>> model.predict_incidence(X[:3], [1, 2]).shape
            torch.Size([3, 2])
        """
        if CAUSE_KEY in self.metadata:
            warn(_ONE_CAUSE)
        strata, given = by_rows_of_input(X, strata, given)
        return self.baseline.incidence(self._log_hazard(X, offset), times, strata, given=given)

    def predict_survival_along(
        self,
        X: Features,
        history: Outcome,
        times: Values,
        *,
        offset: Values | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """Survival along histories, where the rows of X are start-stop rows. See `BaselineHazard.survival_along`.

        Args:
            X: as in `predict`.
            history: each row's start, time, stratum and subject.
            times: on the outcome's scale.
            offset: each row's, if the fit had one.
            given: a time that was survived, or one for each subject.

        Returns:
            (subjects, times) probabilities, for subjects in the order of their sorted labels.

        Examples:
            >>> rows, history, _ = tl.data.simulate(200, 12, visits=3)
            >>> tl.fit_cv(rows, history).predict_survival_along(rows, history, [0.5, 1]).shape
            torch.Size([200, 2])
        """
        history = in_order_of(history, index_of(X))
        curves = self.baseline.survival_along(self._log_hazard(X, offset, is_held=False), history, times, given=given)
        timing.warn_if_reading_ahead(history, given, times)
        return curves

    def predict_median(
        self,
        X: Features,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """The median survival time, counted from the start of follow-up.

        Args:
            X, strata, offset, given: as in `predict_survival`.

        Returns:
            (rows,) times, with infinity where the curve stays above one half.

        Examples:
            >>> bool((tl.fit_cv(X, outcome).predict_median(X, given=1) > 1).all())
            True
        """
        strata, given = by_rows_of_input(X, strata, given)
        return self.baseline.median(self._log_hazard(X, offset), strata, given=given)

    def predict_mean(
        self,
        X: Features,
        horizon: float,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """The expected time without an event up to a horizon, known as the restricted mean survival time.

        Args:
            X, strata, offset, given: as in `predict_survival`. The result includes the time that is given.
            horizon: on the outcome's scale. Beyond the fit's last event, the curve is taken to stay level.

        Returns:
            (rows,) times, each the area under the row's survival curve.

        Examples:
            >>> years = tl.fit_cv(X, outcome).predict_mean(X, horizon=2)
            >>> bool(((0 < years) & (years < 2)).all())
            True
        """
        strata, given = by_rows_of_input(X, strata, given)
        return self.baseline.mean(self._log_hazard(X, offset), horizon, strata, given=given)

    def predict_interval(
        self,
        X: Features,
        times: Values,
        level: float = 0.95,
        *,
        strata: Values | None = None,
        offset: Values | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Confidence limits for `predict_survival` at each time, or with competing events for `predict_incidence`.

        For an unpenalised fit they are those of R's `survfit`. After selection they are too narrow, and a warning says
        so. For a model that was calibrated on held-out rows, they are valid for the mean of subjects with this score.

        Args:
            X, times, strata, offset: as in `predict_survival`.
            level: the chance that an interval covers the true value at its time.

        Returns:
            The lower and the upper limits, each (rows, times).

        Raises:
            ValueError: if the model has more features than its events can tell apart, or its file lacks the errors.

        Examples:
            >>> model = tl.fit(X[:, :3], outcome, lam=0)
            >>> lower, upper = model.predict_interval(X[:5, :3], [0.5, 1])
            >>> bool((lower < model.predict_survival(X[:5, :3], [0.5, 1])).all())
            True
        """
        uncertain = None
        if calibration_errors_of(self.baseline) is None:
            uncertain = (self._curve_errors(), to_numpy(selected_features(self, X)).astype(np.float64))
        strata = aligned("strata", strata, index_of(X))
        known = None if offset is None else finite_vector("offset", aligned("offset", offset, index_of(X)))
        return curve_limits(self.baseline, self._log_hazard(X, offset), times, strata, level, known, uncertain)

    def align(self, X: Features, *, standardize: bool | Sequence[str] = False, allow_absent: bool = False) -> Features:
        """Bring another cohort's features to the model's scale, for `predict`, `recalibrate` or `evaluate`.

        Args:
            X: as in `predict`.
            standardize: give features the mean and standard deviation that they had in the fit, as is usual for genes
                from another platform. True does so for all that were penalised and have more than three values; or name
                them. It assumes that both cohorts have a like mix of patients, and hides any real difference.
            allow_absent: give features that X lacks their mean in the fit, with a warning of how much they weigh.

        Returns:
            A data frame of the selected features, or for a model without feature names, a copy of X as an array.

        Raises:
            ValueError: if the absent features carry over half of the model's weight, or there are under 20 rows to
                standardise.

        Examples:
            >>> model = tl.fit_cv(X, outcome)
            >>> other_platform = 5 * X + 8
            >>> torch.allclose(model.predict(model.align(other_platform, standardize=True)), model.predict(X))
            True
        """
        import pandas as pd

        estimate = self._estimate
        names = estimate.selected_names
        is_present = _is_present(self, X) if allow_absent else np.ones(len(names), dtype=bool)
        columns = to_numpy(_reader(self, X, is_present)(slice(None))).astype(np.float64)
        if isinstance(standardize, bool):
            chosen = np.full(len(names), standardize) & (
                True if estimate.is_penalised is None else estimate.is_penalised
            )
        else:
            if unknown := sorted(set(standardize) - set(self.feature_names or names)):
                raise ValueError(f"standardize names {listing(unknown)}, which are not among the model's features.")
            chosen = np.isin(names, list(standardize))
        values = drift.aligned_values(estimate, columns, is_present, chosen)
        if self.feature_names is not None:
            index = index_of(X)
            return pd.DataFrame(values, index.tolist() if isinstance(index, SampleIds) else index, names)
        whole = to_numpy(select_columns(X, np.arange(estimate.n_features), estimate.n_features, None)).astype(
            np.float64
        )
        whole[:, estimate.support] = values
        return whole

    def _warn_if_wild(self, X: Features, scores: Array) -> None:
        estimate = self._estimate
        if estimate.score_range is None or not (flags := wild.is_wild(scores, *estimate.score_range)).any():
            return
        rows = np.flatnonzero(flags)
        values = np.concatenate([to_numpy(columns[rows[0]]) for _, columns in _blocks(self, X)]).astype(np.float64)
        j = np.abs(estimate.values * (values - (0 if estimate.means is None else estimate.means))).argmax()
        low, high = estimate.score_range
        warn(
            f"{estimate.selected_names[j]} is {values[j]:.4g} in row {rows[0]}, whose score of {scores[rows[0]]:.3g} "
            f"is then far beyond the training rows' range of {low:.3g} to {high:.3g}. Such extreme scores, in rows "
            f"{listing(rows)}, are not to be trusted. {wild.REMEDY}"
        )

    def _curve_errors(self) -> CurveErrors:
        errors = self._record.evidence.curve_errors()
        if errors is None or np.isnan(errors.covariance).any():
            raise ValueError(
                "This model has no errors for its curves. Its features are aliased or outnumber its events, or it was "
                "saved without them, as by an earlier release. Fit it again, or recalibrate it on held-out rows."
            )
        if self._record.origin.lam:
            warn(_AFTER_SELECTION)
        return errors

    def _scores(self, columns: Any, part: slice) -> Tensor:
        values = self._estimate.values[part]
        if isinstance(columns, Tensor):
            dtype = wide_dtype(columns.dtype) if columns.is_floating_point() else self._dtype
            dtype = dtype if has_float64(columns.device) else torch.float32
            with without_autocast(columns.device):
                return columns.to(dtype) @ to_tensor(values, columns.device, dtype)
        dtype = torch.float32 if columns.dtype == np.float32 else torch.float64
        return to_tensor(np.einsum("ij,j->i", columns, values), dtype=dtype)

    def _log_hazard(self, X: Features, offset: Any, is_held: bool = True) -> Tensor:
        """Return the log-hazards for the baseline's curves, which may hold each row's values fixed."""
        if is_held:
            timing.warn_if_held_fixed(self.metadata)
        scores = self.predict(X).detach()
        return with_offset(baseline_for_curves(self), scores, self._offset(offset, index_of(X), len(scores)))

    def _offset(self, offset: Any, labels: Any, rows: int) -> Array | None:
        if offset is None and self._estimate.has_offset:
            warn(MISSING_OFFSET)
        return None if offset is None else finite_vector("offset", aligned("offset", offset, labels), rows)


def by_rows_of_input(X: Any, strata: Any, given: Any) -> tuple[Any, Any]:
    """Return the offset and the strata in the order of X's rows, if they have labels."""
    return aligned("strata", strata, index_of(X)), aligned("given", given, index_of(X))


def log_hazard_for_curves(model: Predictor, X: Features, offset: Values | None) -> Tensor:
    return model._log_hazard(X, offset)


def baseline_for_curves(model: Predictor) -> BaselineHazard:
    """Return the baseline. The first call warns if they are likely to be overconfident."""
    if model.metadata.get(OVERCONFIDENT_KEY) and not model._has_warned:
        model._has_warned = True
        warn(OVERCONFIDENT)
    return model.baseline


def selected_features(model: Predictor, X: Features) -> Any:
    """Return (rows, selected features) of new data. A frame may hold a factor itself, or its dummies by name."""
    return _clipped(model._estimate, _reader(model, X)(slice(None)), slice(None))


def _clipped(estimate: Estimate, columns: Any, part: slice) -> Any:
    """Return some selected features within their limits.

    An infinite value stays, since it is an error and not an extreme.
    """
    if estimate.limits is None:
        return columns
    if not isinstance(columns, Tensor):
        limits = estimate.limits[:, part].astype(np.float32 if columns.dtype == np.float32 else np.float64)
        return np.where(np.isinf(columns), columns, np.clip(columns, *limits))
    dtype = wide_dtype(columns.dtype) if columns.is_floating_point() else getattr(torch, estimate.dtype)
    columns = columns.to(dtype)
    return columns.where(columns.isinf(), columns.clamp(*to_tensor(estimate.limits[:, part], columns.device, dtype)))


def with_known_levels(model: Predictor, X: Features) -> Features:
    """Return X with the reference level in place of any that a fold's model has not seen."""
    estimate = model._estimate
    if not _needs_coding(model, X):
        return X
    import pandas as pd

    values = coded_features(X, estimate.coding or [], estimate.support, allow_unseen=True)
    return pd.DataFrame(values, index_of(X), estimate.selected_names)


def _needs_coding(model: Predictor, X: Features, wanted: Array | slice = slice(None)) -> bool:
    estimate = model._estimate
    if not estimate.coding or not is_frame(X):
        return False
    return not set(np.array(estimate.selected_names)[wanted]) <= set(frame_names(X))


def _blocks(model: Predictor, X: Features) -> Iterator[tuple[slice, Any]]:
    """Yield `selected_features` in pieces, where X is far more compact than they would be."""
    read = _reader(model, X)
    size = max(len(model._estimate.support), 1)
    is_compact = isinstance(X, Genotypes | timelines.Timelines) or is_sparse(X)
    step = max(_BLOCK_ELEMENTS // max(np.shape(X)[0], 1), 1) if is_compact else size  # type: ignore[arg-type]
    for part in (slice(begin, begin + step) for begin in range(0, size, step)):
        yield part, read(part)


def _is_present(model: Predictor, X: Features) -> Array:
    """Return a flag for each selected feature that X has. Without names, it must have all."""
    estimate = model._estimate
    names = estimate.selected_names
    if model.feature_names is None or not (is_frame(X) or isinstance(X, Genotypes)):
        return np.ones(len(names), dtype=bool)
    sources = dict(zip(*names_and_sources(estimate.coding or ()), strict=True))
    if isinstance(X, Genotypes):
        known = model.metadata.get(scoring.KEY)
        held = set(X.feature_names)
        return np.array([name in held or scoring.has_variant(X, name, known) for name in names], dtype=bool)
    held = set(frame_names(X))
    return np.array([name in held or sources.get(name) in held for name in names], dtype=bool)


def _reader(model: Predictor, X: Features, wanted: Array | slice = slice(None)) -> Callable[[slice], Any]:
    """Return a function that gives some of the selected features, or of the wanted ones among them."""
    estimate = model._estimate
    support = estimate.support[wanted]
    coding = estimate.coding
    if isinstance(X, Genotypes):
        if model.feature_names is None and X.shape[1] != estimate.n_features:
            raise ValueError(f"X has {X.shape[1]} columns, but the model was fitted on {estimate.n_features}.")
        names = model.feature_names or X.feature_names
        return scoring.ModelColumns(X, [names[j] for j in support], model.metadata.get(scoring.KEY)).read
    if isinstance(X, timelines.Timelines) and model.feature_names is not None:
        chosen = [model.feature_names[j] for j in support]
        return lambda part: timelines.model_columns(X, chosen[part], model.metadata.get(timelines.KEY))
    if coding and _needs_coding(model, X, wanted):
        return lambda part: coded_features(X, coding, support[part])
    values = compressed_columns(as_values(X)) if is_sparse(X) else X
    return lambda part: select_columns(values, support[part], estimate.n_features, model.feature_names)
