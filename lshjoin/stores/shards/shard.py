"""An input on disk, in shards of consecutive records, each small enough for any task to load."""

import functools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, offsets_of
from lshjoin.data.collect import Records, collect
from lshjoin.data.column_types import converted, extremes
from lshjoin.data.labels import concatenate_labels
from lshjoin.data.model import MAX_RECORDS, RECORD_KINDS, Kind, Labels, SourceLocations, VectorType
from lshjoin.execution.durable import TaskResult
from lshjoin.io.read import too_many_records
from lshjoin.runtime.context import Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.lazy import load
from lshjoin.storage.location import Location
from lshjoin.stores.shards.shard_file import DISTINCT, ID, StoredArray, stored_arrays


@dataclass(frozen=True)
class Shard:
    """Consecutive records of one side, in a file that a `ShardWriter` has written."""

    side: int
    first: int  # This is the number of its first record, counted through both sides.
    records: int
    tokens: int  # These are the entries of all its records.
    name: str  # This is the input that it is from.
    unit: str
    kind: Kind
    vector_type: VectorType | None
    content: Mapping[str, StoredArray]  # These are what `Batch.to_arrays` gave, or only the offsets.
    extras: Mapping[str, StoredArray]  # its lines, any blocks and labels, and what else its task stored
    copies: Location | None = None  # This file lists the records of all shards that repeat an earlier one.

    @classmethod
    def of(cls, folder: Location, summary: Report, side: int, first: int) -> "Shard":
        """The shard that a `ShardWriter` has summarised, once its task's files are in `folder`."""
        file = folder / summary["file"]
        return cls(
            side,
            first,
            **{name: summary[name] for name in ("records", "tokens", "name", "unit")},
            kind=summary.get("kind", "tokens"),
            vector_type=VectorType.from_json(summary.get("vector_type")),
            content=stored_arrays(file, summary["content"]),
            extras=stored_arrays(file, summary["extras"]),
        )

    @property
    def numbers(self) -> Array:
        """The numbers that the shard's records have in the whole input."""
        return np.arange(self.first, self.first + self.records, dtype=np.uint32)

    def sizes(self, rows: Array | None = None) -> Array:
        """The number of entries in the records at these ascending rows, or else in each record."""
        if rows is None:
            return np.diff(self.content["offsets"].read())
        ends = self.content["offsets"].read_spans(rows, rows + 2)
        return np.asarray(ends[1::2] - ends[::2])

    def locations(self) -> SourceLocations:
        """Where in the input the shard's records were read."""
        firsts, lasts = self.extras["lines"].read().T
        if later_files := self.extras.get("files"):
            files = json.loads(later_files.read().tobytes())
            return SourceLocations(self.name, self.unit, firsts, lasts, files)
        if firsts[-1] - firsts[0] + 1 == self.records and (firsts == lasts).all():
            return SourceLocations(self.name, self.unit, range(firsts[0], firsts[-1] + 1))
        return SourceLocations(self.name, self.unit, firsts, lasts)

    def labels(self) -> pa.Table:
        """The ids and shown columns, if any. They are mapped, so they take memory only while the table is in use."""
        if not (stored := self.extras.get("labels")):
            return pa.table({})
        buffer = pa.py_buffer(stored.file.mapped()).slice(stored.start, stored.shape[0])
        return pa.ipc.open_file(buffer).read_all()

    def ids(self) -> pa.Array | None:
        """The records' ids, or None if they go by their numbers."""
        return labels[ID].combine_chunks() if ID in (labels := self.labels()).column_names else None

    def load(self) -> Batch:
        """The records as they were read, but for their labels."""
        return replace(self.between(0, self.records), locations=self.locations())

    def load_distinct(self) -> Batch:
        """What `load` gives, with each record that repeats an earlier one left empty."""
        is_copy = self.is_copy()
        return self.load().emptied(is_copy) if is_copy.any() else self.load()

    def is_copy(self) -> Array:
        """Whether each record repeats an earlier one. None does until `find_copies` has looked."""
        copies = np.frombuffer(self.copies.mapped() if self.copies else b"", np.uint32)
        span = np.searchsorted(copies, np.array((self.first, self.first + self.records), np.uint32))
        return np.bincount(copies[slice(*span)] - np.uint32(self.first), minlength=self.records) > 0

    def between(self, start: int, stop: int) -> Batch:
        """The records from row `start` up to row `stop`, without their labels."""

        def select(offsets: StoredArray) -> tuple[Array, Callable[[StoredArray], Array]]:
            ends = offsets.read(start, stop + 1)
            return ends - ends[0], lambda entries: entries.read(int(ends[0]), int(ends[-1]))

        blocks = self.extras["blocks"].read(start, stop) if "blocks" in self.extras else None
        return self._batch(select, blocks, range(self.first + start, self.first + stop))

    def fetch(self, rows: Array) -> Batch:
        """The records at these ascending rows of the shard, without their labels."""

        def select(offsets: StoredArray) -> tuple[Array, Callable[[StoredArray], Array]]:
            starts, stops = offsets.read_spans(rows, rows + 2).reshape(-1, 2).T
            return offsets_of(stops - starts), lambda entries: entries.read_spans(starts, stops)

        return self._batch(select, self.blocks_at(rows), rows + self.first)

    def fetch_for_hashing(self, rows: Array) -> Batch:
        """What `fetch` gives, or else records whose hashes agree with each other just as often."""
        return self.fetch(rows)

    def blocks_at(self, rows: Array) -> Array | None:
        """The keys of the blocks of the records at these ascending rows, if there are blocks."""
        return self.extras["blocks"].take(rows) if "blocks" in self.extras else None

    def _batch(
        self,
        select: Callable[[StoredArray], tuple[Array, Callable[[StoredArray], Array]]],
        blocks: Array | None,
        numbers: range | Array,
    ) -> Batch:
        """Read some records. `select` maps an array of stored offsets to (their offsets, a reader of their entries)."""
        selected = {
            name.removesuffix("offsets"): select(stored)
            for name, stored in self.content.items()
            if name.endswith("offsets")
        }
        content = {}
        for name, stored in self.content.items():
            offsets, read_entries = selected[name[: name.rfind("/") + 1]]
            if name.endswith("offsets"):
                content[name] = offsets
            elif distinct := self.content.get(name + DISTINCT):
                content[name] = distinct.read().take(read_entries(stored))
            elif not name.endswith(DISTINCT):
                content[name] = read_entries(stored)
        facts = {"vector_type": self.vector_type} if self.vector_type else {}
        locations = SourceLocations(self.name, "record", numbers)
        batch_type: type[Batch] = load(RECORD_KINDS[self.kind][1])
        return batch_type.from_arrays(content, locations=locations, blocks=blocks, **facts)


