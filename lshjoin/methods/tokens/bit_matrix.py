"""Comparing one record with 512 others at once.

A stripe of records is turned on its side: row `r` of the matrix has a bit for each record that holds
a token of that row. A probe adds up the rows of its tokens with carry-save adders (Harley and Seal),
one bit position per record, and stops as soon as every record has missed too many. Tokens share
rows, which can only hide a miss, so no pair is lost.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.methods.base import CandidateBatch, Search, resume
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import Vector, any_bit, load, lowest_bit, splat, store
from lshjoin.runtime.threads import PerThread

STRIPE = 512
WORDS = STRIPE // 64
GROUP = 8  # rows are added this many at a time; a probe's list is padded with row 0, which is all hits
_PLANES = 40
_MIN_ROWS, _MAX_ROWS = 1 << 12, 1 << 16


class Matrix(NamedTuple):
    """One stripe of records, as a row of `STRIPE` bits for each token or group of tokens."""

    bits: Array  # uint64[rows * WORDS]
    mask: int  # a token's row is `token & mask`
    first: int  # the stripe's first record
    planes: Array  # uint64 scratch: the high bits of the 512 counters


class Probes(NamedTuple):
    """The records that are compared with each stripe.

    Probe `p` is record `records[p]`, with the rows `rows[offsets[p]:offsets[p + 1]]`.
    """

    records: Array  # int64, ascending
    offsets: Array  # int64, multiples of GROUP
    rows: Array  # uint16
    first: Array  # int64: its partners are the records from `first[p]`
    stop: Array  # int64: to `stop[p]`


def _matrix_space() -> Array:
    """Room for any matrix, aligned so that a row is one cache line."""
    space = np.empty((_MAX_ROWS + _PLANES + 1) * WORDS, np.uint64)
    return space[-space.ctypes.data % 64 // 8 :]


def _build_matrix(dataset: TokenSets, first: int, stop: int, space: Array) -> Matrix:
    """The matrix of the records `first` to `stop`, with enough rows to stay sparse."""
    longest = int(dataset.sizes[stop - 1])
    wanted = min(max(_MIN_ROWS, 24 * longest), len(dataset.keys) - dataset.singleton_tokens + 1, _MAX_ROWS)
    rows = 1 << (wanted - 1).bit_length()
    bits = space[_PLANES * WORDS : (_PLANES + rows) * WORDS]
    matrix = Matrix(bits, rows - 1, first, space[: _PLANES * WORDS])
    matrix.bits[:WORDS] = np.iinfo(np.uint64).max
    matrix.bits[WORDS:] = 0
    _set_bits(dataset, stop, matrix)
    return matrix


@helper
def row_of(dataset: TokenSets, token: int) -> np.uint16:
    """A token's row before masking. Rows count from the most frequent token, so row 0 goes to a rare one or to none."""
    return np.uint16(len(dataset.keys) - token)


@kernel
def _set_bits(dataset: TokenSets, stop: int, matrix: Matrix) -> None:
    for record in range(matrix.first, stop):
        word, bit = (record - matrix.first) >> 6, np.uint64(1) << np.uint64((record - matrix.first) & 63)
        for token in dataset.tokens[dataset.starts[record] : dataset.ends[record]]:
            matrix.bits[np.uint64((row_of(dataset, token) & matrix.mask) * WORDS + word)] |= bit


@helper
def _add(total: Vector, first: Vector, second: Vector) -> tuple[Vector, Vector]:
    """A full adder on every bit position: (sum, carry)."""
    either = first ^ second
    return total ^ either, (first & second) | (total & either)


@helper
def _row(matrix: Matrix, rows: Array, entry: int) -> Vector:
    return load(matrix.bits, (rows[np.uint64(entry)] & matrix.mask) * WORDS, WORDS)


@helper
def _spread(number: int, bit: int) -> Vector:
    """That bit of `number`, in every position."""
    return splat(np.uint64(-((number >> bit) & 1)), WORDS)


@helper
def partners_in_stripe(matrix: Matrix, first: int, stop: int) -> Vector:
    """A bit for each record of the stripe that lies from `first` to `stop`."""
    first, stop = first - matrix.first, stop - matrix.first
    if first <= 0 and stop >= STRIPE:
        return _spread(1, 0)
    for word in range(WORDS):
        matrix.planes[word] = _bits_below(stop - 64 * word) & ~_bits_below(first - 64 * word)
    return load(matrix.planes, 0, WORDS)


