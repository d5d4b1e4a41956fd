"""From records and a similarity to the layout that every method searches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lshjoin.measures.base import Measure
from lshjoin.measures.distances import Distance, Spatial
from lshjoin.measures.table import MEASURES
from lshjoin.options import Similarity
from lshjoin.pairs import NO_RECORD
from lshjoin.records.adapt import compares_rows
from lshjoin.records.blocks import separate_blocks
from lshjoin.records.collect import sparse_records
from lshjoin.records.dense import dense_records, rows_of
from lshjoin.records.duplicates import Groups
from lshjoin.records.fingerprint import fingerprints
from lshjoin.records.layout import arrange
from lshjoin.records.model import Labels, Places, Records
from lshjoin.records.points import Arranged, arrange_points
from lshjoin.records.ranking import rank_tokens, token_frequencies
from lshjoin.records.weights import inverse_frequencies
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import join_bytes
from lshjoin.runtime.run import Run

_LEAST_DENSITY = 1 / 8  # of the rows that are compared as rows
_SAMPLED_ROWS = 1000


@dataclass(frozen=True)
class Overview:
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
class Prepared(Overview):
    """All that a job in memory needs of its input, so that the memory of the `Records` can be freed."""

    layout: Arranged
    groups: Groups
    places: tuple[Places, ...]

    def group_of_records(self) -> Array:
        """Each input record's position in the layout, as uint32; `NO_RECORD` for an empty one."""
        places = np.full(self.records, NO_RECORD, np.uint32)
        places[self.groups.members] = np.repeat(self.layout.groups, np.diff(self.groups.offsets))
        return places


def prepare(records: Records, similarity: Similarity, run: Run, fingerprinted: bool = False) -> Prepared:
    with run.phase("prepare"):
        measure = MEASURES[similarity.measure_for(records.carries_weights)](similarity.threshold)
        fingerprint = fingerprints(records) if fingerprinted else []
        records = _in_quicker_form(records, measure, run)
        layout: Arranged
        if records.form is None:
            layout, groups = _arrange_tokens(records, measure, similarity.weights, run)
        else:
            layout, groups = arrange_points(measure.weigh_rows(records, run))
        return Prepared(
            measure=measure.fitted(records.form),
            records=len(records),
            right_start=records.right_start,
            empty=len(records) - len(groups.members),
            skipped=records.skipped,
            distinct=layout.records,
            labels=(records.left_labels, records.right_labels),
            fingerprint=fingerprint,
            layout=layout,
            groups=groups,
            places=records.places,
        )


def _in_quicker_form(records: Records, measure: Measure, run: Run) -> Records:
    """Where rows are mostly zeros, similar ones are found sooner among their tokens."""
    if (form := records.form) is None:
        return records
    if not compares_rows(measure.name, form):
        return sparse_records(records)
    if isinstance(measure, Distance):
        return records
    rows = rows_of(records.keys, form)
    sample = rows[:: len(rows) // _SAMPLED_ROWS + 1]
    tokens = (
        (np.bitwise_count(sample).sum() if form.is_bits else np.count_nonzero(sample))
        / len(sample)
        * len(rows)
    )
    needed = rows.nbytes + join_bytes(len(records), tokens, form.width, not form.is_bits)
    is_sparse = tokens < _LEAST_DENSITY * form.width * len(rows)
    return sparse_records(records) if is_sparse and run.has_room(needed) else records


def _arrange_tokens(records: Records, measure: Measure, scheme: str, run: Run) -> tuple[Arranged, Groups]:
    frequencies = token_frequencies(records)
    idf = inverse_frequencies(frequencies.sum(axis=0), len(records)) if scheme == "tfidf" else None
    weights = measure.weigh(records, scheme, idf, run)
    if idf is not None and not measure.reads_weights:
        run.warn(f"{measure.name} compares sets, so --weights tfidf has no effect; did you mean -m cosine?")
    if isinstance(measure, Spatial) and 0 < _LEAST_DENSITY * len(records) * len(records.keys) <= len(weights):
        return arrange_points(dense_records(records, weights))
    if records.blocks is not None:
        records = separate_blocks(records)
        frequencies = token_frequencies(records)
    layout, groups = arrange(records, weights, rank_tokens(records.keys, frequencies), run)
    return measure.complete(layout), groups
