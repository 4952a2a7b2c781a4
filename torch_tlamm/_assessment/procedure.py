"""Repeat a way of fitting without each of some folds."""

import inspect
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._cox.outcome import Outcome, restricted
from .._inputs.checks import Array
from .._inputs.rows import select_rows
from .._model.causes import CauseModels
from .._model.model import CoxModel
from .._progress import Bar
from .._selection.auto import fit_auto
from .._selection.cv import fit_cv
from .._selection.ic import fit_ic
from .._selection.signature import fit_signature
from .._selection.single import fit
from .._warnings import ConvergenceWarning, EmptyModelWarning, collected, muted, warn
from .causes import fit_both_causes

_EVENTS_A_COLUMN = 5  # with fewer, an unpenalised model of the clinical columns would be too easy to beat
_RIDGE_LAMS = np.geomspace(100, 0.001, 21)  # on standardised columns, from almost no model to almost no penalty


@contextmanager
def once_each(n_folds: int) -> Iterator[None]:
    """Give each warning from so many outer folds once, at the end."""
    with collected() as caught:
        yield
    for (message, category), times in Counter(caught).items():
        is_counted = category is EmptyModelWarning or times < n_folds
        warn(f"In {times} of {n_folds} outer folds: {message}" if is_counted else message, category)


class FoldFitter:
    """`by_row` are options with a value for each row. `optional` ones go only to a method that takes them."""

    def __init__(self, method: Any, by_row: dict[str, Any], optional: dict[str, Any], options: dict[str, Any]) -> None:
        if not callable(method):
            raise TypeError(f"method must be a fit such as tl.fit_cv, or a fitted model, got {method!r}.")
        takes = set(inspect.signature(method).parameters) - set(getattr(method, "keywords", ()))
        self.method = method
        self.label = "evaluate" if optional["progress"] else None
        self.by_row = {name: values for name, values in by_row.items() if values is not None}
        if "groups" not in takes:
            self.by_row.pop("groups", None)
        self.options = {name: value for name, value in optional.items() if name in takes} | options
        # These treat a row of weight 0 as absent, which spares a copy of X.
        self.takes_weights = getattr(method, "func", method) in (
            fit,
            fit_auto,
            fit_cv,
            fit_ic,
            fit_signature,
            fit_clinical,
        )
        self.takes_weights |= getattr(method, "ignores_weightless_rows", False)

    def fit_folds(self, X: Any, outcome: Outcome, assigned: Any) -> list[Any]:
        n_folds = assigned.max() + 1
        models = []
        with once_each(n_folds), Bar(self.label) as bar:
            for fold in range(n_folds):
                models.append(self._fit(X, outcome, assigned != fold))
                bar.advance(1, n_folds)
        return models

    def _fit(self, X: Any, outcome: Outcome, training: Array) -> CoxModel | CauseModels:
        if self.takes_weights:
            model = self.method(X, restricted(outcome, training), **self.by_row, **self.options)
        else:
            by_row = {name: values[training] for name, values in self.by_row.items()}
            model = self.method(select_rows(X, training.nonzero()[0]), outcome[training], **by_row, **self.options)
        if not isinstance(model, CauseModels if getattr(self.method, "func", None) is fit_both_causes else CoxModel):
            raise TypeError(f"method must give a CoxModel, but gave {type(model).__name__}.")
        return model


def fit_clinical(X: Any, outcome: Outcome, groups: Array | None = None, seed: int = 0, **options: Any) -> CoxModel:
    """Return the plain Cox model of a few columns, or ridge where that would overfit or has no answer."""
    with muted(ConvergenceWarning, EmptyModelWarning):
        if outcome.n_events >= _EVENTS_A_COLUMN * X.shape[1]:
            model = fit(X, outcome, 0, progress=False, **options)
            if model.status == "converged":
                return model
        options |= {"penalty": "lasso", "l1_ratio": 0, "lams": _RIDGE_LAMS}
        return fit_cv(X, outcome, seed=seed, groups=groups, progress=False, **options)
