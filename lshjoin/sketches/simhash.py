"""SimHash (Charikar): two vectors at angle `a` agree in a bit with probability `1 - a / pi`.

A token's direction for each bit is the sum of three Gaussian values. They come from three small tables, 32 at a time,
at three places that the token's key picks. The tables stay in the first-level cache whatever the vocabulary. One place
would not do: two tokens that shared it would have equal directions, and a pair made of them could differ in all 32
bits. Two tokens share all three places with probability 2^-36.

Projections are summed in integers, so a sketch depends neither on the order of the tokens nor on the machine.
"""

import functools
import math

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.dense import VectorBatch
from lshjoin.data.keys import number_keys
from lshjoin.data.model import VectorType
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.mixing import mix, random_words
from lshjoin.runtime.simd import Vector, less_mask, load, reinterpret, splat, store
from lshjoin.sketches import version1
from lshjoin.sketches.base import HASH_STEP, HASH_VERSION, HashFamily, SketchInput
from lshjoin.sketches.dense_simhash import Directions, sign_bits
from lshjoin.sketches.gaussians import GAUSSIAN_SCALE, shuffled_gaussians

_RUN = 32  # the directions that one choice of three places gives
_COUPLES = _RUN // 2
_PLACE_BITS = 12
_TABLE_LENGTH = (1 << _PLACE_BITS) + HASH_STEP
_BIAS = 1 << 14  # the first table's values are raised by this, so that no sum of three is negative
# A weight is a coarse whole number of 2^-17, and a fine one of 2^-23 for the rest. A record has length 1, so
# its coarse projection has a standard deviation of 2^28, and eight of those fit an int32.
_COARSE_BITS, _FINE_BITS = 17, 6
# The fine parts cost a second pass, so they count only if their length is over 2^-12 of the record's.
# That takes more than 4,096 tokens, and usually more than 12,000.
_NEGLIGIBLE_SQUARES = 1 << 2 * (_COARSE_BITS + _FINE_BITS - 12)
# Rows that are too short for fine parts have a quicker way, if they are enough to repay listing the directions.
_MAX_DENSE_WIDTH, _MIN_DENSE_ROWS, _MAX_DIRECTIONS, DENSE_SHARE = 4096, 16, 1 << 22, 0.16


