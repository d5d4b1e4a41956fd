"""Gathering the batches of a job in memory."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import Batch, NumberedTokens, concatenate, offsets_of, unplaced
from lshjoin.data.dense import CommonVectorType, VectorBatch, vector_type_of
from lshjoin.data.fields import FieldBatch
from lshjoin.data.labels import join_labels
from lshjoin.data.model import Labels, SourceLocations, VectorType
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import READER_BYTES, release_freed


def label_bytes(labels: Labels) -> int:
    """The memory that labels take while they are joined and checked."""
    columns = labels.ids, *labels.shown.values()
    return sum(3 * column.nbytes + 40 * len(column) for column in columns if column is not None)


@dataclass(frozen=True)
class Records:
    """The records of one side or two in memory, in input order. Tokens are held as `NumberedTokens`."""

    content: Batch
    right_start: int | None = None  # This is the first record of the right side, or None in a self-join.
    labels: tuple[Labels, Labels] = (Labels(), Labels())  # A self-join has only the first.
    locations: tuple[SourceLocations, ...] = ()

    def __len__(self) -> int:
        return len(self.content)


class Extent(NamedTuple):
    """How much some records hold, which decides the memory that they take."""

    records: float
    entries: float
    distinct_tokens: float
    vector_type: VectorType | None = None
    has_weights: bool = False  # Some token has a value, or is repeated.
    carries_weights: bool = False
    has_blocks: bool = False


def collect(
    sides: Sequence[Iterable[Batch]],
    context: Context | None = None,
    needs: Callable[[Extent], float] | None = None,
    room: float | None = None,
    keeps_weights: bool = True,
) -> Records:
    """Gather the batches of one side or two. The `context` gets any warnings.

    `needs` gives the bytes that the records so far will take. Once those and the labels fill the `room`, it stops
    early. Without a `room`, it raises a TooLargeError once they pass the budget of the `context`. A measure of sets
    need not keep the weights.
    """
    columns, blocks = [_Column(context, keeps_weights)], GrowingArray(np.uint64)
    labels, locations = [Labels(), Labels()], list[SourceLocations]()
    has_fields = carries_weights = False
    skipped = side_start = labels_held = 0
    threads = context.threads if context else 1
    for side, batches in enumerate(sides):
        side_start, first_place, parts = columns[0].records, len(locations), []
        for batch in batches:
            columns += (_Column(context, keeps_weights) for _ in range(len(batch.columns) - len(columns)))
            for column, values in zip(columns, batch.columns, strict=True):
                column.add(values)
            if batch.blocks is not None:
                blocks.extend(batch.blocks)
            has_fields |= batch.kind == "fields"
            carries_weights |= batch.carries_weights
            skipped += batch.skipped
            locations.append(batch.locations)
            parts.append(batch.labels)
            labels_held += label_bytes(batch.labels)
            if needs is None:
                continue
            needed = labels_held + needs(_extent(columns, carries_weights, blocks.length > 0))
            if room is not None and needed >= room:
                break
            if room is None and context:
                context.check_memory(needed, "the records")
                _make_room(needed, context)
        labels[side] = join_labels(parts, locations[first_place:])
    if context:  # The buffers of reading are gone.
        context.threads = threads
    gathered = [column.gathered() for column in columns]
    content = replace(
        FieldBatch.of(gathered, locations=gathered[0].locations) if has_fields else gathered[0],
        carries_weights=carries_weights,
        blocks=blocks.values() if blocks.length else None,
        skipped=skipped,
    )
    return Records(content, side_start if len(sides) == 2 else None, (labels[0], labels[1]), tuple(locations))


def _make_room(needed: float, context: Context) -> None:
    """Give up reading threads as the records fill the budget, and hand back the buffers that they had."""
    threads = context.threads
    # The overhead has room for one thread. The others are stopped early, as their chunks take a while to drain.
    context.limit_threads(needed - READER_BYTES, READER_BYTES)
    if context.threads < threads:
        release_freed()


def _extent(columns: Sequence["_Column"], carries_weights: bool, has_blocks: bool) -> Extent:
    records, row = columns[0].records, columns[0].vector_type
    return Extent(
        records,
        # Rows count at the width of the widest, to which all are brought.
        records * row.words if row else sum(column.entries for column in columns),
        sum(len(column.vocabulary) for column in columns),
        row,
        any(column.has_weights for column in columns),
        carries_weights,
        has_blocks,
    )


class _Column:
    """Gathers one column. Tokens are numbered as they come, and any other kind waits to be concatenated.

    Rows become tokens too if they turn out to be mixed with tokens, or with rows of another kind.
    """

    def __init__(self, context: Context | None, keeps_weights: bool) -> None:
        self._common, self.vocabulary = CommonVectorType(context.warn if context else None), Vocabulary()
        self._sizes, self._tokens = GrowingArray(np.int64), GrowingArray(np.uint32)
        self._weights, self._keeps_weights = GrowingArray(np.float64), keeps_weights
        self._waiting = deque[Batch]()
        self.records = self.entries = 0

    def add(self, batch: Batch) -> None:
        if batch.entries and batch.kind in ("tokens", "vectors", "bits"):
            self._common.add(vector_type_of(batch), batch.locations)
        self._waiting.append(batch)
        self.records, self.entries = self.records + len(batch), self.entries + batch.entries
        if self._common.is_sparse:
            self._number_tokens()

    @property
    def vector_type(self) -> VectorType | None:
        """The type of the column's rows, or None if it holds another kind."""
        return self._common.vector_type

    @property
    def has_weights(self) -> bool:
        """Whether a weight is held for each token."""
        return self._weights.length > 0

    def gathered(self) -> Batch:
        """All of the column's records as one batch."""
        if vector_type := self.vector_type:
            for _ in range(len(self._waiting)):
                batch = self._waiting.popleft()
                if isinstance(batch, VectorBatch) and batch.entries:
                    batch = batch.widened(vector_type.element)
                self._waiting.append(batch)
        if any(batch.entries for batch in self._waiting):
            return concatenate(self._waiting)
        self._number_tokens()
        weights = self._weights.values() if self._weights.length else None
        offsets, keys = offsets_of(self._sizes.values()), self.vocabulary.keys()
        return NumberedTokens(offsets, self._tokens.values(), weights, keys, locations=unplaced(self.records))

    def _number_tokens(self) -> None:
        while self._waiting:
            for part in self._waiting.popleft().token_parts():
                if self._keeps_weights and (part.weights is not None or self.has_weights):
                    self._weights.extend(np.ones(self._tokens.length - self._weights.length))
                    self._weights.extend(np.ones(part.entries) if part.weights is None else part.weights)
                self._sizes.extend(part.sizes)
                self._tokens.extend(self.vocabulary.number(part.keys))
        self.entries = self._tokens.length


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
