"""Building an index, and adding to one."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch
from lshjoin.data.collect import collect
from lshjoin.data.dense import as_sparse
from lshjoin.data.digest import ContentDigest
from lshjoin.data.model import MAX_RECORDS, DefaultColumn, Records, describe_record
from lshjoin.data.spelling import reported_values
from lshjoin.data.tfidf import Frequencies
from lshjoin.errors import InputError, OptionError
from lshjoin.io.files import is_path, rereadable
from lshjoin.io.read import Source, stream_batches, warn_of_skipped
from lshjoin.measures.base import Measure
from lshjoin.measures.registry import MEASURES
from lshjoin.options.spec import Settings
from lshjoin.runtime.arrow import to_arrow
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import OVERHEAD, default_budget, dense_bytes, join_bytes
from lshjoin.stored.header import UNKNOWN, Header
from lshjoin.stores.index.file import (
    IndexFile,
    appending,
    commit,
    creating,
    draft_pages,
    reclaim_space,
    sole_writer,
)
from lshjoin.stores.index.labels import ID, columns_of, encode_schema, find_id, labels_of, widened
from lshjoin.stores.index.pages import Pages, write_pages
from lshjoin.stores.index.saved import SavedIndex, check_vector_type, source_kind, weighed
from lshjoin.stores.index.segment import Segment, write_segment
from lshjoin.stores.index.table import key_table

MAX_SEGMENT_BYTES = 4 << 30  # of memory, while one is built
_ACCESS_BYTES_PER_RECORD, _ACCESS_BYTES_PER_TOKEN = 1500, 24  # for bands, and for lists
_MERGE_RATIO = 3  # a segment is merged with the later ones unless it is so many times their size
_SMALL_SEGMENT = 1 << 21  # bytes of memory; a query spends as long on any smaller one


def build_index(
    sources: Sequence[Source], settings: Settings, path: Path, context: Context
) -> dict[str, Any]:
    """Returns the report."""
    similarity, strategy = settings.similarity(), settings.strategy()
    if path.exists() and not path.is_file():
        raise OptionError(f"{path}: an index must be a regular file; choose another name")
    capacity = _take_budget(settings, context)
    with sole_writer(path, context), creating(path) as file, contextlib.ExitStack() as stack:
        batches: Iterable[Batch] = context.timed("read", stream_batches(sources, settings.reading, context))
        frequencies = None
        if similarity.weights == "tfidf" and MEASURES[similarity.measure_for(False)].reads_weights:
            if all(map(is_path, sources)):
                again = stack.enter_context(rereadable(sources))
                frequencies = Frequencies.of_sources([again], settings, context)
                batches = context.timed("read", stream_batches(again, settings.reading, context))
            else:
                frequencies = Frequencies(batches := list(batches), context)
        first, batches = _first_filled(iter(batches))
        measure = MEASURES[similarity.measure_for(first is not None and first.carries_weights)](
            similarity.threshold
        )
        writer = _Writer(file, path, measure, settings, capacity, context)
        writer.write(
            weighed(
                writer.conform(batch),
                measure,
                similarity.weights,
                frequencies.idf_of(batch) if frequencies else None,
                context,
            )
            for batch in batches
        )
        options = settings.to_store(
            measure=measure.name, seed=strategy.seed, recall=strategy.recall, show=settings.reading.show
        )
        details = {
            "source": source_kind(sources, settings),
            "weighed_records": frequencies and frequencies.records,
        }
        idf = None
        if frequencies:
            idf = write_pages(file, key_table("keys", frequencies.keys) | {"counts": frequencies.counts})
        with context.phase("write"):
            commit(file, writer.header(options, details), writer.entries, idf)
    return writer.report()


def add_to_index(sources: Sequence[Source], given: Settings, path: Path, context: Context) -> dict[str, Any]:
    """Returns the report."""
    capacity = _take_budget(given, context)
    with sole_writer(path, context):
        index = SavedIndex(path)
        index.limit_mapping(capacity / 8)
        options = index.header.options
        settings = index.settings_for(sources, given).inherit(
            {name: options.get(name) for name in ("threshold", "radius")}, index.name
        )
        if (given.get("exact") or given.get("recall")) and given.strategy().recall != options["recall"]:
            raise OptionError(
                f"{path}: was made with --recall {options['recall']:g}; leave the option out, or make it again"
            )
        if given.reading.show not in ((), tuple(options["show"])):
            raise OptionError(
                f"{path}: keeps other columns than --show names; leave the option out, or make it again"
            )
        settings = settings.replace(recall=options["recall"], exact=None, show=options["show"])
        settings.similarity()
        with appending(index.file) as file:
            writer = _Writer(file, path, index.measure, settings, capacity, context, index)
            batches = context.timed("read", stream_batches(sources, settings.reading, context))
            writer.write(index.fitting(map(writer.conform, batches), index.measure, context))
            if writer.added:
                with context.phase("write"):
                    commit(file, writer.header(options, index.header.details), writer.entries, index.file.idf)
        with (
            context.phase("write"),
            contextlib.suppress(OSError),
        ):  # the addition stands, even with no room for a copy
            reclaim_space(IndexFile(path))
    return writer.report()


def _take_budget(settings: Settings, context: Context) -> float:
    """Returns the memory for one segment."""
    memory = settings.memory or default_budget()
    context.keep_within(memory)
    return min(memory - OVERHEAD, MAX_SEGMENT_BYTES)


def _first_filled(batches: Iterator[Batch]) -> tuple[Batch | None, Iterator[Batch]]:
    """The first batch that has any content, and all of them again."""
    seen = []
    for batch in batches:
        seen.append(batch)
        if len(batch.keys):
            break
    return seen[-1] if seen else None, itertools.chain(seen, batches)


class _Writer:
    """Turns weighed batches into segments, after those of any `index`."""

    def __init__(
        self,
        file: IO[bytes],
        path: Path,
        measure: Measure,
        settings: Settings,
        capacity: float,
        context: Context,
        index: SavedIndex | None = None,
    ) -> None:
        self._file, self._path, self._measure, self._strategy = file, path, measure, settings.strategy()
        self._capacity, self._context, self._index = capacity, context, index
        self.entries = list(index.file.segments) if index else []
        self._kept = list(index.segments) if index else []
        self._vector_type, self._schema = (index.vector_type, index.schema) if index else (None, None)
        self._is_sparse = index is not None and index.is_sparse
        self._fingerprint = ContentDigest()
        column = index and index.header.details.get("default_column")
        self._column = DefaultColumn("the index", column["name"], column["names"]) if column else None
        self.added = self._empty = self._skipped = 0

    def conform(self, batch: Batch) -> Batch:
        """Count the batch, and give it the form that the index's first record has."""
        if self._index is None:
            self._fingerprint.add(batch)
        if column := batch.default_column:
            self._column = self._column or column._replace(file="the index")
            column.check_against(self._column)
        if len(batch.keys) and not (self._is_sparse or self._vector_type):
            self._vector_type, self._is_sparse = batch.vector_type, batch.vector_type is None
        if self._vector_type and len(batch.keys):
            check_vector_type(batch, self._vector_type, "the index")
        self.added, self._skipped = self.added + len(batch), self._skipped + batch.skipped
        self._empty += int(np.count_nonzero(np.diff(batch.offsets) == 0))
        return as_sparse(batch) if self._is_sparse else batch

    def write(self, batches: Iterator[Batch]) -> None:
        batches = filter(len, batches)
        for batch in batches:
            self._write_segment(self._with_small_segments(self._gather(itertools.chain([batch], batches))))
        warn_of_skipped(self._skipped, self._context)

    def _bytes_for(self, records: int, entries: int, distinct: int) -> float:
        if self._vector_type:
            return dense_bytes(records, entries) + _ACCESS_BYTES_PER_RECORD * records
        access = max(_ACCESS_BYTES_PER_RECORD * records, _ACCESS_BYTES_PER_TOKEN * entries)
        return join_bytes(records, entries, distinct, self._measure.reads_weights) + access

    def _gather(self, batches: Iterator[Batch]) -> Records:
        """As many records as one segment has room for, checked against the ids before them."""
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
        """Merge the last segments in while they are not much larger, so that their number grows as a logarithm."""
        size = self._bytes_for(
            len(records),
            len(records.tokens if records.vector_type is None else records.keys),
            len(records.keys),
        )
        merged: list[Segment] = []
        while self._index and self._kept and len(self._kept) == len(self.entries):
            last = self._kept[-1]
            copies = last.records / max(last.distinct, 1)
            more = self._bytes_for(
                last.records, int(last.entries * copies), len(last.pages.unchecked.get("keys", ()))
            )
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
        self._measure = self._measure.fitted(self._vector_type)
        self.entries.append(
            write_segment(
                self._file, records, self._next_number(), self._measure, self._strategy, self._context
            )
        )

    def header(self, options: dict[str, Any], details: dict[str, Any]) -> Header:
        details = {name: details[name] for name in ("source", "weighed_records")} | self._measure.hashing()
        details |= {
            "form": self._vector_type,
            "default_column": self._column and {"name": self._column.name, "names": self._column.names},
            "labels": None if self._schema is None else encode_schema(self._schema),
        }
        if (
            self._index
        ):  # an older index keeps its version, since the added records are keyed and hashed alike
            return dataclasses.replace(
                self._index.header,
                fingerprint=[UNKNOWN],
                guaranteed_recall=self._guarantee(),
                details=details,
            )
        return Header("index", options, [self._fingerprint.hex()], self._guarantee(), details)

    def _guarantee(self) -> float:
        return min((entry["access"]["guaranteed_recall"] for entry in self.entries), default=1.0)

    def report(self) -> dict[str, Any]:
        return {
            "records": self.added,
            "right_records": None,
            "empty_records": self._empty - self._skipped,
            "skipped_records": self._skipped,
            "distinct_records": None,
            "measure": self._measure.name,
            **self._measure.bound(),
            "guaranteed_recall": self._guarantee(),
            "indexed_records": self._next_number(),
            "segments": len(self.entries),
        }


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
