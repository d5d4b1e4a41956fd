"""SimHash (Charikar): two vectors at angle `a` agree in a bit with probability `1 - a / pi`."""

import functools
import math

import numpy as np

from lshjoin.runtime.hashing import mix, random_words
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import convert, less_mask, load, splat
from lshjoin.sketches.base import HASH_STEP, HASH_VERSION, HashFamily, SketchInput

TABLE_BITS = 17
GAUSSIAN_SCALE = 1 << 11
_WEIGHT_SCALE = 1 << 16  # a projection's standard deviation is then 2^27: sixteen of them fit an int32


class SimHash(HashFamily):
    """For each word of 64 bits, a token's key picks 64 consecutive values in a table of Gaussians.

    The table stays in the cache whatever the vocabulary. Projections are summed in integers, so a
    sketch depends neither on the order of the tokens nor on the machine.
    """

    name = "simhash"
    hash_bits = 1
    changed_in = 2
    old_flaw = "on records where a few tokens carry most of the weight"

    def __init__(self, hashes: int, seed: int, *, version: int = HASH_VERSION) -> None:
        super().__init__(hashes, seed, version=version)
        self._salt = random_words(seed, "simhash salt", 1)[0]
        self._multipliers = random_words(seed, "simhash", hashes // HASH_STEP) | np.uint64(1)
        self._gaussians = gaussian_table(seed)

    def sketch(self, records: SketchInput) -> Array:
        bits = np.empty((len(records.starts), len(self._multipliers)), np.uint64)
        longest = int((records.ends - records.starts).max(initial=0))
        keys, weights = np.empty(longest, np.uint64), np.empty(longest, np.int32)
        _simhash(records, self._salt, self._multipliers, self._gaussians, keys, weights, bits)
        return bits


@functools.lru_cache(maxsize=2)
def gaussian_table(seed: int) -> Array:
    """The quantiles of a normal distribution as odd int16 values, shuffled. Their mean is exactly zero."""
    half = 1 << (TABLE_BITS - 1)
    levels = np.arange(1, 5 * GAUSSIAN_SCALE, 2, dtype=np.int16)
    below = [round(half * math.erf((level + 1) / GAUSSIAN_SCALE / math.sqrt(2))) for level in levels.tolist()]
    positive = np.repeat(levels, np.diff(below, prepend=0))
    values = np.concatenate((positive, -positive)).view(np.uint16)
    shuffled = np.sort(random_words(seed, "gaussians", len(values)) << np.uint64(16) | values)
    table = shuffled.astype(np.uint16).view(np.int16)
    return np.concatenate((table, table[:HASH_STEP]))


@kernel
def _simhash(
    records: SketchInput,
    salt: np.uint64,
    multipliers: Array,
    gaussians: Array,
    keys: Array,
    weights: Array,
    bits: Array,
) -> None:
    """Write `bits`; `keys` and `weights` are scratch space for one record."""
    for record in range(len(records.starts)):
        start = records.starts[record]
        size = records.ends[record] - start
        for entry in range(size):
            keys[entry] = mix(records.keys[records.tokens[start + entry]] ^ salt)
            weights[entry] = np.rint(np.float64(records.weights[start + entry]) * _WEIGHT_SCALE)
        for word in range(len(multipliers)):
            zero = splat(np.int32(0), HASH_STEP)
            projections = zero
            for entry in range(size):
                place = (keys[entry] * multipliers[word]) >> np.uint64(64 - TABLE_BITS)
                directions = convert(load(gaussians, place, HASH_STEP), np.int32)
                projections += directions * splat(weights[entry], HASH_STEP)
            bits[record, word] = less_mask(projections, zero)
