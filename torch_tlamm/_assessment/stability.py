"""`stable_features`: selection under a budget of false discoveries, by Breheny's marginal false discovery rate."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor
from typing_extensions import Unpack

from .._cox.outcome import Outcome, columns_of, mass_of
from .._inputs.checks import Array, number, to_tensor
from .._inputs.types import Device, Features
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._selection.progress import watched_rounds
from .._selection.single import like_fit
from .._selection.unpenalised import require_null_fit, warn_if_aliased
from .._solver.advice import ADVICE
from .._solver.engines.base import Solution
from .._solver.path.rounds import open_solvers
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import WorkingSet
from .._solver.problem import Options, Problem, make_problem
from .._warnings import ConvergenceWarning, warn

if TYPE_CHECKING:
    import pandas as pd

_SHUFFLES = 100  # at a budget of 1, which they then estimate to a tenth
_MOST_SHUFFLES = 2000
_SPENT = 2 / 3  # of the budget. The reserve is for stand-ins of true features, which shuffles do not show
_AT_ONCE = 20  # shuffles in a pass over X
_TAIL = 100  # times the budget: the most chance finds for which the evidence is still resolved
_STEP = 0.97  # from one lam to the next
_AHEAD = 3  # lams solved at once, near the end
_DEEPEST = 0.3  # the last lam, as a share of the one that meets the budget on the null model's residuals


@dataclass(frozen=True, repr=False)
class StableFeatures:
    """What `stable_features` found.

    Attributes:
        support: the positions of the features that are kept, in order.
        expected_false: for every feature, how many false ones to expect in a list that reaches down to it. Smaller is
            stronger evidence. It is 0 for unpenalised features, and infinite far down the list.
        false_discoveries: the budget.
        lam: the smallest that kept within it.
        feature_names: a data frame's column names, or None.

    Examples:
        >>> table = tl.stable_features(X, outcome).summary()
        >>> list(table.columns), bool(table["kept"].iloc[0])
        (['expected_false', 'kept'], True)
    """

    support: Tensor
    expected_false: Tensor
    false_discoveries: float
    lam: float
    feature_names: list[str] | None

    def __repr__(self) -> str:
        size = f"{len(self.support)} of {len(self.expected_false)}"
        return f"StableFeatures({size}, false_discoveries={self.false_discoveries:g})"

    def summary(self) -> pd.DataFrame:
        """Return every feature's "expected_false" and whether it is "kept", strongest first."""
        import pandas as pd

        values = self.expected_false.numpy()
        names = pd.Index(self.feature_names or [f"x{j}" for j in range(len(values))], name="feature")
        table = pd.DataFrame({"expected_false": values, "kept": np.isin(np.arange(len(values)), self.support)}, names)
        return table.sort_values(["kept", "expected_false"], ascending=[False, True], kind="stable")


@like_fit
def stable_features(
    X: Features | ColumnShard,
    outcome: Outcome,
    false_discoveries: float = 1.0,
    *,
    seed: int = 0,
    device: Device | None = None,
    progress: bool = True,
    **options: Unpack[Options],
) -> StableFeatures:
    """Select features while keeping the expected number of false ones within a budget.

    A feature that is unrelated to the outcome enters when its product with the residuals exceeds lam. Shuffling the
    residuals shows how often that happens. A feature that merely correlates with a true one is not unrelated.

    Args:
        X, outcome: as in `fit`.
        false_discoveries: the expected number of unrelated features, or groups, to allow.
        seed: decides the shuffles.
        device, progress, options: as in `fit`.

    Returns:
        The features that are kept, and the evidence for every feature.

    Raises:
        ValueError: if X has missing values or does not match the outcome, there is no event, or a setting is out of
            range.

    Examples:
        >>> tl.stable_features(X, outcome, false_discoveries=0.1).support.tolist()
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    """
    matrix = open_matrix(X, device, progress)
    with matrix.together():
        budget = number("false_discoveries", false_discoveries, 0, above=True)
        if budget * _MOST_SHUFFLES < _SHUFFLES / 10:
            raise ValueError(f"false_discoveries={budget:g} is too small to resolve. Use at least 0.005.")
        problem = make_problem(matrix, outcome, **options)
        if not problem.settings.l1_ratio:
            raise ValueError("With l1_ratio=0 every feature is selected. Use an l1_ratio above 0.")
        (solver,) = open_solvers([problem])
        warn_if_aliased(solver.set, 1.0)
        require_null_fit(solver)
        chance = _Chance(solver, budget, np.random.default_rng(seed))
        counts = _descend(solver, chance, budget, progress)
        evidence, support = _evidence(solver, chance, counts)
    lam = float(solver.lams[len(counts) - 1])
    return StableFeatures(to_tensor(support), to_tensor(evidence), budget, lam, matrix.names)


def _residual(solver: PathSolver, solution: Solution) -> Array:
    """Return the gradient of L in the log-hazards, by row."""
    problem = solver.problem
    return problem.engine.summed_loss(solver.set.log_hazard(solution.coef), with_gradient=True)[1] / problem.mass


