"""Exact search for cosine through an inverted index, with the norm bound of L2AP (Anastasiu and Karypis).

A record is indexed, rarest token first, until the length of its remainder is under the threshold; the
first rank that it leaves out is its boundary. Records are ordered by boundary, so a probe meets only
partners whose indexed tokens lie in its own prefix. It sums their dot products there, and bounds the
rest by the product of the two lengths past the partner's boundary.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.base import Measure
from lshjoin.measures.weighted import WeightedMeasure, shared_masses
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch, Search, resume
from lshjoin.methods.exact import has_few_tokens
from lshjoin.methods.tokens.postings import Postings, ProbeSpan, empty_postings, probe_spans, skip_to
from lshjoin.methods.tokens.prefix_index import PrefixIndex
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import less_mask, load, lowest_bit, prefetch, splat, store
from lshjoin.runtime.threads import PerThread, split_by_work

_LANES = 64
_SWEEP_RATIO = 16  # sweeping this many sums costs about as much as revisiting one posting
_FLOAT32_STEP = 1.2e-7  # bounds the error that one term adds to a float32 sum of at most 1


class Prefixes(NamedTuple):
    """For each record, where its indexed prefix ends and how much of the record lies beyond it."""

    lengths: Array  # int64: the shared tokens that are indexed
    boundaries: Array  # int64: one past the last rank that is indexed
    remainders: Array  # float32: the length of the tokens that are not
    masses: Array  # float64: the squared length of all the shared tokens


class _Index(NamedTuple):
    postings: Postings
    posted_weights: Array  # float32, beside each posting
    prefixes: Prefixes
    positions: Array  # uint32: each record's position in the caller's dataset
    first: Array  # int64, by record: its partners are the records from `first`
    stop: Array  # int64: to `stop`


class _Scratch(NamedTuple):
    cursors: Array  # int64, two for each shared token: its first posting of a partner, and one past its last
    sums: Array  # float32, by record; zero between probes
    reached: Array  # int64: the record that the cursors have been moved up to
    tails: Array  # float32: the probe's length from each of its tokens on


@dataclass(frozen=True)
class CosineIndex(PrefixIndex[WeightedMeasure]):
    """An index of each record's rarest tokens, up to where the rest is no longer than `slack` times the threshold.

    A lower `slack` indexes more tokens, and bounds the pairs more tightly.
    """

    slack: float

    cost_model = "cosine index"
    posting_bytes, cursor_bytes = 8, 16
    filters_by_prefix = True

    @classmethod
    def variants(cls) -> Sequence[Self]:
        return cls(0.98), cls(0.9), cls(0.75)

    @classmethod
    def for_small_job(cls, dataset: TokenSets, measure: Measure) -> Self | None:
        return cls(0.9) if has_few_tokens(dataset) else None

    def prefix_lengths(self, dataset: TokenSets, measure: WeightedMeasure) -> Array:
        return self._prefixes(dataset, measure).lengths

    def _prefixes(self, dataset: TokenSets, measure: WeightedMeasure) -> Prefixes:
        lengths, boundaries = np.empty((2, dataset.records), np.int64)
        remainders = np.empty(dataset.records, np.float32)
        prefixes = Prefixes(lengths, boundaries, remainders, shared_masses(dataset))
        for span in split_by_work(dataset.sizes):
            _cut(dataset, (self.slack * measure.filter_threshold) ** 2, *span, prefixes)
        return prefixes

    def search(self, dataset: TokenSets, measure: WeightedMeasure, context: Context) -> Search:
        prefixes = self._prefixes(dataset, measure)
        order = np.concatenate(
            [side.start + np.argsort(prefixes.boundaries[side], kind="stable") for side, _ in dataset.sides()]
        )
        dataset, prefixes = dataset.take(order), Prefixes(*(column[order] for column in prefixes))
        postings = empty_postings(dataset, prefixes.lengths)
        index = _Index(
            postings,
            np.empty(len(postings.records), np.float32),
            prefixes._replace(remainders=np.pad(prefixes.remainders, (0, _LANES))),
            order.astype(np.uint32),
            *dataset.partners_before(prefixes.boundaries),
        )
        cursors = postings.starts.copy()
        for span in split_by_work(prefixes.lengths):
            _fill(dataset, *span, cursors, index)
        longest, threshold = int(prefixes.lengths.max(initial=0)), measure.filter_threshold
        scratch = PerThread(
            lambda: [
                _Scratch(
                    np.repeat(postings.starts, 2),
                    np.zeros(dataset.records + _LANES, np.float32),
                    np.zeros(1, np.int64),
                    np.empty(longest + 1, np.float32),
                )
                for _ in dataset.sides()
            ]
        )

        def candidates(span: ProbeSpan) -> Iterator[CandidateBatch]:
            side, start, stop = span
            state = scratch.value[side]
            if start < state.reached[0]:  # cursors only move forward
                state.cursors[:] = np.repeat(postings.starts, 2)
            state.reached[0] = stop

            def probe(start: int, pairs: Pairs) -> tuple[int, int, int]:
                return _probe(dataset, index, threshold, start, stop, state, pairs)

            return resume(probe, start, stop, dataset.records)

        return Search(probe_spans(dataset), candidates)


@kernel
def _cut(dataset: TokenSets, most_left: float, start: int, stop: int, prefixes: Prefixes) -> None:
    """Write `prefixes` for the records `start` to `stop`, leaving each a mass of at most `most_left`."""
    for record in range(start, stop):
        entry, mass = dataset.starts[record], prefixes.masses[record]
        while entry < dataset.ends[record] and mass > most_left:
            mass -= np.float64(dataset.units[entry]) ** 2
            entry += 1
        prefixes.lengths[record] = entry - dataset.starts[record]
        prefixes.boundaries[record] = dataset.tokens[entry - 1] + 1 if entry > dataset.starts[record] else 0
        prefixes.remainders[record] = math.sqrt(max(mass, 0.0)) if entry < dataset.ends[record] else 0.0


@kernel
def _fill(dataset: TokenSets, start: int, stop: int, cursors: Array, index: _Index) -> None:
    """Post the prefixes of the records `start` to `stop` in `index`, at `cursors`, and advance those."""
    for record in range(start, stop):
        for entry in range(dataset.starts[record], dataset.starts[record] + index.prefixes.lengths[record]):
            token = np.uint64(dataset.tokens[entry] - dataset.singleton_tokens)
            place = np.uint64(cursors[token])
            index.postings.records[place], index.posted_weights[place] = record, dataset.units[entry]
            cursors[token] += 1


@kernel
def _probe(
    dataset: TokenSets,
    index: _Index,
    threshold: float,
    start: int,
    stop: int,
    scratch: _Scratch,
    pairs: Pairs,
) -> tuple[int, int, int]:
    """Write to `pairs` the partners of the records from `start` on that pass the norm bound of L2AP.

    Records must be in order of their boundaries, and probes must ascend, since the cursors of `scratch` only move
    forward. `scratch.sums` is zero before and after. It returns what `resume` expects.
    """
    count = steps = 0
    record = start
    while record < stop and count < PAIRS_PER_CALL and steps < STEPS_PER_CALL:
        prefetch(dataset.tokens, dataset.starts[min(record + 2, stop - 1)])
        prefetch(dataset.units, dataset.starts[min(record + 2, stop - 1)])
        following = min(record + 1, stop - 1)
        for token in dataset.tokens[dataset.starts[following] :][: index.prefixes.lengths[following]]:
            prefetch(scratch.cursors, 2 * (token - dataset.singleton_tokens))
        entries = slice(dataset.starts[record], dataset.starts[record] + index.prefixes.lengths[record])
        tokens, first, last = dataset.tokens[entries], index.first[record], index.stop[record]
        visited = _accumulate(dataset, index, record, tokens, dataset.units[entries], scratch)
        floor = np.float32(threshold - _FLOAT32_STEP * (len(tokens) + 4))
        found = count
        if visited * _SWEEP_RATIO > last - first or floor <= index.prefixes.remainders[record]:
            count = _sweep(index, tokens, first, last, floor, scratch, pairs.right, count)
            steps += visited + (last - first) // _SWEEP_RATIO
        else:
            count = _revisit(dataset, index, tokens, floor, scratch, pairs.right, count)
            steps += 2 * visited
        for pair in range(found, count):
            pairs.left[pair], pairs.right[pair] = index.positions[record], index.positions[pairs.right[pair]]
        record += 1
    return record, count, steps


@helper
def _accumulate(
    dataset: TokenSets, index: _Index, record: int, tokens: Array, weights: Array, scratch: _Scratch
) -> int:
    """Add the probe's products to `scratch.sums`, and write its `tails`. Returns the postings visited."""
    posted, sums = index.postings.records, scratch.sums
    for token in tokens:
        prefetch(posted, scratch.cursors[np.uint64(2 * (token - dataset.singleton_tokens))])
        prefetch(index.posted_weights, scratch.cursors[np.uint64(2 * (token - dataset.singleton_tokens))])
    mass, visited = index.prefixes.masses[record], 0
    for position in range(len(tokens)):
        weight, token = weights[position], tokens[position] - dataset.singleton_tokens
        scratch.tails[position] = math.sqrt(max(mass, 0.0))
        mass -= np.float64(weight) ** 2
        begin = skip_to(posted, scratch.cursors, 2 * token, index.first[record])
        end = skip_to(posted, scratch.cursors, 2 * token + 1, index.stop[record])
        for place in range(begin, end):
            sums[posted[place]] += weight * index.posted_weights[place]
        visited += signed(end - begin)
    scratch.tails[len(tokens)] = index.prefixes.remainders[record]
    return visited


