"""Plots. Each draws on the `Axes` that it is given, or on a new one, and returns it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ._cox.outcome import Outcome, require_outcome, restricted
from ._inputs import count, finite_vector, to_numpy
from ._model.model import CoxModel
from ._selection.path import CoxPath, selected_columns
from ._types import Features, Values
from .metrics._censoring import kaplan_meier

__all__ = ["coefficient_path", "convergence", "cv_curve", "hazard_ratios", "risk_groups", "survival_curves"]

_LONGEST_NAME = 30


def coefficient_path(path: CoxPath, ax: Axes | None = None, *, lam: float | None = None, labelled: int = 8) -> Axes:
    """Standardised coefficients against lam. The largest at `lam` (marked), or at the path's end, are named."""
    ax = _axes(ax)
    lams = to_numpy(path.lams)
    columns, coefs, _ = selected_columns(path)
    ax.set(xlabel="lam", ylabel="log hazard ratio per SD", title="Coefficient path")
    if not coefs.any():
        return _say(ax, "No feature is selected")
    sizes = np.abs(coefs[-1 if lam is None else np.abs(lams - lam).argmin()])
    named = [j for j in np.argsort(-sizes)[:labelled] if sizes[j]]
    marker = "o" if len(lams) == 1 else ""
    ax.plot(lams, coefs[:, coefs.any(0)], color="0.8", linewidth=0.8, marker=marker)
    lines = [ax.plot(lams, coefs[:, j], marker=marker)[0] for j in named]
    names = [path.feature_names[j] if path.feature_names else f"x{j}" for j in columns[named]]
    _legend(ax, lines, names, loc="upper left", bbox_to_anchor=(1, 1))
    if lam is not None:
        ax.axvline(lam, color="0.3", linestyle=":")
    return _falling_lam(ax, lams)


def cv_curve(model: CoxModel, ax: Axes | None = None) -> Axes:
    """`fit_cv`'s scores against lam for each gamma, with the chosen model and its curve's standard errors."""
    cv = model.cv
    if cv is None:
        raise ValueError("This model has no cross-validation scores. Fit it with fit_cv.")
    ax = _axes(ax)
    lines = [ax.plot(cv.lams, scores, marker=".", markersize=3)[0] for scores in cv.scores]
    scores = cv.scores[cv.gamma_index]
    errors = cv.standard_errors[cv.gamma_index]
    ax.fill_between(
        cv.lams, scores - errors, scores + errors, color=lines[cv.gamma_index].get_color(), alpha=0.15, linewidth=0
    )
    lines += ax.plot(model.lam, cv.score, "k*", markersize=11)
    names = ["Lasso" if np.isinf(gamma) else f"gamma {gamma:g}" for gamma in cv.gammas]
    _legend(ax, lines, [*names, f"chosen: {len(model.support)} features"])
    gain = max(np.nanmax(cv.scores) - np.nanmax(cv.scores[:, 0]), 2 * errors[cv.lam_index])
    floor = np.nanmax(cv.scores) - 2.5 * gain  # an overfitted tail would flatten everything else
    if gain > 0 and ax.get_ylim()[0] < floor:
        ax.set_ylim(floor, np.nanmax(cv.scores) + 0.7 * gain)
    label = "concordance" if cv.scoring == "concordance" else "log partial likelihood per event"
    ax.set(xlabel="lam", ylabel=f"held-out {label}", title="Cross-validation")
    return _falling_lam(ax, cv.lams)


def hazard_ratios(model: CoxModel, ax: Axes | None = None, *, top: int = 20) -> Axes:
    """The strongest features' hazard ratios per standard deviation."""
    ax = _axes(ax)
    whole = model.summary()
    shown = whole["hazard_ratio_per_sd"].iloc[: count("top", top)]
    part = f" (top {len(shown)} of {len(whole)})" if len(shown) < len(whole) else ""
    ax.set(xlabel="hazard ratio per SD", title=f"Selected features{part}")
    if not len(shown):
        return _say(ax, "No feature is selected")
    places = -np.arange(len(shown))
    ratios = shown.to_numpy()
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.hlines(places, 1, ratios, color="0.7")
    ax.scatter(ratios, places, c=np.where(ratios > 1, "C3", "C0"), zorder=3)
    ax.set_yticks(places, [_short(name) for name in shown.index], parse_math=False)
    ax.set_ylim(places[-1] - 0.7, 0.7)
    return _log_axis(ax)


