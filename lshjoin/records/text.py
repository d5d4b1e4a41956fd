"""Text to tokens: words, runs of words, or runs of characters."""

import unicodedata
from collections.abc import Sequence

import numpy as np

from lshjoin.records.batch import Batch, count_tokens
from lshjoin.records.keys import token_key
from lshjoin.runtime.jit import Array, helper, kernel

_OTHER, _LETTER, _MARK, _ALONE = range(4)
# Scripts written without spaces, by how the names of their characters begin.
_UNSPACED = (
    "CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "BOPOMOFO", "YI ", "THAI", "LAO", "KHMER", "MYANMAR",
    "TAI ", "NEW TAI", "JAVANESE", "BALINESE",
)  # fmt: skip
# Filled as characters are met; threads that race write the same values.
_kinds = np.zeros(0x110000, np.uint8)
_kinds[:128] = [chr(code).isalnum() for code in range(128)]
_classified = set(map(chr, range(128)))


def tokenise(texts: Sequence[str | None], tokens: str | None) -> Batch:
    """A record for each text, by the `--tokens` rule."""
    unit, _, width = (tokens or "words").partition(":")
    encoded = [_fold(text or "") for text in texts]
    bounds = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    room = 2 * max(map(len, encoded), default=0) + 2
    offsets, keys = np.zeros(len(bounds), np.int64), np.empty(bounds[-1], np.uint64)
    text = np.frombuffer(b"".join(encoded), np.uint8)
    clean, starts = np.empty(room, np.uint8), np.empty(room, np.int64)
    _shingle(text, bounds, _kinds, unit == "words", int(width or 1), clean, starts, offsets, keys)
    return count_tokens(offsets, keys[: offsets[-1]])


def _fold(text: str) -> bytes:
    if text.isascii():
        return text.encode().lower()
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
    code = int(np.int64(text[at]))
    if code < 0x80:
        return code, 1
    size = 2 if code < 0xE0 else 3 if code < 0xF0 else 4
    code &= 0x7F >> size
    for step in range(1, size):
        code = code << 6 | (text[at + step] & 0x3F)
    return code, size


@kernel
def _shingle(
    text: Array,
    bounds: Array,
    kinds: Array,
    words: bool,
    width: int,
    clean: Array,
    starts: Array,
    offsets: Array,
    keys: Array,
) -> None:
    """Copy each text to `clean` with single spaces, note where its units start, and key each run of them."""
    count = 0
    for record in range(1, len(bounds)):
        at, length, units, last = bounds[record - 1], 0, 0, _OTHER
        while at < bounds[record]:
            code, size = _decode(text, at)
            kind = np.int64(kinds[code])
            if kind == _MARK:
                begins, kind = last == _OTHER, np.int64(max(last, _LETTER))
            else:
                begins = last == _OTHER or (words and (kind == _ALONE or last == _ALONE))
            if kind != _OTHER:
                if begins and length:
                    clean[length], starts[units] = 32, length
                    length += 1
                    units += not words
                if begins or not words:
                    starts[units] = length
                    units += 1
                for step in range(size):
                    clean[length + step] = text[at + step]
                length += size
            at, last = at + size, int(kind)
        starts[units] = length + words
        for first in range(max(units - width + 1, min(units, 1))):
            keys[count] = token_key(clean, starts[first], starts[min(first + width, units)] - words)
            count += 1
        offsets[record] = count
