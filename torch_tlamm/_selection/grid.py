"""The lams that a path tries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inputs.checks import Array, count, finite_vector, number, to_numpy
from .._inputs.types import Values
from .._solver.path.solver import PathSolver
from .._solver.path.working_set import WorkingSet
from .._warnings import warn
from .unpenalised import require_null_fit, unpenalised_set

N_LAMS = 50
_MANY_RARE = 100  # columns that less than one subject's follow-up has
_WIDE_RATIO = 0.02  # the last lam over the first, where small lams would saturate
_TALL_RATIO = 0.001
_FAINTEST_SIGNAL = 1e-3  # the variance of the true log-hazards for which ridge's first lam is the best
_RIDGE_RATIO = 1e-5
_NOTHING_PENALISED = (
    "No penalised column can enter: all are unpenalised or constant within the risk sets. Use fit with lam=0."
)
_FAVOURED = 10.0  # a column whose factor is this many times below the median's would stretch the grid alone
_SETTLES = 10.0  # a column has mostly settled once lam is this many times below its entry
_FINE = 2000  # points on which the stretches worth trying are measured


class Grid(NamedTuple):
    lams: Array
    n_early: int = 0  # lams at which only favoured columns can enter


def lam_grid(solvers: Sequence[PathSolver], lams: Values | None, n_lams: int, min_ratio: float | None) -> Grid:
    """Return the lams. The default grid starts where every solver, and so every fold, selects nothing."""
    solver = solvers[0]
    problem = solver.problem
    require_null_fit(solver)
    _warn_of_rare_codes(solver)
    if lams is not None:
        given = finite_vector("lams", np.atleast_1d(to_numpy(lams))).astype(np.float64)
        if not len(given) or given.min() < 0:
            raise ValueError("lams must hold at least one number, and none below 0.")
        return Grid(np.unique(given)[::-1].copy())
    is_default = min_ratio is None
    if min_ratio is None:
        min_ratio = _WIDE_RATIO if problem.matrix.n_columns > len(problem.sets.events) else _TALL_RATIO
    min_ratio = number("lam_min_ratio", min_ratio, 0, 1, above=True)
    n_lams = count("n_lams", n_lams)
    if not problem.settings.l1_ratio:
        return _for_ridge(solver, _RIDGE_RATIO if is_default else min_ratio, n_lams)
    largest = max(each.largest_entry() for each in solvers) / problem.settings.l1_ratio
    if not largest:
        raise ValueError(_NOTHING_PENALISED)
    uneven = _for_uneven_factors(solver, largest, min_ratio, n_lams) if is_default else None
    return uneven or Grid(largest * np.unique(np.geomspace(1, min_ratio, n_lams))[::-1])


def ridge_variance(working: WorkingSet) -> float:
    """Return the variance of the log-hazards under ridge's prior at lam = 1 / N, from the columns outside a set.

    So ridge does best near this, over N times the variance of the true log-hazards.
    """
    return sum(working.problem.matrix.gather(np.square(working.ridge_multiplier() * working.scan.deviation).sum()))


def _for_ridge(solver: PathSolver, min_ratio: float, n_lams: int) -> Grid:
    """Return ridge's grid. No lam gives the empty model, so it starts at one that all but does."""
    problem = solver.problem
    largest = ridge_variance(unpenalised_set(solver)) / (problem.mass / problem.sets.share.mean()) / _FAINTEST_SIGNAL
    if not largest:
        raise ValueError(_NOTHING_PENALISED)
    return Grid(largest * np.unique(np.geomspace(1, min_ratio, n_lams))[::-1])


def _for_uneven_factors(solver: PathSolver, largest: float, min_ratio: float, n_lams: int) -> Grid | None:
    """Return a grid for uneven factors, if they need one.

    It goes on to the ordinary columns, and skips the stretches on the way in which nothing enters.
    """
    settings = solver.problem.settings
    if settings.factors is None:
        return None
    entries = np.concatenate(solver.problem.matrix.gather(solver.entry)) / settings.l1_ratio
    factors = settings.factors[entries > 0]
    entries = entries[entries > 0]
    is_favoured = factors * _FAVOURED < np.median(factors) if len(factors) else factors > 0
    if not is_favoured.any() or entries[is_favoured].max() <= (ordinary := entries[~is_favoured].max()):
        return None
    fine = np.geomspace(largest, ordinary * min_ratio, _FINE)
    marks = np.sort(np.append(entries, largest))
    last_entry = marks[np.minimum(marks.searchsorted(fine), len(marks) - 1)]
    worthwhile = fine[(fine <= ordinary) | (last_entry <= _SETTLES * fine)]
    lams = np.unique(worthwhile[np.linspace(0, len(worthwhile) - 1, n_lams).round().astype(int)])[::-1].copy()
    return Grid(lams, int((lams > ordinary).sum()))


def _warn_of_rare_codes(solver: PathSolver) -> None:
    """Scaled to variance 1, a code that one subject has just before the event outweighs all others."""
    problem = solver.problem
    if problem.matrix.is_sparse and problem.settings.standardize and problem.outcome.start is not None:
        mean, deviation = solver.set.scan[:2]
        is_rare = (deviation > 0) & (np.abs(mean) * problem.mass < 1) & np.isclose(deviation**2, mean * (1 - mean))
        if is_rare.sum() > _MANY_RARE:
            warn(
                f"{is_rare.sum():,} columns of 0 and 1 are so rare that, standardised, they crowd out the common ones. "
                "Pass standardize=False, or build X with tl.data.from_records, which leaves them unscaled."
            )
