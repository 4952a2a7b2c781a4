"""Company for a batch that is too small to have risk sets."""

from collections import deque

import torch
from torch import Tensor

from .._cox.outcome import without_subjects
from .gradient import Encoded

_TOO_FEW = 4  # rows; standardised, so few leave the encoder little or no gradient
_REMEMBERED = 63  # batches


class RecentBatches:
    """The last small batches' features, as constants. They fill the risk sets, and only the new batch learns."""

    def __init__(self) -> None:
        self.batches: deque[Encoded] = deque(maxlen=_REMEMBERED)

    def around(self, new: Encoded) -> list[Encoded]:
        if len(new.outcome) > _TOO_FEW:
            return [new]
        earlier = list(self.batches)
        new = new._replace(outcome=without_subjects(new.outcome))  # its subjects may be among those
        self.batches.append(new._replace(features=new.features.detach()))
        # The loss is a mean over all these rows, and the new ones stand for them all.
        return [*earlier, new._replace(features=_with_gradient_times(new.features, len(earlier) + 1))]


def _with_gradient_times(values: Tensor, factor: int) -> Tensor:
    return torch.add(values.detach(), values - values.detach(), alpha=factor)
