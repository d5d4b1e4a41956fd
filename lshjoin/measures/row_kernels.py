"""The sums over two dense rows from which the measures get their scores."""

import math

import numpy as np

from lshjoin.data.dense_vectors import DenseVectors
from lshjoin.data.pairs import Pairs
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import Vector, absolute, convert, lane_sum, load, popcount, prefetch, splat

# The `terms` of a sum are products, or else the absolute differences to this power.
PRODUCTS, DIFFERENCES = 0.0, 1.0
_LANES = 8
_AHEAD = 6


def same_block(vectors: DenseVectors, pairs: Pairs) -> Pairs:
    """The pairs whose two records are in the same block, or all of them if there are no blocks."""
    if len(vectors.blocks) == 0:
        return pairs
    same = vectors.blocks[vectors.rows[pairs.left]] == vectors.blocks[vectors.rows[pairs.right]]
    return Pairs(pairs.left[same], pairs.right[same])


def sum_rows(vectors: DenseVectors, pairs: Pairs, terms: float) -> Array:
    """For each pair of float rows, the float64 sum of their products, or of their differences to the power `terms`."""
    totals, words = np.empty(len(pairs.left)), vectors.words
    is_single = vectors.vector_type.element == "float32"
    _sum_rows(words.view(np.float32), words.view(np.float64), is_single, vectors.rows, terms, pairs, totals)
    return totals


def count_differing(vectors: DenseVectors, pairs: Pairs) -> Array:
    """For each pair of bit vectors, the number of bits in which they differ."""
    counts = np.empty(len(pairs.left), np.int64)
    _count_differing(vectors.words, vectors.rows, pairs, counts)
    return counts


@helper
def raised(difference: float, power: float) -> float:
    """The absolute difference raised to `power`."""
    if power == 2:
        return difference * difference
    if power == 1:
        return abs(difference)
    return math.sqrt(abs(difference)) if power == 0.5 else float(abs(difference) ** power)


@helper
def _prefetch_rows(matrix: Array, rows: Array, pairs: Pairs, pair: int) -> None:
    ahead = min(pair + _AHEAD, len(pairs.left) - 1)
    for line in range(0, min(matrix.shape[1], 32), 8):
        prefetch(matrix, rows[pairs.left[ahead]] * matrix.shape[1] + line)
        prefetch(matrix, rows[pairs.right[ahead]] * matrix.shape[1] + line)


@helper
def _terms(one: Vector, other: Vector, terms: float) -> Vector:
    if terms == PRODUCTS:
        return one * other
    return absolute(one - other) if terms == DIFFERENCES else (one - other) * (one - other)


@helper
def _sum_pair(matrix: Array, row: int, other: int, terms: float) -> float:
    """The sum over two rows. Subtracting first, in float64, keeps a distance accurate far from the origin."""
    width = matrix.shape[1]
    is_fractional = terms != int(terms)  # No vector instruction raises to such a power.
    sums, whole = splat(0.0, _LANES), 0 if is_fractional else width - width % _LANES
    for at in range(0, whole, _LANES):
        left, right = load(matrix, row * width + at, _LANES), load(matrix, other * width + at, _LANES)
        sums += _terms(convert(left, np.float64), convert(right, np.float64), terms)
    total = lane_sum(sums)
    for at in range(whole, width):
        one, two = np.float64(matrix[row, at]), np.float64(matrix[other, at])
        total += one * two if terms == PRODUCTS else raised(one - two, terms)
    return float(total)


@kernel
def _sum_rows(
    singles: Array, doubles: Array, is_single: bool, rows: Array, terms: float, pairs: Pairs, totals: Array
) -> None:
    """Write each pair's sum to `totals`. `singles` and `doubles` are float32 and float64 views of the same rows."""
    for pair in range(len(pairs.left)):
        _prefetch_rows(doubles, rows, pairs, pair)
        row, other = rows[pairs.left[pair]], rows[pairs.right[pair]]
        totals[pair] = (
            _sum_pair(singles, row, other, terms) if is_single else _sum_pair(doubles, row, other, terms)
        )


@kernel
def _count_differing(words: Array, rows: Array, pairs: Pairs, counts: Array) -> None:
    for pair in range(len(pairs.left)):
        _prefetch_rows(words, rows, pairs, pair)
        left, right, count = words[rows[pairs.left[pair]]], words[rows[pairs.right[pair]]], 0
        for word in range(np.uint64(len(left))):
            count += popcount(left[word] ^ right[word])
        counts[pair] = count
