"""`TensorEngine`: one fold's subproblems by the batched engine. It is the kernels' twin, and their fallback."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._cox.likelihood import Likelihood, likelihood_by_position
from ..._cox.risk_sets import RiskSets
from ..._inputs.checks import Array, to_numpy, to_tensor
from ..._penalty.base import Penalty
from ..._penalty.formulas.lasso import LASSO
from .base import Answer, Engine, Request, Subproblem, groups_of
from .batched.batch import BatchJob
from .batched.columns import BatchColumns
from .batched.engine import solve_batch
from .batched.hessian import Hessian


class TensorEngine(Engine):
    takes_compressed = False
    runs_in_threads = False

    def __init__(self, sets: RiskSets, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(sets)
        self.device = device
        self.dtype = dtype
        self.in_float64 = dtype == torch.float64

    @cached_property
    def _likelihood(self) -> Likelihood:
        return likelihood_by_position(self.sets, self.device, self.dtype)

    def summed_loss(self, log_hazard: Array, with_gradient: bool = False) -> tuple[float, Array]:
        terms = self._likelihood.terms(self._tensor(log_hazard[self.sets.rows]))
        residual = np.zeros(len(log_hazard) if with_gradient else 0)
        if with_gradient:
            residual[self.sets.rows] = to_numpy(self._likelihood.gradient(terms))
        return float(terms.value), residual

    def solve_lasso_path(self, sub: Subproblem, lams: Array, starts: Array, fresh: Array) -> Answer:
        return self._solve(sub, Request(LASSO, lams, starts, fresh))

    def solve(self, sub: Subproblem, penalty: Penalty, lams: Array, starts: Array, threads: bool = False) -> Answer:
        return self._solve(sub, Request(penalty, lams, starts, np.zeros(len(lams), dtype=bool)))

    def _solve(self, sub: Subproblem, request: Request) -> Answer:
        values = sub.columns.as_dense(len(sub.offset))
        offset = self._tensor(sub.offset - sub.offset.mean())
        columns = BatchColumns(lambda index: self._tensor(values[index]), len(values), offset)
        job = BatchJob(0, sub, np.arange(len(values)), np.ones(len(values)), request)
        groups = groups_of(sub.sizes) if len(values) else None
        (answer,) = solve_batch(columns, self._likelihood, [job], None if groups is None else groups.codes, Hessian())
        return answer._replace(residuals=to_numpy(answer.residuals).astype(np.float64))

    def _tensor(self, values: Array) -> Tensor:
        return to_tensor(values, self.device, self.dtype)
