"""An input on disk, in shards of consecutive records, each small enough for any task to load."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from lshjoin.data.batch import Batch, keep_entries
from lshjoin.data.collect import collect
from lshjoin.data.column_types import converted, extremes
from lshjoin.data.labels import concatenate_labels, join_labels
from lshjoin.data.model import Labels, Records, SourceLocations, VectorType
from lshjoin.data.vocabulary import Vocabulary
from lshjoin.execution import arrays
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location

ID = "\0id"  # among the label columns, a name that no shown column has
_MIN_REPEATS = 8


@dataclass(frozen=True)
class Shard:
    """Consecutive records of one side, in the files of `folder`.

    Those are `offsets`, `keys` and `lines`, and as needed `tokens`, `weights`, `blocks`, `labels`
    and the names of later input `files`.
    """

    folder: Location
    side: int
    first: int  # its first record, numbered through both sides
    records: int
    tokens: int
    name: str  # of the input that it is from
    unit: str
    weights: Location | None = None  # its own values, or those that a later task has weighted
    has_blocks: bool = False
    has_labels: bool = False
    vector_type: VectorType | None = None
    has_tokens: bool = False  # `keys` then holds each key once, and `tokens` their positions

    @property
    def numbers(self) -> Array:
        """The numbers that the shard's records have in the whole input."""
        return np.arange(self.first, self.first + self.records, dtype=np.uint32)

    def locations(self) -> SourceLocations:
        """Where in the input the shard's records were read."""
        firsts, lasts = arrays.read(self.folder / "lines", np.int64).reshape(-1, 2).T
        if (self.folder / "files").exists():
            return SourceLocations(
                self.name, self.unit, firsts, lasts, json.loads((self.folder / "files").read_bytes())
            )
        if firsts[-1] - firsts[0] + 1 == self.records and (firsts == lasts).all():
            return SourceLocations(self.name, self.unit, range(firsts[0], firsts[-1] + 1))
        return SourceLocations(self.name, self.unit, firsts, lasts)

    def labels(self) -> pa.Table:
        """The ids and shown columns. They are mapped, so they take memory only while the table is in use."""
        return pa.ipc.open_file(pa.py_buffer((self.folder / "labels").mapped())).read_all()

    def keys(self, *spans: Array) -> Array:
        """The keys of all entries, or of those between these starts and stops."""
        read: Callable[..., Array] = arrays.read_spans if spans else arrays.read
        if not self.has_tokens:
            return np.asarray(read(self.folder / "keys", np.uint64, *spans))
        return arrays.read(self.folder / "keys", np.uint64).take(
            read(self.folder / "tokens", np.uint32, *spans)
        )

    def load(self) -> Batch:
        """The records as they were read, but for their labels."""
        return Batch(
            arrays.read(self.folder / "offsets", np.int64),
            self.keys(),
            arrays.read(self.weights, np.float64) if self.weights else None,
            self.locations(),
            blocks=arrays.read(self.folder / "blocks", np.uint64) if self.has_blocks else None,
            vector_type=self.vector_type,
        )

    def fetch_for_hashing(self, rows: Array) -> Batch:
        """What `fetch` gives, or else records whose hashes agree with each other just as often."""
        return self.fetch(rows)

    def stored_hashes(self, rows: Array) -> Array | None:
        """The hashes of these ascending rows, if the shard keeps them in place of its tokens."""
        return None

    def spans(self, rows: Array) -> tuple[Array, Array]:
        """Where the tokens of these ascending records start and stop."""
        ends = arrays.read_spans(self.folder / "offsets", np.int64, rows, rows + 2)
        return ends[::2], ends[1::2]

    def fetch(self, rows: Array) -> Batch:
        """The records at these ascending rows of the shard, without their labels."""
        starts, stops = self.spans(rows)
        return Batch(
            np.concatenate(([0], np.cumsum(stops - starts))),
            self.keys(starts, stops),
            arrays.read_spans(self.weights, np.float64, starts, stops) if self.weights else None,
            SourceLocations(self.name, "record", rows + self.first),
            blocks=arrays.read_spans(self.folder / "blocks", np.uint64, rows, rows + 1)
            if self.has_blocks
            else None,
            vector_type=self.vector_type,
        )


