"""Whether censoring depends on a Fine-Gray model's features, which its weights assume that it does not."""

import numpy as np

from .._cox.outcome import columns_of, has_competing, risk_sets_of
from .._cox.outcome_edits import with_columns
from .._cox.residuals import Residuals
from .._inputs.checks import Array
from .._solver.path.working_set import WorkingSet
from .._warnings import warn

_PLAIN = 5.0  # the z of a score test, beyond any luck among hundreds of features
_LARGE = 0.25  # the log of censoring's hazard ratio for one standard deviation, below which the bias is slight


def warn_if_censoring_depends(working: WorkingSet, coef: Array) -> None:
    problem = working.problem
    used = np.flatnonzero((coef != 0) & (working.index[: len(coef)] >= 0))
    if not has_competing(problem.outcome) or not len(used):
        return
    columns = columns_of(problem.outcome)
    assert columns.competing is not None
    within = [
        np.unique(each, return_inverse=True)[1]
        for each in (columns.strata, columns.censoring_groups)
        if each is not None
    ]
    is_present = problem.shares > 0
    censoring = with_columns(
        problem.outcome,
        event=~columns.event & ~columns.competing,
        strata=np.ravel_multi_index(within, [each.max() + 1 for each in within]) if within else None,
        weight=is_present * 1.0,
        competing=None,
    )
    if not (n_censored := len(risk_sets_of(censoring).events)):
        return
    residuals = Residuals(censoring, "breslow", np.zeros(len(censoring)), np.empty((0, len(censoring)))).martingale()
    effects = np.abs(working.products(residuals[None], used)[0]) / working.spread[used] / n_censored
    if (is_plain := (effects > _LARGE) & (effects * np.sqrt(n_censored) > _PLAIN)).any():
        names = problem.matrix.name_columns(working.index[used[is_plain]] - problem.matrix.begin)
        warn(
            f"Censoring depends on the features {names}, which biases a Fine-Gray model. Name groups that are censored "
            "alike, as Outcome(censoring_groups=) or --censoring-groups, or use fit_causes, which needs no such "
            "weights."
        )
