"""Exact search by the rarest token that two records have in common.

Each record's tokens before that one are in it alone, and a similar pair can afford only so much of those. A
posting notes how much of its record comes before it, and each list is in order of that, so a probe reads only
the head of a list. This serves every measure of sparse records, and needs nothing of the probes in advance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from lshjoin.data.batch import offsets_of
from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.measures.abilities import SHARE_OF_MASS, SHARE_OF_TOKENS, TokenMeasure
from lshjoin.measures.base import SLACK
from lshjoin.measures.distances import value_at
from lshjoin.measures.row_kernels import raised
from lshjoin.methods.base import PAIRS_PER_CALL, STEPS_PER_CALL, CandidateBatch, Search, resume
from lshjoin.methods.exact import has_few_tokens
from lshjoin.methods.tokens.postings import ProbeSpan, probe_spans
from lshjoin.methods.tokens.prefix_index import PrefixIndex
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel, read_only, signed
from lshjoin.runtime.simd import popcount, prefetch
from lshjoin.runtime.threads import PerThread, split_by_work

_LEVELS = 255
_SHORT_LIST = 24


class InvertedIndex(NamedTuple):
    """A list of postings for each shared token, in order of their levels.

    The postings of token `t` lie from `starts[t]` to `starts[t + 1]`.
    """

    starts: Array  # int64, by `token - dataset.singleton_tokens`
    levels: Array  # uint8: what comes before the token in its record, in 255ths of the most that may
    records: Array  # uint32
    bitmaps: Array  # uint64: of the record's shared tokens


class Prefixes(NamedTuple):
    """The prefix of each record, with how much of the record comes before each of its tokens.

    The tokens `offsets[r]` to `offsets[r + 1]` may be the first that record `r` has in common with a partner.
    """

    offsets: Array  # int64
    tokens: Array  # int64: `token - dataset.singleton_tokens`
    before: Array  # float64
    bitmaps: Array  # uint64, by record


class Probes(NamedTuple):
    """The records to be looked up in an `InvertedIndex`.

    Probe `p` reads the lists `offsets[p]` to `offsets[p + 1]`, each up to its level.
    """

    offsets: Array  # int64
    starts: Array  # int64
    stops: Array  # int64
    levels: Array  # int64
    bitmaps: Array  # uint64, by probe
    limits: Array  # int64, by probe: the most bits in which a partner's bitmap may differ


def most_before(measure: TokenMeasure) -> float:
    """The most of a right record that can come before its first common token with any partner."""
    return max(float(measure.prefix_allowance(np.zeros(1))[0]), 1e-300)


def list_prefixes(dataset: TokenSets, measure: TokenMeasure) -> Prefixes:
    """List the tokens of each record that may be the first that it has in common with a partner."""
    offsets, bitmaps = np.zeros(dataset.records + 1, np.int64), np.empty(dataset.records, np.uint64)
    prefixes = Prefixes(offsets, np.empty(0, np.int64), np.empty(0), bitmaps)
    for _ in range(2):  # once to count, and once to write
        prefixes = prefixes._replace(tokens=np.empty(offsets[-1], np.int64), before=np.empty(offsets[-1]))
        for span in split_by_work(dataset.sizes, 1 << 24):
            _list_prefixes(dataset, measure.prefix_counting, most_before(measure), *span, prefixes)
    return prefixes


def build_lists(dataset: TokenSets, measure: TokenMeasure) -> InvertedIndex:
    """Build the inverted index of the records' prefixes."""
    offsets, tokens, before, bitmaps = list_prefixes(dataset, measure)
    levels = (before / most_before(measure) * _LEVELS).astype(np.uint8)
    del before
    starts = offsets_of(np.bincount(tokens, minlength=len(dataset.keys) - dataset.singleton_tokens))
    entries, cursors = np.empty(len(tokens), np.uint64), starts.copy()
    for span in split_by_work(np.diff(offsets), 1 << 22):
        _post(offsets, tokens, levels, *span, cursors, entries)
    del tokens
    lists = InvertedIndex(starts, levels, np.empty(len(levels), np.uint32), np.empty(len(levels), np.uint64))
    for span in split_by_work(np.diff(starts) + 1, 1 << 22):
        _order_by_level(entries, bitmaps, *span, np.empty(_LEVELS + 1, np.int64), lists)
    return lists


