"""Consistent weighted sampling (Ioffe): agreement in a hash is the weighted Jaccard similarity.

For each hash, a token cuts the axis of log weights into cells. Their width, the step, is a Gamma(2, 1) value, and
their offset is uniform. The token's draw is the logarithm of another Gamma(2, 1) value, less the upper edge of the
cell that holds its weight. The record's hash stands for the least draw. A draw depends only on the token and the cell,
so two records have the same least draw when they pick the same token and the same cell.

The three random values come from tables that fit the cache. Among `n` light tokens, however, the least draw belongs to
one whose step is among the largest in about `n`, and no table holds enough of those for every `n`. So the table of
steps leaves gaps in place of its largest values, and a token that meets a gap draws a fresh step from that tail.
"""

import functools
from typing import Any

import numpy as np

from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.mixing import mix, random_words
from lshjoin.runtime.simd import Vector, load, minimum, splat, store
from lshjoin.sketches import version1
from lshjoin.sketches.base import HASH_STEP, HASH_VERSION, HashFamily, SketchInput

_TABLE_BITS = 14
_TABLE_SIZE = 1 << _TABLE_BITS
_GAP_PERIOD = 1 << 10  # the table of steps has a gap at every multiple of this
_TAIL_START = 9.259694908928026  # a Gamma(2, 1) value exceeds this with probability 1 / _GAP_PERIOD
_ROUNDER = np.float32(3 << 22)  # adding this and taking it away rounds a float32 to a whole number