@helper
def _sweep(
    index: _Index,
    tokens: Array,
    first: int,
    last: int,
    floor: np.float32,
    scratch: _Scratch,
    found: Array,
    count: int,
) -> int:
    """Test and clear every sum in the range, a vector at a time; append the partners that pass."""
    position = 0
    for start in range(first, last, _LANES):
        # The lowest boundary among these partners gives a tail that is long enough for all of them.
        while position < len(tokens) and tokens[position] < index.prefixes.boundaries[start]:
            position += 1
        rest = load(index.prefixes.remainders, start, _LANES) * splat(scratch.tails[position], _LANES)
        passing = less_mask(splat(floor, _LANES), load(scratch.sums, start, _LANES) + rest)
        store(scratch.sums, start, splat(np.float32(0), _LANES))
        while passing:
            partner = start + lowest_bit(passing)
            found[np.uint64(count)] = partner
            count += partner < last
            passing &= passing - np.uint64(1)
    return count


@helper
def _revisit(
    dataset: TokenSets,
    index: _Index,
    tokens: Array,
    floor: np.float32,
    scratch: _Scratch,
    found: Array,
    count: int,
) -> int:
    """Test and clear only the sums that the probe's postings touched; append the partners that pass."""
    # A partner is tested where it is first met, and the later tokens bound it more tightly.
    for position in range(len(tokens) - 1, -1, -1):
        # A partner that holds this token has its boundary past it, and so meets no longer a tail than the next.
        token, longest = tokens[position], scratch.tails[position + 1]
        cursor = 2 * (token - dataset.singleton_tokens)
        for place in range(scratch.cursors[cursor], scratch.cursors[cursor + 1]):
            partner = index.postings.records[np.uint64(place)]
            total, remainder = scratch.sums[partner], index.prefixes.remainders[partner]
            scratch.sums[partner] = 0
            # A sum of zero was tested before, or cannot pass: a remainder is under the threshold.
            if total + remainder * longest > floor and total != 0:
                tail = scratch.tails[_count_below(tokens, index.prefixes.boundaries[partner])]
                found[np.uint64(count)] = partner
                count += total + remainder * tail > floor
    return count


@helper
def _count_below(ascending: Array, value: int) -> int:
    """The number of items under `value` in a non-empty sorted array, by a binary search without branches."""
    low, span = 0, len(ascending)
    while span > 1:
        half = span >> 1
        low += half * (ascending[np.uint64(low + half - 1)] < value)
        span -= half
    return low + (ascending[np.uint64(low)] < value)
