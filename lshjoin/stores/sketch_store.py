"""Sketches for `candidates` and `prune`: held in memory, or in shards if the executor is durable."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import TokenBatch, offsets_of
from lshjoin.data.labels import join_labels
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.data.pairs import Pairs, renumber
from lshjoin.execution.durable import DurableExecutor, as_durable
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.sketches.packed import PackedSketches, pack
from lshjoin.stage_files.header import Header
from lshjoin.stage_files.sketch_file import SketchRows, read_sketch_rows
from lshjoin.stores.base import InputStats
from lshjoin.stores.pair_runs import fitting_parts
from lshjoin.stores.shards.shard import ShardedDataset
from lshjoin.stores.shards.shard_file import ShardWriter
from lshjoin.stores.shards.shuffles import check_ids

_COPIES_IN_USE = 3  # of the hashes, while they are gathered and then searched
_BYTES_PER_RECORD = 200
_SHARDS_PER_CAPACITY = 8
_ROWS_PER_READ = 1 << 12

RowSource = Callable[[Context], Iterator[SketchRows]]  # it yields consecutive records, and can be one task


class LoadedSketches(NamedTuple):
    """Some sketches in memory."""

    hashes: PackedSketches
    sizes: Array
    numbers: Array | None  # each record's number in the whole input, where these are only a part of it


@dataclass(frozen=True)
class SketchStore(ABC):
    """The sketches of one side or two, with the header of the file that they are, or would be."""

    name: str
    header: Header
    stats: InputStats

    @property
    def hashes(self) -> int:
        """The number of hashes of each record."""
        return int(self.header.details["hashes"])

    @property
    def hash_bits(self) -> int:
        """The bits of one hash."""
        assert self.stats.measure.family is not None
        return self.stats.measure.family.hash_bits

    @abstractmethod
    def fetch(self, records: Array) -> tuple[Array, Array]:
        """The sizes and the hashes of these ascending records."""

    @abstractmethod
    def holding(self, pairs: Pairs) -> Iterator[tuple[LoadedSketches, Pairs]]:
        """Yield the pairs in parts, as (sketches that fit in memory, pairs renumbered within those sketches)."""


@dataclass(frozen=True)
class HeldSketches(SketchStore):
    """All sketches in memory."""

    sizes: Array
    values: Array

    def fetch(self, records: Array) -> tuple[Array, Array]:
        return self.sizes[records], self.values[records]

    def holding(self, pairs: Pairs) -> Iterator[tuple[LoadedSketches, Pairs]]:
        yield self._loaded, pairs

    @functools.cached_property
    def _loaded(self) -> LoadedSketches:
        return LoadedSketches(pack(self.values, 16), self.sizes, None)


@dataclass(frozen=True)
class ShardedSketches(SketchStore):
    """Sketches in shards, each of which has its records' sizes and `hashes`."""

    shards: ShardedDataset
    capacity: int

    def fetch(self, records: Array) -> tuple[Array, Array]:
        values, done = _no_hashes(len(records), self.hashes, self.hash_bits), 0
        for shard, rows in self.shards.by_shard(records):
            for first in range(0, len(rows), _ROWS_PER_READ):
                part = shard.extras["hashes"].take(rows[first : first + _ROWS_PER_READ])
                values[done : done + len(part)] = part[:, : values.shape[1]]
                done += len(part)
        return self.shards.sizes(records).astype(np.uint32), values

    def holding(self, pairs: Pairs) -> Iterator[tuple[LoadedSketches, Pairs]]:
        records, positions = renumber(pairs)
        costs = np.full(len(records), _COPIES_IN_USE * (self.hashes * self.hash_bits // 8 + 32))
        for rows, part in fitting_parts(positions, costs, self.capacity):
            sizes, values = self.fetch(records[rows])
            yield LoadedSketches(pack(values, 16), sizes, records[rows]), part


def stored_sketches(
    sources: Sequence[Source], header: Header, measure: Measure, executor: Executor
) -> SketchStore:
    """The sketches of one file, or of one for each side, whose `combined_header` is `header`."""
    parts = [functools.partial(_file_rows, source, side) for side, source in enumerate(sources)]
    with executor.context.phase("read"):
        return gather_sketches(str(sources[0]), parts, lambda: header, measure, executor)


def gather_sketches(
    name: str, parts: Sequence[RowSource], header: Callable[[], Header], measure: Measure, executor: Executor
) -> SketchStore:
    """Store the rows of all `parts`. Hashes beyond the count that `header()` gives after reading are cut off."""
    if durable := as_durable(executor):
        shards = _spill(name, parts, len(header().fingerprint), durable)
        check_ids(shards, durable)
        stats = InputStats(measure, shards.records, shards.right_start, shards.labels(), header().fingerprint)
        return ShardedSketches(name, header(), stats, shards, durable.capacity)
    rows, held = [], 0
    for part in rows_in_order(name, parts, executor):
        rows.append(part)
        held += _COPIES_IN_USE * part.values.nbytes + _BYTES_PER_RECORD * len(part.sizes)
        executor.context.check_memory(held, name)
    known, bits = header(), measure.family.hash_bits if measure.family else 0
    nothing: Array = _no_hashes(0, known.details["hashes"], bits)
    sizes = np.concatenate([np.empty(0, np.uint32), *(part.sizes for part in rows)])
    values = np.concatenate([nothing, *(part.values[:, : nothing.shape[1]] for part in rows)])
    sides = [[part for part in rows if part.side == side] for side in (0, 1)]
    counts = [sum(len(part.sizes) for part in side) for side in sides]
    left, right = (
        join_labels([Labels(part.ids) for part in side], [SourceLocations(name, "row", range(count))])
        for side, count in zip(sides, counts, strict=True)
    )
    right_start = counts[0] if len(known.fingerprint) == 2 else None
    stats = InputStats(measure, len(sizes), right_start, (left, right), known.fingerprint)
    return HeldSketches(name, known, stats, sizes, values)


def rows_in_order(name: str, parts: Sequence[RowSource], executor: Executor) -> Iterator[SketchRows]:
    """The rows of all `parts`, none of which is held for long."""
    if not (durable := as_durable(executor)):
        yield from itertools.chain.from_iterable(part(executor.context) for part in parts)
        return
    for shard in _spill(name, parts, 1, durable).shards:
        ids, sizes = shard.ids(), shard.sizes().astype(np.uint32)
        for start in range(0, shard.records, _ROWS_PER_READ):
            rows = slice(start, min(start + _ROWS_PER_READ, shard.records))
            hashes = shard.extras["hashes"].read(rows.start, rows.stop)
            yield SketchRows(shard.side, sizes[rows], hashes, None if ids is None else ids[rows])


def _no_hashes(records: int, hashes: int, hash_bits: int) -> Array:
    """An unfilled array for the sketches of so many records, in the type that a hash family gives them."""
    dtype = np.uint64 if hash_bits == 1 else np.uint16
    return np.empty((records, hashes * hash_bits // 8), np.uint8).view(dtype)


def _file_rows(source: Source, side: int, context: Context) -> Iterator[SketchRows]:
    return (rows._replace(side=rows.side + side) for rows in read_sketch_rows(source))


def _spill(name: str, parts: Sequence[RowSource], sides: int, executor: DurableExecutor) -> ShardedDataset:
    """Write the rows of each part to shards, in a task of its own."""
    arguments = [(name, part, executor.capacity) for part in parts]
    done = executor.each("join", "sketching", _spill_part, arguments)
    return ShardedDataset.of_tasks([(None, result) for result in done], sides)


def _spill_part(folder: Path, context: Context, name: str, part: RowSource, capacity: int) -> Report:
    writer, written = ShardWriter(folder, capacity / _SHARDS_PER_CAPACITY, keeps_content=False), 0
    for side, sizes, values, ids in part(context):
        where = SourceLocations(name, "row", range(written, written := written + len(sizes)))
        batch = TokenBatch(offsets_of(sizes), np.empty(0, np.uint64), locations=where, labels=Labels(ids))
        writer.add(batch, values.nbytes + _BYTES_PER_RECORD * len(sizes), side, hashes=values)
    return {"shards": writer.finish()}
