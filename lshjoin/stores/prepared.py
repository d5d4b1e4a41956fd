"""From records to the dataset that every method searches."""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from lshjoin.data.batch import Batch, NumberedTokens, unplaced
from lshjoin.data.blocks import separate_blocks
from lshjoin.data.collect import Extent, Records, collect
from lshjoin.data.dataset import SEARCH_BYTES, Dataset
from lshjoin.data.dense import VectorBatch, as_rows, vector_type_of
from lshjoin.data.dense_vectors import arrange_vectors
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.fields import FieldBatch, arrange_fields
from lshjoin.data.pairs import NO_RECORD, Pairs, ScoredPairs
from lshjoin.data.ranking import rank_tokens, token_frequencies
from lshjoin.data.strings import StringBatch, arrange_strings
from lshjoin.data.tfidf import inverse_frequencies
from lshjoin.data.token_sets import arrange_tokens
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes, release_freed
from lshjoin.runtime.threads import stream_in_order
from lshjoin.stores.footprint import holding_bytes

_MIN_DENSITY = 1 / 8  # Rows with a smaller share of non-zero values are compared as tokens.
_SAMPLED_ROWS = 1000
_MANY_ENTRIES = 1 << 21
_COMBINING_BYTES, _COMBINING_FIELD_BYTES = 70, 12  # for each record, while its fields are brought together


@dataclass(frozen=True)
class PreparedRecords:
    """Records in memory, weighed, arranged and with their copies collapsed. They are their own `Partition`."""

    measure: Measure
    dataset: Dataset
    groups: DuplicateGroups  # the records that each position of the dataset stands for
    records: int  # the empty ones too
    right_start: int | None
    numbers: Array | None = None  # each record's number in the whole input, where these are only a part of it

    def load(self, context: Context) -> "PreparedRecords":
        """Return these records, which are in memory already."""
        return self

    def holding(self, pairs: Pairs, context: Context) -> Iterator[tuple["PreparedRecords", Pairs]]:
        """Yield these records once, since they hold all the pairs. Any `numbers` must ascend."""
        if self.numbers is not None:
            pairs = Pairs(*(np.searchsorted(self.numbers, side).astype(np.uint32) for side in pairs))
        yield self, pairs

    def in_input(self, records: Array) -> Array:
        """The numbers that some of these records have in the whole input."""
        return records if self.numbers is None else self.numbers.take(records)

    def duplicates(self) -> DuplicateGroups:
        """The groups of several identical records, by their numbers in the whole input."""
        repeated = self.groups.repeated()
        return repeated._replace(members=self.in_input(repeated.members))

    def group_of_records(self) -> Array:
        """Each record's position in the dataset, as uint32; `NO_RECORD` for an empty one."""
        positions = np.full(self.records, NO_RECORD, np.uint32)
        positions[self.groups.members] = np.repeat(self.dataset.groups, self.groups.sizes)
        return positions

    @functools.cached_property
    def verifier(self) -> "RecordVerifier":
        """The verifier of pairs of these records."""
        return RecordVerifier(self, self.measure)


class RecordVerifier:
    """Verifies pairs of input records. A record with itself, or an empty one, is in no pair."""

    def __init__(self, prepared: PreparedRecords, measure: Measure, across: bool = False) -> None:
        """`across` treats a self-join's pairs as two-sided, so that each keeps the direction it was given in."""
        places = prepared.group_of_records()
        self._records = np.flatnonzero(places != NO_RECORD).astype(np.uint32)
        self._positions = np.full(len(places), NO_RECORD, np.uint32)
        self._positions[self._records] = np.arange(len(self._records))
        dataset, rows, self._shift = prepared.dataset, places[self._records], 0
        if across and not dataset.two_sided:
            self._verify, self._shift = measure.verifier(dataset.across(rows, rows)), len(rows)
        else:
            self._verify = measure.verifier(dataset.take(rows))

    def __call__(self, pairs: Pairs) -> ScoredPairs:
        left, right = self._positions[pairs.left], self._positions[pairs.right]
        usable = (left != NO_RECORD) & (right != NO_RECORD) & (left != right)
        left, right, scores = self._verify(Pairs(left[usable], right[usable] + np.uint32(self._shift)))
        return ScoredPairs(self._records[left], self._records[right - np.uint32(self._shift)], scores)


def prepare(
    records: Records, measure: Measure, context: Context, numbers: Array | None = None
) -> PreparedRecords:
    """Weigh and arrange `records`, whose arrays may be overwritten. `numbers` are theirs in the whole input."""
    with context.phase("prepare"):
        content = records.content
        _release(content)
        if isinstance(content, VectorBatch) and _is_quicker_as_tokens(content, measure, context):
            content = collect([content.token_parts()]).content
        dataset, groups = _arrange(content, records.right_start, measure, context)
        fitted = measure.fitted(vector_type_of(content))
        return PreparedRecords(fitted, dataset, groups, len(records), records.right_start, numbers)


