"""MinHash (Broder): two sets agree in a hash with probability equal to their Jaccard similarity."""

import numpy as np

from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix, random_words
from lshjoin.runtime.simd import convert, load, minimum, splat, store
from lshjoin.sketches.base import HASH_STEP, HASH_VERSION, HashFamily, SketchInput


class MinHash(HashFamily):
    """Hash `i` orders tokens by their seeded, fully mixed key times an odd multiplier, modulo 2^32.

    The keys are uniform, and each multiplier permutes them, so every token is equally likely to be
    the least. Two instructions then serve a whole vector of hashes.
    """

    name = "minhash"
    hash_bits = 16

    def __init__(self, hashes: int, seed: int, *, version: int = HASH_VERSION) -> None:
        super().__init__(hashes, seed, version=version)
        self._salt = random_words(seed, "minhash salt", 1)[0]
        self._multipliers = random_words(seed, "minhash", hashes).astype(np.uint32) | np.uint32(1)

    def sketch(self, records: SketchInput) -> Array:
        values = np.empty((len(records.starts), self.hashes), np.uint16)
        scratch = np.empty(int((records.ends - records.starts).max(initial=0)), np.uint32)
        _minhash(records, self._salt, self._multipliers, scratch, values)
        return values


@kernel
def _minhash(
    records: SketchInput, salt: np.uint64, multipliers: Array, scratch: Array, values: Array
) -> None:
    """Write Broder's MinHashes of each record to `values`. `scratch` must have room for the longest record.

    The loop over tokens is innermost, so that the running minima stay in registers.
    """
    for record in range(len(records.starts)):
        tokens = records.tokens[records.starts[record] : records.ends[record]]
        for entry in range(len(tokens)):
            # Odd, since a key with trailing zero bits would take few values under the multipliers.
            scratch[entry] = mix(records.keys[tokens[entry]] ^ salt) | np.uint64(1)
        for first in range(0, len(multipliers), HASH_STEP):
            factors = load(multipliers, first, HASH_STEP)
            least = splat(np.uint32(0xFFFFFFFF), HASH_STEP)
            for entry in range(len(tokens)):
                least = minimum(least, splat(scratch[entry], HASH_STEP) * factors)
            # A minimum's high bits are mostly zero, and its low bits follow the key's: stir before cutting.
            folded = least ^ (least >> splat(np.uint32(15), HASH_STEP))
            stirred = folded * splat(np.uint32(0x2C1B3C6D), HASH_STEP)
            narrow = convert(stirred >> splat(np.uint32(16), HASH_STEP), np.uint16)
            store(values, record * len(multipliers) + first, narrow)
