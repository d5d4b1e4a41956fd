"""Projections on p-stable directions for any power, and the hashes that are their buckets.

The projection of two points differs by their Lp distance times one stable value. For a small power, those values span
hundreds of orders of magnitude. So each product is taken exactly, and only modulo the period of 2^16 buckets.
"""

import functools
import math

import numpy as np

from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.mixing import mix, mix_array, random_words
from lshjoin.runtime.simd import Vector, floor, load, splat, store
from lshjoin.sketches.base import HashFamily, SketchInput
from lshjoin.sketches.gaussians import TABLE_BITS

PERIOD = 1 << 16
_LANES = 16
_SPREAD = 0.25  # A radius spans the power-th root of this many buckets. About 75% of hashes then agree on it.
_LATTICE, _REACH = 1 << 18, 15.0  # the points and the range of the integral that gives the quantiles
_STEPS_PER_OCTAVE = 256
_MAX_OCTAVES = 600  # A larger direction could overflow in a product. It only splits values within 2^-600.


class StableProjections:
    """`count` random projections, each with a random offset, in whole units modulo `PERIOD`.

    Before rounding, those of two points at the distance `d` differ by a value with the characteristic function
    `exp(-|t d / unit|^power)`, where `unit` is `2^octaves`. A token's key picks its directions from a table.
    """

    def __init__(self, count: int, seed: int, power: float, octaves: float) -> None:
        self._salt = random_words(seed, "fractional salt", 1)[0]
        self._multipliers = random_words(seed, "fractional", count // _LANES) | np.uint64(1)
        self._offsets = (random_words(seed, "fractional offsets", count) >> np.uint64(24)) / 2.0**40 * PERIOD
        self._directions = _directions(seed, power, octaves)

    def of(self, records: SketchInput) -> Array:
        """The projections of each record, as uint16."""
        values = np.empty((len(records.starts), len(self._offsets)), np.uint16)
        longest = int((records.ends - records.starts).max(initial=0))
        randomness = self._salt, self._multipliers, self._directions, self._offsets
        _project(records, randomness, np.empty(longest, np.uint64), np.empty((3, longest + _LANES)), values)
        return values


class FractionalHash(HashFamily):
    """The counterpart of `StableHash` for a power other than 1 and 2."""

    name = "p-stable"
    hash_bits = 16
    weight_type = np.float64

    def __init__(self, hashes: int, seed: int, power: float, scale: float) -> None:
        super().__init__(hashes, seed)
        self._projections = StableProjections(hashes, seed, power, _bucket_octaves(power, scale))
        self._stirs = random_words(seed, "fractional buckets", hashes)

    @staticmethod
    def agreement(distance: float, power: float, scale: float) -> float:
        """The chance that two points at this distance share a bucket."""
        logs = _log_magnitudes(power)[1::2]
        octaves = logs + math.log2(max(distance, 1e-300)) - _bucket_octaves(power, scale)
        return float(np.mean(1 - np.exp2(np.clip(octaves, -30, 0))))

    def sketch(self, records: SketchInput) -> Array:
        return mix_array(self._projections.of(records) + self._stirs).astype(np.uint16)


def _bucket_octaves(power: float, scale: float) -> float:
    """The binary logarithm of a bucket's width."""
    return math.log2(scale) - math.log2(_SPREAD) / power


@functools.lru_cache(maxsize=2)
def _log_magnitudes(power: float) -> Array:
    """The binary logarithms of the quantiles of a stable value's magnitude, at each multiple of 2^-TABLE_BITS.

    That value is a function of a uniform angle and an exponential variable (Chambers, Mallows and Stuck). It is taken
    on a lattice that is dense in the far tail, since a few values from there decide the sum over a long record.
    """
    logits = ((np.arange(_LATTICE) + 0.5) / _LATTICE * 2 - 1) * _REACH
    shares, rests = 1 / (1 + np.exp(-logits)), 1 / (1 + np.exp(logits))
    angles, waits = np.pi / 2 * shares, -np.log((np.arange(_LATTICE) + 0.5) * (math.sqrt(5) - 1) / 2 % 1)
    logs = np.log2(np.sin(power * angles)) - np.log2(np.sin(np.pi / 2 * rests)) / power
    logs += np.log2(np.cos((1 - power) * angles) / waits) * (1 - power) / power
    order, count = np.argsort(logs), 1 << TABLE_BITS
    below = np.cumsum((shares * rests)[order])
    return np.asarray(np.interp(np.arange(count) / count, below / below[-1], logs[order]))


@functools.lru_cache(maxsize=2)
def _directions(seed: int, power: float, octaves: float) -> Array:
    """The quantiles divided by `2^octaves`, with both signs, shuffled. Each has at most 24 significant bits.

    Each is the least of those that it stands for, since a very long record would otherwise split too often. They are
    also rounded down to coarse steps, so that the last digits of a machine's logarithm do not show.
    """
    logs = np.clip(_log_magnitudes(power)[::2] - octaves, -_MAX_OCTAVES, _MAX_OCTAVES)
    whole, part = np.divmod(np.floor(logs * _STEPS_PER_OCTAVE), _STEPS_PER_OCTAVE)
    mantissas = np.exp2(part / _STEPS_PER_OCTAVE).astype(np.float32).astype(np.float64)
    magnitudes = np.ldexp(mantissas, whole.astype(int))
    order = np.argsort(random_words(seed, "stable law", 1 << TABLE_BITS))
    table = np.concatenate((magnitudes, -magnitudes))[order]
    return np.concatenate((table, table[:_LANES]))


@helper
def _reduced(products: Vector) -> Vector:
    """The products modulo `PERIOD`."""
    return products - floor(products * splat(1 / PERIOD, _LANES)) * splat(float(PERIOD), _LANES)


@kernel
def _project(
    records: SketchInput,
    randomness: tuple[np.uint64, Array, Array, Array],
    keys: Array,
    scratch: Array,
    values: Array,
) -> None:
    """Write each record's projections to `values`. `keys` and `scratch` have room for one record.

    A coordinate is split in two halves of 26 bits (Veltkamp), whose products with a direction are exact.
    """
    salt, multipliers, directions, offsets = randomness
    highs, lows, sums = scratch[0], scratch[1], scratch[2]
    for record in range(len(records.starts)):
        start = records.starts[record]
        size = records.ends[record] - start
        for entry in range(size):
            keys[entry] = mix(records.keys[records.tokens[start + entry]] ^ salt)
            value = records.weights[start + entry]
            scaled = value * (2.0**27 + 1)
            highs[entry] = scaled - (scaled - value)
            lows[entry] = value - highs[entry]
        for group in range(len(multipliers)):
            projections = load(offsets, group * _LANES, _LANES)
            for entry in range(size):
                place = (keys[entry] * multipliers[group]) >> np.uint64(64 - TABLE_BITS)
                run = load(directions, place, _LANES)
                projections += _reduced(run * splat(highs[entry], _LANES))
                if lows[entry]:
                    projections += _reduced(run * splat(lows[entry], _LANES))
            store(sums, 0, projections)
            for lane in range(_LANES):
                values[record, group * _LANES + lane] = np.int64(sums[lane]) & PERIOD - 1
