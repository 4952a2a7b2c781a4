"""`report.html`: one page, with nothing outside it, that lays out the findings for a collaborator or a reviewer."""

import base64
import io
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.axes import Axes

from .. import __version__, plots
from .._assessment.evaluation import added_value
from .._model.model import estimate_of, origin_of, verdict_of
from . import checks, messages
from .figures import DPI, new_axes
from .findings import Findings

FILE = "report.html"
_LIBRARIES = ("torch", "numpy", "scipy", "pandas", "numba", "matplotlib")
_WITHOUT_EFFECT = ("quiet", "plot_format")  # on anything that the report says


def write(findings: Findings, settings: dict[str, Any], drawn: dict[str, Axes], folder: Path) -> None:
    evaluation = findings.evaluation
    failed = [check for check in findings.checks if check.result == "failed"]
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    environment.filters["number"] = _number
    page = environment.get_template("report.html.jinja").render(
        findings=findings,
        method=origin_of(findings.model).describe(),
        methods=findings.methods(settings),
        failed=failed,
        verdict=checks.verdict(findings.checks, evaluation is not None, findings.is_validation),
        contest=verdict_of(findings.model),
        added_value=[] if evaluation is None else added_value(evaluation),
        images={name: _embedded(ax) for name, ax in (drawn | _own_figures(findings)).items()},
        warnings=list(dict.fromkeys([*(check.finding for check in failed), *messages.warnings_so_far])),
        settings={
            name: value for name, value in settings.items() if value is not False and name not in _WITHOUT_EFFECT
        },
        versions={"torch_tlamm": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    )
    (folder / FILE).write_text(page, "utf-8", "backslashreplace")


def _own_figures(findings: Findings) -> dict[str, Axes]:
    """Return the figures that are in the report alone."""
    figures = {}
    if findings.evaluation is not None and findings.evaluation.calibration is not None:
        figures["calibration"] = plots.calibration(findings.evaluation, new_axes())
    if isinstance(hazards := findings.proportional_hazards, pd.DataFrame):
        term = hazards["p"].iloc[:-1].fillna(1).idxmin()
        names = estimate_of(findings.model).selected_names
        worst = term if term in names else next(name for name in names if name.startswith(f"{term}="))
        data = findings.model, findings.X, findings.cohort.outcome
        figures["schoenfeld"] = plots.schoenfeld(*data, new_axes(), feature=worst, offset=findings.cohort.offset)
    return figures


def _number(value: Any) -> Any:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return "many" if value == np.inf else f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else value


def _embedded(ax: Axes) -> str:
    stream = io.BytesIO()
    ax.figure.savefig(stream, format="png", dpi=DPI, metadata={"Software": None})  # type: ignore[union-attr]
    return base64.b64encode(stream.getvalue()).decode("ascii")
