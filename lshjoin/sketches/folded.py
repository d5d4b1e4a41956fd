"""Folded sets (Ullman): each bit is the OR of some random rows of the matrix that has a row for each token.

A token throws a Poisson number of darts at each run of bits, so it sets every bit independently. A long record, for
which the bits must be sparse in tokens, then takes little more than one draw for each token.
"""

import functools
import math

import numpy as np

from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix, random_words
from lshjoin.sketches.base import HashFamily, SketchInput

_STEP = 0x9E3779B97F4A7C15
_MAX_MEAN_DARTS = 64  # More are thrown in several rounds.


class FoldedBits(HashFamily):
    """Bits that a token sets with the chance `1 - exp(-rate)` each. A longer sketch has other bits throughout."""

    name = "folded"
    hash_bits = 1

    def __init__(self, hashes: int, seed: int, rate: float) -> None:
        super().__init__(hashes, seed)
        rounds = math.ceil(hashes * rate / _MAX_MEAN_DARTS)
        self._salts = random_words(seed, f"folding {rate!r}", rounds)
        self._cuts = _cuts(hashes * rate / rounds)

    def sketch(self, records: SketchInput) -> Array:
        words = np.zeros((len(records.starts), self.hashes // 64), np.uint64)
        _throw(records, self._salts, self._cuts, words)
        return words


def differing_chance(fill: Array | float, ratio: Array | float, jaccard: Array | float) -> Array:
    """The chance that a bit differs. `fill` is the rate times the larger size, and `ratio` is smaller / larger."""
    union = (1 + ratio) / (1 + jaccard)
    return np.asarray(np.exp(-fill) + np.exp(-fill * ratio) - 2 * np.exp(-fill * union))


@functools.lru_cache(maxsize=64)
def _cuts(mean: float) -> Array:
    """The Poisson distribution function in units of 2^-52: a draw throws a dart for each cut that it reaches."""
    chances = np.cumprod(np.concatenate(([1.0], mean / np.arange(1, 4 * _MAX_MEAN_DARTS))))
    return np.append(np.cumsum(chances) / chances.sum() * 2.0**52, 2.0**53).astype(np.uint64)


@kernel
def _throw(records: SketchInput, salts: Array, cuts: Array, words: Array) -> None:
    """Set the bits that each record's darts hit in `words`, which must start as zeros."""
    bits = np.uint64(64 * words.shape[1])
    for record in range(len(records.starts)):
        for salt in salts:
            for token in records.tokens[records.starts[record] : records.ends[record]]:
                state = mix(records.keys[token] ^ salt)
                draw, darts = state >> np.uint64(12), np.uint64(0)
                while draw >= cuts[darts]:
                    state += np.uint64(_STEP)
                    place = (mix(state) >> np.uint64(32)) * bits >> np.uint64(32)
                    words[record, place >> np.uint64(6)] |= np.uint64(1) << (place & np.uint64(63))
                    darts += np.uint64(1)
