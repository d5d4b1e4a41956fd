"""Exact search for sets through an inverted index of their rarest tokens.

This is AllPairs (Bayardo, Ma and Srikant) with longer prefixes that must share several tokens (Wang,
Li and Feng) and a bitmap beside each posting (Sandes, Teodoro and Melo). If a pair overlaps in `o`
tokens, its `j`-th common token has `o - j` more behind it in both records, which bounds its position.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.overlap import (
    OverlapRule,
    SetMeasure,
    required_overlap,
    scaled_requirement,
    smallest_partners,
)
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch, Search, resume
from lshjoin.methods.tokens.postings import Postings, ProbeSpan, empty_postings, probe_spans, skip_to
from lshjoin.methods.tokens.prefix_index import PrefixIndex
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import popcount, prefetch
from lshjoin.runtime.threads import PerThread, split_by_work

_MAX_HITS = 250
_BITMAP_LIMIT = 26  # unrelated 64-bit bitmaps differ in about 32 bits: a higher limit rejects too few


class _Index(NamedTuple):
    postings: Postings
    posted_bitmaps: Array  # uint64, beside each posting
    bitmaps: Array  # uint64, by record
    first: Array  # int64, by record: its partners are the records from `first`
    stop: Array  # int64: to `stop`
    hits: Array  # int64, by record: the tokens that its prefix must share with a partner's
    size_starts: Array  # int64, by record: the first record of its side and size


class _Scratch(NamedTuple):
    cursors: Array  # int64, by shared token
    counters: Array  # uint16, by record: `base` plus its hits; anything lower stands for none
    state: Array  # int64: the counters' base, and the first partner that the cursors were moved to


@dataclass(frozen=True)
class SetIndex(PrefixIndex[SetMeasure]):
    """A pair is proposed when its prefixes share `hits + size * hits_per_token` tokens."""

    hits: int
    hits_per_token: float

    cost_model = "set index"
    filters_by_prefix = True
    posting_bytes, cursor_bytes = 12, 8

    @classmethod
    def variants(cls) -> Sequence[Self]:
        return cls(1, 0), cls(2, 0.02), cls(3, 0.06)

    def prefix_lengths(self, dataset: TokenSets, measure: SetMeasure) -> Array:
        """How many of each record's shared tokens are indexed: enough for any partner that is no smaller."""
        lengths = dataset.lengths
        for side, (records, _) in enumerate(dataset.sides()):
            sizes = dataset.sizes[records]
            required = required_overlap(measure.rule(dataset, left_is_larger=side == 1), sizes, sizes)
            spare = lengths[records] - required
            lengths[records] = np.where(spare < 0, 0, spare + np.minimum(self._hits(sizes), required))
        return lengths

    def search(self, dataset: TokenSets, measure: SetMeasure, context: Context) -> Search:
        rules = [measure.rule(dataset, left_is_larger=side == 0) for side in (0, 1)]
        index = self._build(dataset, measure, rules)
        starts = index.postings.starts
        scratch = PerThread(
            lambda: _Scratch(starts.copy(), np.zeros(dataset.records, np.uint16), np.zeros(2, np.int64))
        )

        def candidates(span: ProbeSpan) -> Iterator[CandidateBatch]:
            side, start, stop = span
            local = scratch.value
            if index.first[start] < local.state[1]:  # cursors only move forward
                local.cursors[:] = starts
            local.state[1] = index.first[stop - 1]

            def probe(start: int, pairs: Pairs) -> tuple[int, int, int]:
                return _probe(dataset, index, rules[side], start, stop, local, pairs)

            return resume(probe, start, stop, dataset.records)

        return Search(probe_spans(dataset), candidates)

    def _hits(self, sizes: Array) -> Array:
        return np.minimum(self.hits + (sizes * self.hits_per_token).astype(np.int64), _MAX_HITS)

    def _build(self, dataset: TokenSets, measure: SetMeasure, rules: list[OverlapRule]) -> _Index:
        smallest, hits, size_starts = np.empty((3, dataset.records), np.int64)
        for rule, (side, _) in zip(rules, dataset.sides(), strict=False):
            sizes = dataset.sizes[side]
            smallest[side] = smallest_partners(rule, dataset, side)
            hits[side] = np.minimum(self._hits(smallest[side]), required_overlap(rule, smallest[side], sizes))
            is_new = np.diff(sizes, prepend=0) > 0
            size_starts[side] = side.start + np.maximum.accumulate(np.arange(len(sizes)) * is_new)
        prefixes = self.prefix_lengths(dataset, measure)
        postings = empty_postings(dataset, prefixes)
        index = _Index(
            postings,
            np.empty(len(postings.records), np.uint64),
            np.empty(dataset.records, np.uint64),
            *dataset.partners_before(dataset.sizes, smallest),
            hits,
            size_starts,
        )
        cursors = postings.starts.copy()
        for span in split_by_work(dataset.sizes):
            _fill(dataset, prefixes, *span, cursors, index)
        return index


