"""Each sparse record's best partners, by adding up dot products with a block of records at a time.

A block has 16-bit accumulators, which stay in the first-level cache. Its frequent tokens are dense rows of bytes,
which are added a vector at a time, and its other tokens have postings. Every weight is rounded up, so a sum bounds
the cosine from above. One sweep then sets each sum against the lower of its two records' floors.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.abilities import CosineBounded
from lshjoin.methods.base import PAIRS_PER_CALL, CandidateBatch, Memory, Search
from lshjoin.methods.costs import Estimate
from lshjoin.methods.exact import BestFirstMethod, BestFirstSearch, Floors
from lshjoin.methods.tokens.seeds import count_tokens, seed_search
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, aligned_zeros, helper, kernel, signed
from lshjoin.runtime.simd import (
    Vector,
    any_bit,
    convert,
    less_mask,
    load,
    lowest_bit,
    maximum,
    minimum,
    multiply_bytes,
    multiply_high,
    splat,
    store,
)
from lshjoin.runtime.threads import PerThread

_MODEL = "accumulator scan"

_MIN_BLOCK, _MAX_BLOCK, _STRETCH = 2048, 16384, 128  # A block is swept a stretch of accumulators at a time.
_DENSE_SHARE = 1 / 40  # A token is dense if this share of a block holds it.
_ROWS_BYTES = 1 << 21  # Larger dense rows would be read from beyond the caches.
_ROW_SCALE, _PROBE_SCALE = 255, 127
_ONE = _ROW_SCALE * _PROBE_SCALE  # This is the sum that stands for a cosine of 1.
_NEVER = 0xFFFF
_FINE, _MIN_RESCALED = 1 << 24, 8
# With more tokens, rounding up could take a sum past 16 bits, so such a record meets all others.
_MAX_SUMMED = 20_000
_PROBES_PER_CALL, _PROBES_PER_ITEM = 2048, 1 << 16


class _Block(NamedTuple):
    """One thread's index of a block, whose arrays it uses again for the next."""

    spans: Array  # int32 by shared token: where its postings start and stop. A dense one has its row, and -1.
    postings: Array  # uint32: a weight in 16 bits, and under it the record's place in the block
    rows: Array  # uint8 by stretch and dense token: each half stretch has its two quarters in alternate bytes
    sums: Array  # uint16: zero between two probes
    tokens: Array  # int32: the block's distinct tokens
    weights: Array  # int32: a probe's dense rows, and its weights for their even and their odd bytes


class _Span(NamedTuple):
    """A work item: a block of records, and the earlier records that probe it."""

    first: int
    stop: int
    probes: range


