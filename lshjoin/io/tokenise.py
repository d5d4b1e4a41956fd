"""Text to tokens: words, runs of words, or runs of characters."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, count_tokens
from lshjoin.data.keys import string_buffers, token_key
from lshjoin.data.model import SPELLING, Labels, SourceLocations
from lshjoin.data.scanning import PADDING, byte_at, is_space
from lshjoin.io.normalise import ALONE, IGNORABLE, LETTER, MARK, SEPARATOR, normaliser_for
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow import to_arrow
from lshjoin.runtime.jit import Array, helper, kernel, read_only

_LEGACY_CAVEAT = (
    "has invisible characters, such as a soft hyphen or an emoji's selector, which an index from release 0.2.0 "
    "does not ignore; make it again if that matters"
)
_SPELLING_FACTOR = 0x9E3779B97F4A7C15


class _Texts(NamedTuple):
    """Texts as spans of one buffer. Those that start before `first_normalised` are ASCII, and still as typed."""

    text: Array
    starts: Array
    ends: Array
    first_normalised: int


class _Rule(NamedTuple):
    """How texts are split: into runs of `width` words or characters, by a `Normaliser`'s two tables."""

    by_words: bool
    width: int
    classes: Array
    ascii: Array


def tokenise(texts: pa.Array, options: ReadOptions, locations: SourceLocations) -> Batch:
    """Make a record of each text, by the `--tokens` rule and the other text options."""
    return tokenise_spans(*string_buffers(texts), options, locations)


def tokenise_spans(text: Array, bounds: Array, options: ReadOptions, locations: SourceLocations) -> Batch:
    """Make a record of each UTF-8 text that lies between two neighbouring `bounds` of `text`."""
    unit, _, width = (options.tokens or "words").partition(":")
    normaliser = normaliser_for(options)
    rule = _Rule(unit == "words", int(width or 1), normaliser.classes, normaliser.ascii)
    texts, has_ignorable = _normalised(text, bounds, options)
    if (
        options.keep_symbols and rule.by_words
    ):  # The quick path for ASCII cannot set a symbol apart as a word.
        texts = texts._replace(text=read_only(rule.ascii[texts.text]), first_normalised=0)
    sizes = texts.ends - texts.starts
    capacity = 2 * int(sizes.max(initial=0)) + PADDING + 2
    offsets, keys = np.zeros(len(bounds), np.int64), np.empty(int(sizes.sum()), np.uint64)
    _shingle(texts, rule, np.zeros(capacity, np.uint8), np.empty(capacity, np.int64), offsets, keys)
    labels = Labels()
    if options.marks_spelling:
        _hash_spellings(texts, hashes := np.empty(len(sizes), np.uint64))
        labels = Labels(shown={SPELLING: to_arrow(hashes)})
    del texts
    batch = count_tokens(offsets, keys[: offsets[-1]], locations)
    return dataclasses.replace(batch, labels=labels, caveat=_LEGACY_CAVEAT if has_ignorable else None)


def _normalised(text: Array, bounds: Array, options: ReadOptions) -> tuple[_Texts, bool]:
    """The texts, with the normal form of each that is not ASCII appended, and whether an ignorable character stays."""
    starts, ends = bounds[:-1].copy(), bounds[1:].copy()
    foreign = np.unique(np.searchsorted(bounds, np.flatnonzero(text > 0x7F), "right") - 1)
    normalise = normaliser_for(options).normalise
    normal = [normalise(text[starts[record] : ends[record]].tobytes()) for record in foreign.tolist()]
    has_ignorable = options.legacy_keys and any(IGNORABLE.search(own.decode()) for own in normal)
    edges = len(text) + np.cumsum([0, *map(len, normal)])
    starts[foreign], ends[foreign] = edges[:-1], edges[1:]
    joined = np.frombuffer(b"".join((text.data, *normal)), np.uint8)
    return _Texts(joined, starts, ends, len(text)), has_ignorable


@helper
def _decode(text: Array, at: int) -> tuple[int, int]:
    """The code point at `at`, and its length in bytes."""
    code = byte_at(text, at)
    if code < 0x80:
        return code, 1
    size = 2 + (code >= 0xE0) + (code >= 0xF0)
    code &= 0x7F >> size
    for step in range(1, size):
        code = code << 6 | (byte_at(text, at + step) & 0x3F)
    return code, size


@helper
def _clean_ascii(
    text: Array, start: int, end: int, rule: _Rule, clean: Array, units: Array
) -> tuple[int, int]:
    """Do what `_clean` does, for ASCII and without a branch: write every byte, and move on only if it counts."""
    words, table = rule.by_words, rule.ascii
    length = count = 0
    after_space = True
    for at in range(start, end):
        byte = table[np.uint64(byte_at(text, at))]
        separates = byte == 32
        clean[np.uint64(length)], units[np.uint64(count)] = byte, length
        counts = not (separates & after_space)
        count += (after_space & (not separates)) if words else counts
        length += counts
        after_space = separates
    trailing = after_space and length > 0
    return length - trailing, count - (trailing and not words)


@helper
def _clean(text: Array, at: int, end: int, rule: _Rule, clean: Array, units: Array) -> tuple[int, int]:
    """Copy a text to `clean` with single spaces, and write where each word or character starts to `units`.

    It returns the length of the copy and the number of units.
    """
    length = count = 0
    words, last = rule.by_words, SEPARATOR
    while at < end:
        code, size = _decode(text, at)
        kind = byte_at(rule.classes, code)
        if kind == MARK:
            begins, kind = last == SEPARATOR, max(last, LETTER)
        else:
            begins = last == SEPARATOR or (words and (kind == ALONE or last == ALONE))
        if kind != SEPARATOR:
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
def _shingle(texts: _Texts, rule: _Rule, clean: Array, units: Array, offsets: Array, keys: Array) -> None:
    """Write `offsets` and `keys`, with a key for each run of units. `clean` and `units` are scratch space."""
    total, words, width = 0, rule.by_words, rule.width
    for record in range(len(texts.starts)):
        start, end = texts.starts[record], texts.ends[record]
        if start < texts.first_normalised:
            length, count = _clean_ascii(texts.text, start, end, rule, clean, units)
        else:
            length, count = _clean(texts.text, start, end, rule, clean, units)
        units[count] = length + words
        for first in range(max(count - width + 1, min(count, 1))):
            keys[total] = token_key(clean, units[first], units[min(first + width, count)] - words)
            total += 1
        offsets[record + 1] = total


@kernel
def _hash_spellings(texts: _Texts, hashes: Array) -> None:
    """Write to `hashes` a hash of each text that ignores white space and the case of ASCII letters."""
    for record in range(len(hashes)):
        state = np.uint64(0)
        for at in range(texts.starts[record], texts.ends[record]):
            byte = byte_at(texts.text, at)
            if not is_space(byte):
                state = (state ^ np.uint64(byte + 32 * (65 <= byte <= 90))) * np.uint64(_SPELLING_FACTOR)
                state ^= state >> np.uint64(29)
        hashes[record] = state
