"""Token keys: 64 bits from a token's content alone. Stored sketches rely on them never changing."""

import numpy as np

from lshjoin.runtime.hashing import mix
from lshjoin.runtime.jit import Array, helper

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
