"""One cohort's way down a list of lams, in rounds: solve several on the working set, then check them against all X."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from .._inputs import Array
from .._penalties import Lasso, Penalty
from . import engine
from . import task as rules
from .check import NEAR, Batch, Check, Sighting
from .engine import Solution
from .problem import Problem
from .scan import Scan
from .task import Answer, Task
from .working_set import WorkingSet

_WINDOW = (6, 50)  # the fewest and most lams solved between two passes over X
_WINDOW_ELEMENTS = 1 << 21  # of residuals held for them
_FEWEST = 48  # columns that a round may add, or more if they are cheap, plus as many as are non-zero
_SPECULATE = 50  # X this many times wider than the set makes a pass dearer than a wasted stage two
_RESTARTS = 4  # a stage two that keeps finding new columns is ill-posed, and after so many tries goes on from the last
_SATURATION = 0.03  # share of the null deviance left, at which a path ends
_TINY = 1e-100
_NOTHING = Sighting(np.empty(0), np.empty(0, dtype=np.intp), np.empty(0))


class Chain:
    """One penalty's solutions. Those before `done` are final, and none is sought from `end` on."""

    def __init__(self, penalty: Penalty, length: int) -> None:
        self.penalty = penalty
        self.solved: dict[int, Solution] = {}
        self.drafts: dict[int, list[Solution]] = {}  # every attempt at each lam
        self.done, self.end, self.window = 0, length, _WINDOW[1]
        self.stop_reason = "completed"
        self.failure: Solution | None = None  # the solution at `end`, if that is why the chain stopped

    def stop(self, end: int, reason: str, failure: Solution | None = None) -> None:
        if end < self.end:
            self.end, self.done, self.stop_reason, self.failure = end, min(self.done, end), reason, failure


