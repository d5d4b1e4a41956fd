"""Sketches for `candidates` and `prune`: held in memory, or in shards if the executor is durable."""

import functools
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.data.labels import join_labels
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.data.pairs import Pairs, renumber
from lshjoin.execution import arrays
from lshjoin.execution.durable import DurableExecutor, as_durable
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.sketches.packed import PackedSketches, pack
from lshjoin.stored.header import Header
from lshjoin.stored.sketch_file import SketchRows, read_sketch_rows
from lshjoin.stores.base import InputStats
from lshjoin.stores.pair_runs import fitting_parts
from lshjoin.stores.sharding import numbered_shards
from lshjoin.stores.shards import ID, Shard, ShardedDataset, write_labels, write_locations
from lshjoin.stores.shuffles import check_ids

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
        """Sketches that fit in memory, each time with some of the pairs as numbers among those."""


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
    """Sketches in shards, each of which has the files `sizes` and `values`."""

    shards: ShardedDataset
    capacity: int

    def fetch(self, records: Array) -> tuple[Array, Array]:
        width = self.hashes * self.hash_bits // 8
        sizes, values, done = np.empty(len(records), np.uint32), np.empty((len(records), width), np.uint8), 0
        for shard, rows in self.shards.by_shard(records):
            for first in range(0, len(rows), _ROWS_PER_READ):
                own_sizes, own_values = _read_rows(shard, rows[first : first + _ROWS_PER_READ])
                sizes[done : done + len(own_sizes)] = own_sizes
                values[done : done + len(own_sizes)] = own_values[:, :width]
                done += len(own_sizes)
        return sizes, values.view(_word_type(self.hash_bits))

    def holding(self, pairs: Pairs) -> Iterator[tuple[LoadedSketches, Pairs]]:
        records, positions = renumber(pairs)
        costs = np.full(len(records), _COPIES_IN_USE * (self.hashes * self.hash_bits // 8 + 32))
        for rows, own in fitting_parts(positions, costs, self.capacity):
            sizes, values = self.fetch(records[rows])
            yield LoadedSketches(pack(values, 16), sizes, records[rows]), own


def stored_sketches(
    sources: Sequence[Source], header: Header, measure: Measure, executor: Executor
) -> SketchStore:
    """The sketches of one file, or of one for each side, whose `combined_header` is `header`."""
    parts: list[RowSource] = [
        functools.partial(_file_rows, source, side) for side, source in enumerate(sources)
    ]
    with executor.context.phase("read"):
        return gather_sketches(str(sources[0]), parts, lambda: header, measure, executor)


def gather_sketches(
    name: str, parts: Sequence[RowSource], header: Callable[[], Header], measure: Measure, executor: Executor
) -> SketchStore:
    """The rows of all `parts`. `header` is asked after the rows; any hashes beyond its number are cut off."""
    if keeper := as_durable(executor):
        shards = _spill(name, parts, len(header().fingerprint), keeper)
        check_ids(shards, keeper)
        stats = InputStats(measure, shards.records, shards.right_start, shards.labels(), header().fingerprint)
        return ShardedSketches(name, header(), stats, shards, keeper.capacity)
    rows, held = [], 0
    for part in rows_in_order(name, parts, executor):
        rows.append(part)
        held += _COPIES_IN_USE * part.values.nbytes + _BYTES_PER_RECORD * len(part.sizes)
        executor.context.check_memory(held, name)
    known, bits = header(), measure.family.hash_bits if measure.family else 0
    nothing: Array = np.empty((0, known.details["hashes"] * bits // 8), np.uint8).view(_word_type(bits))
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
    if not (keeper := as_durable(executor)):
        yield from itertools.chain.from_iterable(part(executor.context) for part in parts)
        return
    for shard in _spill(name, parts, 1, keeper).shards:
        ids = shard.labels()[ID].combine_chunks() if shard.has_labels else None
        for start in range(0, shard.records, _ROWS_PER_READ):
            rows = np.arange(start, min(start + _ROWS_PER_READ, shard.records))
            yield SketchRows(
                shard.side, *_read_rows(shard, rows), None if ids is None else ids[start : rows[-1] + 1]
            )


def _word_type(hash_bits: int) -> type:
    return np.uint64 if hash_bits == 1 else np.uint16


def _file_rows(source: Source, side: int, context: Context) -> Iterator[SketchRows]:
    return (rows._replace(side=rows.side + side) for rows in read_sketch_rows(source))


def _read_rows(shard: Shard, rows: Array) -> tuple[Array, Array]:
    """The sizes of these ascending records of a shard, and their hashes as rows of bytes."""
    width = (shard.folder / "values").size() // shard.records
    values = arrays.read_spans(shard.folder / "values", f"V{width}", rows, rows + 1)
    return arrays.read_spans(shard.folder / "sizes", np.uint32, rows, rows + 1), values.view(
        np.uint8
    ).reshape(-1, width)


def _spill(name: str, parts: Sequence[RowSource], sides: int, executor: DurableExecutor) -> ShardedDataset:
    done = executor.each(
        "join", "sketching", _spill_part, [(name, part, executor.capacity) for part in parts]
    )
    return numbered_shards([(0, own) for own in done], sides)


def _spill_part(folder: Path, context: Context, name: str, part: RowSource, capacity: int) -> Report:
    shards: list[Report] = []
    waiting: list[SketchRows] = []
    written = held = 0
    for rows in itertools.chain(part(context), [None]):
        if waiting and (
            rows is None or rows.side != waiting[0].side or held > capacity / _SHARDS_PER_CAPACITY
        ):
            records = sum(len(own.sizes) for own in waiting)
            where = SourceLocations(name, "row", range(written, written + records))
            shards.append(_write_shard(folder / str(len(shards)), waiting, where))
            waiting, written, held = [], written + records, 0
        if rows is not None:
            waiting.append(rows)
            held += rows.values.nbytes + _BYTES_PER_RECORD * len(rows.sizes)
    return {"shards": shards}


def _write_shard(folder: Path, parts: list[SketchRows], where: SourceLocations) -> Report:
    folder.mkdir()
    write_locations(folder, where)
    for part in parts:
        arrays.append(folder / "sizes", part.sizes)
        arrays.append(folder / "values", part.values)
    has_labels = write_labels(folder, [Labels(part.ids) for part in parts], [where])
    facts = {"side": parts[0].side, "records": len(where.numbers), "name": where.name, "unit": where.unit}
    return facts | {"tokens": 0, "has_weights": False, "has_blocks": False, "has_labels": has_labels}
