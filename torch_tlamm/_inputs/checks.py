"""Turn what users pass into checked arrays and numbers."""

import math
import numbers
from collections.abc import Collection, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[Any]
_ARRAYS = (np.ndarray, torch.Tensor)  # the abstract class is slow to test
_REALS = (float, numbers.Real)


def to_numpy(values: Any) -> Array:
    """Return a host array of the values in their own type; it shares memory where it can."""
    if isinstance(values, torch.Tensor):
        values = values.detach().float() if values.dtype == torch.bfloat16 else values
        return values.numpy(force=True)
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data if values.dtype.kind == "f" else values.data.astype(object))
    return np.asarray(values)


def to_tensor(values: Array, device: torch.device | str = "cpu", dtype: torch.dtype | None = None) -> torch.Tensor:
    """Return a tensor of the values, cast on the host so that the device never sees a type it lacks."""
    if values.dtype.kind == "u" and values.itemsize > 1:
        values = values.astype(np.int64)
    elif not values.flags.writeable or not values.dtype.isnative or any(step < 0 for step in values.strides):
        values = values.astype(values.dtype.newbyteorder("="))
    return torch.from_numpy(values).to(dtype=dtype).to(device)


def wide_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """Return the type that sums are taken in: float32, or float64 if any input has it."""
    return torch.float64 if torch.float64 in dtypes else torch.float32


def listing(items: Sequence[Any] | Array, limit: int = 5) -> str:
    """Return the first few items, for a message."""
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def refuse_rows(bad: Any, fault: str, remedy: str) -> None:
    """Raise if any row is flagged, naming the rows by position."""
    if np.count_nonzero(bad):
        raise ValueError(f"{fault} in rows {listing(np.flatnonzero(bad))}. {remedy}")


def vector(name: str, values: Any, length: int | None = None) -> Array:
    """Return one value a row, from shape (n,) or (n, 1)."""
    array = to_numpy(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(f"{name} must have shape (n,) or (n, 1), got {array.shape}. Pass one value for each row.")
    if length is not None and len(array) != length:
        raise ValueError(f"{name} has {len(array)} values, but there are {length} rows. Pass one value for each row.")
    return array


def is_missing(value: Any) -> bool:
    """Return whether a Python object is None, NaN or pandas' NA."""
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def finite_vector(name: str, values: Any, length: int | None = None) -> Array:
    """Return a `vector` of finite numbers, in the type they came in."""
    array = vector(name, values, length)
    if array.dtype.kind == "O":
        array = np.array([math.nan if is_missing(value) else value for value in array])
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must hold numbers, got values like {array[:1].tolist()} of type {array.dtype}. "
            "Convert text to numbers, and dates or durations to a count of days."
        )
    if array.dtype.kind == "f":
        refuse_rows(~np.isfinite(array), f"{name} is missing or infinite", "Drop those rows or fill them in.")
    return array


def label_text(value: Any) -> str:
    """Return a label's spelling, which is the same for 2 and 2.0, and for NumPy's types and Python's."""
    if isinstance(value, tuple):
        return str(tuple(map(label_text, value)))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _joint_labels(values: Any) -> Any:
    """Return tuples, from a table of several columns of labels."""
    if getattr(values, "ndim", 2 if hasattr(values, "columns") else 1) != 2 or values.shape[1] == 1:
        return values
    if hasattr(values, "columns"):
        return list(zip(*(values[name].to_list() for name in values.columns), strict=True))
    return list(map(tuple, to_numpy(values).tolist()))


def _is_unlabelled(value: Any) -> bool:
    return any(map(is_missing, value)) if isinstance(value, tuple) else is_missing(value)


def label_codes(name: str, values: Any, length: int | None = None) -> tuple[Array, Array]:
    """Return the sorted distinct labels and each row's position among them. Tuples and mixed labels become text."""
    values = _joint_labels(values)
    if isinstance(values, list | tuple) and any(isinstance(value, str | tuple) for value in values):
        values = np.fromiter(values, object, len(values))  # or NumPy would turn a NaN into the label "nan"
    array = vector(name, values, length)
    remedy = "Give every row a label."
    if array.dtype.kind == "O":
        refuse_rows(np.array([_is_unlabelled(value) for value in array], dtype=bool), f"{name} is missing", remedy)
        is_text = any(isinstance(value, str | tuple) for value in array)
        array = np.array([label_text(value) for value in array] if is_text else array.tolist())
    elif array.dtype.kind in "fmM":
        refuse_rows(np.isnan(array), f"{name} is missing", remedy)
    elif array.dtype.kind == "i" and len(array) and array.min() >= 0 and array.max() < 4 * len(array):  # needs no sort
        present = np.bincount(array) > 0
        return present.nonzero()[0].astype(array.dtype), (present.cumsum() - 1)[array]
    return np.unique(array if array.dtype.kind in "biuf" else array.astype(str), return_inverse=True)


def number(name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False) -> float:
    """Return a finite Python float in [low, high], or in (low, high] if `above`."""
    if isinstance(value, _ARRAYS) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, _REALS):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    result = float(value)
    if not (math.isfinite(result) and low <= result <= high) or (above and result == low):
        bound = f"{'above' if above else 'at least'} {low:g}" + (f" and at most {high:g}" if high < math.inf else "")
        raise ValueError(f"{name} must be a finite number {bound}, got {value}.")
    return result


def normal_quantile(level: Any) -> float:
    """Return how many standard errors an interval of this level reaches to each side."""
    if number("level", level, 0, 1, above=True) == 1:
        raise ValueError("level must be below 1, such as 0.95.")
    return NormalDist().inv_cdf((1 + float(level)) / 2)


def count(name: str, value: Any, low: int = 1) -> int:
    """Return a Python int of at least `low`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise ValueError(f"{name} must be a whole number of at least {low}, got {value!r}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> Any:
    """Return one of the named options, as a plain string."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return str(value)


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def joined_ranges(begins: Array, sizes: Array) -> Array:
    """Return the positions of several ranges, one range after another."""
    return np.arange(sizes.sum()) + (begins - sizes.cumsum() + sizes).repeat(sizes)
