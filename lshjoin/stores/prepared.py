"""From records and a similarity to the layout that every method searches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lshjoin.data.blocks import separate_blocks
from lshjoin.data.collect import sparse_records
from lshjoin.data.dense import dense_records, rows_of
from lshjoin.data.dense_vectors import Dataset, arrange_vectors
from lshjoin.data.digest import content_digests
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.model import Labels, Records, SourceLocations
from lshjoin.data.pairs import NO_RECORD
from lshjoin.data.ranking import rank_tokens, token_frequencies
from lshjoin.data.token_sets import arrange_tokens
from lshjoin.data.weights import inverse_frequencies
from lshjoin.io.adapt import compares_rows
from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance, Spatial
from lshjoin.measures.registry import MEASURES
from lshjoin.options.choices import Similarity
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes

_MIN_DENSITY = 1 / 8  # of the rows that are compared as rows
_SAMPLED_ROWS = 1000


@dataclass(frozen=True)
class InputStats:
    """What the outputs and the report need of an input, wherever its records are."""

    measure: Measure
    records: int
    right_start: int | None
    empty: int  # the skipped records among them
    skipped: int
    distinct: int | None  # None where nothing looked for copies
    labels: tuple[Labels, Labels]
    fingerprint: list[str]  # of each side; empty unless it was asked for

    def report(self) -> dict[str, Any]:
        return {
            "records": self.records,
            "right_records": None if self.right_start is None else self.records - self.right_start,
            "empty_records": self.empty - self.skipped,
            "skipped_records": self.skipped,
            "distinct_records": self.distinct,
            "measure": self.measure.name,
            **self.measure.bound(),
        }


@dataclass(frozen=True)
class PreparedRecords(InputStats):
    """All that a job in memory needs of its input, so that the memory of the `Records` can be freed."""

    dataset: Dataset
    groups: DuplicateGroups
    locations: tuple[SourceLocations, ...]

    def group_of_records(self) -> Array:
        """Each input record's position in the layout, as uint32; `NO_RECORD` for an empty one."""
        places = np.full(self.records, NO_RECORD, np.uint32)
        places[self.groups.members] = np.repeat(self.dataset.groups, np.diff(self.groups.offsets))
        return places


def prepare(
    records: Records, similarity: Similarity, context: Context, fingerprinted: bool = False
) -> PreparedRecords:
    with context.phase("prepare"):
        measure = MEASURES[similarity.measure_for(records.carries_weights)](similarity.threshold)
        fingerprint = content_digests(records) if fingerprinted else []
        records = _in_quicker_form(records, measure, context)
        dataset: Dataset
        if records.vector_type is None:
            dataset, groups = _arrange_tokens(records, measure, similarity.weights, context)
        else:
            dataset, groups = arrange_vectors(measure.weigh_rows(records, context))
        return PreparedRecords(
            measure=measure.fitted(records.vector_type),
            records=len(records),
            right_start=records.right_start,
            empty=len(records) - len(groups.members),
            skipped=records.skipped,
            distinct=dataset.records,
            labels=(records.left_labels, records.right_labels),
            fingerprint=fingerprint,
            dataset=dataset,
            groups=groups,
            locations=records.locations,
        )


def _in_quicker_form(records: Records, measure: Measure, context: Context) -> Records:
    """Where rows are mostly zeros, similar ones are found sooner among their tokens."""
    if (vector_type := records.vector_type) is None:
        return records
    if not compares_rows(measure.name, vector_type):
        return sparse_records(records)
    if isinstance(measure, Distance):
        return records
    rows = rows_of(records.keys, vector_type)
    sample = rows[:: len(rows) // _SAMPLED_ROWS + 1]
    tokens = (
        (np.bitwise_count(sample).sum() if vector_type.is_bits else np.count_nonzero(sample))
        / len(sample)
        * len(rows)
    )
    needed = rows.nbytes + join_bytes(len(records), tokens, vector_type.width, not vector_type.is_bits)
    is_sparse = tokens < _MIN_DENSITY * vector_type.width * len(rows)
    return sparse_records(records) if is_sparse and context.has_capacity(needed) else records


def _arrange_tokens(
    records: Records, measure: Measure, scheme: str, context: Context
) -> tuple[Dataset, DuplicateGroups]:
    frequencies = token_frequencies(records)
    idf = inverse_frequencies(frequencies.sum(axis=0), len(records)) if scheme == "tfidf" else None
    weights = measure.weigh(records, scheme, idf, context)
    if idf is not None and not measure.reads_weights:
        context.warn(
            f"{measure.name} compares sets, so --weights tfidf has no effect; did you mean -m cosine?"
        )
    if isinstance(measure, Spatial) and 0 < _MIN_DENSITY * len(records) * len(records.keys) <= len(weights):
        return arrange_vectors(dense_records(records, weights))
    if records.blocks is not None:
        records = separate_blocks(records)
        frequencies = token_frequencies(records)
    dataset, groups = arrange_tokens(records, weights, rank_tokens(records.keys, frequencies), context)
    return measure.complete(dataset), groups
