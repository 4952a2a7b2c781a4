"""Write a rule once, for tensors, arrays and the floats of a kernel.

A `formula` is plain Python without branches on its values: arithmetic, comparisons joined by & and |, and the
functions here.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, cast

import numpy as np
import torch
from numba.core import types
from numba.extending import lower_builtin, register_jitable, type_callable
from torch import Tensor

from .compiler import Function

Number: TypeAlias = Any  # a tensor, an array or a scalar; mypy cannot follow arithmetic over their union


def formula(function: Function) -> Function:
    """Return the function itself, which kernels may now call too."""
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, register_jitable(**options)(function))


def _in_kernels(scalar: Callable[..., float] | str, count: int) -> Callable[[Function], Function]:
    """Return a decorator. In a kernel, the function is `scalar` on float64. This compiles much faster than an overload.

    A comparison, given as its sign, picks the second argument if it holds for that, and otherwise the first.
    """
    signature = types.float64(*[types.float64] * count)

    def register(function: Function) -> Function:
        typer = (lambda a: signature) if count == 1 else (lambda a, b: signature)
        type_callable(function)(lambda context: typer)

        @lower_builtin(function, *signature.args)
        def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            if isinstance(scalar, str):
                first, second = arguments
                return builder.select(builder.fcmp_ordered(scalar, second, first), second, first)
            return context.get_function(scalar, signature)(builder, arguments)

        return function

    return register


@_in_kernels(">", 2)
def maximum(values: Number, floor: Number) -> Number:
    return values.clamp(min=floor) if isinstance(values, Tensor) else np.maximum(values, floor)


@_in_kernels("<", 2)
def minimum(values: Number, ceiling: Number) -> Number:
    return values.clamp(max=ceiling) if isinstance(values, Tensor) else np.minimum(values, ceiling)


@_in_kernels(math.copysign, 2)
def copysign(size: Number, sign: Number) -> Number:
    if not isinstance(sign, Tensor):
        return np.copysign(size, sign)
    return (size if isinstance(size, Tensor) else torch.full_like(sign, size)).copysign(sign)


@_in_kernels(math.exp, 1)
def exp(values: Number) -> Number:
    return torch.exp(values) if isinstance(values, Tensor) else np.exp(values)


@_in_kernels(math.log1p, 1)
def log1p(values: Number) -> Number:
    return torch.log1p(values) if isinstance(values, Tensor) else np.log1p(values)
