"""`PenaltyPath`: one penalty's solutions along the lams, and why they end."""

from ..._penalty.base import Penalty
from ..engines.base import Solution
from ..stopping import CONVERGED

LONGEST_WINDOW = 50  # lams solved between two passes over X


class PenaltyPath:
    """Solutions before `done` are final or skipped, and none is sought from `end` on."""

    def __init__(self, penalty: Penalty, length: int) -> None:
        self.penalty = penalty
        self.solved: dict[int, Solution] = {}
        self.attempts: dict[int, list[Solution]] = {}  # every attempt at each lam
        self.skipped: set[int] = set()  # lams that the caller does not want
        self.done = 0
        self.end = length
        self.horizon = length  # the caller wants to see the lams before it, before any from it on is tried
        self.window = LONGEST_WINDOW
        self.stop_reason = "completed"
        self.failure: Solution | None = None  # the solution at `end`, if that is why the path stopped

    @property
    def unfinished(self) -> bool:
        return self.done < self.end

    def lacks(self, i: int) -> bool:
        """Return whether a lam has yet to be solved."""
        return i not in self.solved and i not in self.skipped

    def latest(self, i: int) -> Solution | None:
        """Return the last attempt at a lam, if it converged. It may yet lack columns."""
        solution = self.solved.get(i) or self.attempts.get(i, [None])[-1]
        return solution if solution and solution.status == CONVERGED else None

    def stop(self, end: int, reason: str, failure: Solution | None = None) -> None:
        if end < self.end:
            self.end = end
            self.done = min(self.done, end)
            self.stop_reason = reason
            self.failure = failure

    def dismiss(self, end: int) -> None:
        """The caller wants no more from `end` on."""
        self.stop(end, "unneeded")
