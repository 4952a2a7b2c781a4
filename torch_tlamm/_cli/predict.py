"""`torch-tlamm predict`."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._coding import Coded
from .._inputs import label_text, to_numpy
from .._model.model import CoxModel, load
from .._tables.cohort import RECIPE_VERSION, read_new_rows
from .._tables.spec import TableSpec
from .outputs import refuse_earlier, write_csv


def run(settings: dict[str, Any]) -> None:
    out = None if settings["out"] is None else Path(settings["out"]).expanduser()
    refuse_earlier([] if out is None else [out], settings["overwrite"])
    times = _times(settings["times"] or [])
    file = Path(settings["model"]).expanduser()
    file = file / "model.pt" if file.is_dir() else file
    if not file.is_file():
        raise ValueError(f"There is no model file {file}. Name the model.pt that fit wrote.")
    model = load(file)
    recipe = model.metadata.get("table") or _plain_recipe(model)
    imputes = any(each["fill"] is not None for each in recipe["columns"])
    defaults = {"missing": "impute" if imputes else "error", "na_values": recipe["na_values"]}
    rows = read_new_rows(TableSpec.from_checked(settings | {k: settings[k] or v for k, v in defaults.items()}), recipe)
    for note in rows.notes:
        print(note, file=sys.stderr)
    X = pd.DataFrame(rows.X, columns=rows.names, copy=False)
    columns = [model.predict(X)[:, None]]
    if times:
        columns.append(model.predict_survival(X, times, rows.strata, offset=rows.offset))
    values = np.concatenate([to_numpy(each) for each in columns], axis=1).tolist()
    header = [rows.id_name, "risk_score", *(f"survival_at_{label_text(time)}" for time in times)]
    write_csv(out, header, ([name, *row] for name, row in zip(rows.ids, values, strict=True)))


def _times(words: list[str]) -> list[float]:
    try:
        times = [float(part) for word in words for part in word.split(",") if part]
    except ValueError:
        raise ValueError(f"--times takes numbers, such as --times 365 1825, got {' '.join(words)}.") from None
    if not all(0 <= time < np.inf for time in times):
        raise ValueError("--times must be finite and not negative.")
    return times


def _plain_recipe(model: CoxModel) -> dict[str, Any]:
    """For a model that was fitted on a data frame in Python."""
    if model.feature_names is None or model.baseline.strata is not None:
        raise ValueError(
            "This model does not name its columns or strata. Fit it with torch-tlamm fit, or predict in Python."
        )
    columns = [Coded(column=model.feature_names[j], levels=None, fill=None) for j in model.support.tolist()]
    return {"version": RECIPE_VERSION, "id": None, "strata": None, "offset": None, "na_values": [], "columns": columns}
