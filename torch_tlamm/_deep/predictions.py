"""Scores and curves for a loader's subjects, in a data frame."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._cox.baseline import BaselineHazard, curve_name, with_offset
from .._inputs.checks import label_text, to_numpy
from .._inputs.types import Values
from .batches import Batch, as_labels, labels_in, offset_of, read_batch
from .cohort import joined
from .patients import mean_by

if TYPE_CHECKING:
    import pandas as pd


def prediction_table(
    batches: Iterable[Any], score: Callable[[Batch], Tensor], baseline: BaselineHazard | None, times: Values | None
) -> "pd.DataFrame":
    """Return one row for each subject, in the order in which they first come. `score` leaves the offset out."""
    import pandas as pd

    parts: dict[str, list[Any]] = {name: [] for name in ("score", "offset", "subject", "id", "strata")}
    for given in batches:
        batch = read_batch(given, with_outcome=False)
        scores = torch.atleast_1d(score(batch).detach().cpu())
        if scores.ndim != 1 or labels_in(given, "start") is not None:
            raise ValueError(
                "These batches hold histories, and a subject's curve runs along all of its rows. Use predict_survival "
                "with step_time= for a sequence model, or baseline.survival_along for start-stop rows."
            )
        parts["score"].append(scores)
        parts["offset"].append(offset_of(batch, len(scores)))
        for name in ("subject", "id", "strata"):
            labels = labels_in(given, name)
            parts[name].append(None if labels is None else as_labels(labels, len(scores)))
    if not parts["score"]:
        raise ValueError("The loader gave no batch, so there is nothing to predict.")
    scores = torch.cat(parts.pop("score"))
    offset, subject, ids, strata = (joined(each) for each in parts.values())
    first = np.arange(len(scores))
    if subject is not None:
        codes = pd.factorize(subject)[0]
        first = np.unique(codes, return_index=True)[1]
        scores = mean_by(scores, codes)
    index = pd.Index(first, name="row") if ids is None else pd.Index(ids[first], name="id")
    index = index if subject is None else pd.Index(subject[first], name="subject")
    table = pd.DataFrame({"risk_score": to_numpy(scores)}, index)
    if baseline is not None and times is not None:
        log_hazard = with_offset(baseline, scores, None if offset is None else offset[first])
        kind = curve_name(baseline)
        curves = getattr(baseline, kind)(log_hazard, times, None if strata is None else strata[first])
        names = [f"{kind}_at_{label_text(time)}" for time in np.atleast_1d(to_numpy(times)).tolist()]
        table = pd.concat([table, pd.DataFrame(to_numpy(curves), table.index, names)], axis=1)
    return table
