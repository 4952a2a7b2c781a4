"""Read a user's batch, whatever its form."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from .._cox.columns import Columns
from .._cox.outcome import Outcome, columns_of
from .._cox.outcome_arguments import as_rows
from .._cox.outcome_edits import without_subjects
from .._devices import move, without_autocast
from .._inputs.checks import Array, finite_vector, label_codes, listing, to_numpy, to_tensor, wide_dtype
from .._inputs.features import as_values, frame_names, is_frame
from .._inputs.frames import is_categorical
from .._warnings import warn

FORMS = (
    "A batch must be a dict with 'x', 'event' and 'time', or (x, event, time), (x, (event, time)), (x, outcome) or "
    "(x, outcome, mask). For any other form, give the module a method unpack_batch that returns the dict."
)
_START = Columns._fields.index("start")
_EXTRAS = ("mask", "offset", "covariates")
_NOT_INPUTS = (*Columns._fields, *_EXTRAS, "outcome", "id")


class Batch(NamedTuple):
    """All but `x` and `mask` have an entry for each row of the outcome."""

    x: Any
    outcome: Any = None  # an Outcome, except in prediction
    mask: Any = None
    offset: Any = None
    covariates: Any = None
    patients: Array | None = None  # labels, where a patient's rows are images or slides rather than intervals


def read_batch(batch: Any, with_outcome: bool = True, may_repeat: bool = False) -> Batch:
    """Return the batch, checked. With `may_repeat`, a sampler may have drawn a subject twice."""
    named = _by_name(batch, with_outcome)
    named = {name: value if name in ("x", "mask") else as_rows(value) for name, value in named.items()}
    extras = {name: named.get(name) for name in _EXTRAS}
    if not with_outcome:
        return Batch(named["x"], **extras)
    outcome = _outcome(named, may_repeat)
    labels = named.get("subject", outcome.subject)
    patients = None if labels is None or columns_of(outcome).start is not None else as_labels(labels, len(outcome))
    return Batch(named["x"], outcome if patients is None else without_subjects(outcome), patients=patients, **extras)


def labels_in(batch: Any, name: str) -> Any:
    """Return a batch's "id", "subject" or "strata", or None. It needs no outcome."""
    named = _by_name(batch, with_outcome=True)
    return as_rows(named.get(name, getattr(named.get("outcome"), name, None)))


def as_labels(values: Any, rows: int | None = None) -> Array:
    labels, codes = label_codes("subject", values, rows)
    return labels[codes]


def has_unnamed_start(batch: Any) -> bool:
    """Return whether start times are taken from a mere position, which as often holds a weight or an index."""
    return not isinstance(batch, Mapping) and len(_unnamed_columns(batch)) > _START


def offset_of(batch: Batch, rows: int) -> Array | None:
    return None if batch.offset is None else finite_vector("offset", batch.offset, rows)


def count_covariates(batch: Batch) -> int:
    if batch.covariates is None:
        return 0
    values = as_tensors(batch.covariates)
    return values.shape[-1] if values.ndim > 1 or len(values) != len(batch.outcome) else 1


def append_covariates(features: Tensor, covariates: Any, count: int) -> Tensor:
    if covariates is None and not count:
        return features
    if covariates is None:
        raise ValueError(f"The module has {count} covariates. Give them as 'covariates' in the batch, or covariates=.")
    values = move(as_tensors(covariates), features.device)
    if values.ndim < features.ndim:
        values = values[None] if len(features) == 1 else values[..., None]
    if values.shape != (*features.shape[:-1], count):
        raise ValueError(
            f"covariates has shape {tuple(values.shape)}, but there are {len(features)} rows and n_covariates={count}."
        )
    dtype = wide_dtype(features.dtype)
    with without_autocast(features.device):
        return torch.cat([features.to(dtype), values.to(dtype)], -1)


def map_inputs(function: Callable[[Any], Any], x: Any) -> Any:
    """Apply a function to each tensor of an input, which may be a dict or tuple of them."""
    return apply_to_collection(x, Tensor, function)


