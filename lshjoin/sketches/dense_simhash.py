"""SimHash of dense rows as one product of matrices. It gives the very bits that the rows would get as tokens.

The product drops the lowest bits of each weight, so that it can use 16-bit integers. Where those bits could change the
sign of a projection, that one is summed again in full.
"""

from typing import NamedTuple

import numpy as np

from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import Vector, less_mask, load, lowest_bit, maximum, multiply_shorts, splat

_DROPPED_BITS = 3
_STRIP, _LANES = 4, 16  # The inner loop multiplies `_STRIP` rows by `_LANES` directions.
_DOUBLE_LANES = 2 * _LANES
_ROWS_PER_CALL = 64


class Directions(NamedTuple):
    """The direction of each hash in each column."""

    by_hash: Array  # int32 by hash and column
    in_tiles: Array  # int16 by run of hashes, pair of columns, hash and column
    doubts: Array  # int32 by hash: a short projection that is further from zero than this has the right sign

    @classmethod
    def of(cls, by_column: Array) -> "Directions":
        """Arrange an int32 matrix that has a row for each column."""
        columns, hashes = by_column.shape
        padded = np.pad(by_column, ((0, columns % 2), (0, 0))).astype(np.int16)
        tiles = padded.reshape(-1, 2, hashes // _LANES, _LANES).transpose(2, 0, 3, 1)
        doubts = np.abs(by_column).sum(axis=0) // 2 + 1
        return cls(np.ascontiguousarray(by_column.T), tiles.ravel(), doubts.astype(np.int32))


def sign_bits(rows: Array, directions: Directions, coarse_bits: int, fine_bits: int, cut: int) -> Array:
    """For rows of length 1, a bit for each hash that is set where the projection is under `cut`, a multiple of 8.

    A weight is rounded to a whole number of 2^-(`coarse_bits` + `fine_bits`), and then to one of 2^-`coarse_bits`.
    """
    hashes, columns = directions.by_hash.shape
    bits = np.empty((len(rows) + _STRIP, hashes // _LANES), np.uint16)
    rows = rows.astype(np.float32, copy=False)
    weights = np.zeros((_ROWS_PER_CALL, columns), np.int32)
    shorts = np.zeros((_ROWS_PER_CALL, columns + columns % 2), np.int16)
    _sign_bits(rows, directions, coarse_bits, fine_bits, cut, weights, shorts, shorts.view(np.int32), bits)
    return bits[: len(rows)].view(np.uint64)


@helper
def _signs(sums: Vector, directions: Directions, first: int, weights: Array, cut: int) -> np.uint64:
    """One row's bits for the hashes from `first` on. Where a rough sum leaves the sign in doubt, it is redone."""
    zeros = splat(np.int32(0), _LANES)
    sums -= splat(np.int32(cut >> _DROPPED_BITS), _LANES)
    bits = less_mask(sums, zeros)
    doubtful = less_mask(maximum(sums, zeros - sums), load(directions.doubts, first, _LANES))
    while doubtful:
        lane, total = lowest_bit(doubtful), 0
        for column in range(np.uint64(len(weights))):
            total += weights[column] * directions.by_hash[first + lane, column]
        bits = bits & ~(np.uint64(1) << np.uint64(lane)) | np.uint64(total < cut) << np.uint64(lane)
        doubtful &= doubtful - np.uint64(1)
    return bits


@kernel
def _sign_bits(
    rows: Array,
    directions: Directions,
    coarse_bits: int,
    fine_bits: int,
    cut: int,
    weights: Array,
    shorts: Array,
    couples: Array,
    bits: Array,
) -> None:
    """Write `bits`, which has spare rows. `weights` and `shorts` are scratch, and `couples` views `shorts`."""
    pairs, scale = couples.shape[1], np.float32(1 << coarse_bits + fine_bits)
    for start in range(0, len(rows), len(weights)):
        count = min(len(weights), len(rows) - start)
        for row in range(np.uint64(count)):
            values = rows[start + signed(row)]
            for column in range(np.uint64(weights.shape[1])):
                weight = (np.int32(np.rint(values[column] * scale)) + (1 << fine_bits - 1)) >> fine_bits
                weights[row, column] = weight
                shorts[row, column] = (weight + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS
        for run in range(bits.shape[1]):
            for at in range(0, count, _STRIP):
                first = second = third = fourth = splat(np.int32(0), _LANES)
                for pair in range(np.uint64(pairs)):
                    offset = (run * pairs + signed(pair)) * _DOUBLE_LANES
                    tile = load(directions.in_tiles, offset, _DOUBLE_LANES)
                    first += multiply_shorts(splat(couples[at, pair], _LANES), tile)
                    second += multiply_shorts(splat(couples[at + 1, pair], _LANES), tile)
                    third += multiply_shorts(splat(couples[at + 2, pair], _LANES), tile)
                    fourth += multiply_shorts(splat(couples[at + 3, pair], _LANES), tile)
                bits[start + at, run] = _signs(first, directions, run * _LANES, weights[at], cut)
                bits[start + at + 1, run] = _signs(second, directions, run * _LANES, weights[at + 1], cut)
                bits[start + at + 2, run] = _signs(third, directions, run * _LANES, weights[at + 2], cut)
                bits[start + at + 3, run] = _signs(fourth, directions, run * _LANES, weights[at + 3], cut)
