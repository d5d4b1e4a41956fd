"""Tables of Gaussian values, from which SimHash and the Euclidean hash take their directions."""

import functools
import math

import numpy as np

from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import random_words
from lshjoin.sketches.base import HASH_STEP

TABLE_BITS = 17
GAUSSIAN_SCALE = 1 << 11  # the standard deviation of a direction, as an integer


@functools.lru_cache(maxsize=2)
def gaussian_table(seed: int) -> Array:
    """A table of `2^TABLE_BITS` shuffled Gaussian values, with the standard deviation `GAUSSIAN_SCALE`."""
    return shuffled_gaussians(seed, "gaussians", 1 << TABLE_BITS, GAUSSIAN_SCALE)


def shuffled_gaussians(seed: int, purpose: str, count: int, deviation: float) -> Array:
    """`count` quantiles of a normal distribution as odd int16 values, shuffled. Their mean is exactly zero.

    The first `HASH_STEP` values are repeated at the end, so that a run of values can start at any place.
    """
    values = _quantiles(count, deviation).view(np.uint16)
    shuffled = np.sort(random_words(seed, purpose, count) << np.uint64(16) | values)
    table = shuffled.astype(np.uint16).view(np.int16)
    return np.concatenate((table, table[:HASH_STEP]))


@functools.cache
def _quantiles(count: int, deviation: float) -> Array:
    levels = np.arange(1, int(5 * deviation), 2, dtype=np.int16)
    half = count // 2
    below = [round(half * math.erf((level + 1) / deviation / math.sqrt(2))) for level in levels.tolist()]
    positive = np.repeat(levels, np.diff(below, prepend=0))
    return np.concatenate((positive, -positive))
