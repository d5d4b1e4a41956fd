"""A job's input once it is on disk, and what all jobs do with it."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.data.dense import CommonVectorType
from lshjoin.data.model import Labels, SourceLocations
from lshjoin.data.pairs import Pairs
from lshjoin.execution.durable import Runner, TaskResult
from lshjoin.io.files import NamedPath
from lshjoin.measures.registry import MEASURES
from lshjoin.options.choices import Similarity
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import dense_bytes, join_bytes
from lshjoin.stored.pair_file import PairFile
from lshjoin.stores.pair_runs import left_ranges, save_runs
from lshjoin.stores.prepared import InputStats
from lshjoin.stores.sharding import read_shards
from lshjoin.stores.shards import ShardedDataset
from lshjoin.stores.shuffles import check_ids, weigh_by_tfidf

_BYTES_PER_ID = 100  # in the table that turns a pair file's ids into record numbers


class Spilled:
    def __init__(self, sides: Sequence[Sequence[NamedPath]], settings: Settings, runner: Runner) -> None:
        self.runner, given = runner, settings.similarity()
        self.raw, self.facts = read_shards(sides, settings.reading, runner)
        self.labels = self.raw.labels()
        check_ids(self.raw, runner)
        self.similarity = dataclasses.replace(given, measure=given.measure_for(self.facts.carries_weights))
        common = CommonVectorType()
        for shard in (shard for shard in self.raw.shards if shard.tokens):
            common.add(
                shard.vector_type,
                shard.locations() if shard.vector_type else SourceLocations(shard.name, shard.unit, ()),
            )
        self.vector_type = common.vector_type
        self.measure = MEASURES[str(self.similarity.measure)](given.threshold).fitted(self.vector_type)

    @functools.cached_property
    def weighed(self) -> tuple[ShardedDataset, Similarity]:
        """The shards with any tf-idf applied, so that a part of them can be prepared on its own."""
        if self.similarity.weights != "tfidf":
            return self.raw, self.similarity
        collection = weigh_by_tfidf(self.raw, self.runner) if self.measure.reads_weights else self.raw
        return collection, dataclasses.replace(self.similarity, weights="raw")

    def bytes_for(self, records: float, tokens: float) -> float:
        """The memory that an exact join of so many of the records takes."""
        if self.vector_type:
            return dense_bytes(records, tokens)
        # Beside tokens, a word of a dense row becomes as many tokens as it holds.
        tokens *= max(
            (
                -(-shard.vector_type.width // shard.vector_type.words)
                for shard in self.raw.shards
                if shard.vector_type
            ),
            default=1,
        )
        weighted = self.measure.reads_weights or any(shard.weights for shard in self.raw.shards)
        distinct = (
            tokens
            if any(shard.has_blocks for shard in self.raw.shards)
            else min(tokens, self.facts.distinct_tokens)
        )
        return join_bytes(records, tokens, distinct, weighted)

    def fits_whole(self, bytes_per_record: float = 0) -> bool:
        return (
            self.bytes_for(self.raw.records, self.raw.tokens) + bytes_per_record * self.raw.records
            <= self.runner.capacity
        )

    def stats(self, copies: int | None) -> InputStats:
        """`copies` is the number of records that repeat an earlier one, if that is known."""
        raw, facts = self.raw, self.facts
        distinct = None if copies is None else raw.records - facts.empty - copies
        return InputStats(
            self.measure,
            raw.records,
            raw.right_start,
            facts.empty,
            facts.skipped,
            distinct,
            self.labels,
            facts.fingerprint,
        )


def number_pairs(source: NamedPath, collection: ShardedDataset, runner: Runner) -> list[TaskResult]:
    """A file of pairs as runs of record numbers."""
    return runner.each("read", "reading pairs", _number_pairs, [(source, collection)])


def _number_pairs(
    folder: Path, context: Context, source: NamedPath, collection: ShardedDataset
) -> dict[str, Any]:
    import pyarrow as pa

    counts = (
        (collection.records, 0)
        if collection.right_start is None
        else (collection.right_start, collection.records - collection.right_start)
    )
    stored = collection.labels()
    context.check_memory(
        sum(_BYTES_PER_ID * count for side, count in zip(stored, counts, strict=True) if side.ids), "the ids"
    )
    left, right = (
        Labels(side.ids and side.ids.take(pa.array(np.arange(count))))
        for side, count in zip(stored, counts, strict=True)
    )
    batches = PairFile(source, context).numbered((left, right), collection.records, collection.right_start)
    save_runs(
        folder,
        (Pairs(np.minimum(*pairs), np.maximum(*pairs)) for pairs, _ in batches),
        left_ranges(collection),
    )
    return {}
