"""What `predict` and `evaluate` share: a saved model, and how to read a new table for it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._cox.baseline import all_event_times
from .._genotypes import scoring
from .._inputs.checks import listing
from .._inputs.coding import Coded, feature_names, names_and_sources
from .._model.model import CoxModel, estimate_of, load
from .._tables.cohort import RECIPE_VERSION, Cohort, NewRows, read_recipe
from .._warnings import warn
from .networks import Network, is_checkpoint
from .procedure import features_of

_EARLY = 1 / 25  # of follow-up; a question in months is 1 / 30 of one in days


def open_model(name: str) -> tuple[CoxModel, dict[str, Any]]:
    """Return the model and its recipe. A checkpoint's recipe also holds the "network" whose score the model takes."""
    file = Path(name).expanduser()
    file = file / "model.pt" if file.is_dir() else file
    if not file.is_file():
        raise ValueError(f"There is no model file {file}. Name the model.pt that fit wrote.")
    if is_checkpoint(file):
        network = Network(file)
        return network.model, read_recipe(network.recipe) | {"network": network, "covariates": []}
    model = load(file)
    recipe = read_recipe(model.metadata.get("table") or _plain_recipe(model))
    return model, recipe | {scoring.KEY: model.metadata.get(scoring.KEY)}


def reading_settings(settings: dict[str, Any], recipe: dict[str, Any]) -> dict[str, Any]:
    imputes = any(each["fill"] is not None for each in recipe["columns"])
    defaults = {"missing": "impute" if imputes else "error", "na_values": recipe["na_values"]}
    return settings | {name: settings[name] or value for name, value in defaults.items()}


def features_for(model: CoxModel, recipe: dict[str, Any], rows: Cohort | NewRows, settings: dict[str, Any]) -> Any:
    """Return the features as the flags for a cohort that is unlike the first would have them.

    Covariates keep their own scale.
    """
    X = features_of(rows)
    is_aligned = settings["standardize"] or settings["allow_absent"]
    if "network" in recipe and is_aligned:
        raise ValueError("--standardize and --allow-absent are for a model of fit, and not for a checkpoint.")
    if not is_aligned:
        return recipe["network"].scores(X) if "network" in recipe else X
    estimate = estimate_of(model)
    flags = [True] * len(estimate.support) if estimate.is_penalised is None else estimate.is_penalised
    genes = [
        name
        for name, flag in zip(estimate.selected_names, flags, strict=True)
        if flag and name not in recipe["covariates"]
    ]
    if settings["standardize"]:
        rows.notes.append(f"Standardised within this cohort: {listing(genes, 8)}.")
    return model.align(
        X, standardize=genes if settings["standardize"] else False, allow_absent=settings["allow_absent"]
    )


def parse_times(words: list[str], flag: str = "--times") -> list[float]:
    try:
        times = [float(part) for word in words for part in word.split(",") if part]
    except ValueError:
        raise ValueError(f"{flag} takes numbers, such as {flag} 365 1825, got {' '.join(words)}.") from None
    if not all(0 <= time < math.inf for time in times):
        raise ValueError(f"{flag} must be finite and not negative.")
    return times


def warn_if_very_early(model: CoxModel, times: Sequence[float]) -> None:
    last = all_event_times(model.baseline)[-1]
    middle = float(np.median(all_event_times(model.baseline)))
    if 0 < max(times, default=0) < min(middle / 4, last * _EARLY):
        warn(
            f"Time {max(times):g} is very early for this model, whose median event is at {middle:.4g}. Check that the "
            "times are in the fit's units."
        )


def _plain_recipe(model: CoxModel) -> dict[str, Any]:
    """Return a recipe for a model that was fitted on a data frame in Python."""
    if model.feature_names is None or model.baseline.strata is not None:
        raise ValueError(
            "This model does not name its columns or strata. Fit it with torch-tlamm fit, or predict in Python."
        )
    estimate = estimate_of(model)
    used = set(estimate.selected_names)
    coding = estimate.coding or model.metadata.get(scoring.KEY, {}).get("covariates", [])
    plain = sorted(used - set(names_and_sources(coding)[0]), key=estimate.selected_names.index)
    coding = coding + [Coded(column=name, levels=None, fill=None) for name in plain]
    columns = [each for each in coding if used.intersection(feature_names(each))]
    return {"version": RECIPE_VERSION, "id": None, "strata": None, "offset": None, "na_values": [], "columns": columns}
