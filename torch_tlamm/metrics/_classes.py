"""The metrics as `torchmetrics.Metric` classes, which collect rows over batches and ranks and score them whole."""

from __future__ import annotations

import inspect
import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.wrappers import BootStrapper

from .._cox.columns import Columns
from .._cox.outcome import Outcome, arguments_of, by_rows_of, from_arguments, is_stacked
from .._cox.outcome_arguments import as_outcome
from .._cox.outcome_edits import concatenate, without_subjects
from .._inputs.checks import Array, to_numpy, to_tensor
from .._inputs.types import Values
from .._ranks import gather_objects
from .._warnings import warn
from ._censoring import UndefinedMetric, as_result
from ._concordance import concordance_index, uno_concordance_index
from ._support import support_recovery
from ._time_dependent import brier_score, integrated_brier_score, time_dependent_auc

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _gather_bytes(mine: Tensor, group: Any = None) -> list[Tensor]:
    """Return all ranks' bytes.

    For a rank without updates torchmetrics sends an empty float tensor, which its own gather cannot mix in.
    """
    return [to_tensor(part.astype(np.uint8)) for part in gather_objects(to_numpy(mine), group)]


def _outcome_from(*arguments: Any, outcome: Any = None, **columns: Any) -> Outcome:
    if outcome is not None:
        return as_outcome(outcome)
    return Outcome(*arguments, **columns, timefix=False) if columns else as_outcome(*arguments)


def _refuse_half_resampled(arguments: Sequence[Any]) -> None:
    """`BootStrapper` resamples tensors and passes all else on as it is, and tells its metrics nothing."""
    if all(each is None or isinstance(each, Tensor) for each in arguments):
        return
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "update" and isinstance(frame.f_locals.get("self"), BootStrapper):
            raise TypeError(
                "BootStrapper resamples only tensors, so it would pair scores with the wrong outcomes. Update it with "
                "tensors alone: update(scores, event, time, ...), with strata as integer codes."
            )
        frame = frame.f_back


class _Collector(Metric):
    """Keeps each update's arrays as bytes, so that text labels and exact times survive casts and syncs."""

    is_differentiable = False
    full_state_update = False
    packed: list[Tensor]

    def __init__(self, **kwargs: object) -> None:
        super().__init__(**{"dist_sync_fn": _gather_bytes, **kwargs})
        self.add_state("packed", default=[], dist_reduce_fx="cat")

    def plot(self, val: Tensor | Sequence[Tensor] | None = None, ax: Axes | None = None) -> tuple[Figure, Axes]:
        """Return a figure and its axes, as for any torchmetrics class.

        Args:
            val: one result or several; by default `compute()`.
            ax: where to draw.
        """
        return self._plot(val, ax)  # type: ignore[return-value]

    def _keep(self, arrays: list[Array | None]) -> None:
        stream = io.BytesIO()
        for array in arrays:
            np.save(stream, np.zeros(()) if array is None else array, allow_pickle=False)
        self.packed.append(to_tensor(np.frombuffer(stream.getvalue(), dtype=np.uint8)))

    def _kept(self, width: int) -> list[list[Any]]:
        parts = self.packed if isinstance(self.packed, list) else [self.packed]
        content = b"".join(to_numpy(part).tobytes() for part in parts)
        stream = io.BytesIO(content)
        updates = []
        while stream.tell() < len(content):
            arrays = [np.load(stream) for _ in range(width)]
            updates.append([array if array.ndim else None for array in arrays])
        return updates


class _SurvivalMetric(_Collector):
    def update(self, prediction: Values, *outcome: Outcome | Values, **columns: Values | None) -> None:
        """Add rows: `update(prediction, outcome)`, or with the arguments of `Outcome` in the outcome's place.

        Args:
            prediction: what the class's function takes first.
            outcome, columns: an `Outcome`, or its arguments by position or name.
        """
        rows = _outcome_from(*outcome, **columns)
        _refuse_half_resampled([prediction, *outcome, *columns.values()])
        values = to_numpy(by_rows_of(rows, "the prediction", prediction))
        if values.shape[:1] != (len(rows),):
            raise ValueError(f"The prediction has shape {values.shape}, but the outcome has {len(rows)} rows.")
        if len(rows):
            rows = without_subjects(rows) if is_stacked(rows) else rows  # no score needs them, and they overlap
            self._keep([values.reshape(len(rows), -1), *arguments_of(rows)])

    def compute(self) -> Tensor:
        """Return the score of all rows so far: NaN, with a warning, if they hold nothing to compare."""
        updates = self._kept(1 + len(Columns._fields))
        here = torch.empty(0, device=self.device)
        try:
            if not updates:
                raise UndefinedMetric("No rows have been added.")
            outcome = concatenate([from_arguments(update[1:]) for update in updates])
            return as_result(to_numpy(self._score(np.concatenate([update[0] for update in updates]), outcome)), here)
        except UndefinedMetric as error:
            warn(f"{type(self).__name__} is NaN. {error}")
            return as_result(math.nan, here)

    def _score(self, prediction: Array, outcome: Outcome) -> Tensor:
        raise NotImplementedError