def _release(content: Batch) -> None:
    """Hand back the buffers of reading, which large arrays cannot reuse. It does not pay for few records."""
    if content.entries >= _MANY_ENTRIES:
        release_freed()


def _is_quicker_as_tokens(rows: VectorBatch, measure: Measure, context: Context) -> bool:
    """Whether to search rows as tokens: the measure takes no such rows, or they are mostly zeros."""
    if rows.kind not in measure.kinds or measure.compares_points:
        return rows.kind not in measure.kinds
    matrix, width, is_bits = rows.matrix, rows.vector_type.width, rows.kind == "bits"
    sample = matrix[:: len(matrix) // _SAMPLED_ROWS + 1]
    filled = np.bitwise_count(sample).sum() if is_bits else np.count_nonzero(sample)
    tokens = filled / len(sample) * len(matrix)
    needed = matrix.nbytes + join_bytes(len(rows), tokens, width, not is_bits)
    return bool(tokens < _MIN_DENSITY * width * len(matrix)) and context.has_capacity(needed)


def _arrange(
    content: Batch, right_start: int | None, measure: Measure, context: Context
) -> tuple[Dataset, DuplicateGroups]:
    """Make the dataset for the kind of `content`, and group the records that are identical."""
    match content if content.entries else blank_batch(measure, len(content)):
        case VectorBatch() as rows:
            return arrange_vectors(measure.weigh_rows(rows, context), right_start)
        case StringBatch() as strings:
            return arrange_strings(strings, right_start, context)
        case FieldBatch() as fields:
            return _arrange_each_field(fields, right_start, measure, context)
        case tokens:
            return _arrange_tokens(cast(NumberedTokens, tokens), right_start, measure, context)


def _arrange_each_field(
    fields: FieldBatch, right_start: int | None, measure: Measure, context: Context
) -> tuple[Dataset, DuplicateGroups]:
    """Arrange each field, as long as the budget has room for it beside the distinct values of the earlier ones."""
    sizes = [sum(array.nbytes for array in values.to_arrays().values()) for values in fields.columns]
    distinct = [len(values.keys) if isinstance(values, NumberedTokens) else 0 for values in fields.columns]
    needs = [
        holding_bytes(
            column, Extent(len(values), values.entries, count, None, "weights" in values.to_arrays())
        )
        for column, values, count in zip(measure.columns, fields.columns, distinct, strict=True)
    ]
    threads, alone = context.spare_threads(max(needs)), copy.copy(context)
    alone.threads = context.threads // threads

    def arrange(number: int) -> list[tuple[Dataset, DuplicateGroups]]:
        return [_arrange(fields.columns[number], None, measure.columns[number], alone)]

    # Threads work ahead only where memory is ample. The checks are those of one thread, so that the route is the same.
    results = stream_in_order(arrange, range(len(sizes)), threads if fields.entries >= _MANY_ENTRIES else 1)
    held, arranged = sum(sizes) + 8 * sum(distinct), []
    for size, needed in zip(sizes, needs, strict=True):
        context.check_memory(held - size + needed, "the records")
        dataset, groups = next(results)
        held += (
            dataset.nbytes - SEARCH_BYTES * dataset.records + groups.offsets.nbytes + groups.members.nbytes
        )
        arranged.append((dataset, groups))
    context.check_memory(
        held + len(fields) * (_COMBINING_BYTES + _COMBINING_FIELD_BYTES * len(sizes)), "the records"
    )
    return arrange_fields(fields, right_start, arranged)


def blank_batch(measure: Measure, records: int) -> Batch:
    """A batch of empty records, of a kind that `measure` takes. An input without content has no kind of its own."""
    offsets, nothing, locations = np.zeros(records + 1, np.int64), np.empty(0, np.uint32), unplaced(records)
    if "fields" in measure.kinds:
        fields = (blank_batch(column, records) for column in measure.columns)
        return FieldBatch.of(fields, locations=locations)
    if "strings" in measure.kinds:
        return StringBatch(offsets, nothing, locations=locations)
    return NumberedTokens(offsets, nothing, None, np.empty(0, np.uint64), locations=locations)


def _arrange_tokens(
    records: NumberedTokens, right_start: int | None, measure: Measure, context: Context
) -> tuple[Dataset, DuplicateGroups]:
    frequencies = token_frequencies(records, right_start)
    idf = inverse_frequencies(frequencies.sum(axis=0), len(records)) if measure.weights == "tfidf" else None
    weights = measure.weigh(records, idf, context)
    is_full = 0 < _MIN_DENSITY * len(records) * len(records.keys) <= len(weights)
    has_room = context.has_capacity(24 * len(records) * len(records.keys) + 48 * len(weights))
    if is_full and has_room and measure.compares_points and "vectors" in measure.kinds:
        return arrange_vectors(as_rows(records, weights), right_start)
    if records.blocks is not None:
        records = separate_blocks(records)
        frequencies = token_frequencies(records, right_start)
    ranking = rank_tokens(records.keys, frequencies)
    dataset, groups = arrange_tokens(records, right_start, weights, ranking, context)
    return measure.complete(dataset), groups
