"""Which records to keep, and which kept record stands for each of the others."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.jobs.linkage import Linker
from lshjoin.jobs.prepare import Prepared
from lshjoin.jobs.search import Searcher
from lshjoin.options import Strategy
from lshjoin.pairs import NO_RECORD, Pairs
from lshjoin.records.model import Labels
from lshjoin.results.clusters import earlier_first, flatten, link_greedily, unite
from lshjoin.results.columns import to_arrow
from lshjoin.runtime.jit import Array
from lshjoin.runtime.messages import counted
from lshjoin.runtime.run import Run

_LARGEST_GROUPS = 5


@dataclass(frozen=True)
class Clusters:
    """`owners` has, for each left record, itself if it is kept, or else the record that it was dropped for."""

    owners: Array  # uint32, numbered through both sides
    labels: tuple[Labels, Labels]
    against_reference: bool = False  # the owners of dropped records are on the right side

    @property
    def keep(self) -> Array:
        return self.owners == np.arange(len(self.owners))

    def table(self) -> pa.Table:
        """`id` and `cluster`. Against a reference, a dropped record has no `cluster`, but its match in `right`."""
        numbers, owners = np.arange(len(self.owners)), self.owners.astype(np.int64)
        if not self.against_reference:
            return pa.table(
                {"id": self._ids(0, to_arrow(numbers)), "cluster": self._ids(0, to_arrow(owners))}
            )
        return pa.table(
            {
                "id": self._ids(0, to_arrow(numbers)),
                "cluster": self._ids(0, pa.array(numbers, mask=~self.keep)),
                "right": self._ids(1, pa.array(owners - len(owners), mask=self.keep)),
            }
        )

    def report(self) -> dict[str, Any]:
        sizes = np.bincount(self.owners)
        side, first = (1, len(self.owners)) if self.against_reference else (0, 0)
        several = np.flatnonzero(sizes[first:] > (0 if self.against_reference else 1))
        largest = several[np.argsort(-sizes[first + several], kind="stable")[:_LARGEST_GROUPS]]
        ids = self._ids(side, to_arrow(largest)).to_pylist()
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


def clusters_from_pairs(prepared: Prepared, linkage: str, batches: Iterable[Pairs]) -> Clusters:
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
        link_greedily(earlier_first(batches, prepared.measure.directed), owners)
    else:
        for pairs in batches:
            unite(pairs, owners)
        flatten(np.arange(prepared.records, dtype=np.uint32), owners)
    return Clusters(owners, prepared.labels)


def warn_of_chains(prepared: Prepared, clusters: Clusters, run: Run) -> int:
    """Warn of the dropped records that are not similar to the one kept for them, and return their number."""
    groups, places = prepared.groups, prepared.group_of_records()
    firsts = groups.members[groups.offsets[:-1]]
    owners = places[clusters.owners[firsts]]
    dropped = np.flatnonzero((owners != np.arange(len(owners))) & (owners != NO_RECORD)).astype(np.uint32)
    dropped = dropped[np.argsort(owners[dropped], kind="stable")]
    similar = prepared.measure.verifier(prepared.layout)(Pairs(owners[dropped], dropped))
    unlike = int(np.diff(groups.offsets)[np.setdiff1d(dropped, np.concatenate(similar[:2]))].sum())
    if unlike:
        run.warn(
            f"chains of similar pairs dropped {counted(unlike, 'record')} that the kept one does not resemble; "
            "--linkage greedy avoids that"
        )
    return unlike
