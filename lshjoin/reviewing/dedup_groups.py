"""The groups that `dedup` has formed, from one pass over its links."""

from typing import NamedTuple

import numpy as np

from lshjoin.data.pairs import ScoredPairs

_LARGEST = 10


class SizeClass(NamedTuple):
    """The groups that have lost from `least` to `most` records each."""

    least: int
    most: int
    groups: int
    dropped: int


class Groups:
    """For each kept record, how many were dropped for it, and the least similar of those."""

    def __init__(self, records: int) -> None:
        # These arrays take memory only for the pages that are written.
        self._dropped, self._farthest = np.zeros((2, records), np.uint32)
        self._scores, self._is_dropped = np.zeros(records), np.zeros(records, np.bool_)

    def add(self, links: ScoredPairs) -> None:
        """Take in further links, each from a dropped record to its kept one."""
        links = links.part(np.lexsort((links.left, links.scores, links.right)))
        kept, firsts, counts = np.unique(links.right, return_index=True, return_counts=True)
        is_farther = (self._dropped[kept] == 0) | (links.scores[firsts] < self._scores[kept])
        self._farthest[kept[is_farther]] = links.left[firsts[is_farther]]
        self._scores[kept[is_farther]] = links.scores[firsts[is_farther]]
        self._dropped[kept] += counts.astype(np.uint32)
        self._is_dropped[links.left] = True

    @property
    def contradictions(self) -> int:
        """The number of records that are both dropped, and kept for another. `dedup` leaves none."""
        return int(np.count_nonzero(self._dropped[self._is_dropped]))

    def size_classes(self) -> list[SizeClass]:
        """The groups by their dropped records: 1, 2 to 3, 4 to 7, and so on."""
        counts = self._dropped[self._dropped > 0]
        powers = np.frexp(counts)[1] - 1
        tallies = zip(np.bincount(powers).tolist(), np.bincount(powers, counts).tolist(), strict=True)
        return [
            SizeClass(2**power, 2 ** (power + 1) - 1, groups, int(dropped))
            for power, (groups, dropped) in enumerate(tallies)
            if groups
        ]

    def largest(self) -> tuple[ScoredPairs, list[int]]:
        """Return the least similar link of each of the largest groups, and how many records each has dropped.

        Groups that dropped only one record are left out.
        """
        kept = np.flatnonzero(self._dropped > 1)
        kept = kept[np.argsort(-self._dropped[kept].astype(np.int64), kind="stable")[:_LARGEST]]
        links = ScoredPairs(self._farthest[kept], kept.astype(np.uint32), self._scores[kept])
        return links, self._dropped[kept].tolist()
