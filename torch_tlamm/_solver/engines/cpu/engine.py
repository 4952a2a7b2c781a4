"""`KernelEngine`: hands subproblems to the kernels, and to the tensor engine where they would lose digits."""

import math
from functools import cached_property

import numpy as np
import torch

from ...._cox import kernels as cox
from ...._devices import CPU
from ...._inputs.checks import Array
from ...._jit.threads import in_threads
from ...._penalty.base import Penalty
from ...._penalty.compiled import compiled
from ...._penalty.formulas.lasso import LASSO
from ...stopping import DIVERGED, OUT_OF_RANGE, RUNNING
from ..base import STATUS, Answer, Engine, Request, Subproblem, finish_elsewhere
from ..tensor import TensorEngine
from . import stage
from .work import workspace

_WORTH_THREADS = 1 << 15  # rows times non-zeros, over all lams
_RUN = 12  # lams that one thread solves in a row


class KernelEngine(Engine):
    in_float64 = True
    takes_compressed = True
    runs_in_threads = True

    @cached_property
    def _in_logs(self) -> TensorEngine:
        return TensorEngine(self.sets, CPU, torch.float64)

    def summed_loss(self, log_hazard: Array, with_gradient: bool = False) -> tuple[float, Array]:
        value, residual = cox.evaluate(self.sets, log_hazard, with_gradient)
        return (value, residual) if value < math.inf else self._in_logs.summed_loss(log_hazard, with_gradient)

    def solve(self, sub: Subproblem, penalty: Penalty, lams: Array, starts: Array, threads: bool = False) -> Answer:
        count = len(lams)
        runs = [slice(None)]
        if threads and count > 1 and len(sub.offset) * np.count_nonzero(starts) >= _WORTH_THREADS:
            # A lam draws on the one before it, so the runs must not depend on the number of threads.
            length = -(-count // max(count // _RUN, 2))
            runs = [slice(begin, begin + length) for begin in range(0, count, length)]
        return self._solve(sub, penalty, lams, starts, np.zeros(count, dtype=bool), runs[::-1])

    def solve_lasso_path(self, sub: Subproblem, lams: Array, starts: Array, fresh: Array) -> Answer:
        return self._solve(sub, LASSO, lams, starts, fresh, [slice(None)])

    def _solve(
        self, sub: Subproblem, penalty: Penalty, lams: Array, starts: Array, fresh: Array, runs: list[slice]
    ) -> Answer:
        request = Request(penalty, lams, starts, fresh)
        answer = Answer.blank(request, len(sub.offset))
        formulas = compiled(penalty)

        def run(rows: slice) -> None:
            work = workspace(self.sets, sub)
            results = answer.residuals[rows], answer.report[rows]
            stage.solve(
                self.sets,
                sub._replace(sizes=None),
                sub.sizes,
                formulas,
                work,
                lams[rows],
                fresh[rows],
                starts[rows],
                *results,
            )

        in_threads(run, runs)
        for row in (answer.report[:, STATUS] == OUT_OF_RANGE).nonzero()[0]:
            answer.residuals[row] = finish_elsewhere(self._in_logs, sub, request, answer, row)
            if answer.report[row, STATUS] == DIVERGED:
                answer.report[row + 1 :, STATUS] = RUNNING  # a path ends at its first failure
                break
        return answer
