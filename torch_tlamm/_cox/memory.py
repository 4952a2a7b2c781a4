"""Company for a batch that is too small to have risk sets: the rows of earlier batches, as constants."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._inputs.checks import Array
from .outcome import Outcome, columns_of, risk_sets_of
from .outcome_edits import without_subjects

_MOST_EXAMINED = 1024  # rows; a larger batch with an event is taken to have a comparison


class Encoded(NamedTuple):
    """A batch's rows, with their features or their log-hazards."""

    features: Tensor
    outcome: Outcome
    offset: Array | None = None
    patients: Array | None = None


class RecentBatches:
    """It keeps the latest batches, up to so many of them or so many rows. Only the new batch learns."""

    def __init__(self, most_batches: int | None = None, most_rows: int | None = None) -> None:
        self.batches: deque[Encoded] = deque(maxlen=most_batches)
        self.most_rows = most_rows

    def around(self, new: Encoded) -> list[Encoded]:
        """Return the earlier batches and then the new one, which is remembered in its turn.

        A loss of them all is a mean, in which the new batch stands for the others. Its gradient is scaled up to match.
        """
        earlier = list(self.batches)
        new = new._replace(outcome=without_subjects(new.outcome))  # its subjects may be among those
        self.batches.append(new._replace(features=new.features.detach().clone()))
        self._forget_oldest_rows()
        return [*earlier, new._replace(features=_with_gradient_times(new.features, len(earlier) + 1))]

    def _forget_oldest_rows(self) -> None:
        excess = 0 if self.most_rows is None else sum(len(each.outcome) for each in self.batches) - self.most_rows
        while excess > 0:
            oldest = self.batches.popleft()
            if len(oldest.outcome) > excess:
                self.batches.appendleft(Encoded(oldest.features[excess:], oldest.outcome[excess:]))
            excess -= len(oldest.outcome)


def most_at_risk(outcome: Outcome) -> int:
    """Return the largest number of rows at risk at one time. A subject's visits never share a risk set."""
    _, time, start = columns_of(outcome)[:3]
    if start is None:
        return len(time)
    ends = np.sort(time)
    return int((np.sort(start).searchsorted(ends) - ends.searchsorted(ends)).max(initial=0))


def has_comparison(outcome: Outcome) -> bool:
    """Return whether an event has another row in its risk set, without which the loss has no gradient."""
    sets = risk_sets_of(outcome)
    if len(sets.rows) > _MOST_EXAMINED or len(sets.rows) > len(sets.events):
        return True
    return int((sets.stop - sets.first).sum()) > len(sets.events)


def _with_gradient_times(values: Tensor, factor: int) -> Tensor:
    return torch.add(values.detach(), values - values.detach(), alpha=factor)
