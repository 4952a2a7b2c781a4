"""Effects that change between the periods of `by_period`."""

import re

import numpy as np
from matplotlib.axes import Axes

from .._cox.baseline import all_event_times
from .._inputs.checks import to_numpy
from .._model.model import CoxModel
from .style import add_legend, say

_CHANGE = re.compile(r"(.*) after (-?[\d.]+(?:e[-+]\d+)?)", re.DOTALL)


def effects_over_time(model: CoxModel, ax: Axes, top: int) -> Axes:
    """Draw a step for each feature, per unit, with those that change most first."""
    coef = dict(zip(model.feature_names or (), to_numpy(model.coef).tolist(), strict=False))
    changes = [found for name in coef if (found := _CHANGE.fullmatch(name)) and found[1] in coef]
    if not changes:
        raise ValueError("over_time is for a model that was fitted on the columns of tl.data.by_period.")
    cuts = list(dict.fromkeys(found[2] for found in changes))
    effects = {
        name: np.cumsum([coef[name], *(coef[f"{name} after {cut}"] for cut in cuts)])
        for name in dict.fromkeys(found[1] for found in changes)
    }
    shown = sorted((name for name in effects if effects[name].any()), key=lambda name: -np.ptp(effects[name]))[:top]
    ax.set(xlabel="time", ylabel="hazard ratio per unit", title="Effects over time", yscale="log")
    if not shown:
        return say(ax, "No feature is selected")
    edges = [0, *map(float, cuts), all_event_times(model.baseline)[-1]]
    lines = [ax.plot(np.repeat(edges, 2)[1:-1], np.exp(effects[name]).repeat(2))[0] for name in shown]
    ax.axhline(1, color="0.3", linewidth=0.8)
    add_legend(ax, lines, shown)
    return ax
