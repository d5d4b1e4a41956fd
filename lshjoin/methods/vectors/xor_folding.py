"""Records as a few words of bits. Folding by XOR can hide a difference, but never add one."""

from typing import cast

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.token_sets import TokenSets
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix_array
from lshjoin.runtime.threads import split_by_work

_MAX_SET_WORDS = 64


def full_words(dataset: Dataset) -> int:
    """The number of words in the widest fold that is worth making of these records."""
    if isinstance(dataset, DenseVectors):
        return dataset.vector_type.words
    return min(1 << int(dataset.sizes.sum() // max(16 * dataset.records, 1)).bit_length(), _MAX_SET_WORDS)


def fold(dataset: Dataset, words: int) -> Array:
    """Fold each record into a row of `words` uint64 words. A fold depends only on its record's content and block."""
    folded = np.zeros((dataset.records, words), np.uint64)
    for span in split_by_work(dataset.verifying_work, 1 << 24):
        if isinstance(dataset, DenseVectors):
            _fold_rows(dataset.words, dataset.rows, *span, folded)
        else:
            _fold_tokens(cast(TokenSets, dataset), *span, folded)
    if len(blocks := dataset.block_keys()):
        folded ^= mix_array(blocks[:, None] + np.arange(words, dtype=np.uint64))
    return folded


@kernel
def _fold_rows(words: Array, rows: Array, start: int, stop: int, folded: Array) -> None:
    """XOR the rows into `folded`. Each pass over a fold is rotated further, so that repeated words do not cancel."""
    for record in range(start, stop):
        place, turn = 0, np.uint64(0)
        for word in words[rows[record]]:
            folded[record, place] ^= word << turn | word >> (np.uint64(64) - turn & np.uint64(63))
            place += 1
            if place == folded.shape[1]:
                place, turn = 0, turn + np.uint64(11) & np.uint64(63)


@kernel
def _fold_tokens(dataset: TokenSets, start: int, stop: int, folded: Array) -> None:
    width = np.uint64(folded.shape[1])
    for record in range(start, stop):
        for token in dataset.tokens[dataset.ends[record] - dataset.sizes[record] : dataset.ends[record]]:
            key = dataset.keys[token]
            word = (key >> np.uint64(32)) * width >> np.uint64(32)
            folded[record, word] ^= np.uint64(1) << (key & np.uint64(63))