class SimHash(HashFamily):
    """The signs of random projections of records whose weights have length 1."""

    name = "simhash"
    hash_bits = 1
    changed_in = 2
    old_flaw = (
        "on records of a few tokens at a recall over 0.9999, "
        "and on very long records with one dominant weight at a threshold near 1"
    )

    def __init__(self, hashes: int, seed: int, *, version: int = HASH_VERSION, level: float = 0.0) -> None:
        """A bit is set where a projection is under minus `level` standard deviations. Above 0, it is a filter."""
        super().__init__(hashes, seed, version=version)
        self._cut = -round(level * GAUSSIAN_SCALE) << _COARSE_BITS
        self._salt = random_words(seed, "simhash salt", 1)[0]
        self._multipliers = random_words(seed, "simhash runs", hashes // _RUN) | np.uint64(1)

    def sketch(self, records: SketchInput) -> Array:
        if self.version == 1:
            return version1.simhash(records, self.hashes, self.seed)
        bits = np.empty((len(records.starts), self.hashes // HASH_STEP), np.uint64)
        longest = int((records.ends - records.starts).max(initial=0))
        keys, coarse, fine = (np.empty(longest, kind) for kind in (np.uint64, np.int32, np.int32))
        scratch = keys, coarse, fine, np.empty(HASH_STEP, np.int32)
        _simhash(records, self._salt, self._multipliers, _tables(self.seed), self._cut, scratch, bits)
        return bits

    @classmethod
    def token_share(cls, vector_type: VectorType) -> float:
        return DENSE_SHARE if not vector_type.is_bits and vector_type.width <= _MAX_DENSE_WIDTH else 1.0

    def sketch_batch(self, batch: Batch) -> Array:
        if not (isinstance(batch, VectorBatch) and self._hashes_as_rows(batch)):
            return super().sketch_batch(batch)
        bits = np.zeros((len(batch), self.hashes // HASH_STEP), np.uint64)
        bits[batch.sizes > 0] = self.sketch_rows(batch.matrix, batch.vector_type.width)
        return bits

    def _hashes_as_rows(self, batch: VectorBatch) -> bool:
        """Whether a matrix product gives the batch's hashes, and sooner than hashing its tokens would."""
        vector_type = batch.vector_type
        is_plain = self.version > 1 and batch.blocks is None and not vector_type.has_origin
        is_quicker = len(batch) >= _MIN_DENSE_ROWS and self.token_share(vector_type) < 1
        return is_plain and is_quicker and self.hashes * vector_type.width <= _MAX_DIRECTIONS

    def sketch_rows(self, rows: Array, width: int) -> Array:
        """Sketch the first `width` columns of a matrix, whose rows have length 1."""
        directions = _column_directions(width, self.hashes, self.seed)
        return sign_bits(rows, directions, _COARSE_BITS, _FINE_BITS, self._cut)


@functools.lru_cache(maxsize=2)
def _column_directions(width: int, hashes: int, seed: int) -> Directions:
    """The directions that the columns of a dense row would get as tokens."""
    family, directions = SimHash(hashes, seed), np.empty((width, hashes), np.int32)
    keys, scratch = number_keys(np.arange(width)), np.ones(1 + HASH_STEP, np.int32)
    _list_directions(keys, family._salt, family._multipliers, _tables(seed), scratch, directions)
    return Directions.of(directions)


@functools.lru_cache(maxsize=4)
def _tables(seed: int) -> Array:
    """The three tables, end to end. A sum of three odd values is odd, so no direction is zero."""
    deviation = GAUSSIAN_SCALE / math.sqrt(3)
    size = 1 << _PLACE_BITS
    tables = [shuffled_gaussians(seed, f"simhash table {part}", size, deviation) for part in range(3)]
    tables[0] += _BIAS
    return np.concatenate(tables)


@helper
def _directions(tables: Array, places: np.uint64) -> Vector:
    """A run of directions, each raised by `_BIAS`, two to an int32 lane. The high bits of `places` pick them."""
    mask = np.uint64((1 << _PLACE_BITS) - 1)
    first = places >> np.uint64(64 - _PLACE_BITS)
    second = (places >> np.uint64(64 - 2 * _PLACE_BITS) & mask) + np.uint64(_TABLE_LENGTH)
    third = (places >> np.uint64(64 - 3 * _PLACE_BITS) & mask) + np.uint64(2 * _TABLE_LENGTH)
    sums = load(tables, first, _RUN) + load(tables, second, _RUN) + load(tables, third, _RUN)
    return reinterpret(sums, np.int32)


@helper
def _project(
    keys: Array, weights: Array, total: int, multipliers: Array, tables: Array, projections: Array
) -> Vector:
    """The projections for one word of bits, from its two `multipliers`. `total` is the sum of `weights`.

    Widening each direction to an int32 is slow, so whole couples are multiplied, and their high halves apart.
    The low halves' sum is then the difference. Sums may wrap around on the way, since the result fits an int32.
    In each run, the even directions give the first 16 projections. It overwrites `projections`.
    """
    sixteen = splat(np.int32(16), _COUPLES)
    early_whole = early_high = late_whole = late_high = splat(np.int32(0), _COUPLES)
    for entry in range(len(keys)):
        weight = splat(weights[entry], _COUPLES)
        early = _directions(tables, keys[entry] * multipliers[0])
        late = _directions(tables, keys[entry] * multipliers[1])
        early_whole += early * weight
        early_high += (early >> sixteen) * weight
        late_whole += late * weight
        late_high += (late >> sixteen) * weight
    shift = splat(np.int32(1 << 16), _COUPLES)
    store(projections, 0, early_whole - early_high * shift)
    store(projections, _COUPLES, early_high)
    store(projections, _RUN, late_whole - late_high * shift)
    store(projections, _RUN + _COUPLES, late_high)
    return load(projections, 0, HASH_STEP) - splat(np.int32(total * _BIAS), HASH_STEP)


@kernel
def _list_directions(
    keys: Array, salt: np.uint64, multipliers: Array, tables: Array, scratch: Array, directions: Array
) -> None:
    """Write a row of `directions` for each of the `keys`, which it overwrites. `scratch` starts with a 1."""
    for token in range(len(keys)):
        keys[token] = mix(keys[token] ^ salt)
        for word in range(directions.shape[1] // HASH_STEP):
            key = keys[token : token + 1]
            sums = _project(key, scratch[:1], 1, multipliers[2 * word :], tables, scratch[1:])
            store(directions[token], word * HASH_STEP, sums)


@kernel
def _simhash(
    records: SketchInput,
    salt: np.uint64,
    multipliers: Array,
    tables: Array,
    cut: int,
    scratch: tuple[Array, Array, Array, Array],
    bits: Array,
) -> None:
    """Write Charikar's sign bits of each record to `bits`. Records must have length 1, or the int32 sums overflow.

    A bit is set where the sum is under `cut`. `scratch` holds one record's keys, its coarse and fine weights,
    and one word's projections.
    """
    all_keys, coarse, fine, projections = scratch
    for record in range(len(records.starts)):
        span = slice(records.starts[record], records.ends[record])
        tokens, weights = records.tokens[span], records.weights[span]
        keys = all_keys[: len(tokens)]
        coarse_total = fine_total = fine_squares = 0
        for entry in range(len(keys)):
            keys[entry] = mix(records.keys[tokens[entry]] ^ salt)
            weight = signed(np.rint(np.float64(weights[entry]) * (1 << _COARSE_BITS + _FINE_BITS)))
            rounded = (weight + (1 << _FINE_BITS - 1)) >> _FINE_BITS
            rest = weight - (rounded << _FINE_BITS)
            coarse[entry], fine[entry] = rounded, rest
            coarse_total += rounded
            fine_total += rest
            fine_squares += rest * rest
        for word in range(bits.shape[1]):
            sums = _project(keys, coarse, coarse_total, multipliers[2 * word :], tables, projections)
            if fine_squares > _NEGLIGIBLE_SQUARES:
                rests = _project(keys, fine, fine_total, multipliers[2 * word :], tables, projections)
                sums += rests >> splat(np.int32(_FINE_BITS), HASH_STEP)
            bits[record, word] = less_mask(sums, splat(np.int32(cut), HASH_STEP))
