"""`torch-tlamm fit`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from matplotlib.figure import Figure

from .. import __version__, plots
from .._inputs import to_numpy
from .._model.model import CoxModel
from .._selection.assemble import ADVICE
from .._selection.cv import fit_cv
from .._selection.ic import fit_ic
from .._selection.path import fit_path
from .._selection.single import fit
from .._tables.cohort import Cohort, read_cohort
from .._tables.spec import TableSpec
from .._warnings import ConvergenceWarning
from .outputs import refuse_earlier, staged_folder, write_csv

_PLOTS = ("hazard_ratios", "coefficient_path", "cv_curve", "survival_curves", "risk_groups")
_FILES = ("coefficients.csv", "settings.yaml", *(f"{name}.png" for name in _PLOTS), "model.pt")
_SHOWN = 30


def run(settings: dict[str, Any]) -> None:
    if settings["out"] is None:
        raise ValueError("Name a folder for the results with --out.")
    folder = Path(settings["out"]).expanduser()
    refuse_earlier((folder / name for name in _FILES), settings["overwrite"])
    with staged_folder(folder, _FILES) as stage:
        cohort = read_cohort(TableSpec.from_checked(settings))
        print(
            *cohort.notes,
            f"{len(cohort.X)} rows, {cohort.outcome.n_events} events, {len(cohort.names)} features.",
            sep="\n",
        )
        X = pd.DataFrame(cohort.X, columns=cohort.names, copy=False)
        options = {key: settings[key] for key in ("penalty", "gamma", "l1_ratio", "ties", "device")}
        options |= {"offset": cohort.offset, "penalty_factor": cohort.penalty_factor, "progress": not settings["quiet"]}
        model = _fit(X, cohort, settings, options)
        model.metadata["table"] = cohort.recipe(to_numpy(model.support))
        model.save(stage / "model.pt")
        table = model.summary()
        write_csv(stage / "coefficients.csv", ["feature", *table.columns], table.itertuples())
        used = {key: value for key, value in settings.items() if value is not None and key not in ("out", "overwrite")}
        text = f"# torch-tlamm {__version__}; repeat with: torch-tlamm fit --config settings.yaml --out DIR\n"
        (stage / "settings.yaml").write_text(text + yaml.safe_dump(used, sort_keys=False, allow_unicode=True), "utf-8")
        _draw(model, X, cohort, options, stage)
    _report(model, table, folder)


def _fit(X: Any, cohort: Cohort, settings: dict[str, Any], options: dict[str, Any]) -> CoxModel:
    if settings["lam"] is not None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            model = fit(X, cohort.outcome, settings["lam"], **options)
        if model.status != "converged":
            raise ValueError(
                f"The fit at --lam {model.lam:g} did not converge ({model.status}): {ADVICE[model.status]}"
            )
        return model
    if settings["selection"] == "ic":
        return fit_ic(X, cohort.outcome, **options)
    return fit_cv(X, cohort.outcome, **{key: settings[key] for key in ("folds", "seed", "scoring", "rule")}, **options)


def _draw(model: CoxModel, X: Any, cohort: Cohort, options: dict[str, Any], folder: Path) -> None:
    axes = {name: Figure((7, 4.5), layout="constrained").subplots() for name in _PLOTS}
    plots.hazard_ratios(model, axes["hazard_ratios"])
    if model.cv is None:
        del axes["cv_curve"], axes["coefficient_path"]
    else:
        plots.cv_curve(model, axes["cv_curve"])
        scored = np.isfinite(model.cv.scores[model.cv.gamma_index])
        lams = model.cv.lams[scored][: model.cv.lam_index + 6]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the plot just ends where the path does
            path = fit_path(X, cohort.outcome, lams, **{**options, "gamma": model.gamma})
        plots.coefficient_path(path, axes["coefficient_path"], lam=model.lam)
    scores = to_numpy(model.predict(X))
    rows = scores.argsort()[(np.array([0.1, 0.5, 0.9]) * len(scores)).astype(int)]
    strata, offset = (None if each is None else each[rows] for each in (cohort.outcome.strata, cohort.offset))
    labels = [f"{share}th percentile of risk" for share in (10, 50, 90)]
    plots.survival_curves(model, X.iloc[rows], axes["survival_curves"], strata=strata, offset=offset, labels=labels)
    plots.risk_groups(scores, cohort.outcome, axes["risk_groups"]).set_title(
        "Kaplan-Meier by risk group (training rows)"
    )
    for name, ax in axes.items():
        ax.figure.savefig(folder / f"{name}.png", dpi=130)  # type: ignore[union-attr]


def _report(model: CoxModel, table: Any, folder: Path) -> None:
    penalty = "the Lasso" if model.gamma in (None, np.inf) else f"{model.penalty.upper()} (gamma {model.gamma:g})"
    print(f"Selected {len(table)} features by {penalty} at lam {model.lam:.4g}.")
    if len(table):
        print(f"\n{table.head(_SHOWN).reset_index().to_string(index=False, float_format='{:.4g}'.format)}")
        print(f"and {len(table) - _SHOWN} more in coefficients.csv\n" if len(table) > _SHOWN else "")
    if (cv := model.cv) is not None:
        name = "concordance" if cv.scoring == "concordance" else "log partial likelihood per event"
        error = cv.standard_errors[cv.gamma_index, cv.lam_index]
        null = cv.null_score
        print(
            f"Cross-validated {name}: {cv.score:.4f} (standard error {error:.4f}; {null:.4f} with no selected feature)."
        )
    print(f"Wrote the model, coefficients, plots and settings to {folder}.")
