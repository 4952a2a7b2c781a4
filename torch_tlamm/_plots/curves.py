"""Survival curves, predicted and observed."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._cox.baseline import all_event_times, curve_name, event_free
from .._cox.outcome import Outcome, by_rows_of, columns_of, mass_of, restricted
from .._cox.outcome_arguments import require_outcome
from .._inputs.checks import Array, count, finite_vector
from .._inputs.types import Features, Values
from .._model.model import CoxModel
from .._model.predictor import by_rows_of_input, log_hazard_for_curves
from .._selection.single import fit
from .._warnings import muted
from ..metrics import log_rank
from ..metrics._censoring import UndefinedMetric, observed_band
from .style import add_legend, axes_or_new, risk_colours

_LEVEL = 0.95
_MOST_MARKS = 300  # on a curve; more would only thicken it
_LINE = 11  # points from one row of numbers at risk to the next
_BELOW = 48  # points from the axis to the first


def survival_curves(
    model: CoxModel,
    X: Features,
    ax: Axes | None = None,
    *,
    strata: Values | None = None,
    offset: Values | None = None,
    labels: Sequence[str] | None = None,
) -> Axes:
    """The predicted survival of each row of X, or with competing events its cumulative incidence.

    Args:
        model: a fitted model.
        X, strata, offset: as in `CoxModel.predict_survival`.
        ax: where to draw; by default a new figure.
        labels: a name for each row's curve.

    Returns:
        The matplotlib `Axes`. To write a file, call `.figure.savefig(name)` on it.

    Raises:
        ValueError: if there is not one label for each row.

    Examples:
        >>> ax = tl.plots.survival_curves(tl.fit_cv(X, outcome), X[:2], labels=["first", "second"])
        >>> ax.figure.savefig("survival_curves.png")
    """
    name = curve_name(model.baseline)
    times = np.union1d([0], all_event_times(model.baseline))
    event_free_curves = event_free(
        model.baseline, log_hazard_for_curves(model, X, offset), times, by_rows_of_input(X, strata, None)[0]
    )
    curves = event_free_curves if name == "survival" else 1 - event_free_curves
    ax = axes_or_new(ax)
    if labels is not None and len(labels) != len(curves):
        raise ValueError(f"There are {len(labels)} labels for {len(curves)} rows. Pass one for each.")
    lines = ax.step(times, curves.T, where="post")
    if labels is not None:
        add_legend(ax, lines, labels)
    ax.set(xlabel="time", ylabel=name, ylim=(0, 1.02 if name == "survival" else None), title=f"Predicted {name}")
    return ax


def risk_groups(
    log_hazard: Values, outcome: Outcome, ax: Axes | None = None, *, groups: int = 3, at_risk: bool = True
) -> Axes:
    """Kaplan-Meier curves for equal shares of the rows by risk score. Equal scores stay in one group.

    Each has a 95% band, and a mark where a subject is censored. With competing events they are Aalen-Johansen curves
    of the cumulative incidence. The legend gives the log-rank test, and the hazard ratio of the highest group to the
    lowest. Both are valid only for scores from a model that has not seen these rows.

    Args:
        log_hazard: a score for each row; higher means an earlier event.
        outcome: the rows' outcome.
        ax: where to draw; by default a new figure.
        groups: how many.
        at_risk: write the numbers at risk under the axis.

    Returns:
        The matplotlib `Axes`. To write a file, call `.figure.savefig(name)` on it.

    Raises:
        ValueError: if there is not one score for each row.

    Examples:
        >>> ax = tl.plots.risk_groups(tl.evaluate(X, outcome).scores, outcome)
        >>> ax.figure.savefig("risk_groups.png")
    """
    log_hazard = by_rows_of(require_outcome(outcome), "log_hazard", log_hazard)
    scores = finite_vector("log_hazard", log_hazard, len(require_outcome(outcome))).astype(np.float64)
    cuts = np.quantile(scores, np.arange(1, count("groups", groups)) / groups)
    cuts = np.minimum(cuts, scores[scores < scores.max()].max(initial=scores.min()))
    used, group = np.unique(cuts.searchsorted(scores), return_inverse=True)
    usual = {1: ["all"], 2: ["low risk", "high risk"], 3: ["low risk", "medium risk", "high risk"]}
    ax = axes_or_new(ax)
    lines = []
    texts = []
    parts = [restricted(outcome, group == index) for index in range(len(used))]
    names = usual.get(len(used), [f"risk group {each + 1}" for each in range(len(used))])
    colours = risk_colours(len(used))
    for index, (part, name, colour) in enumerate(zip(parts, names, colours, strict=True)):
        lines += _observed(ax, part, colour)
        texts.append(f"{name} ({np.count_nonzero(group == index)})")
    add_legend(ax, lines, texts, title=_contrast(group, outcome), title_fontsize="small")
    if outcome.competing is None:
        ax.set(ylabel="survival", ylim=(0, 1.02), title="Kaplan-Meier by risk group")
    else:
        ax.set(ylabel="incidence", ylim=(0, None), title="Aalen-Johansen by risk group")
    ax.set(xlabel="time", xlim=(0, None))
    if at_risk:
        _numbers_at_risk(ax, parts, names, colours)
    return ax


def _contrast(group: Array, outcome: Outcome) -> str | None:
    """Return the test and the hazard ratio, as far as they can be had."""
    lines = []
    with suppress(UndefinedMetric):
        p = log_rank(group, outcome)[1]
        lines.append(f"log-rank p {'< 0.0001' if p < 1e-4 else f'= {p:.2g}'}")
    with muted(), suppress(ValueError):
        model = fit(group[:, None] == np.arange(1, group.max() + 1), outcome, 0, progress=False)
        top = model.summary(refit=True).filter([f"x{group.max() - 1}"], axis=0)
        for ratio, lower, upper in top[["refit_hazard_ratio", "refit_lower", "refit_upper"]].dropna().to_numpy():
            lines.append(f"hazard ratio, high to low: {ratio:.2f} ({lower:.2f} to {upper:.2f})")
    return "\n".join(lines) or None


def _observed(ax: Axes, outcome: Outcome, colour: str) -> list[Any]:
    times, *curves = observed_band(outcome, _LEVEL)
    steps = np.append(0, times)
    curve, lower, upper = curves if outcome.competing is None else (1 - each for each in curves)
    ax.fill_between(steps, lower, upper, step="post", color=colour, alpha=0.15, linewidth=0)
    censored = np.unique(_censoring_times(outcome))
    censored = censored[:: len(censored) // _MOST_MARKS + 1]
    ax.scatter(censored, curve[times.searchsorted(censored, "right")], 25, colour, marker="|", linewidths=0.8)
    return ax.step(steps, curve, where="post", color=colour)


def _censoring_times(outcome: Outcome) -> Array:
    """Return the times of censoring. A row that its subject's next row follows is no censoring."""
    event, time, _, _, _, subject, competing = columns_of(outcome)[:7]
    ends = ~(event if competing is None else event | competing) & (mass_of(outcome) > 0)
    if subject is not None:
        last = np.zeros(subject.max() + 1)
        np.maximum.at(last, subject, time)
        ends &= time == last[subject]
    return time[ends]


def _numbers_at_risk(ax: Axes, parts: list[Outcome], names: list[str], colours: list[str]) -> None:
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]]
    ax.set_xticks(ticks)
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "annotation_clip": False}
    ax.annotate("Number at risk", (0, 0), (0, _LINE - _BELOW), xycoords="axes fraction", weight="bold", **style)
    for row, (part, name, colour) in enumerate(zip(parts, names, colours, strict=True)):
        _, time, start = columns_of(part)[:3]
        depth = -_BELOW - _LINE * row
        ax.annotate(name, (0, 0), (-16, depth), xycoords="axes fraction", ha="right", color=colour, **style)
        for tick in ticks:
            has_entered = True if start is None else (start < tick) | (start <= 0)
            present = str(np.count_nonzero((mass_of(part) > 0) & (time >= tick) & has_entered))
            ax.annotate(
                present, (tick, 0), (0, depth), xycoords=("data", "axes fraction"), ha="center", color=colour, **style
            )
