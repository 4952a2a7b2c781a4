"""`evaluate`: how well a procedure, or a fitted model, predicts for new subjects."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

from .._cox.outcome import Outcome, by_rows_of, in_order_of
from .._cox.outcome_arguments import require_outcome
from .._defaults import DEFAULT_FOLDS
from .._inputs.checks import finite_vector, listing, to_numpy
from .._inputs.labels import index_of
from .._inputs.types import Features, Forwarded, Values
from .._matrix.sharded import ColumnShard
from .._model.causes import CauseModels
from .._model.model import CoxModel
from .._selection.causes import fit_causes
from .._selection.cv import fit_cv
from .._selection.folds import Folds, assign_folds
from .._selection.keywords import checks_keywords
from .._warnings import warn
from .causes import EVENT, chosen_cause, fit_both_causes, require_competing
from .columns import ColumnChoice, find_features, take_features
from .evaluation import Evaluation
from .landmarks import by_models, scored_in, windows_for
from .procedure import FoldFitter, fit_clinical
from .study import Study


@checks_keywords
def evaluate(
    X: Features,
    outcome: Outcome,
    method: Callable[..., CoxModel | CauseModels] | CoxModel | CauseModels = fit_cv,
    *,
    folds: Folds = DEFAULT_FOLDS,
    groups: Values | None = None,
    times: Values | None = None,
    clinical: ColumnChoice | None = None,
    cause: Hashable | None = None,
    landmarks: Values | None = None,
    horizon: float | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Forwarded,
) -> Evaluation:
    """Repeat a whole fit, tuning included, without each of some outer folds, and score its predictions for that fold.

    Args:
        X, outcome: as in `fit`.
        method: a fit such as `fit_cv`, `fit_signature` or `fit_ic`, or any function from training rows' X and outcome
            to a `CoxModel`. Or else a fitted model, for which X and outcome are a validation cohort. For an outcome
            with competing events, it may also be `fit_causes` or its `CauseModels`, which are scored by their
            incidence.
        folds, groups: the outer folds, as in `fit_cv`. Subjects and groups stay whole, and count once in the intervals.
        times: for the AUC, Brier score and calibration. By default the quartiles of the event times.
        clinical: the names or positions of the columns that the clinic already knows. A Cox model of those alone is
            fitted on the same folds, and the result says how much the method gains on it. This does not change the
            method, so to keep those columns in its model, also give them a `penalty_factor` of 0.
        landmarks, horizon: for start-stop rows. At each landmark, the risk within the horizon is predicted from the
            values known by then, and scored for those still at risk. `by_time` then has a row for each landmark. The
            method gets the start-stop rows, and may stack them by `at_landmarks`.
        cause: which of some `CauseModels`' causes is the outcome's event. By default it is the first.
        seed: decides the folds and the interval's resampling, and goes to a method that takes one.
        progress, options: go to the method.

    Returns:
        The held-out concordance with its interval, scores by time, and each fold's model.

    Raises:
        ValueError: before anything is fitted, if one of the `times` cannot be scored.

    Examples:
        >>> result = tl.evaluate(X, outcome, clinical=[0, 1])
        >>> result.concordance > result.clinical.concordance, result.gain_interval[0] > 0
        (True, True)
    """
    if isinstance(X, ColumnShard):
        raise TypeError("evaluate predicts from all columns, so it cannot take a ColumnShard. Pass the whole X.")
    outcome = in_order_of(require_outcome(outcome), index_of(X))
    offset = options.pop("offset", getattr(method, "keywords", {}).get("offset"))
    offset = None if offset is None else finite_vector("offset", by_rows_of(outcome, "offset", offset), len(outcome))
    groups = None if groups is None else to_numpy(by_rows_of(outcome, "groups", groups))
    windows = windows_for(outcome, times, landmarks, horizon)
    study = Study.of(outcome, offset, () if windows else times, groups, seed)
    known = None if clinical is None else take_features(X, find_features("clinical", clinical, X))
    is_fitted = isinstance(method, CoxModel | CauseModels)
    assigned = None if is_fitted and known is None else assign_folds(outcome, folds, groups, seed)
    by_row = {"offset": offset, "groups": groups}
    if is_fitted and options:
        raise TypeError(f"A fitted model is not fitted again, so it takes no {listing(list(options))}.")
    fits_causes = getattr(method, "func", method) is fit_causes
    if windows and (isinstance(method, CauseModels) or fits_causes):
        warn("Cause-specific models are not scored at a landmark, so there is only their concordance.")
        windows = []
    if isinstance(method, CoxModel):
        result, predicted = study.validate(method, X)
    elif isinstance(method, CauseModels):
        require_competing(outcome)
        result, predicted = study.of_causes([method], chosen_cause(method, cause), X, None)
    elif fits_causes:
        require_competing(outcome)
        both = partial(fit_both_causes, **getattr(method, "keywords", {}))
        procedure = FoldFitter(both, by_row, {"progress": progress}, options | {"progress": False})
        result, predicted = study.of_causes(procedure.fit_folds(X, outcome, assigned), EVENT, X, assigned)
    else:
        procedure = FoldFitter(method, by_row, {"seed": seed, "progress": progress}, options)
        result, predicted = study.cross_validate(procedure, X, assigned)
    if windows:
        result = scored_in(windows, result, partial(by_models, result.models, X, offset))
    if known is None:
        return result
    procedure = FoldFitter(fit_clinical, by_row, {"seed": seed, "progress": False}, {"ties": result.models[0].ties})
    rival, theirs = study.cross_validate(procedure, known, assigned)
    rival = scored_in(windows, rival, partial(by_models, rival.models, known, offset)) if windows else rival
    gain, gain_interval = study.resampling.concordance_gain(predicted, theirs)
    result = replace(result, clinical=rival, gain=gain, gain_interval=gain_interval)
    if not predicted.has_curves:
        return result
    brier_gain, brier_gain_interval = study.resampling.brier_gain(predicted, theirs, study.times)
    return replace(result, brier_gain=brier_gain, brier_gain_interval=brier_gain_interval)
