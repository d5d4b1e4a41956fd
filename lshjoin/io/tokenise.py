"""Text to tokens: words, runs of words, or runs of characters."""

import dataclasses

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, RawTexts, TokenBatch, count_tokens
from lshjoin.data.keys import string_buffers, token_key
from lshjoin.data.model import LENGTH, SPELLING, Labels, SourceLocations
from lshjoin.data.scanning import PADDING, byte_at, is_space
from lshjoin.io.character_table import Texts, normalised
from lshjoin.io.normalise import normaliser_for
from lshjoin.io.rolling import roll_keys
from lshjoin.io.strings import string_batch
from lshjoin.io.units import Rule, split_units
from lshjoin.options.table import ReadOptions
from lshjoin.runtime.arrow_arrays import to_arrow
from lshjoin.runtime.jit import Array, kernel

_LEGACY_CAVEAT = (
    "has invisible characters, such as a soft hyphen or an emoji's selector, which an index from release 0.2.0 "
    "does not ignore; make it again if that matters"
)
_SPELLING_FACTOR = 0x9E3779B97F4A7C15


def tokenise(texts: pa.Array, options: ReadOptions, locations: SourceLocations) -> Batch:
    """Make a record of each text, by the `--tokens` rule and the other text options."""
    return tokenise_spans(*string_buffers(texts), options, locations)


def tokenise_spans(
    text: Array, bounds: Array, options: ReadOptions, locations: SourceLocations, are_lines: bool = False
) -> Batch:
    """Make a record of each UTF-8 text that lies between two neighbouring `bounds` of `text`.

    If they `are_lines`, each ends in a line feed, which is no part of it.
    """
    texts, has_ignorable = normalised(text, bounds, options)
    shown = {}
    if options.marks_lengths:
        import pyarrow.compute as pc  # This import takes longer than a small job does.

        buffers = [None, pa.py_buffer(bounds), pa.py_buffer(text)]
        shown[LENGTH] = pc.utf8_length(pa.Array.from_buffers(pa.large_string(), len(bounds) - 1, buffers))
    if options.reads_strings:
        strings = string_batch(texts._replace(ends=texts.ends - are_lines), options, locations)
        return dataclasses.replace(strings, labels=Labels(shown=shown))
    unit, _, width = (options.tokens or "words").partition(":")
    normaliser = normaliser_for(options)
    rule = Rule(unit == "words", int(width or 1), normaliser.classes, normaliser.ascii)
    # The quick path for ASCII cannot set a symbol apart as a word.
    if options.keep_symbols and rule.by_words:
        texts = texts._replace(
            text=rule.ascii[texts.text[: texts.ends.max(initial=0) + PADDING]], first_normalised=0
        )
    sizes = texts.ends - texts.starts
    capacity = 2 * int(sizes.max(initial=0)) + PADDING + 2
    offsets, keys = np.zeros(len(bounds), np.int64), np.empty(int(sizes.sum()), np.uint64)
    make_keys = roll_keys if options.rolls_keys else _shingle
    make_keys(texts, rule, np.zeros(capacity, np.uint8), np.empty(capacity, np.int64), offsets, keys)
    if options.marks_spelling:
        _hash_spellings(texts, hashes := np.empty(len(sizes), np.uint64))
        shown[SPELLING] = to_arrow(hashes)
    del texts
    if options.rolls_keys:
        batch = TokenBatch(offsets, keys[: offsets[-1]], locations=locations, texts=RawTexts(text, bounds))
    else:
        batch = count_tokens(offsets, keys[: offsets[-1]], locations)
    caveat = _LEGACY_CAVEAT if has_ignorable else None
    return dataclasses.replace(batch, labels=Labels(shown=shown), caveat=caveat)


@kernel
def _shingle(texts: Texts, rule: Rule, clean: Array, units: Array, offsets: Array, keys: Array) -> None:
    """Write `offsets` and `keys`, with a key for each run of units. `clean` and `units` are scratch space."""
    total, words, width = 0, rule.by_words, rule.width
    for record in range(len(texts.starts)):
        count = split_units(texts, record, rule, clean, units)
        for first in range(max(count - width + 1, min(count, 1))):
            keys[total] = token_key(clean, units[first], units[min(first + width, count)] - words)
            total += 1
        offsets[record + 1] = total


@kernel
def _hash_spellings(texts: Texts, hashes: Array) -> None:
    """Write to `hashes` a hash of each text that ignores white space and the case of ASCII letters."""
    for record in range(len(hashes)):
        state = np.uint64(0)
        for at in range(texts.starts[record], texts.ends[record]):
            byte = byte_at(texts.text, at)
            if not is_space(byte):
                state = (state ^ np.uint64(byte + 32 * (65 <= byte <= 90))) * np.uint64(_SPELLING_FACTOR)
                state ^= state >> np.uint64(29)
        hashes[record] = state
