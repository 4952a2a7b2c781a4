"""Send a task to the kernels or to torch."""

from typing import NamedTuple

import numpy as np
import torch

from .._compiled import in_threads
from .._inputs import Array
from .._penalties import Lasso, Penalty
from . import batched, kernels
from . import task as rules
from .newton_kernels import Shape
from .problem import Problem
from .task import Answer, Task
from .work import workspace

_WORTH_THREADS = 1 << 15  # rows times non-zeros, over all lams
_RUN = 12  # lams that one thread solves in a row
_POLISH = 1e-9
_UNSOLVED = np.array([[rules.MAX_ITER, np.inf, 0, np.inf]])  # the report of the lams after a divergence
REWEIGHTINGS = 20


class Solution(NamedTuple):
    """One stage's answer at one lam, over the first `len(coef)` columns of a working set."""

    coef: Array
    status: int
    kkt: float
    steps: int
    loss: float


def solve(
    problem: Problem, task: Task, penalty: Penalty, lams: Array, starts: Array, guess: Array | None = None
) -> Answer:
    """Solve one stage at each lam, from its row of `starts`.

    With `guess`, the lams are a path: only the last `len(guess)` are solved, and those flagged in it start from the
    solutions before them.
    """
    matrix, count = problem.matrix, len(lams) if guess is None else len(guess)
    known = len(lams) - count
    if not len(task.l1):
        report = np.tile([rules.CONVERGED, 0, 0, task.null], (count, 1))
        return Answer(starts[known:], np.tile(problem.null[1][problem.sets.rows], (count, 1)), report)
    if not matrix.compiled:
        for row in () if guess is None else (known + np.flatnonzero(guess)).tolist():
            starts[row] = starts[max(row - 1, 0)]
        return _in_torch(problem, task, penalty, lams[known:], starts[known:], matrix.dtype)

    shape = Shape(penalty.concavity, penalty.knee)
    answer = Answer(starts[known:], np.zeros((count, len(task.offset))), _UNSOLVED.repeat(count, 0))
    flags = np.zeros(count, dtype=bool) if guess is None else guess

    def run(rows: slice) -> None:
        work, parts = workspace(problem.sets, task), (answer.residuals[rows], answer.report[rows])
        kernels.solve(problem.sets, task, shape, work, lams[rows], flags[rows], starts[rows], *parts)

    if guess is not None or count == 1 or matrix.n_rows * np.count_nonzero(starts) < _WORTH_THREADS:
        run(slice(None))
    else:  # a lam draws on the one before it, so the runs must not depend on the number of threads
        length = -(-count // max(count // _RUN, 2))
        in_threads(run, [slice(begin, begin + length) for begin in range(0, count, length)][::-1])
    for row in (answer.report[:, rules.STATUS] == rules.OUT_OF_RANGE).nonzero()[0]:
        steps = answer.report[row, rules.STEPS]
        rest = task._replace(max_iter=int(task.max_iter - steps))
        again = _in_torch(problem, rest, penalty, lams[known + row, None], answer.coefs[row, None], torch.float64)
        for whole, part in zip(answer, again, strict=True):
            whole[row] = part[0]
        answer.report[row, rules.STEPS] += steps
        if answer.report[row, rules.STATUS] == rules.DIVERGED:  # a path ends at its first failure
            answer.report[row + 1 :] = _UNSOLVED
            break
    return answer


def _in_torch(problem: Problem, task: Task, penalty: Penalty, lams: Array, starts: Array, dtype: torch.dtype) -> Answer:
    device = problem.matrix.device
    return batched.solve(problem.likelihood(device, dtype), task, penalty, lams, starts, device, dtype)


def solutions(answer: Answer) -> list[Solution]:
    pairs = zip(answer.coefs, answer.report.tolist(), strict=True)
    return [Solution(coef, int(status), kkt, int(steps), loss) for coef, (status, kkt, steps, loss) in pairs]


def polished(problem: Problem, task: Task) -> Task:
    """The task at a tolerance fit for an unpenalised answer, which Newton steps reach almost for free."""
    exact = problem.matrix.compiled or problem.matrix.dtype == torch.float64
    return task._replace(tol=min(task.tol, _POLISH * max(task.spread.max(initial=1), 1))) if exact else task


def refit(problem: Problem, task: Task, start: Array) -> Answer:
    """The unpenalised fit on all of a task's columns."""
    return solve(problem, polished(problem, task), Lasso(), np.zeros(1), start[None].copy())


def reweight(problem: Problem, task: Task, penalty: Penalty, lams: Array, starts: Array) -> Answer:
    """I-LAMM: weighted Lassos with the penalty's slopes at the last answer, judged on stage two's KKT residual."""
    answers = []
    for lam, coef in zip(lams[:, None], starts[:, None], strict=True):
        steps = 0.0
        for _ in range(REWEIGHTINGS):
            weights = task.l1 - penalty.relief(np.abs(coef[0]), lam * task.l1) / lam
            answer = solve(problem, task._replace(l1=np.maximum(weights, 0), tol=task.tol / 2), Lasso(), lam, coef)
            steps += answer.report[0, rules.STEPS]
            if answer.report[0, rules.STATUS] != rules.CONVERGED:
                break
            coef = answer.coefs
            verdict = solve(problem, task._replace(max_iter=0), penalty, lam, coef.copy())
            answer.report[0, rules.KKT] = verdict.report[0, rules.KKT]
            if verdict.report[0, rules.KKT] <= task.tol:
                break
            answer.report[0, rules.STATUS] = rules.MAX_ITER
        answer.report[0, rules.STEPS] = steps
        answers.append(answer)
    return Answer(*(np.concatenate(parts) for parts in zip(*answers, strict=True)))
