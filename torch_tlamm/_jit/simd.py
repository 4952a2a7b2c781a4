"""Explicit vector arithmetic for kernels, where LLVM's own vectoriser leaves much of the processor idle.

`across_lanes` runs a loop over contiguous memory several elements at a time. A *panel* holds `LANES` vectors side by
side, so that a running sum, which is serial within a vector, advances in all of them at once.
"""

import operator
from collections.abc import Callable
from functools import cache, partialmethod
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .._inputs.checks import Array

LANES = 8  # float64 values in a cache line, and in the widest vector register
CODES_A_BYTE = 4
_CODE_BITS = 2
_AVX512 = 512  # bits in a vector register
_AVX2 = 256
_SINGLE = ir.FloatType()
_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(32)


@cache
def _has(feature: str) -> bool:
    """Return whether the processor that the kernels are compiled for has a set of instructions."""
    return f"+{feature}" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")


def aligned_lines(lines: int, length: int) -> Array:
    """Return empty float64 lines that start on cache lines, each at least `length` long."""
    length = -(-length // LANES) * LANES
    raw = np.empty(lines * length + LANES - 1)
    skipped = -raw.ctypes.data // raw.itemsize % LANES
    return raw[skipped : skipped + lines * length].reshape(lines, length)


def _arithmetic(builder: Any, instruction: str, left: Any, right: Any) -> Any:
    """Return an operator on vectors. A product may fuse with a sum, but nothing is reordered."""
    return getattr(builder, instruction)(left, right, flags=["contract"])


def _shuffle(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(lanes))(list(lanes)))


def _splat(builder: Any, scalar: Any, width: int) -> Any:
    return _shuffle(
        builder, builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _INDEX(0)), [0] * width
    )


def _address(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    return cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), index)


