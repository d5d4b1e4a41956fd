"""Which records to keep, and which kept record stands for each of the others."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.data.model import Labels
from lshjoin.data.pairs import NO_RECORD, Pairs, ScoredPairs
from lshjoin.data.sorting import sort_pairs
from lshjoin.data.spelling import reported_values
from lshjoin.engine.linkage import Linker
from lshjoin.engine.links import earlier_first, flatten, link_greedily, unite
from lshjoin.engine.searcher import Searcher
from lshjoin.options.choices import Strategy
from lshjoin.runtime.arrow import to_arrow
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.prepared import InputStats, PreparedRecords

_LARGEST_GROUPS = 5
_ROWS_PER_BATCH = 1 << 18


@dataclass(frozen=True)
class Clusters:
    """`representatives` has, for each left record, itself if it is kept, or else the record that it was dropped for."""

    representatives: Array  # uint32, numbered through both sides
    labels: tuple[Labels, Labels]
    against_reference: bool = False  # the owners of dropped records are on the right side

    @property
    def keep(self) -> Array:
        return self.representatives == np.arange(len(self.representatives), dtype=np.uint32)

    def table(self) -> pa.Table:
        return pa.Table.from_batches(self.batches())

    def batches(self) -> Iterator[pa.RecordBatch]:
        """`id` and `cluster`, in one batch at least. Against a reference, a dropped record has `right` instead."""
        for start in range(0, max(len(self.representatives), 1), _ROWS_PER_BATCH):
            representatives = self.representatives[start : start + _ROWS_PER_BATCH].astype(np.int64)
            numbers = np.arange(start, start + len(representatives))
            columns = {"id": self._ids(0, to_arrow(numbers))}
            if self.against_reference:
                columns["cluster"] = self._ids(0, pa.array(numbers, mask=representatives != numbers))
                columns["right"] = self._ids(
                    1, pa.array(representatives - len(self.representatives), mask=representatives == numbers)
                )
            else:
                columns["cluster"] = self._ids(0, to_arrow(representatives))
            yield pa.RecordBatch.from_arrays(list(columns.values()), list(columns))

    def report(self) -> dict[str, Any]:
        sizes = np.bincount(self.representatives)
        side, first = (1, len(self.representatives)) if self.against_reference else (0, 0)
        several = np.flatnonzero(sizes[first:] > (0 if self.against_reference else 1))
        largest = several[np.argsort(-sizes[first + several], kind="stable")[:_LARGEST_GROUPS]]
        ids = reported_values(self._ids(side, to_arrow(largest)))
        kept = int(self.keep.sum())
        return {
            "kept": kept,
            "dropped": len(self.representatives) - kept,
            "groups": len(several),
            "largest_groups": [
                {"id": name, "records": size}
                for name, size in zip(ids, sizes[first + largest].tolist(), strict=True)
            ],
        }

    def _ids(self, side: int, numbers: pa.Array) -> pa.Array:
        ids = self.labels[side].ids
        return numbers if ids is None else ids.take(numbers)


def find_clusters(
    prepared: PreparedRecords, linkage: str, strategy: Strategy, searcher: Searcher
) -> Clusters:
    """Cluster the records, or, with two sides, drop the left records that resemble a right one."""
    linker, groups = Linker(prepared, strategy, searcher), prepared.groups
    firsts = np.repeat(groups.members[groups.offsets[:-1]], np.diff(groups.offsets))
    searcher.further_loss = linker.retry_loss
    with searcher.context.phase("join"):
        if prepared.right_start is not None:
            matches = linker.match_reference()
            matches[groups.members] = matches[firsts]
            representatives = np.where(matches == NO_RECORD, linker.representatives, matches)[
                : prepared.right_start
            ]
            return Clusters(representatives, prepared.labels, against_reference=True)
        link = linker.link_greedily if linkage == "greedy" else linker.link_components
        link(np.arange(prepared.dataset.records))
        # A copy shares its first's fate: it is as similar to the same earlier records, and identical to that one.
        linker.representatives[groups.members] = linker.representatives[firsts]
    return Clusters(linker.representatives, prepared.labels)


def clusters_from_pairs(
    prepared: InputStats, linkage: str, batches: Iterable[Pairs], context: Context
) -> Clusters:
    """The same from given pairs of input records."""
    representatives = np.arange(prepared.records, dtype=np.uint32)
    if prepared.right_start is not None:
        matches = np.full(prepared.right_start, NO_RECORD, np.uint32)
        for pairs in batches:
            np.minimum.at(matches, pairs.left, pairs.right)
        return Clusters(
            np.where(matches == NO_RECORD, representatives[: len(matches)], matches), prepared.labels, True
        )
    if linkage == "greedy":
        # By their later record, so that each is decided before any later one asks about it.
        oriented = (earlier_first([pairs], prepared.measure.directed) for pairs in batches)
        for later, earlier, _ in sort_pairs(
            (ScoredPairs(right, left, np.zeros(len(left))) for left, right in oriented), context
        ):
            link_greedily(Pairs(earlier, later), representatives)
    else:
        for pairs in batches:
            unite(pairs, representatives)
        flatten(np.arange(prepared.records, dtype=np.uint32), representatives)
    return Clusters(representatives, prepared.labels)


def count_chained(prepared: PreparedRecords, clusters: Clusters, linkage: str) -> int:
    """The dropped records that are not similar to the one kept for them."""
    if linkage == "greedy" or clusters.against_reference:
        return 0
    groups, places = prepared.groups, prepared.group_of_records()
    firsts = groups.members[groups.offsets[:-1]]
    representatives = places[clusters.representatives[firsts]]
    dropped = np.flatnonzero(
        (representatives != np.arange(len(representatives))) & (representatives != NO_RECORD)
    ).astype(np.uint32)
    dropped = dropped[np.argsort(representatives[dropped], kind="stable")]
    similar = prepared.measure.verifier(prepared.dataset)(Pairs(representatives[dropped], dropped))
    return int(np.diff(groups.offsets)[np.setdiff1d(dropped, np.concatenate(similar[:2]))].sum())
