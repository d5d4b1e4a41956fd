"""A job's input once it is on disk, and what all jobs do with it."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.jobs.prepare import Overview
from lshjoin.measures.table import MEASURES
from lshjoin.options import Similarity
from lshjoin.pairs import Pairs
from lshjoin.records.dense import CommonForm
from lshjoin.records.files import Spooled
from lshjoin.records.model import Labels, Places
from lshjoin.runtime.memory import dense_bytes, join_bytes
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings
from lshjoin.stored.pair_file import PairFile
from lshjoin.tasks.pair_runs import left_ranges, save_runs
from lshjoin.tasks.reading import read_shards
from lshjoin.tasks.runner import Done, Runner
from lshjoin.tasks.shards import Collection
from lshjoin.tasks.shuffles import check_ids, weigh_by_tfidf

_BYTES_PER_ID = 100  # in the table that turns a pair file's ids into record numbers


class Spilled:
    def __init__(self, sides: Sequence[Sequence[Spooled]], settings: Settings, runner: Runner) -> None:
        self.runner, given = runner, settings.similarity()
        self.raw, self.facts = read_shards(sides, settings.reading, runner)
        self.labels = self.raw.labels()
        check_ids(self.raw, runner)
        self.similarity = dataclasses.replace(given, measure=given.measure_for(self.facts.carries_weights))
        common = CommonForm()
        for shard in (shard for shard in self.raw.shards if shard.tokens):
            common.add(shard.form, shard.places() if shard.form else Places(shard.name, shard.unit, ()))
        self.form = common.form
        self.measure = MEASURES[str(self.similarity.measure)](given.threshold).fitted(self.form)

    @functools.cached_property
    def weighed(self) -> tuple[Collection, Similarity]:
        """The shards with any tf-idf applied, so that a part of them can be prepared on its own."""
        if self.similarity.weights != "tfidf":
            return self.raw, self.similarity
        collection = weigh_by_tfidf(self.raw, self.runner) if self.measure.reads_weights else self.raw
        return collection, dataclasses.replace(self.similarity, weights="raw")

    def bytes_for(self, records: float, tokens: float) -> float:
        """The memory that an exact join of so many of the records takes."""
        if self.form:
            return dense_bytes(records, tokens)
        # Beside tokens, a word of a dense row becomes as many tokens as it holds.
        tokens *= max(
            (-(-shard.form.width // shard.form.words) for shard in self.raw.shards if shard.form), default=1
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
            <= self.runner.room
        )

    def overview(self, copies: int | None) -> Overview:
        """`copies` is the number of records that repeat an earlier one, if that is known."""
        raw, facts = self.raw, self.facts
        distinct = None if copies is None else raw.records - facts.empty - copies
        return Overview(
            self.measure,
            raw.records,
            raw.right_start,
            facts.empty,
            facts.skipped,
            distinct,
            self.labels,
            facts.fingerprint,
        )


def number_pairs(source: Spooled, collection: Collection, runner: Runner) -> list[Done]:
    """A file of pairs as runs of record numbers."""
    return runner.each("read", "reading pairs", _number_pairs, [(source, collection)])


def _number_pairs(folder: Path, run: Run, source: Spooled, collection: Collection) -> dict[str, Any]:
    import pyarrow as pa

    counts = (
        (collection.records, 0)
        if collection.right_start is None
        else (collection.right_start, collection.records - collection.right_start)
    )
    stored = collection.labels()
    run.check_memory(
        sum(_BYTES_PER_ID * count for side, count in zip(stored, counts, strict=True) if side.ids), "the ids"
    )
    left, right = (
        Labels(side.ids and side.ids.take(pa.array(np.arange(count))))
        for side, count in zip(stored, counts, strict=True)
    )
    batches = PairFile(source, run).numbered((left, right), collection.records, collection.right_start)
    save_runs(
        folder,
        (Pairs(np.minimum(*pairs), np.maximum(*pairs)) for pairs, _ in batches),
        left_ranges(collection),
    )
    return {}
