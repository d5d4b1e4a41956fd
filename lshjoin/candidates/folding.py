"""Records as a few words of bits. Folding by XOR can hide a difference, but never add one."""

import numpy as np

from lshjoin.records.layout import Layout
from lshjoin.records.points import Arranged, Points
from lshjoin.runtime.hashing import mix_array
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.threads import split_by_work

_MOST_SET_WORDS = 64


def full_words(layout: Arranged) -> int:
    """The words past which a wider fold would show no more."""
    if isinstance(layout, Points):
        return layout.form.words
    return min(1 << int(layout.sizes.sum() // max(16 * layout.records, 1)).bit_length(), _MOST_SET_WORDS)


def fold(layout: Arranged, words: int) -> Array:
    """uint64[records, words]. It depends on a record's content and block alone."""
    folded = np.zeros((layout.records, words), np.uint64)
    for span in split_by_work(layout.verifying_work, 1 << 24):
        if isinstance(layout, Points):
            _fold_rows(layout.words, layout.rows, *span, folded)
        else:
            _fold_tokens(layout, *span, folded)
    if isinstance(layout, Points) and len(layout.blocks):
        folded ^= mix_array(layout.blocks[layout.rows, None] + np.arange(words, dtype=np.uint64))
    return folded


@kernel
def _fold_rows(words: Array, rows: Array, start: int, stop: int, folded: Array) -> None:
    """Each lap is turned by another amount, so that a pattern that repeats does not cancel."""
    for record in range(start, stop):
        place, turn = 0, np.uint64(0)
        for word in words[rows[record]]:
            folded[record, place] ^= word << turn | word >> (np.uint64(64) - turn & np.uint64(63))
            place += 1
            if place == folded.shape[1]:
                place, turn = 0, turn + np.uint64(11) & np.uint64(63)


@kernel
def _fold_tokens(layout: Layout, start: int, stop: int, folded: Array) -> None:
    width = np.uint64(folded.shape[1])
    for record in range(start, stop):
        for token in layout.tokens[layout.ends[record] - layout.sizes[record] : layout.ends[record]]:
            key = layout.keys[token]
            folded[record, (key >> np.uint64(32)) * width >> np.uint64(32)] ^= np.uint64(1) << (
                key & np.uint64(63)
            )
