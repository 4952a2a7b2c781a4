"""A checkpoint of `torch-tlamm train` as a model for `predict` and `evaluate`: a Cox model of the network's score."""

import copy
import pickle
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._cox.baseline import BaselineHazard
from .._deep.batches import Batch
from .._deep.encoders import output_of
from .._deep.gradient import evaluating
from .._inputs.checks import to_numpy
from .._inputs.coding import names_and_sources
from .._model.model import CoxModel
from .._model.predictor import baseline_for_curves
from .._model.records import Convexity, Estimate, Imitation, Record, Refit, StoredEvidence

KEY = "torch_tlamm_train"  # in a checkpoint
FORMAT_VERSION = 1
SCORE = "network score"
_BATCH = 1024  # rows


def is_checkpoint(file: Path) -> bool:
    """Return whether a file is a whole checkpoint of Lightning's."""
    try:
        with zipfile.ZipFile(file) as archive:
            pickles = [name for name in archive.namelist() if name.endswith("/data.pkl")]
            return archive.testzip() is None and any(b"state_dict" in archive.read(name) for name in pickles)
    except (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError):
        return False


def model_of_score(baseline: BaselineHazard, has_offset: bool) -> CoxModel:
    """Return the model whose one feature is a network's score."""
    one = np.ones(1)
    estimate = Estimate(
        1, np.zeros(1, np.intp), one, 0 * one, [SCORE], "float64", "efron", has_offset, "converged", 0, 0
    )
    evidence = StoredEvidence(baseline, Convexity(np.nan, 0.0), Refit(one * np.nan, one * np.nan))
    return CoxModel(Record(estimate, Imitation("network", 0.0), evidence))


class Network:
    """It imports the classes that the checkpoint's config named, and runs no other code from the file.

    Attributes:
        model: of its score.
        recipe: by which a table becomes its inputs.
    """

    def __init__(self, file: Path) -> None:
        from ..lightning import CoxModule, SparseHead
        from .experiment import module_from

        checkpoint = _read(file)
        self.recipe = checkpoint[KEY]["table"]
        self.module = module = module_from(copy.deepcopy(checkpoint[KEY]["model"]))
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        self.sparse: Any = None
        if isinstance(module, CoxModule):
            baseline = module.baseline
        elif any(key.startswith("SparseHead(") for key in checkpoint.get("callbacks", {})):
            self.sparse = SparseHead.load_from_checkpoint(file)
            baseline = baseline_for_curves(self.sparse.model)
        else:
            raise ValueError(
                f"{file} holds a dense module, which has no curves. Train it with the callback SparseHead."
            )
        self.model = model_of_score(baseline, self.recipe["offset"] is not None)

    def scores(self, X: pd.DataFrame) -> pd.DataFrame:
        """Return the model's X, from the table's coded features."""
        from ..lightning._sparse_head import sparse_scores

        inputs = torch.tensor(X[names_and_sources(self.recipe["columns"])[0]].to_numpy())
        with evaluating(self.module):
            parts = [
                output_of(self.module, x, None)
                if self.sparse is None
                else sparse_scores(self.sparse, self.module, Batch(x))
                for x in inputs.split(_BATCH)
            ]
        return pd.DataFrame({SCORE: to_numpy(torch.cat(parts)).astype(np.float64)})


def _read(file: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        checkpoint = {}
    stored = checkpoint.get(KEY)
    if stored is None or stored["table"] is None:
        raise ValueError(
            f"{file} is a checkpoint that does not say how a table becomes its inputs. Only those do that this release "
            "of torch-tlamm train wrote from --data.table. Resume it there, or in Python use load_from_checkpoint."
        )
    if stored["version"] > FORMAT_VERSION:
        raise ValueError(f"{file} is from a newer release. Upgrade torch_tlamm.")
    return checkpoint
