"""Taking long strings out of JSON Lines, several times as fast as a parser does.

The strings under one key are decoded here. What remains of the lines is short, and a parser checks and reads that.
"""

from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import RawTexts
from lshjoin.data.scanning import COLON, NEWLINE, PADDING, byte_at
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import equal_mask, less_mask, load, lowest_bit, splat, store

_QUOTE, _BACKSLASH, _SPACE, _TAB, _U = b'"\\ \tu'
_OPENING, _CLOSING = b"{}"  # Square brackets differ from these by one bit.
_LANES = 32
_ESCAPED = np.zeros(256, np.uint8)
_ESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX = np.full(256, -1, np.int8)
_HEX[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


class Lifted(NamedTuple):
    """Lines of JSON with an empty string in place of each one under some key, and those strings, one for each line."""

    rest: Array
    strings: RawTexts  # Their `literals` lie between the quotes, and count from the start of the lines.


def lift_strings(text: Array, lines: int, key: str) -> Lifted | None:
    """Take the strings under a top-level `key` out of `lines` padded lines. None if any string is invalid."""
    rest, values = np.empty((2, len(text) + PADDING), np.uint8)
    bounds, literals = np.zeros(lines + 1, np.int64), np.zeros((lines, 2), np.int64)
    key_bytes = np.frombuffer(key.encode(errors="surrogatepass"), np.uint8)
    size = _lift(text, key_bytes, rest, values, bounds, literals)
    return None if size < 0 else Lifted(rest[:size], RawTexts(values[: bounds[-1]], bounds, literals))


def decode_literals(literals: list[bytes]) -> RawTexts | None:
    """The texts of JSON strings that are given without their quotes. None if any is invalid."""
    lines = b"".join(part for literal in literals for part in (b'{"":"', literal, b'"}\n'))
    if lines.count(b"\n") != len(literals):
        return None
    lifted = lift_strings(np.frombuffer(lines + b"\n" * PADDING, np.uint8), len(literals), "")
    return lifted.strings if lifted else None


@helper
def _hex_at(text: Array, at: int) -> int:
    """The number that four hex digits spell, or a negative one if they are not such."""
    code = 0
    for place in range(4):
        code = code << 4 | signed(_HEX[text[np.uint64(at + place)]])
    return code


@helper
def _encode(code: int, out: Array, at: int) -> int:
    """Write a code point as UTF-8, and return where it ends."""
    size = 1 + (code >= 0x80) + (code >= 0x800) + (code >= 0x10000)
    for place in range(size - 1, 0, -1):
        out[np.uint64(at + place)], code = 0x80 | code & 0x3F, code >> 6
    out[np.uint64(at)] = code if size == 1 else 0xF00 >> size & 0xFF | code
    return at + size


@helper
def _decode_string(text: Array, at: int, out: Array, size: int) -> tuple[int, int]:
    """Append to `out` the string that starts at `at`. It returns where its closing quote is, or -1, and the size."""
    while True:
        block = load(text, at, _LANES)
        store(out, size, block)
        special = equal_mask(block, splat(np.uint8(_QUOTE), _LANES)) | less_mask(
            block, splat(np.uint8(_SPACE), _LANES)
        )
        special |= equal_mask(block, splat(np.uint8(_BACKSLASH), _LANES))
        if not special:
            at, size = at + _LANES, size + _LANES
            continue
        at, size = at + lowest_bit(special), size + lowest_bit(special)
        while byte_at(text, at) == _BACKSLASH:
            if byte_at(text, at + 1) != _U:
                out[np.uint64(size)] = byte = _ESCAPED[text[np.uint64(at + 1)]]
                if byte == 0:
                    return -1, size
                at, size = at + 2, size + 1
                break
            code, at = _hex_at(text, at + 2), at + 6
            if 0xD800 <= code < 0xDC00 and byte_at(text, at) == _BACKSLASH and byte_at(text, at + 1) == _U:
                low, at = _hex_at(text, at + 2) - 0xDC00, at + 6
                code = 0x10000 + (code - 0xD800 << 10) + low if 0 <= low < 0x400 else -1
            if code < 0 or 0xD800 <= code < 0xE000:
                return -1, size
            size = _encode(code, out, size)
        if byte_at(text, at) == _QUOTE or byte_at(text, at) < _SPACE:
            return at if byte_at(text, at) == _QUOTE else -1, size


@kernel
def _lift(text: Array, key: Array, rest: Array, values: Array, bounds: Array, literals: Array) -> int:
    """Fill `rest`, `values`, `bounds` and `literals`, of which the last two must start as zeros.

    It returns the size of `rest`, or -1 if a string is invalid or a line has two strings under `key`.
    """
    at = size = filled = line = depth = 0
    is_value = is_after_key = False
    while line < len(literals):
        rest[size] = byte = byte_at(text, at)
        at, size = at + 1, size + 1
        if byte == _QUOTE:
            end, reached = _decode_string(text, at, values, filled)
            if end < 0 or (is_value and literals[line, 1]):
                return -1
            if is_value:
                literals[line, 0], literals[line, 1], filled, at = at, end, reached, end
            is_after_key = depth == 1 and not is_value and reached - filled == len(key)
            for step in range(len(key) if is_after_key else 0):
                is_after_key &= values[filled + step] == key[step]
            for step in range(0, end + 1 - at, _LANES):
                store(rest, size + step, load(text, at + step, _LANES))
            at, size, is_value = end + 1, size + end + 1 - at, False
        elif byte not in (_SPACE, _TAB):
            is_value, is_after_key = is_after_key and byte == COLON, False
            depth += (byte | 0x20 == _OPENING) - (byte | 0x20 == _CLOSING)
            if byte == NEWLINE:
                bounds[line + 1], line, depth = filled, line + 1, 0
    return size
