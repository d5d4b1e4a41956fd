"""Comparing two strings with a bit for each character of one of them, the pattern.

The edit distances are those of Myers and of Hyyrö, and the common subsequence that of Allison and Dix. A pattern of
several words is followed only within the band of the table that a pair with few enough edits can pass through.
"""

from typing import NamedTuple

import numpy as np

from lshjoin.data.strings import CODE_POINTS
from lshjoin.options.choices import MAX_CHARACTERS
from lshjoin.runtime.jit import Array, helper, signed
from lshjoin.runtime.simd import lowest_bit, popcount
from lshjoin.runtime.threads import PerThread

_ZERO, _ONE, _TOP, _ALL = np.uint64(0), np.uint64(1), np.uint64(63), np.uint64(2**64 - 1)
_MAX_WORDS = -(-MAX_CHARACTERS // 64)


class Pattern(NamedTuple):
    """Scratch space for one string and its comparisons. `rows` and `masks` are all zeros between patterns."""

    rows: Array  # uint32: where the mask of each code point starts. The first mask stays zero.
    masks: Array  # uint64: the places at which a character occurs
    state: Array  # uint64[words, 4]
    matched: Array  # uint32: the characters that Jaro's rule has matched


def _new_pattern() -> Pattern:
    # One allocation is so large that its pages are fresh, and cost nothing until they are touched.
    words = np.zeros(CODE_POINTS // 2 + (MAX_CHARACTERS + 1) * _MAX_WORDS, np.uint64)
    rows, masks = np.split(words, [CODE_POINTS // 2])
    state, matched = np.empty((_MAX_WORDS, 4), np.uint64), np.empty(MAX_CHARACTERS, np.uint32)
    return Pattern(rows.view(np.uint32), masks, state, matched)


PATTERN = PerThread(_new_pattern)


@helper
def set_pattern(pattern: Pattern, text: Array) -> None:
    """Make `text` the pattern."""
    words, used = (len(text) + 63) >> 6, 0
    for place in range(len(text)):
        if pattern.rows[text[place]] == 0:
            used += words
            pattern.rows[text[place]] = used
        pattern.masks[np.uint64(pattern.rows[text[place]] + (place >> 6))] |= _ONE << np.uint64(place & 63)


@helper
def clear_pattern(pattern: Pattern, text: Array) -> None:
    """Undo `set_pattern`."""
    for place in range(len(text)):
        pattern.masks[np.uint64(pattern.rows[text[place]] + (place >> 6))] = 0
    for code in text:
        pattern.rows[code] = 0


@helper
def _band(column: int, length: int, shift: int, most: int) -> tuple[int, int]:
    """The range of words whose rows matter in this column. A swap looks two rows back."""
    first = max(column - ((most - shift) >> 1) - 2, 0) >> 6
    return first, (min(column + ((most + shift) >> 1) + 2, length - 1) >> 6) + 1


@helper
def count_edits(pattern: Pattern, length: int, other: Array, most: int, swaps: bool) -> int:
    """The edits between `other` and the pattern of this `length`, or else some number over `most`.

    It follows the diagonal that ends in the table's last cell, along which the distance never falls.
    """
    shift, swap_mask = length - len(other), _ALL if swaps else _ZERO
    edits = abs(shift)
    if length > 64:
        return _count_long_edits(pattern, length, other, most, swap_mask)
    rises, falls, same, before, row = _ALL, _ZERO, _ALL, _ZERO, shift
    for code in other:
        equal = pattern.masks[pattern.rows[code]]
        swapped = (~same & equal) << _ONE & before & swap_mask
        same = (((equal & rises) + rises) ^ rises) | equal | falls | swapped
        up, down = (falls | ~(same | rises)) << _ONE | _ONE, (same & rises) << _ONE
        rises, falls, before = down | ~(same | up), up & same, equal
        edits += signed(~same >> np.uint64(row & 63) & _ONE) & (row >= 0)
        row += 1
        if edits > most:
            break
    return edits


@helper
def _count_long_edits(pattern: Pattern, length: int, other: Array, most: int, swap_mask: np.uint64) -> int:
    """Do what `count_edits` does, for a pattern of several words."""
    shift, state, started = length - len(other), pattern.state, 0
    edits = abs(shift)
    for column in range(len(other)):
        first, stop = _band(column, length, shift, most)
        while started < stop:
            state[started, 0], state[started, 1], state[started, 2], state[started, 3] = _ALL, 0, _ALL, 0
            started += 1
        masks, up_carry, down_carry, swap_carry = np.uint64(pattern.rows[other[column]]), _ONE, _ZERO, _ZERO
        for word in range(np.uint64(first), np.uint64(stop)):
            equal, rises, falls = pattern.masks[masks + word], state[word, 0], state[word, 1]
            swappable, reached = ~state[word, 2] & equal, equal | down_carry
            swapped = (swappable << _ONE | swap_carry) & state[word, 3] & swap_mask
            same = (((reached & rises) + rises) ^ rises) | reached | falls | swapped
            ups, downs = falls | ~(same | rises), same & rises
            up, down = ups << _ONE | up_carry, downs << _ONE | down_carry
            up_carry, down_carry, swap_carry = ups >> _TOP, downs >> _TOP, swappable >> _TOP
            state[word, 0], state[word, 1] = down | ~(same | up), up & same
            state[word, 2], state[word, 3] = same, equal
        row = column + shift
        if row >= 0:
            edits += signed(~state[row >> 6, 2] >> np.uint64(row & 63) & _ONE)
        if edits > most:
            break
    return edits


@helper
def count_indels(pattern: Pattern, length: int, other: Array, most: int) -> int:
    """Do what `count_edits` does, but count only insertions and deletions."""
    total, state, words = length + len(other), pattern.state, (length + 63) >> 6
    if length <= 64:
        unused = _ALL
        for code in other:
            matches = unused & pattern.masks[pattern.rows[code]]
            unused = (unused + matches) | (unused - matches)
        return int(total - 2 * popcount(~unused))
    for word in range(words):
        state[word, 0] = _ALL
    for column in range(len(other)):
        first, stop = _band(column, length, length - len(other), most)
        masks, carry = np.uint64(pattern.rows[other[column]]), _ZERO
        for place in range(np.uint64(first), np.uint64(stop)):
            unused = state[place, 0]
            matches = unused & pattern.masks[masks + place]
            added = unused + matches + carry
            carry = (matches | (unused & ~added)) >> _TOP
            state[place, 0] = added | (unused - matches)
        rest = len(other) - 1 - column
        if rest & 15 == 0:
            common = rest
            for word in range(stop):
                common += popcount(~state[word, 0])
            if total - 2 * common > most or rest == 0:
                return total - 2 * common
    return total


@helper
def jaro_matches(pattern: Pattern, text: Array, other: Array) -> tuple[int, int]:
    """The characters of the pattern `text` that match one of `other` by Jaro's rule, and the transpositions."""
    window, state, words = max(max(len(text), len(other)) // 2 - 1, 0), pattern.state, (len(text) + 63) >> 6
    matches, columns, used = 0, min(len(other), len(text) + window), _ZERO
    if words == 1:  # The same loop as below, with its state in registers.
        allowed = _ALL >> np.uint64(max(63 - window, 0))
        for column in range(columns):
            code = other[np.uint64(column)]
            free = pattern.masks[pattern.rows[code]] & ~used & allowed
            used, allowed = used | free & (_ZERO - free), allowed << _ONE | np.uint64(column < window)
            pattern.matched[np.uint64(matches)], matches = code, matches + (free != 0)
    for word in range(words):
        state[word, 0] = used
    for column in range(columns * (words > 1)):
        low, high = max(column - window, 0), min(column + window, len(text) - 1)
        masks, allowed = pattern.rows[other[column]], _ALL << np.uint64(low & 63)
        for word in range(low >> 6, (high >> 6) + 1):
            allowed &= _ALL >> np.uint64(max(64 * word + 63 - high, 0))
            free = pattern.masks[np.uint64(masks + word)] & ~state[np.uint64(word), 0] & allowed
            state[np.uint64(word), 0] |= free & (_ZERO - free)
            pattern.matched[np.uint64(matches)], allowed = other[column], _ALL
            matches += free != 0
            if free:
                break
    misplaced = place = 0
    for word in range(words):
        used = state[word, 0]
        while used:
            misplaced += text[np.uint64(64 * word + lowest_bit(used))] != pattern.matched[np.uint64(place)]
            used, place = used & (used - _ONE), place + 1
    return matches, misplaced // 2
