"""The settings that flags and config files share. It imports nothing slow, so that `--help` is quick."""

import os
from collections.abc import Callable
from difflib import get_close_matches
from pkgutil import iter_modules
from typing import Any, NamedTuple

from ._defaults import DEFAULT_FOLDS, DEFAULT_L1_RATIO, DEFAULT_PENALTY, DEFAULT_SIZE, DEFAULT_TIES

PENALTIES = tuple(each.name for each in iter_modules([os.path.join(os.path.dirname(__file__), "_penalty", "formulas")]))

PLOT_FORMATS = ("png", "pdf", "svg")


class Option(NamedTuple):
    help: str
    kind: Callable[[Any], Any] = str  # list for several names, bool for a switch
    choices: tuple[str, ...] | None = None
    default: Any = None


FILE_OPTIONS = {
    "table": Option(
        "a table: CSV, TSV, Parquet, xlsx, GEO series matrix, GCT, Stata, SPSS, SAS, R or h5ad; or PLINK's bed or "
        "pgen, several of them as a pattern in quotes, such as 'chr*.bed'"
    ),
    "outcomes": Option("a second table with the outcome and clinical columns, joined on --id"),
    "id": Option("the column of sample names (default: the first column, where one is needed)"),
    "transpose": Option("the table is features x samples (found by itself with --outcomes)", bool, default=False),
    "missing": Option("what to do about missing values (default: error)", choices=("error", "drop", "impute")),
    "na_values": Option("further words that mean a missing value", list),
    "encoding": Option("the text encoding, such as cp1250, if it is not Unicode"),
    "decimal": Option("the decimal mark, if the file leaves it in doubt", choices=(".", ",")),
    "sheet": Option("the xlsx sheet or the file in a zip, if there are several; or the object in an R file"),
    "layer": Option("the layer of an AnnData file that holds the values"),
    "where": Option("use only the rows that meet all of these, such as PARAMCD=OS, stage=I,II or 'age>=18'", list),
    "one_row_per": Option("use only the first row for each value of this column, such as a patient's id"),
}
OUTCOME_OPTIONS = {
    "time": Option("the column of follow-up times; of several, each row uses the first that it has", list),
    "origin": Option("the column of dates at which follow-up began; --time and --start are then dates"),
    "date_format": Option("how dates are written, such as %d/%m/%Y, if the file leaves it in doubt"),
    "timefix": Option("merge times that differ only by round-off", bool, default=False),
    "event": Option("the column that says whether follow-up ended in an event"),
    "event_value": Option("the values that mean an event; any other means censored", list),
    "competing_value": Option("the values that mean another cause, which rules the event out (Fine-Gray)", list),
    "censoring_groups": Option(
        "with --competing-value, a column of groups whose follow-up differs; it stays a feature"
    ),
    "start": Option("the column of entry times, for start-stop rows"),
    "visit": Option("for a table of visits, each with the patient's final outcome: the column of their times"),
    "strata": Option("the column of stratum labels"),
    "weight": Option("the column of case weights"),
    "subject": Option("the column that ties rows to a subject"),
    "offset": Option("a column added to the log-hazard as it is"),
}
DATA_OPTIONS = {
    **OUTCOME_OPTIONS,
    "ignore": Option("columns to leave out", list),
    "keep": Option("use only these columns as features: names, patterns such as 'ENSG*', or files of them", list),
    "keep_file": Option("a file with such names, one a line"),
    "unpenalised": Option("columns that always stay in the model", list),
    "categorical": Option("columns to dummy-code whatever they hold", list),
    "reference": Option("a factor's reference level, such as stage=I (default: the first in sorted order)", list),
    "covariates": Option("clinical columns, to use as features and to compare the model with", list),
    "min_maf": Option("leave out variants whose minor allele frequency is lower", float),
    "max_missing": Option("leave out variants with a larger share of missing calls", float),
}
RECORDS_FILE = {"records": Option("a table of dated records, with the columns subject, time, code and value")}
RECORD_OPTIONS = {
    **RECORDS_FILE,
    "windows": Option("for --records, lengths of time; each gives a feature that says a code is that recent", list),
    "delay": Option("for --records, how long one after entry takes to count", float),
}
LANDMARK_OPTIONS = {
    "landmarks": Option("times at which to predict from the values known by then", list),
    "horizon": Option("how far ahead of each landmark to predict", float),
}
NEW_COHORT_OPTIONS = {
    "standardize": Option("give each gene the mean and spread that it had in the fit", bool, default=False),
    "allow_absent": Option(
        "give a few absent features their mean in the fit, and new levels the reference's hazard", bool, default=False
    ),
}
MODEL_OPTIONS = {
    "penalty": Option("the penalty", choices=PENALTIES, default=DEFAULT_PENALTY),
    "selection": Option(
        "auto predicts best, sparse or not; cv tunes a sparse model; signature is a short list of many weak genes; "
        "ic finds strong true features",
        choices=("auto", "cv", "ic", "signature"),
        default="cv",
    ),
    "blocks": Option(
        "for --selection auto or signature, each kind of data as a pattern such as '*_rna', or as names with commas; "
        "the other columns make one more block",
        list,
    ),
    "size": Option("the most features in a signature; 0 chooses", int, default=DEFAULT_SIZE),
    "most_variable": Option("use only so many features, those of largest variance", int),
    "groups": Option("a file with a column's name and its group on each line; a group is selected whole"),
    "group_factors": Option("select all levels of a text column together", bool, default=False),
    "weights_are": Option("what --weight means to --selection ic", choices=("counts", "sampling")),
    "lam": Option("a fixed penalty strength, in place of --selection", float),
    "gamma": Option("a fixed concavity parameter", float),
    "l1_ratio": Option("the share of lam that is not ridge", float, default=DEFAULT_L1_RATIO),
    "ties": Option("the treatment of tied times", choices=("efron", "breslow"), default=DEFAULT_TIES),
    "folds": Option("cross-validation folds", int, default=DEFAULT_FOLDS),
    "scoring": Option("the cross-validated score", choices=("likelihood", "concordance"), default="likelihood"),
    "rule": Option("how the scores pick a model", choices=("steady", "best", "1se"), default="steady"),
    "seed": Option("decides the folds", int, default=0),
    "device": Option("where to compute, such as cuda", default="cpu"),
}


