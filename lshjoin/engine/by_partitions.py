"""Searching shards that do not fit in memory together, by joining each two partitions of them."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lshjoin.data.pairs import BATCH_PAIRS, NO_RECORD, ScoredPairs
from lshjoin.engine.best import best_of
from lshjoin.engine.exit import record_pairs
from lshjoin.engine.partition import Goal, Slice, combined, search_partition
from lshjoin.engine.routes import divisible
from lshjoin.execution.durable import SavedPairs
from lshjoin.execution.executor import PairStream
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import TooLargeError
from lshjoin.stores.shards.partitions import CellPartition
from lshjoin.stores.shards.shard_store import ShardStore
from lshjoin.stores.shards.shuffles import duplicate_groups

_MIN_MERGED = 1 << 10  # pairs that are read of one list at a time


def join_by_partitions(store: ShardStore, goal: Goal) -> PairStream:
    """The pairs of the store's records. In a threshold search, a record stands for its copies."""
    goal = replace(goal, strategy=divisible(goal.strategy))
    if goal.top_k:
        return _best_by_partitions(store, goal, goal.top_k)
    parts = [(partition, goal) for partition in store.partitions(goal.sketch_bytes(store.measure))]
    found = combined(store.executor.map("joining partitions", _search_one_of_many, parts))
    return found if goal.links else found._replace(duplicates=duplicate_groups(store.distinct))


def _best_by_partitions(store: ShardStore, goal: Goal, top_k: int) -> PairStream:
    """Find each left record's best partners in every partition, and then keep the best of those."""
    # In a self-join, a record may meet itself, which takes up one place until the merge.
    goal = replace(goal, top_k=top_k + (store.stats.right_start is None))
    partitions = store.partitions_in_order(goal.sketch_bytes(store.measure), goal.bytes_per_record)
    tasks = [(partition, goal) for partition in partitions]
    streams = store.executor.map("joining partitions", _search_one_of_many, tasks)
    by_left = itertools.groupby(zip(partitions, streams, strict=True), key=lambda entry: entry[0].sides[0])
    parts = [([stream.pairs for _, stream in group], top_k) for _, group in by_left]
    merged = combined(store.executor.map("merging", _merge_best, parts))
    return merged._replace(report=combined(streams).report)


def _search_one_of_many(context: Context, partition: CellPartition, goal: Goal) -> PairStream:
    """The pairs of one partition. If its search needs more than was expected, it is divided further."""
    halves = partition.halves(keeps_order=bool(goal.top_k))
    try:
        return _search_at_once(context, partition, goal)
    except TooLargeError:
        if not halves:
            raise
    searched: list[PairStream] = []

    def pairs() -> Iterator[ScoredPairs]:
        for half in halves:
            found = _search_one_of_many(context, half, goal)
            yield from found.pairs
            searched.append(PairStream((), found.report().copy))
            del found  # Its records must go before the next ones come.

    return PairStream(pairs(), lambda: combined(searched).report())


def _search_at_once(context: Context, partition: CellPartition, goal: Goal) -> PairStream:
    """The pairs of one partition. Records that became identical only by weighing are expanded here."""
    prepared = partition.load(context)
    try:
        found = search_partition(context, prepared, goal, Slice())
    except TooLargeError:  # The sketches that the plan wants may be what does not fit.
        if goal.strategy.forced_method or not goal.sketch_bytes(prepared.measure):
            raise
        exact = replace(goal, strategy=Strategy(recall=1, seed=goal.strategy.seed))
        found = search_partition(context, prepared, exact, Slice())
    is_self_join, directed = prepared.right_start is None, goal.is_directed(prepared.measure)
    return PairStream(record_pairs(found, prepared.measure, is_self_join, directed), found.report)


def _merge_best(context: Context, found: Sequence[SavedPairs], top_k: int) -> PairStream:
    others = (pairs.part(pairs.left != pairs.right) for pairs in _by_left_record(found))
    return PairStream(itertools.chain.from_iterable(best_of([pairs], top_k) for pairs in others), dict)


def _by_left_record(found: Sequence[SavedPairs]) -> Iterator[ScoredPairs]:
    """Merge lists that are in order of their left records. Each batch has all the pairs of some of those records."""
    size = max(BATCH_PAIRS // len(found), _MIN_MERGED)
    readers = dict(enumerate(pairs.batches(size) for pairs in found))
    heads = [ScoredPairs.with_capacity(0)] * len(found)
    while readers:
        for number in list(readers):
            # A head that has only one left record may lack some of that record's pairs, and so can give none.
            while len(left := heads[number].left) < size or left[0] == left[-1]:
                if (batch := next(readers[number], None)) is None:
                    del readers[number]
                    break
                heads[number] = ScoredPairs.concatenate((heads[number], batch))
        unfinished = min((heads[number].left[-1] for number in readers), default=NO_RECORD)
        cuts = [int(np.searchsorted(head.left, unfinished)) for head in heads]
        yield ScoredPairs.concatenate([head.part(slice(cut)) for head, cut in zip(heads, cuts, strict=True)])
        heads = [head.part(slice(cut, None)) for head, cut in zip(heads, cuts, strict=True)]
