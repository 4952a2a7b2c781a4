"""The model file: a `torch.save` archive of tensors and plain values, with a format version."""

import json
import os
import zipfile
from dataclasses import fields
from typing import Any, get_args

import numpy as np
import torch

from .._cox.baseline import BaselineHazard
from .._cox.curve_errors import CurveErrors
from .._files import write_atomically
from .._inputs.checks import to_numpy, to_tensor
from .records import (
    BestSubset,
    Convexity,
    CVResult,
    Estimate,
    ICResult,
    Imitation,
    Origin,
    Penalised,
    Record,
    Refit,
    StoredEvidence,
    Verdict,
)

FORMAT = "torch_tlamm.CoxModel"
FORMAT_VERSION = 4  # earlier ones lack some fields that have defaults, and 1 and 2 keep the origin's in the estimate
_ORIGINS = {each.kind: each for each in get_args(Origin)}


def to_state(record: Record, exact_intervals: bool = False) -> dict[str, Any]:
    evidence = record.evidence
    errors = evidence.curve_errors(for_file=not exact_intervals)
    try:
        metadata = json.dumps(record.metadata)
    except TypeError as error:
        raise TypeError(f"metadata may hold only numbers, text, lists and dicts: {error}.") from None
    return {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "estimate": _pack(record.estimate),
        "kind": record.origin.kind,
        "origin": _pack(record.origin),
        "curve_errors": None if errors is None else (errors if exact_intervals else errors.thinned()).state_dict(),
        "baseline": evidence.baseline.state_dict(),
        "convexity": _pack(evidence.convexity),
        "refit": _pack(evidence.refit),
        "cv": _pack(record.cv),
        "ic": _pack(record.ic),
        "history": record.history,
        "verdict": _pack(record.verdict),
        "metadata": metadata,
    }


def from_state(state: dict[str, Any]) -> Record:
    if state["version"] < 3:
        state = _with_origin(state)
    evidence = StoredEvidence(
        BaselineHazard.from_state_dict(state["baseline"]),
        _unpack(Convexity, state["convexity"]),
        _unpack(Refit, state["refit"]),
        CurveErrors.from_state_dict(state["curve_errors"]),
    )
    return Record(
        estimate=_unpack(Estimate, state["estimate"]),
        origin=_unpack(_ORIGINS[state["kind"]], state["origin"]),
        evidence=evidence,
        cv=_unpack(CVResult, state["cv"]),
        ic=_unpack(ICResult, state["ic"]),
        history=state["history"],
        verdict=_unpack(Verdict, state.get("verdict")),
        metadata=json.loads(state["metadata"]),
    )


def _with_origin(state: dict[str, Any]) -> dict[str, Any]:
    """Return format 3, from 1 or 2. There, a signature had made-up values for what only a penalised fit has."""
    estimate = dict(state["estimate"])
    origin = {each.name: estimate.pop(each.name) for each in fields(Penalised)}
    kind = Penalised.kind if state["ic"] is None else BestSubset.kind
    if origin["penalty"] == Imitation.penalty:
        kind = Imitation.kind
        teacher = json.loads(state["metadata"]).get("signature", {}).get("teacher", "ridge")
        origin = {"teacher": teacher, "lam": origin["lam"]}
    return state | {"estimate": estimate, "kind": kind, "origin": origin, "curve_errors": None}


def write(record: Record, file: str | os.PathLike[str], exact_intervals: bool) -> None:
    state = to_state(record, exact_intervals)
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
