"""`dedup` as tasks. The clusters themselves, a few numbers for each record, are held in memory."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lshjoin.jobs.clusters import Clusters, clusters_from_pairs, count_chained, find_clusters
from lshjoin.jobs.prepare import Overview, Prepared
from lshjoin.jobs.search import Searcher
from lshjoin.options import Strategy
from lshjoin.pairs import Pairs, ScoredPairs
from lshjoin.runtime.run import Run
from lshjoin.tasks.join import Found, find_all, merged_report, run_whole
from lshjoin.tasks.pair_runs import load_pairs
from lshjoin.tasks.spilled import Spilled

_BYTES_PER_RECORD = 40
_SKETCH_BYTES = 700


def cluster_by_tasks(
    spilled: Spilled, linkage: str, strategy: Strategy, given: Found | None, run: Run
) -> tuple[Overview, Clusters, dict[str, Any]]:
    """From the pairs that are `given`, or else from a search."""
    run.check_memory(_BYTES_PER_RECORD * spilled.raw.records, "the clusters")
    if given is None and spilled.fits_whole(_SKETCH_BYTES):
        [done] = spilled.runner.each(
            "join",
            "clustering",
            run_whole,
            [(spilled.raw, spilled.similarity, functools.partial(_cluster, linkage, strategy))],
        )
        overview = spilled.overview(done.result["copies"])
        owners = np.concatenate(
            [np.empty(0, np.uint32), *(pairs.right for pairs in load_pairs([done.folder]))]
        )
        clusters = Clusters(owners, overview.labels, overview.right_start is not None)
        return overview, clusters, merged_report([done], strategy) | {"chained": done.result["chained"]}
    found = given or find_all(spilled, strategy)
    overview = spilled.overview(None if found.copies is None else len(found.copies.pairs.left))
    clusters = clusters_from_pairs(
        overview, linkage, (Pairs(*pairs[:2]) for pairs in load_pairs(found.folders)), run
    )
    owners, numbers = clusters.owners, np.arange(len(clusters.owners), dtype=np.uint32)
    # A dropped record is chained unless the pair of it and its owner was found.
    is_chained = (owners != numbers) & (linkage == "components" and not clusters.against_reference)
    for left, right, _ in load_pairs(found.folders) if is_chained.any() else ():
        is_chained[right[owners[right] == left]] = is_chained[left[owners[left] == right]] = False
    if found.copies is not None:
        firsts, copies = (column[found.copies.pairs.right < len(owners)] for column in found.copies.pairs)
        is_kept = clusters.against_reference & (owners[firsts] == firsts)
        owners[copies], is_chained[copies] = np.where(is_kept, copies, owners[firsts]), is_chained[firsts]
    return overview, clusters, found.report | {"chained": int(is_chained.sum())}


def _cluster(
    linkage: str, strategy: Strategy, prepared: Prepared, run: Run
) -> tuple[Iterator[ScoredPairs], Callable[[], dict[str, Any]]]:
    """Each record, with its owner on the right."""
    searcher = Searcher(run)
    clusters = find_clusters(prepared, linkage, strategy, searcher)
    facts = {
        "chained": count_chained(prepared, clusters, linkage),
        "copies": len(prepared.groups.members) - prepared.layout.records,
    }
    owners = clusters.owners
    return iter(
        [ScoredPairs(np.arange(len(owners), dtype=np.uint32), owners, np.zeros(len(owners)))]
    ), lambda: searcher.report() | facts
