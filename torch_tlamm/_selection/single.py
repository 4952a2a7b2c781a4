"""`fit`: one lam."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np

from .._cox.outcome import Outcome
from .._defaults import DEFAULT_L1_RATIO, DEFAULT_MAX_ITER, DEFAULT_PENALTY, DEFAULT_TIES, DEFAULT_TOL
from .._inputs.checks import choice, number
from .._inputs.types import ByColumn, Device, Features, PenaltyName, Ties, Values
from .._matrix.choose import open_matrix
from .._matrix.sharded import ColumnShard
from .._model.model import CoxModel
from .._penalty.formulas.lasso import LASSO
from .._solver.path.rounds import open_solvers
from .._solver.path.working_set import WorkingSet
from .._solver.problem import Options, Problem, make_problem
from .._solver.reference import solve_plainly
from .._solver.scan import scan
from .assemble import make_model, warn_if_unconverged
from .keywords import Arguments, Result, checks_keywords
from .progress import watched_rounds
from .unpenalised import warn_if_aliased


@checks_keywords
def fit(
    X: Features | ColumnShard,
    outcome: Outcome,
    lam: float,
    solver: Literal["auto", "lamm"] = "auto",
    *,
    penalty: PenaltyName = DEFAULT_PENALTY,
    gamma: float | None = None,
    l1_ratio: float = DEFAULT_L1_RATIO,
    penalty_factor: ByColumn | None = None,
    feature_groups: ByColumn | None = None,
    ties: Ties = DEFAULT_TIES,
    offset: Values | None = None,
    standardize: bool = True,
    tol: float = DEFAULT_TOL,
    max_iter: int = DEFAULT_MAX_ITER,
    device: Device | None = None,
    algorithm: Literal["tlamm", "ilamm"] = "tlamm",
    progress: bool = True,
) -> CoxModel:
    """Fit a sparse Cox model at one strength of the penalty: first the Lasso, then SCAD or MCP from its answer.

    If you do not know which strength to use, call `fit_cv`, which chooses it.

    Args:
        X: (rows, features) as a tensor, array, memory map, data frame, sparse matrix, `Genotypes` or `ColumnShard`.
        outcome: the rows' `Outcome`.
        lam: the penalty's strength. Larger values select fewer features, and 0 gives the ordinary Cox fit.
        solver: "auto" for working sets and Newton steps, "lamm" for the plain algorithm by `TLAMMOptimizer`.
        penalty: "mcp" (the minimax concave penalty) and "scad" (smoothly clipped absolute deviation) leave large
            coefficients unshrunk. "lasso" shrinks all of them.
        gamma: how gradually MCP or SCAD stops shrinking. Larger is closer to the Lasso. The usual values, which are
            the defaults where it is not tuned, are 3 for MCP and 3.7 for SCAD.
        l1_ratio: the share of lam that goes to the sparse penalty; the rest is ridge.
        penalty_factor: a multiplier of lam for each column, never rescaled. 0 is unpenalised, and infinity excludes
            the column. A dict or series goes by X's column names.
        feature_groups: a label for each column, or a dict by name. Columns of one label enter and leave together, and
            one labelled None stands alone. A frame's text and categorical columns are groups by themselves.
        ties: how events at the same time are handled: "efron", as in R's `coxph`, or "breslow", as in glmnet.
        offset: a known part of each row's log-hazard.
        standardize: penalise columns as if scaled to variance 1. Coefficients come back on X's own scale either way.
        tol: how nearly the conditions for a minimum must hold (the KKT residual) for a stage to end.
        max_iter: the most steps in one stage.
        device: where to compute; by default where X lies.
        algorithm: "ilamm" replaces stage two by up to 20 weighted Lassos, the paper's baseline.
        progress: False silences the bar that slow work shows on a terminal or in a notebook.

    Returns:
        A `CoxModel`. Check its `status`: a fit that did not converge says so there, and gives a `ConvergenceWarning`.

    Raises:
        ValueError: if X has missing values or does not match the outcome, there is no event, or a setting is out of
            range.

    Examples:
        >>> model = tl.fit(X, outcome, lam=0.12)
        >>> model.support.tolist(), model.status
        ([0, 1, 2, 3, 4, 5, 6, 7, 8, 9], 'converged')
    """
    matrix = open_matrix(X, device, progress)
    with matrix.together():
        lam = number("lam", lam, 0)
        plain = choice("solver", solver, ("auto", "lamm")) == "lamm"
        problem = make_problem(
            matrix, outcome, penalty=penalty, gamma=gamma, l1_ratio=l1_ratio, penalty_factor=penalty_factor,
            feature_groups=feature_groups, ties=ties, offset=offset, standardize=standardize, tol=tol,
            max_iter=max_iter,
        )  # fmt: skip
        if choice("algorithm", algorithm, ("tlamm", "ilamm")) == "ilamm" and lam:
            if l1_ratio != 1:
                raise ValueError("algorithm='ilamm' has no ridge term. Use l1_ratio=1, or algorithm='tlamm'.")
            problem = replace(problem, settings=replace(problem.settings, reweighted=True))
        if plain and isinstance(X, ColumnShard):
            raise ValueError("solver='lamm' needs all columns in one process. Use solver='auto' with a ColumnShard.")
        model = _plain(problem, lam) if plain else _tuned(problem, lam, progress)
    warn_if_unconverged(model)
    return model


def like_fit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Return a function that takes `fit`'s options, with a help that explains them too, in `fit`'s own words."""
    entries = re.findall(
        r"^( +)(\w+)(: .*\n(?:\1 .*\n)*)", (fit.__doc__ or "").partition("Returns:")[0].partition("Args:")[2], re.M
    )
    shared = "".join(f"        {name}{text}" for _, name, text in entries if name in Options.__annotations__)
    function.__doc__ = f"{(function.__doc__ or '').rstrip()}\n\n    Keywords that all fits share:\n{shared}"
    return checks_keywords(function)


def _tuned(problem: Problem, lam: float, progress: bool) -> CoxModel:
    (solver,) = open_solvers([problem])
    penalty = problem.settings.penalty
    solver.begin(np.array([lam]), [penalty if lam else LASSO], None)
    for _ in watched_rounds([solver], "fit", progress):
        pass
    first, second = (path.failure or path.solved[0] for path in (solver.lasso, solver.paths[0]))
    warn_if_aliased(solver.set, lam)
    solver.set.release(second.coef)
    return make_model(solver.set, penalty, lam, first, second)


def _plain(problem: Problem, lam: float) -> CoxModel:
    working = WorkingSet(problem, scan([problem])[0])
    first, second, history = solve_plainly(problem, working, lam)
    warn_if_aliased(working, lam)
    return make_model(working, problem.settings.penalty, lam, first, second, history=history)