@dataclass(frozen=True)
class ShardedDataset:
    """All the shards of an input, in order."""

    shards: tuple[Shard, ...]
    right_start: int | None

    @classmethod
    def of_tasks(cls, tasks: Iterable[tuple[int | None, TaskResult]], sides: int) -> "ShardedDataset":
        """Number the records of the `shards` that these tasks have summarised.

        Each task comes with the side that it has read, or with None if the mark of each shard is its side.
        """
        shards, first = list[Shard](), 0
        for side, (folder, result) in tasks:
            for summary in result["shards"]:
                shards.append(Shard.of(folder, summary, summary["mark"] if side is None else side, first))
                first += summary["records"]
        if first > MAX_RECORDS:
            raise too_many_records(shards[-1].name)
        right_start = sum(shard.records for shard in shards if shard.side == 0) if sides == 2 else None
        return cls(tuple(shards), right_start)

    @property
    def records(self) -> int:
        """The number of records on both sides."""
        return sum(shard.records for shard in self.shards)

    @property
    def tokens(self) -> int:
        """The number of tokens in all records, or of words if they are dense."""
        return sum(shard.tokens for shard in self.shards)

    def sides(self) -> list[list[Shard]]:
        """The shards of each side."""
        sides = range(1 if self.right_start is None else 2)
        return [[shard for shard in self.shards if shard.side == side] for side in sides]

    def by_shard(self, records: Array) -> Iterator[tuple[Shard, Array]]:
        """Each shard that holds any of these ascending records, with their rows in it."""
        cuts = np.searchsorted(records, self._edges)
        for place in np.flatnonzero(np.diff(cuts)).tolist():
            shard = self.shards[place]
            yield shard, records[cuts[place] : cuts[place + 1]].astype(np.int64) - shard.first

    @functools.cached_property
    def _edges(self) -> Array:
        return np.array([*(shard.first for shard in self.shards), self.records], np.uint32)

    def sizes(self, records: Array) -> Array:
        """The number of tokens in each of these ascending records."""
        parts = (shard.sizes(rows) for shard, rows in self.by_shard(records))
        return np.concatenate([np.empty(0, np.int64), *parts])

    def fetch(self, records: Array) -> Records:
        """Load these ascending records into memory, each on its side."""
        if self.right_start is None:
            return self.fetch_sides(records)
        return self.fetch_sides(*np.split(records, [np.searchsorted(records, self.right_start)]))

    def fetch_sides(self, *sides: Array) -> Records:
        """Load one ascending array of records as a self-join, or two as a left and a right side.

        It does not matter which side of the input the records are from.
        """
        return collect([(shard.fetch(rows) for shard, rows in self.by_shard(side)) for side in sides])

    def content_sums(self, records: Array) -> Array:
        """A hash of the content and the side of each of these ascending records."""
        parts = (
            shard.extras["sums"].take(rows) + np.uint64(shard.side) for shard, rows in self.by_shard(records)
        )
        return np.concatenate([np.empty(0, np.uint64), *parts])

    def labels(self) -> tuple[Labels, Labels]:
        """The labels of both sides, which stay on disk until they are taken."""
        left, right = ([shard for shard in self.shards if shard.side == side] for side in (0, 1))
        return _stored_labels(left), _stored_labels(right)


