"""Searching shards that do not fit in memory together, by joining each two partitions of them."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

from lshjoin.data.pairs import ScoredPairs, gathered
from lshjoin.engine.best import best_of
from lshjoin.engine.exit import record_pairs
from lshjoin.engine.partition import Goal, Slice, combined, search_partition
from lshjoin.engine.routes import divisible
from lshjoin.execution.executor import PairStream
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import TooLargeError
from lshjoin.stores.shards.partitions import CellPartition
from lshjoin.stores.shards.shard_store import ShardStore
from lshjoin.stores.shards.shuffles import duplicate_groups


def join_by_partitions(store: ShardStore, goal: Goal) -> PairStream:
    """The pairs of the store's records. In a threshold search, a record stands for its copies."""
    goal = replace(goal, strategy=divisible(goal.strategy))
    if goal.top_k:
        return _best_by_partitions(store, goal, goal.top_k)
    partitions = store.partitions(
        store.distinct, goal.bytes_per_record, by_size=True, both_ways=store.measure.directed
    )
    parts = [(partition, goal) for partition in partitions]
    found = combined(store.executor.map("joining partitions", _search_one_of_many, parts))
    return found if goal.links else found._replace(duplicates=duplicate_groups(store.distinct))


def _best_by_partitions(store: ShardStore, goal: Goal, top_k: int) -> PairStream:
    """Find each left record's best partners in every partition, and then keep the best of those."""
    partitions = store.partitions(store.weighed, goal.bytes_per_record, by_size=False, both_ways=True)
    tasks = [(partition, goal) for partition in partitions]
    streams = store.executor.map("joining partitions", _search_one_of_many, tasks)
    by_left = itertools.groupby(zip(partitions, streams, strict=True), key=lambda entry: entry[0].sides[0])
    parts = [([stream.pairs for _, stream in group], top_k) for _, group in by_left]
    merged = combined(store.executor.map("merging", _merge_best, parts))
    return merged._replace(report=combined(streams).report)


def _search_one_of_many(context: Context, partition: CellPartition, goal: Goal) -> PairStream:
    """The pairs of one partition. Records that became identical only by weighing are expanded here."""
    prepared = partition.load(context)
    try:
        found = search_partition(context, prepared, goal, Slice())
    except TooLargeError:  # The sketches that the plan wants do not fit.
        if goal.strategy.forced_method:
            raise
        exact = replace(goal, strategy=Strategy(recall=1, seed=goal.strategy.seed))
        found = search_partition(context, prepared, exact, Slice())
    is_self_join, directed = prepared.right_start is None, goal.is_directed(prepared.measure)
    return PairStream(record_pairs(found, prepared.measure, is_self_join, directed), found.report)


def _merge_best(context: Context, found: Sequence[Iterable[ScoredPairs]], top_k: int) -> PairStream:
    return PairStream(best_of(gathered(itertools.chain(*found)), top_k), dict)
