"""From records to the dataset that every method searches."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lshjoin.data.blocks import separate_blocks
from lshjoin.data.collect import sparse_records
from lshjoin.data.dataset import Dataset
from lshjoin.data.dense import dense_records, rows_of
from lshjoin.data.dense_vectors import arrange_vectors
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.fields import arrange_fields, split_fields
from lshjoin.data.model import Records
from lshjoin.data.pairs import NO_RECORD, Pairs, ScoredPairs
from lshjoin.data.ranking import rank_tokens, token_frequencies
from lshjoin.data.strings import arrange_strings
from lshjoin.data.tfidf import inverse_frequencies
from lshjoin.data.token_sets import arrange_tokens
from lshjoin.measures.base import Measure
from lshjoin.measures.fields import FieldMean
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes

_MIN_DENSITY = 1 / 8  # of the rows that are compared as rows
_SAMPLED_ROWS = 1000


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
        records = _in_quicker_form(records, measure, context)
        dataset: Dataset
        if records.vector_type is None:
            dataset, groups = _arrange_sparse(records, measure, context)
        else:
            dataset, groups = arrange_vectors(measure.weigh_rows(records, context))
        fitted = measure.fitted(records.vector_type)
        return PreparedRecords(fitted, dataset, groups, len(records), records.right_start, numbers)


def _in_quicker_form(records: Records, measure: Measure, context: Context) -> Records:
    """Where rows are mostly zeros, similar ones are found sooner among their tokens."""
    if (vector_type := records.vector_type) is None:
        return records
    if vector_type.kind not in measure.kinds:
        return sparse_records(records)
    if measure.compares_points:
        return records
    rows = rows_of(records.keys, vector_type)
    sample = rows[:: len(rows) // _SAMPLED_ROWS + 1]
    filled = np.bitwise_count(sample).sum() if vector_type.is_bits else np.count_nonzero(sample)
    tokens = filled / len(sample) * len(rows)
    needed = rows.nbytes + join_bytes(len(records), tokens, vector_type.width, not vector_type.is_bits)
    is_sparse = tokens < _MIN_DENSITY * vector_type.width * len(rows)
    return sparse_records(records) if is_sparse and context.has_capacity(needed) else records


def _arrange_sparse(records: Records, measure: Measure, context: Context) -> tuple[Dataset, DuplicateGroups]:
    """Arrange records that have travelled as tokens, as the kind that the measure takes."""
    if "strings" in measure.kinds:
        return arrange_strings(records, context)
    if isinstance(measure, FieldMean):  # Only this measure has others inside it.
        fields = zip(split_fields(records, len(measure.fields)), measure.fields, strict=True)
        return arrange_fields(
            records, [_arrange_sparse(own, field.measure, context) for own, field in fields]
        )
    frequencies = token_frequencies(records)
    idf = inverse_frequencies(frequencies.sum(axis=0), len(records)) if measure.weights == "tfidf" else None
    weights = measure.weigh(records, idf, context)
    is_full = 0 < _MIN_DENSITY * len(records) * len(records.keys) <= len(weights)
    if is_full and measure.compares_points and "vectors" in measure.kinds:
        return arrange_vectors(dense_records(records, weights))
    if records.blocks is not None:
        records = separate_blocks(records)
        frequencies = token_frequencies(records)
    dataset, groups = arrange_tokens(records, weights, rank_tokens(records.keys, frequencies), context)
    return measure.complete(dataset), groups
