"""Rolling keys of shingles: each unit is hashed once, and a shingle's key is a polynomial in its units' hashes.

Equal shingles get equal keys, but not the keys that tokens have elsewhere. These serve only for sketches that are
never stored, and take a fraction of the time. Repeated shingles are not merged, which makes no difference to MinHash.
"""

import numpy as np

from lshjoin.data.scanning import PADDING, byte_at, is_space
from lshjoin.io.character_table import Texts
from lshjoin.io.units import Rule, split_span
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.mixing import mix
from lshjoin.runtime.simd import less_mask, load, load_word, lowest_bit, popcount, splat

_BASE = 0x9E3779B97F4A7C15
# These keep the first 0 to 16 bytes of two words.
_MASKS = (255 * np.tri(17, 16, -1, np.uint8)).view(np.uint64)
WINDOW_BYTES = 1 << 16  # A longer text is split into words a part at a time, which bounds the scratch space.
_LOWER_CASE = 0x2020202020202020  # These bits make ASCII letters small, and digits have them already.


@helper
def _unit_hash(text: Array, start: int, end: int, case: np.uint64) -> np.uint64:
    """The hash of a unit, with the bits `case` set in each byte. One of up to 16 bytes takes no branch."""
    state = np.uint64(0)
    while end - start > 16:
        state, start = mix(state ^ (load_word(text, start) | case)), start + 8
    early = (load_word(text, start) | case) & _MASKS[np.uint64(end - start), 0]
    late = (load_word(text, start + 8) | case) & _MASKS[np.uint64(end - start), 1] ^ state
    return np.uint64(mix(early ^ (late ^ late >> np.uint64(32)) * np.uint64(_BASE)))


@helper
def _find_ascii_words(text: Array, start: int, end: int, edges: Array) -> int:
    """Write where each word starts and ends to `edges`, 64 bytes at a time, and return the number of words."""
    count, one, carry = 0, np.uint64(1), np.uint64(0)
    for at in range(start, end + 1, PADDING):
        block = load(text, at, PADDING)
        small = (block | splat(np.uint8(0x20), PADDING)) - splat(np.uint8(0x61), PADDING)
        inside = less_mask(small, splat(np.uint8(26), PADDING))
        inside |= less_mask(block - splat(np.uint8(0x30), PADDING), splat(np.uint8(10), PADDING))
        if end - at < PADDING:
            inside &= (one << np.uint64(end - at)) - one
        changes, carry = inside ^ (inside << one | carry), inside >> np.uint64(63)
        place, count = count, count + popcount(changes)
        while place < count:  # Writing a few too many spares the processor most of its wrong guesses.
            for step in range(16):
                edges[np.uint64(place + step)] = at + lowest_bit(changes | one << np.uint64(63))
                changes &= changes - one
            place += 16
    return count // 2


@helper
def _hash_units(
    texts: Texts,
    start: int,
    stop: int,
    rule: Rule,
    case: np.uint64,
    clean: Array,
    units: Array,
    hashes: Array,
) -> int:
    """Write to `hashes` the hash of each unit from `start` to `stop`, and return their number."""
    if rule.by_words and start < texts.first_normalised:
        count = _find_ascii_words(texts.text, start, stop, units)
        for unit in range(np.uint64(count)):
            first = np.uint64(2) * unit
            hashes[unit] = _unit_hash(texts.text, units[first], units[first + np.uint64(1)], case)
    else:
        count = split_span(texts, start, stop, rule, clean, units)
        for unit in range(np.uint64(count)):
            end = units[unit + np.uint64(1)] - rule.by_words
            hashes[unit] = _unit_hash(clean, units[unit], end, np.uint64(0))
    return count


@kernel
def roll_keys(texts: Texts, rule: Rule, clean: Array, units: Array, offsets: Array, keys: Array) -> None:
    """Write `offsets` and `keys`, with a key for each run of units. `clean` and `units` are scratch space."""
    total, width, base, leaving = 0, rule.width, np.uint64(_BASE), np.uint64(1)
    case = np.uint64(_LOWER_CASE if rule.ascii[0x41] != 0x41 else 0)
    for _ in range(width - 1):
        leaving *= base
    for record in range(len(texts.starts)):
        hashes, count, start, end = keys[total:], 0, texts.starts[record], texts.ends[record]
        while start < end:
            stop = min(start + WINDOW_BYTES, end) if rule.by_words else end
            while stop < end and not is_space(byte_at(texts.text, stop)):
                stop += 1
            count += _hash_units(texts, start, stop, rule, case, clean, units, hashes[count:])
            start = stop
        key = np.uint64(0)
        for unit in range(np.uint64(min(width - 1, count))):
            key = key * base + hashes[unit]
        if 0 < count < width:
            hashes[0] = key
        for unit in range(np.uint64(max(count - width + 1, 0))):
            key = key * base + hashes[unit + np.uint64(width - 1)]
            hashes[unit], key = key, key - hashes[unit] * leaving
        total += max(count - width + 1, min(count, 1))
        offsets[record + 1] = total
