"""Turning batches of records into the segments of an index."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch
from lshjoin.data.collect import collect
from lshjoin.data.model import MAX_RECORDS, Records, describe_record
from lshjoin.data.spelling import reported_values
from lshjoin.errors import InputError
from lshjoin.measures.base import Measure
from lshjoin.options.table import Strategy
from lshjoin.runtime.arrow import to_arrow
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.memory import dense_bytes, join_bytes
from lshjoin.stores.index.file import draft_pages
from lshjoin.stores.index.labels import ID, columns_of, encode_schema, find_id, labels_of, widened
from lshjoin.stores.index.pages import Pages
from lshjoin.stores.index.saved import RecordType, SavedIndex
from lshjoin.stores.index.segment import AnySegment, write_segment

_ACCESS_BYTES_PER_RECORD = 1500  # Building bands takes this much memory.
_ACCESS_BYTES_PER_TOKEN = 24  # Building inverted lists takes this much.
_MERGE_RATIO = 3  # A segment is merged with the later ones unless it is over so many times their size.
_SMALL_SEGMENT = (
    1 << 21
)  # A query is no quicker on a segment of fewer bytes, so the ratio does not apply to one.


class SegmentWriter:
    """Writes new segments after those of any existing `index`. `entries` lists both for the manifest."""

    def __init__(
        self,
        file: IO[bytes],
        path: Path,
        measure: Measure,
        strategy: Strategy,
        capacity: float,
        context: Context,
        index: SavedIndex | None = None,
    ) -> None:
        self._file, self._path, self._measure, self._strategy = file, path, measure, strategy
        self._capacity, self._context, self._index = capacity, context, index
        self.entries = list(index.file.segments) if index else []
        self._kept = list(index.segments) if index else []
        self._type, self._schema = (index.record_type(), index.schema) if index else (RecordType(), None)

    def write(self, batches: Iterable[Batch]) -> None:
        """Write the records, to which any idf has been applied, in as many segments as the memory demands."""
        rest = filter(len, (self._type.conform(batch, self._measure, "the index") for batch in batches))
        for batch in rest:
            self._write_segment(self._with_small_segments(self._gather(itertools.chain([batch], rest))))

    def _bytes_for(self, records: int, entries: int, distinct: int) -> float:
        if self._type.vector_type:
            return dense_bytes(records, entries) + _ACCESS_BYTES_PER_RECORD * records
        access = max(_ACCESS_BYTES_PER_RECORD * records, _ACCESS_BYTES_PER_TOKEN * entries)
        return join_bytes(records, entries, distinct, self._measure.reads_weights) + access

    def _gather(self, batches: Iterator[Batch]) -> Records:
        """Collect as many records as one segment has room for, and refuse ids that the index has already."""
        records = collect(
            [batches],
            is_full=lambda counts, labels: self._bytes_for(*counts) + labels >= 0.9 * self._capacity,
        )
        columns, name = columns_of(records.left_labels), records.locations[0].name
        self._schema = widened(self._schema, columns, name)
        if self._next_number() + len(records) > MAX_RECORDS:
            raise InputError(
                f"{name}: takes the index past {MAX_RECORDS:,} records, which is the limit; split it"
            )
        for pages in self._earlier_pages() if ID in columns else ():
            if (place := find_id(pages, columns[ID])) is not None:
                raise InputError(
                    f"{describe_record(records.locations, place)}: "
                    f"the id {reported_values(columns[ID][place : place + 1])[0]!r} is in the index already; "
                    "leave the record out, or give it another id"
                )
        return records

    def _earlier_pages(self) -> Iterator[Pages]:
        yield from (segment.pages for segment in self._kept)
        for entry in self.entries[len(self._kept) :]:
            yield draft_pages(self._file, str(self._path), entry["place"])

    def _next_number(self) -> int:
        return sum(entry["records"] for entry in self.entries)

    def _with_small_segments(self, records: Records) -> Records:
        """Merge the last segments into `records` unless they are much larger, so that segments stay few."""
        size = self._bytes_for(
            len(records),
            len(records.tokens if records.vector_type is None else records.keys),
            len(records.keys),
        )
        merged: list[AnySegment] = []
        while self._index and self._kept and len(self._kept) == len(self.entries):
            last = self._kept[-1]
            copies = last.records / max(last.distinct, 1)
            more = self._bytes_for(last.records, int(last.entries * copies), last.vocabulary_size)
            if more > max(_MERGE_RATIO * size, _SMALL_SEGMENT) or 2 * size + more > self._capacity:
                break
            size += more
            merged.insert(0, self._kept.pop())
            self.entries.pop()
        if not (merged and self._index):
            return records
        earlier = (batch for segment in merged for batch in segment.batches())
        numbers = to_arrow(np.arange(merged[0].first, merged[-1].first + merged[-1].records))
        stored, new = columns_of(self._index.labels(merged)), columns_of(records.left_labels)
        labels = {
            field.name: pa.concat_arrays(
                [stored[field.name].take(numbers).cast(field.type), new[field.name].cast(field.type)]
            )
            for field in self._schema or ()
        }
        with self._context.phase("prepare"):
            return dataclasses.replace(
                collect([itertools.chain(earlier, [_as_batch(records)])]), left_labels=labels_of(labels)
            )

    def _write_segment(self, records: Records) -> None:
        self._measure = self._measure.fitted(self._type.vector_type)
        self.entries.append(
            write_segment(
                self._file, records, self._next_number(), self._measure, self._strategy, self._context
            )
        )

    def details(self) -> Report:
        """The header's details of the written records: their hashing, vector type and label types."""
        vector_type = self._type.vector_type
        return {
            **self._measure.hashing(),
            "form": vector_type and vector_type.to_json(),
            "labels": None if self._schema is None else encode_schema(self._schema),
        }

    def guarantee(self) -> float:
        """The lowest guaranteed recall of any segment."""
        return float(min((entry["access"]["guaranteed_recall"] for entry in self.entries), default=1.0))

    def report(self) -> Report:
        """The report's entries for the whole index: its guaranteed recall, records and segments."""
        sizes = {"indexed_records": self._next_number(), "segments": len(self.entries)}
        return {"guaranteed_recall": self.guarantee(), **sizes}


def _as_batch(records: Records) -> Batch:
    keys = records.keys if records.vector_type else records.keys[records.tokens]
    return Batch(
        records.offsets,
        keys,
        records.weights,
        records.locations[0],
        blocks=records.blocks,
        vector_type=records.vector_type,
    )