def tensors_in(x: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_inputs(found.append, x)
    return found


def as_tensors(x: Any) -> Any:
    """Return an input with tensors in place of its arrays, frames and lists of numbers."""
    if isinstance(x, Mapping):
        return {name: as_tensors(part) for name, part in x.items()}
    if isinstance(x, list | tuple) and any(getattr(part, "ndim", 0) > 1 or isinstance(part, Tensor) for part in x):
        return type(x)(*map(as_tensors, x)) if hasattr(x, "_fields") else type(x)(map(as_tensors, x))
    if isinstance(x, Tensor) or not (is_frame(x) or hasattr(x, "__array__") or isinstance(x, list | tuple)):
        return x
    if is_frame(x) and any(map(is_categorical, set(x.dtypes))):
        warn("X has categorical columns, whose levels the network takes for numbers. Dummy-code or embed them.")
    values = to_numpy(as_values(x) if is_frame(x) else x)
    return to_tensor(values) if np.issubdtype(values.dtype, np.number) or values.dtype == bool else x


def as_matrix(x: Any, setting: str) -> Tensor:
    """Return an input that must be one table, for the named setting's sake."""
    x = as_tensors(x)
    if not isinstance(x, Tensor) or not 2 <= x.ndim <= 3:
        given = f"of shape {tuple(x.shape)}" if isinstance(x, Tensor) else f"a {type(x).__name__}"
        raise ValueError(f"{setting} needs an input that is one matrix, but 'x' is {given}. Leave it out.")
    return x


def by_names(x: Any, names: list[str] | None) -> Any:
    """Return a frame's columns in the order of the training frame's. Any other input stays as it is."""
    if names is None or not is_frame(x) or frame_names(x) == names:
        return x
    present = dict(zip(frame_names(x), x.columns, strict=True))
    if missing := [name for name in names if name not in present]:
        raise ValueError(f"X lacks the training columns {listing(missing)}. Add them, or pass an array in their order.")
    return x[[present[name] for name in names]]


def _by_name(batch: Any, with_outcome: bool) -> Mapping[str, Any]:
    if isinstance(batch, Mapping) and "x" in batch:
        return batch
    if isinstance(batch, Mapping) and ("outcome" in batch or ("event" in batch and "time" in batch)):
        return {**batch, "x": {name: value for name, value in batch.items() if name not in _NOT_INPUTS}}
    if not isinstance(batch, list | tuple):
        return {"x": batch}
    if hasattr(batch, "_fields") and "x" in batch._fields:
        return dict(zip(batch._fields, batch, strict=True))
    x, *rest = batch
    if rest and isinstance(rest[0], Outcome):
        return {"x": x, "outcome": rest[0], "mask": rest[1] if len(rest) > 1 else None}
    if len(rest) == 1 and isinstance(rest[0], Mapping):
        return {**rest[0], "x": x}
    return {"x": x, **dict(zip(Columns._fields, _unnamed_columns(batch) if with_outcome else (), strict=False))}


def _unnamed_columns(batch: Any) -> Any:
    if not isinstance(batch, list | tuple) or "x" in getattr(batch, "_fields", ()):
        return ()
    if len(batch) == 2 and isinstance(batch[1], list | tuple):
        return batch[1]
    return batch[1:] if len(batch) > 2 and not isinstance(batch[1], Outcome) else ()


def _outcome(named: Mapping[str, Any], may_repeat: bool) -> Outcome:
    columns: dict[str, Any] = {name: named.get(name) for name in Columns._fields}
    if columns["event"] is None or columns["time"] is None:
        if isinstance(named.get("outcome"), Outcome):
            return named["outcome"]
        raise TypeError(FORMS)
    if any(getattr(columns[name], "dtype", None) in (torch.float16, torch.bfloat16) for name in ("time", "start")):
        raise ValueError("The batch's times are in half precision, which makes false ties. Batch an Outcome instead.")
    if columns["start"] is None:
        columns["subject"] = None  # such a subject may have several rows, which are pooled later
    try:
        return Outcome(**columns, timefix=False)
    except ValueError:
        if not may_repeat or columns["subject"] is None:
            raise
        columns["subject"] = None
        return Outcome(**columns, timefix=False)
