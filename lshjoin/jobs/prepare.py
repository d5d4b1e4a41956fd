"""From records and a similarity to the layout that every method searches."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lshjoin.measures.base import Measure
from lshjoin.measures.table import MEASURES
from lshjoin.options import Similarity
from lshjoin.pairs import NO_RECORD
from lshjoin.records.blocks import separate_blocks
from lshjoin.records.duplicates import Groups
from lshjoin.records.fingerprint import fingerprints
from lshjoin.records.layout import Layout, arrange
from lshjoin.records.model import Labels, Places, Records
from lshjoin.records.ranking import token_frequencies
from lshjoin.records.weights import inverse_frequencies
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run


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
            "threshold": float(self.measure.threshold),
        }


@dataclass(frozen=True)
class Prepared(Overview):
    """All that a job in memory needs of its input, so that the memory of the `Records` can be freed."""

    layout: Layout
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
        frequencies = token_frequencies(records)
        idf = (
            inverse_frequencies(frequencies.sum(axis=0), len(records))
            if similarity.weights == "tfidf"
            else None
        )
        weights = measure.weigh(records, similarity.weights, idf, run)
        if idf is not None and len(weights) < len(records.tokens):
            run.warn(
                f"{measure.name} compares sets, so --weights tfidf has no effect; did you mean -m cosine?"
            )
        if records.blocks is not None:
            records = separate_blocks(records)
            frequencies = token_frequencies(records)
        layout, groups = arrange(records, weights, frequencies, run)
        return Prepared(
            measure=measure,
            records=len(records),
            right_start=records.right_start,
            empty=len(records) - len(groups.members),
            skipped=records.skipped,
            distinct=layout.records,
            labels=(records.left_labels, records.right_labels),
            fingerprint=fingerprint,
            layout=measure.complete(layout),
            groups=groups,
            places=records.places,
        )