class _Chance:
    """How hard unrelated columns press to enter, for each unit of the residuals' length."""

    def __init__(self, solver: PathSolver, budget: float, rng: np.random.Generator) -> None:
        problem = solver.problem
        matrix = problem.matrix
        self.columns = WorkingSet(problem, solver.set.scan)  # an empty set, so that all are outside
        self.shuffles = int(min(max(_SHUFFLES / budget, _AT_ONCE), _MOST_SHUFFLES)) // _AT_ONCE * _AT_ONCE
        residual = _residual(solver, solver.null)
        self.null_length = float(np.linalg.norm(residual))
        groups = self.columns.groups
        units = slice(None) if groups is None else np.unique(groups.codes, return_index=True)[1]
        most = int(_TAIL * max(budget, 1) * self.shuffles)
        found = np.empty(0)
        for _ in range(self.shuffles // _AT_ONCE):
            shuffled = np.array([_shuffled(problem, residual, rng) for _ in range(_AT_ONCE)])
            found = np.sort(np.append(found, self.entry_lams(shuffled / self.null_length)[:, units]))[-most:]
        found = np.sort(np.concatenate(matrix.gather(found)))[-most:]
        self.floor = found[0] if len(found) == most else 0.0
        self.values = found[found > 0]
        if not len(self.values):
            raise ValueError("No penalised column can enter: all are unpenalised or constant.")

    def entry_lams(self, residuals: Array) -> Array:
        return self.columns.entry_lams(self.columns.problem.matrix.all_products(residuals))

    def count(self, entry_lam: Array | float) -> Array:
        """Return how many unrelated columns to expect at this entry lam or above. It errs high, by the reserve."""
        above = len(self.values) + 1 - self.values.searchsorted(entry_lam)
        return np.where(entry_lam > self.floor, above / self.shuffles / _SPENT, np.inf)

    def entry_lam_for(self, budget: float) -> float:
        return float(self.values[-min(int(budget * _SPENT * self.shuffles), len(self.values))])


def _shuffled(problem: Problem, residual: Array, rng: np.random.Generator) -> Array:
    """Return the rows shuffled within strata, among the rows that are present."""
    rows = mass_of(problem.outcome).nonzero()[0]
    strata = columns_of(problem.outcome).strata
    codes = np.zeros(len(rows)) if strata is None else strata[rows]
    shuffled = np.zeros(len(residual))
    shuffled[rows[codes.argsort(kind="stable")]] = residual[rows[np.lexsort((rng.random(len(rows)), codes))]]
    return shuffled


def _descend(solver: PathSolver, chance: _Chance, budget: float, progress: bool) -> list[float]:
    """Return the expected number of chance finds at each lam.

    The lams run from the empty model's, for as long as that number keeps within the budget.
    """
    problem = solver.problem
    limit = chance.entry_lam_for(budget) * chance.null_length
    top = max(solver.largest_entry(), limit / _STEP)
    thresholds = top * _STEP ** np.arange(np.log(_DEEPEST * limit / top) / np.log(_STEP))
    solver.begin(thresholds / problem.settings.l1_ratio, [problem.settings.penalty], None)
    path = solver.paths[0]
    counts = [0.0]
    path.horizon = int((thresholds >= limit).sum()) + 1
    for _ in chain([None], watched_rounds([solver], "stable_features", progress)):
        for i in range(len(counts), path.done):
            length = np.linalg.norm(_residual(solver, path.solved[i]))
            count = problem.matrix.agreed(float(chance.count(thresholds[i] / length)))
            if count > budget:
                path.dismiss(i)
                break
            counts.append(count)
        path.horizon = max(path.horizon, path.done + _AHEAD)
    if path.failure is not None:
        warn(
            f"The list may be short, as the fit at the next lam failed: {ADVICE[path.stop_reason]}", ConvergenceWarning
        )
    return counts


def _evidence(solver: PathSolver, chance: _Chance, counts: list[float]) -> tuple[Array, Array]:
    """Return each feature's evidence.

    A kept feature is placed by the lam from which it has stayed in, and any other by its entry lam at the last.
    """
    solutions = [solver.paths[0].solved[i] for i in range(len(counts))]
    residual = _residual(solver, solutions[-1])
    entry_lams = chance.entry_lams(residual[None] / np.linalg.norm(residual))[0]
    evidence = np.concatenate(solver.problem.matrix.gather(chance.count(entry_lams)))
    for factor in solver.problem.matrix.whitened:
        evidence[factor.span] = evidence[factor.span].min()
    own = solver.set.own_coefficients([solution.coef for solution in solutions])
    stays = np.logical_and.accumulate(own.values[::-1] != 0)[::-1]
    support = own.columns[stays[-1]]
    evidence[support] = np.array(counts)[stays.argmax(0)[stays[-1]]]
    return evidence, support
