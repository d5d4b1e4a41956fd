"""Ranking tokens from rare to frequent, and sorting each record by rank."""

import math
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import NumberedTokens
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.simd import load, prefetch, splat, store
from lshjoin.runtime.threads import split_by_work

_COUNTING_LIMIT = 160  # past this length, radix sort beats counting the smaller ranks
_LANES = 16
_STEP = 1 << 24


class Ranking(NamedTuple):
    """An order of the tokens from rare to frequent."""

    ranks: Array  # uint32, by token
    keys: Array  # uint64 content keys, by rank
    singleton_tokens: int  # tokens of a rank below this are in no two records that may pair


class SortedRecords(NamedTuple):
    """Records laid end to end, each with its singleton tokens first and then its shared ones by rank."""

    starts: Array  # This is where each record's shared tokens start.
    ends: Array
    ranks: Array
    weights: Array


def token_frequencies(records: NumberedTokens, right_start: int | None) -> Array:
    """How many records hold each token: a row for the left side, and one for the right if there is one."""
    middle = [] if right_start is None else [records.offsets[right_start]]
    sides = np.split(records.tokens, middle)
    counts = np.zeros((len(sides), len(records.keys)), np.uint32)
    for side, tokens in enumerate(sides):
        for start in range(0, len(tokens), _STEP):
            _count(tokens[start : start + _STEP], counts[side])
    return counts


def rank_tokens(keys: Array, frequencies: Array) -> Ranking:
    """Order tokens by the number of pairs that they occur in."""
    ranks, ranked_keys = np.empty(len(keys), np.uint32), np.empty_like(keys)
    places = np.zeros(int(frequencies.max(initial=0)) + 2, np.int64)
    return Ranking(ranks, ranked_keys, _rank(keys, frequencies, places, ranks, ranked_keys))


def sort_records(
    records: NumberedTokens, weights: Array, ranking: Ranking, order: Array, context: Context
) -> SortedRecords:
    """Copy the records in this `order`, with the tokens of each replaced by their ranks and sorted."""
    sources = records.offsets[order]
    sizes = records.offsets[order + 1] - sources
    ends = np.cumsum(sizes)
    starts = np.empty_like(ends)
    ranks = np.empty(len(records.tokens), np.uint32)
    moved = np.empty_like(weights)

    def sort(span: tuple[int, int]) -> None:
        part = slice(*span)
        scratch = np.empty((4, max(int(sizes[part].max()) + _LANES, 256)), np.uint32)
        source = (records.tokens, weights, ranking.ranks, sources[part], sizes[part])
        _sort_records(*source, ranking.singleton_tokens, ends[part], scratch, starts[part], ranks, moved)

    context.each(sort, split_by_work(sizes))
    return SortedRecords(starts, ends, ranks, moved)


@kernel
def _count(tokens: Array, counts: Array) -> None:
    for token in tokens:
        counts[token] += 1


@helper
def _commonness(frequencies: Array, token: int) -> int:
    """About the square root of the number of pairs that share the token. It is 0 only if no pair does."""
    if len(frequencies) == 1:
        return max(signed(frequencies[0, token]) - 1, 0)
    return math.ceil(math.sqrt(np.float64(frequencies[0, token]) * frequencies[1, token]))


@kernel
def _rank(keys: Array, frequencies: Array, places: Array, ranks: Array, ranked_keys: Array) -> int:
    """A counting sort: writes `ranks` and `ranked_keys`, and returns the number of singleton tokens."""
    for token in range(len(keys)):
        places[_commonness(frequencies, token) + 1] += 1
    singleton_tokens = places[1]
    for level in range(1, len(places)):
        places[level] += places[level - 1]
    for token in range(len(keys)):
        level = _commonness(frequencies, token)
        ranks[token], ranked_keys[places[level]] = places[level], keys[token]
        places[level] += 1
    return singleton_tokens


@kernel
def _sort_records(
    tokens: Array,
    weights: Array,
    rank_of: Array,
    sources: Array,
    sizes: Array,
    singleton_tokens: int,
    ends: Array,
    scratch: Array,
    starts: Array,
    ranks: Array,
    moved: Array,
) -> None:
    """Write each record's part of `ranks` and `moved` (unless `weights` is empty), and its `starts`.

    Singleton tokens come first, as they are: no filter depends on their order, and in shingled text they are most.
    """
    unsorted, origins, places, spare = scratch[0], scratch[1], scratch[2], scratch[3]
    for record in range(len(sizes)):
        prefetch(tokens, sources[min(record + 4, len(sizes) - 1)])
        source, target, shared = sources[record], ends[record] - sizes[record], 0
        for entry in range(sizes[record]):  # each rank goes to both lists, and one of them moves on
            rank = rank_of[tokens[np.uint64(source + entry)]]
            unsorted[np.uint64(shared)], origins[np.uint64(shared)] = rank, entry
            ranks[np.uint64(target)] = rank
            if len(weights):
                moved[np.uint64(target)] = weights[np.uint64(source + entry)]
            shared += rank >= singleton_tokens
            target += rank < singleton_tokens
        starts[record] = target
        if shared <= _COUNTING_LIMIT:
            _places_by_counting(unsorted, shared, places)
        else:
            _places_by_radix(unsorted, shared, len(rank_of), places, ranks[target : target + shared], spare)
        for entry in range(shared):
            ranks[np.uint64(target + places[entry])] = unsorted[entry]
            if len(weights):
                moved[np.uint64(target + places[entry])] = weights[np.uint64(source + origins[entry])]


@helper
def _places_by_counting(ranks: Array, size: int, places: Array) -> None:
    """A rank's place is the number of smaller ones: quadratic, but vectorised and free of branches."""
    for start in range(0, size, _LANES):
        block = load(ranks, start, _LANES)
        smaller = splat(np.uint32(0), _LANES)
        for other in range(size):
            # Ranks are below 2^31, so the sign of the difference is the comparison.
            smaller += (splat(ranks[other], _LANES) - block) >> splat(np.uint32(31), _LANES)
        store(places, start, smaller)


@helper
def _places_by_radix(ranks: Array, size: int, limit: int, places: Array, order: Array, counts: Array) -> None:
    """Sort entry numbers by a byte of their rank at a time, in `order`; then invert that into `places`."""
    for entry in range(size):
        order[entry] = entry
    shift = 0
    while limit >> shift:
        for digit in range(256):
            counts[digit] = 0
        for entry in range(size):
            counts[(ranks[entry] >> shift) & 255] += 1
        total = 0
        for digit in range(256):
            counts[digit], total = total, total + counts[digit]
        for place in range(size):
            digit = (ranks[order[place]] >> shift) & 255
            places[counts[digit]] = order[place]
            counts[digit] += 1
        for place in range(size):
            order[place] = places[place]
        shift += 8
    for place in range(size):
        places[order[place]] = place
