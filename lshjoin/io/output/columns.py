"""Pairs as the user sees them: Arrow columns with ids in place of record numbers."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import pyarrow as pa

from lshjoin.data.model import Labels
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.options.spec import ShownColumn
from lshjoin.runtime.arrow_arrays import to_arrow
from lshjoin.runtime.jit import Array
from lshjoin.runtime.threads import split_by_work

_BYTES_PER_BATCH, _LABEL_OVERHEAD = 1 << 25, 64

FurtherScores = Callable[[ScoredPairs], dict[str, Array]]  # It gives the columns that follow the score.


class _OnDisk(Protocol):
    """A column of labels that stays in its file until rows are taken."""

    @property
    def mean_bytes(self) -> float:
        """The mean size of a value."""


def _width(column: pa.Array | _OnDisk) -> Array | float:
    """The size in bytes of each value of a text column in memory, or the mean size for any other column."""
    if isinstance(column, pa.StringArray | pa.LargeStringArray) and len(column):
        kind = np.int32 if column.type == pa.string() else np.int64
        return np.diff(np.frombuffer(column.buffers()[1], kind)[column.offset :][: len(column) + 1])
    return float(column.nbytes / max(len(column), 1) if isinstance(column, pa.Array) else column.mean_bytes)


class PairColumns:
    """Turns batches of record numbers into `left`, `right`, the score and any shown columns."""

    def __init__(
        self,
        left: Labels,
        right: Labels,
        right_start: int | None,
        score: str | None = "similarity",
        further_scores: FurtherScores | None = None,
        shown: Sequence[ShownColumn] = (),
    ) -> None:
        self._further_scores, self._shown = further_scores, shown
        self._labels = (left, left if right_start is None else right)
        self._right_start = right_start or 0
        self._score = score
        self.schema: pa.Schema = self.batch(ScoredPairs.with_capacity(0)).schema

    def batches(self, pairs: ScoredPairs) -> Iterator[pa.RecordBatch]:
        """The rows of these pairs, in parts. Long labels would fill the memory, and overflow Arrow's 32-bit offsets."""
        if not (any(self._widths) or self._further_scores):
            return iter([self.batch(pairs)])
        sizes = np.full(len(pairs.left), 32.0 * len(self.schema) if self._further_scores else 0.0)
        sides = (pairs.left, pairs.right - np.uint32(self._right_start))
        for widths, rows in zip(self._widths, sides, strict=True):
            for width in widths:
                sizes += _LABEL_OVERHEAD + (width[rows] if isinstance(width, np.ndarray) else width)
        return (self.batch(pairs.part(slice(*span))) for span in split_by_work(sizes, _BYTES_PER_BATCH))

    @functools.cached_property
    def _widths(self) -> list[list[Array | float]]:
        return [
            [_width(column) for column in (side.ids, *side.shown.values()) if column is not None]
            for side in self._labels
        ]

    def batch(self, pairs: Pairs | ScoredPairs) -> pa.RecordBatch:
        """The rows of these pairs."""
        numbers = (pairs.left.astype(np.int64), np.subtract(pairs.right, self._right_start, dtype=np.int64))
        sides = list(zip(("left", "right"), self._labels, map(to_arrow, numbers), strict=True))
        columns = {
            side: rows if labels.ids is None else labels.ids.take(rows) for side, labels, rows in sides
        }
        if self._score and isinstance(pairs, ScoredPairs):  # Candidates have no scores.
            columns[self._score] = to_arrow(0.0 - pairs.scores if self._score == "distance" else pairs.scores)
            if self._further_scores:
                columns |= {name: to_arrow(scores) for name, scores in self._further_scores(pairs).items()}
        for heading, side, name, _ in self._shown:
            _, labels, rows = sides[side]
            # A side without any record has no labels.
            columns[heading] = labels.shown.get(name, pa.nulls(0)).take(rows)
        return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))
