"""`torch-tlamm predict`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._cox.baseline import curve_name
from .._inputs.checks import label_text, to_numpy
from .._tables.cohort import read_new_rows
from .._tables.spec import TableSpec
from .histories import known_by
from .models import features_for, open_model, parse_times, reading_settings, warn_if_very_early
from .outputs import refuse_earlier, refuse_unwritable, write_csv


def run(settings: dict[str, Any]) -> None:
    out = None if settings["out"] is None else Path(settings["out"]).expanduser()
    refuse_earlier([] if out is None else [out], settings["overwrite"])
    if out is not None:
        refuse_unwritable(out)
    times = parse_times(settings["times"] or [])
    horizons = parse_times(settings["mean"] or [], "--mean")
    if settings["interval"] is not None and (not times or settings["given"] is not None):
        raise ValueError("--interval gives limits for the curves at --times, and cannot be combined with --given.")
    if settings["given"] is not None and not (times or horizons or settings["median"] or settings["records"]):
        raise ValueError("--given does not change the risk score. Ask for --times, --median or --mean with it.")
    model, recipe = open_model(settings["model"])
    given, given_column = _given(settings["given"])
    spec = TableSpec.from_checked(reading_settings(settings, recipe))
    if settings["records"] is not None:
        fit = recipe["outcome"]
        spec = replace(
            spec, id=spec.id or fit.get("subject"), origin=fit.get("origin"), date_format=fit.get("date_format")
        )
    rows = read_new_rows(spec, recipe, given_column)
    given = rows.given if given_column else given
    dated = known_by(rows, given, settings, spec, model)
    X = features_for(model, recipe, rows, settings) if dated is None else dated
    print(
        *rows.notes,
        f"{len(rows.X)} rows, with the model's {len(recipe['columns'])} columns.",
        sep="\n",
        file=sys.stderr,
    )
    warn_if_very_early(model, times + horizons)
    known: dict[str, Any] = {"strata": rows.strata, "offset": rows.offset}
    columns = {"risk_score": model.predict(X)}
    if times:
        name = curve_name(model.baseline)
        tables = {name: getattr(model, f"predict_{name}")(X, times, given=given, **known)}
        if settings["interval"] is not None:
            tables["lower"], tables["upper"] = model.predict_interval(X, times, settings["interval"], **known)
        for place, time in enumerate(times):
            columns |= {f"{kind}_at_{label_text(time)}": table[:, place] for kind, table in tables.items()}
    if settings["median"]:
        columns["median"] = model.predict_median(X, given=given, **known)
    for horizon in horizons:
        columns[f"mean_to_{label_text(horizon)}"] = model.predict_mean(X, horizon, given=given, **known)
    values = np.column_stack([to_numpy(each) for each in columns.values()]).tolist()
    write_csv(out, [rows.id_name, *columns], ([name, *row] for name, row in zip(rows.ids, values, strict=True)))


def _given(text: str | None) -> tuple[Any, str | None]:
    """Return one time for all rows, or else the name of a column."""
    try:
        return (None if text is None else float(text)), None
    except ValueError:
        return None, text
