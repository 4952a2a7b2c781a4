"""What can go wrong with columns that have no penalty: they repeat each other, or separate a fold's events."""

from dataclasses import replace

import numpy as np
import torch

from .._cox.outcome import columns_of
from .._inputs.checks import Array, listing, to_numpy, to_tensor
from .._solver import stopping
from .._solver.advice import ADVICE
from .._solver.engines.base import MAX_NEWTON
from .._solver.path.rounds import open_solvers
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import WorkingSet
from .._warnings import warn

_ALIASED = 1e-9  # share of a column's variance that the columns before it leave unexplained
_JITTER = 1e-13


def warn_if_aliased(working: WorkingSet, lam: float) -> None:
    problem = working.problem
    free = np.flatnonzero(working.factor * lam == 0)
    if not 0 < len(free) <= MAX_NEWTON:
        return
    free = free[working.index[free].argsort()]
    rows = problem.sets.rows
    strata = columns_of(problem.outcome).strata
    codes = np.zeros(len(rows), np.intp) if strata is None else np.unique(strata[rows], return_inverse=True)[1]
    products = [working.products(_within(working.columns(part), rows, codes), free) for part in working.blocks(free)]
    gram = to_tensor(np.concatenate(products) / np.outer(working.spread[free], working.spread[free]) / len(rows))
    gram.diagonal().add_(_JITTER * len(free))
    factor, failed = torch.linalg.cholesky_ex(gram)
    unexplained = to_numpy(factor.diagonal().square())
    aliased = np.union1d(np.flatnonzero(unexplained[: int(failed) or None] < _ALIASED), np.arange(int(failed))[-1:])
    if len(aliased):
        warn(
            f"The unpenalised columns {_names(working, free[aliased])} are aliased: each is a linear combination of "
            f"earlier ones{'' if strata is None else ' and the strata'}, so the answer is not unique. Drop them."
        )


def _within(columns: Array, rows: Array, codes: Array) -> Array:
    """Return, at the given rows, each column less its mean among those of the same code. It is 0 at the others."""
    sizes = np.bincount(codes)
    centred = np.zeros(columns.shape)
    for target, column in zip(centred, columns[:, rows], strict=True):
        target[rows] = column - (np.bincount(codes, column) / sizes)[codes]
    return centred


def without_separating_columns(solver: PathSolver, fold: int) -> PathSolver:
    """Return the fold's solver.

    A fold can lack all the events of a rare column. It is then fitted without that column.
    """
    while solver.null.status == stopping.DIVERGED:
        working = solver.set
        problem = solver.problem
        culprit = _farthest(solver)
        warn(
            f"In fold {fold}, the unpenalised column {_names(working, culprit)} separates the events, and is left out."
        )
        assert problem.settings.factors is not None
        factors = problem.settings.factors.copy()
        factors[working.index[culprit]] = np.inf
        (solver,) = open_solvers(
            [replace(problem, settings=replace(problem.settings, factors=factors))], pool=working.pool
        )
        solver.alone = False
    return solver


def require_null_fit(solver: PathSolver) -> None:
    """Raise unless the unpenalised columns alone have an answer."""
    if solver.null.status == stopping.DIVERGED:
        raise ValueError(
            f"The unpenalised columns alone cannot be fitted: {_names(solver.set, _farthest(solver))} separates the "
            "events, as a flag does whose carriers have no event, so there is no finite answer. Drop or penalise it."
        )
    if solver.null.status != stopping.CONVERGED:
        raise ValueError(f"The unpenalised columns alone cannot be fitted: {ADVICE['max_iter']}")


def unpenalised_set(solver: PathSolver) -> WorkingSet:
    """Return a new working set for the solver's problem, which holds just the unpenalised columns."""
    working = WorkingSet(solver.problem, solver.set.scan, solver.set.pool)
    working.add_unpenalised()
    return working


def _farthest(solver: PathSolver) -> Array:
    """Return the place of the unpenalised column that moves the log-hazards most, as an array of one."""
    held = np.arange(len(solver.null.coef))
    return (np.ptp(solver.set.columns(held), axis=1) * np.abs(solver.null.coef)).argmax(keepdims=True)


def _names(working: WorkingSet, held: Array) -> str:
    """Return the columns' names. A whitened column stands for its whole factor."""
    matrix = working.problem.matrix
    sources = matrix.sources
    return listing(list(dict.fromkeys(sources[j] if sources else j for j in working.index[held])))
