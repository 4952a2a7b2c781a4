"""`PooledEngine`: solves one fold's subproblems where their columns lie in the shared store."""

from collections.abc import Callable

import numpy as np

from ..._inputs.checks import Array
from ..._penalty.base import Penalty
from ..._penalty.formulas.lasso import LASSO
from .base import Answer, CopiedColumns, Engine, Job, Request, StoredColumns, Subproblem
from .joint.engine import JointEngine


class PooledEngine(Engine):
    """It hands a subproblem to the joint engine, or else to the fold's own engine with its columns copied out.

    Args:
        own: the fold's own engine.
        joint_for: gives the joint engine if that suits a subproblem of so many columns, and else None.
        copied: gives the columns as `own` takes them.
    """

    def __init__(
        self,
        own: Engine,
        joint_for: Callable[[int], JointEngine | None],
        copied: Callable[[StoredColumns], CopiedColumns],
        in_float64: bool,
    ) -> None:
        super().__init__(own.sets)
        self.own = own
        self.joint_for = joint_for
        self.copied = copied
        self.in_float64 = in_float64
        self.takes_compressed = own.takes_compressed
        self.runs_in_threads = own.runs_in_threads

    def summed_loss(self, log_hazard: Array, with_gradient: bool = False) -> tuple[float, Array]:
        return self.own.summed_loss(log_hazard, with_gradient)

    def solve(self, sub: Subproblem, penalty: Penalty, lams: Array, starts: Array, threads: bool = False) -> Answer:
        if (joint := self.joint_for(len(sub.l1))) is None:
            return self.own.solve(self._with_copies(sub), penalty, lams, starts, threads)
        return joint.solve([Job(self.own, sub, Request(penalty, lams, starts, np.zeros(len(lams), dtype=bool)))])[0]

    def solve_lasso_path(self, sub: Subproblem, lams: Array, starts: Array, fresh: Array) -> Answer:
        if (joint := self.joint_for(len(sub.l1))) is None:
            return self.own.solve_lasso_path(self._with_copies(sub), lams, starts, fresh)
        return joint.solve([Job(self.own, sub, Request(LASSO, lams, starts, fresh))])[0]

    def _with_copies(self, sub: Subproblem) -> Subproblem:
        assert isinstance(sub.columns, StoredColumns)
        return sub._replace(columns=self.copied(sub.columns))
