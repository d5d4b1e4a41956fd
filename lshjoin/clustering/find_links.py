"""Finding the links of `dedup`: each dropped record, with the one that is kept for it.

Records that fit in memory are linked together. Others are divided into groups by their bands. Where no bands may be
used, or the pairs are given, the links come from a list of pairs. It has all of them, unless there are crowds.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, cast

import numpy as np

from lshjoin.clustering.in_memory import Linker
from lshjoin.clustering.link_scores import Linking, scored_links
from lshjoin.data.model import PRIORITY
from lshjoin.data.pairs import NO_RECORD, Pairs, ScoredPairs
from lshjoin.data.sorting import sort_pairs
from lshjoin.engine.partition import Goal, combined
from lshjoin.engine.routes import Route, follow_route
from lshjoin.engine.search import search_by
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.union_find import earlier_first, flatten, link_greedily, unite
from lshjoin.execution.executor import PairStream
from lshjoin.execution.scratch import record_numbers
from lshjoin.io.priority import keeping_order
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.base import InputStore, Partition

if TYPE_CHECKING:
    from lshjoin.stores.shards.shard_store import ShardStore

_BYTES_PER_PRIORITY = 64  # while they are sorted
_RECORDS_PER_BATCH = 1 << 18


def find_links(store: InputStore, linking: Linking, goal: Goal) -> PairStream:
    """The links, in any order. The report has the numbers of `chained` links and of `copies`."""
    return follow_route(store, goal, functools.partial(_links_by, store, linking, goal))


def _links_by(store: InputStore, linking: Linking, goal: Goal, route: Route) -> PairStream:
    if route.name in ("memory", "whole"):
        return combined(store.executor.map("clustering", _link, [(store.whole(), linking, goal.strategy)]))
    if route.name == "given pairs":
        return links_of_pairs(store, search_by(store, goal, route), linking)
    if store.stats.empty == store.stats.records:
        return combined([], chained=0, copies=0)
    from lshjoin.clustering.in_groups import link_groups
    from lshjoin.clustering.in_runs import has_crowds, linking_pairs
    from lshjoin.engine.record_groups import find_groups
    from lshjoin.stores.shards.shuffles import copy_pairs

    shards = cast("ShardStore", store)
    if route.bands:
        tasks, facts = find_groups(shards, route.bands)
        found = combined(
            store.executor.map(
                "linking", link_groups, [(groups, linking) for groups in tasks], are_small=True
            )
        )
        return found._replace(report=({"chained": 0, "copies": 0} | found.report() | facts).copy)
    copies = functools.partial(copy_pairs, shards.distinct)
    count = sum(len(pairs.left) for pairs in copies())
    if has_crowds(shards, goal.strategy.seed):
        return links_of_pairs(store, combined([linking_pairs(shards, linking)], copies=count), linking)
    return links_of_pairs(store, combined([search_by(store, goal, route)], copies=count), linking, copies)


def _link(context: Context, partition: Partition, linking: Linking, strategy: Strategy) -> PairStream:
    prepared, searcher = partition.load(context), Searcher(context)
    with context.phase("join"):
        order = keeping_order(linking.labels, np.arange(prepared.records))
        linker = Linker(prepared, strategy, searcher, order)
        links = linker.links(linking.linkage)
    report = searcher.report() | {"copies": prepared.groups.copies}
    if report["guaranteed_recall"] < 1:
        report["guaranteed_recall"] = max(report["guaranteed_recall"] - linker.retry_loss, 0.0)
    return scored_links([links], prepared, linking, report, context)


def links_of_pairs(
    store: InputStore, found: PairStream, linking: Linking, copies: Callable[[], Iterable[Pairs]] = tuple
) -> PairStream:
    """The links that similar pairs give. With two sides, a left record in a pair is dropped for its earliest match.

    A record in `found` may stand for its copies. `copies()` yields those as (copy, original) pairs.
    """
    stats, context = store.stats, store.executor.context
    count, is_self_join = stats.left_records, stats.right_start is None
    with context.phase("join"):
        ranks = _Ranks(linking, count, copies(), context)
        batches = (Pairs(ranks.best(pairs.left), ranks.best(pairs.right)) for pairs in found.pairs)
        parents = record_numbers(count, context)
        if not is_self_join:
            _match_earliest(batches, parents)
        elif linking.linkage == "greedy":
            _link_in_order(batches, parents, stats.measure.directed, context)
        else:
            for pairs in batches:
                unite(pairs, parents)
            for records in _all_records(count):
                flatten(records, parents)
        # A copy is treated like its original, since the two are identical and have the same partners.
        for pairs in copies():
            later, firsts = (side[pairs.left < count] for side in pairs)
            best = ranks.best(firsts)
            for rank in (ranks.of(later), ranks.of(firsts)):
                parents[rank] = np.where((not is_self_join) & (parents[best] == best), rank, parents[best])

    def links() -> Iterator[Pairs]:
        for records in _all_records(count):
            dropped = records[parents[records] != records]
            yield Pairs(ranks.records(dropped), ranks.records(parents[dropped]))

    return scored_links(links(), store.fetcher(), linking, found.report(), context)


def _all_records(count: int) -> Iterator[Array]:
    for start in range(0, count, _RECORDS_PER_BATCH):
        yield np.arange(start, min(start + _RECORDS_PER_BATCH, count), dtype=np.uint32)


def _match_earliest(batches: Iterable[Pairs], matches: Array) -> None:
    """Write each left record's earliest partner into `matches`, where each record starts as its own match."""
    for pairs in batches:
        left, right = np.minimum(*pairs), np.maximum(*pairs)
        matches[left[matches[left] == left]] = NO_RECORD
        np.minimum.at(matches, left, right)


def _link_in_order(batches: Iterable[Pairs], parents: Array, directed: bool, context: Context) -> None:
    """Link greedily in order of each pair's later record, so that a record is decided before a later one needs it."""
    oriented = (earlier_first([pairs], directed) for pairs in batches)
    later_first = (ScoredPairs.unscored(right, left) for left, right in oriented)
    for later, earlier, _ in sort_pairs(later_first, context):
        link_greedily(Pairs(earlier, later), parents)


class _Ranks:
    """Numbers the left records in the order in which they get the chance to be kept. By default, it is input order."""

    def __init__(self, linking: Linking, count: int, copies: Iterable[Pairs], context: Context) -> None:
        self._tables: list[Array] = []
        if PRIORITY in linking.labels.shown:
            context.check_memory(_BYTES_PER_PRIORITY * count, "the order of --keep")
            order = keeping_order(linking.labels, np.arange(count))
            ranks = np.argsort(order).astype(np.uint32)
            best = ranks.copy()
            for pairs in copies:
                np.minimum.at(best, pairs.right, ranks[pairs.left])
            self._tables = [order, ranks, best]

    def records(self, ranks: Array) -> Array:
        """The records that have these ranks."""
        return self._tables[0][ranks] if self._tables else ranks

    def of(self, records: Array) -> Array:
        """The ranks of these records."""
        return self._tables[1][records] if self._tables else records

    def best(self, records: Array) -> Array:
        """For each of these records, the least rank among it and the copies that it stands for."""
        return self._tables[2][records] if self._tables else records
