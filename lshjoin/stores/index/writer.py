"""Writing the segments of an index: new ones from batches of records, and old ones without their removed records."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from lshjoin.data.batch import Batch, NumberedTokens
from lshjoin.data.collect import Records, collect
from lshjoin.data.model import MAX_RECORDS, SourceLocations, describe_record
from lshjoin.data.spelling import reported_values
from lshjoin.errors import InputError
from lshjoin.measures.base import Measure
from lshjoin.methods.hashing.filters import Filters
from lshjoin.options.table import Strategy
from lshjoin.runtime.arrow_arrays import to_arrow
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import dense_bytes, join_bytes
from lshjoin.storage.location import Location
from lshjoin.stores.index.access import most_keys
from lshjoin.stores.index.file import NUMBERED, draft_pages
from lshjoin.stores.index.numbering import records_held
from lshjoin.stores.index.pages import Pages
from lshjoin.stores.index.saved import RecordType, SavedIndex
from lshjoin.stores.index.segment import AnySegment, open_segment, write_segment
from lshjoin.stores.index.stored_labels import ID, StoredLabel, columns_of, encode_schema, labels_of, widened

_ACCESS_BYTES_PER_KEY = 12  # Building bands takes this much memory.
_FILTER_BYTES_PER_RECORD = 1500  # Filters take this much more.
_ACCESS_BYTES_PER_TOKEN = 24  # Building inverted lists takes this much.
_MERGE_RATIO = 3  # A segment is merged with the later ones unless it is over so many times their size.
# A query is no quicker on a segment of fewer bytes, so the ratio does not apply to one.
_SMALL_SEGMENT = 1 << 21


class SegmentWriter:
    """Writes new segments after those of any existing `index`. `entries` lists both for the manifest."""

    def __init__(
        self,
        file: IO[bytes],
        path: Location,
        measure: Measure,
        strategy: Strategy,
        capacity: float,
        context: Context,
        index: SavedIndex | None = None,
    ) -> None:
        self._file, self._path, self._measure, self._strategy = file, path, measure, strategy
        self._capacity, self._context, self._index = capacity, context, index
        self.entries = list(index.file.segments) if index else []
        self._type, self._schema = (index.record_type(), index.schema) if index else (RecordType(), None)
        self._next_number = index.next_number if index else 0
        self._has_removed = bool(index and NUMBERED in index.header.details)
        # A segment of new records is full, and so is not merged with the next.
        self._mergeable = len(self.entries)

    def remove(self, offsets: Sequence[Array]) -> None:
        """Mark the records at these offsets of each segment as removed."""
        for number, gone in enumerate(offsets):
            if len(gone):
                entry, self._has_removed = self.entries[number], True
                runs = self._open(entry).numbering.write_removal(self._file, entry.get("removed", ()), gone)
                self.entries[number] = entry | {"removed": runs}

    def write(self, batches: Iterable[Batch]) -> None:
        """Write the records, to which any idf has been applied, in as many segments as the memory demands."""
        rest = filter(len, (self._type.conform(batch, self._measure, "the index") for batch in batches))
        for batch in rest:
            records = self._gather(itertools.chain([batch], rest))
            numbers = np.arange(self._next_number, self._next_number + len(records))
            self._next_number += len(records)
            self.entries.append(self._write_segment(*self._with_small_segments(records, numbers)))

    def rewrite_emptied(self) -> None:
        """Write anew each segment that has lost half of its records, together with any small ones beside it."""

        def is_emptied(segment: AnySegment) -> bool:
            return segment.numbering.removed >= segment.records

        def is_emptied_or_small(segment: AnySegment) -> bool:
            return is_emptied(segment) or self._size_of(segment) <= _SMALL_SEGMENT

        segments, self.entries = list(map(self._open, self.entries)), []
        for _, group in itertools.groupby(segments, is_emptied_or_small):
            run = list(group)
            self.entries += self._rewritten(run) if any(map(is_emptied, run)) else [old.entry for old in run]

    def compact(self, offsets: Sequence[Array]) -> None:
        """Write the index to a new file in as few segments as fit, less the records at any `offsets` of each."""
        assert self._index is not None
        segments, self.entries = list(map(self._open, self.entries)), []
        for segment, removed in zip(segments, offsets, strict=False):
            segment.numbering.forget(removed)
            self._has_removed |= len(removed) > 0

        def is_final(segment: AnySegment) -> bool:
            is_large = len(segments) == 1 or 2 * self._size_of(segment) > self._capacity
            return is_large and not segment.numbering.removed

        for are_final, run in itertools.groupby(segments, is_final):
            if are_final:
                self.entries += [self._index.file.copy_segment(old.entry, self._file) for old in run]
            else:
                self.entries += self._rewritten(list(run))

    def _open(self, entry: Report) -> AnySegment:
        """The segment of an entry, from the index or from the file that is being written."""

        def pages_at(place: Report) -> Pages:
            if self._index and any(place is old for old in self._index.file.places()):
                pages = self._index.file.pages(place)
            else:
                pages = draft_pages(self._file, str(self._path), place)
            pages.capacity = self._capacity / 8
            return pages

        return open_segment(entry, pages_at)

    def _bytes_for(self, records: float, entries: float, distinct: float) -> float:
        """The memory that writing a segment takes, if it has so many records, entries and distinct tokens."""
        filter_bytes = _FILTER_BYTES_PER_RECORD * (self._strategy.forced_method == Filters.name)
        bands = records * (_ACCESS_BYTES_PER_KEY * most_keys(self._strategy) + filter_bytes)
        if self._type.vector_type:
            return dense_bytes(records, entries) + bands
        access = max(bands, _ACCESS_BYTES_PER_TOKEN * entries)
        return join_bytes(records, entries, distinct, self._measure.reads_weights) + access

    def _size_of(self, segment: AnySegment) -> float:
        """The memory that writing the segment's records again would take."""
        entries = segment.entries * segment.records / max(segment.distinct, 1)
        return self._bytes_for(segment.records, int(entries), segment.vocabulary_size)

    def _collect(self, batches: Iterator[Batch]) -> Records:
        """Collect as many records as one segment has room for."""
        room = 0.9 * self._capacity
        return collect([batches], needs=lambda extent: self._bytes_for(*extent[:3]), room=room)

    def _gather(self, batches: Iterator[Batch]) -> Records:
        """Collect new records for one segment, and refuse ids that the index has already."""
        records = self._collect(batches)
        columns, name = columns_of(records.labels[0]), records.locations[0].name
        self._schema = widened(self._schema, columns, name)
        if self._next_number + len(records) > MAX_RECORDS:
            raise InputError(
                f"{name}: takes the index past {MAX_RECORDS:,} records, which is the limit; split it"
            )
        for entry in self.entries if ID in columns else ():
            if len(places := self._open(entry).find(columns[ID])[0]):
                place = int(places.min())
                raise InputError(
                    f"{describe_record(records.locations, place)}: "
                    f"the id {reported_values(columns[ID][place : place + 1])[0]!r} is in the index already; "
                    "leave the record out, give it another id, or remove the old one"
                )
        return records

    def _with_small_segments(self, records: Records, numbers: Array) -> tuple[Records, Array]:
        """Merge the last segments into `records` unless they are much larger, so that segments stay few."""
        distinct = len(records.content.keys) if isinstance(records.content, NumberedTokens) else 0
        size, merged = self._bytes_for(len(records), records.content.entries, distinct), list[AnySegment]()
        while 0 < self._mergeable == len(self.entries):
            more = self._size_of(last := self._open(self.entries[-1]))
            if more > max(_MERGE_RATIO * size, _SMALL_SEGMENT) or 2 * size + more > self._capacity:
                break
            size += more
            merged.insert(0, last)
            self.entries.pop()
            self._mergeable -= 1
        if not merged:
            return records, numbers
        new = columns_of(records.labels[0])
        labels = labels_of({field.name: new[field.name].cast(field.type) for field in self._schema or ()})
        locations = SourceLocations.joined(
            [place._replace(unit="row", last_lines=None) for place in records.locations]
        )
        with self._context.phase("prepare"):
            added = dataclasses.replace(records.content, labels=labels, locations=locations)
            both = collect([itertools.chain(self._batches_of(merged), [added])])
            return both, np.concatenate([*(segment.numbers() for segment in merged), numbers])

    def _rewritten(self, segments: Sequence[AnySegment]) -> Iterator[Report]:
        """Write the records that these consecutive segments hold, and yield the entries of the new segments."""
        numbers = np.concatenate([segment.numbers() for segment in segments])
        rest = self._batches_of(segments)
        for batch in rest:
            with self._context.phase("prepare"):
                records = self._collect(itertools.chain([batch], rest))
            written, numbers = np.split(numbers, [len(records)])
            yield self._write_segment(records, written)

    def _batches_of(self, segments: Sequence[AnySegment]) -> Iterator[Batch]:
        """The records that these segments hold, with their labels in the index's present types."""
        for segment in segments:
            places = [(segment.numbering, segment.pages)]
            columns = {
                field.name: StoredLabel(places, field.name, field.type) for field in self._schema or ()
            }
            for batch in segment.batches():
                numbers = to_arrow(np.asarray(batch.locations.numbers))
                labels = labels_of({name: column.take(numbers) for name, column in columns.items()})
                yield dataclasses.replace(batch, labels=labels)

    def _write_segment(self, records: Records, numbers: Array) -> Report:
        self._measure = self._measure.fitted(self._type.vector_type)
        return write_segment(self._file, records, numbers, self._measure, self._strategy, self._context)

    def details(self) -> Report:
        """The header's details of the written records: their hashing, vector type, label types and numbering."""
        vector_type = self._type.vector_type
        return {
            **self._measure.hashing(),
            "form": vector_type and vector_type.to_json(),
            "labels": None if self._schema is None else encode_schema(self._schema),
            **({NUMBERED: self._next_number} if self._has_removed else {}),
        }

    def guarantee(self) -> float:
        """The lowest guaranteed recall of any segment."""
        return float(min((entry["access"]["guaranteed_recall"] for entry in self.entries), default=1.0))

    def report(self) -> Report:
        """The report's entries for the whole index: its guaranteed recall, records and segments."""
        sizes = {"indexed_records": sum(map(records_held, self.entries)), "segments": len(self.entries)}
        return {"guaranteed_recall": self.guarantee(), **sizes}