def checked_settings(settings: Any, options: dict[str, Option]) -> dict[str, Any]:
    """Return a config's values in their options' types. Keys may use - or _."""
    if not isinstance(settings, dict):
        raise ValueError("The settings must be 'name: value' pairs, with the names of the flags.")
    checked = {}
    for key, value in settings.items():
        name = str(key).replace("-", "_")
        if name not in options:
            close = get_close_matches(name, options, 1)
            raise ValueError(
                f"There is no setting {key!r}. "
                + (f"Did you mean {close[0]!r}?" if close else f"Use: {', '.join(options)}.")
            )
        if value is not None:
            checked[name] = _converted(name, value, options[name])
    return checked


def _converted(name: str, value: Any, option: Option) -> Any:
    if option.kind is list:
        items = value if isinstance(value, list | tuple) else [value]
        return [_converted(name, str(each), option._replace(kind=str)) for each in items]
    try:
        if isinstance(value, list | dict) or isinstance(value, bool) != (option.kind is bool):
            raise ValueError
        converted = value if option.kind is bool else option.kind(str(value))
    except ValueError:
        wanted = {str: "text (put it in quotes)", bool: "true or false", int: "a whole number"}.get(
            option.kind, "a number"
        )  # type: ignore[call-overload]
        raise ValueError(f"The setting {name} must be {wanted}, got {value!r}.") from None
    if option.choices and converted not in option.choices:
        raise ValueError(f"The setting {name} must be one of {', '.join(option.choices)}, got {value!r}.")
    return converted
