"""The model file: a `torch.save` archive of tensors and plain values, with a format version."""

import json
import os
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from .._cox.baseline import BaselineHazard
from .._files import write_atomically
from .._inputs import to_numpy, to_tensor
from .records import Convexity, CVResult, Estimate, ICResult, Record, Refit, StoredEvidence

FORMAT = "torch_tlamm.CoxModel"
FORMAT_VERSION = 2  # format 1 lacks the fields that have defaults


def to_state(record: Record) -> dict[str, Any]:
    evidence = record.evidence
    try:
        metadata = json.dumps(record.metadata)
    except TypeError as error:
        raise TypeError(f"metadata may hold only numbers, text, lists and dicts: {error}.") from None
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "estimate": _pack(record.estimate),
        "baseline": evidence.baseline.state_dict(),
        "convexity": _pack(evidence.convexity),
        "refit": _pack(evidence.refit),
        "cv": _pack(record.cv),
        "ic": _pack(record.ic),
        "history": record.history,
        "metadata": metadata,
    }


def from_state(state: dict[str, Any]) -> Record:
    baseline = BaselineHazard.from_state_dict(state["baseline"])
    return Record(
        estimate=_unpack(Estimate, state["estimate"]),
        evidence=StoredEvidence(baseline, _unpack(Convexity, state["convexity"]), _unpack(Refit, state["refit"])),
        cv=_unpack(CVResult, state["cv"]),
        ic=_unpack(ICResult, state["ic"]),
        history=state["history"],
        metadata=json.loads(state["metadata"]),
    )


def write(record: Record, file: str | os.PathLike[str]) -> None:
    state = to_state(record)
    with write_atomically(file) as stream:
        torch.save(state, stream)


def read(file: str | os.PathLike[str]) -> Record:
    damaged = f"{file} is damaged or is not a torch_tlamm model. Restore it, or fit and save the model again."
    with open(file, "rb") as stream:
        try:
            if zipfile.ZipFile(stream).testzip() is not None:  # torch does not check its own checksums
                raise zipfile.BadZipFile("checksum mismatch")
            stream.seek(0)
            state = torch.load(stream, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged archive can fail in almost any way
            raise ValueError(damaged) from error
    if not isinstance(state, dict) or state.get("format") != FORMAT or not isinstance(state.get("version"), int):
        raise ValueError(damaged)
    if state["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{file} has format version {state['version']}, newer than the {FORMAT_VERSION} that this release reads. "
            "Upgrade torch_tlamm."
        )
    try:
        return from_state(state)
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(damaged) from error


def _pack(part: Any) -> dict[str, Any] | None:
    if part is None:
        return None
    values = {each.name: getattr(part, each.name) for each in fields(part)}
    return {name: to_tensor(value.copy()) if isinstance(value, np.ndarray) else value for name, value in values.items()}


def _unpack(kind: Any, values: dict[str, Any] | None) -> Any:
    if values is None:
        return None
    return kind(**{name: to_numpy(value) if torch.is_tensor(value) else value for name, value in values.items()})
