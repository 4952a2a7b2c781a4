"""The scikit-learn estimator. Needs the extra: `pip install ".[sklearn]"`."""

from typing import Any

import numpy as np

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted
except ImportError as error:
    raise ImportError("torch_tlamm.sklearn needs scikit-learn. Install it with: pip install scikit-learn") from error

from ._cox.outcome import Outcome, concatenate
from ._features import is_frame
from ._inputs import Array, choice, to_numpy
from ._selection.cv import fit_cv
from ._selection.folds import Folds
from ._selection.ic import fit_ic
from ._selection.single import fit
from ._solver.problem import MAX_ITER, Options
from ._types import Features, Values
from .metrics import concordance_index

__all__ = ["TLAMMCox"]


class TLAMMCox(BaseEstimator):
    """Sparse Cox regression. `y` is scikit-survival's structured array (event, then time) or an `Outcome`.

    Args:
        lam: a number, or None to choose it by `selection`.
        selection: "cv" for `fit_cv` with `folds` and `random_state`, or "ic" for `fit_ic`.
        The rest are as in `torch_tlamm.fit`.

    Attributes:
        model_: the `CoxModel`. coef_, lam_, n_iter_, n_features_in_ and feature_names_in_ are taken from it.
    """

    def __init__(
        self,
        lam: float | None = None,
        *,
        penalty: str = "mcp",
        gamma: float | None = None,
        l1_ratio: float = 1.0,
        penalty_factor: Values | None = None,
        ties: str = "efron",
        standardize: bool = True,
        tol: float = 1e-5,
        max_iter: int = MAX_ITER,
        device: str | None = None,
        selection: str = "cv",
        folds: Folds = 5,
        random_state: int = 0,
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        return tags

    def fit(self, X: Features, y: Outcome | Values, sample_weight: Values | None = None) -> "TLAMMCox":
        outcome = _outcome(y, sample_weight)
        options = {name: value for name, value in self.get_params().items() if name in Options.__annotations__}
        options |= {"device": self.device, "progress": False}
        if self.lam is not None:
            self.model_ = fit(X, outcome, self.lam, **options)
        elif choice("selection", self.selection, ("cv", "ic")) == "cv":
            self.model_ = fit_cv(X, outcome, self.folds, self.random_state, **options)
        else:
            self.model_ = fit_ic(X, outcome, **options)
        self.coef_ = to_numpy(self.model_.coef)
        self.lam_ = self.model_.lam
        self.n_iter_ = self.model_.n_iter
        self.n_features_in_ = len(self.coef_)
        self.__dict__.pop("feature_names_in_", None)
        if self.model_.feature_names is not None:
            self.feature_names_in_ = np.array(self.model_.feature_names, dtype=object)
        return self

    def predict(self, X: Features) -> Array:
        """Risk scores; higher means an earlier event."""
        check_is_fitted(self)
        return to_numpy(self.model_.predict(X))

    def predict_survival(self, X: Features, times: Values, strata: Values | None = None) -> Array:
        """(rows, times) survival probabilities."""
        check_is_fitted(self)
        return to_numpy(self.model_.predict_survival(X, times, strata))

    def score(self, X: Features, y: Outcome | Values, sample_weight: Values | None = None) -> float:
        """Harrell's concordance."""
        return float(concordance_index(self.predict(X), _outcome(y, sample_weight)))


def _outcome(y: Any, weight: Any) -> Outcome:
    if isinstance(y, list) and y and isinstance(y[0], Outcome):  # how scikit-learn's splitters index one
        y = concatenate(y)
    if isinstance(y, Outcome):
        if weight is not None:
            raise ValueError("An Outcome holds its own weights. Pass weight= when building it, not sample_weight.")
        return y
    y = y.to_records(index=False) if is_frame(y) else y
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is None or len(names) != 2:
        raise ValueError("y must be a structured array with two fields, event then time, or a torch_tlamm.Outcome.")
    return Outcome(y[names[0]], y[names[1]], weight=weight)
