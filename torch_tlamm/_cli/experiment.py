"""A `LightningCLI` over `CoxModule` and `SurvivalDataModule`, or over the classes that a config names."""

import os
import sys
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from pydoc import locate
from typing import Any

import yaml

from ..lightning import CoxModule, SurvivalDataModule
from ..lightning._namespaces import namespace_of


def parse_experiment(words: list[str], of_cox_module: list[str]) -> Any:
    """Return the `LightningCLI`, with its module, data module and Trainer made, and nothing run.

    `of_cox_module` are further flags, for the default module alone.
    """
    model, data = (_class_path(words, part) for part in ("model", "data"))
    if (model or data) and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # where a script's own modules would be found
    namespace = namespace_of(CoxModule if model is None else _imported(model))
    base: Any = import_module(f"{namespace.__name__}.cli").LightningCLI

    class Experiment(base):
        def add_arguments_to_parser(self, parser: Any) -> None:
            parser.add_argument("--ckpt_path", type=str | None, default=None, help="A checkpoint to resume from.")
            parser.add_argument("--folds", type=int | None, default=None, help="Cross-validate in so many folds.")
            parser.add_argument("--out", type=str, default="study", help="The folder of such a study.")

        def parse_arguments(self, parser: Any, args: Any) -> None:
            try:
                super().parse_arguments(parser, args)
            except UnicodeDecodeError as error:  # LightningCLI reads configs in the locale's encoding
                remedy = "Save it as UTF-8" + ("" if error.encoding == "utf-8" else " and set PYTHONUTF8=1")
                raise ValueError(
                    f"The config is not {error.encoding} text at position {error.start}. {remedy}."
                ) from None

    return Experiment(
        CoxModule if model is None else namespace.LightningModule,
        SurvivalDataModule if data is None else namespace.LightningDataModule,
        subclass_mode_model=model is not None,
        subclass_mode_data=data is not None,
        args=words + of_cox_module * (model is None),
        run=False,
        seed_everything_default=0,
        auto_configure_optimizers=False,
        save_config_kwargs={"overwrite": True},
        parser_kwargs={"prog": "torch-tlamm train"},
    )


def model_settings(experiment: Any) -> dict[str, Any]:
    """Return the module's class path and arguments, as plain values."""
    given = yaml.safe_load(experiment.parser.dump(experiment.config))["model"]
    return given if "class_path" in given else {"class_path": "torch_tlamm.lightning.CoxModule", "init_args": given}


def module_from(settings: dict[str, Any]) -> Any:
    """Return a new module from its `model_settings`."""
    from jsonargparse import ArgumentParser
    from torch import nn

    _imported(settings["class_path"])
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(nn.Module, "model", fail_untyped=False)
    instantiate = getattr(parser, "instantiate", None) or parser.instantiate_classes
    return instantiate(parser.parse_object({"model": settings}))["model"]


def _imported(path: str) -> Any:
    if not isinstance(found := locate(path), type):
        raise ValueError(f"There is no class {path}. Name it as module.Class, and put its folder on PYTHONPATH.")
    return found


def _class_path(words: list[str], part: str) -> str | None:
    """Return the class that the flags or their config files name for "model" or "data", if any."""
    pieces = [piece for word in words for piece in (word.split("=", 1) if word.startswith("-") else [word])]
    found = None
    for flag, value in pairwise(pieces):
        if flag in ("--config", "-c"):
            given = _yaml(value)
            given = given.get(part) if isinstance(given, dict) else None
        elif flag in (f"--{part}", f"--{part}.class_path"):
            given = _yaml(value)
        else:
            continue
        given = given.get("class_path") if isinstance(given, dict) else given
        found = given if isinstance(given, str) and not given.endswith((".yaml", ".yml")) else found
    return found


def _yaml(value: str) -> Any:
    """Return a file's content, or the text itself. What cannot be read is left for the parser to refuse."""
    try:
        return yaml.safe_load(Path(value).read_bytes() if os.path.isfile(value) else value)
    except yaml.YAMLError:
        return None
