"""What all plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.colors import to_hex

# Okabe and Ito's, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
RED = "#D55E00"
COLOURS = (BLUE, "#E69F00", "#009E73", RED, "#CC79A7", "#56B4E9", "#000000", "#999999")
_LONGEST_NAME = 30


def risk_colours(count: int) -> list[str]:
    """Return the colours from low risk to high."""
    few = {1: ["#000000"], 2: [BLUE, RED], 3: [BLUE, "#666666", RED]}
    return few.get(count) or [to_hex(colormaps["plasma"](share)) for share in np.linspace(0, 0.85, count)]


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    if not ax.has_data():
        ax.set_prop_cycle(color=COLOURS)
    return ax


def shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}\u2026{name[1 - half :]}"


def add_legend(ax: Axes, lines: Sequence[Any], names: Sequence[str], **place: Any) -> None:
    """Names are set afterwards, so that a leading underscore does not hide one nor a dollar sign start a formula."""
    if len(lines):
        legend = ax.legend(lines, ["name"] * len(lines), frameon=False, fontsize="small", **place)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=shortened(str(name)), parse_math=False)


def say(ax: Axes, message: str) -> Axes:
    ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


def falling_lam(ax: Axes, lams: Any) -> Axes:
    if lams.min() > 0:
        log_axis(ax)
    ax.xaxis.set_inverted(True)
    return ax


def log_axis(ax: Axes) -> Axes:
    ax.set_xscale("log")
    low, high = sorted(ax.get_xlim())
    steps = (1, 2, 5) if high / low < 40 else (1, 3) if high / low < 200 else (1,)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if high / low < 8 else ticker.LogLocator(subs=steps)
    )
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    return ax
