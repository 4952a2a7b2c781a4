"""The scikit-learn estimator. Needs the extra: `pip install ".[sklearn]"`."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from torch import Tensor

from ._defaults import (
    DEFAULT_FOLDS,
    DEFAULT_L1_RATIO,
    DEFAULT_MAX_ITER,
    DEFAULT_PENALTY,
    DEFAULT_SIZE,
    DEFAULT_TIES,
    DEFAULT_TOL,
)
from ._inputs.types import PenaltyName, Ties

try:
    from sklearn.base import BaseEstimator
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_array, check_is_fitted
except ImportError as error:
    raise ImportError("torch_tlamm.sklearn needs scikit-learn. Install it with: pip install scikit-learn") from error

from ._cox.baseline import all_event_times, cumulative_hazards
from ._cox.outcome import Outcome, columns_of, in_order_of
from ._cox.outcome_edits import concatenate
from ._cox.times import on_the_grid_of
from ._genotypes.genotypes import Genotypes
from ._inputs.checks import Array, to_numpy
from ._inputs.coding import names_and_sources
from ._inputs.features import frame_names, is_frame
from ._inputs.labels import aligned, index_of
from ._inputs.types import ByColumn, Features, Values
from ._matrix.sharded import ColumnShard
from ._model.model import estimate_of
from ._selection.by_name import fit_by_name
from ._selection.folds import Folds
from ._solver.problem import Options
from .metrics import concordance_index

__all__ = ["TLAMMCox"]


class TLAMMCox(SelectorMixin, BaseEstimator):
    """Sparse Cox regression. `y` is scikit-survival's structured array (event, then time) or an `Outcome`.

    For competing events, pass an `Outcome` that marks them. It is also a feature selector, with `get_support` and
    `transform`.

    Args:
        lam: a number, or None to choose it by `selection`.
        selection: "auto" for `fit_auto`, "cv" for `fit_cv`, "ic" for `fit_ic` or "signature" for `fit_signature`.
        folds, size, blocks: as in those.
        random_state: their `seed`.
        penalty, gamma, l1_ratio, penalty_factor, feature_groups: as in `torch_tlamm.fit`.
        ties, standardize, tol, max_iter, device: likewise.

    Attributes:
        model_: the `CoxModel`. coef_, lam_, n_iter_, n_features_in_ and feature_names_in_ are taken from it.

    Examples:
        >>> y = np.rec.fromarrays([outcome.event.numpy(), outcome.time.numpy()], names="event,time")
        >>> estimator = tl.sklearn.TLAMMCox().fit(X[:200].numpy(), y[:200])
        >>> estimator.score(X[200:].numpy(), y[200:]) > 0.8
        True
    """

    def __init__(
        self,
        lam: float | None = None,
        *,
        penalty: PenaltyName = DEFAULT_PENALTY,
        gamma: float | None = None,
        l1_ratio: float = DEFAULT_L1_RATIO,
        penalty_factor: ByColumn | None = None,
        feature_groups: ByColumn | None = None,
        ties: Ties = DEFAULT_TIES,
        standardize: bool = True,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        device: str | None = None,
        selection: Literal["auto", "cv", "ic", "signature"] = "cv",
        folds: Folds = DEFAULT_FOLDS,
        random_state: int = 0,
        size: int | None = DEFAULT_SIZE,
        blocks: ByColumn | None = None,
    ) -> None:
        self.lam = lam
        self.penalty = penalty
        self.gamma = gamma
        self.l1_ratio = l1_ratio
        self.penalty_factor = penalty_factor
        self.ties = ties
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.selection = selection
        self.folds = folds
        self.random_state = random_state
        self.feature_groups = feature_groups
        self.size = size
        self.blocks = blocks

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that an earlier release pickled lacks some members."""
        added = {name: getattr(TLAMMCox(), name) for name in ("feature_groups", "size", "blocks")}
        if "model_" in state and "unique_times_" not in state:
            added["unique_times_"] = all_event_times(state["model_"].baseline)
        super().__setstate__(added | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        return tags

    def fit(self, X: Features, y: Outcome | Values, sample_weight: Values | None = None) -> TLAMMCox:
        """Fit the model.

        Args:
            X: as in `torch_tlamm.fit`.
            y: a structured array or frame of event then time, or an `Outcome`.
            sample_weight: case weights.

        Returns:
            The estimator itself.

        Raises:
            ValueError: if `y` has another form, and as in `torch_tlamm.fit`.
        """
        outcome = _outcome(y, sample_weight)
        X = _checked(X)
        options = {
            name: value for name, value in self.get_params(deep=False).items() if name in Options.__annotations__
        }
        options |= {"device": self.device, "progress": False}
        options |= {"folds": self.folds, "seed": self.random_state, "size": self.size, "blocks": self.blocks}
        self.model_ = fit_by_name(X, outcome, self.selection, self.lam, **options)
        self.coef_ = to_numpy(self.model_.coef)
        self.lam_ = self.model_.lam
        self.n_iter_ = self.model_.n_iter
        self.unique_times_ = np.unique(columns_of(outcome).time)
        self.n_features_in_ = len(X.columns) if is_frame(X) else len(self.coef_)  # type: ignore[union-attr]
        self.__dict__.pop("feature_names_in_", None)
        if is_frame(X):
            self.feature_names_in_ = np.array(frame_names(X), dtype=object)
        return self

    def predict(self, X: Features) -> Array:
        """Return risk scores; higher means an earlier event.

        Args:
            X: as in `CoxModel.predict`.
        """
        check_is_fitted(self)
        return to_numpy(self.model_.predict(self._new(X)))

    def predict_survival(
        self, X: Features, times: Values, strata: Values | None = None, *, given: float | Values | None = None
    ) -> Array:
        """Return (rows, times) survival probabilities.

        Args:
            X, times, strata, given: as in `CoxModel.predict_survival`.
        """
        check_is_fitted(self)
        return to_numpy(self.model_.predict_survival(self._new(X), times, strata, given=given))

    def predict_incidence(
        self, X: Features, times: Values, strata: Values | None = None, *, given: float | Values | None = None
    ) -> Array:
        """Return (rows, times): the probability of the event by each time, allowing for any competing events.

        Args:
            X, times, strata, given: as in `CoxModel.predict_incidence`.
        """
        check_is_fitted(self)
        return to_numpy(self.model_.predict_incidence(self._new(X), times, strata, given=given))

    def predict_survival_function(self, X: Features, return_array: bool = False, strata: Values | None = None) -> Array:
        """A step function of time for each row, as in scikit-survival.

        Args:
            X, strata: as in `CoxModel.predict_survival`.
            return_array: give the (rows, times) values at `unique_times_` instead.
        """
        check_is_fitted(self)
        values = self.predict_survival(X, self.unique_times_, strata)
        return values if return_array else _steps(self.unique_times_, values, before=1.0)

    def predict_cumulative_hazard_function(
        self, X: Features, return_array: bool = False, strata: Values | None = None
    ) -> Array:
        """Minus the log of `predict_survival_function`.

        Args:
            X, return_array, strata: as there.
        """
        scores = self.predict(X).astype(np.float64)
        strata = aligned("strata", strata, index_of(X))
        values = cumulative_hazards(self.model_.baseline, scores, self.unique_times_, strata)
        return values if return_array else _steps(self.unique_times_, values, before=0.0)

    def score(self, X: Features, y: Outcome | Values, sample_weight: Values | None = None) -> float:
        """Return Harrell's concordance, or with competing events Wolbers's.

        Args:
            X, y, sample_weight: as in `fit`.
        """
        return float(concordance_index(self.predict(X), in_order_of(_outcome(y, sample_weight), index_of(X))))

    def _get_support_mask(self) -> Array:
        """Return flags for what is selected, by source column, so a factor counts once."""
        check_is_fitted(self)
        coding = estimate_of(self.model_).coding
        if coding is None:
            return self.coef_ != 0
        return np.isin(self.feature_names_in_, np.array(names_and_sources(coding)[1])[self.coef_ != 0])

    def _new(self, X: Features) -> Features:
        """Return new data, checked.

        A frame and genotypes go by name. Anything else must be as wide as the training data.
        """
        X = _checked(X)
        width = getattr(X, "shape", (0, 0))[1]
        if not (is_frame(X) or isinstance(X, Genotypes)) and width != len(self.coef_):
            raise ValueError(f"X has {width} features, but TLAMMCox is expecting {len(self.coef_)} features as input.")
        return X


class StepFunction:
    """A curve that is level between the times `x`, with the members of scikit-survival's."""

    a = 1.0
    b = 0.0

    def __init__(self, x: Array, y: Array, before: float) -> None:
        self.x = x
        self.y = y
        self.before = before
        self.domain = (0, x[-1])

    def __call__(self, times: Values) -> Any:
        steps = self.x.searchsorted(on_the_grid_of(self.x, to_numpy(times)), "right")
        return np.append(self.before, self.y)[steps]


def _steps(times: Array, values: Array, before: float) -> Array:
    return np.fromiter((StepFunction(times, row, before) for row in values), object, len(values))


def _checked(X: Any) -> Any:
    """Return the inputs, checked with scikit-learn's own errors, for what it knows."""
    if is_frame(X) or isinstance(X, Tensor | ColumnShard | Genotypes | np.ma.MaskedArray):
        return X
    return check_array(X, accept_sparse=["csc", "csr", "coo"], ensure_all_finite=False)


def _outcome(y: Any, weight: Any) -> Outcome:
    if y is None:
        raise ValueError("TLAMMCox requires y to be passed, but the target y is None.")
    if isinstance(y, list) and y and isinstance(y[0], Outcome):  # how scikit-learn's splitters index one
        y = concatenate(y)
    if isinstance(y, Outcome):
        if weight is not None:
            raise ValueError("An Outcome holds its own weights. Pass weight= when building it, not sample_weight.")
        return y
    y = y if is_frame(y) else np.asarray(y)
    names = list(y.columns) if is_frame(y) else y.dtype.names
    if names is None or len(names) != 2:
        raise ValueError("y must be a structured array with two fields, event then time, or a torch_tlamm.Outcome.")
    return Outcome(y[names[0]], y[names[1]], weight=weight)
