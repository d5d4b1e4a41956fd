"""The result of `dedup`: which records are dropped, and which kept record stands for each."""

import bisect
import contextlib
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from lshjoin.data.pairs import ScoredPairs
from lshjoin.data.sorting import sort_pairs
from lshjoin.data.spelling import reported_values
from lshjoin.execution.workdir import reporting_failure
from lshjoin.runtime.arrow_arrays import to_arrow
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.stores.base import InputStats

_LARGEST_GROUPS = 5
_ROWS_PER_BATCH = 1 << 18
_LINKS_PER_BLOCK = 1 << 12
_MAX_HELD_BYTES = 1 << 24
_LINK = np.dtype([("dropped", np.uint32), ("kept", np.uint32), ("score", np.float64)])


class Clusters(contextlib.ExitStack):
    """The links, in order of their dropped records. If many, they are in a temporary file for a `with` block."""

    def __init__(self, links: Iterable[ScoredPairs], stats: InputStats, context: Context) -> None:
        super().__init__()
        self.labels, self._records, self._context = stats.labels, stats.left_records, context
        self._score_column = stats.measure.score_column
        self.against_reference = stats.right_start is not None  # Records are then dropped for right ones.
        # A job without tasks holds all its records, and so its links too.
        most_held, folder = (_MAX_HELD_BYTES, str(context.scratch)) if context.scratch else (0, None)
        self._file = self.enter_context(tempfile.SpooledTemporaryFile(most_held, dir=folder))
        self._firsts: list[int] = []  # This has the first dropped record of each block of links.
        self.dropped = 0
        for pairs in sort_pairs(links, context):
            entries = np.empty(len(pairs.left), _LINK)
            entries["dropped"], entries["kept"], entries["score"] = pairs
            with reporting_failure(context.scratch or ""):
                self._file.write(entries.tobytes())
            self._firsts += pairs.left[-self.dropped % _LINKS_PER_BLOCK :: _LINKS_PER_BLOCK].tolist()
            self.dropped += len(entries)

    def links(self, start: int = 0, stop: int | None = None) -> Iterator[ScoredPairs]:
        """The links of the records from `start` up to `stop`, in at least one batch."""
        stop = self._records if stop is None else stop
        first = max(bisect.bisect_right(self._firsts, start) - 1, 0) * _LINKS_PER_BLOCK
        last = bisect.bisect_left(self._firsts, stop) * _LINKS_PER_BLOCK
        for place in range(first, max(last, first + 1), _ROWS_PER_BATCH):
            self._file.seek(place * _LINK.itemsize)
            count = min(max(last - place, 0), _ROWS_PER_BATCH)
            entries = np.frombuffer(self._file.read(count * _LINK.itemsize), _LINK)
            entries = entries[slice(*np.searchsorted(entries["dropped"], (start, stop)))]
            yield ScoredPairs(*(entries[name].copy() for name in ("dropped", "kept", "score")))

    def keep(self, start: int = 0, stop: int | None = None) -> Array:
        """Whether each of the left records from `start` up to `stop` is kept."""
        flags = np.ones((self._records if stop is None else stop) - start, np.bool_)
        for links in self.links(start, stop):
            flags[links.left - np.uint32(start)] = False
        return flags

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The columns `id` and `cluster`, in at least one batch. Against a reference, a dropped record has `right`."""
        for start in range(0, max(self._records, 1), _ROWS_PER_BATCH):
            numbers = np.arange(start, min(start + _ROWS_PER_BATCH, self._records))
            kept = numbers.copy()
            for links in self.links(start, start + len(numbers)):
                kept[links.left - np.uint32(start)] = links.right
            columns = {"id": self._ids(0, to_arrow(numbers))}
            if self.against_reference:
                columns["cluster"] = self._ids(0, pa.array(numbers, mask=kept != numbers))
                columns["right"] = self._ids(1, pa.array(kept - self._records, mask=kept == numbers))
            else:
                columns["cluster"] = self._ids(0, to_arrow(kept))
            yield pa.RecordBatch.from_arrays(list(columns.values()), list(columns))

    def dropped_batches(self) -> Iterator[pa.RecordBatch]:
        """The columns `id`, `kept`, and `similarity` or `distance` of the dropped records, in at least one batch."""
        for dropped, kept, scores in self.links():
            values = to_arrow(0.0 - scores if self._score_column == "distance" else scores)
            columns = [self._ids(0, to_arrow(dropped.astype(np.int64))), self._kept_ids(kept), values]
            yield pa.RecordBatch.from_arrays(columns, ["id", "kept", self._score_column])

    def report(self) -> Report:
        """The numbers of kept and dropped records and of groups, and the largest groups."""
        groups, largest, sizes = 0, np.empty(0, np.uint32), np.empty(0, np.int64)
        for kept, counts in self._group_sizes():
            groups, largest, sizes = groups + len(kept), np.append(largest, kept), np.append(sizes, counts)
            order = np.argsort(-sizes, kind="stable")[:_LARGEST_GROUPS]
            largest, sizes = largest[order], sizes[order]
        names = reported_values(self._kept_ids(largest))
        return {
            "kept": self._records - self.dropped,
            "dropped": self.dropped,
            "groups": groups,
            "largest_groups": [
                {"id": name, "records": size + (not self.against_reference)}
                for name, size in zip(names, sizes.tolist(), strict=True)
            ],
        }

    def _group_sizes(self) -> Iterator[tuple[Array, Array]]:
        """The records that others are dropped for, in order, with the number of those others."""
        last, count = np.empty(0, np.uint32), np.empty(0, np.int64)
        by_kept = (ScoredPairs(right, left, scores) for left, right, scores in self.links())
        for pairs in sort_pairs(by_kept, self._context):
            kept, counts = np.unique(np.append(last, pairs.left), return_counts=True)
            counts[: len(count)] += count - 1
            yield kept[:-1], counts[:-1]
            last, count = kept[-1:], counts[-1:]
        yield last, count

    def _kept_ids(self, kept: Array) -> pa.Array:
        side = int(self.against_reference)
        return self._ids(side, to_arrow(kept.astype(np.int64) - self._records * side))

    def _ids(self, side: int, numbers: pa.Array) -> pa.Array:
        ids = self.labels[side].ids
        return numbers if ids is None else ids.take(numbers)
