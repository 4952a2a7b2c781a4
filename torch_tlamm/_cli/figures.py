"""The command line's figures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import plots
from .._assessment.evaluation import Evaluation
from .._inputs.checks import to_numpy
from .._inputs.rows import select_rows
from .._model.model import CoxModel, estimate_of, origin_of
from .._model.predictor import selected_features
from .._model.records import Penalised
from .._options import PLOT_FORMATS
from .._tables.cohort import Cohort
from .procedure import Procedure, features_of

NAMES = ("hazard_ratios", "coefficient_path", "cv_curve", "survival_curves", "risk_groups")
FILES = tuple(f"{name}.{ending}" for name in NAMES for ending in PLOT_FORMATS)
DPI = 130
_PERCENTILES = (10, 50, 90)


def new_axes() -> Axes:
    return Figure((7, 4.5), layout="constrained").subplots()


def of_a_fit(model: CoxModel, procedure: Procedure, evaluation: Evaluation | None) -> dict[str, Axes]:
    cohort = procedure.cohort
    X = features_of(cohort)
    scores = to_numpy(model.predict(X))
    drawn = {"hazard_ratios": plots.hazard_ratios(model, new_axes())}
    if model.cv is not None and isinstance(origin_of(model), Penalised):
        drawn["cv_curve"] = plots.cv_curve(model, new_axes())
    if "cv_curve" in drawn and model.kind == "sparse" and estimate_of(model).limits is None:
        drawn["coefficient_path"] = plots.coefficient_path(procedure.path(model), new_axes(), lam=model.lam)
    rows = scores.argsort()[np.array(_PERCENTILES) * len(scores) // 100]
    strata, offset = (None if each is None else each[rows] for each in (cohort.outcome.strata, cohort.offset))
    labels = [f"{share}th percentile of risk" for share in _PERCENTILES]
    typical = pd.DataFrame(selected_features(model, select_rows(X, rows)), columns=estimate_of(model).selected_names)
    drawn["survival_curves"] = plots.survival_curves(
        model, typical, new_axes(), strata=strata, offset=offset, labels=labels
    )
    drawn["risk_groups"] = risk_groups(
        scores if evaluation is None else evaluation.scores,
        cohort if evaluation is None else replace(cohort, outcome=evaluation.outcome),
        "training rows" if evaluation is None else "out-of-fold scores",
    )
    return drawn


def risk_groups(scores: Any, cohort: Cohort, source: str) -> Axes:
    ax = plots.risk_groups(scores, cohort.outcome, new_axes())
    ax.set(title=f"{ax.get_title()} ({source})", xlabel="days" if cohort.spec.origin else cohort.spec.time[0])
    ax.xaxis.label.set_parse_math(False)
    return ax


def save(drawn: dict[str, Axes], folder: Path, formats: Sequence[str]) -> None:
    """PDF and SVG keep their text as text, which journals ask for."""
    with rc_context({"pdf.fonttype": 42, "svg.fonttype": "none"}):
        for name, ax in drawn.items():
            for ending in {"png", *formats}:
                ax.figure.savefig(folder / f"{name}.{ending}", dpi=DPI)  # type: ignore[union-attr]
