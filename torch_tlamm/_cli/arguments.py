"""Flags and config files."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._options import (
    DATA_OPTIONS,
    FILE_OPTIONS,
    LANDMARK_OPTIONS,
    MODEL_OPTIONS,
    NEW_COHORT_OPTIONS,
    OUTCOME_OPTIONS,
    PLOT_FORMATS,
    RECORD_OPTIONS,
    RECORDS_FILE,
    Option,
    checked_settings,
)

_OVERWRITE = {"overwrite": Option("replace an earlier result", bool, default=False)}
_PLOT_FORMAT = {"plot_format": Option("also write the plots in these formats", list, PLOT_FORMATS)}
_MODEL = {"model": Option("a model.pt written by fit, or a checkpoint written by train")}
_COMMANDS: dict[str, tuple[str, tuple[str, ...], dict[str, dict[str, Option]]]] = {
    "fit": (
        "select features from a cohort table; write the model, coefficients, plots and a report",
        ("table",),
        {
            "columns": DATA_OPTIONS,
            "files": FILE_OPTIONS,
            "histories": {**RECORD_OPTIONS, **LANDMARK_OPTIONS},
            "model": MODEL_OPTIONS,
            "output": {
                "out": Option("the folder for the results"),
                **_OVERWRITE,
                **_PLOT_FORMAT,
                "times": Option("horizons for the report's accuracy and survival (default: round ones)", list),
                "no_evaluate": Option(
                    "skip the held-out accuracy, which repeats the fit five times", bool, default=False
                ),
                "quiet": Option("show no progress bar", bool, default=False),
            },
        },
    ),
    "predict": (
        "risk scores and survival for the rows of a new table, as CSV",
        ("model", "table"),
        {
            "files": {**_MODEL, **FILE_OPTIONS, **RECORDS_FILE},
            "a cohort that is unlike the first": NEW_COHORT_OPTIONS,
            "output": {
                "times": Option("times at which to give survival, or with competing events the incidence", list),
                "given": Option("a time that has been survived, or the column that has one for each row"),
                "interval": Option("add confidence limits of this level, such as 0.95, at each time", float),
                "median": Option("add the median survival time", bool, default=False),
                "mean": Option("add the expected time without an event, up to each of these horizons", list),
                "out": Option("a file to write, in place of standard output"),
                **_OVERWRITE,
            },
        },
    ),
    "evaluate": (
        "score a model on a validation cohort, and write a report",
        ("model", "table"),
        {
            "columns (by default as in the fit)": OUTCOME_OPTIONS,
            "files": {**_MODEL, **FILE_OPTIONS},
            "histories": {**RECORDS_FILE, **LANDMARK_OPTIONS},
            "a cohort that is unlike the first": {
                **NEW_COHORT_OPTIONS,
                "recalibrate": Option(
                    "also write recalibrated.pt, with this cohort's slope and baseline", bool, default=False
                ),
            },
            "output": {
                "times": Option("times for the AUC, Brier score and calibration", list),
                "out": Option("the folder for the report", default="evaluation"),
                **_OVERWRITE,
                **_PLOT_FORMAT,
            },
        },
    ),
    "simulate": (
        "write a simulated cohort in which the first ten features matter",
        ("out",),
        {
            "cohort": {
                "out": Option("the CSV file to write"),
                "n": Option("subjects", int, default=300),
                "p": Option("features", int, default=500),
                "design": Option(
                    "correlation", choices=("independent", "constant", "autoregressive"), default="independent"
                ),
                "seed": Option("decides the data", int, default=0),
                **_OVERWRITE,
            }
        },
    ),
    "check-device": (
        "fit a simulated cohort on a GPU and on the CPU, check that they agree, and print the speed-up",
        (),
        {
            "cohort": {
                "device": Option("the device to check", default="cuda"),
                "n": Option("subjects", int, default=50_000),
                "p": Option("features", int, default=3000),
            }
        },
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-tlamm: error: {message}. See '{self.prog} --help'.\n")


def parse(words: list[str]) -> tuple[str, dict[str, Any]]:
    """Return the command and its settings: defaults, then the config file, then the flags."""
    parser = _Parser(prog="torch-tlamm", description="Sparse Cox regression by the two-stage LAMM algorithm.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="command")
    for name, (summary, positional, groups) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("--config", help="a YAML file whose keys are the flags' names; flags override it")
        for title, options in groups.items():
            group = command.add_argument_group(title)
            for key, option in options.items():
                _add(command if key in positional else group, key, option, key in positional)
    commands.add_parser("train", help="run a Lightning experiment from a YAML config (see 'train --help')")
    flags = vars(parser.parse_args(words))
    name = flags.pop("command")
    config = flags.pop("config")
    if flags.get("table") is None and len(flags.get("time") or ()) > 1 and Path(flags["time"][-1]).is_file():
        flags["table"] = flags["time"].pop()  # as in: fit --time days cohort.csv
    options = {key: option for group in _COMMANDS[name][2].values() for key, option in group.items()}
    settings = {key: option.default for key, option in options.items()}
    settings |= _read_config(config, options) if config else {}
    settings |= {key: value for key, value in flags.items() if value is not None}
    for key in _COMMANDS[name][1]:
        if settings[key] is None:
            parser.error(f"{name} needs {options[key].help}")
    return name, settings


def _add(parser: Any, key: str, option: Option, positional: bool) -> None:
    text = option.help.replace("%", "%%") + (
        f" (default: {option.default})" if option.default not in (None, False) or key == "seed" else ""
    )
    flag = "--" + key.replace("_", "-")
    if positional:
        parser.add_argument(key, nargs="?", help=text)
    elif option.kind is bool:
        parser.add_argument(flag, action="store_true", default=None, help=text)
    elif option.kind is list:
        parser.add_argument(
            flag, nargs="+", action="extend", choices=option.choices, metavar=None if option.choices else "X", help=text
        )
    else:
        parser.add_argument(
            flag, type=option.kind, choices=option.choices, metavar=None if option.choices else "X", help=text
        )


def _read_config(file: str, options: dict[str, Option]) -> dict[str, Any]:
    import yaml

    try:
        text = Path(file).read_bytes()
        content = yaml.safe_load(text)
    except FileNotFoundError:
        raise ValueError(f"There is no config file {file}.") from None
    except yaml.reader.ReaderError as error:
        raise ValueError(f"{file} is not Unicode text at position {error.position}. Save it as UTF-8.") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{file} is not valid YAML: {' '.join(str(error).split())}") from None
    if isinstance(content, dict):  # to YAML, a column named NO is false, and one named 010 is 8
        for name, as_written in yaml.load(text, yaml.BaseLoader).items():
            option = options.get(name.replace("-", "_"))
            if option and option.kind in (str, list) and content.get(name) is not None and not name.endswith("value"):
                content[name] = as_written
    return checked_settings({} if content is None else content, options)