class ConcordanceIndex(_SurvivalMetric):
    """`concordance_index`. Update with log-hazards.

    Examples:
        >>> metric = tl.metrics.ConcordanceIndex()
        >>> metric.update([3, 1, 2, 0], tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]))
        >>> metric.compute()
        tensor(0.8333, dtype=torch.float64)
    """

    higher_is_better = True

    def _score(self, prediction: Array, outcome: Outcome) -> Tensor:
        return concordance_index(prediction, outcome)


class UnoConcordanceIndex(_SurvivalMetric):
    """`uno_concordance_index`. Update with log-hazards.

    Args:
        train: the outcome from which censoring is estimated; by default the scored one.
        tau: only events before it count.

    Examples:
        >>> metric = tl.metrics.UnoConcordanceIndex(tau=5)
        >>> metric.update([3, 1, 2, 0], tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]))
        >>> metric.compute()
        tensor(0.8000, dtype=torch.float64)
    """

    higher_is_better = True

    def __init__(self, train: Outcome | None = None, tau: float | None = None, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.train_outcome = train
        self.tau = tau

    def _score(self, prediction: Array, outcome: Outcome) -> Tensor:
        return uno_concordance_index(prediction, outcome, self.train_outcome, self.tau)


class _AtTimes(_SurvivalMetric):
    def __init__(self, times: Values, train: Outcome | None = None, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.times = to_numpy(times)
        self.train_outcome = train


class TimeDependentAUC(_AtTimes):
    """`time_dependent_auc`. Update with log-hazards.

    Args:
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.

    Examples:
        >>> metric = tl.metrics.TimeDependentAUC(times=[3, 5])
        >>> metric.update([3, 1, 2, 0], tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]))
        >>> metric.compute()
        tensor([1.0000, 0.7500], dtype=torch.float64)
    """

    higher_is_better = True

    def _score(self, prediction: Array, outcome: Outcome) -> Tensor:
        return time_dependent_auc(prediction, outcome, self.times, self.train_outcome)


class BrierScore(_AtTimes):
    """`brier_score`. Update with (rows, times) survival probabilities.

    Args:
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.

    Examples:
        >>> metric = tl.metrics.BrierScore(times=[3, 5])
        >>> metric.update([[0.5, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]], tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]))
        >>> metric.compute()
        tensor([0.0625, 0.0000], dtype=torch.float64)
    """

    higher_is_better = False

    def _score(self, prediction: Array, outcome: Outcome) -> Tensor:
        return brier_score(prediction, outcome, self.times, self.train_outcome)


class IntegratedBrierScore(_AtTimes):
    """`integrated_brier_score`. Update with (rows, times) survival probabilities.

    Args:
        times: on the outcome's scale.
        train: the outcome from which censoring is estimated; by default the scored one.

    Examples:
        >>> metric = tl.metrics.IntegratedBrierScore(times=[3, 5])
        >>> metric.update([[0.5, 0.0], [1.0, 0.0], [1.0, 1.0], [1.0, 1.0]], tl.Outcome([1, 1, 1, 0], [2, 4, 6, 9]))
        >>> metric.compute()
        tensor(0.0312, dtype=torch.float64)
    """

    higher_is_better = False

    def _score(self, prediction: Array, outcome: Outcome) -> Tensor:
        return integrated_brier_score(prediction, outcome, self.times, self.train_outcome)


class SupportRecovery(_Collector):
    """`support_recovery`, over all the coefficients given so far.

    Examples:
        >>> metric = tl.metrics.SupportRecovery()
        >>> metric.update([0.9, 0, 0.2], [1, 1, 0])
        >>> metric.compute()["false_positives"].item()
        1.0
    """

    def update(self, coef: Values, true_coef: Values) -> None:
        """Add a block of estimated coefficients and the true ones.

        Args:
            coef: the estimated coefficients.
            true_coef: the true ones.
        """
        support_recovery(coef, true_coef)  # refuses a bad block now, not at compute
        self._keep([to_numpy(coef).ravel(), to_numpy(true_coef).ravel()])

    def compute(self) -> dict[str, Tensor]:
        """Return what `support_recovery` gives for all blocks so far."""
        updates = self._kept(2)
        return support_recovery(*(np.concatenate([np.empty(0), *(update[i] for update in updates)]) for i in (0, 1)))
