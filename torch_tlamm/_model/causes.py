"""`CauseModels`: cause-specific hazards, combined into the probability of each state."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
from torch import Tensor

from .._cox.baseline import (
    check_question,
    cumulative_hazards,
    given_times,
    like,
    query_times,
    rows_by_stratum,
)
from .._cox.times import on_the_grid_of
from .._inputs.checks import Array, listing, to_numpy
from .._inputs.types import Features, Values
from .model import CoxModel
from .predictor import by_rows_of_input, log_hazard_for_curves

_BLOCK_ELEMENTS = 1 << 21  # of rows times event times, held at once for each cause


class CauseModels(Mapping[Hashable, CoxModel]):
    """A `CoxModel` for each cause, as `fit_causes` gives them. `models[cause]` is one of them.

    One model's own `predict_survival` imagines a world without the other causes. Use the methods here instead, which
    agree with R's multi-state `survfit`.

    Args:
        models: by cause, each fitted with the other causes censored. They may have been saved and loaded one by one.

    Raises:
        ValueError: if there is no model, or one is a Fine-Gray model.

    Examples:
        >>> models = tl.fit_causes(X, outcome.event * (1 + (X[:, 20] > 0)), outcome.time)
        >>> for cause, model in models.items():
        ...     model.save(f"cause{cause}.pt")
        >>> tl.CauseModels({cause: tl.load(f"cause{cause}.pt") for cause in (1, 2)})
        CauseModels(1: ... features, 2: ... features)
    """

    def __init__(self, models: Mapping[Hashable, CoxModel]) -> None:
        if not models or any(not isinstance(each, CoxModel) or each.baseline.has_competing for each in models.values()):
            raise ValueError("CauseModels takes a CoxModel for each cause, fitted with the other causes censored.")
        self._models = dict(models)

    def __getitem__(self, cause: Hashable) -> CoxModel:
        if cause not in self._models:
            raise KeyError(f"There is no cause {cause!r}. The causes are {listing(list(self._models), 10)}.")
        return self._models[cause]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"CauseModels({', '.join(f'{cause!r}: {len(each.support)} features' for cause, each in self.items())})"

    def predict_survival(
        self,
        X: Features,
        times: Values,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """The probability of being free of all causes at each time.

        Args:
            X, times, strata, offset, given: as in `CoxModel.predict_survival`.

        Returns:
            (rows, times) probabilities.
        """
        first, *others = (each.predict_survival(X, times, strata, offset=offset, given=given) for each in self.values())
        for other in others:
            first = first * other
        return first

    def predict_incidence(
        self,
        X: Features,
        times: Values,
        cause: Hashable,
        strata: Values | None = None,
        *,
        offset: Values | None = None,
        given: float | Values | None = None,
    ) -> Tensor:
        """The probability of having ended by one cause, by each time.

        Args:
            X, times, strata, offset: as in `CoxModel.predict_survival`.
            cause: its status.
            given: a time at which the subject is known to have been free of all causes, or one for each row.

        Returns:
            (rows, times) probabilities.

        Raises:
            KeyError: if there is no such cause.
        """
        models = [self[cause], *(model for other, model in self.items() if other != cause)]
        log_hazards = [log_hazard_for_curves(model, X, offset) for model in models]
        n_rows = len(log_hazards[0])
        strata, given = by_rows_of_input(X, strata, given)
        times = query_times(times)
        check_question(models[0].baseline, strata, n_rows, times)
        survived = None if given is None else given_times(given, n_rows)
        result = np.empty((n_rows, len(times)))
        for label, of_stratum in rows_by_stratum(models[0].baseline, strata, n_rows):
            steps = np.unique(np.concatenate([model.baseline.event_times(label).numpy() for model in models]))
            places = steps.searchsorted(on_the_grid_of(steps, times), "right")
            steps = steps[: max(places.max(initial=0), 1)]
            for rows in np.array_split(of_stratum, len(of_stratum) * len(steps) // _BLOCK_ELEMENTS + 1):
                own, *others = (
                    cumulative_hazards(
                        model.baseline, to_numpy(each)[rows], steps, label, None if survived is None else survived[rows]
                    )
                    for model, each in zip(models, log_hazards, strict=True)
                )
                result[rows] = _incidence(own, sum(others, own))[:, places]
        return like(result, log_hazards[0])


def _incidence(own: Array, total: Array) -> Array:
    """Return the incidence before the first step and after each, from cumulative hazards.

    Each step's losses go to the causes by hazard.
    """
    own_steps, all_steps = (np.diff(each.clip(max=np.finfo(np.float64).max), prepend=0) for each in (own, total))
    lost = -np.diff(np.exp(-total), prepend=1)
    share = np.divide(own_steps, all_steps, out=np.zeros(own.shape), where=all_steps > 0)
    return np.pad((lost * share).cumsum(1), ((0, 0), (1, 0)))
