"""How similar the pairs are, as hashes see them: the one measurement behind every hashing estimate."""

import math
from collections.abc import Callable

import numpy as np

from lshjoin.methods.sample import sample_positions
from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.simd import equal_mask, load, popcount
from lshjoin.sketches.packed import PackedSketches

SAMPLED_BYTES = 128  # of each sampled record's sketch
_SAMPLE_PER_ROOT = 3
_RECORDS_PER_CALL = 1024


class Agreement:
    """A histogram of the input's pairs by the number of hashes in which they agree, estimated from a sample.

    `pairs[m]` pairs agree in `m` of the `hashes` hashes, which is the share `shares[m]`. `tokens[m]` is the total
    size of the later records of those pairs.
    """

    def __init__(
        self,
        records: int,
        right_start: int,
        fetch: Callable[[Array], tuple[PackedSketches, Array]],
        seed: int,
    ) -> None:
        """Compare all pairs of a sample. `fetch(positions)` gives its hashes, of 1 or 8 bits, and its sizes."""
        positions, _, pair_scale = sample_positions(records, right_start, _SAMPLE_PER_ROOT, seed)
        sketches, sizes = fetch(positions)
        filled = sizes > 0
        positions, sizes = positions[filled], sizes[filled].astype(np.int64)
        self.hash_bits = sketches.hash_bits
        words = np.ascontiguousarray(sketches.words[filled, : SAMPLED_BYTES // 8])
        self.hashes = words.shape[1] * 64 // self.hash_bits
        self.shares = np.arange(self.hashes + 1) / self.hashes
        rights = int(np.count_nonzero(positions < right_start)) if right_start >= 0 else -1
        counts = np.zeros((2, self.hashes + 1), np.int64)
        for start in range(0, len(words) if rights < 0 else rights, _RECORDS_PER_CALL):
            _count_agreement(words, words.view(np.uint8), self.hash_bits, rights, sizes, start, counts)
        self.pairs, self.tokens = counts * pair_scale

    def pass_chances(self, hashes: int, most_differing: int, differing: Array | None = None) -> Array:
        """For each of `shares`, the chance that at most `most_differing` of `hashes` bits differ.

        It uses a normal approximation. For bits from other hashes, `differing` gives the chance that one differs.
        """
        stretch = 1.0 if self.hash_bits == 1 else 0.5  # a bit of an unequal MinHash agrees half the time
        differing = (1 - self.shares) * stretch if differing is None else differing
        # The sample's own noise has spread the pairs already, and must not count twice.
        sampled = stretch**2 * self.shares * (1 - self.shares) / self.hashes
        deviations = np.sqrt(2 * np.maximum(differing * (1 - differing) / hashes - sampled, 1e-5))
        margins = (differing - (most_differing + 0.5) / hashes) / deviations
        return np.array([math.erfc(margin) / 2 for margin in margins.tolist()])


@kernel
def _count_agreement(
    words: Array, values: Array, hash_bits: int, rights: int, sizes: Array, start: int, counts: Array
) -> None:
    """Add to `counts` the pairs of the next `_RECORDS_PER_CALL` records from `start`. `values` is `words` as bytes."""
    width = values.shape[1]
    for record in range(start, min(start + _RECORDS_PER_CALL, len(words) if rights < 0 else rights)):
        for partner in range(max(record + 1, rights), len(words)):
            matches = 0
            if hash_bits == 1:
                for word in range(np.uint64(words.shape[1])):
                    matches += popcount(~(words[record, word] ^ words[partner, word]))
            else:
                for at in range(0, width, 64):
                    one, other = load(values, record * width + at, 64), load(values, partner * width + at, 64)
                    matches += popcount(equal_mask(one, other))
            counts[0, matches] += 1
            counts[1, matches] += sizes[partner]
