"""p-stable hashing (Datar, Immorlica, Indyk and Mirrokni): a random projection, cut into buckets."""

import functools
import math

import numpy as np

from lshjoin.runtime.jit import Array, kernel
from lshjoin.runtime.mixing import mix, random_words
from lshjoin.runtime.simd import convert, load, splat, store
from lshjoin.sketches.base import HASH_VERSION, HashFamily, SketchInput
from lshjoin.sketches.fractional import FractionalHash
from lshjoin.sketches.gaussians import GAUSSIAN_SCALE, TABLE_BITS, gaussian_table

_LANES = 32
_BUCKET_RADII = {1.0: 6.0, 2.0: 4.0}  # a bucket's width in radii, by power; 70% or 80% agree on the radius
# Every direction is a multiple of 1 / GAUSSIAN_SCALE and a hash keeps its bucket modulo 2^16, so a coordinate
# counts only modulo this many buckets. Reducing it keeps the projections exact far from the origin.
_PERIOD = float(GAUSSIAN_SCALE << 16)


class StableHash(HashFamily):
    """A hash is the bucket of a random projection: Gaussian for the power 2, and Cauchy for the power 1.

    A token's key picks its directions from a table, which does not cost recall. Two tokens that share a place can
    only shorten a Manhattan distance, and they stretch a Euclidean one by at most the root of 2 in 32 hashes. The
    Cauchy values end near 83,000, so records that differ in tens of thousands of coordinates agree more often than
    the law says.
    """

    name = "p-stable"
    hash_bits = 16
    weight_type = np.float64

    def __init__(
        self, hashes: int, seed: int, power: float, scale: float, *, version: int = HASH_VERSION
    ) -> None:
        super().__init__(hashes, seed, version=version)
        self._bucket, self._directions = _BUCKET_RADII[power] * scale, _directions(seed, power)
        self._salt = random_words(seed, "stable salt", 1)[0]
        self._multipliers = random_words(seed, "stable", hashes // _LANES) | np.uint64(1)
        self._offsets = (random_words(seed, "stable offsets", hashes) >> np.uint64(11)) / 2.0**53
        self._stirs = random_words(seed, "stable buckets", hashes)

    def sketch(self, records: SketchInput) -> Array:
        values = np.empty((len(records.starts), self.hashes), np.uint16)
        longest = int((records.ends - records.starts).max(initial=0))
        randomness = self._salt, self._multipliers, self._directions, self._offsets, self._stirs
        keys, scratch = np.empty(longest, np.uint64), np.empty(longest + _LANES)
        _project(records, self._bucket, randomness, keys, scratch, values)
        return values


def stable_family(
    hashes: int, seed: int, power: float, scale: float, version: int = HASH_VERSION
) -> HashFamily:
    """The hashes for the distance of this `power`, with buckets that suit the radius `scale`."""
    if power in _BUCKET_RADII:
        return StableHash(hashes, seed, power, scale, version=version)
    return FractionalHash(hashes, seed, power, scale)


def stable_agreement(distance: float, power: float, scale: float) -> float:
    """The chance that two points at this distance share a bucket of `stable_family`."""
    if power not in _BUCKET_RADII:
        return FractionalHash.agreement(distance, power, scale)
    ratio = _BUCKET_RADII[power] * scale / max(distance, 1e-9 * scale)
    if power == 1:
        return (2 * math.atan(ratio) - math.log1p(ratio**2) / ratio) / math.pi
    return math.erf(ratio / math.sqrt(2)) + math.sqrt(2 / math.pi) * math.expm1(-(ratio**2) / 2) / ratio


@functools.lru_cache(maxsize=2)
def _directions(seed: int, power: float) -> Array:
    """The quantiles of the stable law, shuffled."""
    if power == 2:
        return (gaussian_table(seed) / GAUSSIAN_SCALE).astype(np.float32)
    ranks = np.argsort(random_words(seed, "cauchy", 1 << TABLE_BITS))
    table = np.rint(np.tan(np.pi * ((ranks + 0.5) / len(ranks) - 0.5)) * GAUSSIAN_SCALE) / GAUSSIAN_SCALE
    return np.concatenate((table, table[:_LANES])).astype(np.float32)


@kernel
def _project(
    records: SketchInput,
    bucket: float,
    randomness: tuple[np.uint64, Array, Array, Array, Array],
    keys: Array,
    scratch: Array,
    values: Array,
) -> None:
    """Write each record's hashed bucket numbers to `values`.

    `keys` is scratch space for one record's keys, and `scratch` for `_LANES` projections and then its coordinates.
    """
    salt, multipliers, directions, offsets, stirs = randomness
    coordinates = scratch[_LANES:]
    for record in range(len(records.starts)):
        start = records.starts[record]
        size = records.ends[record] - start
        for entry in range(size):
            keys[entry] = mix(records.keys[records.tokens[start + entry]] ^ salt)
            value = records.weights[start + entry]
            reduced = value if abs(value) < _PERIOD * bucket else np.fmod(value, _PERIOD * bucket)
            coordinates[entry] = reduced / bucket
        for group in range(len(multipliers)):
            projections = load(offsets, group * _LANES, _LANES)
            for entry in range(size):
                place = (keys[entry] * multipliers[group]) >> np.uint64(64 - TABLE_BITS)
                run = convert(load(directions, place, _LANES), np.float64)
                projections += run * splat(coordinates[entry], _LANES)
            store(scratch, 0, projections)
            for lane in range(_LANES):
                number = np.uint64(np.int64(np.floor(scratch[lane])) & 0xFFFF)
                values[record, group * _LANES + lane] = mix(number + stirs[group * _LANES + lane])
