"""Turn the solver's solutions into a `CoxModel`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._cox.baseline import BaselineHazard
from .._cox.curve_errors import CurveErrors, curve_errors
from .._cox.outcome import columns_of, mass_of
from .._cox.residuals import Residuals, has_clusters, inverse_information, needs_robust_errors
from .._genotypes import scoring
from .._inputs import timelines
from .._inputs.checks import Array
from .._matrix.whitening import Unwhitening
from .._memory import require_memory
from .._model import timing
from .._model.model import CoxModel
from .._model.records import BestSubset, Convexity, Estimate, Origin, Penalised, Record, Refit
from .._penalty.base import Penalty
from .._penalty.formulas.lasso import LASSO
from .._solver import stopping
from .._solver.advice import ADVICE
from .._solver.engines.base import MAX_NEWTON, Solution
from .._solver.path.working_set import OwnCoefficients, WorkingSet
from .._warnings import ConvergenceWarning, EmptyModelWarning, warn
from .censoring import warn_if_censoring_depends

_SANDWICH_BYTES = 64  # for each row of each selected column, while robust errors are worked out
_MOST_FOR_SANDWICH = 1 << 22  # such elements, beyond which that waits until they are asked for, and a file lacks them


def make_model(
    working: WorkingSet, penalty: Penalty, lam: float, first: Solution, second: Solution, **provenance: Any
) -> CoxModel:
    """Return the model from a fit's two stages. `provenance` is the record's `cv`, `ic` or `history`."""
    own_first = working.own_coefficients([first.coef])
    origin = (BestSubset if "ic" in provenance else Penalised)(
        penalty=penalty.name,
        lam=float(lam),
        gamma=None if penalty.name == "lasso" else penalty.gamma,
        l1_ratio=working.problem.settings.l1_ratio,
        kkt_residual=second.kkt,
        stage_one_support=own_first.columns,
        stage_one_values=own_first.values[0],
    )
    steps = second.steps + (0 if second is first else first.steps)
    return model_of(working, penalty, origin, second._replace(steps=steps), **provenance)


def model_of(working: WorkingSet, penalty: Penalty, origin: Origin, solution: Solution, **provenance: Any) -> CoxModel:
    problem = working.problem
    matrix = problem.matrix
    settings = problem.settings
    own = working.own_coefficients([solution.coef])
    scores = (working.log_hazard(solution.coef) - problem.offset)[mass_of(problem.outcome) > 0] + own.centres[0]
    estimate = Estimate(
        n_features=matrix.n_columns,
        support=own.columns,
        values=own.values[0],
        deviations=own.deviations,
        means=working.own_means(own.columns),
        is_penalised=np.ones(len(own.columns), bool) if settings.factors is None else settings.factors[own.columns] > 0,
        coding=matrix.coding,
        groups=None if settings.group_names is None else [settings.group_names[j] for j in own.columns],
        feature_names=matrix.names,
        dtype=str(matrix.dtype).removeprefix("torch."),
        ties=settings.ties,
        has_offset=bool(problem.offset.any()),
        status=stopping.STATUS_NAMES[solution.status],
        n_iter=solution.steps,
        n_passes=matrix.passes,
        limits=None if matrix.limits is None else np.array([each[own.columns] for each in matrix.limits[:2]]),
        score_range=(float(scores.min()), float(scores.max())),
    )
    metadata: dict[str, Any] = dict(timing.describe(problem.outcome, scores))
    if matrix.genotypes is not None:
        metadata[scoring.KEY] = scoring.describe(matrix.genotypes, own.columns)
    if matrix.timelines is not None:
        metadata[timelines.KEY] = timelines.recipe_of(matrix.timelines, own.columns)
    provenance["metadata"] = metadata | provenance.get("metadata", {})
    warn_if_censoring_depends(working, solution.coef)
    evidence = _Evidence(working, penalty, origin.lam, solution.coef, own)
    return CoxModel(Record(estimate, origin, evidence, **provenance), matrix.device, matrix.home)


def model_around(working: WorkingSet, coef: Array, origin: Origin, **provenance: Any) -> CoxModel:
    """Return the model with these penalised coefficients, and with the unpenalised columns fitted around them."""
    free = np.flatnonzero(working.factor == 0)
    solution = Solution(np.empty(0), stopping.CONVERGED, 0.0, 0, working.problem.null_loss)
    if len(free):
        solution = working.refit(free, np.zeros(len(free)), working.log_hazard(coef)).solutions()[0]
    coef = coef.copy()
    coef[free] = solution.coef
    working.release(coef)
    model = model_of(working, LASSO, origin, solution._replace(coef=coef), **provenance)
    warn_if_unconverged(model)
    return model


def warn_if_unconverged(model: CoxModel) -> None:
    if model.status != "converged":
        what = "diverged" if model.status == "diverged" else "stopped"
        if model.status != "diverged" and not math.isnan(model.kkt_residual):
            what += f" at a KKT residual of {model.kkt_residual:.2g}"
        warn(f"The fit at lam={model.lam:.4g} {what}: {ADVICE[model.status]}", ConvergenceWarning)


def warn_if_empty(working: WorkingSet, coef: Array, remedy: str) -> None:
    if not working.factor[coef.nonzero()[0]].any():
        warn(f"No penalised feature was selected: the empty model did best. {remedy}", EmptyModelWarning)


class _Evidence:
    """Worked out on first use, from the working set's copy of the selected columns."""

    def __init__(self, working: WorkingSet, penalty: Penalty, lam: float, coef: Array, own: OwnCoefficients) -> None:
        self.working = working
        self.problem = working.problem
        self.penalty = penalty
        self.lam = lam
        self.coef = coef
        self.own = own
        self.used = working.support(coef)
        self.is_derived = bool((working.index[self.used] < 0).any())  # the set does not hold the columns themselves
        self.is_large = len(self.used) * self.problem.matrix.n_rows > _MOST_FOR_SANDWICH
        self.is_identified = not self.is_derived and len(self.used) <= min(len(self.problem.sets.events), MAX_NEWTON)

    @cached_property
    def baseline(self) -> BaselineHazard:
        log_hazard = self.working.log_hazard(self.coef) + self.own.centres[0]
        return BaselineHazard(log_hazard, self.problem.outcome, self.problem.settings.ties)

    @cached_property
    def convexity(self) -> Convexity:
        smallest = math.inf
        if len(self.used) > MAX_NEWTON or self.is_derived:
            smallest = math.nan
        elif len(self.used):
            hessian = self.working.information(self.coef, self.used) / self.problem.mass
            ridge = self.lam * self.working.subproblem(self.used).ridge
            smallest = float(np.linalg.eigvalsh(hessian + np.diag(ridge))[0])
        return Convexity(smallest, self.penalty.concavity)

    @cached_property
    def refit(self) -> Refit:
        unknown = Refit(*np.full((3, len(self.own.columns)), np.nan))
        if self._refitted is None:
            return unknown
        if self.is_large:
            information = self.working.information(self._refitted, self.used)
            covariance = inverse_information(information, self.working.spread[self.used])
        else:
            covariance = self._residuals.covariance()
        if np.isnan(covariance).any():
            return unknown
        values = self._unwhitening.coefs(self._refitted[self.used] / self.working.scale[self.used])
        needs_robust = needs_robust_errors(self.problem.outcome)
        is_wanted = needs_robust is not None or not self.is_large
        robust = self._errors(self._residuals.sandwich()) if is_wanted and has_clusters(self.problem.outcome) else None
        weight = columns_of(self.problem.outcome).weight
        has_counts = weight is not None and bool((weight > 1).any())
        return Refit(values, self._errors(covariance), robust, needs_robust, has_counts)

    def curve_errors(self, for_file: bool = False) -> CurveErrors | None:
        return None if not self.is_identified or (for_file and self.is_large) else self._curve_errors

    @cached_property
    def _curve_errors(self) -> CurveErrors:
        """At the model's own coefficients, for the features as `predict` reads them."""
        working = self.working
        columns = self._columns() * working.scale[self.used, None] + working.centre[self.used, None]
        errors = curve_errors(self.problem.outcome, self.problem.settings.ties, working.log_hazard(self.coef), columns)
        if not self.problem.matrix.whitened or not len(self.used):
            return errors
        to_own = self._unwhitening.coefs(np.eye(len(self.used)))
        strata = [steps._replace(means=steps.means @ np.linalg.pinv(to_own).T) for steps in errors.strata]
        return replace(errors, strata=strata, covariance=to_own.T @ errors.covariance @ to_own)

    def clustered_errors(self, clusters: Any) -> Array:
        errors = self.refit.standard_errors
        return errors if self._refitted is None else self._errors(self._residuals.sandwich(clusters))

    @cached_property
    def _refitted(self) -> Array | None:
        """The coefficients of the unpenalised fit on the support, over the working set. None if it has no answer."""
        used = self.used
        if not self.is_identified or not len(used):
            return None
        solution = self.working.refit(used, self.coef[used]).solutions()[0]
        coef = np.zeros(len(self.coef))
        coef[used] = solution.coef
        return coef if solution.status == stopping.CONVERGED else None

    @cached_property
    def _residuals(self) -> Residuals:
        assert self._refitted is not None
        problem = self.problem
        return Residuals(
            problem.outcome, problem.settings.ties, self.working.log_hazard(self._refitted), self._columns()
        )

    def _columns(self) -> Array:
        needed = _SANDWICH_BYTES * len(self.used) * self.problem.matrix.n_rows
        require_memory(needed, f"The errors of {len(self.used):,} features", "Ask for them in a smaller model.")
        return self.working.columns(self.used)

    @cached_property
    def _unwhitening(self) -> Unwhitening:
        return Unwhitening(self.problem.matrix.whitened, self.working.index[self.used])

    def _errors(self, covariance: Array) -> Array:
        scale = self.working.scale[self.used]
        back = self._unwhitening.coefs
        return np.sqrt(back(back(covariance / np.outer(scale, scale)).T).diagonal())
