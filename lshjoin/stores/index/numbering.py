"""The numbers of a segment's records, which never change, and the lists of those that have been removed.

A record is known in its segment by its *offset* from the segment's first number. A segment that was rewritten without
some records lists the offsets of its rows. A record that has been removed since then is still stored, but its offset is
in one of a few sorted runs.
"""

import functools
from collections.abc import Sequence
from typing import IO

import numpy as np

from lshjoin.runtime.context import Report
from lshjoin.runtime.jit import Array
from lshjoin.stores.index.pages import PAGE_BYTES, Pages, write_pages

_OFFSETS, _REMOVED = "numbers", "records"  # These name the stored arrays.
# A run is merged with the new one unless it is over so many times as long, so runs stay few.
_MERGE_RATIO = 3


def offset_arrays(offsets: Array) -> dict[str, Array]:
    """The array that stores these ascending offsets of a segment's rows. None is needed if they have no gaps."""
    return {} if offsets[-1] == len(offsets) - 1 else {_OFFSETS: offsets.astype(np.uint32)}


def records_held(entry: Report) -> int:
    """The number of records in the segment with this entry in the manifest, less the removed ones."""
    return int(entry["records"] - sum(place["arrays"][_REMOVED][2][0] for place in entry.get("removed", ())))


class Numbering:
    """Which numbers a segment's `rows` have, and which of them it still holds."""

    def __init__(self, first: int, rows: int, pages: Pages, runs: Sequence[Pages]) -> None:
        self.first, self.rows, self._pages, self._runs = first, rows, pages, runs
        self._listed = pages.unchecked.get(_OFFSETS)
        self.removed = sum(len(run.unchecked[_REMOVED]) for run in runs)

    @functools.cached_property
    def removed_runs(self) -> list[Array]:
        """The offsets of the records that are removed but still stored, in ascending runs."""
        for run in self._runs:
            run.check_all()
        return [run.unchecked[_REMOVED] for run in self._runs]

    def offsets_of(self, rows: Array) -> Array:
        """The offset of each of these rows."""
        return (rows if self._listed is None else self._pages.rows(_OFFSETS, rows)).astype(np.uint32)

    def rows_of(self, offsets: Array) -> Array:
        """The row that stores each of these offsets, or -1 if no row does."""
        if self._listed is None:
            return np.where(offsets < self.rows, offsets.astype(np.int64), -1)
        rows = np.minimum(np.searchsorted(self._listed, offsets.astype(np.uint32)), self.rows - 1)
        # The search read unchecked pages. Its result is right if the entries on both sides pass their checksums.
        self._pages.rows(_OFFSETS, np.maximum(rows - 1, 0))
        return np.where(self._pages.rows(_OFFSETS, rows) == offsets, rows, -1)

    def is_kept(self, offsets: Array) -> Array:
        """Whether each of these stored offsets has not been removed."""
        kept, offsets = np.ones(len(offsets), np.bool_), offsets.astype(np.uint32)
        for run in self.removed_runs:
            kept &= run[np.minimum(np.searchsorted(run, offsets), len(run) - 1)] != offsets
        return kept

    def kept_rows(self) -> Array:
        """The rows of the records that have not been removed."""
        return np.flatnonzero(self.is_kept(self.offsets_of(np.arange(self.rows))))

    def forget(self, offsets: Array) -> None:
        """Count these ascending offsets as removed, without storing that."""
        if len(offsets):
            self.removed_runs.append(offsets.astype(np.uint32))
            self.removed += len(offsets)

    def write_removal(self, file: IO[bytes], places: Sequence[Report], offsets: Array) -> list[Report]:
        """Write a run for these further `offsets`, and return the places of all runs. `places` are the old ones."""
        runs, new = list(self.removed_runs), [offsets.astype(np.uint32)]
        while runs and len(runs[-1]) <= max(_MERGE_RATIO * sum(map(len, new)), PAGE_BYTES // 4):
            new.append(runs.pop())
        return [*places[: len(runs)], write_pages(file, {_REMOVED: np.unique(np.concatenate(new))})]
