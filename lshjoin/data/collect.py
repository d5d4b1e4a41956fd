"""From batches to `Records`."""

import dataclasses
from collections import deque
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.dense import CommonVectorType, dense_sides, rows_of, sparse_parts
from lshjoin.data.labels import join_labels
from lshjoin.data.model import Labels, Records, SourceLocations, VectorType
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import dense_bytes, join_bytes


def label_bytes(labels: Labels) -> int:
    """The memory that labels take while they are joined and checked."""
    return sum(
        3 * column.nbytes + 40 * len(column)
        for column in (labels.ids, *labels.shown.values())
        if column is not None
    )


def collect(
    sides: Sequence[Iterable[Batch]],
    context: Context | None = None,
    weighted: bool = False,
    is_full: Callable[[tuple[int, int, int], int], bool] | None = None,
) -> Records:
    """Gather the batches of one side or two. It stops early once `is_full(counts, bytes of labels)` is true."""
    content, blocks = _Content(context), GrowingArray(np.uint64)
    labels, locations = [Labels(), Labels()], list[SourceLocations]()
    carries_weights, skipped, side_start, labels_held = False, 0, 0, 0
    for side, batches in enumerate(sides):
        side_start, first_place, parts = content.records, len(locations), []
        for batch in batches:
            content.add(batch)
            if batch.blocks is not None:
                blocks.extend(batch.blocks)
            carries_weights |= batch.carries_weights
            skipped += batch.skipped
            locations.append(batch.locations)
            parts.append(batch.labels)
            labels_held += label_bytes(batch.labels)
            if is_full and is_full(content.counts(), labels_held):
                break
            if context:
                context.check_memory(
                    content.peak_bytes(weighted, blocks.length > 0) + labels_held, "the records"
                )
        labels[side] = join_labels(parts, locations[first_place:])
    return dataclasses.replace(
        content.gathered(),
        carries_weights=carries_weights,
        right_start=side_start if len(sides) == 2 else None,
        left_labels=labels[0],
        right_labels=labels[1],
        blocks=blocks.values() if blocks.length else None,
        skipped=skipped,
        locations=tuple(locations),
    )


def sparse_records(records: Records) -> Records:
    """Convert dense records to tokens: column `i` becomes the token `i`."""
    tokens = collect([(part for side in dense_sides(records) for part in sparse_parts(side))])
    return dataclasses.replace(
        records,
        offsets=tokens.offsets,
        tokens=tokens.tokens,
        weights=tokens.weights,
        keys=tokens.keys,
        vector_type=None,
    )


class _Content:
    """Dense batches wait until it is known whether all are dense; if not, they become tokens too."""

    def __init__(self, context: Context | None) -> None:
        self._common, self._vocabulary = CommonVectorType(context.warn if context else None), Vocabulary()
        self._sizes, self._tokens, self._weights = (
            GrowingArray(np.int64),
            GrowingArray(np.uint32),
            GrowingArray(np.float64),
        )
        self._sizes.extend(np.zeros(1, np.int64))
        self._waiting = deque[Batch]()
        self.records = self._words = 0

    def add(self, batch: Batch) -> None:
        if len(batch.keys):
            self._common.add(batch.vector_type, batch.locations)
        self._waiting.append(batch)
        self.records, self._words = self.records + len(batch), self._words + len(batch.keys)
        if self._common.is_sparse:
            self._number_tokens()

    def counts(self) -> tuple[int, int, int]:
        """The records, their tokens or words, and the distinct tokens."""
        return self.records, self._words, len(self._vocabulary)

    def peak_bytes(self, weighted: bool, has_blocks: bool) -> float:
        if not self._common.is_sparse:
            return dense_bytes(self.records, self._words)
        distinct = self._tokens.length if has_blocks else len(self._vocabulary)
        return join_bytes(self.records, self._tokens.length, distinct, weighted or self._weights.length > 0)

    def gathered(self) -> Records:
        if vector_type := self._common.vector_type:
            return self._gather_rows(vector_type)
        self._number_tokens()
        weights = self._weights.values() if self._weights.length else None
        return Records(
            np.cumsum(self._sizes.values()), self._tokens.values(), weights, self._vocabulary.keys()
        )

    def _number_tokens(self) -> None:
        while self._waiting:
            for part in sparse_parts(self._waiting.popleft()):
                if part.weights is not None or self._weights.length:
                    self._weights.extend(np.ones(self._tokens.length - self._weights.length))
                    self._weights.extend(np.ones(len(part.keys)) if part.weights is None else part.weights)
                self._sizes.extend(np.diff(part.offsets))
                self._tokens.extend(self._vocabulary.number(part.keys))

    def _gather_rows(self, vector_type: VectorType) -> Records:
        present = np.concatenate([[False], *(np.diff(batch.offsets) > 0 for batch in self._waiting)])
        words, done = np.empty(np.count_nonzero(present) * vector_type.words, np.uint64), 0
        matrix = rows_of(words, vector_type)
        while self._waiting:  # each batch is freed as soon as it is copied
            if (batch := self._waiting.popleft()).vector_type and len(batch.keys):
                rows = rows_of(batch.keys, batch.vector_type)
                matrix[done : done + len(rows)] = rows[:, : matrix.shape[1]]
                done += len(rows)
        return Records(
            np.cumsum(present) * vector_type.words,
            np.empty(0, np.uint32),
            None,
            words,
            vector_type=vector_type,
        )


class GrowingArray:
    """An array that grows. Its untouched room costs no memory, where gathering parts would cost it twice."""

    def __init__(self, dtype: type, capacity: int = 0) -> None:
        self._values: Array = np.empty(capacity, dtype)
        self.length = 0

    def extend(self, values: Array) -> None:
        """Append these values."""
        end = self.length + len(values)
        if end > len(self._values):
            # A column that is not tiny gets much room at once, which spares copies and comes in huge pages.
            capacity = 4 * end if end < 1 << 26 else 2 * end
            if end >= 1 << 15:
                capacity = max(capacity, 1 << 23)
            grown = np.empty(capacity, self._values.dtype)
            grown[: self.length] = self.values()
            self._values = grown
        self._values[self.length : end] = values
        self.length = end

    def values(self) -> Array:
        """A view of the values so far."""
        return self._values[: self.length]
