"""Searching shards by LSH bands: deciding whether to, and feeding the bands from records or from sketches."""

import functools
import itertools
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from lshjoin.data.batch import Batch
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.band_tasks import Comparer, head_words, search_bands
from lshjoin.engine.partition import combined
from lshjoin.engine.sketcher import sketch_batches
from lshjoin.engine.verify import verify_pairs
from lshjoin.errors import OptionError
from lshjoin.execution.durable import as_durable
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.measures.abilities import HashedMeasure, as_hashed
from lshjoin.measures.base import Measure
from lshjoin.methods.costs import Estimate, seconds_for
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.methods.hashing.buckets import compare_all
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.problem import HashingProblem
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS, FilterLimits
from lshjoin.methods.plan_selector import PlanSelector
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import allowed_methods, plan_join
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.threads import split_by_work
from lshjoin.sketches.base import HashFamily
from lshjoin.sketches.packed import PackedSketches, pack
from lshjoin.stores.pair_runs import PairParts
from lshjoin.stores.prepared import prepare
from lshjoin.stores.shards.shard import Shard, ShardedDataset
from lshjoin.stores.shards.shard_store import ShardStore
from lshjoin.stores.shards.shuffles import duplicate_groups
from lshjoin.stores.sketch_store import ShardedSketches

_SAMPLED_TOKENS = 1 << 18  # So many are fetched at a time.


def plan_bands(
    store: ShardStore, shards: ShardedDataset, strategy: Strategy, partitions: float | None = None
) -> Lsh | None:
    """Plan the bands for the store's `shards`, or return None if `strategy` permits none.

    If the number of `partitions` is given, it also returns None when joining those pairwise is less work.
    """
    allows_lsh = Lsh.name in allowed_methods("tokens", store.measure, strategy)
    if not allows_lsh or strategy.test not in (None, "calibrated"):
        return None
    arguments = shards, store.measure, strategy, store.stored_hashes, partitions
    label = "planning bands" if partitions else "planning groups"
    [(_, plan)] = store.executor.each("plan", label, _plan_bands, [arguments])
    return Lsh.from_json(plan["method"]) if plan["method"] else None


def banded_pairs(
    store: ShardStore, shards: ShardedDataset, method: Lsh, compare: Comparer = compare_all
) -> tuple[PairParts, Report]:
    """The candidates that these bands find in the store's `shards`, and the method's part of a report."""
    measure = as_hashed(store.measure)
    sketcher, limits = functools.partial(_hash_shard, measure, method), _filter_limits(method, measure)
    pairs, meetings = search_bands(shards, store.stats, method, limits, sketcher, store.executor, compare)
    return pairs, describe_bands(method, measure) | {"candidates": meetings}


def describe_bands(method: Lsh, measure: Measure) -> Report:
    """The part of a report that names these bands, and the recall that they keep in a search of shards."""
    measure = as_hashed(measure)
    recall = max(1 - method.miss(measure) - _filter_limits(method, measure).loss, 0.0)
    return method.describe() | {"guaranteed_recall": recall}


def _filter_limits(method: Lsh, measure: HashedMeasure) -> FilterLimits:
    """The limits of the sketch filter, which here sees only the head of each sketch."""
    return replace(method, hashes=64 * head_words(method)).limits(measure)


def join_by_bands(store: ShardStore, bands: Lsh) -> PairStream:
    """The verified pairs that these bands find. A record stands for its copies."""
    pairs, facts = banded_pairs(store, store.distinct, bands)
    found = combined([verify_pairs(store, pairs)], **facts)
    return found._replace(duplicates=duplicate_groups(store.distinct))


def sketch_rows(
    shard: Shard, rows: Array, measure: HashedMeasure, method: Lsh, context: Context
) -> PackedSketches:
    """The sketches of these ascending rows of a shard."""
    if stored := shard.extras.get("hashes"):
        return pack(stored.take(rows).astype(np.uint16), method.hash_bits)
    return _sketches(shard.fetch(rows), measure, method, context)


def _sketches(batch: Batch, measure: HashedMeasure, method: Lsh, context: Context) -> PackedSketches:
    family = measure.hash_family(method.hashes, method.seed)
    sketched = sketch_batches([(0, batch)], measure, family, context)
    parts = [pack(rows.values, method.hash_bits) for rows in sketched]
    words = np.concatenate([part.words for part in parts])
    return PackedSketches(words, parts[0].hash_bits, np.concatenate([part.bits for part in parts]))


