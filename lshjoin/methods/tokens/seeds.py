"""A few likely partners of each sparse record: those that share the most weight among its rarest tokens.

They give each record a first floor, without which a scan would propose nearly every pair that it meets at the start.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import offsets_of
from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.methods.base import PAIRS_PER_CALL, CandidateBatch, Search, resume
from lshjoin.runtime.jit import Array, helper, kernel, signed
from lshjoin.runtime.threads import PerThread, split_by_work

# A record reads this many postings for each token of an average record, and for each of its seeds.
_POSTINGS_PER_TOKEN, _POSTINGS_PER_SEED, _MAX_TOKENS = 16, 8, 400
_RECORDS_PER_ITEM = 1 << 13
_LEVELS = 256


class _Lists(NamedTuple):
    """The records that hold each shared token, ascending."""

    starts: Array  # int64
    records: Array  # uint32


class _Scratch(NamedTuple):
    scores: Array  # uint8 by record: zero between two records
    met: Array  # uint32
    levels: Array  # int32: how many of the records that were met have each score


def count_tokens(dataset: TokenSets, records: slice) -> Array:
    """Count how many of these records hold each shared token."""
    counts = np.zeros(len(dataset.keys) - dataset.singleton_tokens, np.int64)
    for start, stop in split_by_work(dataset.sizes[records], 1 << 24):
        _count(dataset, records.start + start, records.start + stop, counts)
    return counts


def seed_search(dataset: TokenSets, seeds: int) -> Search:
    """The search that proposes somewhat more than `seeds` partners for each left record, or all that it meets."""
    probing, indexed = dataset.sides()[0]
    starts = offsets_of(count_tokens(dataset, indexed))
    lists, cursors = _Lists(starts, np.empty(starts[-1], np.uint32)), starts.copy()
    for start, stop in split_by_work(dataset.sizes[indexed], 1 << 24):
        _post(dataset, indexed.start + start, indexed.start + stop, cursors, lists.records)
    tokens = min(int(dataset.lengths[probing].sum()) // max(probing.stop, 1), _MAX_TOKENS)
    wanted, budget = seeds + seeds // 2 + 2, _POSTINGS_PER_TOKEN * tokens + _POSTINGS_PER_SEED * seeds + 16
    scratch = PerThread(
        lambda: _Scratch(
            np.zeros(dataset.records, np.uint8), np.empty(budget + 1, np.uint32), np.empty(_LEVELS, np.int32)
        )
    )

    def candidates(first: int) -> Iterator[CandidateBatch]:
        stop = min(first + _RECORDS_PER_ITEM, probing.stop)
        return resume(
            lambda start, pairs: _seed(dataset, lists, budget, wanted, start, stop, scratch.value, pairs),
            first,
            stop,
            wanted,
        )

    return Search(range(0, probing.stop, _RECORDS_PER_ITEM), candidates)


@kernel
def _count(dataset: TokenSets, start: int, stop: int, counts: Array) -> None:
    for record in range(start, stop):
        for rank in dataset.tokens[dataset.starts[record] : dataset.ends[record]]:
            counts[rank - dataset.singleton_tokens] += 1


@kernel
def _post(dataset: TokenSets, start: int, stop: int, cursors: Array, records: Array) -> None:
    for record in range(start, stop):
        for rank in dataset.tokens[dataset.starts[record] : dataset.ends[record]]:
            records[cursors[rank - dataset.singleton_tokens]] = record
            cursors[rank - dataset.singleton_tokens] += 1


@helper
def _meet(dataset: TokenSets, lists: _Lists, record: int, budget: int, scratch: _Scratch) -> int:
    """Score the records in `budget` postings of the record's tokens, list them in `met`, and return their number."""
    met = 0
    for entry in range(dataset.starts[record], dataset.ends[record]):
        token = dataset.tokens[entry] - dataset.singleton_tokens
        start, length = lists.starts[token], lists.starts[token + 1] - lists.starts[token]
        # Of a long list, only a part is read. It lies near the record, among those of about its size.
        taken = min(length, budget)
        start += (length - taken) * record // len(dataset.sizes)
        share = dataset.units[entry] ** 2 if len(dataset.units) else 1 / dataset.sizes[record]
        step = signed(share * (_LEVELS - 1)) + 1
        for partner in lists.records[start : start + taken]:
            score = signed(scratch.scores[partner])
            scratch.met[np.uint64(met)], scratch.scores[partner] = partner, min(score + step, _LEVELS - 1)
            met += score == 0
        budget -= taken
        if budget == 0:
            break
    return met


@kernel
def _seed(
    dataset: TokenSets,
    lists: _Lists,
    budget: int,
    wanted: int,
    start: int,
    stop: int,
    scratch: _Scratch,
    pairs: Pairs,
) -> tuple[int, int, int]:
    """Write to `pairs` up to `wanted` partners for each record from `start` on. It returns what `resume` expects."""
    record, count, scores, levels = start, 0, scratch.scores, scratch.levels
    while record < stop and count < PAIRS_PER_CALL:
        met = scratch.met[: _meet(dataset, lists, record, budget, scratch)]
        scores[record] = 0
        for level in range(_LEVELS):
            levels[level] = 0
        for partner in met:
            levels[scores[partner]] += 1
        # All that score over `least` are taken, and as many that score `least` as there is room for.
        least, room = _LEVELS - 1, wanted
        while least > 1 and levels[least] <= room:
            least, room = least - 1, room - levels[least]
        for partner in met:
            is_tie = (scores[partner] == least) & (room > 0)
            pairs.left[np.uint64(count)], pairs.right[np.uint64(count)] = record, partner
            count, room = count + ((scores[partner] > least) | is_tie), room - is_tie
            scores[partner] = 0
        record += 1
    return record, count, 0