class WeightedMinHash(HashFamily):
    """The hash family of weighted Jaccard similarity.

    A token's random values come, 64 at a time, from three tables at three places that its key picks.
    """

    name = "weighted-minhash"
    hash_bits = 16
    changed_in = 2
    old_flaw = "on records of many hundreds of tokens or more, where a few carry much of the weight"

    def __init__(self, hashes: int, seed: int, *, version: int = HASH_VERSION) -> None:
        super().__init__(hashes, seed, version=version)
        self._salts = random_words(seed, "weighted minhash", hashes // HASH_STEP)

    def sketch(self, records: SketchInput) -> Array:
        if self.version == 1:
            return version1.weighted_minhash(records, self.hashes, self.seed)
        values = np.empty((len(records.starts), self.hashes), np.uint16)
        longest = int((records.ends - records.starts).max(initial=0))
        keys, logs = np.empty(longest, np.uint64), np.empty(longest, np.float32)
        draws = np.empty(HASH_STEP, np.float32)
        _sample(records, self._salts, _random_tables(self.seed), keys, logs, draws, values)
        return values


def _log_array(values: Any) -> Any:
    """The natural logarithm of positive float64 values, to about 12 digits.

    Libraries differ by CPU in a logarithm's last bit. This takes only the four operations, which never differ.
    """
    # The exponent is split off so that the rest lies between the roots of 1/2 and 2, where the series is short.
    bits = np.float64(values).view(np.int64)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52
    rest = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (rest - 1) / (rest + 1)
    square = ratio * ratio
    late = 2 / 7 + square * (2 / 9 + square * (2 / 11 + square * (2 / 13)))
    return exponent * 0.6931471805599453 + ratio * (2 + square * (2 / 3 + square * (2 / 5 + square * late)))


# The same function on one float64, inside kernels.
_log = helper(_log_array)


@functools.cache
def _gamma_values() -> Array:
    """One value for each of `_TABLE_SIZE` equally likely slices of the Gamma(2, 1) law, in rising order.

    Each is its slice's harmonic mean, since a token's chance to win and its chance to change cells both go with
    the reciprocal of such a value. The slices' medians would make those chances 0.3% too small.
    """
    above = np.arange(_TABLE_SIZE - 1, 0, -1) / _TABLE_SIZE
    # Newton's method finds the edges between the slices, where (1 + edge) * exp(-edge) equals `above`.
    target = -_log_array(above)
    edges = target + np.sqrt(2 * target)
    for _ in range(4):
        edges -= (edges - _log_array(1 + edges) - target) * (1 + edges) / edges
    exponentials = np.concatenate(([1], above / (1 + edges), [0]))
    return np.asarray(-1 / (_TABLE_SIZE * np.diff(exponentials)))


@functools.lru_cache(maxsize=2)
def _random_tables(seed: int) -> tuple[Array, Array, Array]:
    """The shuffled steps, with NaN in the gaps; the logarithms of Gamma(2, 1) values; and the uniform offsets."""

    def shuffled(values: Array, purpose: str) -> Array:
        return values[np.argsort(random_words(seed, purpose, len(values)))]

    def wrapped(table: Array) -> Array:
        return np.concatenate((table, table[:HASH_STEP])).astype(np.float32)

    gammas, gaps = _gamma_values(), _TABLE_SIZE // _GAP_PERIOD
    steps = np.full((gaps, _GAP_PERIOD), np.nan)
    steps[:, 1:] = shuffled(gammas[:-gaps], "weighted steps").reshape(gaps, -1)
    scales = shuffled(_log_array(gammas), "weighted scales")
    offsets = shuffled((np.arange(_TABLE_SIZE) + 0.5) / _TABLE_SIZE, "weighted offsets")
    return wrapped(steps.ravel()), wrapped(scales), wrapped(offsets)


@helper
def _uniform(word: np.uint64) -> float:
    return (np.int64(word >> np.uint64(12)) + 0.5) / 2.0**52


@helper
def _tail_step(key: np.uint64) -> np.float32:
    """A Gamma(2, 1) value beyond `_TAIL_START`. Its excess is one exponential value, or at times the sum of two."""
    first = mix(key)
    # If the second uniform value is under 1 / (1 + _TAIL_START), scaling it up makes it uniform again.
    second = min(_uniform(mix(first)) * (1 + _TAIL_START), 1.0)
    return np.float32(_TAIL_START - _log(np.float64(_uniform(first) * second)))


@helper
def _draw(log: Vector, step: Vector, scale: Vector, offset: Vector, rounder: Vector, half: Vector) -> Vector:
    """A token's draw, for float32 values or for vectors of them."""
    cell = log / step + offset + rounder - rounder
    return scale - step * (cell - offset + half)


@kernel
def _sample(
    records: SketchInput,
    salts: Array,
    tables: tuple[Array, Array, Array],
    keys: Array,
    logs: Array,
    draws: Array,
    values: Array,
) -> None:
    """Write to `values` a hash of each record's least draws, by Ioffe's sampling. Weights must be positive.

    `keys`, `logs` and `draws` are scratch space. It relies on `minimum` never choosing the NaN of a gap.
    """
    steps, scales, offsets = tables
    mask, half = np.uint64(_TABLE_SIZE - 1), np.float32(0.5)
    rounders, halves = splat(_ROUNDER, HASH_STEP), splat(half, HASH_STEP)
    for record in range(len(records.starts)):
        start = records.starts[record]
        size = records.ends[record] - start
        for entry in range(size):
            keys[entry] = records.keys[records.tokens[start + entry]]
        weights = records.weights[start : start + size]
        for entry in range(size):
            logs[entry] = _log(np.float64(weights[entry]))
        for word in range(len(salts)):
            least = splat(np.float32(np.inf), HASH_STEP)
            store(draws, 0, least)  # the least draws of the tokens that meet a gap
            for entry in range(size):
                key, log = mix(keys[entry] ^ salts[word]), logs[entry]
                step_at = key & mask
                scale_at = key >> np.uint64(16) & mask
                offset_at = key >> np.uint64(32) & mask
                step, scale = load(steps, step_at, HASH_STEP), load(scales, scale_at, HASH_STEP)
                offset = load(offsets, offset_at, HASH_STEP)
                least = minimum(_draw(splat(log, HASH_STEP), step, scale, offset, rounders, halves), least)
                gap = (np.uint64(_TABLE_SIZE) - step_at) % np.uint64(_GAP_PERIOD)
                if gap < HASH_STEP:
                    tail = _tail_step(key)
                    draw = _draw(log, tail, scales[scale_at + gap], offsets[offset_at + gap], _ROUNDER, half)
                    draws[gap] = min(draws[gap], draw)
            store(draws, 0, minimum(load(draws, 0, HASH_STEP), least))
            row = values[record, word * HASH_STEP :]
            for lane in range(HASH_STEP):
                bits = np.uint32(np.float32(draws[lane]).view(np.uint32) * np.uint32(0x9E3779B1))
                stirred = np.uint32(np.uint32(bits ^ bits >> np.uint32(15)) * np.uint32(0x2C1B3C6D))
                row[lane] = stirred >> np.uint32(16)
