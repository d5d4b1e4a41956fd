"""Token keys: 64 bits from a token's content alone. Stored sketches rely on them never changing."""

import numpy as np
import pyarrow as pa

from lshjoin.runtime.hashing import mix, mix_array
from lshjoin.runtime.jit import Array, helper, kernel

_OFFSET = 0x9E3779B97F4A7C15  # keeps the key of 0 from being 0
MAX_DIGITS = 19  # any number this long fits in 64 bits


@helper
def number_key(number: np.uint64) -> np.uint64:
    """The key of a whole number, one to one."""
    return np.uint64(mix(number + np.uint64(_OFFSET)))


@helper
def text_key(text: Array, start: int, end: int) -> np.uint64:
    """The key of the UTF-8 bytes `text[start:end]`, taken eight at a time."""
    state = np.uint64(mix(np.uint64(end - start) ^ np.uint64(_OFFSET)))
    for block in range(start, end, 8):
        word = np.uint64(0)
        for at in range(block, min(block + 8, end)):
            word |= np.uint64(text[at]) << np.uint64(8 * (at - block))
        state = mix(state ^ word)
    return np.uint64(mix(state + np.uint64(_OFFSET)))


@helper
def scan_digits(text: Array, at: int) -> tuple[np.uint64, int]:
    """The value of the digits from `at` on, modulo 2^64, and where they end. A non-digit must follow."""
    number = np.uint64(0)
    while 48 <= text[np.uint64(at)] <= 57:  # an unsigned index spares the test for a negative one
        number = number * np.uint64(10) + np.uint64(text[np.uint64(at)] - 48)
        at += 1
    return number, at


@helper
def token_key(text: Array, start: int, end: int) -> np.uint64:
    """The key of any token: that of its number if it is one, written without sign or leading zeros."""
    if not 0 < end - start <= MAX_DIGITS or (text[start] == 48 and end - start > 1):
        return text_key(text, start, end)
    number = np.uint64(0)
    for at in range(start, end):
        if not 48 <= text[at] <= 57:
            return text_key(text, start, end)
        number = number * np.uint64(10) + np.uint64(text[at] - 48)
    return number_key(number)


def number_keys(numbers: Array) -> Array:
    """The keys of whole numbers from 0 to 2^63."""
    return mix_array(numbers.astype(np.uint64) + np.uint64(_OFFSET))


def value_keys(values: pa.Array) -> Array:
    """The key of each value, as text. A null counts as the empty string."""
    strings = values.cast(pa.large_string()).fill_null("")
    keys = np.empty(len(strings), np.uint64)
    if len(strings):
        _, bounds, text = strings.buffers()
        bounds = np.frombuffer(bounds, np.int64, len(strings) + 1, 8 * strings.offset)
        _key_spans(np.frombuffer(text or b"", np.uint8).copy(), bounds.copy(), keys)
    return keys


@kernel
def _key_spans(text: Array, bounds: Array, keys: Array) -> None:
    for at in range(len(keys)):
        keys[at] = token_key(text, bounds[at], bounds[at + 1])
