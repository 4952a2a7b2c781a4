"""exp and log for kernels, within two units in the last place.

The C library's versions are calls, which stop a loop from vectorising. These are plain arithmetic, for normal
arguments and results only.
"""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compiler import kernel

_LN2_HIGH = 0.6931471803691238  # the first is exact in a product with an exponent
_LN2_LOW = 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


@intrinsic
def _reinterpret(context: Any, value: Any) -> Any:
    """Return the bits of a float64 as an int64, or the reverse."""
    target = types.int64 if value == types.float64 else types.float64

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(value), emit


@intrinsic
def _fma(context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c, in an order that the compiler keeps even inside a kernel that may reorder sums."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        shape = ir.FunctionType(double, [double] * 3)
        return builder.call(builder.module.declare_intrinsic("llvm.fmuladd", [double], shape), arguments)

    return types.float64(types.float64, types.float64, types.float64), emit


@kernel(inner=True)
def exp(x: float) -> float:
    power = math.floor(x * (1 / math.log(2)) + 0.5)
    rest = _fma(-power, _LN2_LOW, _fma(-power, _LN2_HIGH, x))
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = _fma(series, rest, coefficient)
    return series * _reinterpret((power + 1023) << 52)


@kernel(inner=True)
def log(x: float) -> float:
    bits = _reinterpret(x)
    power = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = _reinterpret(bits - (power << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = _fma(series, ratio * ratio, coefficient)
    return _fma(power, _LN2_HIGH, _fma(power, _LN2_LOW, series * ratio))
