"""The main job: every pair of records that reaches the threshold, or each record's best."""

import itertools
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from lshjoin.jobs.prepare import Prepared
from lshjoin.jobs.search import Searcher
from lshjoin.jobs.top_k import best_pairs
from lshjoin.options import LEAST_THRESHOLD, Strategy
from lshjoin.pairs import ScoredPairs
from lshjoin.records.duplicates import count_identical
from lshjoin.results.columns import PairColumns
from lshjoin.results.expand import expand, identical_pairs
from lshjoin.results.sorting import sort_pairs
from lshjoin.runtime.run import Run

_MANY_PAIRS = 10**9


class Join:
    """Once made, a join knows its guarantee: it is planned, or, with `top_k`, already searched."""

    def __init__(self, prepared: Prepared, strategy: Strategy, run: Run, top_k: int | None = None) -> None:
        self.prepared, self.strategy, self.run, self.top_k = prepared, strategy, run, top_k
        self.columns = PairColumns(*prepared.labels, prepared.right_start)
        self.searcher = Searcher(run)
        self.pairs_found = 0
        if top_k:
            self._best = best_pairs(prepared, top_k, strategy, self.searcher)
        else:
            self.layout, self.plan = self.searcher.plan(prepared.layout, prepared.measure, strategy)

    def record_pairs(self, sort: bool = False) -> Iterator[ScoredPairs]:
        """The pairs of input records, numbered through both sides."""
        pairs = self._best if self.top_k else self._all_pairs()
        for batch in sort_pairs(pairs) if sort else pairs:
            self.pairs_found += len(batch.left)
            yield batch

    def rows(self, sort: bool = False) -> Iterator[pa.RecordBatch]:
        return map(self.columns.batch, self.record_pairs(sort))

    def report(self) -> dict[str, Any]:
        """What was read, planned and found so far."""
        report = self.prepared.report() | {"pairs": self.pairs_found} | self.searcher.report()
        if self.top_k and self.prepared.measure.threshold == LEAST_THRESHOLD:
            report["threshold"] = None
        return report | {"top_k": self.top_k, "seed": self.strategy.seed}

    def _all_pairs(self) -> Iterator[ScoredPairs]:
        groups, measure = self.prepared.groups, self.prepared.measure
        identical = []
        if not self.layout.two_sided:
            identical.append(identical_pairs(groups))
            if (copies := count_identical(groups, measure.directed)) > _MANY_PAIRS:
                self.run.warn(
                    f"identical records alone make {copies:,} pairs; `lshjoin dedup` groups them instead"
                )
        found = self.searcher.carry_out(self.layout, measure, self.plan)
        yield from expand(itertools.chain(identical, found), groups, measure.directed)
