"""Which records to keep, and which kept record stands for each of the others."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.jobs.linkage import Linker
from lshjoin.jobs.prepare import Overview, Prepared
from lshjoin.jobs.search import Searcher
from lshjoin.options import Strategy
from lshjoin.pairs import NO_RECORD, Pairs, ScoredPairs
from lshjoin.records.model import Labels
from lshjoin.records.spelling import reported_values
from lshjoin.results.clusters import earlier_first, flatten, link_greedily, unite
from lshjoin.results.sorting import sort_pairs
from lshjoin.runtime.arrow import to_arrow
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run

_LARGEST_GROUPS = 5
_ROWS_PER_BATCH = 1 << 18


@dataclass(frozen=True)
class Clusters:
    """`owners` has, for each left record, itself if it is kept, or else the record that it was dropped for."""

    owners: Array  # uint32, numbered through both sides
    labels: tuple[Labels, Labels]
    against_reference: bool = False  # the owners of dropped records are on the right side

    @property
    def keep(self) -> Array:
        return self.owners == np.arange(len(self.owners), dtype=np.uint32)

    def table(self) -> pa.Table:
        return pa.Table.from_batches(self.batches())

    def batches(self) -> Iterator[pa.RecordBatch]:
        """`id` and `cluster`, in one batch at least. Against a reference, a dropped record has `right` instead."""
        for start in range(0, max(len(self.owners), 1), _ROWS_PER_BATCH):
            owners = self.owners[start : start + _ROWS_PER_BATCH].astype(np.int64)
            numbers = np.arange(start, start + len(owners))
            columns = {"id": self._ids(0, to_arrow(numbers))}
            if self.against_reference:
                columns["cluster"] = self._ids(0, pa.array(numbers, mask=owners != numbers))
                columns["right"] = self._ids(1, pa.array(owners - len(self.owners), mask=owners == numbers))
            else:
                columns["cluster"] = self._ids(0, to_arrow(owners))
            yield pa.RecordBatch.from_arrays(list(columns.values()), list(columns))

    def report(self) -> dict[str, Any]:
        sizes = np.bincount(self.owners)
        side, first = (1, len(self.owners)) if self.against_reference else (0, 0)
        several = np.flatnonzero(sizes[first:] > (0 if self.against_reference else 1))
        largest = several[np.argsort(-sizes[first + several], kind="stable")[:_LARGEST_GROUPS]]
        ids = reported_values(self._ids(side, to_arrow(largest)))
        kept = int(self.keep.sum())
        return {
            "kept": kept,
            "dropped": len(self.owners) - kept,
            "groups": len(several),
            "largest_groups": [
                {"id": name, "records": size}
                for name, size in zip(ids, sizes[first + largest].tolist(), strict=True)
            ],
        }

    def _ids(self, side: int, numbers: pa.Array) -> pa.Array:
        ids = self.labels[side].ids
        return numbers if ids is None else ids.take(numbers)


def find_clusters(prepared: Prepared, linkage: str, strategy: Strategy, searcher: Searcher) -> Clusters:
    """Cluster the records, or, with two sides, drop the left records that resemble a right one."""
    linker, groups = Linker(prepared, strategy, searcher), prepared.groups
    firsts = np.repeat(groups.members[groups.offsets[:-1]], np.diff(groups.offsets))
    searcher.further_loss = linker.retry_loss
    with searcher.run.phase("join"):
        if prepared.right_start is not None:
            matches = linker.match_reference()
            matches[groups.members] = matches[firsts]
            owners = np.where(matches == NO_RECORD, linker.owners, matches)[: prepared.right_start]
            return Clusters(owners, prepared.labels, against_reference=True)
        link = linker.link_greedily if linkage == "greedy" else linker.link_components
        link(np.arange(prepared.layout.records))
        # A copy shares its first's fate: it is as similar to the same earlier records, and identical to that one.
        linker.owners[groups.members] = linker.owners[firsts]
    return Clusters(linker.owners, prepared.labels)


def clusters_from_pairs(prepared: Overview, linkage: str, batches: Iterable[Pairs], run: Run) -> Clusters:
    """The same from given pairs of input records."""
    owners = np.arange(prepared.records, dtype=np.uint32)
    if prepared.right_start is not None:
        matches = np.full(prepared.right_start, NO_RECORD, np.uint32)
        for pairs in batches:
            np.minimum.at(matches, pairs.left, pairs.right)
        return Clusters(
            np.where(matches == NO_RECORD, owners[: len(matches)], matches), prepared.labels, True
        )
    if linkage == "greedy":
        # By their later record, so that each is decided before any later one asks about it.
        oriented = (earlier_first([pairs], prepared.measure.directed) for pairs in batches)
        for later, earlier, _ in sort_pairs(
            (ScoredPairs(right, left, np.zeros(len(left))) for left, right in oriented), run
        ):
            link_greedily(Pairs(earlier, later), owners)
    else:
        for pairs in batches:
            unite(pairs, owners)
        flatten(np.arange(prepared.records, dtype=np.uint32), owners)
    return Clusters(owners, prepared.labels)


def count_chained(prepared: Prepared, clusters: Clusters, linkage: str) -> int:
    """The dropped records that are not similar to the one kept for them."""
    if linkage == "greedy" or clusters.against_reference:
        return 0
    groups, places = prepared.groups, prepared.group_of_records()
    firsts = groups.members[groups.offsets[:-1]]
    owners = places[clusters.owners[firsts]]
    dropped = np.flatnonzero((owners != np.arange(len(owners))) & (owners != NO_RECORD)).astype(np.uint32)
    dropped = dropped[np.argsort(owners[dropped], kind="stable")]
    similar = prepared.measure.verifier(prepared.layout)(Pairs(owners[dropped], dropped))
    return int(np.diff(groups.offsets)[np.setdiff1d(dropped, np.concatenate(similar[:2]))].sum())