def probe_levels(measure: TokenMeasure, indexed_before: float, before: Array) -> Array:
    """The last level to read of a list, given how much of the probe is `before` its token. Negative means none."""
    shares = np.clip(measure.prefix_allowance(before) / indexed_before, -1, 1)
    return np.asarray(np.floor(shares * _LEVELS + SLACK), np.int64)


def make_probes(
    dataset: TokenSets, measure: TokenMeasure, indexed_before: float, prefixes: Prefixes, spans: Array
) -> Probes:
    """Turn the records' `prefixes` into probes of an index.

    `spans` has the start and the stop of each prefix token's list. `indexed_before` is the `most_before` of the
    measure that the index was built for.
    """
    levels = probe_levels(measure, indexed_before, prefixes.before)
    starts, stops = np.ascontiguousarray(spans.T)
    stops = np.asarray(np.where(levels < 0, starts, stops))
    singletons = dataset.sizes - dataset.lengths
    limits = np.minimum(measure.max_differing_tokens(dataset.sizes) - singletons, 64).astype(np.int64)
    return Probes(prefixes.offsets, starts, stops, levels, prefixes.bitmaps, limits)


def probe_lists(
    lists: InvertedIndex, probes: Probes, start: int, stop: int, is_self_join: bool, seen: Array
) -> Iterator[CandidateBatch]:
    """Yield the candidates of the probes `start` to `stop`. `seen` is a zeroed uint32 for each indexed record."""
    views = InvertedIndex(*map(read_only, lists))

    def probe(start: int, pairs: Pairs) -> tuple[int, int, int]:
        return _probe(views, probes, start, stop, is_self_join, seen, pairs)

    return resume(probe, start, stop, len(seen))


@dataclass(frozen=True)
class PositionalPrefixIndex(PrefixIndex[TokenMeasure]):
    """The search by each pair's rarest common token. A join uses it for distances, which have no quicker index."""

    cost_model = "first token"
    posting_bytes, cursor_bytes = 96, 0  # Most of this is the probes, while they are made.

    @classmethod
    def variants(cls) -> Sequence[Self]:
        return (cls(),)

    @classmethod
    def for_small_job(cls, dataset: TokenSets, measure: TokenMeasure) -> Self | None:
        return cls() if has_few_tokens(dataset) else None

    def prefix_lengths(self, dataset: TokenSets, measure: TokenMeasure) -> Array:
        return np.diff(list_prefixes(dataset, measure).offsets)

    def search(self, dataset: TokenSets, measure: TokenMeasure, context: Context) -> Search:
        left, right = (dataset.take(np.arange(side.start, side.stop)) for side in dataset.sides()[0])
        lists, prefixes = build_lists(right, measure), list_prefixes(left, measure)
        spans = lists.starts[prefixes.tokens[:, None] + np.arange(2)]
        probes = make_probes(left, measure, most_before(measure), prefixes, spans)
        seen = PerThread(lambda: np.zeros(right.records, np.uint32))
        shift = np.uint32(max(dataset.right_start, 0))

        def candidates(span: ProbeSpan) -> Iterator[CandidateBatch]:
            for found in probe_lists(lists, probes, span.start, span.stop, not dataset.two_sided, seen.value):
                yield found._replace(pairs=Pairs(found.pairs.left, found.pairs.right + shift))

        return Search([span for span in probe_spans(dataset) if span.side == 0], candidates)


@helper
def _amount(dataset: TokenSets, entry: int, size: int, counting: float) -> float:
    """How much one token adds to its record's `before`. `counting` is one of the shares, or a power of the value."""
    if counting == SHARE_OF_TOKENS:
        return 1 / size
    if counting == SHARE_OF_MASS:
        return float(np.float64(dataset.units[entry]) ** 2)
    return raised(value_at(dataset, entry), counting)


