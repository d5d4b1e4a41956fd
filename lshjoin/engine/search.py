"""The one search behind `join`, `--top-k`, `dedup`, `query` and `candidates`.

Records that fit in memory are one partition. Others are divided: shards by bands or into several partitions, and
an index into its segments.
"""

import functools
import itertools
import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from lshjoin.data.pairs import ScoredPairs, gathered
from lshjoin.engine.best import best_of
from lshjoin.engine.by_bands import join_by_bands
from lshjoin.engine.exit import record_pairs
from lshjoin.engine.group_join import join_groups
from lshjoin.engine.partition import Goal, Slice, combined, search_partition
from lshjoin.engine.probe import probe
from lshjoin.errors import OptionError
from lshjoin.execution.durable import as_durable
from lshjoin.execution.executor import PairStream
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import TooLargeError
from lshjoin.stores.base import Partition, RecordStore
from lshjoin.stores.index.store import IndexStore
from lshjoin.stores.partitions import CellPartition
from lshjoin.stores.sharded import ShardStore
from lshjoin.stores.shards import ShardedDataset
from lshjoin.stores.shuffles import duplicate_groups, find_copies

SKETCH_BYTES = 700  # for each record of a partition, in case its planner hashes
_BYTES_PER_PARTNER = 120


def search(store: RecordStore, goal: Goal) -> PairStream:
    """Plan the search that `goal` describes, and return its pairs. An inline executor finds them as they are drawn."""
    # A threshold search is tried whole even with no room for sketches, since its plan may need none.
    found = on_whole(
        store, _further_bytes(goal) if goal.top_k else 0, lambda whole: _sliced(whole, store, goal)
    )
    if found is None:
        found = _divided(store, goal)
    facts = {"seed": goal.strategy.seed} | ({"top_k": goal.top_k} if goal.top_k else {})
    return combined([found], **facts)


def on_whole(
    store: RecordStore, bytes_per_record: float, job: Callable[[Partition], PairStream]
) -> PairStream | None:
    """The result of `job` on all records as one partition; None if they, or what it builds on them, do not fit."""
    if (whole := store.whole(bytes_per_record)) is None:
        return None
    try:
        return job(whole)
    except TooLargeError:
        if not as_durable(store.executor):  # the job starts again with a durable executor
            raise
        return None


def _further_bytes(goal: Goal) -> float:
    return SKETCH_BYTES + _BYTES_PER_PARTNER * (goal.top_k or 0)


def _sliced(whole: Partition, store: RecordStore, goal: Goal) -> PairStream:
    total, key = 1 if goal.top_k else store.executor.slices, secrets.token_hex(8)
    parts = [(whole, goal, Slice(number, total, key)) for number in range(total)]
    return combined(store.executor.map("joining", search_partition, parts))


@functools.singledispatch
def _divided(store: RecordStore, goal: Goal) -> PairStream:
    raise TypeError("this store is always whole")


@_divided.register
def _by_segments(store: IndexStore, goal: Goal) -> PairStream:
    found = probe(store, goal.strategy.recall, goal.top_k)
    return found._replace(pairs=best_of(gathered(found.pairs), goal.top_k)) if goal.top_k else found


@_divided.register
def _of_shards(store: ShardStore, goal: Goal) -> PairStream:
    goal = replace(goal, strategy=divisible(goal.strategy))
    if goal.top_k:
        return _best_by_partitions(store, goal, goal.top_k)
    if store.stored_hashes:
        return join_groups(store, goal.strategy)
    measure = store.measure
    if measure.directed and not goal.verifies and store.stats.right_start is None:
        # A candidate has no direction, but a directed measure's filter has.
        raise OptionError(
            f"the candidates of a {measure.name} self-join cannot be divided; use `join`, or raise --memory"
        )
    shards = find_copies(store.weighed, store.executor)
    return search_distinct(store, shards, goal)._replace(duplicates=duplicate_groups(shards))


def divisible(strategy: Strategy) -> Strategy:
    """The strategy for records that are searched in parts, among which no recall can be certified."""
    if strategy.method == "cells":
        raise OptionError("--method cells needs all records in memory; raise --memory, or use --method auto")
    return strategy.for_each_pair()


def search_distinct(store: ShardStore, shards: ShardedDataset, goal: Goal) -> PairStream:
    """The pairs among those records of the store's `shards` that repeat no earlier one."""
    if goal.verifies and (found := join_by_bands(store, shards, goal.strategy, SKETCH_BYTES)):
        return found
    partitions = store.partitions(shards, SKETCH_BYTES, by_size=True, both_ways=store.measure.directed)
    return combined(
        store.executor.map("joining partitions", _search_one_of_many, [(own, goal) for own in partitions])
    )


def _best_by_partitions(store: ShardStore, goal: Goal, top_k: int) -> PairStream:
    """Each left group's best partners in every right group, and then the best of those."""
    partitions = store.partitions(store.weighed, _further_bytes(goal), by_size=False, both_ways=True)
    streams = store.executor.map(
        "joining partitions", _search_one_of_many, [(own, goal) for own in partitions]
    )
    by_left = itertools.groupby(zip(partitions, streams, strict=True), key=lambda entry: entry[0].sides[0])
    parts = [([stream.pairs for _, stream in group], top_k) for _, group in by_left]
    return combined(store.executor.map("merging", _merge_best, parts))._replace(
        report=combined(streams).report
    )


def _search_one_of_many(context: Context, partition: CellPartition, goal: Goal) -> PairStream:
    """The pairs of a partition, with those of the copies that only weighing has shown to be such."""
    prepared = partition.load(context)
    try:
        found = search_partition(context, prepared, goal, Slice())
    except TooLargeError:  # the sketches that the plan wants do not fit
        if goal.strategy.forced_method:
            raise
        exact = replace(goal, strategy=Strategy(recall=1, seed=goal.strategy.seed))
        found = search_partition(context, prepared, exact, Slice())
    pairs = record_pairs(
        found, prepared.measure, prepared.right_start is None, goal.is_directed(prepared.measure)
    )
    return PairStream(pairs, found.report)


def _merge_best(context: Context, found: Sequence[Iterable[ScoredPairs]], top_k: int) -> PairStream:
    return PairStream(best_of(gathered(itertools.chain(*found)), top_k), dict)
