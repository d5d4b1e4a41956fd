"""SimHash and weighted MinHash as release 0.2.0 computed them, for the sketches and indexes that it stored.

These hashes must never change, though they can miss more pairs than their collision laws say. SimHash reads one
place in its table for each token, so two tokens can get the same directions, and it rounds small weights to zero.
Weighted MinHash has too few large steps in its table for a record of many thousands of tokens.
"""

import functools
import math

import numpy as np

from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix, random_words
from lshjoin.runtime.simd import convert, less_mask, load, splat
from lshjoin.sketches.base import HASH_STEP, SketchInput
from lshjoin.sketches.gaussians import TABLE_BITS, gaussian_table

_WEIGHT_SCALE = 1 << 16
_WEIGHTED_TABLE_BITS = 16


def simhash(records: SketchInput, hashes: int, seed: int) -> Array:
    """The version 1 SimHash sketches: a row of `hashes` bits for each record."""
    salt = random_words(seed, "simhash salt", 1)[0]
    multipliers = random_words(seed, "simhash", hashes // HASH_STEP) | np.uint64(1)
    bits = np.empty((len(records.starts), len(multipliers)), np.uint64)
    longest = int((records.ends - records.starts).max(initial=0))
    keys, weights = np.empty(longest, np.uint64), np.empty(longest, np.int32)
    _simhash(records, salt, multipliers, gaussian_table(seed), keys, weights, bits)
    return bits


def weighted_minhash(records: SketchInput, hashes: int, seed: int) -> Array:
    """The version 1 weighted MinHash sketches: a row of `hashes` uint16 values for each record."""
    salts = random_words(seed, "weighted minhash", hashes // HASH_STEP)
    values = np.empty((len(records.starts), hashes), np.uint16)
    logs = np.empty(int((records.ends - records.starts).max(initial=0)), np.float32)
    least, winners = np.empty(HASH_STEP, np.float32), np.empty(HASH_STEP, np.uint32)
    _sample(records, salts, weighted_tables(seed), logs, least, winners, values)
    return values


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


@functools.lru_cache(maxsize=2)
def weighted_tables(seed: int) -> Array:
    """Rows of Gamma(2, 1) steps, of logarithms of Gamma(2, 1) values, and of uniform offsets."""
    length = (1 << _WEIGHTED_TABLE_BITS) + HASH_STEP
    words = random_words(seed, "weighted tables", 5 * length).reshape(5, length)
    uniform = ((words >> np.uint64(12)) + 0.5) / 2**52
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
    mask = np.uint64((1 << _WEIGHTED_TABLE_BITS) - 1)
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
                offsets = tables[2, key >> np.uint64(32) & mask :]
                log = logs[entry]
                name = np.uint32(mix(key))
                for lane in range(HASH_STEP):
                    level = np.floor(log / steps[lane] + offsets[lane])
                    draw = scales[lane] - steps[lane] * (level - offsets[lane] + np.float32(1))
                    sample = np.uint32(name + np.uint32(np.int32(level)))
                    winners[lane] = sample if draw < least[lane] else winners[lane]
                    least[lane] = min(draw, least[lane])
            for lane in range(HASH_STEP):
                winner = np.uint64(winners[lane]) << np.uint64(8) | np.uint64(lane)
                values[record, word * HASH_STEP + lane] = mix(winner)
