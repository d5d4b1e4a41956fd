"""Hashes for the Hamming distance: sampled bits (Indyk and Motwani), and for sets, parities of sampled tokens."""

import math

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.dense import VectorBatch
from lshjoin.errors import InputError
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix, mix_array, random_words
from lshjoin.sketches.base import HASH_STEP, HASH_VERSION, HashFamily, SketchInput

_MAX_HALVINGS = 24


class BitSampling(HashFamily):
    """Each hash of a vector of `bits` bits is one of those bits, drawn with replacement.

    Sets (`bits` is 0) have no fixed positions to draw from. A set's hash is the parity of the number of its tokens
    in a random subset. The subset is so sparse that, of `scale` differing tokens, it holds from an eighth to a
    quarter of one on average.
    """

    name = "bit-sampling"
    hash_bits = 1

    def __init__(
        self, hashes: int, seed: int, bits: int, scale: float, *, version: int = HASH_VERSION
    ) -> None:
        super().__init__(hashes, seed, version=version)
        self.bits, self._halvings = bits, _halvings(scale)
        self._salts = random_words(seed, "parities", hashes // HASH_STEP)
        self._positions = random_words(seed, "sampled bits", hashes) % np.uint64(max(bits, 1))

    @staticmethod
    def agreement(distance: float, bits: int, scale: float) -> float:
        """The chance that a hash agrees on records at this distance."""
        if bits:
            return max(1 - distance / bits, 0.0)
        return (1 + (1 - 2.0 ** (1 - _halvings(scale))) ** distance) / 2

    def sketch(self, records: SketchInput) -> Array:
        words = np.zeros((len(records.starts), len(self._salts)), np.uint64)
        _parities(records, self._salts, self._halvings, words)
        return words

    def sketch_batch(self, batch: Batch) -> Array:
        if not self.bits:
            return super().sketch_batch(batch)
        rows = np.zeros((len(batch), -(-self.bits // 64)), np.uint64)
        if batch.entries:
            if not isinstance(batch, VectorBatch) or batch.vector_type.width != self.bits:
                raise InputError(
                    f"{batch.locations.describe(0)} on: is not bit vectors of {self.bits:,} bits, as the first "
                    "input is; give all rows one length"
                )
            rows[batch.sizes > 0] = batch.matrix
        return self.sketch_bits(rows, batch.blocks)

    def sketch_bits(self, rows: Array, blocks: Array | None) -> Array:
        """A row of hashes for each packed bit vector. Vectors of different blocks agree only by chance."""
        words = np.empty((len(rows), len(self._salts)), np.uint64)
        _sample(rows, self._positions, words)
        return words if blocks is None else words ^ mix_array(blocks[:, None] + self._salts)


def _halvings(scale: float) -> int:
    """A token is in a subset with probability `2^-halvings`."""
    return min(math.ceil(math.log2(4 * max(scale, 1))), _MAX_HALVINGS)


@kernel
def _sample(rows: Array, positions: Array, words: Array) -> None:
    """Write to `words` the bits of each row at `positions`."""
    for record in range(len(rows)):
        for word in range(words.shape[1]):
            bits = np.uint64(0)
            for lane in range(np.uint64(HASH_STEP)):
                position = positions[np.uint64(word * HASH_STEP) + lane]
                source = rows[record, position >> np.uint64(6)]
                bits |= (source >> (position & np.uint64(63)) & np.uint64(1)) << lane
            words[record, word] = bits


@kernel
def _parities(records: SketchInput, salts: Array, halvings: int, words: Array) -> None:
    """Write each record's parities to `words`, which must start as zeros.

    Each random word that is ANDed in halves the share of the 64 subsets that hold the token.
    """
    for record in range(len(records.starts)):
        for token in records.tokens[records.starts[record] : records.ends[record]]:
            for word in range(len(salts)):
                state, subsets = records.keys[token] ^ salts[word], ~np.uint64(0)
                for _ in range(halvings):
                    state += np.uint64(0x9E3779B97F4A7C15)
                    subsets &= mix(state)
                words[record, word] ^= subsets
