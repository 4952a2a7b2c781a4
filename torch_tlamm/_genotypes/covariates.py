"""The columns that go beside the variants, such as age, sex and principal components."""

from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import Array, listing, refuse_rows, to_numpy
from .._inputs.coding import Coded, names_and_sources
from .._inputs.features import as_values, frame_names, is_frame, is_sparse
from .._inputs.frames import code_frame
from .._inputs.labels import SampleIds, index_of
from .._inputs.rows import select_rows


class Covariates(NamedTuple):
    values: Array  # (rows, features), in float64
    coding: list[Coded]
    frame: Any = None  # as it was given, if it has factors: a model codes those as it did in training

    @property
    def names(self) -> list[str]:
        return names_and_sources(self.coding)[0]

    def take(self, rows: Array) -> "Covariates":
        return Covariates(self.values[rows], self.coding, None if self.frame is None else select_rows(self.frame, rows))


def read_covariates(given: Any, samples: SampleIds) -> Covariates:
    """Return the covariates, from None, an array or a frame.

    A frame whose index holds the samples' ids may have further rows.
    """
    if given is None:
        return Covariates(np.empty((len(samples), 0)), [])
    given = given.to_frame() if hasattr(given, "to_frame") else given
    if (rows := samples.positions_in("covariates", index_of(given))) is not None:
        given = given.iloc[rows]
    if is_frame(given) and (table := code_frame(given)) is not None:
        covariates = Covariates(table.values, table.coding, given)
    else:
        values = as_values(given if is_frame(given) or np.ndim(given) != 1 else to_numpy(given)[:, None])
        values = values.toarray() if is_sparse(values) else to_numpy(values)
        names = frame_names(given) if is_frame(given) else [f"covariate{j}" for j in range(values.shape[1])]
        covariates = Covariates(
            values.astype(np.float64), [Coded(column=name, levels=None, fill=None) for name in names]
        )
    if len(covariates.values) != len(samples):
        raise ValueError(
            f"covariates has {len(covariates.values)} rows, but there are {len(samples)} samples. Pass the ids of its "
            "rows as samples=, or make them its index."
        )
    gaps = ~np.isfinite(covariates.values)
    refuse_rows(
        gaps.any(1),
        f"The covariates {listing(np.array(covariates.names)[gaps.any(0)])} are missing or infinite",
        "Leave those samples out, or impute the values.",
    )
    return covariates