@kernel
def _fill(dataset: TokenSets, prefixes: Array, start: int, stop: int, cursors: Array, index: _Index) -> None:
    """Write the bitmaps of the records `start` to `stop`, and post them at `cursors`."""
    for record in range(start, stop):
        tokens = dataset.tokens[dataset.starts[record] : dataset.ends[record]]
        bitmap = np.uint64(0)
        for token in tokens:
            bitmap ^= np.uint64(1) << np.uint64(token & 63)
        index.bitmaps[record] = bitmap
        for token in tokens[: prefixes[record]]:
            place = cursors[token - dataset.singleton_tokens]
            index.postings.records[place], index.posted_bitmaps[place] = record, bitmap
            cursors[token - dataset.singleton_tokens] = place + 1


@helper
def _most_difference(rule: OverlapRule, size: int, length: int, partner_size: int) -> int:
    """The most shared tokens, times `rule.scale`, that only one record of a passing pair can hold."""
    return (length + partner_size) * rule.scale - 2 * scaled_requirement(rule, partner_size, size)


@kernel
def _probe(
    dataset: TokenSets,
    index: _Index,
    rule: OverlapRule,
    start: int,
    stop: int,
    scratch: _Scratch,
    pairs: Pairs,
) -> tuple[int, int, int]:
    """Write to `pairs` the smaller partners of the records from `start` on, by the prefix filter of AllPairs.

    Records must be in order of size, and probes must ascend, since the cursors only move forward. It updates all of
    `scratch`, and returns what `resume` expects.
    """
    posted, counters, base = index.postings.records, scratch.counters, scratch.state[0]
    count = steps = 0
    record = start
    while record < stop and count < PAIRS_PER_CALL and steps < STEPS_PER_CALL:
        first, last, hits = index.first[record], index.stop[record], index.hits[record]
        size, bitmap = dataset.sizes[record], index.bitmaps[record]
        tokens = dataset.tokens[dataset.starts[record] : dataset.ends[record]]
        record += 1
        if first >= last:
            continue
        if base + hits > 0xFFFF:
            base = 0
            for partner in range(len(counters)):
                counters[partner] = 0
        with_smallest = _most_difference(rule, size, len(tokens), dataset.sizes[first])
        with_largest = _most_difference(rule, size, len(tokens), dataset.sizes[last - 1])
        limit = max(with_smallest, with_largest) // rule.scale
        least_overlap = -(-scaled_requirement(rule, dataset.sizes[first], size) // rule.scale)
        prefix = tokens[: max(len(tokens) - least_overlap + hits, 0)]
        for token in prefix:
            prefetch(posted, scratch.cursors[token - dataset.singleton_tokens])
        found = count
        for position in range(len(prefix)):
            # The later the token, the less overlap can still follow, and the smaller a partner must be.
            reach = (len(tokens) - position + hits - 1) * rule.scale
            while scaled_requirement(rule, dataset.sizes[last - 1], size) > reach:
                last = index.size_starts[last - 1]
            shared_token = prefix[position] - dataset.singleton_tokens
            place = begin = skip_to(posted, scratch.cursors, shared_token, first)
            while posted[place] < last:
                if limit > _BITMAP_LIMIT or popcount(index.posted_bitmaps[place] ^ bitmap) <= limit:
                    partner = posted[place]
                    seen = max(signed(counters[partner]), base) + 1
                    counters[partner] = min(seen, base + hits)
                    pairs.right[np.uint64(count)] = partner
                    count += seen == base + hits
                place += np.uint64(1)
            steps += signed(place - begin)
        base += hits
        reached, count = count, found
        for pair in range(found, reached):
            partner = pairs.right[pair]
            difference = popcount(index.bitmaps[partner] ^ bitmap) * rule.scale
            pairs.left[count], pairs.right[count] = record - 1, partner
            count += difference <= _most_difference(rule, size, len(tokens), dataset.sizes[partner])
    scratch.state[0] = base
    return record, count, steps
