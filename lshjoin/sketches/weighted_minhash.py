"""Consistent weighted sampling (Ioffe): agreement in a hash is the weighted Jaccard similarity."""

import functools
import math

import numpy as np

from lshjoin.runtime.hashing import mix, random_words
from lshjoin.runtime.jit import Array, kernel
from lshjoin.sketches.base import HASH_STEP, HASH_VERSION, HashFamily, SketchInput

_TABLE_BITS = 16


class WeightedMinHash(HashFamily):
    """A token's random values come, 64 at a time, from three tables at three places that its key picks."""

    name = "weighted-minhash"
    hash_bits = 16
    changed_in = 2
    old_flaw = "on long records where a few tokens carry much of the weight"

    def __init__(self, hashes: int, seed: int, *, version: int = HASH_VERSION) -> None:
        super().__init__(hashes, seed, version=version)
        self._salts = random_words(seed, "weighted minhash", hashes // HASH_STEP)
        self._tables = _random_tables(seed)

    def sketch(self, records: SketchInput) -> Array:
        values = np.empty((len(records.starts), self.hashes), np.uint16)
        logs = np.empty(int((records.ends - records.starts).max(initial=0)), np.float32)
        _sample(
            records,
            self._salts,
            self._tables,
            logs,
            np.empty(HASH_STEP, np.float32),
            np.empty(HASH_STEP, np.uint32),
            values,
        )
        return values


@functools.lru_cache(maxsize=2)
def _random_tables(seed: int) -> Array:
    """Rows of Gamma(2, 1) steps, of logarithms of Gamma(2, 1) values, and of uniform offsets."""
    length = (1 << _TABLE_BITS) + HASH_STEP
    uniform = ((random_words(seed, "weighted tables", 5 * length) >> np.uint64(12)) + 0.5).reshape(
        5, length
    ) / 2**52
    steps, values = -np.log(uniform[0] * uniform[1]), -np.log(uniform[2] * uniform[3])
    return np.array([steps, np.log(values), uniform[4]], np.float32)


@kernel
def _sample(
    records: SketchInput,
    salts: Array,
    tables: Array,
    logs: Array,
    least: Array,
    winners: Array,
    values: Array,
) -> None:
    """Write `values`: for each hash, the token with the least draw, and the level at which its weight lies."""
    mask = np.uint64((1 << _TABLE_BITS) - 1)
    for record in range(len(records.starts)):
        start = records.starts[record]
        size = records.ends[record] - start
        for entry in range(size):
            logs[entry] = math.log(np.float64(records.weights[start + entry]))
        for word in range(len(salts)):
            for lane in range(HASH_STEP):
                least[lane], winners[lane] = np.inf, 0
            for entry in range(size):
                key = mix(records.keys[records.tokens[start + entry]] ^ salts[word])
                steps, scales = tables[0, key & mask :], tables[1, key >> np.uint64(16) & mask :]
                offsets, log, name = (
                    tables[2, key >> np.uint64(32) & mask :],
                    logs[entry],
                    np.uint32(mix(key)),
                )
                for lane in range(HASH_STEP):
                    level = np.floor(log / steps[lane] + offsets[lane])
                    draw = scales[lane] - steps[lane] * (level - offsets[lane] + np.float32(1))
                    sample = np.uint32(name + np.uint32(np.int32(level)))
                    winners[lane] = sample if draw < least[lane] else winners[lane]
                    least[lane] = min(draw, least[lane])
            for lane in range(HASH_STEP):
                values[record, word * HASH_STEP + lane] = mix(
                    np.uint64(winners[lane]) << np.uint64(8) | np.uint64(lane)
                )
