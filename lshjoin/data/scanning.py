"""Numbers in padded text, for the parsers' kernels."""

import math

import numpy as np

from lshjoin.runtime.jit import Array, helper, signed
from lshjoin.runtime.simd import equal_mask, less_mask, load, load_word, lowest_bit, splat

PADDING = 64  # kernels read up to so many bytes at a time
MAX_DIGITS = 19  # any number this long fits in 64 bits
NEWLINE, HASH, PLUS, COMMA, MINUS, POINT, ZERO, NINE, COLON = b"\n#+,-.09:"
_LOWER_E, _UPPER_E = b"eE"
_POWERS = np.array([float(f"1e{power}") for power in range(309)])


@helper
def byte_at(text: Array, at: int) -> int:
    """The byte at `at`, as a signed integer. The unsigned index spares the test for a negative one."""
    return signed(text[np.uint64(at)])


@helper
def is_space(byte: int) -> bool:
    """Whether the byte is ASCII white space, the line feed included."""
    return (byte == 32) | (9 <= byte <= 13)


@helper
def white_space(text: Array, at: int) -> tuple[np.uint64, np.uint64]:
    """Of the 64 bytes from `at` on, a mask of the white space, and one of the line feeds."""
    block = load(text, at, 64)
    controls = less_mask(block - splat(np.uint8(9), 64), splat(np.uint8(5), 64))
    spaces = equal_mask(block, splat(np.uint8(32), 64)) | controls
    return spaces, equal_mask(block, splat(np.uint8(NEWLINE), 64))


@helper
def scan_digits(text: Array, at: int) -> tuple[np.uint64, int]:
    """The value of the digits from `at` on, modulo 2^64, and where they end.

    The first eight are read as one word, since a loop would mispredict the end of almost every number.
    """
    digits = load_word(text, at) ^ np.uint64(0x3030303030303030)
    others = (digits + np.uint64(0x7676767676767676) | digits) & np.uint64(0x8080808080808080)
    length = lowest_bit(others) >> 3 if others else 8
    # Shift the digits to the top, then add neighbours up: pairs, fours and the eight.
    number = digits << np.uint64(32 - 4 * length) << np.uint64(32 - 4 * length)
    number = (number * np.uint64(10) + (number >> np.uint64(8))) & np.uint64(0x00FF00FF00FF00FF)
    number = (number * np.uint64(100) + (number >> np.uint64(16))) & np.uint64(0x0000FFFF0000FFFF)
    number = (number * np.uint64(10_000) + (number >> np.uint64(32))) & np.uint64(0xFFFFFFFF)
    at += length
    while length == 8 and ZERO <= byte_at(text, at) <= NINE:
        number = number * np.uint64(10) + np.uint64(byte_at(text, at) - ZERO)
        at += 1
    return number, at


@helper
def scan_value(text: Array, at: int) -> tuple[float, int]:
    """A decimal number, to within a few units in the last place, and its end. NaN if there is none."""
    if ZERO <= byte_at(text, at) <= NINE and is_space(byte_at(text, at + 1)):  # most counts
        return float(byte_at(text, at) - ZERO), at + 1
    sign = -1.0 if byte_at(text, at) == MINUS else 1.0
    at += byte_at(text, at) == MINUS or byte_at(text, at) == PLUS
    mantissa = power = digits = point = 0
    while ZERO <= byte_at(text, at) <= NINE or (byte_at(text, at) == POINT and point == 0):
        if byte_at(text, at) == POINT:
            point = 1
        else:
            digits += 1
            power -= point
            if mantissa < 100_000_000_000_000_000:
                mantissa = mantissa * 10 + byte_at(text, at) - ZERO
            else:
                power += 1
        at += 1
    if byte_at(text, at) == _LOWER_E or byte_at(text, at) == _UPPER_E:
        direction = -1 if byte_at(text, at + 1) == MINUS else 1
        start = at + 1 + (byte_at(text, at + 1) == MINUS or byte_at(text, at + 1) == PLUS)
        exponent, at = scan_digits(text, start)
        if not 0 < at - start < 10:
            return math.nan, at
        power += direction * signed(exponent)
    if digits == 0 or power > 308:
        return math.nan, at
    if power >= 0:
        return sign * mantissa * _POWERS[power], at
    value = sign * mantissa / _POWERS[min(-power, 308)]
    return (value if power >= -308 else value / _POWERS[min(-power - 308, 308)]), at
