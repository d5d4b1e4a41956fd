"""A flat inverted index of record prefixes, built once and read by every thread."""

from typing import NamedTuple

import numpy as np

from lshjoin.data.token_sets import TokenSets
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.threads import split_by_work

_WORK_ITEMS = 64  # at least this many where there is enough work, so that threads finish together
_MIN_PROBES, _MAX_PROBES = 256, 1 << 14


class Postings(NamedTuple):
    """For each shared token, its records in ascending order, then an end mark above every record."""

    starts: Array  # int64, by `token - dataset.singleton_tokens`
    records: Array  # uint32


class ProbeSpan(NamedTuple):
    """A work item: the records `start` to `stop`, all of one side, as probes."""

    side: int
    start: int
    stop: int


def empty_postings(dataset: TokenSets, prefixes: Array) -> Postings:
    """Lists with room for the first `prefixes[r]` shared tokens of each record, filled with end marks."""
    starts = np.zeros(len(dataset.keys) - dataset.singleton_tokens, np.int64)
    for span in split_by_work(prefixes):
        _count(dataset, prefixes, *span, starts)
    return Postings(starts, np.full(_place_lists(starts), 0xFFFFFFFF, np.uint32))


def probe_spans(dataset: TokenSets) -> list[ProbeSpan]:
    """Cut the records of each side into the work items of a search."""
    step = min(max(dataset.records // _WORK_ITEMS, _MIN_PROBES), _MAX_PROBES)
    return [
        ProbeSpan(side, start, min(start + step, records.stop))
        for side, (records, _) in enumerate(dataset.sides())
        for start in range(records.start, records.stop, step)
    ]


@kernel
def _count(dataset: TokenSets, prefixes: Array, start: int, stop: int, counts: Array) -> None:
    for record in range(start, stop):
        for token in dataset.tokens[dataset.starts[record] : dataset.starts[record] + prefixes[record]]:
            counts[np.uint64(token - dataset.singleton_tokens)] += 1


@kernel
def _place_lists(counts: Array) -> int:
    """Turn `counts` into the lists' starts, and return the room needed. Empty lists share one end mark."""
    total = 1
    for token in range(len(counts)):
        count = counts[token]
        counts[token] = total if count else 0
        total += count + (count > 0)
    return total


@helper
def skip_to(records: Array, cursors: Array, token: int, first: int) -> np.uint64:
    """Advance `cursors[token]` to the first posting of a record at or after `first`, and return that place."""
    place = np.uint64(cursors[np.uint64(token)])
    while records[place] < first:
        place += np.uint64(1)
    cursors[np.uint64(token)] = place
    return place
