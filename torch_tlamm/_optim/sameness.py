"""Notice a loss that changes from one step to the next, as that of mini-batches does."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._warnings import ConvergenceWarning, warn
from .objective import Point, Vectors
from .run import Run

_NOTICEABLE = 1e-3  # a relative change of the loss at the same parameters, far above any round-off
_ROUND_OFF = 1e-6  # a relative change that float32 explains
_IN_A_ROW = 2  # changes. A single one is new data, from which the steps go on rightly
_ADVICE = (
    "The loss has changed between steps of TLAMMOptimizer, as it does on changing mini-batches, so its steps do not "
    "converge. It needs the same rows at every step. To train a network on batches, give it a dense head, and fit the "
    "sparse one with tl.fit_head or the callback SparseHead. If the change is meant, call reopen() each time."
)


class Sameness:
    """It compares each step's first loss with the last step's final one, which was at the same parameters."""

    def __init__(self) -> None:
        self._last: tuple[Point, float] | None = None
        self._changes = 0
        self._agreements = 0  # in a row
        self._has_warned = False

    def remember(self, point: Point, loss: float) -> None:
        without_graph = point.returned.detach() if isinstance(point.returned, Tensor) else point.returned
        self._last = point._replace(returned=without_graph), loss

    def forget(self) -> None:
        self._last = None
        self._changes = 0
        self._agreements = 0

    def known_point(self, params: Sequence[Tensor]) -> Point | None:
        """Return the last step's end, if the parameters still stand there and the loss has been repeatable."""
        if self._last is None or self._agreements < _IN_A_ROW or self._last[0].gradients is None:
            return None
        point = self._last[0]
        return point if _same(point.coefs, [param.detach().flatten() for param in params]) else None

    def compare(self, point: Point, loss: float, run: Run) -> None:
        if self._last is not None:
            earlier, before = self._last
            size = max(abs(loss), abs(before))
            has_changed = abs(loss - before) > _NOTICEABLE * size and _same(earlier.coefs, point.coefs)
            self._agreements = self._agreements + 1 if abs(loss - before) <= _ROUND_OFF * size else 0
            self._changes = min(self._changes + 1, 2 * _IN_A_ROW) if has_changed else max(self._changes - 1, 0)
        self.remember(point, loss)
        if self._changes >= _IN_A_ROW and not self._has_warned:
            self._has_warned = True
            warn(_ADVICE, ConvergenceWarning)
        self.withdraw_convergence(run)

    def withdraw_convergence(self, run: Run) -> None:
        """To be at rest on one batch says nothing of the cohort."""
        if self._changes >= _IN_A_ROW and run.progress["status"] == "converged":
            run.progress["status"] = "stalled"


def _same(first: Vectors, second: Vectors) -> bool:
    if [each.device for each in first] != [each.device for each in second]:
        return False
    return all(map(torch.equal, first, second))