@intrinsic
def at(context: Any, array: Any, *index: Any) -> Any:
    """Return the address of an element of a row-major array, or a tuple of addresses if one index is a tuple."""
    if array.layout != "C":
        raise TypingError(f"Loops over addresses need a row-major array, got {array}.")
    count = max((len(kind) for kind in index if isinstance(kind, types.BaseTuple)), default=0)
    result = types.UniTuple(types.CPointer(array.dtype), count) if count else types.CPointer(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def choices(kind: Any, value: Any) -> list[Any]:
            if isinstance(kind, types.BaseTuple):
                return [choices(each, builder.extract_value(value, k))[0] for k, each in enumerate(kind)]
            return [context.cast(builder, value, kind, types.intp)]

        places = product(*map(choices, index, cgutils.unpack_tuple(builder, arguments[1])))
        found = [_address(context, builder, array, arguments[0], list(place)) for place in places]
        return context.make_tuple(builder, result, found) if count else found[0]

    return result(array, types.StarArgTuple.from_types(index)), emit


@intrinsic
def read(context: Any, addresses: Any) -> Any:
    """Return what lies at a tuple of addresses, as float64."""
    result = types.UniTuple(types.float64, len(addresses))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loaded = map(builder.load, cgutils.unpack_tuple(builder, arguments[0]))
        values = [context.cast(builder, each, addresses.dtype.dtype, types.float64) for each in loaded]
        return context.make_tuple(builder, result, values)

    return result(addresses), emit


class Traced:
    """What the body of an `across_lanes` loop computes with."""

    def __init__(self, builder: Any, value: Any, address: Any = None) -> None:
        self.builder = builder
        self.value = value
        self.address = address

    def _apply(self, instruction: str, other: "Traced") -> "Traced":
        return Traced(self.builder, _arithmetic(self.builder, instruction, self.value, other.value))

    __add__ = partialmethod(_apply, "fadd")
    __sub__ = partialmethod(_apply, "fsub")
    __mul__ = partialmethod(_apply, "fmul")

    def store(self, new: "Traced") -> None:
        self.builder.store(new.value, self.address, align=1)


class Codes(NamedTuple):
    """An operand of 2-bit codes."""

    address: Any
    values: Any  # the address of the four float64 that the codes stand for


def _is_codes(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Codes


def _decode(builder: Any, operand: Any, i: Any, numbers: Any) -> Any:
    """Return the values of a vector of codes from the i-th on, which begins a byte unless it is taken alone."""
    address, values = (builder.extract_value(operand, k) for k in range(len(Codes._fields)))
    width = numbers.count
    whole = ir.IntType(_bits(numbers.element))
    table = builder.load(builder.bitcast(values, ir.VectorType(_DOUBLE, 4).as_pointer()), align=1)
    table = builder.fptrunc(table, ir.VectorType(numbers.element, 4))
    byte = builder.gep(address, [builder.udiv(i, i.type(CODES_A_BYTE))])
    bits = builder.load(builder.bitcast(byte, ir.IntType(max(width * _CODE_BITS, 8)).as_pointer()), align=1)
    if width == 1:
        shift = builder.mul(builder.urem(i, i.type(CODES_A_BYTE)), i.type(_CODE_BITS))
        code = builder.and_(builder.lshr(builder.zext(bits, i.type), shift), i.type(3))
        return _splat(builder, builder.extract_element(table, code), 1)
    if _has("avx2"):
        return _look_up(builder, table, bits, numbers)
    lanes = ir.VectorType(whole, width)
    copies = builder.bitcast(_splat(builder, bits, width * whole.width // bits.type.width), lanes)
    to_sign = [lanes([whole.width - 1 - _CODE_BITS * k - bit for k in range(width)]) for bit in range(_CODE_BITS)]
    low, high = (builder.icmp_signed("<", builder.shl(copies, shifts), lanes(None)) for shifts in to_sign)
    choices = [_shuffle(builder, table, [code] * width) for code in range(4)]
    upper = builder.select(low, choices[3], choices[2])
    return builder.select(high, upper, builder.select(low, choices[1], choices[0]))


def _look_up(builder: Any, table: Any, bits: Any, numbers: Any) -> Any:
    """Return `_decode` by one of x86's shuffles. Most read more than two bits of a lane, so the table is repeated."""
    width = numbers.count
    size = width * _bits(numbers.element)
    is_double = numbers.element == _DOUBLE

    def shifted(lanes: Any, shifts: list[int]) -> Any:
        return builder.lshr(builder.bitcast(_splat(builder, bits, size // bits.type.width), lanes), lanes(shifts))

    def shuffled(name: str, values: Any, places: Any) -> Any:
        kind = ir.FunctionType(values.type, [values.type, places.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}"), [values, places])

    if size == _AVX2 and is_double:  # it has no such shuffle of float64, so the halves of each move as float32
        lanes = ir.VectorType(_INDEX, 2 * width)
        shifts = [bits.type.width + _CODE_BITS * (k // 2) - 1 for k in range(lanes.count)]  # they leave twice the code
        places = builder.or_(builder.and_(shifted(lanes, shifts), lanes([6] * lanes.count)), lanes([0, 1] * width))
        halves = builder.bitcast(table, ir.VectorType(_SINGLE, lanes.count))
        return builder.bitcast(shuffled("avx2.permps", halves, places), numbers)
    codes = shifted(ir.VectorType(ir.IntType(size // width), width), [_CODE_BITS * k for k in range(width)])
    name = "avx.vpermilvar.ps.256" if size == _AVX2 else f"avx512.permvar.{'df' if is_double else 'sf'}.512"
    return shuffled(name, _shuffle(builder, table, [k % 4 for k in range(width)]), codes)


def _bits(real: Any) -> int:
    return 64 if real == _DOUBLE else 32


def _trace(builder: Any, kind: Any, value: Any, i: Any, numbers: Any) -> Any:
    """Return an operand at step i.

    An address gives its elements from there, a float fills every lane, and None stays.
    """
    if kind == types.none:
        return None
    if _is_codes(kind):
        return Traced(builder, _decode(builder, value, i, numbers))
    if isinstance(kind, types.BaseTuple):
        return [_trace(builder, each, builder.extract_value(value, k), i, numbers) for k, each in enumerate(kind)]
    if not isinstance(kind, types.CPointer):
        return Traced(builder, _splat(builder, builder.fptrunc(value, numbers.element), numbers.count))
    bits = kind.dtype.bitwidth
    if isinstance(kind.dtype, types.Float):
        element = _SINGLE if bits == 32 else _DOUBLE
        convert = builder.fpext if numbers.element == _DOUBLE else builder.fptrunc
    else:
        element = ir.IntType(bits)
        convert = builder.sitofp if kind.dtype.signed else builder.uitofp
    address = builder.bitcast(builder.gep(value, [i]), ir.VectorType(element, numbers.count).as_pointer())
    return Traced(builder, convert(builder.load(address, align=1), numbers), address)


def _precision(kind: Any) -> Any:
    """Return the type of the last address among the operands."""
    if isinstance(kind, types.BaseTuple):
        return _precision(kind[-1])
    return _SINGLE if kind.dtype == types.float32 else _DOUBLE


def across_lanes(body: Callable[..., list[Traced] | None]) -> Any:
    """Make `loop(length, *operands)` for kernels from a body for one step, which is traced at compile time.

    Operands are addresses, `Codes`, float64, None or tuples of them. The terms that the body returns are each summed
    over the loop. The last operand is an address, and if that is of float32, so is the arithmetic, in twice the lanes.
    """

    def count_terms(operands: Any) -> int:
        builder = ir.IRBuilder(ir.Function(ir.Module(), ir.FunctionType(ir.VoidType(), []), "_").append_basic_block())

        def blank(kind: Any) -> Any:
            if kind == types.none:
                return None
            if isinstance(kind, types.BaseTuple) and not _is_codes(kind):
                return [blank(each) for each in kind]
            return Traced(builder, _DOUBLE(0), _DOUBLE.as_pointer()(None))

        return len(body(*map(blank, operands)) or ())

    def loop(context: Any, length: Any, *operands: Any) -> Any:
        result = types.UniTuple(types.float64, count_terms(operands))
        real = _precision(operands[-1])

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            def run(begin: Any, end: Any, width: int, starts: list[Any]) -> list[Any]:
                sums = [cgutils.alloca_once_value(builder, start) for start in starts]
                with cgutils.for_range_slice(builder, begin, end, end.type(width)) as (i, _):
                    terms = body(*_trace(builder, signature.args[1], arguments[1], i, ir.VectorType(real, width)))
                    for total, term in zip(sums, terms or (), strict=True):
                        builder.store(_arithmetic(builder, "fadd", builder.load(total), term.value), total)
                return [_fold(builder, builder.load(total)) for total in sums]

            width = (_AVX512 if _has("avx512f") else _AVX2) // _bits(real)
            length = arguments[0]
            whole = builder.and_(length, length.type(-width))
            sums = run(length.type(0), whole, width, [ir.VectorType(real, width)(None)] * result.count)
            sums = [builder.extract_element(each, _INDEX(0)) for each in run(whole, length, 1, sums)]
            return context.make_tuple(builder, result, [builder.fpext(each, _DOUBLE) for each in sums])

        return result(types.intp, types.StarArgTuple.from_types(operands)), emit

    return intrinsic(loop)


def _fold(builder: Any, vector: Any) -> Any:
    """Return the sum of the lanes, as a vector of one."""
    while half := vector.type.count // 2:
        vector = builder.fadd(_shuffle(builder, vector, range(half)), _shuffle(builder, vector, range(half, 2 * half)))
    return vector


@across_lanes
def dots(lines: Any, vector: Any) -> list[Traced]:
    return [line * vector for line in lines]


@across_lanes
def add_multiples(factors: Any, lines: Any, out: Any) -> None:
    out.store(sum(map(operator.mul, factors, lines), out))


class _Lanes(types.Type):
    """One row of a panel. It adds to and subtracts from its like, and multiplies by a float."""


_ROW = _Lanes("torch_tlamm_lanes")
_ROW_IR = ir.VectorType(_DOUBLE, LANES)
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _ROW_IR))


def _define(operation: Any, instruction: str, left: Any) -> None:
    @type_callable(operation)
    def infer(context: Any) -> Any:
        return lambda a, b: _ROW if (a, b) == (left, _ROW) else None

    @lower_builtin(operation, left, _ROW)
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        return _arithmetic(builder, instruction, a if left == _ROW else _splat(builder, a, LANES), b)


_define(operator.add, "fadd", _ROW)
_define(operator.sub, "fsub", _ROW)
_define(operator.mul, "fmul", types.float64)


@intrinsic
def panel(context: Any, lines: Any, line: Any) -> Any:
    """Return one of `aligned_lines`, indexed by rows of `LANES` values."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, lines, arguments[0], [arguments[1], arguments[1].type(0)])
        return builder.bitcast(address, _ROW_IR.as_pointer())

    return types.CPointer(_ROW)(lines, types.intp), emit


@intrinsic
def zero_of(context: Any, values: Any) -> Any:
    """Return the zero of a vector's or a panel's elements."""
    return values.dtype(values), lambda context, *_: context.get_constant_null(values.dtype)


@intrinsic
def lane(context: Any, row: Any, index: Any) -> Any:
    """Return one value of a panel's row."""
    return types.float64(row, types.intp), lambda context, builder, _, arguments: builder.extract_element(*arguments)
