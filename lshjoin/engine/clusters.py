"""The result of `dedup`: which records are kept, and which kept record stands for each of the others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lshjoin.data.model import Labels
from lshjoin.data.spelling import reported_values
from lshjoin.runtime.arrow import to_arrow
from lshjoin.runtime.context import Report
from lshjoin.runtime.jit import Array

_LARGEST_GROUPS = 5
_ROWS_PER_BATCH = 1 << 18


@dataclass(frozen=True)
class Clusters:
    """For each left record, its representative: itself if it is kept, or else the record it was dropped for."""

    representatives: Array  # uint32, numbered through both sides
    labels: tuple[Labels, Labels]
    against_reference: bool = False  # the representatives of dropped records are on the right side

    @property
    def keep(self) -> Array:
        """Whether each left record is kept."""
        return self.representatives == np.arange(len(self.representatives), dtype=np.uint32)

    def table(self) -> pa.Table:
        """All the rows of `batches` as one table."""
        return pa.Table.from_batches(self.batches())

    def batches(self) -> Iterator[pa.RecordBatch]:
        """The columns `id` and `cluster`, in at least one batch. Against a reference, a dropped record has `right`."""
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

    def report(self) -> Report:
        """The numbers of kept and dropped records and of groups, and the largest groups."""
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
