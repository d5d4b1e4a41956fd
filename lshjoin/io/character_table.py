"""Normalising many texts at once, by a table of characters.

Nearly every character has one normal form wherever it stands. A line with any other, such as a combining accent, goes
through Python's Unicode functions instead, which take some twenty times as long.
"""

from typing import NamedTuple

import numpy as np

from lshjoin.data.scanning import NEWLINE, PADDING, byte_at
from lshjoin.io.normalise import (
    FOLD_BYTES,
    FOLD_LEAD,
    FOLD_LENGTH,
    FOLD_TRAIL,
    IGNORABLE,
    IN_CONTEXT,
    KNOWN,
    normaliser_for,
)
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import less_mask, load, lowest_bit, splat, store


class Texts(NamedTuple):
    """Texts as spans of one padded buffer. A text that starts before `first_normalised` is unchanged ASCII."""

    text: Array
    starts: Array
    ends: Array
    first_normalised: int


def normalised(text: Array, bounds: Array, options: ReadOptions) -> tuple[Texts, bool]:
    """Copy the UTF-8 texts between `bounds` to a buffer, and append the normal form of each that is not ASCII.

    The flag says whether an ignorable character was kept, which happens only for an index of release 0.2.0.
    """
    normaliser, size = normaliser_for(options), len(text)
    is_ascii = text.max(initial=0) < 0x80
    # A normal form from the table is at most two and a half times as long. Untouched room costs no memory.
    buffer = np.empty(size + 2 * PADDING + (0 if is_ascii else 3 * size), np.uint8)
    buffer[:size], buffer[size : size + PADDING] = text, 0
    texts = Texts(buffer, bounds[:-1].copy(), bounds[1:].copy(), size + PADDING)
    if is_ascii:
        return texts, False
    unknown, lines = np.empty(size // 2 + 1, np.int32), np.empty((size // 2 + 1, 2), np.int64)
    while (counts := _fold(texts, bounds, normaliser.folds, unknown, lines))[0]:
        normaliser.learn(np.flatnonzero(np.bincount(unknown[: counts[0]])).tolist())
    _, count, end = counts
    if count == 0:
        return texts, False
    spans = lines[:count].tolist()
    normal = [normaliser.normalise(buffer[start:stop].tobytes()) for start, stop in spans]
    pieces, done = list[bytes | memoryview](), 0
    for (start, stop), line in zip(spans, normal, strict=True):
        pieces += buffer[done:start].data, line
        done = stop
    joined = np.frombuffer(bytearray().join((*pieces, buffer[done : end + PADDING].data)), np.uint8)
    gains = (len(line) - stop + start for (start, stop), line in zip(spans, normal, strict=True))
    growth = np.cumsum([0, *gains])
    starts, ends = (edges + growth[np.searchsorted(lines[:count, 0], edges)] for edges in texts[1:3])
    has_ignorable = options.legacy_keys and any(IGNORABLE.search(line.decode()) for line in normal)
    return Texts(joined, starts, ends, texts.first_normalised), has_ignorable


@helper
def decode(text: Array, at: int) -> tuple[int, int]:
    """The code point at `at`, and its length in bytes."""
    code = byte_at(text, at)
    if code < 0x80:
        return code, 1
    if code < 0xE0:
        return (code & 0x1F) << 6 | byte_at(text, at + 1) & 0x3F, 2
    code = (code & 0x0F) << 12 | (byte_at(text, at + 1) & 0x3F) << 6 | byte_at(text, at + 2) & 0x3F
    if byte_at(text, at) < 0xF0:
        return code, 3
    return min(code << 6 | byte_at(text, at + 3) & 0x3F, 0x10FFFF), 4


@helper
def _is_ascii(text: Array, start: int, end: int) -> bool:
    for at in range(start, end, PADDING):
        high = less_mask(splat(np.uint8(0x7F), PADDING), load(text, at, PADDING))
        if high:
            return at + lowest_bit(high) >= end
    return True


@kernel
def _fold(texts: Texts, bounds: Array, folds: Array, unknown: Array, lines: Array) -> tuple[int, int, int]:
    """Append the normal form of each text that is not ASCII, and point its span in `texts` there.

    A line that the table cannot normalise is copied, and its span is written to `lines`. Characters without an entry
    are written to `unknown`, and then the result is of no use. It returns the numbers of both, and the end of the text.
    """
    text, out, unknowns, count = texts.text, texts.first_normalised, 0, 0
    for record in range(len(texts.starts)):
        at, end = bounds[record], bounds[record + 1]
        if _is_ascii(text, at, end):
            continue
        texts.starts[record] = out
        while at < end:
            line, line_out, trail, is_plain, code = at, out, 0, True, 0
            while at < end and code != NEWLINE:
                code, size = decode(text, at)
                entry, at = code * FOLD_BYTES, at + size
                length, lead = byte_at(folds, entry + FOLD_LENGTH), byte_at(folds, entry + FOLD_LEAD)
                if length == 0:
                    unknown[unknowns], unknowns = code, unknowns + 1
                elif length == IN_CONTEXT or 0 < lead < trail:
                    is_plain = False
                else:
                    store(text, out, load(folds, entry, FOLD_BYTES))
                    out, trail = out + length - KNOWN, byte_at(folds, entry + FOLD_TRAIL)
            if not is_plain:
                out = line_out + at - line
                lines[count, 0], lines[count, 1], count = line_out, out, count + 1
                for step in range(at - line):
                    text[line_out + step] = text[line + step]
        texts.ends[record] = out
    return unknowns, count, out
