"""Recognise the kinds of X that users pass."""

import sys
from collections import Counter
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import torch

from .checks import Array, is_missing, listing, to_numpy, to_tensor


def is_frame(X: Any) -> bool:
    """Return whether X is a table with named columns, such as pandas' or Polars'."""
    return hasattr(X, "columns") and hasattr(X, "to_numpy")


def is_sparse(X: Any) -> bool:
    if isinstance(X, torch.Tensor):
        return X.layout != torch.strided
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(X)


def frame_names(frame: Any) -> list[str]:
    columns = frame.columns
    names = list(map(str, columns if isinstance(columns, list) else columns.tolist()))
    if len(set(names)) < len(names):
        twice = [name for name, times in Counter(names).items() if times > 1]
        raise ValueError(f"X has more than one column named {listing(twice)}. Give each column its own name.")
    return names


def as_values(X: Any) -> Any:
    """Return X as a two-dimensional real tensor, array or sparse matrix, without a copy if it is one already."""
    if is_frame(X):
        X = _frame_values(X)
    elif isinstance(X, np.ma.MaskedArray):
        X = np.where(X.mask, np.nan, X.data) if X.mask.any() else X.data
    elif not (isinstance(X, torch.Tensor) or is_sparse(X)):
        X = np.asarray(X)
    if isinstance(X, np.ndarray) and X.dtype.kind == "O":
        X = _object_values(X)
    if X.ndim != 2:
        raise ValueError(f"X must have shape (rows, features), got {tuple(X.shape)}. For one feature, use X[:, None].")
    if X.is_complex() if isinstance(X, torch.Tensor) else X.dtype.kind not in "biuf":
        raise TypeError(f"X must hold real numbers, got {X.dtype}. For text, pass a data frame.")
    return X


def compressed_columns(values: Any) -> Any:
    """Return a SciPy CSC matrix without duplicates. One that is so already is not copied."""
    from scipy import sparse

    if isinstance(values, torch.Tensor):
        values = values.detach()
        if values.layout == torch.sparse_csc:
            parts = (values.values(), values.row_indices(), values.ccol_indices())
            values = sparse.csc_matrix(tuple(to_numpy(part) for part in parts), shape=values.shape)
        else:
            entries = values.to_sparse_coo().coalesce()
            values = sparse.coo_matrix((to_numpy(entries.values()), to_numpy(entries.indices())), shape=values.shape)
    values = values.tocsc()
    if not values.has_canonical_format:
        values = values.copy()
        values.sum_duplicates()
    return values


def select_columns(X: Any, index: Array, n_features: int, names: list[str] | None) -> Any:
    """Return some columns of new data, dense: by name if both it and the training data have names, else by position."""
    if is_frame(X) and names is not None:
        present = dict(zip(frame_names(X), X.columns, strict=True))
        missing = [names[j] for j in index if names[j] not in present]
        if missing:
            raise ValueError(f"X lacks the model's features {listing(missing)}. Add them, under those names.")
        return as_values(X[[present[names[j]] for j in index]]) if len(index) else np.empty((len(X), 0))
    values = as_values(X)
    if values.shape[1] != n_features:
        raise ValueError(f"X has {values.shape[1]} columns, but the model was fitted on {n_features}.")
    if is_sparse(values):
        return compressed_columns(values)[:, index].toarray()
    return values[:, to_tensor(index, values.device) if isinstance(values, torch.Tensor) else index]


def _frame_values(frame: Any) -> Any:
    values = frame.to_numpy()
    if values.dtype.kind in "biuf":
        return values
    values = _object_values(values) if values.dtype.kind == "O" else values
    if values.dtype.kind != "f":
        text = [name for name, column in zip(frame.columns, values.T, strict=True) if not _holds_numbers(column)]
        raise TypeError(f"X has columns that are not numbers: {listing(text)}. Drop or dummy-code them.")
    return values


def _object_values(values: Array) -> Array:
    """Return the values as float64, if all are numbers or missing."""
    if not _holds_numbers(values):
        return values
    try:
        return values.astype(np.float64)
    except TypeError:  # pandas' NA
        return np.where(np.vectorize(is_missing)(values), np.nan, values).astype(np.float64)


def _holds_numbers(values: Array) -> bool:
    samples = {type(value): value for value in values.flat}.values()
    return all(isinstance(value, Real | Decimal | np.bool_) or is_missing(value) for value in samples)
