"""`torch-tlamm train`: one run of a Lightning experiment, or a study of it in several folds."""

import copy
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._assessment.evaluation import Evaluation
from .._cox.baseline import BaselineHazard
from .._tables.cohort import Cohort
from .._tables.spec import TableSpec
from ..lightning import CoxModule, SurvivalDataModule, cross_validate
from ..lightning._data import has_test_data
from ..lightning._namespaces import Callback
from ..lightning._study import PREDICTIONS
from . import figures, networks, report
from .experiment import model_settings, module_from, parse_experiment
from .findings import Findings

_OF_ONE_RUN = ("callbacks", "logger", "default_root_dir", "enable_checkpointing", "enable_progress_bar", "devices")


class _Provenance(Callback):
    """Writes into each checkpoint what `predict` needs to make the module and read a table for it."""

    def __init__(self, experiment: Any) -> None:
        cohort = _cohort_of(experiment)
        table = None if cohort is None else cohort.recipe(np.arange(len(cohort.names)))
        self.stored = {"version": networks.FORMAT_VERSION, "model": model_settings(experiment), "table": table}

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[networks.KEY] = self.stored


def run(words: list[str]) -> None:
    warnings.filterwarnings("ignore", ".*args parameter is intended to run from within Python.*")
    try:
        sets_lam = any(word.startswith("--model.lam") for word in words) and "--model.size" not in " ".join(words)
        experiment = parse_experiment(words, ["--model.size=null"] * sets_lam)  # a flag overrides a config's other way
        (_train if experiment.config["folds"] is None else _study)(experiment)
    except Exception as error:
        if type(error).__name__ == "MisconfigurationException":  # of either namespace
            raise ValueError(str(error)) from error
        raise


def _train(experiment: Any) -> None:
    trainer = experiment.trainer
    module = experiment.model
    data = experiment.datamodule
    resume = experiment.config["ckpt_path"]
    if resume is not None and not Path(resume).is_file():
        raise ValueError(f"There is no checkpoint {resume}. Look in the run's checkpoints folder.")
    if resume is not None and not networks.is_checkpoint(Path(resume)):
        raise ValueError(f"The checkpoint {resume} is damaged or is not one. Resume from an earlier checkpoint.")
    trainer.callbacks.insert(0, _Provenance(experiment))
    trainer.fit(module, data, ckpt_path=resume)
    folder = trainer.log_dir  # all ranks must ask
    if isinstance(module, CoxModule):
        optimizer = trainer.optimizers[0]
        names = getattr(data, "feature_names", None) if module.encoder is None else None
        selected = [names[j] if names else j for j in module.coef.nonzero().flatten().tolist()]
        trainer.print(f"Head: {optimizer.status} in stage {optimizer.stage}, {len(selected)} features: {selected}")
    if isinstance(data, SurvivalDataModule) and has_test_data(data):
        trainer.test(module, data)
    trainer.print(f"Logs and checkpoints are in {folder}.")


def _study(experiment: Any) -> None:
    config = experiment.config
    if config["ckpt_path"] is not None:
        raise ValueError("A study goes on by itself in the folder that --out names, so leave --ckpt_path out.")
    settings = dict(vars(experiment.config_init["trainer"]))
    given = (settings["callbacks"] or [])[: len(config["trainer"]["callbacks"] or [])]  # the Trainer has added its own
    callbacks = [each for each in given if getattr(each, "monitor", True) is not None]  # a fold saves its best epoch
    settings = {name: value for name, value in settings.items() if value is not None and name not in _OF_ONE_RUN}
    described = model_settings(experiment)
    cohort = _cohort_of(experiment)
    folder = Path(config["out"]).expanduser()
    evaluation = cross_validate(
        lambda: (module_from(copy.deepcopy(described)), [_Provenance(experiment), *copy.deepcopy(callbacks)]),
        experiment.datamodule,
        config["folds"],
        {name: value for name, value in settings.items() if (name, value) != ("max_steps", -1)},
        groups=None if cohort is None else cohort.patients,
        out=folder,
        seed=config["seed_everything"] or 0,
    )
    _write_report(evaluation, cohort, {"model": described["class_path"], "folds": config["folds"]}, folder)
    print(evaluation, f"Wrote {PREDICTIONS}, {report.FILE} and each fold's best checkpoint to {folder}.", sep="\n")


def _cohort_of(experiment: Any) -> Cohort | None:
    return experiment.datamodule.cohort if isinstance(experiment.datamodule, SurvivalDataModule) else None


def _write_report(evaluation: Evaluation, cohort: Cohort | None, settings: dict[str, Any], folder: Path) -> None:
    outcome = evaluation.outcome
    cohort = cohort or Cohort.of_outcome(outcome, TableSpec("the data module's training set", time=("time",)))
    model = networks.model_of_score(BaselineHazard(evaluation.scores, outcome), False)
    X = pd.DataFrame({networks.SCORE: evaluation.scores.numpy()})
    times = [] if evaluation.by_time is None else evaluation.by_time.index.tolist()
    drawn = {"risk_groups": figures.risk_groups(evaluation.scores, cohort, "out-of-fold scores")}
    report.write(Findings(model, cohort, X, times, evaluation), settings, drawn, folder)
