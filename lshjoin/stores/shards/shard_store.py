"""Records in shards in the work directory: the store of a job that is durable, or too large for memory."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.collect import Extent, collect
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.data.pairs import Pairs, renumber
from lshjoin.execution.durable import DurableExecutor
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context
from lshjoin.stores.base import Fetcher, InputStats, InputStore, Partition
from lshjoin.stores.footprint import holding_bytes, searching_bytes
from lshjoin.stores.input import ResolvedInput
from lshjoin.stores.pair_runs import fitting_parts
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.shards.partitions import CellPartition, group_cells, group_sides, list_cells, pair_up
from lshjoin.stores.shards.read_tasks import ShardFacts
from lshjoin.stores.shards.shard import Shard, ShardedDataset
from lshjoin.stores.shards.shuffles import check_ids, find_copies, weigh_by_tfidf
from lshjoin.stores.source_store import Scan

TOKENS_PER_RECORD = 10  # what a fetched record costs beside its tokens
_FETCHING_BYTES_PER_TOKEN = 8


class ShardStore(InputStore):
    """The shards of both sides, whose ids it checks. It is `Scannable` too."""

    executor: DurableExecutor
    place = "shards"
    stored_hashes = 0  # A store that keeps no tokens has this many hashes of each record instead.

    def __init__(
        self, input: ResolvedInput, shards: ShardedDataset, facts: ShardFacts, executor: DurableExecutor
    ) -> None:
        self._shards, self._facts = shards, facts
        labels = shards.labels()
        check_ids(shards, executor)
        self.measure = input.measure.after_idf()  # for the `weighed` shards
        self.id_types = [side.ids and side.ids.type for side in labels[: len(facts.digests)]]
        stats = InputStats(
            input.measure,
            shards.records,
            shards.right_start,
            labels,
            facts.digests,
            facts.empty,
            facts.skipped,
            compared=input.compared,
        )
        super().__init__(input, stats, executor)

    @functools.cached_property
    def weighed(self) -> ShardedDataset:
        """The shards with any idf applied, so that a part of them can be prepared on its own."""
        is_tfidf = self.stats.measure.weights == "tfidf"
        return weigh_by_tfidf(self._shards, self.stats.measure, self.executor) if is_tfidf else self._shards

    @functools.cached_property
    def distinct(self) -> ShardedDataset:
        """The `weighed` shards, each of which knows its records that repeat an earlier one."""
        return find_copies(self.weighed, self.executor)

    def bytes_for(self, records: float, tokens: float) -> float:
        """The memory that an exact join of so many of the records takes."""
        return searching_bytes(self.measure, self._extent(records, tokens))

    def _extent(self, records: float, tokens: float) -> Extent:
        whole = self._whole_extent
        tokens *= whole.entries / max(self._shards.tokens, 1)
        return whole._replace(
            records=records, entries=tokens, distinct_tokens=min(tokens, whole.distinct_tokens)
        )

    @functools.cached_property
    def _whole_extent(self) -> Extent:
        shards, row = self._shards.shards, self.input.vector_type
        # Beside tokens, a word of a dense row becomes as many tokens as it holds. Beside wider rows, it is widened.
        types = filter(None, (shard.vector_type for shard in shards))
        growth = max(((row.words if row else own.width) / own.words for own in types), default=1)
        has_weights = self.stats.measure.weights == "tfidf" or growth > 1
        has_weights |= any(name.endswith("weights") for shard in shards for name in shard.content)
        return Extent(
            self._shards.records,
            self._shards.tokens * growth,
            min(self._facts.distinct_tokens, self._shards.tokens * growth),
            row,
            has_weights and self.measure.reads_weights,
            has_blocks=any("blocks" in shard.extras for shard in shards),
        )

    def whole(self, bytes_per_record: float = 0) -> Partition | None:
        needed = holding_bytes(self.measure, self._whole_extent) + bytes_per_record * self.stats.left_records
        return _AllShards(self._shards, self.stats.measure) if needed <= self.executor.capacity else None

    def partitions(self, bytes_per_record: float) -> list[CellPartition]:
        """Divide the distinct records into partitions that fit with `bytes_per_record` more for each record."""
        shards, capacity = self.distinct, self.executor.capacity
        # A dense row's words are not its size.
        ratio = 0.0 if any(shard.vector_type for shard in shards.shards) else self.measure.min_size_ratio
        sides = list_cells(shards, ratio > 0, self.executor)

        def needs(records: float, tokens: float) -> float:
            return self.bytes_for(records, tokens) + records * bytes_per_record

        def needs_half(records: float, tokens: float) -> float:
            return needs(2 * records, 2 * tokens) / 2

        if len(sides) == 1:
            groups = [group_cells(sides[0], needs_half, capacity / 2)]
        else:
            groups = group_sides(sides, (needs, needs), capacity)
        return pair_up(groups, self.measure, ratio, both_ways=self.measure.directed)

    def partitions_in_order(self, bytes_per_record: float, bytes_per_left: float) -> list[CellPartition]:
        """Divide all records into two-sided partitions, in order of their left records.

        A self-join has all its records on each side. A partition fits with `bytes_per_record` more for each record,
        and `bytes_per_left` more for each left one.
        """

        def needs(extra: float, records: float, tokens: float) -> float:
            return self.bytes_for(records, tokens) + records * (bytes_per_record + extra)

        sides = list_cells(self.weighed, False, self.executor, bytes_per_record + bytes_per_left)
        by_side = functools.partial(needs, bytes_per_left), functools.partial(needs, 0)
        groups = group_sides([sides[0], sides[-1]], by_side, self.executor.capacity)
        return pair_up(groups, self.measure, 0.0, both_ways=False)

    def fetcher(self) -> Fetcher:
        return ShardFetcher(self.weighed, self.measure, self.usual_tokens)

    @property
    def max_tokens(self) -> int:
        """The most tokens that a task can fetch and search exactly. Each record counts `TOKENS_PER_RECORD` more."""
        tokens = capacity = float(self.executor.capacity)
        while (
            self.bytes_for(tokens / TOKENS_PER_RECORD, tokens) + _FETCHING_BYTES_PER_TOKEN * tokens > capacity
        ):
            tokens *= 0.9
        return int(tokens)

    @property
    def usual_tokens(self) -> int:
        """The tokens that a task fetches at once, unless it needs more."""
        return self.max_tokens

    def locations(self) -> Sequence[SourceLocations]:
        return [shard.locations() for shard in self._shards.shards]

    def first_records(self, count: int) -> list[Batch]:
        """Up to so many records of the first shard that has any content."""
        filled = [shard for shard in self.weighed.shards if shard.tokens and shard.side == 0]
        return [shard.fetch(np.arange(min(shard.records, count))) for shard in filled[:1]]

    def scan(self) -> list[Scan]:
        """Divide one pass over the records into a part for each shard."""
        return [functools.partial(_scan_shard, shard) for shard in self.weighed.shards]


def _scan_shard(shard: Shard, context: Context) -> Iterator[tuple[int, Batch]]:
    yield shard.side, replace(shard.load(), labels=Labels(shard.ids()))


class _AllShards(NamedTuple):
    shards: ShardedDataset
    measure: Measure

    def load(self, context: Context) -> PreparedRecords:
        sides = [map(Shard.load, side) for side in self.shards.sides()]
        return prepare(collect(sides, keeps_weights=self.measure.reads_weights), self.measure, context)


class ShardFetcher(NamedTuple):
    """Loads the records of given pairs from the shards, at most `max_tokens` at a time."""

    shards: ShardedDataset
    measure: Measure
    max_tokens: float

    def holding(self, pairs: Pairs, context: Context) -> Iterator[tuple[PreparedRecords, Pairs]]:
        records, positions = renumber(pairs)
        sizes = self.shards.sizes(records) + TOKENS_PER_RECORD
        for rows, part in fitting_parts(positions, sizes, self.max_tokens):
            yield prepare(self.shards.fetch(records[rows]), self.measure, context, records[rows]), part
