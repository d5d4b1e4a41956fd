"""From similar pairs to clusters. The clusters, a few numbers for each record, are held in memory."""

from collections.abc import Iterable

import numpy as np

from lshjoin.data.duplicates import NO_DUPLICATES
from lshjoin.data.pairs import BATCH_PAIRS, NO_RECORD, Pairs, ScoredPairs, pair_keys, pairs_of
from lshjoin.data.sorting import sort_pairs
from lshjoin.engine.clusters import Clusters
from lshjoin.engine.linkage import Linker
from lshjoin.engine.links import earlier_first, flatten, link_greedily, unite
from lshjoin.engine.partition import Goal, combined
from lshjoin.engine.search import SKETCH_BYTES, on_whole, search
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.verify import verify_pairs
from lshjoin.execution.executor import PairStream
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.base import InputStore, Partition, RecordStore
from lshjoin.stores.pair_runs import PairParts

_BYTES_PER_RECORD = 40


def find_links(store: RecordStore, linkage: str, strategy: Strategy) -> PairStream:
    """Pairs that decide the clusters. Of records that fit in memory, those inside large groups are never listed."""

    def link(whole: Partition) -> PairStream:
        return combined(
            store.executor.map("clustering", _link, [(whole, linkage, strategy)]), seed=strategy.seed
        )

    return on_whole(store, SKETCH_BYTES, link) or search(store, Goal(strategy))


def _link(context: Context, partition: Partition, linkage: str, strategy: Strategy) -> PairStream:
    prepared, searcher = partition.load(context), Searcher(context)
    linker = Linker(prepared, strategy, searcher)
    with context.phase("join"):
        links = linker.links(linkage)
    report = searcher.report()
    if report["guaranteed_recall"] < 1:
        report["guaranteed_recall"] = max(report["guaranteed_recall"] - linker.retry_loss, 0.0)
    return PairStream([ScoredPairs.unscored(*links)], report.copy, prepared.duplicates())


def cluster(store: InputStore, found: PairStream, linkage: str) -> tuple[Clusters, int]:
    """The clusters that the pairs give, and how many dropped records do not resemble the one kept for them.

    With two sides, each left record that is in a pair is dropped for its earliest match.
    """
    stats, context = store.stats, store.executor.context
    context.check_memory(_BYTES_PER_RECORD * stats.records, "the clusters")
    numbers = np.arange(stats.left_records, dtype=np.uint32)
    batches = (Pairs(*pairs[:2]) for pairs in found.pairs)
    against_reference, is_chained = stats.right_start is not None, np.zeros(len(numbers), np.bool_)
    with context.phase("join"):
        if against_reference:
            representatives = _earliest_matches(batches, numbers)
        elif linkage == "greedy":
            representatives = _greedy(batches, numbers, stats.measure.directed, context)
        else:
            representatives = _components(batches, numbers)
            is_chained = _unlike_their_kept(store, representatives)
        # A copy shares its first's fate: it is as similar to the same records, and identical to that one.
        duplicates = found.duplicates or NO_DUPLICATES
        on_left = duplicates.members < len(numbers)
        firsts = np.repeat(duplicates.representatives, duplicates.sizes)[on_left]
        copies = duplicates.members[on_left]
        stays = against_reference & (representatives[firsts] == firsts)
        representatives[copies] = np.where(stays, copies, representatives[firsts])
        is_chained[copies] = is_chained[firsts]
    return Clusters(representatives, stats.labels, against_reference), int(is_chained.sum())


def _earliest_matches(batches: Iterable[Pairs], numbers: Array) -> Array:
    matches = np.full(len(numbers), NO_RECORD, np.uint32)
    for pairs in batches:
        np.minimum.at(matches, np.minimum(*pairs), np.maximum(*pairs))
    return np.where(matches == NO_RECORD, numbers, matches)


def _greedy(batches: Iterable[Pairs], numbers: Array, directed: bool, context: Context) -> Array:
    """The pairs go by their later record, so that each record is decided before any later one asks about it."""
    representatives, oriented = numbers.copy(), (earlier_first([pairs], directed) for pairs in batches)
    for later, earlier, _ in sort_pairs(
        (ScoredPairs.unscored(right, left) for left, right in oriented), context
    ):
        link_greedily(Pairs(earlier, later), representatives)
    return representatives


def _components(batches: Iterable[Pairs], numbers: Array) -> Array:
    representatives = numbers.copy()
    for pairs in batches:
        unite(pairs, representatives)
    flatten(numbers, representatives)
    return representatives


def _unlike_their_kept(store: InputStore, representatives: Array) -> Array:
    """Whether each record is dropped only through a chain of pairs, and is not similar to its representative."""
    is_chained = representatives != np.arange(len(representatives))
    keys = pair_keys(Pairs(representatives[is_chained], np.flatnonzero(is_chained).astype(np.uint32)))
    keys.sort()
    parts = [[pairs_of(keys[start : start + BATCH_PAIRS])] for start in range(0, len(keys), BATCH_PAIRS)]
    for left, right, _ in verify_pairs(store, PairParts(parts), "checking chains").pairs:
        is_chained[np.maximum(left, right)] = False
    return np.asarray(is_chained)