@dataclass(frozen=True)
class AccumulatorScan(BestFirstMethod[TokenSets, CosineBounded]):
    """The scan of sparse records, for any measure that implies a least cosine."""

    name = "allpairs"
    strategy = "scan of accumulators"
    is_exact = True

    @classmethod
    def for_top_k(cls, dataset: TokenSets) -> Self:
        return cls()

    def memory(self, dataset: TokenSets) -> Memory:
        tokens = int(dataset.lengths.sum())
        block = 8 * min(tokens, _MAX_BLOCK * int(dataset.lengths.max(initial=0))) + _ROWS_BYTES
        by_token = 12 * dataset.vocabulary_size
        return Memory(4 * tokens + by_token, block + by_token + dataset.records)

    def estimate_top_k(self, dataset: TokenSets, measure: CosineBounded, wanted: int) -> Estimate:
        probing, indexed = dataset.sides()[0]
        left = count_tokens(dataset, probing).astype(np.float64)
        right = count_tokens(dataset, indexed) if dataset.two_sided else left / 2
        partners = (indexed.stop - indexed.start) / (1 if dataset.two_sided else 2)
        is_dense = right >= _DENSE_SHARE * partners
        postings, dense = float((left * right)[~is_dense].sum()), float(left[is_dense].sum()) * partners
        candidates = 4.0 * wanted * (probing.stop - probing.start)
        counts = {
            "tokens": float(dataset.lengths.sum()),
            "lists": float(left.sum()) * (partners / _block_size(int(is_dense.sum())) + 1),
            "postings": postings,
            "dense_lanes": dense,
            "swept": min(dataset.possible_pairs, dense + 32 * postings),
            "candidates": candidates,
            "candidate_tokens": candidates * float(dataset.sizes.sum()) / max(dataset.records, 1),
        }
        return Estimate(self, _MODEL, counts)

    def search(self, dataset: TokenSets, measure: CosineBounded, context: Context) -> Search:
        return self.top_k(dataset, measure, Floors.at_threshold(dataset, measure), 0, context).main

    def top_k(
        self, dataset: TokenSets, measure: CosineBounded, floors: Floors, seeds: int, context: Context
    ) -> BestFirstSearch:
        indexed = dataset.sides()[0][1]
        least_dense = _DENSE_SHARE * (indexed.stop - indexed.start)
        size = _block_size(int((count_tokens(dataset, indexed) > least_dense).sum()))
        spans, lengths = _spans(dataset, size), dataset.lengths
        entries = max((int(lengths[span.first : span.stop].sum()) for span in spans), default=0)
        blocks = PerThread(lambda: _empty_block(len(dataset.keys) - dataset.singleton_tokens, entries, size))

        def least_sums(records: slice) -> Array:
            """For each record, the greatest sum that is too small."""
            sums = np.clip(measure.least_cosines(floors.scores[records]) * (_ONE * (1 - 1e-6)) - 1, 0, _NEVER)
            return np.where(floors.scores[records] == np.inf, _NEVER, sums).astype(np.uint16)

        def candidates(span: _Span) -> Iterator[CandidateBatch]:
            first, stop, start = span.first, span.stop, span.probes.start
            block, limits = blocks.value, aligned_zeros(size, np.uint16)
            distinct, dense, longest = _index_block(dataset, first, stop, block)
            limits[:] = _NEVER
            try:
                while start < span.probes.stop:
                    probes = slice(start, min(start + _PROBES_PER_CALL, span.probes.stop))
                    limits[: stop - first] = least_sums(slice(first, stop))
                    pairs = Pairs(*np.empty((2, PAIRS_PER_CALL + size + 1), np.uint32))
                    probe_limits = least_sums(probes)
                    start, count = _probe(
                        dataset, block, dense, longest, first, stop, limits, start, probe_limits, pairs
                    )
                    yield CandidateBatch(Pairs(pairs.left[:count], pairs.right[:count]), count, 0)
            finally:
                block.spans[block.tokens[:distinct]] = 0

        return BestFirstSearch(Search(spans, candidates), seed_search(dataset, seeds) if seeds else None)


