"""`fit_causes`: one Cox model for each of several competing causes."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from .._cox.outcome import Outcome
from .._inputs.checks import label_codes, label_text, listing
from .._inputs.labels import index_of
from .._inputs.types import Features, Forwarded, Values
from .._model.causes import CauseModels
from .._model.model import CoxModel
from .._model.predictor import CAUSE_KEY
from .._warnings import speaking_of, warn
from .cv import fit_cv
from .keywords import checks_keywords

_MOST_CAUSES = 20


@checks_keywords
def fit_causes(
    X: Features,
    status: Values,
    time: Values,
    method: Callable[..., CoxModel] = fit_cv,
    *,
    censored: Hashable = 0,
    start: Values | None = None,
    strata: Values | None = None,
    weight: Values | None = None,
    subject: Values | None = None,
    **options: Forwarded,
) -> CauseModels:
    """Fit a sparse model of each cause's hazard, and combine them into incidences that add up to one with survival.

    Args:
        X: as in `fit`.
        status: how each row ends, as a number or a text: by one of the causes, or censored.
        time: when it ends.
        method: a fit such as `fit_cv` or `fit_ic`, or any function from X and an outcome to a `CoxModel`. It is called
            once for each cause, with the other causes censored.
        censored: the status that means censored.
        start, strata, weight, subject: as in `Outcome`.
        options: go to the method.

    Returns:
        The models, by cause.

    Raises:
        ValueError: if there is no cause, or the statuses are texts and none of them is `censored`.

    Examples:
        >>> status = outcome.event * (1 + (X[:, 20] > 0))
        >>> models = tl.fit_causes(X, status, outcome.time)
        >>> risks = [models.predict_incidence(X, [1], cause) for cause in models]
        >>> list(models), bool((sum(risks) + models.predict_survival(X, [1]) - 1).abs().max() < 1e-12)
        ([1, 2], True)
    """
    labels, codes = label_codes("status", status)
    declared = getattr(getattr(status, "dtype", None), "categories", ())  # a categorical's, used or not
    causes = _causes(labels.tolist(), censored, censored in declared)
    models = {}
    for code, cause in causes.items():
        event = codes == code
        if (index := index_of(status)) is not None:  # rows are then matched by their labels
            import pandas as pd

            event = pd.Series(event, index)
        outcome = Outcome(event, time, start, strata, weight, subject)
        with speaking_of(f"For the cause {cause!r}, with {outcome.n_events} events"):
            model = method(X, outcome, **options)
        if not isinstance(model, CoxModel):
            raise TypeError(f"method must give a CoxModel, but gave {type(model).__name__}.")
        if len(causes) > 1:
            model.metadata[CAUSE_KEY] = label_text(cause)
        models[cause] = model
    return CauseModels(models)


def _causes(labels: list[Any], censored: Hashable, is_declared: bool) -> dict[int, Hashable]:
    """Return the causes, by their place among the labels."""
    causes = {
        code: int(label) if isinstance(label, float) and label.is_integer() else label
        for code, label in enumerate(labels)
        if label != censored and label_text(label) != label_text(censored)
    }
    if len(causes) > _MOST_CAUSES:
        raise ValueError(f"status has {len(labels)} values, so it looks like a time. The order is (X, status, time).")
    if not causes:
        raise ValueError("Every row is censored, so there is nothing to fit.")
    if len(causes) == len(labels) and not is_declared:
        if censored != 0 or isinstance(labels[0], str):
            raise ValueError(
                f"No status is {censored!r}, which stands for censored. It holds {listing(labels)}: name the right one "
                "with censored=."
            )
        warn(f"No status is 0, so nobody is censored, and {listing(labels)} are all causes. If not, pass censored=.")
    return causes
