"""Loops over 2-bit codes as a .bed file holds them: four to a byte, the first in the lowest bits."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from .._inputs.checks import Array
from .._jit.compiler import int64, kernel
from .._jit.simd import CODES_A_BYTE, at

TWO_COPIES, MISSING, ONE_COPY, NO_COPY = range(4)  # the codes, by the copies of the counted allele
WORD = 8  # bytes


def n_bytes(n_calls: int) -> int:
    return -(-n_calls // CODES_A_BYTE)


def masks_of(flags: Array) -> Array:
    """Return (lines, bytes) masks for (lines, samples) flags. The lower bit of a flagged sample's code is set."""
    bits = np.zeros((len(flags), flags.shape[1], 2), dtype=bool)
    bits[:, :, 0] = flags
    return np.packbits(bits.reshape(len(flags), -1), axis=1, bitorder="little")


@intrinsic
def _word(context: Any, address: Any, place: Any) -> Any:
    """Return one of the words that begin at an address, which need not be aligned."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.bitcast(arguments[0], context.get_value_type(types.int64).as_pointer())
        return builder.load(builder.gep(words, [arguments[1]]), align=1)

    return types.int64(address, types.intp), emit


@intrinsic
def _ones(context: Any, word: Any) -> Any:
    """Return how many bits are set."""
    return types.int64(types.int64), lambda context, builder, _, arguments: builder.ctpop(arguments[0])


@kernel(inner=True)
def _tally(codes: int, mask: int) -> tuple[int, int, int]:
    """Return how many of the flagged codes have their lower bit set, their upper bit, and both."""
    lower = codes & mask
    upper = codes >> 1 & mask
    return _ones(lower), _ones(upper), _ones(lower & upper)


@kernel()
def count_codes(codes: Array, masks: Array, sizes: Array, out: Array) -> None:
    """Write into (masks, variants, 4) how often each code occurs among the `sizes` samples that each mask flags."""
    words = codes.shape[1] // WORD
    for variant in range(len(codes)):
        line = at(codes, variant, 0)
        for which in range(len(masks)):
            mask = at(masks, which, 0)
            lower = upper = both = 0
            for place in range(words):
                a, b, c = _tally(_word(line, place), _word(mask, place))
                lower += a
                upper += b
                both += c
            for place in range(words * WORD, codes.shape[1]):
                a, b, c = _tally(int64(line[place]), int64(mask[place]))
                lower += a
                upper += b
                both += c
            out[which, variant, TWO_COPIES] = sizes[which] - lower - upper + both
            out[which, variant, MISSING] = lower - both
            out[which, variant, ONE_COPY] = upper - both
            out[which, variant, NO_COPY] = both


@kernel()
def take_samples(codes: Array, samples: Array, out: Array) -> None:
    """Pack each variant's codes anew for some samples, whose number is a multiple of four."""
    for variant in range(len(codes)):
        line = at(codes, variant, 0)
        for byte in range(out.shape[1]):
            packed = 0
            for k in range(CODES_A_BYTE):
                sample = samples[CODES_A_BYTE * byte + k]
                packed |= (line[sample >> 2] >> 2 * (sample & 3) & 3) << 2 * k
            out[variant, byte] = packed


@kernel()
def pack(copies: Array, out: Array) -> None:
    """Turn flat counts of an allele into codes. A negative count is a missing call."""
    for byte in range(len(out)):
        packed = 0
        for k in range(CODES_A_BYTE):
            count = copies[CODES_A_BYTE * byte + k]
            code = MISSING if count < 0 else NO_COPY if count == 0 else ONE_COPY if count == 1 else TWO_COPIES
            packed |= code << 2 * k
        out[byte] = packed