class StoredColumn:
    """One side's column of labels, with what writers need of an Arrow array."""

    def __init__(self, shards: Sequence[Shard], name: str, kind: pa.DataType) -> None:
        renumbered = tuple(replace(shard, first=shard.first - shards[0].first) for shard in shards)
        self._sharded, self._name, self.type = ShardedDataset(renumbered, None), name, kind

    @property
    def mean_bytes(self) -> float:
        """The mean size of one record's labels, in all columns together."""
        shards = self._sharded.shards
        return sum(shard.extras["labels"].shape[0] for shard in shards) / max(self._sharded.records, 1)

    def take(self, rows: pa.Array) -> pa.Array:
        """The values at these rows of the side. A null row gives a null."""
        records, places = np.unique(rows.fill_null(0).to_numpy(), return_inverse=True)
        parts = [
            converted(shard.labels()[self._name].take(shard_rows).combine_chunks(), self.type)
            for shard, shard_rows in self._sharded.by_shard(records)
        ]
        values = pa.concat_arrays([pa.nulls(0, self.type), *parts])
        return values.take(pa.array(places, mask=rows.is_null().to_numpy(zero_copy_only=False)))


def _stored_labels(shards: Sequence[Shard]) -> Labels:
    if not any("labels" in shard.extras for shard in shards):
        return Labels()
    # Joining the extreme values of each gives the types, and the errors, that joining them all in memory would.
    tables = map(Shard.labels, shards)
    samples = [{name: extremes(table[name].chunk(0)) for name in table.column_names} for table in tables]
    joined = concatenate_labels(
        [Labels(columns.pop(ID, None), columns) for columns in samples],
        [SourceLocations(shard.name, shard.unit, ()) for shard in shards],
    )
    ids = None if joined.ids is None else StoredColumn(shards, ID, joined.ids.type)
    shown = {name: StoredColumn(shards, name, column.type) for name, column in joined.shown.items()}
    return Labels(ids, shown)
