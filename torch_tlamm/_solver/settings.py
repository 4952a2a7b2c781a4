"""Turn what a user says of X's columns into a factor and a group for each."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._inputs.checks import Array, label_text, listing
from .._inputs.coding import factor_spans
from .._inputs.labels import by_column
from .._matrix.base import Matrix
from .._penalty.choose import penalty_factors
from .._penalty.groups import Groups, group_codes, refuse_uneven_factors


class ColumnSettings(NamedTuple):
    factors: Array | None  # for all ranks' columns
    groups: Groups | None  # of this rank's; None if all penalised columns stand alone
    group_names: list[str | None] | None  # for all ranks' columns


def column_settings(matrix: Matrix, penalty_factor: Any, feature_groups: Any) -> ColumnSettings:
    sources = matrix.sources
    factors = None
    if matrix.n_covariates and (penalty_factor is None or isinstance(penalty_factor, Mapping)):
        assert sources is not None
        penalty_factor = {**dict.fromkeys(sources[: matrix.n_covariates], 0.0), **(penalty_factor or {})}
    if penalty_factor is not None:
        given = by_column("penalty_factor", penalty_factor, matrix.names, sources, 1.0)
        factors = penalty_factors(given, matrix.n_columns, may_exclude=True)
    spans = factor_spans(matrix.coding or ())
    if feature_groups is None and not spans:
        return ColumnSettings(factors, None, None)
    labels = [None] * matrix.n_columns
    if feature_groups is not None:
        labels = by_column("feature_groups", feature_groups, matrix.names, sources, None)
    codes, names = group_codes(labels, matrix.n_columns)
    for span in spans:
        assert sources is not None
        if names[codes[span.start]] is None:
            names[codes[span.start]] = sources[span.start]
        if len({names[code] for code in codes[span]} - {None}) > 1:
            raise ValueError(f"feature_groups splits the factor {sources[span.start]!r}. Give it one label.")
        codes[span] = codes[span.start]
    if factors is not None:
        refuse_uneven_factors(codes, factors, names)
    texts = np.array([None if name is None else label_text(name) for name in names], dtype=object)
    return ColumnSettings(factors, _own_groups(matrix, codes, factors, names), texts[codes].tolist())


def _own_groups(matrix: Matrix, codes: Array, factors: Array | None, names: list[Any]) -> Groups | None:
    if factors is not None:  # without a penalty, a group means nothing
        codes = np.where(factors > 0, codes, len(names) + np.arange(len(codes)))
    counts = np.bincount(codes)
    if counts.max() == 1:
        return None
    own = codes[matrix.own]
    groups = Groups(own)
    if len(split := np.unique(own[groups.sizes != counts[own]])):
        raise ValueError(f"The groups {listing([names[code] for code in split])} span shards. Put each on one rank.")
    return groups
