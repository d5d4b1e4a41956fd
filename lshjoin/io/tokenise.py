"""Text to tokens: words, runs of words, or runs of characters."""

import dataclasses
import re
import unicodedata

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, count_tokens
from lshjoin.data.keys import string_buffers, token_key
from lshjoin.data.model import SourceLocations
from lshjoin.data.scanning import PADDING, byte_at
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.jit import Array, helper, kernel

_OTHER, _LETTER, _MARK, _ALONE = range(4)
# Scripts written without spaces, by how the names of their characters begin.
_UNSPACED = (
    "CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "BOPOMOFO", "YI ", "THAI", "LAO", "KHMER", "MYANMAR",
    "TAI ", "NEW TAI", "JAVANESE", "BALINESE", "TANGUT",
)  # fmt: skip
# Unicode's default-ignorable code points, which NFKC_Casefold drops, and the keycap that makes an emoji of a character.
_IGNORABLE = re.compile(
    "[\u00ad\u034f\u061c\u115f\u1160\u17b4\u17b5\u180b-\u180f\u200b-\u200f\u202a-\u202e\u2060-\u206f\u3164"
    "\ufe00-\ufe0f\ufeff\uffa0\ufff0-\ufff8\U0001bca0-\U0001bca3\U0001d173-\U0001d17a\U000e0000-\U000e0fff\u20e3]"
)
_LEGACY_CAVEAT = (
    "has invisible characters, such as a soft hyphen or an emoji's selector, which an index from release 0.2.0 "
    "does not ignore; make it again if that matters"
)
# Filled as characters are met; threads that race write the same values.
_kinds = np.zeros(0x110000, np.uint8)
_kinds[:128] = [chr(code).isalnum() for code in range(128)]
_classified = set(map(chr, range(128)))
# Each ASCII letter or digit in lower case; a space for the rest.
_ASCII = np.array([ord(chr(code).lower()) if _kinds[code] else 32 for code in range(128)], np.uint8)


def tokenise(texts: pa.Array, options: ReadOptions, locations: SourceLocations) -> Batch:
    """A record for each text, by the `--tokens` rule."""
    return tokenise_spans(*string_buffers(texts), options, locations)


def tokenise_spans(text: Array, bounds: Array, options: ReadOptions, locations: SourceLocations) -> Batch:
    """The same for the UTF-8 texts between `bounds`."""
    unit, _, width = (options.tokens or "words").partition(":")
    starts, ends = bounds[:-1].copy(), bounds[1:].copy()
    # The kernel folds ASCII itself. Other texts are folded here, and appended.
    foreign = np.unique(np.searchsorted(bounds, np.flatnonzero(text > 0x7F), "right") - 1)
    originals = [text[starts[record] : ends[record]].tobytes() for record in foreign.tolist()]
    folded = [_fold(original, options.legacy_keys) for original in originals]
    is_affected = options.legacy_keys and any(
        _IGNORABLE.search(own.decode(errors="replace")) for own in originals
    )
    del originals
    edges = len(text) + np.cumsum([0, *map(len, folded)])
    starts[foreign], ends[foreign] = edges[:-1], edges[1:]
    text = np.frombuffer(b"".join((text.data, *folded)), np.uint8)
    capacity = 2 * int((ends - starts).max(initial=0)) + PADDING + 2
    offsets, keys = np.zeros(len(bounds), np.int64), np.empty(int((ends - starts).sum()), np.uint64)
    clean, units = np.zeros(capacity, np.uint8), np.empty(capacity, np.int64)
    _shingle(
        text,
        starts,
        ends,
        int(edges[0]),
        _kinds,
        unit == "words",
        int(width or 1),
        clean,
        units,
        offsets,
        keys,
    )
    del clean, units, text
    batch = count_tokens(offsets, keys[: offsets[-1]], locations)
    return dataclasses.replace(batch, caveat=_LEGACY_CAVEAT) if is_affected else batch


def _fold(text: bytes, keeps_ignorable: bool) -> bytes:
    """Line by line, since a long text often has just a name or two outside ASCII."""
    return b"\n".join(
        [
            line.lower() if line.isascii() else _fold_line(line.decode(errors="replace"), keeps_ignorable)
            for line in text.split(b"\n")
        ]
    )


def _fold_line(text: str, keeps_ignorable: bool) -> bytes:
    if not keeps_ignorable:
        text = _IGNORABLE.sub("", text)
    text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())
    for character in set(text) - _classified:
        category = unicodedata.category(character)
        if category[0] == "M":
            _kinds[ord(character)] = _MARK
        elif category[0] in "LN":
            alone = category != "Nd" and unicodedata.name(character, "").startswith(_UNSPACED)
            _kinds[ord(character)] = _ALONE if alone else _LETTER
        _classified.add(character)
    return text.encode(errors="replace")


@helper
def _decode(text: Array, at: int) -> tuple[int, int]:
    """The code point at `at`, and its length in bytes."""
    code = byte_at(text, at)
    if code < 0x80:
        return code, 1
    size = 2 if code < 0xE0 else 3 if code < 0xF0 else 4
    code &= 0x7F >> size
    for step in range(1, size):
        code = code << 6 | (byte_at(text, at + step) & 0x3F)
    return code, size


@helper
def _clean_ascii(
    text: Array, start: int, end: int, words: bool, clean: Array, units: Array
) -> tuple[int, int]:
    """As `_clean`, without a branch: write every byte, and move on only past those that count."""
    length = count = 0
    after_space = True
    for at in range(start, end):
        byte = _ASCII[byte_at(text, at)]
        is_space = byte == 32
        clean[np.uint64(length)], units[np.uint64(count)] = byte, length
        counts = not (is_space & after_space)
        count += (after_space & (not is_space)) if words else counts
        length += counts
        after_space = is_space
    trailing = after_space and length > 0
    return length - trailing, count - (trailing and not words)


@helper
def _clean(
    text: Array, at: int, end: int, kinds: Array, words: bool, clean: Array, units: Array
) -> tuple[int, int]:
    """Copy a text to `clean` with single spaces, and note where its `units` start: (length, units)."""
    length = count = 0
    last = _OTHER
    while at < end:
        code, size = _decode(text, at)
        kind = byte_at(kinds, code)
        if kind == _MARK:
            begins, kind = last == _OTHER, max(last, _LETTER)
        else:
            begins = last == _OTHER or (words and (kind == _ALONE or last == _ALONE))
        if kind != _OTHER:
            if begins and length:
                clean[length], units[count] = 32, length
                length += 1
                count += not words
            if begins or not words:
                units[count] = length
                count += 1
            for step in range(size):
                clean[length + step] = text[at + step]
            length += size
        at, last = at + size, kind
    return length, count


@kernel
def _shingle(
    text: Array,
    starts: Array,
    ends: Array,
    first_folded: int,
    kinds: Array,
    words: bool,
    width: int,
    clean: Array,
    units: Array,
    offsets: Array,
    keys: Array,
) -> None:
    """Write `offsets` and `keys`: a key for each run of `width` units. Texts before `first_folded` are ASCII."""
    total = 0
    for record in range(len(starts)):
        if starts[record] < first_folded:
            length, count = _clean_ascii(text, starts[record], ends[record], words, clean, units)
        else:
            length, count = _clean(text, starts[record], ends[record], kinds, words, clean, units)
        units[count] = length + words
        for first in range(max(count - width + 1, min(count, 1))):
            keys[total] = token_key(clean, units[first], units[min(first + width, count)] - words)
            total += 1
        offsets[record + 1] = total
