"""Searching shards by LSH bands: deciding whether to, and feeding the bands from records or from sketches."""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.bands import head_words, search_bands
from lshjoin.engine.hashing import sketch_batches
from lshjoin.engine.partition import combined
from lshjoin.engine.verify import verify_pairs
from lshjoin.errors import OptionError
from lshjoin.execution.durable import as_durable
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.measures.base import Measure
from lshjoin.methods.costs import Estimate, seconds_for
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, FilterLimits
from lshjoin.methods.selection import PlanSelector
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import allowed_methods, plan_join
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.sketches.base import HashFamily
from lshjoin.sketches.packed import PackedSketches, pack
from lshjoin.stores.prepared import prepare
from lshjoin.stores.sharded import ShardStore
from lshjoin.stores.shards import Shard, ShardedDataset
from lshjoin.stores.sketches import ShardedSketches


def join_by_bands(
    store: ShardStore, shards: ShardedDataset, strategy: Strategy, bytes_per_record: float
) -> PairStream | None:
    """The verified pairs of the store's `shards`, unless joining partitions would be less work, or is asked for."""
    measure, executor = store.measure, store.executor
    has_own_test = strategy.test in (None, "calibrated")
    if Lsh.name not in allowed_methods("tokens", measure, strategy) or not has_own_test:
        return None
    # About so many groups of records would be set against each other.
    needed = store.bytes_for(shards.records, shards.tokens) + bytes_per_record * shards.records
    groups = max(2 * needed / executor.capacity, 1)
    [(_, plan)] = executor.each("plan", "planning", _plan_bands, [(shards, measure, strategy, groups)])
    if plan["method"] is None:
        return None
    method = Lsh.from_json(plan["method"])
    limits = replace(method, hashes=64 * head_words(method)).limits(measure)
    sketcher = functools.partial(_hash_shard, shards, measure, method)
    pairs, meetings = search_bands(shards, store.stats, method, limits, sketcher, executor)
    recall = max(1 - method.miss(measure) - limits.loss, 0.0)
    return combined(
        [verify_pairs(store, pairs)], **method.describe(), guaranteed_recall=recall, candidates=meetings
    )


def candidates_by_bands(
    sketches: ShardedSketches, method: HashingMethod, executor: Executor
) -> Iterable[ScoredPairs]:
    """The pairs of these sketches that share a band."""
    keeper = as_durable(executor)
    if not (keeper and isinstance(method, Lsh)):  # only bands can be filed by key
        raise OptionError(
            f"{method.name}'s candidates cannot be divided into tasks; use --method lsh, or run it in memory"
        )
    sketcher = functools.partial(_stored_shard, sketches)
    pairs, _ = search_bands(
        sketches.shards, sketches.stats, method, FilterLimits(0, 0, 0.0), sketcher, keeper
    )
    return combined(executor.map("merging", _merge, [(part,) for part in pairs.parts])).pairs


def _merge(context: Context, batches: Iterable[Pairs]) -> PairStream:
    return PairStream(itertools.starmap(ScoredPairs.unscored, batches), dict)


def _stored_shard(sketches: ShardedSketches, shard: Shard, context: Context) -> tuple[PackedSketches, Array]:
    sizes, values = sketches.fetch(shard.numbers)
    return pack(values[sizes > 0], 16), shard.numbers[sizes > 0]


def _hash_shard(
    shards: ShardedDataset, measure: Measure, method: Lsh, shard: Shard, context: Context
) -> tuple[PackedSketches, Array]:
    batch, family = shards.load_distinct(shard), measure.hash_family(method.hashes, method.seed)
    filled = np.diff(batch.offsets) > 0
    parts = [
        pack(rows.values, method.hash_bits) for rows in sketch_batches([(0, batch)], measure, family, context)
    ]
    words = np.concatenate([part.words for part in parts])[filled]
    bits = np.concatenate([part.bits for part in parts])[filled]
    return PackedSketches(words, parts[0].hash_bits, bits), shard.numbers[filled]


def _plan_bands(
    folder: Path,
    context: Context,
    shards: ShardedDataset,
    measure: Measure,
    strategy: Strategy,
    groups: float,
) -> Report:
    """The best banding; None if joining partitions exactly would be less work."""
    if shards.tokens == 0:
        return {"method": None}
    copies = np.fromfile(shards.copies, np.uint32) if shards.copies else np.empty(0, np.uint32)

    def sample(family: HashFamily, bits: int, records: Array) -> tuple[PackedSketches, Array]:
        batches = ((0, shard.fetch(rows)) for shard, rows in shards.by_shard(records))
        _, sizes, values, _ = zip(*sketch_batches(batches, measure, family, context), strict=True)
        return pack(np.concatenate(values), bits), np.concatenate(sizes) * ~np.isin(records, copies)

    def seconds(estimate: Estimate) -> float:
        return estimate.seconds + seconds_for("tasks", {"filed_keys": estimate.counts["keys"]})

    right_start = -1 if shards.right_start is None else shards.right_start
    problem = HashingProblem.of_records(shards.records, right_start, shards.tokens, measure, strategy, sample)
    selector = PlanSelector()
    selector.admit([Lsh.estimate(replace(problem, max_filter_hashes=64 * HEAD_WORDS), selector)])
    if (best := min(selector.estimates, key=seconds, default=None)) is None:
        return {"method": None}
    is_best = strategy.forced_method or seconds(best) <= _exact_seconds(
        shards, measure, strategy.seed, groups, context
    )
    return {"method": cast(Lsh, best.method).to_json() if is_best else None}


def _exact_seconds(
    shards: ShardedDataset, measure: Measure, seed: int, groups: float, context: Context
) -> float:
    """The time for all partitions, from the plan for the first shard as if all its work were quadratic."""
    shard = shards.shards[0]
    prepared = prepare(ShardedDataset((shard,), None).fetch(shard.numbers), measure, context)
    searching = plan_join(prepared.dataset, prepared.measure, Strategy(recall=1, seed=seed)).seconds
    return searching * (shards.records / shard.records) ** 2 + seconds_for(
        "tasks", {"loaded_tokens": shards.tokens * groups}
    )
