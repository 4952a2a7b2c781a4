"""Several slides or images for one patient, who counts once, with the mean of their features."""

import numpy as np
import torch
from torch import Tensor

from .._cox.memory import Encoded
from .._cox.outcome import Outcome, columns_of
from .._inputs.checks import Array, listing, to_tensor, wide_dtype
from .._ranks import gather_objects
from .cohort import Rows, joined
from .gradient import join


def join_patients(batches: list[Encoded], distributed: bool) -> tuple[Tensor, Rows]:
    """Return `join` with one row for each patient. If any had several, every rank gets all patients' features."""
    features, rows = join(batches, distributed)
    mine = joined([batch.patients for batch in batches])
    patients = joined(gather_objects(mine)) if distributed else mine
    if patients is None:
        return features, rows
    first, codes = first_of_each_patient(patients, rows.outcome, rows.offset, in_order=False)
    if len(first) == len(codes):
        return features, rows
    offsets = [None if rows.offset is None else rows.offset[first]]
    return mean_by(rows.gather(features), codes), Rows([rows.outcome[first]], False, offsets)


def first_of_each_patient(
    patients: Array, outcome: Outcome, offset: Array | None, in_order: bool = True
) -> tuple[Array, Array]:
    """Return each patient's first row, and each row's patient. They go in order of appearance, or else by label."""
    _, first, codes = np.unique(patients, return_index=True, return_inverse=True)
    for values in (*columns_of(outcome), offset):
        if values is not None and (differs := values != values[first][codes]).any():
            raise ValueError(
                f"The rows of the subjects {listing(np.unique(patients[differs]))} have different outcomes. Give "
                "all of a patient's images the same one, or give intervals a start."
            )
    return (np.sort(first), first.argsort().argsort()[codes]) if in_order else (first, codes)


def mean_by(values: Tensor, codes: Array) -> Tensor:
    """Return the mean of the rows that have each code."""
    dtype = wide_dtype(values.dtype)
    sizes = to_tensor(np.bincount(codes), values.device, dtype).view(-1, *[1] * (values.ndim - 1))
    sums = torch.zeros(len(sizes), *values.shape[1:], dtype=dtype, device=values.device)
    return sums.index_add(0, to_tensor(codes, values.device), values.to(dtype)) / sizes
