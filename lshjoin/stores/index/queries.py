"""The queries of an index, which are read a chunk at a time, and so need not fit in memory."""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from lshjoin.data.batch import Batch
from lshjoin.data.collect import collect, label_bytes
from lshjoin.data.dense import VectorBatch
from lshjoin.data.model import Labels
from lshjoin.errors import InputError, OptionError
from lshjoin.execution.durable import DurableExecutor, TaskResult
from lshjoin.execution.executor import Executor
from lshjoin.execution.workdir import locked_folder, reporting_failure
from lshjoin.io.files import Source
from lshjoin.io.stamps import Stamps
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import OVERHEAD, default_budget, dense_bytes, join_bytes
from lshjoin.runtime.steering import steering
from lshjoin.runtime.threads import split_by_work
from lshjoin.storage.location import Location
from lshjoin.stores.base import InputStats
from lshjoin.stores.footprint import holding_bytes
from lshjoin.stores.index.index_store import IndexStore, mapping_capacity
from lshjoin.stores.index.saved import SavedIndex
from lshjoin.stores.index.stored_labels import columns_of
from lshjoin.stores.input import ResolvedInput
from lshjoin.stores.shards.shard import ShardedDataset
from lshjoin.stores.shards.shard_file import ShardWriter
from lshjoin.stores.shards.shuffles import check_ids

# Each chunk is so many times the last, since a large one shares the cost of joining with a segment.
_GROWTH = 8
_CHUNKS_PER_BUDGET = 8  # A search holds several arrangements of its queries, beside a part of the index.


class Queries:
    """One pass over the queries. If there are several chunks, their labels go to temporary files in `stack`."""

    def __init__(
        self,
        index: SavedIndex,
        sources: Sequence[Source],
        spec: JobSpec,
        context: Context,
        stack: contextlib.ExitStack,
    ) -> None:
        self._memory, self._context, self._stack = spec.memory or default_budget(), context, stack
        context.keep_within(self._memory)
        self._index = index = index.mapping_at_most(mapping_capacity(self._memory), context.threads)
        self._measure, self._shown = index.header.measure(spec.bound()), _shown_labels(index, spec)
        with context.phase("read"):
            self._source, record_type = index.read(sources, spec.for_side(0, 2), context), index.record_type()
        self._batches = (
            part
            for _, batch in self._source.batches()
            for part in self._parts(record_type.conform(batch, self._measure, index.name))
        )
        self._label_writer: ShardWriter | None = None  # This stores the labels, if there are several chunks.
        self._labels, self._is_read = Labels(), False
        chunk = self._read(steering().query_bytes[0])
        self.is_one_chunk = self._is_read
        self.has_labels = any(columns_of(batch.labels) for batch in chunk)
        self._first = self._store_of(chunk)

    def chunks(self) -> Iterator[IndexStore]:
        """Yield each chunk with the index. Afterwards, `stats` is complete."""
        size, max_size = steering().query_bytes
        yield self._first
        del self._first
        while not self._is_read:
            size = min(_GROWTH * size, max_size)
            if chunk := self._read(size):
                yield self._store_of(chunk)
        if self._label_writer:
            written = TaskResult(self.folder, {"shards": self._label_writer.finish()})
            shards = ShardedDataset.of_tasks([(0, written)], 1)
            check_ids(shards, DurableExecutor(self.folder, self._memory, None, Stamps(), self._context))
            self._labels = shards.labels()[0]

    @functools.cached_property
    def folder(self) -> Location:
        """A temporary folder, which is made on first use."""
        return self._stack.enter_context(locked_folder(None))

    @property
    def input(self) -> ResolvedInput:
        """The queries' input, as reading has resolved it."""
        return self._source.input

    @property
    def stats(self) -> InputStats:
        """The stats of the queries that have been read, with the index as the right side."""
        read, index = self._source.stats, self._index
        return replace(
            read,
            measure=self._measure,
            records=read.records + index.next_number,
            removed=index.next_number - index.records,
            right_start=read.records,
            labels=(self._labels, self._shown),
            digests=[*read.digests, *index.header.fingerprint],
            compared=[*read.compared, index.input_schema.description],
        )

    def _parts(self, batch: Batch) -> list[Batch]:
        """Split the batch if searching it could take too much of a small memory budget."""
        capacity, entries = (self._memory - OVERHEAD) / 2, batch.entries
        if isinstance(batch, VectorBatch) or join_bytes(len(batch), entries, entries, True) <= capacity:
            return [batch]
        work = join_bytes(1, batch.sizes, batch.sizes, True)
        return [batch.part(*span) for span in split_by_work(work, capacity)]

    def _read(self, size: float) -> list[Batch]:
        """The next batches, up to about `size` bytes of memory for their search."""
        chunk, room = [], min(size, (self._memory - OVERHEAD) / _CHUNKS_PER_BUDGET)
        with self._context.phase("read"):
            for batch in self._batches:
                chunk.append(batch)
                records, entries = len(batch), batch.entries
                room -= label_bytes(batch.labels) + (
                    dense_bytes(records, entries)
                    if isinstance(batch, VectorBatch)
                    else join_bytes(records, entries, entries / 4, self._measure.reads_weights)
                )
                if room < 0:
                    return chunk
        self._is_read = True
        return chunk

    def _store_of(self, chunk: list[Batch]) -> IndexStore:
        """Make the store that joins this chunk with the index, and keep its labels. This empties `chunk`."""
        with self._context.phase("read"):
            records = collect([chunk], self._context, functools.partial(holding_bytes, self._measure))
            if self.is_one_chunk:
                self._labels = records.labels[0]
            elif columns_of(records.labels[0]) and not self.has_labels:
                raise InputError(
                    f"{chunk[-1].locations.name}: only some of the inputs name their records; give them one format"
                )
            elif self.has_labels and len(records):
                if not self._label_writer:
                    self._label_writer = ShardWriter(Path(self.folder.path), math.inf, keeps_content=False)
                with reporting_failure(self.folder.parent):
                    for batch in filter(len, chunk):
                        self._label_writer.add(batch, 0)
                    self._label_writer.finish()
        chunk.clear()
        return IndexStore(self._index, self.input, records, self.stats, Executor(self._context))


def _shown_labels(index: SavedIndex, spec: JobSpec) -> Labels:
    """The index's ids, and those of its columns that `spec` shows."""
    labels, shown = index.labels(), [column.name for column in spec.shown_columns() if column.side == 1]
    if missing := [name for name in shown if name not in index.header.options["show"]]:
        raise OptionError(f"{index.name}: does not keep the column {missing[0]!r}; make it again with --show")
    return Labels(labels.ids, {name: labels.shown.get(name, pa.nulls(0)) for name in shown})
