"""The sketch filter: the calibrated sequential test on one bit of each hash, as it runs inside a bucket.

It looks twice: after the first 256 hashes (the head), for several pairs at once, and after all of them.
"""

import functools
from typing import NamedTuple

import numpy as np

from lshjoin.pruning.calibrated import calibrated_floors
from lshjoin.runtime.jit import Array, helper
from lshjoin.runtime.simd import less_mask, load, popcount, prefetch, splat

HEAD_WORDS = 4
LANES = 8


class FilterLimits(NamedTuple):
    """The most bits that may differ at each look, and the chance of dropping a pair on the threshold."""

    head: int
    whole: int
    loss: float


class SketchFilter(NamedTuple):
    """One bit of each hash of each record, and the most of those in which a pair may differ at each look."""

    bits: Array  # uint64[records, words], at least HEAD_WORDS wide
    head_limit: int
    whole_limit: int


@functools.lru_cache(maxsize=64)
def calibrate(bit_probability: float, alpha: float, hashes: int) -> FilterLimits:
    """The tightest limits that lose at most `alpha` of the pairs whose bits agree with that probability."""
    if alpha == 0:
        return FilterLimits(hashes, hashes, 0.0)
    looks = sorted({min(hashes, 64 * HEAD_WORDS), hashes})
    floors, loss = calibrated_floors(bit_probability, alpha, looks)
    return FilterLimits(looks[0] - floors[0], hashes - floors[-1], loss)


def make_filter(bits: Array, limits: FilterLimits) -> SketchFilter:
    """The filter over `bits`, which are padded with zeros if they are shorter than a head."""
    missing = HEAD_WORDS - bits.shape[1]
    padded = np.pad(bits, ((0, 0), (0, missing))) if missing > 0 else bits
    return SketchFilter(padded, limits.head, limits.whole)


def head_space(members: int) -> Array:
    """Room for the heads of a bucket of that many `members`."""
    return np.empty((HEAD_WORDS, members + LANES), np.uint64)


@helper
def gather_heads(sketch_filter: SketchFilter, members: Array, start: int, stop: int, heads: Array) -> None:
    """Copy the first words of `members[start:stop]` to the columns of `heads`, to be compared in vectors."""
    for member in range(start, stop):
        ahead = members[np.uint64(min(member + 24, len(members) - 1))]
        prefetch(sketch_filter.bits, ahead * sketch_filter.bits.shape[1])
        for word in range(HEAD_WORDS):
            heads[word, np.uint64(member - start)] = sketch_filter.bits[members[np.uint64(member)], word]


@helper
def close_heads(sketch_filter: SketchFilter, heads: Array, member: int, others: int, stop: int) -> np.uint64:
    """The first look: a mask of the `LANES` heads from `others` on, before `stop`, that are close to `member`'s."""
    distances = splat(np.uint64(0), LANES)
    for word in range(HEAD_WORDS):
        words = load(heads, word * heads.shape[1] + others, LANES)
        distances += popcount(words ^ splat(heads[word, np.uint64(member)], LANES))
    close = less_mask(distances, splat(np.uint64(sketch_filter.head_limit + 1), LANES))
    return close & (np.uint64(1) << np.uint64(min(stop - others, LANES))) - np.uint64(1)


@helper
def passes_whole(sketch_filter: SketchFilter, record: int, partner: int) -> bool:
    """The second look: whether the two whole sketches differ in few enough bits."""
    distance = 0
    for word in range(sketch_filter.bits.shape[1]):
        distance += popcount(sketch_filter.bits[record, word] ^ sketch_filter.bits[partner, word])
    return distance <= sketch_filter.whole_limit