def survival_curves(
    model: CoxModel,
    X: Features,
    ax: Axes | None = None,
    *,
    strata: Values | None = None,
    offset: Values | None = None,
    labels: Sequence[str] | None = None,
) -> Axes:
    """The predicted curve of each row of X."""
    baseline = model.baseline
    times = np.unique(
        np.concatenate([[0], *(to_numpy(baseline.event_times(each)) for each in baseline.strata or [None])])
    )
    curves = to_numpy(model.predict_survival(X, times, strata, offset=offset))
    ax = _axes(ax)
    if labels is not None and len(labels) != len(curves):
        raise ValueError(f"There are {len(labels)} labels for {len(curves)} rows. Pass one for each.")
    lines = ax.step(times, curves.T, where="post")
    if labels is not None:
        _legend(ax, lines, labels)
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02), title="Predicted survival")
    return ax


def risk_groups(log_hazard: Values, outcome: Outcome, ax: Axes | None = None, *, groups: int = 3) -> Axes:
    """Kaplan-Meier curves for equal shares of the rows by risk score. Equal scores stay in one group."""
    scores = finite_vector("log_hazard", log_hazard, len(require_outcome(outcome))).astype(np.float64)
    cuts = np.quantile(scores, np.arange(1, count("groups", groups)) / groups)
    cuts = np.minimum(cuts, scores[scores < scores.max()].max(initial=scores.min()))
    used, group = np.unique(cuts.searchsorted(scores), return_inverse=True)
    names = {1: ["all"], 2: ["low risk", "high risk"], 3: ["low risk", "medium risk", "high risk"]}
    ax = _axes(ax)
    lines = []
    texts = []
    for index, name in enumerate(names.get(len(used), [f"risk group {each + 1}" for each in range(len(used))])):
        times, survival = kaplan_meier(restricted(outcome, group == index))
        lines += ax.step(np.append(0, times), np.append(1, survival), where="post")
        texts.append(f"{name} ({np.count_nonzero(group == index)})")
    _legend(ax, lines, texts)
    ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02), title="Kaplan-Meier by risk group")
    return ax


def convergence(history: Any, ax: Axes | None = None) -> Axes:
    """The KKT residual by step, for a `TLAMMMonitor`, a model fitted with solver="lamm", or either's `history`."""
    records = getattr(history, "history", history)
    if records is None:
        raise ValueError("This model kept no history. Fit it with solver='lamm', or pass a TLAMMMonitor.")
    ax = _axes(ax)
    ax.set(xlabel="step", ylabel="KKT residual", title="Two-stage convergence")
    if not len(records):
        return _say(ax, "No step was needed")
    table = np.array(
        [
            (each.get("step", i), each["stage"], each["kkt_residual"], each["nonzeros"])
            for i, each in enumerate(records, 1)
        ]
    )
    parts = [table[table[:, 1] == stage] for stage in np.unique(table[:, 1])]
    lines = [ax.semilogy(part[:, 0], part[:, 2], marker=".", markersize=3)[0] for part in parts]
    _legend(ax, lines, [f"stage {part[0, 1]:.0f}: {part[-1, 3]:.0f} features" for part in parts])
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def _short(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}\u2026{name[1 - half :]}"


def _legend(ax: Axes, lines: Sequence[Any], names: Sequence[str], **place: Any) -> None:
    """Names are set afterwards, so that a leading underscore does not hide one nor a dollar sign start a formula."""
    if len(lines):
        legend = ax.legend(lines, ["name"] * len(lines), frameon=False, fontsize="small", **place)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=_short(str(name)), parse_math=False)


def _say(ax: Axes, message: str) -> Axes:
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def _falling_lam(ax: Axes, lams: Any) -> Axes:
    if lams.min() > 0:
        _log_axis(ax)
    ax.xaxis.set_inverted(True)
    return ax


def _log_axis(ax: Axes) -> Axes:
    ax.set_xscale("log")
    low, high = sorted(ax.get_xlim())
    steps = (1, 2, 5) if high / low < 40 else (1, 3) if high / low < 200 else (1,)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if high / low < 8 else ticker.LogLocator(subs=steps)
    )
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    return ax
