"""`torch-tlamm fit`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from .. import __version__
from .._assessment.evaluate import evaluate
from .._assessment.evaluation import Evaluation
from .._genotypes.genotypes import Genotypes
from .._inputs.checks import to_numpy
from .._model.model import CoxModel, origin_of, verdict_of
from .._model.records import Penalised
from .._model.summary import verdict_notes
from .._selection.by_name import unused_settings
from .._tables.cohort import read_cohort
from .._tables.spec import TableSpec
from .._warnings import warn
from . import figures, report
from .findings import Findings, horizons_for
from .histories import Landmarks, with_records
from .models import parse_times
from .outputs import refuse_earlier, settings_used, staged_folder, write_csv
from .procedure import Procedure, features_of

_SCORES = "scores.tsv"
_FILES = ("coefficients.csv", _SCORES, "settings.yaml", *figures.FILES, report.FILE, "model.pt")
_SHOWN = 30


def run(settings: dict[str, Any]) -> None:
    if settings["out"] is None:
        raise ValueError("Name a folder for the results with --out.")
    folder = Path(settings["out"]).expanduser()
    refuse_earlier((folder / name for name in _FILES), settings["overwrite"])
    times = parse_times(settings["times"] or [])
    with staged_folder(folder, _FILES) as stage:
        of_table = read_cohort(TableSpec.from_checked(settings))
        cohort = with_records(of_table, settings)
        landmarks = Landmarks.of(cohort, settings)
        print(*cohort.notes, *cohort.understood, sep="\n", flush=True)
        times = horizons_for(cohort, times) if landmarks is None else landmarks.curve_times
        procedure = Procedure(cohort, settings) if landmarks is None else landmarks.procedure(cohort.outcome)
        model = procedure(None, procedure.cohort.outcome)
        support = to_numpy(model.support)
        model.metadata["table"] = of_table.recipe(support[support < len(of_table.names)])
        model.save(stage / "model.pt")
        if isinstance(cohort.X, Genotypes):
            model.save_scores(stage / _SCORES)
        table = model.summary()
        write_csv(stage / "coefficients.csv", ["feature", *table.columns], table.itertuples())
        used = settings_used(settings)
        text = f"# torch-tlamm {__version__}; repeat with: torch-tlamm fit --config settings.yaml --out DIR\n"
        (stage / "settings.yaml").write_text(text + yaml.safe_dump(used, sort_keys=False, allow_unicode=True), "utf-8")
        findings = Findings(model, cohort, features_of(cohort), times, horizon=settings["horizon"])
        if not settings["no_evaluate"]:
            findings = _assessed(findings, procedure, landmarks)
        if advice := findings.advice(settings):
            warn(advice)
        drawn = figures.of_a_fit(model, procedure, findings.evaluation)
        figures.save(drawn, stage, settings["plot_format"] or ())
        report.write(findings, _in_effect(used), drawn, stage)
    _print(model, table, findings.evaluation, folder)


def _assessed(findings: Findings, procedure: Procedure, landmarks: Landmarks | None) -> Findings:
    """Return the assessments that can be made. The model is worth keeping even if these cannot be had."""
    cohort = findings.cohort
    method: Any = landmarks or procedure
    options = {"offset": cohort.offset, "groups": cohort.patients, "seed": procedure.settings["seed"]}
    options |= {
        "progress": not procedure.settings["quiet"],
        "times": findings.times if cohort.outcome.start is None else None,
    }
    options |= {} if landmarks is None else landmarks.options
    if cohort.is_covariate.any() and not cohort.is_covariate.all():
        options["clinical"] = cohort.is_covariate
    steps: dict[str, tuple[str, Callable[[], Any]]] = {
        "evaluation": ("Held-out accuracy was", partial(evaluate, findings.X, cohort.outcome, method, **options)),
        "stable": ("Stability was", partial(procedure.stable_features, findings.model)),
        "effects": ("Valid intervals were", procedure.infer),
    }
    for field, (subject, step) in steps.items():
        try:
            findings = replace(findings, **{field: step()})
        except ValueError as error:
            warn(f"{subject} not measured. {error}")
    return findings


def _in_effect(used: dict[str, Any]) -> dict[str, Any]:
    """Return the settings, without the settings of the other ways to fit."""
    unused = unused_settings(used["selection"], used.get("lam")) - {"groups"}
    unused |= {"weights_are"} if "weights" in unused else set()
    unused -= set() if used["no_evaluate"] else {"seed"}
    unused |= {"selection"} if "lam" in used else set()
    unused |= {"penalty", "gamma", "l1_ratio"} if used.get("lam") == 0 else set()
    return {name: value for name, value in used.items() if name not in unused}


def _print(model: CoxModel, table: Any, evaluation: Evaluation | None, folder: Path) -> None:
    verb = "Selected" if model.kind == "sparse" else "Fitted"
    print(f"{verb} {len(table)} features by {origin_of(model).describe()}.")
    if (verdict := verdict_of(model)) is not None:
        print(*verdict_notes(verdict), sep="\n")
    if len(table):
        print(f"\n{table.head(_SHOWN).reset_index().fillna('').to_string(index=False, float_format='{:.4g}'.format)}")
        print(f"and {len(table) - _SHOWN} more in coefficients.csv\n" if len(table) > _SHOWN else "")
    if (cv := model.cv) is not None and isinstance(origin_of(model), Penalised):
        name = "concordance" if cv.scoring == "concordance" else "log partial likelihood per event"
        error = cv.standard_errors[cv.gamma_index, cv.lam_index]
        null = cv.null_score
        print(
            f"Cross-validated {name}: {cv.score:.4f} (standard error {error:.4f}; {null:.4f} with no selected feature)."
        )
    if evaluation is not None:
        print(evaluation)
    print(f"Wrote the model, coefficients, plots, settings and {report.FILE} to {folder}.")
