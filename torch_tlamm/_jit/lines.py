"""Lines of a matrix for kernels: plain rows of an array, or 2-bit codes that become numbers only in registers."""

from typing import Any, NamedTuple, TypeAlias

from numba import types
from numba.extending import overload

from .._inputs.checks import Array
from .simd import CODES_A_BYTE, Codes, at


class PackedLines(NamedTuple):
    """Four codes a byte, the first in the lowest bits."""

    codes: Array  # (lines, bytes), in uint8
    values: Array  # (lines, 4): what each code stands for, in float64


Lines: TypeAlias = Any  # a row-major array, or `PackedLines`
_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True}


def lines_at(lines: Lines, four: tuple[int, int, int, int], low: int) -> Any:
    """Return, in a kernel, four lines as operands of an `across_lanes` loop. For codes, `low` must begin a byte."""
    raise NotImplementedError


def element(lines: Lines, line: int, place: int) -> Any:
    """Return, in a kernel, one value of a line."""
    raise NotImplementedError


@overload(lines_at, jit_options=_OPTIONS)
def _lines_at(lines, four, low):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if isinstance(lines, types.Array):
        return lambda lines, four, low: at(lines, four, low)

    def packed(lines, four, low):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        codes = at(lines.codes, four, low // CODES_A_BYTE)
        values = at(lines.values, four, 0)
        return (
            Codes(codes[0], values[0]),
            Codes(codes[1], values[1]),
            Codes(codes[2], values[2]),
            Codes(codes[3], values[3]),
        )

    return packed


@overload(element, jit_options=_OPTIONS)
def _element(lines, line, place):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    if isinstance(lines, types.Array):
        return lambda lines, line, place: at(lines, line, 0)[place]
    return lambda lines, line, place: at(lines.values, line, 0)[
        at(lines.codes, line, 0)[place >> 2] >> 2 * (place & 3) & 3
    ]
