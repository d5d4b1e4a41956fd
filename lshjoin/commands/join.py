"""The main job: every pair of records that reaches the threshold, or each record's best."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from lshjoin.data.duplicates import count_identical
from lshjoin.data.pairs import ScoredPairs
from lshjoin.data.sorting import sort_pairs
from lshjoin.engine.output import expand, identical_pairs
from lshjoin.engine.searcher import Searcher
from lshjoin.io.output.columns import PairColumns
from lshjoin.io.output.writers import write_rows
from lshjoin.options.choices import Strategy
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.stored.header import Header
from lshjoin.stores.prepared import InputStats, PreparedRecords

_MANY_PAIRS = 10**9


class PairSource(ABC):
    """A join that is ready to give its pairs, once, and that knows its guarantee."""

    def __init__(self, stats: InputStats, context: Context) -> None:
        self.stats, self.context = stats, context
        self.columns = PairColumns(*stats.labels, stats.right_start, stats.measure.score)
        self.pairs_found = 0
        self.hash_version = stats.measure.hash_version  # the oldest that the pairs rest on

    @abstractmethod
    def _pairs(self, sort: bool) -> Iterator[ScoredPairs]: ...

    @abstractmethod
    def search_report(self) -> dict[str, Any]: ...

    def record_pairs(self, sort: bool = False) -> Iterator[ScoredPairs]:
        """The pairs of input records, numbered through both sides."""
        for batch in self._pairs(sort):
            self.pairs_found += len(batch.left)
            yield batch

    def rows(self, sort: bool = False) -> Iterator[pa.RecordBatch]:
        return itertools.chain.from_iterable(map(self.columns.batches, self.record_pairs(sort)))

    def report(self) -> dict[str, Any]:
        """What was read, planned and found so far."""
        return self.stats.report() | {"pairs": self.pairs_found} | self.search_report()

    def header(self, settings: Settings) -> Header:
        report = self.report()
        decided = {name: report.get(name) for name in ("measure", "method", "seed", "top_k")}
        return Header(
            "pairs",
            settings.to_store(**decided),
            self.stats.fingerprint,
            report["guaranteed_recall"],
            report["parameters"],
            self.hash_version,
        )

    def write(self, path: Path | None, settings: Settings) -> None:
        with self.context.phase("write"):
            write_rows(
                self.rows(settings.get("sort", False)),
                self.columns.schema,
                path,
                self.header(settings).metadata(),
                self.context,
            )


class Join(PairSource):
    """All pairs that reach the threshold."""

    def __init__(self, prepared: PreparedRecords, strategy: Strategy, context: Context) -> None:
        super().__init__(prepared, context)
        self.prepared, self.strategy, self._searcher = prepared, strategy, Searcher(context)
        self._layout, self.plan = self._searcher.plan(prepared.dataset, prepared.measure, strategy)

    def search_report(self) -> dict[str, Any]:
        return self._searcher.report() | {"seed": self.strategy.seed}

    def _pairs(self, sort: bool) -> Iterator[ScoredPairs]:
        groups, measure = self.prepared.groups, self.prepared.measure
        identical = []
        if not self._layout.two_sided:
            identical.append(identical_pairs(groups, measure.best_score))
            warn_of_copies(count_identical(groups, measure.directed), self.context)
        found = self._searcher.execute(self._layout, measure, self.plan)
        pairs = expand(itertools.chain(identical, found), groups, measure.directed)
        return sort_pairs(pairs, self.context) if sort else pairs


class TopK(PairSource):
    """Each left record's best partners. Its rounds are planned one by one, so it searches when it is made."""

    def __init__(self, prepared: PreparedRecords, strategy: Strategy, context: Context, top_k: int) -> None:
        from lshjoin.engine.top_k import best_pairs

        super().__init__(prepared, context)
        self._searcher, self._facts = (
            Searcher(context),
            {"top_k": top_k, "seed": strategy.seed},
        )
        self._best = best_pairs(prepared, top_k, strategy, self._searcher)

    def search_report(self) -> dict[str, Any]:
        return self._searcher.report() | self._facts

    def _pairs(self, sort: bool) -> Iterator[ScoredPairs]:
        return sort_pairs(self._best, self.context) if sort else self._best


def warn_of_copies(pairs: int, context: Context) -> None:
    if pairs > _MANY_PAIRS:
        context.warn(f"identical records alone make {pairs:,} pairs; `lshjoin dedup` groups them instead")
