"""Checks of a fitted model: residuals, the proportional-hazards test and robust errors, as in R's `survival`.

They are taken at the model's own coefficients and over its selected features, in the order of `model.support`.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import pinvh
from scipy.stats import chi2
from torch import Tensor

from ._cox.outcome import Outcome, by_rows_of, columns_of, in_order_of, mass_of, restricted
from ._cox.outcome_arguments import require_outcome
from ._cox.residuals import Residuals
from ._inputs.checks import Array, choice, finite_vector, refuse_rows, to_numpy, to_tensor
from ._inputs.coding import feature_names
from ._inputs.labels import index_of
from ._inputs.types import Features, Values
from ._model.model import CoxModel, estimate_of
from ._model.predictor import selected_features
from .metrics._censoring import observed_curve

__all__ = ["proportional_hazards", "residuals", "robust_covariance"]

_KINDS = ("martingale", "deviance", "score", "schoenfeld", "scaled_schoenfeld")


def residuals(
    model: CoxModel,
    X: Features,
    outcome: Outcome,
    kind: Literal["martingale", "deviance", "score", "schoenfeld", "scaled_schoenfeld"] = "martingale",
    *,
    offset: Values | None = None,
) -> Tensor:
    """Residuals as R's `residuals.coxph` gives them by default, and so not multiplied by the case weights.

    Args:
        model: a fitted model.
        X: the features, as for `model.predict`.
        outcome: the rows' outcome.
        kind: "martingale" or "deviance" give (rows,), and "score" gives (rows, selected features). "schoenfeld" and
            "scaled_schoenfeld" give (events, selected features), by stratum, then time, then row.
        offset: as in the fit.

    Returns:
        A tensor, in the shape that `kind` says.

    Raises:
        ValueError: if the rows have no event, or the fit had an offset and none is given.

    Examples:
        >>> model = tl.fit(X[:, :2], outcome, lam=0)
        >>> bool(tl.diagnostics.residuals(model, X[:, :2], outcome).sum().abs() < 1e-9)
        True
    """
    found = _residuals(model, X, outcome, offset)
    if choice("kind", kind, _KINDS) in ("schoenfeld", "scaled_schoenfeld"):
        return to_tensor(_by_event(model, found, scaled=kind != "schoenfeld").values)
    return to_tensor(np.ascontiguousarray(getattr(found, kind)().T))


def proportional_hazards(
    model: CoxModel, X: Features, outcome: Outcome, *, offset: Values | None = None
) -> pd.DataFrame:
    """R's `cox.zph`: score tests for coefficients that change along the Kaplan-Meier transform of time.

    The score is adjusted for the coefficients' own, which is 0 only in an unpenalised fit.

    Args:
        model, X, outcome, offset: as in `residuals`.

    Returns:
        "statistic", "df" and "p" for each selected feature, then for each factor with its levels together, and last
        for all features together as "GLOBAL". Read a factor's own row: those of its levels depend on their order.

    Raises:
        ValueError: if the selected features are aliased on these rows, or the fit had an offset and none is given.

    Examples:
        >>> model = tl.fit(X[:, :2], outcome, lam=0)
        >>> list(tl.diagnostics.proportional_hazards(model, X[:, :2], outcome).index)
        ['x0', 'x1', 'GLOBAL']
    """
    found = _residuals(model, X, outcome, offset)
    covariance = _identified(found.covariance())
    trend = _transformed_times(found)
    trend -= trend.mean()
    schoenfeld = found.schoenfeld() * found.event_weights
    mixed = found.information(trend)
    score = schoenfeld @ trend - mixed @ covariance @ schoenfeld.sum(1)
    variance = found.information(trend**2) - mixed @ covariance @ mixed
    estimate = estimate_of(model)
    everything = np.arange(len(score))
    terms = [(name, everything[[j]]) for j, name in enumerate(estimate.selected_names)]
    for factor in (each for each in estimate.coding or () if each["levels"] is not None):
        if len(levels := np.flatnonzero(np.isin(estimate.selected_names, feature_names(factor)))):
            terms.append((factor["column"], levels))
    terms.append(("GLOBAL", everything))
    tests = [_score_test(score[term], variance[np.ix_(term, term)]) for _, term in terms]
    table = pd.DataFrame(tests, pd.Index([name for name, _ in terms], name="feature"), ["statistic", "df"])
    return table.assign(p=chi2.sf(table["statistic"], table["df"]))


def _score_test(score: Array, variance: Array) -> tuple[float, int]:
    """Return the statistic and its degrees of freedom.

    They are found in standard units, where no feature dwarfs another.
    """
    known = variance.diagonal() > 0
    if not known.any():
        return np.nan, len(score)
    deviations = np.sqrt(variance.diagonal()[known])
    inverse, rank = pinvh(variance[np.ix_(known, known)] / np.outer(deviations, deviations), return_rank=True)
    standard = score[known] / deviations
    return float(standard @ inverse @ standard), int(rank)


def robust_covariance(
    model: CoxModel, X: Features, outcome: Outcome, clusters: Values | None = None, *, offset: Values | None = None
) -> Tensor:
    """The sandwich covariance of the selected features' coefficients, as R's `coxph(robust=TRUE)`.

    Args:
        model, X, outcome, offset: as in `residuals`.
        clusters: a label for each row. By default the outcome's subjects, or else the rows.

    Returns:
        A (selected features, selected features) tensor.

    Raises:
        ValueError: if the selected features are aliased on these rows, or all rows are in one cluster.

    Examples:
        >>> model = tl.fit(X[:, :2], outcome, lam=0)
        >>> tl.diagnostics.robust_covariance(model, X[:, :2], outcome, clusters=np.arange(300) // 3).shape
        torch.Size([2, 2])
    """
    return to_tensor(_identified(_residuals(model, X, outcome, offset).sandwich(clusters)))


class _ByEvent(NamedTuple):
    times: Array
    values: Array


def scaled_schoenfeld_by_time(model: CoxModel, X: Features, outcome: Outcome, offset: Values | None) -> _ByEvent:
    """Return the residuals for `plots.schoenfeld`."""
    return _by_event(model, _residuals(model, X, outcome, offset), scaled=True)


def _residuals(model: CoxModel, X: Features, outcome: Outcome, offset: Values | None) -> Residuals:
    columns = to_numpy(selected_features(model, X)).astype(np.float64)
    if len(columns) != len(require_outcome(outcome)):
        raise ValueError(f"X has {len(columns)} rows but the outcome has {len(outcome)}.")
    refuse_rows(~np.isfinite(columns).all(1), "A selected feature is NaN or infinite", "Drop or impute those rows.")
    outcome = in_order_of(outcome, index_of(X))
    log_hazard = columns @ estimate_of(model).values
    if offset is not None:
        log_hazard += finite_vector("offset", by_rows_of(outcome, "offset", offset), len(outcome))
    elif estimate_of(model).has_offset:
        raise ValueError("The model was fitted with an offset, which its residuals depend on. Pass offset=.")
    return Residuals(outcome, model.ties, log_hazard, columns.T)


def _by_event(model: CoxModel, found: Residuals, scaled: bool) -> _ByEvent:
    rows = found.event_rows
    _, time, _, strata = columns_of(found.outcome)[:4]
    order = np.lexsort((rows, time[rows], np.zeros(len(rows)) if strata is None else strata[rows]))
    values = found.schoenfeld().T[order]
    if scaled:
        values = values @ _identified(found.covariance()) * found.event_weights.sum() + estimate_of(model).values
    return _ByEvent(time[rows[order]], values)


def _transformed_times(found: Residuals) -> Array:
    """Return, by event, one less the Kaplan-Meier curve just before it, without weights or strata."""
    event, time, start = columns_of(found.outcome)[:3]
    plain = restricted(Outcome(event, time, start, timefix=False), mass_of(found.outcome) > 0)
    times, survival = observed_curve(plain)
    return 1 - np.append(1.0, survival)[times.searchsorted(time[found.event_rows])]


def _identified(covariance: Array) -> Array:
    if np.isnan(covariance).any():
        raise ValueError(
            "The selected features are aliased on these rows, or outnumber what the events can tell apart. Check a "
            "sparser model."
        )
    return covariance