@dataclass(frozen=True)
class ShardedDataset:
    """All the shards of an input, in order."""

    shards: tuple[Shard, ...]
    right_start: int | None
    copies: Location | None = None  # ascending numbers of the records that repeat an earlier one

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
        return np.concatenate(
            [
                np.empty(0, np.int64),
                *(np.subtract(*shard.spans(rows)[::-1]) for shard, rows in self.by_shard(records)),
            ]
        )

    def fetch(self, records: Array) -> Records:
        """Load these ascending records into memory, each on its side."""
        if self.right_start is None:
            return self.fetch_sides(records)
        return self.fetch_sides(*np.split(records, [np.searchsorted(records, self.right_start)]))

    def fetch_sides(self, *sides: Array) -> Records:
        """Load ascending records as one side, or two such sets as two, whichever side of the input they are from."""
        return collect([(shard.fetch(rows) for shard, rows in self.by_shard(own)) for own in sides])

    def content_sums(self, records: Array) -> Array:
        """A hash of the content and the side of each of these ascending records."""
        parts = (
            arrays.read_spans(shard.folder / "sums", np.uint64, rows, rows + 1) + np.uint64(shard.side)
            for shard, rows in self.by_shard(records)
        )
        return np.concatenate([np.empty(0, np.uint64), *parts])

    def copies_between(self, start: int, stop: int) -> Array:
        """The records from `start` up to `stop` that repeat an earlier one, if those have been looked for."""
        if self.copies is None:
            return np.empty(0, np.uint32)
        copies = np.frombuffer(self.copies.mapped(), np.uint32)
        return np.array(copies[slice(*np.searchsorted(copies, np.array((start, stop), np.uint32)))])

    def load_distinct(self, shard: Shard) -> Batch:
        """Load a shard, in which each record that repeats an earlier one is left empty."""
        batch = shard.load()
        sizes = np.diff(batch.offsets)
        copies = self.copies_between(shard.first, shard.first + shard.records) - np.uint32(shard.first)
        if len(copies) == 0:
            return batch
        kept = np.repeat(np.bincount(copies, minlength=shard.records) == 0, sizes)
        weights = None if batch.weights is None else batch.weights[kept]
        return dataclasses.replace(
            batch, offsets=keep_entries(batch.offsets, kept), keys=batch.keys[kept], weights=weights
        )

    def labels(self) -> tuple[Labels, Labels]:
        """The labels of both sides, which stay on disk until they are taken."""
        left, right = (
            _stored_labels([shard for shard in self.shards if shard.side == side]) for side in (0, 1)
        )
        return left, right


class StoredColumn:
    """One side's column of labels, with what writers need of an Arrow array."""

    def __init__(self, shards: Sequence[Shard], name: str, kind: pa.DataType) -> None:
        self._sharded = ShardedDataset(
            tuple(dataclasses.replace(shard, first=shard.first - shards[0].first) for shard in shards), None
        )
        self._name = name
        self.type = kind

    @property
    def mean_bytes(self) -> float:
        """The mean size of one record's labels, in all columns together."""
        shards = self._sharded.shards
        return sum((shard.folder / "labels").size() for shard in shards) / max(self._sharded.records, 1)

    def take(self, rows: pa.Array) -> pa.Array:
        """The values at these rows of the side. A null row gives a null."""
        records, places = np.unique(rows.fill_null(0).to_numpy(), return_inverse=True)
        parts = [
            converted(shard.labels()[self._name].take(own).combine_chunks(), self.type)
            for shard, own in self._sharded.by_shard(records)
        ]
        values = pa.concat_arrays([pa.nulls(0, self.type), *parts])
        return values.take(pa.array(places, mask=rows.is_null().to_numpy(zero_copy_only=False)))


def _stored_labels(shards: Sequence[Shard]) -> Labels:
    if not any(shard.has_labels for shard in shards):
        return Labels()
    # Joining the extreme values of each gives the types, and the errors, that joining them all in memory would.
    tables = (shard.labels() if shard.has_labels else pa.table({}) for shard in shards)
    samples = [{name: extremes(table[name].chunk(0)) for name in table.column_names} for table in tables]
    joined = concatenate_labels(
        [Labels(columns.pop(ID, None), columns) for columns in samples],
        [SourceLocations(shard.name, shard.unit, ()) for shard in shards],
    )
    ids = None if joined.ids is None else StoredColumn(shards, ID, joined.ids.type)
    return Labels(
        ids, {name: StoredColumn(shards, name, column.type) for name, column in joined.shown.items()}
    )


def write_keys(folder: Path, batches: Sequence[Batch]) -> bool:
    """Write a shard's keys, and say whether they repeat so often that they were numbered, which halves them."""
    vocabulary, parts = Vocabulary(), []
    most = (
        0
        if any(batch.vector_type for batch in batches)
        else sum(len(batch.keys) for batch in batches) // _MIN_REPEATS
    )
    for batch in batches:
        if len(vocabulary) >= most:
            for own in batches:
                arrays.append(folder / "keys", own.keys)
            return False
        parts.append(vocabulary.number(batch.keys))
    arrays.append(folder / "keys", vocabulary.keys())
    arrays.append(folder / "tokens", np.concatenate(parts))
    return True


def write_labels(folder: Path, parts: Sequence[Labels], locations: Sequence[SourceLocations]) -> bool:
    """Write a shard's labels, and say whether it has any. An id that occurs twice is refused."""
    labels = join_labels(parts, locations)
    columns = ({} if labels.ids is None else {ID: labels.ids}) | labels.shown
    if columns:
        table = pa.table(columns)
        with (folder / "labels").open("wb") as file, pa.ipc.new_file(file, table.schema) as writer:
            writer.write_table(table)
    return bool(columns)


def write_locations(folder: Path, locations: SourceLocations) -> None:
    """Write the first and the last line of each record of a shard, and any files that it has after its first."""
    _, _, firsts, last_lines, later_files = SourceLocations.joined([locations])
    arrays.append(folder / "lines", np.stack((firsts, firsts if last_lines is None else last_lines), axis=1))
    if later_files:
        (folder / "files").write_text(json.dumps(later_files))