def _block_size(dense: int) -> int:
    """The number of records in a block, chosen so that the rows of `dense` tokens fit with room to spare."""
    return min(max(1 << (_ROWS_BYTES // (3 * dense + 1)).bit_length(), _MIN_BLOCK), _MAX_BLOCK)


def _spans(dataset: TokenSets, size: int) -> list[_Span]:
    """The work items, the longest first, so that threads end together."""
    probing, indexed = dataset.sides()[0]
    spans: list[_Span] = []
    for first in range(indexed.start, indexed.stop, size)[::-1]:
        stop = min(first + size, indexed.stop)
        probes = range(min(probing.stop, stop))
        for start in probes[::_PROBES_PER_ITEM]:
            spans.append(_Span(first, stop, probes[start:][:_PROBES_PER_ITEM]))
    return spans


def _empty_block(vocabulary: int, entries: int, size: int) -> _Block:
    return _Block(
        spans=np.zeros((vocabulary, 2), np.int32),
        postings=np.empty(entries, np.uint32),
        rows=aligned_zeros(_ROWS_BYTES, np.uint8),
        sums=aligned_zeros(size, np.uint16),
        tokens=np.empty(min(vocabulary, entries), np.int32),
        weights=np.empty((_ROWS_BYTES // size, 3), np.int32),
    )


@helper
def _unit(dataset: TokenSets, entry: int, set_weight: float) -> float:
    """A weight's magnitude in its normalised record, raised to cover rounding. A set has only `set_weight`."""
    return min((abs(dataset.units[np.uint64(entry)]) if len(dataset.units) else set_weight) * (1 + 1e-6), 1.0)


@kernel
def _index_block(dataset: TokenSets, first: int, stop: int, block: _Block) -> tuple[int, int, float]:
    """Fill `block`, whose `spans` must be zero, with these records.

    It returns its distinct and its dense tokens, and the greatest length that a record has in the dense rows.
    """
    spans, distinct = block.spans, 0
    for record in range(first, stop):
        for rank in dataset.tokens[dataset.starts[record] : dataset.ends[record]]:
            token = rank - dataset.singleton_tokens
            if spans[token, 1] == 0:
                block.tokens[distinct], distinct = token, distinct + 1
            spans[token, 1] += 1
    least, dense = max(int((stop - first) * _DENSE_SHARE), 4), len(block.weights) + 1
    while dense > len(block.weights):
        least, dense = least + least // 8 + 1, 0
        for token in block.tokens[:distinct]:
            dense += spans[token, 1] >= least
    row = posted = 0
    for token in block.tokens[:distinct]:
        if spans[token, 1] >= least:
            spans[token, 0], spans[token, 1], row = row, -1, row + 1
        else:  # Its stop moves on as its postings are written.
            spans[token, 0], spans[token, 1], posted = posted, posted, posted + spans[token, 1]
    for at in range(0, dense * -(-(stop - first) // _STRETCH) * _STRETCH, _STRETCH):
        store(block.rows, at, splat(np.uint8(0), _STRETCH))
    longest = 1
    for record in range(first, stop):
        place, set_weight, squares = record - first, 1 / math.sqrt(dataset.sizes[record]), 0
        byte = place // _STRETCH * dense * _STRETCH + (place & 64) + 2 * (place & 31) + (place >> 5 & 1)
        for entry in range(dataset.starts[record], dataset.ends[record]):
            token = dataset.tokens[entry] - dataset.singleton_tokens
            weight = _unit(dataset, entry, set_weight)
            if spans[token, 1] < 0:
                code = max(math.ceil(weight * _ROW_SCALE), 1)
                block.rows[byte + spans[token, 0] * _STRETCH], squares = code, squares + code * code
            else:
                block.postings[spans[token, 1]] = math.ceil(weight * 0xFFFF) << 16 | place
                spans[token, 1] += 1
        longest = max(longest, squares)
    return distinct, dense, math.sqrt(longest)


@helper
def _add_postings(dataset: TokenSets, block: _Block, probe: int) -> tuple[int, int]:
    """Add a probe's rare tokens to the sums, and list its dense ones. Return the counts (postings, dense tokens)."""
    set_weight, posted, dense = 1 / math.sqrt(dataset.sizes[probe]), 0, 0
    for entry in range(dataset.starts[probe], dataset.ends[probe]):
        token = np.uint64(dataset.tokens[entry] - dataset.singleton_tokens)
        weight = _unit(dataset, entry, set_weight)
        start, stop = block.spans[token, 0], block.spans[token, 1]
        if stop < 0:
            block.weights[dense, 0], block.weights[dense, 1] = start * _STRETCH, math.ceil(weight * _FINE)
            dense += 1
            continue
        # A posting's low bits count as part of its weight here, which only raises the product.
        factor = np.uint64(math.ceil(weight * (_ONE + 1)))
        for at in range(np.uint64(start), np.uint64(stop)):
            posting = np.uint64(block.postings[at])
            product = np.uint16((posting * factor + np.uint64(0xFFFFFFFF)) >> np.uint64(32))
            block.sums[posting & np.uint64(0xFFFF)] += product
        posted += stop - start
    return posted, dense


@helper
def _round_weights(weights: Array, dense: int, longest: float) -> int:
    """Round a probe's `dense` weights up to bytes, and return the factor, over 2^16, that makes products into sums.

    Many small weights get a finer scale than `_PROBE_SCALE`: the finest at which their sum is sure to fit 16 bits.
    Otherwise the factor is 0, and the products are sums as they stand.
    """
    scale, squares, largest = float(_PROBE_SCALE), 1.0, 1
    if dense >= _MIN_RESCALED:
        for token in range(dense):
            squares, largest = squares + float(weights[token, 1]) ** 2, max(largest, weights[token, 1])
        fitting = (0xFFFF / longest - math.sqrt(dense)) / math.sqrt(squares)
        finest = _FINE * min(_PROBE_SCALE / largest, fitting)
        scale = 0.999 * finest if finest > 1.1 * scale else scale
    for token in range(dense):
        byte = max(math.ceil(weights[token, 1] * (scale / _FINE)), 1)
        weights[token, 1], weights[token, 2] = byte * 0x10001, byte * 0x1000100
    return 0 if scale == _PROBE_SCALE else math.ceil(0x10000 * _PROBE_SCALE / scale)


@helper
def _rescaled(products: Vector, factor: int) -> Vector:
    """Multiply the products by `factor` over 2^16, rounding up."""
    return multiply_high(products, splat(np.uint16(factor), 32)) + minimum(products, splat(np.uint16(1), 32))


@helper
def _excess(block: _Block, dense: Vector, limits: Array, at: int, limit: Vector) -> Vector:
    """A vector that is not zero where a sum is over the lower of the probe's `limit` and its partner's."""
    lower = minimum(load(limits, at, 32), limit)
    return maximum(load(block.sums, at, 32) + dense, lower) - lower


@helper
def _sweep(
    block: _Block,
    rows: int,
    dense: int,
    factor: int,
    limits: Array,
    probe_limit: int,
    places: range,
    partners: Array,
    count: int,
) -> int:
    """Add the dense rows, append each of the `places` whose sum is high enough to `partners`, and clear the sums."""
    limit, zeros = splat(np.uint16(probe_limit), 32), splat(np.uint16(0), 32)
    for at in range(places.start - places.start % _STRETCH, places.stop, _STRETCH):
        first = second = third = fourth = zeros
        for token in range(np.uint64(dense)):
            row = at * rows + block.weights[token, 0]
            even, odd = splat(block.weights[token, 1], 16), splat(block.weights[token, 2], 16)
            early, late = load(block.rows, row, 64), load(block.rows, row + 64, 64)
            first += convert(multiply_bytes(early, even), np.uint16)
            second += convert(multiply_bytes(early, odd), np.uint16)
            third += convert(multiply_bytes(late, even), np.uint16)
            fourth += convert(multiply_bytes(late, odd), np.uint16)
        if factor:
            first, second = _rescaled(first, factor), _rescaled(second, factor)
            third, fourth = _rescaled(third, factor), _rescaled(fourth, factor)
        first = _excess(block, first, limits, at, limit)
        second = _excess(block, second, limits, at + 32, limit)
        third = _excess(block, third, limits, at + 64, limit)
        fourth = _excess(block, fourth, limits, at + 96, limit)
        if any_bit(first | second | third | fourth):
            early_mask = less_mask(zeros, first) | less_mask(zeros, second) << np.uint64(32)
            count = _append(early_mask, at, places, partners, count)
            late_mask = less_mask(zeros, third) | less_mask(zeros, fourth) << np.uint64(32)
            count = _append(late_mask, at + 64, places, partners, count)
        store(block.sums, at, splat(np.uint16(0), _STRETCH))
    return count


@helper
def _append(mask: np.uint64, first: int, places: range, partners: Array, count: int) -> int:
    """Append the places that `mask` marks, counted from `first`, if they are in `places`. Return the new count."""
    while mask:
        place = first + lowest_bit(mask)
        partners[np.uint64(count)] = place
        count += (place >= places.start) & (place < places.stop)
        mask &= mask - np.uint64(1)
    return count


@helper
def _revisit(
    dataset: TokenSets,
    block: _Block,
    probe: int,
    limits: Array,
    probe_limit: int,
    start: int,
    partners: Array,
    count: int,
) -> int:
    """Do what `_sweep` does, but by walking the probe's postings again, which is quicker if they are few."""
    for rank in dataset.tokens[dataset.starts[probe] : dataset.ends[probe]]:
        token = np.uint64(rank - dataset.singleton_tokens)
        for at in range(block.spans[token, 0], block.spans[token, 1]):
            place = signed(block.postings[np.uint64(at)] & 0xFFFF)
            partners[np.uint64(count)] = place
            count += (block.sums[place] > min(limits[place], probe_limit)) & (place >= start)
            block.sums[place] = 0
    return count


@kernel
def _probe(
    dataset: TokenSets,
    block: _Block,
    rows: int,
    longest: float,
    first: int,
    stop: int,
    limits: Array,
    start: int,
    probe_limits: Array,
    pairs: Pairs,
) -> tuple[int, int]:
    """Write to `pairs` the candidates in the block of the probes from `start` on, which have `probe_limits`.

    The block has the records `first` to `stop`, and `rows` dense rows, in which no record is longer than `longest`.
    A probe inside it meets only the later records. It returns the next probe and the number of pairs.
    """
    probe, count = start, 0
    while probe < start + len(probe_limits) and count < PAIRS_PER_CALL:
        places = range(max(probe + 1 - first, 0), stop - first)
        before, limit = count, probe_limits[probe - start]
        if dataset.ends[probe] - dataset.starts[probe] > _MAX_SUMMED:
            for place in places:
                pairs.right[count], count = place, count + 1
        else:
            posted, dense = _add_postings(dataset, block, probe)
            if dense == 0 and 32 * posted < stop - first:
                count = _revisit(dataset, block, probe, limits, limit, places.start, pairs.right, count)
            else:
                factor = _round_weights(block.weights, dense, longest)
                count = _sweep(block, rows, dense, factor, limits, limit, places, pairs.right, count)
                for at in range(0, places.start - places.start % _STRETCH, _STRETCH):
                    store(block.sums, at, splat(np.uint16(0), _STRETCH))
        for pair in range(before, count):
            pairs.left[pair], pairs.right[pair] = probe, pairs.right[pair] + first
        probe += 1
    return probe, count
