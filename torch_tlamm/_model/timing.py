"""What a model's rows say of time, and the questions to which its curves would then give a misleading answer."""

from typing import Any

import numpy as np

from .._cox.outcome import Outcome, columns_of, is_stacked, mass_of
from .._cox.units import units_of
from .._inputs.checks import Array, to_numpy
from .._warnings import warn

KEY = "rows"  # in a model's metadata
_VARYING = "time-varying"
_SAME_SCORE = 1e-6  # of the scores' spread, which round-off explains
_REMEDY = "To predict from today's values, fit the rows of tl.data.at_landmarks."


def describe(outcome: Outcome, scores: Array) -> dict[str, str]:
    """Return metadata for a model with these scores on the rows that have mass."""
    if is_stacked(outcome) or outcome.subject is None or columns_of(outcome).start is None:
        return {}
    subject = units_of(outcome)[mass_of(outcome) > 0]
    some_score = np.zeros(subject.max() + 1)
    some_score[subject] = scores
    return {KEY: _VARYING} if np.abs(scores - some_score[subject]).max() > _SAME_SCORE * np.ptp(scores) else {}


def warn_if_held_fixed(metadata: dict[str, Any]) -> None:
    if metadata.get(KEY) == _VARYING:
        warn(
            "This model was fitted on start-stop rows whose values change, and these curves hold each row's values "
            f"fixed. That misjudges a later risk wherever they drift. {_REMEDY}"
        )


def warn_if_reading_ahead(history: Outcome, given: Any, times: Any) -> None:
    """`given` is one time, or one for each subject."""
    start = columns_of(history).start
    if given is None or start is None:
        return
    now = to_numpy(given).ravel()
    now = now[0] if len(now) == 1 else now[units_of(history)]
    if ((start > now) & (start < to_numpy(times).max())).any():
        warn(f"The history has values from after the given time, so these curves read the future. {_REMEDY}")
