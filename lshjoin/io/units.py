"""Splitting a normalised text into its units: words or characters."""

from typing import NamedTuple

import numpy as np

from lshjoin.data.scanning import byte_at
from lshjoin.io.character_table import Texts, decode
from lshjoin.io.normalise import ALONE, LETTER, MARK, SEPARATOR
from lshjoin.runtime.jit import Array, helper
from lshjoin.runtime.simd import load, store


class Rule(NamedTuple):
    """How texts are split: into runs of `width` words or characters, by a `Normaliser`'s two tables."""

    by_words: bool
    width: int
    classes: Array
    ascii: Array


@helper
def split_units(texts: Texts, record: int, rule: Rule, clean: Array, units: Array) -> int:
    """Copy a text to `clean` with single spaces, write where its units start to `units`, and return their number.

    One more start follows the last, as if a further unit came.
    """
    return split_span(texts, texts.starts[record], texts.ends[record], rule, clean, units)


@helper
def split_span(texts: Texts, start: int, end: int, rule: Rule, clean: Array, units: Array) -> int:
    """Do what `split_units` does, for the part of a text from `start` to `end`."""
    if start < texts.first_normalised:
        length, count = _clean_ascii(texts.text, start, end, rule, clean, units)
    else:
        length, count = _clean(texts.text, start, end, rule, clean, units)
    units[count] = length + rule.by_words
    return count


@helper
def _clean_ascii(
    text: Array, start: int, end: int, rule: Rule, clean: Array, units: Array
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
def _clean(text: Array, at: int, end: int, rule: Rule, clean: Array, units: Array) -> tuple[int, int]:
    """Copy a text to `clean` with single spaces, and write where each word or character starts to `units`.

    It returns the length of the copy and the number of units.
    """
    length = count = 0
    words, last = rule.by_words, SEPARATOR
    while at < end:
        code, size = decode(text, at)
        kind = byte_at(rule.classes, code)
        if kind == MARK:
            begins, kind = last == SEPARATOR, max(last, LETTER)
        else:
            begins = last == SEPARATOR or (words and (kind == ALONE or last == ALONE))
        if kind != SEPARATOR:
            if begins and length:
                clean[np.uint64(length)], units[np.uint64(count)] = 32, length
                length += 1
                count += not words
            if begins or not words:
                units[np.uint64(count)] = length
                count += 1
            store(clean, length, load(text, at, 4))
            length += size
        at, last = at + size, kind
    return length, count