@kernel
def _list_prefixes(
    dataset: TokenSets, counting: float, most: float, start: int, stop: int, prefixes: Prefixes
) -> None:
    """Write the offsets of `prefixes`, and also its other arrays if `prefixes.tokens` has been allocated."""
    for record in range(start, stop):
        count, size, before = prefixes.offsets[record], dataset.sizes[record], 0.0
        for entry in range(dataset.ends[record] - size, dataset.ends[record]):
            if before > most:
                break
            if entry >= dataset.starts[record]:
                if len(prefixes.tokens):
                    prefixes.tokens[count] = dataset.tokens[entry] - dataset.singleton_tokens
                    prefixes.before[count] = before
                count += 1
            before += _amount(dataset, entry, size, counting)
        prefixes.offsets[record + 1], bitmap = count, np.uint64(0)
        end = dataset.ends[record] if len(prefixes.tokens) else 0
        for token in dataset.tokens[dataset.starts[record] : end]:
            bitmap ^= np.uint64(1) << np.uint64(token - dataset.singleton_tokens & 63)
        prefixes.bitmaps[record] = bitmap


@kernel
def _post(
    offsets: Array, tokens: Array, levels: Array, start: int, stop: int, cursors: Array, entries: Array
) -> None:
    """Append `level << 32 | record` to the list of each prefix token."""
    for record in range(start, stop):
        for entry in range(offsets[record], offsets[record + 1]):
            prefetch(entries, cursors[tokens[min(entry + 16, len(tokens) - 1)]])
            entries[cursors[tokens[entry]]] = np.uint64(levels[entry]) << np.uint64(32) | np.uint64(record)
            cursors[tokens[entry]] += 1


@helper
def _sort_short(entries: Array) -> None:
    for end in range(1, len(entries)):
        entry, place = entries[end], end
        while place and entries[place - 1] > entry:
            entries[place] = entries[place - 1]
            place -= 1
        entries[place] = entry


@kernel
def _order_by_level(
    entries: Array, bitmaps: Array, start: int, stop: int, places: Array, lists: InvertedIndex
) -> None:
    """Fill the lists of the tokens `start` to `stop`: a counting sort of each, unless it is short."""
    for token in range(start, stop):
        first, postings = lists.starts[token], entries[lists.starts[token] : lists.starts[token + 1]]
        is_short = len(postings) < _SHORT_LIST
        if is_short:
            _sort_short(postings)
        else:
            for level in range(len(places)):
                places[level] = 0
            for entry in postings:
                places[entry >> np.uint64(32)] += 1
            total = 0
            for level in range(len(places)):
                places[level], total = total, total + places[level]
        for number in range(len(postings)):
            prefetch(bitmaps, np.uint32(entries[min(first + number + 16, len(entries) - 1)]))
            level, record = postings[number] >> np.uint64(32), np.uint32(postings[number])
            place = first + (number if is_short else places[level])
            places[level] += 1
            lists.levels[place], lists.records[place], lists.bitmaps[place] = level, record, bitmaps[record]


@kernel
def _probe(
    lists: InvertedIndex, probes: Probes, start: int, stop: int, is_self_join: bool, seen: Array, pairs: Pairs
) -> tuple[int, int, int]:
    """Write to `pairs` the partners of the probes from `start` on: in a self-join, only the earlier records.

    Each list must be in order of level. `seen` is zero before and after. It returns what `resume` expects.
    """
    count = steps = 0
    probe = start
    while probe < stop and count < PAIRS_PER_CALL and steps < STEPS_PER_CALL:
        bitmap = probes.bitmaps[probe]
        limit = probes.limits[probe]
        beyond = probe if is_self_join else len(seen)
        for entry in range(probes.offsets[probe], probes.offsets[probe + 1]):
            ahead = probes.starts[min(entry + 3, len(probes.starts) - 1)]
            prefetch(lists.levels, ahead)
            prefetch(lists.bitmaps, ahead)
            place = np.uint64(probes.starts[entry])
            end = np.uint64(probes.stops[entry])
            level = probes.levels[entry]
            while place < end and lists.levels[place] <= level:
                if popcount(lists.bitmaps[place] ^ bitmap) <= limit:
                    partner = lists.records[place]
                    if partner < beyond and seen[partner] != probe + 1:
                        seen[partner], pairs.left[count], pairs.right[count] = probe + 1, probe, partner
                        count += 1
                place += np.uint64(1)
            steps += signed(place) - probes.starts[entry]
        probe += 1
    # A work item that is run again must not meet its own marks.
    for partner in pairs.right[:count]:
        seen[partner] = 0
    return probe, count, steps
