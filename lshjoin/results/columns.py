"""Pairs as the user sees them: Arrow columns with ids in place of record numbers."""

import numpy as np
import pyarrow as pa

from lshjoin.pairs import Pairs, ScoredPairs
from lshjoin.records.model import Labels
from lshjoin.runtime.arrow import to_arrow


class PairColumns:
    """Turns batches of record numbers into `left`, `right`, the score and any shown columns."""

    def __init__(
        self, left: Labels, right: Labels, right_start: int | None, score: str | None = "similarity"
    ) -> None:
        self._labels = (left, left if right_start is None else right)
        self._right_start = right_start or 0
        self._score = score
        self.schema: pa.Schema = self.batch(ScoredPairs.with_room(0)).schema

    def batch(self, pairs: Pairs | ScoredPairs) -> pa.RecordBatch:
        numbers = (pairs.left.astype(np.int64), np.subtract(pairs.right, self._right_start, dtype=np.int64))
        sides = list(zip(("left", "right"), self._labels, map(to_arrow, numbers), strict=True))
        columns = {
            side: rows if labels.ids is None else labels.ids.take(rows) for side, labels, rows in sides
        }
        if self._score and isinstance(pairs, ScoredPairs):
            columns[self._score] = to_arrow(0.0 - pairs.scores if self._score == "distance" else pairs.scores)
        # The sides may spell a column differently; the left one names it.
        for place, name in enumerate(self._labels[0].shown):
            for side, labels, rows in sides:
                columns[f"{side}_{name}"] = list(labels.shown.values())[place].take(rows)
        return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))
