"""Plots of how a model was fitted, and of its coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes

from .._inputs.checks import count, to_numpy
from .._model.model import CoxModel
from .._selection.path import CoxPath, selected_columns
from .periods import effects_over_time
from .style import BLUE, RED, add_legend, axes_or_new, falling_lam, log_axis, say, shortened


class _HasHistory(Protocol):
    @property
    def history(self) -> Sequence[Mapping[str, float]] | None: ...


def coefficient_path(path: CoxPath, ax: Axes | None = None, *, lam: float | None = None, labelled: int = 8) -> Axes:
    """Standardised coefficients against lam. The largest at `lam` (marked), or at the path's end, are named.

    Args:
        path: what `fit_path` gave.
        ax: where to draw; by default a new figure.
        lam: one to mark.
        labelled: how many features to name.

    Returns:
        The matplotlib `Axes`. To write a file, call `.figure.savefig(name)` on it.

    Examples:
        >>> ax = tl.plots.coefficient_path(tl.fit_path(X, outcome), lam=0.12)
        >>> ax.figure.savefig("coefficient_path.png")
    """
    ax = axes_or_new(ax)
    lams = to_numpy(path.lams)
    columns, coefs, groups = selected_columns(path)
    ax.set(xlabel="lam", ylabel="log hazard ratio per SD", title="Coefficient path")
    if not coefs.any():
        return say(ax, "No feature is selected")
    sizes = np.abs(coefs[-1 if lam is None else np.abs(lams - lam).argmin()])
    named = [j for j in np.argsort(-sizes)[:labelled] if sizes[j]]
    marker = "o" if len(lams) == 1 else ""
    ax.plot(lams, coefs[:, coefs.any(0)], color="0.8", linewidth=0.8, marker=marker)
    lines = [ax.plot(lams, coefs[:, j], marker=marker)[0] for j in named]
    names = [path.feature_names[j] if path.feature_names else f"x{j}" for j in columns[named]]
    names = [name if groups[j] is None else _with_group(name, groups[j]) for name, j in zip(names, named, strict=True)]
    add_legend(ax, lines, names, loc="upper left", bbox_to_anchor=(1, 1))
    if lam is not None:
        ax.axvline(lam, color="0.3", linestyle=":")
    return falling_lam(ax, lams)


def cv_curve(model: CoxModel, ax: Axes | None = None) -> Axes:
    """`fit_cv`'s scores against lam for each gamma, with the chosen model and its curve's standard errors.

    Args:
        model: a fitted model.
        ax: where to draw; by default a new figure.

    Returns:
        The matplotlib `Axes`. To write a file, call `.figure.savefig(name)` on it.

    Raises:
        ValueError: if the model was not chosen by cross-validation.

    Examples:
        >>> ax = tl.plots.cv_curve(tl.fit_cv(X, outcome))
        >>> ax.figure.savefig("cv_curve.png")
    """
    cv = model.cv
    if cv is None:
        raise ValueError("This model has no cross-validation scores. Fit it with fit_cv.")
    ax = axes_or_new(ax)
    is_scored = ~np.isnan(cv.scores)
    curves = zip(cv.scores, is_scored, strict=True)
    lines = [ax.plot(cv.lams[flags], scores[flags], marker=".", markersize=3)[0] for scores, flags in curves]
    scores = cv.scores[cv.gamma_index]
    errors = cv.standard_errors[cv.gamma_index]
    ax.fill_between(
        *(values[is_scored[cv.gamma_index]] for values in (cv.lams, scores - errors, scores + errors)),
        color=lines[cv.gamma_index].get_color(),
        alpha=0.15,
        linewidth=0,
    )
    lines += ax.plot(model.lam, cv.score, "k*", markersize=11)
    names = ["Lasso" if np.isinf(gamma) else f"gamma {gamma:g}" for gamma in cv.gammas]
    names = names if model.kind == "sparse" else ["ridge"] * len(names)
    add_legend(ax, lines, [*names, f"chosen: {len(model.support)} features"])
    gain = max(np.nanmax(cv.scores) - np.nanmax(cv.scores[:, 0]), 2 * errors[cv.lam_index])
    floor = np.nanmax(cv.scores) - 2.5 * gain  # an overfitted tail would flatten everything else
    if gain > 0 and ax.get_ylim()[0] < floor:
        ax.set_ylim(floor, np.nanmax(cv.scores) + 0.7 * gain)
    label = "concordance" if cv.scoring == "concordance" else "log partial likelihood per event"
    ax.set(xlabel="lam", ylabel=f"held-out {label}", title="Cross-validation")
    return falling_lam(ax, cv.lams)


def hazard_ratios(model: CoxModel, ax: Axes | None = None, *, top: int = 20, over_time: bool = False) -> Axes:
    """The strongest features' hazard ratios per standard deviation.

    Args:
        model: a fitted model.
        ax: where to draw; by default a new figure.
        top: how many features to show.
        over_time: for a model of `by_period`'s columns, draw each feature's ratio in each period.

    Returns:
        The matplotlib `Axes`. To write a file, call `.figure.savefig(name)` on it.

    Examples:
        >>> ax = tl.plots.hazard_ratios(tl.fit_cv(X, outcome))
        >>> ax.figure.savefig("hazard_ratios.png")
    """
    ax = axes_or_new(ax)
    if over_time:
        return effects_over_time(model, ax, count("top", top))
    whole = model.summary()
    shown = whole["hazard_ratio_per_sd"].iloc[: count("top", top)]
    part = f" (top {len(shown)} of {len(whole)})" if len(shown) < len(whole) else ""
    ax.set(
        xlabel="hazard ratio per SD", title=f"{'Selected' if model.kind == 'sparse' else 'Strongest'} features{part}"
    )
    if not len(shown):
        return say(ax, "No feature is selected")
    groups = whole["group"] if "group" in whole else dict.fromkeys(shown.index)
    names = [_with_group(name, groups[name]) for name in shown.index]
    places = -np.arange(len(shown))
    ratios = shown.to_numpy()
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.hlines(places, 1, ratios, color="0.7")
    ax.scatter(ratios, places, c=np.where(ratios > 1, RED, BLUE), zorder=3)
    ax.set_yticks(places, [shortened(name) for name in names], parse_math=False)
    ax.set_ylim(places[-1] - 0.7, 0.7)
    return log_axis(ax)


def _with_group(name: str, group: Any) -> str:
    """Return a feature's label. A factor's level names its group already."""
    return f"{name} ({group})" if isinstance(group, str) and not name.startswith(f"{group}=") else name


def convergence(history: _HasHistory | Sequence[Mapping[str, float]], ax: Axes | None = None) -> Axes:
    """The KKT residual by step, for a `TLAMMMonitor`, a model fitted with solver="lamm", or either's `history`.

    Args:
        history: the monitor, model or records.
        ax: where to draw; by default a new figure.

    Returns:
        The matplotlib `Axes`. To write a file, call `.figure.savefig(name)` on it.

    Raises:
        ValueError: if the model has no history of its steps.

    Examples:
        >>> ax = tl.plots.convergence(tl.fit(X, outcome, lam=0.12, solver="lamm"))
        >>> ax.figure.savefig("convergence.png")
    """
    records: Any = getattr(history, "history", history)
    if records is None:
        raise ValueError("This model kept no history. Fit it with solver='lamm', or pass a TLAMMMonitor.")
    ax = axes_or_new(ax)
    ax.set(xlabel="step", ylabel="KKT residual", title="Two-stage convergence")
    if not len(records):
        return say(ax, "No step was needed")
    table = np.array(
        [
            (each.get("step", i), each["stage"], each["kkt_residual"], each["nonzeros"])
            for i, each in enumerate(records, 1)
        ]
    )
    parts = [table[table[:, 1] == stage] for stage in np.unique(table[:, 1])]
    lines = [ax.semilogy(part[:, 0], part[:, 2], marker=".", markersize=3)[0] for part in parts]
    add_legend(ax, lines, [f"stage {part[0, 1]:.0f}: {part[-1, 3]:.0f} features" for part in parts])
    return ax