@helper
def _bits_below(count: int) -> np.uint64:
    return ~np.uint64(0) if count >= 64 else (np.uint64(1) << np.uint64(max(count, 0))) - np.uint64(1)


@helper
def within_misses(
    matrix: Matrix, rows: Array, entry: int, end: int, allowed: int, alive: Vector
) -> tuple[Vector, int]:
    """Those of the `alive` records that miss at most `allowed` of `rows[entry:end]`, and the entry reached.

    The low three bits of each counter count hits, starting from `allowed % 8`. A group of eight rows
    that carries nothing out of them is eight more misses, and a record may have `allowed // 8` of those:
    the planes count them down.
    """
    ones, twos, fours = _spread(allowed, 0), _spread(allowed, 1), _spread(allowed, 2)
    planes = 0
    while allowed >> (3 + planes):
        store(matrix.planes, planes * WORDS, _spread(allowed, 3 + planes))
        planes += 1
    while entry < end:
        ones, twos_a = _add(ones, _row(matrix, rows, entry), _row(matrix, rows, entry + 1))
        ones, twos_b = _add(ones, _row(matrix, rows, entry + 2), _row(matrix, rows, entry + 3))
        twos, fours_a = _add(twos, twos_a, twos_b)
        ones, twos_a = _add(ones, _row(matrix, rows, entry + 4), _row(matrix, rows, entry + 5))
        ones, twos_b = _add(ones, _row(matrix, rows, entry + 6), _row(matrix, rows, entry + 7))
        twos, fours_b = _add(twos, twos_a, twos_b)
        fours, eights = _add(fours, fours_a, fours_b)
        borrow = ~eights
        for plane in range(planes):
            bits = load(matrix.planes, plane * WORDS, WORDS)
            store(matrix.planes, plane * WORDS, bits ^ borrow)
            borrow &= ~bits
        alive &= ~borrow
        entry += GROUP
        if not any_bit(alive):
            break
    return alive, entry


@helper
def write_pairs(matrix: Matrix, record: int, alive: Vector, pairs: Pairs, count: int) -> int:
    """Append to `pairs` the `record` with each `alive` record of the stripe, and return the new count."""
    store(matrix.planes, 0, alive)
    for word in range(WORDS):
        bits = matrix.planes[word]
        while bits:
            pairs.left[count], pairs.right[count] = record, matrix.first + 64 * word + lowest_bit(bits)
            count += 1
            bits &= bits - np.uint64(1)
    return count


class Stripe(NamedTuple):
    """A work item: the records `first` to `stop`, against the probes `probes_first` to `probes_stop`."""

    first: int
    stop: int
    probes_first: int
    probes_stop: int
    side: int  # the probes' side


def search_stripes(
    dataset: TokenSets, probes: Probes, scan: Callable[[Matrix, Stripe, int, Pairs], tuple[int, int, int]]
) -> Search:
    """The search that builds each stripe's matrix, and runs `scan(matrix, stripe, start, pairs)` through `resume`."""
    space = PerThread(_matrix_space)

    def candidates(stripe: Stripe) -> Iterator[CandidateBatch]:
        matrix = _build_matrix(dataset, stripe.first, stripe.stop, space.value)
        call = functools.partial(scan, matrix, stripe)
        return resume(call, stripe.probes_first, stripe.probes_stop, STRIPE)

    return Search(_stripes(dataset, probes.records, probes.first, probes.stop), candidates)


def _stripes(dataset: TokenSets, records: Array, first: Array, stop: Array) -> list[Stripe]:
    """The stripes that are in the partner range of any of `records`, each with the run of probes that it concerns."""
    stripes = []
    for side, (probing, indexed) in enumerate(dataset.sides()):
        low, high = np.searchsorted(records, (probing.start, probing.stop)).tolist()
        starts = np.arange(indexed.start, indexed.stop, STRIPE)
        stops = np.minimum(starts + STRIPE, indexed.stop)
        probes_first = low + np.searchsorted(np.maximum.accumulate(stop[low:high]), starts, "right")
        probes_stop = low + np.searchsorted(first[low:high], stops)
        spans = zip(starts.tolist(), stops.tolist(), probes_first.tolist(), probes_stop.tolist(), strict=True)
        stripes += [Stripe(*span, side) for span in spans if span[2] < span[3]]
    return stripes
