"""Token keys: 64 bits from a token's content alone. Stored sketches and indexes rely on them."""

import numpy as np
import pyarrow as pa

from lshjoin.data.column_types import is_uuid
from lshjoin.data.scanning import MAX_DIGITS, NINE, PADDING, ZERO, byte_at
from lshjoin.data.spelling import as_text
from lshjoin.runtime.arrow_arrays import as_numpy, is_binary
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.mixing import mix, mix_array, unmix_array
from lshjoin.runtime.simd import load_word

_OFFSET = 0x9E3779B97F4A7C15  # keeps the key of 0 from being 0
# `text_key` would give an empty text the key of the number 0.
EMPTY_KEY = np.uint64(0xBB67AE8584CAA73B)
_END = bytes(1 + PADDING)


@helper
def number_key(number: np.uint64) -> np.uint64:
    """The key of a whole number, one to one."""
    return np.uint64(mix(number + np.uint64(_OFFSET)))


@helper
def text_key(text: Array, start: int, end: int) -> np.uint64:
    """The key of the UTF-8 bytes `text[start:end]`, taken eight at a time. The text is padded."""
    state = np.uint64(end - start) * np.uint64(_OFFSET)
    while end - start > 8:
        state = mix(state ^ load_word(text, start))
        start += 8
    last = load_word(text, start) << np.uint64(32 - 4 * (end - start)) << np.uint64(32 - 4 * (end - start))
    return np.uint64(mix(mix(state ^ last) + np.uint64(_OFFSET)))


@helper
def is_plain_number(text: Array, start: int, end: int) -> bool:
    """Whether these digits are how their number is written: 7, but not 007."""
    return (0 < end - start <= MAX_DIGITS) & ((byte_at(text, start) != ZERO) | (end - start == 1))


@helper
def token_key(text: Array, start: int, end: int) -> np.uint64:
    """The key of any token: that of its number if it is one, so that all formats agree."""
    if ZERO <= byte_at(text, start) <= NINE and is_plain_number(text, start, end):
        number, at = np.uint64(0), start
        while at < end and ZERO <= byte_at(text, at) <= NINE:
            number = number * np.uint64(10) + np.uint64(byte_at(text, at) - ZERO)
            at += 1
        if at == end:
            return number_key(number)
    return text_key(text, start, end)


def number_keys(numbers: Array) -> Array:
    """The keys of whole numbers from 0 to 2^63."""
    return mix_array(numbers.astype(np.uint64) + np.uint64(_OFFSET))


def numbers_of(keys: Array) -> Array:
    """The numbers that have these keys."""
    return unmix_array(keys) - np.uint64(_OFFSET)


def string_buffers(values: pa.Array) -> tuple[Array, Array]:
    """`values` as padded UTF-8 text, and where each starts and the last ends. A null is an empty string."""
    strings = values.cast(pa.large_string()) if values.type != pa.large_string() else values
    if strings.null_count:
        strings = strings.fill_null("")
    _, offsets, data = strings.buffers()
    bounds = np.zeros(1, np.int64)
    if len(strings):
        bounds = np.frombuffer(offsets, np.int64, len(strings) + 1, 8 * strings.offset)
    text = np.frombuffer(data or b"", np.uint8)[bounds[0] : bounds[-1]]
    return np.concatenate((text, np.zeros(PADDING, np.uint8))), bounds - bounds[0]


def value_keys(values: pa.Array, legacy: bool = False) -> Array:
    """The key of each value, as text. With `legacy`, an empty one has the key of 0, as in release 0.2.0."""
    if values.type in (pa.int64(), pa.int32()) and not values.null_count:
        numbers = as_numpy(values, f"i{values.type.byte_width}")
        if numbers.min(initial=0) >= 0:
            return number_keys(numbers)
    if is_uuid(values.type):
        values = as_text(values)
    elif is_binary(values.type):  # bytes are keyed as they are, whether or not they are UTF-8
        values = values.cast(pa.large_binary()).view(pa.large_string())
    return _span_keys(*string_buffers(values), 0, legacy)


def id_keys(ids: pa.Array) -> Array:
    """The key of each id as the output spells it, so that an id read back from any format finds its record."""
    return value_keys(as_text(ids) if is_binary(ids.type) else ids)


def separated_keys(text: bytes, legacy: bool = False) -> Array:
    """The key of each piece of UTF-8 `text` between NUL bytes."""
    padded = np.concatenate((np.frombuffer(text, np.uint8), np.zeros(1 + PADDING, np.uint8)))
    bounds = np.concatenate(([0], np.flatnonzero(padded[:-PADDING] == 0) + 1))
    return _span_keys(padded, bounds, 1, legacy)


def distinct_separated_keys(text: bytes, legacy: bool) -> tuple[Array, int]:
    """The distinct `separated_keys`, and the number of pieces. It makes one kernel call, which suits one record."""
    pieces = text.count(0) + 1
    keys = np.empty(pieces + (2 << pieces.bit_length()), np.uint64)
    return keys[: _key_pieces(np.frombuffer(text + _END, np.uint8), pieces, legacy, keys)], pieces


def _span_keys(text: Array, bounds: Array, gap: int, legacy: bool) -> Array:
    """The key of the text between each two `bounds`, without the `gap` bytes of separator at its end."""
    keys = np.empty(len(bounds) - 1, np.uint64)
    _key_spans(text, bounds, gap, keys)
    if not legacy:
        keys[np.diff(bounds) == gap] = EMPTY_KEY
    return keys


@kernel
def _key_spans(text: Array, bounds: Array, gap: int, keys: Array) -> None:
    for at in range(len(keys)):
        keys[at] = token_key(text, bounds[at], bounds[at + 1] - gap)


@kernel
def _key_pieces(text: Array, pieces: int, legacy: bool, keys: Array) -> int:
    """Write the distinct keys of the pieces, and return their number. Past `pieces`, `keys` is a hash table of them."""
    slots, count, start = keys[pieces:], 0, 0
    mask = np.uint64(len(slots) - 1)
    for slot in range(len(slots)):
        slots[slot] = 0
    for _ in range(pieces):
        end = start
        while byte_at(text, end):
            end += 1
        key = token_key(text, start, end) if end > start or legacy else EMPTY_KEY
        place, start = key & mask, end + 1
        while slots[place] and keys[slots[place] - np.uint64(1)] != key:
            place = (place + np.uint64(1)) & mask
        if not slots[place]:
            keys[count], slots[place] = key, count + 1
            count += 1
    return count
