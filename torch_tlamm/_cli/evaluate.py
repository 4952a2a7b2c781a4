"""`torch-tlamm evaluate`."""

from pathlib import Path
from typing import Any

from .. import plots
from .._assessment.evaluate import evaluate
from .._tables.cohort import read_cohort_for
from .._tables.spec import TableSpec
from . import figures, report
from .findings import Findings, horizons_for
from .histories import Landmarks, with_records
from .models import features_for, open_model, parse_times, reading_settings, warn_if_very_early
from .outputs import refuse_earlier, settings_used, staged_folder

_RECALIBRATED = "recalibrated.pt"
_FILES = (report.FILE, _RECALIBRATED, *(name for name in figures.FILES if name.startswith("risk_groups")))
_GOES_WITH = {
    "event_value": "event",
    "competing_value": "event",
    "origin": "time",
    "date_format": "time",
    "timefix": "time",
}


def run(settings: dict[str, Any]) -> None:
    folder = Path(settings["out"]).expanduser()
    if (folder / "model.pt").exists():
        raise ValueError(f"{folder} holds a fit, whose report this would replace. Name another folder with --out.")
    refuse_earlier((folder / name for name in _FILES), settings["overwrite"])
    times = parse_times(settings["times"] or [])
    model, recipe = open_model(settings["model"])
    if settings["recalibrate"] and "network" in recipe:
        raise ValueError("--recalibrate is for a model of fit. For a checkpoint, use fit_baseline in Python.")
    with staged_folder(folder, _FILES) as stage:
        cohort = read_cohort_for(recipe, TableSpec.from_checked(_with_the_fits_columns(settings, recipe)))
        cohort = with_records(cohort, settings, model)
        landmarks = Landmarks.of(cohort, settings)
        X = features_for(model, recipe, cohort, settings)
        print(*cohort.notes, *cohort.understood, sep="\n", flush=True)
        times = horizons_for(cohort, times) if landmarks is None else landmarks.curve_times
        warn_if_very_early(model, times)
        covariates = recipe["covariates"] if len(recipe["covariates"]) < len(model.support) else []
        options: dict[str, Any] = {"offset": cohort.offset, "groups": cohort.patients, "clinical": covariates or None}
        options["times"] = times if cohort.outcome.start is None else None
        options |= {} if landmarks is None else landmarks.options
        evaluation = evaluate(X, cohort.outcome, model, **options)
        if settings["recalibrate"]:
            model.recalibrate(X, cohort.outcome, offset=cohort.offset).save(stage / _RECALIBRATED)
        drawn = {"risk_groups": figures.risk_groups(evaluation.scores, cohort, "validation cohort")}
        figures.save(drawn, stage, settings["plot_format"] or ())
        drawn["hazard_ratios"] = plots.hazard_ratios(model, figures.new_axes())
        findings = Findings(model, cohort, X, times, evaluation, is_validation=True, horizon=settings["horizon"])
        report.write(findings, settings_used(settings), drawn, stage)
    print(evaluation, f"Wrote {report.FILE} and the risk groups to {folder}.", sep="\n")
    if settings["recalibrate"]:
        print(f"{_RECALIBRATED} is there too. The figures above are of the model as it was before that.")


def _with_the_fits_columns(settings: dict[str, Any], recipe: dict[str, Any]) -> dict[str, Any]:
    """Return the settings. What describes a column is taken over only with that column."""
    earlier = {**recipe["outcome"], "strata": recipe["strata"], "offset": recipe["offset"]}

    def still_holds(name: str) -> bool:
        column = _GOES_WITH.get(name)
        return column is None or settings[column] in (None, earlier.get(column))

    taken = {name: value for name, value in earlier.items() if not settings[name] and still_holds(name)}
    return reading_settings(settings, recipe) | taken
