"""`dedup` as tasks. The clusters themselves, a few numbers for each record, are held in memory."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.clusters import Clusters, clusters_from_pairs, count_chained, find_clusters
from lshjoin.engine.search import Found, find_all, merged_report, run_whole
from lshjoin.engine.searcher import Searcher
from lshjoin.options.choices import Strategy
from lshjoin.runtime.context import Context
from lshjoin.stores.pair_runs import load_pairs
from lshjoin.stores.prepared import InputStats, PreparedRecords
from lshjoin.stores.sharded import Spilled

_BYTES_PER_RECORD = 40
_SKETCH_BYTES = 700


def cluster_by_tasks(
    spilled: Spilled, linkage: str, strategy: Strategy, given: Found | None, context: Context
) -> tuple[InputStats, Clusters, dict[str, Any]]:
    """From the pairs that are `given`, or else from a search."""
    context.check_memory(_BYTES_PER_RECORD * spilled.raw.records, "the clusters")
    if given is None and spilled.fits_whole(_SKETCH_BYTES):
        [done] = spilled.runner.each(
            "join",
            "clustering",
            run_whole,
            [(spilled.raw, spilled.similarity, functools.partial(_cluster, linkage, strategy))],
        )
        stats = spilled.stats(done.result["copies"])
        representatives = np.concatenate(
            [np.empty(0, np.uint32), *(pairs.right for pairs in load_pairs([done.folder]))]
        )
        clusters = Clusters(representatives, stats.labels, stats.right_start is not None)
        return stats, clusters, merged_report([done], strategy) | {"chained": done.result["chained"]}
    found = given or find_all(spilled, strategy)
    stats = spilled.stats(None if found.copies is None else len(found.copies.pairs.left))
    clusters = clusters_from_pairs(
        stats, linkage, (Pairs(*pairs[:2]) for pairs in load_pairs(found.folders)), context
    )
    representatives, numbers = (
        clusters.representatives,
        np.arange(len(clusters.representatives), dtype=np.uint32),
    )
    # A dropped record is chained unless the pair of it and its owner was found.
    is_chained = (representatives != numbers) & (linkage == "components" and not clusters.against_reference)
    for left, right, _ in load_pairs(found.folders) if is_chained.any() else ():
        is_chained[right[representatives[right] == left]] = is_chained[
            left[representatives[left] == right]
        ] = False
    if found.copies is not None:
        firsts, copies = (
            column[found.copies.pairs.right < len(representatives)] for column in found.copies.pairs
        )
        is_kept = clusters.against_reference & (representatives[firsts] == firsts)
        representatives[copies], is_chained[copies] = (
            np.where(is_kept, copies, representatives[firsts]),
            is_chained[firsts],
        )
    return stats, clusters, found.report | {"chained": int(is_chained.sum())}


def _cluster(
    linkage: str, strategy: Strategy, prepared: PreparedRecords, context: Context
) -> tuple[Iterator[ScoredPairs], Callable[[], dict[str, Any]]]:
    """Each record, with its owner on the right."""
    searcher = Searcher(context)
    clusters = find_clusters(prepared, linkage, strategy, searcher)
    facts = {
        "chained": count_chained(prepared, clusters, linkage),
        "copies": len(prepared.groups.members) - prepared.dataset.records,
    }
    representatives = clusters.representatives
    return iter(
        [
            ScoredPairs(
                np.arange(len(representatives), dtype=np.uint32),
                representatives,
                np.zeros(len(representatives)),
            )
        ]
    ), lambda: searcher.report() | facts
