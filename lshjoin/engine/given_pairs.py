"""`join --pairs`: verifying a file of pairs instead of searching."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from lshjoin.commands.join import PairSource
from lshjoin.data.pairs import NO_RECORD, Pairs, ScoredPairs, gathered
from lshjoin.data.sorting import sort_pairs, without_repeats
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context
from lshjoin.stored.pair_file import STAGE_KINDS, PairFile
from lshjoin.stores.prepared import PreparedRecords

_PAIRS_PER_TASK = 1 << 15


class RecordVerifier:
    """Verifies pairs of input records. A record with itself, or an empty one, is in no pair."""

    def __init__(self, prepared: PreparedRecords, measure: Measure, across: bool = False) -> None:
        """`across` treats a self-join's pairs as two-sided, so that each keeps the direction it was given in."""
        places = prepared.group_of_records()
        self._records = np.flatnonzero(places != NO_RECORD).astype(np.uint32)
        self._positions = np.full(len(places), NO_RECORD, np.uint32)
        self._positions[self._records] = np.arange(len(self._records))
        dataset, rows, self._shift = prepared.dataset, places[self._records], 0
        if across and not dataset.two_sided:
            self._verify, self._shift = measure.verifier(dataset.across(rows, rows)), len(rows)
        else:
            self._verify = measure.verifier(dataset.take(rows))

    def __call__(self, pairs: Pairs) -> ScoredPairs:
        left, right = self._positions[pairs.left], self._positions[pairs.right]
        usable = (left != NO_RECORD) & (right != NO_RECORD) & (left != right)
        left, right, scores = self._verify(Pairs(left[usable], right[usable] + np.uint32(self._shift)))
        return ScoredPairs(self._records[left], self._records[right - np.uint32(self._shift)], scores)


def in_tasks(batches: Iterable[Pairs]) -> Iterator[Pairs]:
    for left, right in batches:
        for start in range(0, len(left), _PAIRS_PER_TASK):
            yield Pairs(left[start : start + _PAIRS_PER_TASK], right[start : start + _PAIRS_PER_TASK])


class GivenPairs(PairSource):
    def __init__(self, prepared: PreparedRecords, pairs: PairFile, context: Context) -> None:
        super().__init__(prepared, context)
        self._prepared, self._file, self._read = prepared, pairs, 0

    def search_report(self) -> dict[str, Any]:
        return report_on_file(self._file, self._read)

    def _pairs(self, sort: bool) -> Iterator[ScoredPairs]:
        prepared = self._prepared
        verify = RecordVerifier(prepared, prepared.measure)

        def given() -> Iterator[Pairs]:
            for (left, right), _ in self.context.timed(
                "read", self._file.numbered(prepared.labels, prepared.records, prepared.right_start)
            ):
                self._read += len(left)
                yield Pairs(np.minimum(left, right), np.maximum(left, right))

        found = self.context.timed("join", self.context.map(verify, in_tasks(given())))
        # Any file but a stage's may hold a pair twice, and sorting brings the two together.
        if sort or not (self._file.header and self._file.header.kind in STAGE_KINDS):
            return without_repeats(sort_pairs(found, self.context))
        return gathered(found)


def report_on_file(pairs: PairFile, read: int) -> dict[str, Any]:
    header = pairs.header
    return {
        "method": (header and header.options.get("method")) or "pairs",
        "strategy": f"the pairs of {pairs.name}",
        "parameters": {},
        "guaranteed_recall": header and header.guaranteed_recall,
        "candidates": read,
        "verified": read,
        "seed": header and header.options.get("seed"),
    }