class Track:
    """The Lasso chain, and for each penalty a chain that starts from it lam by lam."""

    def __init__(self, problem: Problem, scan: Scan) -> None:
        self.problem, self.set = problem, WorkingSet(problem, scan)
        self.lams = self._thresholds = np.empty(0)
        self.lasso = Chain(Lasso(), 0)
        self.chains: list[Chain] = []
        self.null = Solution(np.empty(0), rules.CONVERGED, 0.0, 0, problem.null[0])
        self.entry = np.abs(scan.gradient) * self.set.to_lam  # the lam * l1_ratio at which each column would enter
        self._max_features: int | None = None
        self._pending: list[tuple[Chain, int, Solution]] = []  # solved in this round, and not yet checked

    def fit_unpenalised(self) -> Array:
        """Fit the columns of factor 0, and return the residual whose products give the entry points."""
        self.set.add(np.flatnonzero((self.set.factors == 0) & (self.set.scan.deviation > 0)))
        answer = engine.refit(self.problem, self.set.task(), np.zeros(len(self.set)))
        self.null = engine.solutions(answer)[0]
        return self.problem.by_row(answer.residuals[0]) / self.problem.outcome._total_mass

    def largest_entry(self) -> float:
        """The smallest lam * l1_ratio at which every penalised coefficient is 0."""
        return max(self.problem.matrix.gather(float(self.entry.max(initial=0))))

    def begin(self, lams: Array, penalties: Sequence[Penalty], max_features: int | None) -> None:
        """With `max_features` the lams are a path, which ends early rather than saturate."""
        self.lams, self._max_features = lams, max_features
        self._thresholds = np.maximum(lams * self.problem.settings.l1_ratio, _TINY)
        self.lasso = Chain(Lasso(), len(lams))
        self.chains = [Chain(each, len(lams)) for each in penalties]
        if self.null.status == rules.CONVERGED:
            empty = range(np.count_nonzero(self._thresholds >= self.largest_entry() * (1 - 1e-12)))
            self.lasso.drafts = {i: [self.null] for i in empty}
            for chain in (self.lasso, *self.chains):
                chain.solved, chain.done = dict.fromkeys(empty, self.null), len(empty)
        priority = self.entry / self._thresholds[self._stop(self.lasso, self.lasso.done) - 1]
        near = (priority > NEAR).nonzero()[0]
        self._grow(near, priority[near])

    @property
    def unfinished(self) -> bool:
        return any(chain.done < chain.end for chain in self.chains)

    def dismiss(self, chain: int, end: int) -> None:
        """Seek no more of a chain from `end` on."""
        self.chains[chain].stop(end, "unneeded")

    def attempt(self) -> Check:
        """Solve a round on the working set."""
        self._pending = []
        task, lasso = self.set.task(), self.lasso
        if not self.lams[0]:
            task = engine.polished(self.problem, task)
        needed = max(
            self._stop(chain, self._stop(chain, chain.done)) for chain in self.chains if chain.done < chain.end
        )
        window = range(lasso.done, max(min(self._stop(lasso, lasso.done), needed), lasso.done))
        batches = [self._stage_one(task, window)] if window else []
        ready = window.stop if self._may_speculate() else lasso.done
        for chain in self.chains:
            wanted = [i for i in range(chain.done, min(ready, self._stop(chain, chain.done))) if i not in chain.solved]
            if chain.penalty.concavity and wanted:
                batches.append(self._stage_two(task, chain, wanted))
        return Check(self.set, batches)

    def _may_speculate(self) -> bool:
        """Whether stage two should start from a Lasso that is not yet checked."""
        width, size = self.problem.matrix.n_columns, len(self.set)
        return width > _SPECULATE * size or width == size or (len(self.lams) == 1 and 4 * self._active() < size)

    def _stop(self, chain: Chain, begin: int) -> int:
        """Where a window of lams ends. It is shorter where solving costs more, since its far end is often redone."""
        if begin + 1 >= chain.end:
            return chain.end
        floor = self.lams[begin] * (0.45 if self._active() < _FEWEST else 0.65)
        length = max(int(np.count_nonzero(self.lams[begin:] >= floor)), _WINDOW[0])
        return min(begin + min(length, chain.window, max(_WINDOW_ELEMENTS // len(self.problem.offset), 4)), chain.end)

    def _active(self) -> int:
        return int(np.count_nonzero(self.lasso.drafts.get(len(self.lasso.drafts) - 1, [self.null])[-1].coef))

    def _stage_one(self, task: Task, window: range) -> Batch:
        lasso, known = self.lasso, range(max(window.start - 2, 0), window.start)
        starts = [lasso.solved[i].coef for i in known] + [lasso.drafts.get(i, [self.null])[-1].coef for i in window]
        guess = np.array([i not in lasso.drafts for i in window])
        lams = self.lams[known.start : window.stop]
        answer = engine.solve(self.problem, task, lasso.penalty, lams, self.set.padded(starts), guess)
        return self._submit(lasso, window, answer)

    def _stage_two(self, task: Task, chain: Chain, wanted: list[int]) -> Batch:
        sources = [chain if len(chain.drafts.get(i, ())) >= _RESTARTS else self.lasso for i in wanted]
        starts = self.set.padded([source.drafts[i][-1].coef for source, i in zip(sources, wanted, strict=True)])
        solve = engine.reweight if self.problem.settings.reweighted else engine.solve
        return self._submit(chain, wanted, solve(self.problem, task, chain.penalty, self.lams[wanted], starts))

    def _submit(self, chain: Chain, positions: Sequence[int], answer: Answer) -> Batch:
        for i, solution in zip(positions, engine.solutions(answer), strict=True):
            if chain is self.lasso and i in chain.drafts:
                solution = solution._replace(steps=solution.steps + chain.drafts[i][-1].steps)
            self._pending.append((chain, i, solution))
            if chain is self.lasso or (i < self.lasso.done and solution.status == rules.CONVERGED):
                chain.drafts.setdefault(i, []).append(solution)
        coming = self._thresholds[self._stop(chain, positions[-1] + 1) - 1]
        return Batch(answer.residuals, self._thresholds.take(positions), float(coming))

    def review(self, sightings: list[Sighting]) -> None:
        """Keep the solutions that hold on all of X, and widen the set for the rest and for the lams to come."""
        excess = reduce(np.maximum, (sighting.excess for sighting in sightings), np.zeros(len(self._pending)))
        # Rank 0's solutions are everyone's, so that round-off on unlike machines cannot split the ranks.
        parts = self.problem.matrix.gather((excess, [solution for _, _, solution in self._pending]))
        excess = reduce(np.maximum, (part[0] for part in parts))
        before = {chain: chain.done for chain, i, _ in self._pending if i < self.lasso.done}
        for (chain, i, _), solution, outside in zip(self._pending, parts[0][1], excess.tolist(), strict=True):
            settled = not outside
            # I-LAMM may have run out of reweightings for want of a column, so it is redone like a converged solution.
            spent = self.problem.settings.reweighted and chain is not self.lasso and solution.status == rules.MAX_ITER
            if solution.status != rules.CONVERGED and not spent:
                settled, solution = True, solution._replace(kkt=max(solution.kkt, outside * self._thresholds.item(i)))
            if chain is self.lasso:
                chain.drafts[i][-1] = solution
                settled &= i == chain.done
            if settled and i < chain.end and (chain is self.lasso or i < self.lasso.done):
                chain.solved[i] = solution
                self._advance(chain)
        for chain, done in before.items():  # where stage two keeps meeting new columns, a long window is wasted
            chain.window = (
                max(chain.done - done + 2, 3)
                if chain.done in chain.drafts and chain.done < self.lasso.done
                else _WINDOW[1]
            )
        for chain in self.chains:
            if not chain.penalty.concavity:
                chain.solved = self.lasso.solved
                self._advance(chain)
            chain.stop(self.lasso.end, self.lasso.stop_reason, self.lasso.failure)
        if self.unfinished:
            _, columns, priorities = zip(_NOTHING, *sightings, strict=True)
            self._grow(np.concatenate(columns), np.concatenate(priorities))

    def _advance(self, chain: Chain) -> None:
        floor, null = self.problem.saturated, self.problem.null[0]
        while chain.done < chain.end and chain.done in chain.solved:
            solution, limit = chain.solved[chain.done], self._max_features
            if solution.status != rules.CONVERGED:
                chain.stop(chain.done, rules.STATUS_NAMES[solution.status], solution)
            elif limit is not None and chain is not self.lasso and np.count_nonzero(solution.coef) > limit:
                chain.stop(chain.done, "max_features")
            else:
                chain.done += 1
                if limit is not None and solution.loss - floor < _SATURATION * (null - floor):
                    chain.stop(chain.done, "saturated")

    def _grow(self, index: Array, priority: Array) -> None:
        room = max(_FEWEST, self.set.store.cheap_columns(len(self.lams))) + self._active()
        if len(index) > room:
            best = priority.argpartition(-room)[-room:]
            index, priority = index[best], priority[best]
        everyone = np.concatenate(self.problem.matrix.gather(priority))
        if len(everyone) > room:
            index = index[priority >= np.partition(everyone, -room)[-room]]
        if len(everyone):
            self.set.add(index)
