"""The task that searches one partition, and the joining of several tasks' results into one."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.all_pairs import Planner, plan_all_pairs
from lshjoin.engine.best import BYTES_PER_PARTNER
from lshjoin.engine.searcher import Searcher
from lshjoin.execution.executor import PairStream
from lshjoin.execution.task import once_per_process
from lshjoin.io.files import Source
from lshjoin.measures.base import Measure, Verifier
from lshjoin.methods.base import Search
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import Plan, plan_join
from lshjoin.runtime.context import Context, Report
from lshjoin.stores.base import Partition
from lshjoin.stores.prepared import PreparedRecords

_SKETCH_BYTES = 700
_COUNTS = ("candidates", "verified", "compared_hashes", "chained", "copies")
_NO_SEARCH = {"method": "allpairs", "strategy": "no records", "parameters": {}, "guaranteed_recall": 1.0}


@dataclass(frozen=True)
class Goal:
    """What a search is to give, and how it is to be planned."""

    strategy: Strategy
    top_k: int | None = None  # each left record's best partners, rather than all pairs
    verifies: bool = True  # False gives the candidates, unscored
    planner: Planner = plan_join
    links: bool = False  # The pairs serve only to link each duplicate to a kept record, as in `dedup`.
    given: Source | None = None  # The pairs of this file are verified, and no others are sought.

    @property
    def bytes_per_record(self) -> float:
        """The memory that each left record's best partners take while they are sought."""
        return BYTES_PER_PARTNER * (self.top_k + 1) if self.top_k else 0

    def sketch_bytes(self, measure: Measure) -> float:
        """The room that each record of a partition gets, in case the planner chooses hashing."""
        return _SKETCH_BYTES if measure.family is not None and self.strategy.recall < 1 else 0

    def is_directed(self, measure: Measure) -> bool:
        """Whether a pair's left record may be the later one."""
        return self.top_k is not None or (self.verifies and measure.directed)


class Slice(NamedTuple):
    """One of `total` shares of a search. A process prepares once for all the slices that have one `key`."""

    number: int = 0
    total: int = 1
    key: str = ""


def search_partition(context: Context, partition: Partition, goal: Goal, share: Slice) -> PairStream:
    """The partition's pairs, by their numbers in the whole input. Only a threshold search can be sliced."""
    searcher = Searcher(context)
    if goal.top_k:
        from lshjoin.engine.top_k import TopK

        prepared = partition.load(context)
        top_k = TopK(prepared.dataset, prepared.measure, prepared.groups, goal.top_k, goal.strategy, context)
        best, in_input = top_k.pairs(searcher), prepared.in_input
        pairs = (ScoredPairs(in_input(left), in_input(right), scores) for left, right, scores in best)
        return PairStream(pairs, searcher.report)

    def start() -> tuple[PreparedRecords, Dataset, Plan, Search, Verifier]:
        prepared = partition.load(context)
        dataset, plan = plan_all_pairs(
            prepared.dataset, prepared.measure, prepared.groups, goal.strategy, searcher, goal.planner
        )
        with context.phase("join"):
            search = plan.method.search(dataset, prepared.measure, context)
            verifier = prepared.measure.verifier(dataset) if goal.verifies else _pass_all
        return prepared, dataset, plan, search, verifier

    started = once_per_process(share.key, start) if share.total > 1 else start()
    prepared, dataset, plan, search, verifier = started
    searcher.adopt(dataset, plan)
    first = len(search.work_items) * share.number // share.total
    stop = len(search.work_items) * (share.number + 1) // share.total
    found = searcher.verify(dataset, search._replace(work_items=search.work_items[first:stop]), verifier)
    records = prepared.in_input(prepared.groups.representatives)
    pairs = (ScoredPairs(records.take(left), records.take(right), scores) for left, right, scores in found)
    return PairStream(pairs, searcher.report, prepared.duplicates() if share.number == 0 else None)


def _pass_all(pairs: Pairs) -> ScoredPairs:
    return ScoredPairs.unscored(*pairs)


def combined(streams: Sequence[PairStream], **facts: object) -> PairStream:
    """Chain the results of several tasks into one, which has the first task's duplicates.

    Its report has the plan with the weakest guarantee or else the most work, the sums of all counts, and any
    further `facts`.
    """

    def report() -> Report:
        reports = [stream.report() for stream in streams] or [_NO_SEARCH | {"candidates": 0, "verified": 0}]
        weakest = min(reports, key=lambda task: (task.get("guaranteed_recall", 1), -task.get("verified", 0)))
        sums = {name: sum(task[name] for task in reports) for name in _COUNTS if name in weakest}
        return weakest | sums | facts

    pairs = itertools.chain.from_iterable(stream.pairs for stream in streams)
    return PairStream(pairs, report, streams[0].duplicates if streams else None)
