"""Which hashes make up each band, and the chance that a pair agrees in no band."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from lshjoin.pruning.binomial import binomial_pmf
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import random_words

MAX_BANDS = 20_000


@dataclass(frozen=True)
class Banding:
    """`bands` bands of `rows` hashes.

    With a `pool`, each band draws its hashes from that many, without replacement, so hashing costs
    the pool and not `bands * rows` (Christiani, chapter 2). Without one, no hash serves twice.
    """

    bands: int
    rows: int
    pool: int | None = None

    @property
    def hashes(self) -> int:
        """The number of hashes that the bands need of each record."""
        return self.pool or self.bands * self.rows

    def miss(self, probability: float) -> float:
        """The chance that a pair whose hashes each agree with `probability` shares no band."""
        weights, agreement = _band_agreement(probability, self.rows, self.pool)
        return min(float((weights * (1 - agreement) ** self.bands).sum()), 1.0)

    def members(self, seed: int) -> Array:
        """The hashes of each band, as int64[bands, rows]."""
        if self.pool is None:
            return np.arange(self.hashes).reshape(self.bands, self.rows)
        draws = random_words(seed, "bands", self.bands * self.pool).reshape(self.bands, self.pool)
        return np.sort(np.argpartition(draws, self.rows - 1, axis=1)[:, : self.rows], axis=1)


def fewest_bands(
    probability: float, rows: int, pool: int | None, miss: float, most: int | None = None
) -> Banding | None:
    """The banding with the fewest bands that misses at most `miss`, or None if it needs over `most` or `MAX_BANDS`."""
    weights, agreement = _band_agreement(probability, rows, pool)
    likely = weights > miss * 1e-6
    rest = float(weights[~likely].sum())
    weights, disagreement = weights[likely], 1 - agreement[likely]
    bands = 1
    # The logarithm of the miss is convex in the bands, so Newton's method approaches the answer from below.
    logs = np.log(np.maximum(disagreement, 1e-300))
    while bands <= (most or MAX_BANDS):
        terms = weights * disagreement**bands
        missed, slope = float(terms.sum()) + rest, -float((terms * logs).sum())
        if missed <= miss:
            return Banding(bands, rows, pool)
        if slope * MAX_BANDS <= math.log(missed / miss) * missed:
            return None
        bands += max(1, int(math.log(missed / miss) * missed / slope))
    return None


@functools.lru_cache(maxsize=256)
def draw_agreement(hashes: int, rows: int) -> Array:
    """The chance that `rows` hashes drawn from `hashes` all agree, indexed by how many of the `hashes` agree."""
    drawn = np.arange(rows)[:, None]
    return np.prod(np.maximum(np.arange(hashes + 1) - drawn, 0) / (hashes - drawn), axis=0)


def _band_agreement(probability: float, rows: int, pool: int | None) -> tuple[Array, Array]:
    """For each number of a pool's hashes that may agree, return its chance, and the chance that a band then agrees.

    Once that number is given, the bands are independent. Without a pool they always are, so there is one case.
    """
    if pool is None:
        return np.ones(1), np.array([probability**rows])
    return binomial_pmf(pool, probability), draw_agreement(pool, rows)