def candidates_by_bands(
    sketches: ShardedSketches, method: HashingMethod, executor: Executor
) -> Iterable[ScoredPairs]:
    """The pairs of these sketches that share a band."""
    durable = as_durable(executor)
    if not (durable and isinstance(method, Lsh)):  # Only bands can be filed by key.
        raise OptionError(
            f"{method.name}'s candidates cannot be divided into tasks; use --method lsh, or run it in memory"
        )
    sketcher = functools.partial(_stored_shard, sketches)
    limits = FilterLimits(0, 0, 0.0)
    pairs, _ = search_bands(sketches.shards, sketches.stats, method, limits, sketcher, durable)
    return combined(executor.map("merging", _merge, [(part,) for part in pairs.parts])).pairs


def _merge(context: Context, batches: Iterable[Pairs]) -> PairStream:
    """The task that draws one part of the candidates, which merges its sorted runs."""
    return PairStream(itertools.starmap(ScoredPairs.unscored, batches), dict)


def _stored_shard(sketches: ShardedSketches, shard: Shard, context: Context) -> tuple[PackedSketches, Array]:
    """A `ShardSketcher` that reads sketches which exist already."""
    sizes, values = sketches.fetch(shard.numbers)
    return pack(values[sizes > 0], 16), shard.numbers[sizes > 0]


def _hash_shard(
    measure: HashedMeasure, method: Lsh, shard: Shard, context: Context
) -> tuple[PackedSketches, Array]:
    """A `ShardSketcher` that hashes the shard's records, unless the shard stores their hashes."""
    if "hashes" in shard.extras:
        rows = np.flatnonzero(shard.sizes())
        return sketch_rows(shard, rows, measure, method, context), shard.numbers[rows]
    batch = shard.load_distinct()
    filled, (words, hash_bits, bits) = batch.sizes > 0, _sketches(batch, measure, method, context)
    return PackedSketches(words[filled], hash_bits, bits[filled]), shard.numbers[filled]


def _plan_bands(
    folder: Path,
    context: Context,
    shards: ShardedDataset,
    measure: HashedMeasure,
    strategy: Strategy,
    stored_hashes: int,
    partitions: float | None,
) -> Report:
    """The task behind `plan_bands`. Its result has the chosen method as JSON, or None, under "method"."""
    if shards.tokens == 0:
        return {"method": None}

    def sample(family: HashFamily, bits: int, records: Array) -> tuple[PackedSketches, Array]:
        parts = (records[slice(*span)] for span in split_by_work(shards.sizes(records) + 1, _SAMPLED_TOKENS))
        batches = (
            (0, shard.fetch_for_hashing(rows)) for part in parts for shard, rows in shards.by_shard(part)
        )
        _, sizes, values, _ = zip(*sketch_batches(batches, measure, family, context), strict=True)
        is_copy = [shard.is_copy()[rows] for shard, rows in shards.by_shard(records)]
        return pack(np.concatenate(values), bits), np.concatenate(sizes) * ~np.concatenate(is_copy)

    def seconds(estimate: Estimate) -> float:
        return estimate.seconds + seconds_for("tasks", {"filed_keys": estimate.counts["keys"]})

    right_start = -1 if shards.right_start is None else shards.right_start
    problem = HashingProblem.of_records(shards.records, right_start, shards.tokens, measure, strategy, sample)
    if stored_hashes:
        problem = replace(problem, tokens=0, pools=(stored_hashes,), most_hashes=stored_hashes)
    selector = PlanSelector()
    selector.admit([Lsh.estimate(replace(problem, max_filter_hashes=64 * HEAD_WORDS), selector)])
    if (best := min(selector.estimates, key=seconds, default=None)) is None:
        return {"method": None}
    is_best = (
        strategy.forced_method
        or partitions is None
        or seconds(best) <= _exact_seconds(shards, measure, strategy.seed, partitions, context)
    )
    return {"method": cast(Lsh, best.method).to_json() if is_best else None}


def _exact_seconds(
    shards: ShardedDataset, measure: HashedMeasure, seed: int, partitions: float, context: Context
) -> float:
    """Estimate the time to join all partitions exactly, by scaling the first shard's time quadratically."""
    shard = shards.shards[0]
    prepared = prepare(ShardedDataset((shard,), None).fetch(shard.numbers), measure, context)
    searching = plan_join(prepared.dataset, prepared.measure, Strategy(recall=1, seed=seed)).seconds
    loading = seconds_for("tasks", {"loaded_tokens": shards.tokens * partitions})
    return searching * (shards.records / shard.records) ** 2 + loading
