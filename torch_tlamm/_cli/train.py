"""`torch-tlamm train`: a `LightningCLI` over `CoxModule` and `SurvivalDataModule`."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from ..lightning import CoxModule, SurvivalDataModule


class _Experiment(LightningCLI):
    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--ckpt_path", type=str | None, default=None, help="A checkpoint to resume from.")

    def parse_arguments(self, parser: Any, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except UnicodeDecodeError as error:  # LightningCLI reads configs in the locale's encoding
            remedy = "Save it as UTF-8" + ("" if error.encoding == "utf-8" else " and set PYTHONUTF8=1")
            raise ValueError(f"The config is not {error.encoding} text at position {error.start}. {remedy}.") from None


def _refuse_damaged(checkpoint: str) -> None:
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            is_whole = archive.testzip() is None and any(name.endswith("/data.pkl") for name in archive.namelist())
    except (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError):
        is_whole = False
    if not is_whole:
        raise ValueError(f"The checkpoint {checkpoint} is damaged or is not one. Resume from an earlier checkpoint.")


def run(words: list[str]) -> None:
    warnings.filterwarnings("ignore", ".*args parameter is intended to run from within Python.*")
    try:
        experiment = _Experiment(
            CoxModule,
            SurvivalDataModule,
            args=words,
            run=False,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "torch-tlamm train"},
        )
        trainer = experiment.trainer
        module = experiment.model
        resume = experiment.config["ckpt_path"]
        if resume is not None and not Path(resume).is_file():
            raise ValueError(f"There is no checkpoint {resume}. Look in the run's checkpoints folder.")
        if resume is not None:
            _refuse_damaged(resume)
        trainer.fit(module, experiment.datamodule, ckpt_path=resume)
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error
    optimizer: Any = trainer.optimizers[0]
    names = experiment.datamodule.feature_names if module.encoder is None else None
    selected = [names[j] if names else j for j in module.coef.nonzero().flatten().tolist()]
    folder = trainer.log_dir  # all ranks must ask
    trainer.print(f"Head: {optimizer.status} in stage {optimizer.stage}, {len(selected)} features: {selected}")
    trainer.print(f"Logs and checkpoints are in {folder}.")
