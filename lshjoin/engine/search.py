"""A join as tasks: whole if it fits the budget, or else by bands or by blocks, whichever is less work."""

import dataclasses
import functools
import itertools
import secrets
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lshjoin.commands.join import Join, PairSource, TopK, warn_of_copies
from lshjoin.commands.sketch import sketch_parts
from lshjoin.data.pairs import ScoredPairs, pairs_of
from lshjoin.data.sorting import sort_pairs
from lshjoin.engine import partitions as blocks
from lshjoin.engine import whole
from lshjoin.engine.bands import head_words, search_bands
from lshjoin.engine.given_pairs import report_on_file
from lshjoin.engine.searcher import warn_of_shortfall
from lshjoin.engine.verify import verify_runs
from lshjoin.execution.durable import TaskResult
from lshjoin.io.files import NamedPath
from lshjoin.measures.base import Measure
from lshjoin.measures.overlap import SetMeasure
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.sketch_filter import HEAD_WORDS
from lshjoin.methods.problem import HashingProblem
from lshjoin.methods.selection import PlanSelector
from lshjoin.options.choices import Similarity, Strategy
from lshjoin.planning.bands import lsh_entrant
from lshjoin.planning.planner import allowed_methods, plan_join
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import TooLargeError
from lshjoin.sketches.base import HashFamily
from lshjoin.sketches.packed import PackedSketches, pack
from lshjoin.stored.pair_file import PairFile
from lshjoin.stores.pair_runs import load_pairs, save_pairs, with_copies
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.sharded import Spilled, number_pairs
from lshjoin.stores.shards import Shard, ShardedDataset
from lshjoin.stores.shuffles import Copies, find_copies, load_copies

_NO_COPIES = Copies(pairs_of(np.empty(0, np.uint64)))
_SKETCH_BYTES = 700  # for each record of a block, in case its planner hashes
_BYTES_PER_PARTNER = 120
_PREPARING_SECONDS = 40e-9  # for each token that a task loads
_FILING_SECONDS = 50e-9  # for each record and band, beyond the same in memory


class Found(NamedTuple):
    """The result of all tasks: pairs of first copies in `folders`."""

    folders: list[Path]
    copies: Copies | None  # None if the pairs are those of all records already
    report: dict[str, Any]


class TaskJoin(PairSource):
    def __init__(self, spilled: Spilled, found: Found, context: Context) -> None:
        stats = spilled.stats(None if found.copies is None else len(found.copies.pairs.left))
        super().__init__(stats, context)
        self._found, self._directed, self._counts = found, spilled.measure.directed, spilled.runner.counts

    def search_report(self) -> dict[str, Any]:
        return self._found.report | self._counts

    def _pairs(self, sort: bool) -> Iterator[ScoredPairs]:
        copies, is_self_join = self._found.copies or _NO_COPIES, self.stats.right_start is None
        warn_of_copies(copies.count_pairs(self._directed) if is_self_join else 0, self.context)
        pairs = with_copies(load_pairs(self._found.folders), copies, is_self_join, self.stats.measure)
        return sort_pairs(pairs, self.context) if sort else pairs


def merged_report(tasks: Sequence[TaskResult], strategy: Strategy) -> dict[str, Any]:
    """The plan with the weakest guarantee, and the counts of all."""
    idle = {"method": "allpairs", "strategy": "no records", "parameters": {}, "guaranteed_recall": 1.0}
    weakest = min(
        (done.result for done in tasks), key=lambda result: result["guaranteed_recall"], default=idle
    )
    counts = {name: sum(done.result.get(name, 0) for done in tasks) for name in ("candidates", "verified")}
    return {name: weakest[name] for name in idle} | counts | {"seed": strategy.seed}


def find_all(spilled: Spilled, strategy: Strategy) -> Found:
    allowed, runner = allowed_methods(spilled.measure, strategy), spilled.runner
    if spilled.fits_whole():
        token = secrets.token_hex(8)
        try:
            slices = [
                (spilled.raw, spilled.similarity, strategy, token, number) for number in range(whole.SLICES)
            ]
            done = runner.each("join", "joining", whole.search_slice, slices)
            return Found(
                [own.folder for own in done], load_copies(done[0].folder), merged_report(done, strategy)
            )
        except TooLargeError:  # the records fit, but not the sketches that the plan wants
            pass
    collection, similarity = spilled.weighed
    collection, copies = find_copies(collection, runner)
    if "lsh" in allowed and strategy.test in (None, "calibrated"):
        [(_, plan)] = runner.each(
            "plan",
            "planning",
            _plan_bands,
            [(collection, similarity, spilled.measure, strategy, _block_share(spilled))],
        )
        if plan["lsh"]:
            method = Lsh.from_fields(plan["lsh"])
            return _by_bands(spilled, collection, similarity, method, strategy)._replace(copies=copies)
    directed = spilled.measure.directed
    met = by_blocks(
        spilled,
        collection,
        similarity,
        functools.partial(_join_block, strategy),
        both_ways=directed,
        ordered=directed,
    )
    done = [own for _, own in met]
    return Found([own.folder for own in done], copies, merged_report(done, strategy))


def find_best(spilled: Spilled, strategy: Strategy, top_k: int) -> Found:
    join, runner, extra = (
        functools.partial(_top_k_block, strategy, top_k),
        spilled.runner,
        _BYTES_PER_PARTNER * top_k,
    )
    facts = {"top_k": top_k}
    if spilled.fits_whole(extra + _SKETCH_BYTES):
        done = runner.each("join", "joining", run_whole, [(spilled.raw, spilled.similarity, join)])
        return Found([done[0].folder], None, merged_report(done, strategy) | facts)
    met = by_blocks(
        spilled, *spilled.weighed, join, both_ways=True, ordered=True, by_size=False, bytes_per_record=extra
    )
    by_left = [
        ([own for _, own in group], top_k) for _, group in itertools.groupby(met, key=lambda entry: entry[0])
    ]
    merged = runner.each("join", "merging", blocks.merge_best, by_left)
    return Found(
        [own.folder for own in merged], None, merged_report([own for _, own in met], strategy) | facts
    )


def verify_file(spilled: Spilled, source: NamedPath, pairs: PairFile) -> Found:
    collection, similarity = spilled.weighed
    done = verify_runs(spilled, collection, number_pairs(source, collection, spilled.runner), similarity)
    return Found(
        [own.folder for own in done], None, report_on_file(pairs, sum(own.result["verified"] for own in done))
    )


def run_whole(
    folder: Path, context: Context, collection: ShardedDataset, similarity: Similarity, join: blocks.BlockJoin
) -> dict[str, Any]:
    """One task for all records, for the jobs that cannot be sliced."""
    batches, report = join(whole.prepare_whole(collection, similarity, context), context)
    save_pairs(folder, batches)
    return report()


def by_blocks(
    spilled: Spilled,
    collection: ShardedDataset,
    similarity: Similarity,
    join: blocks.BlockJoin,
    both_ways: bool,
    ordered: bool,
    by_size: bool = True,
    bytes_per_record: float = 0,
) -> list[tuple[blocks.Block, TaskResult]]:
    """Each meeting's left block and task. `both_ways` makes two blocks of a self-join meet in both orders."""
    measure, runner = spilled.measure, spilled.runner
    by_size &= not any(shard.vector_type for shard in collection.shards)  # a row's words are not its size
    ratio = measure.collision_law() if by_size and isinstance(measure, SetMeasure) and measure.family else 0.0

    def fits(records: int, tokens: int) -> bool:
        return (
            spilled.bytes_for(2 * records, 2 * tokens) + 2 * records * (_SKETCH_BYTES + bytes_per_record)
            <= runner.capacity
        )

    met = blocks.meetings(blocks.make_blocks(collection, ratio > 0, fits, runner), ratio, both_ways)
    done = runner.each(
        "join", "joining blocks", blocks.join_blocks, [(*sides, similarity, join, ordered) for sides in met]
    )
    return [(left, own) for (left, _), own in zip(met, done, strict=True)]


def _join_block(
    strategy: Strategy, prepared: PreparedRecords, context: Context
) -> tuple[Iterator[ScoredPairs], Callable[[], dict[str, Any]]]:
    try:
        job = Join(prepared, strategy, context)
    except TooLargeError:
        if strategy.forced_method:
            raise
        job = Join(prepared, Strategy(recall=1, seed=strategy.seed), context)
    return job.record_pairs(), job.search_report


def _top_k_block(
    strategy: Strategy, top_k: int, prepared: PreparedRecords, context: Context
) -> tuple[Iterator[ScoredPairs], Callable[[], dict[str, Any]]]:
    job = TopK(prepared, strategy, context, top_k)
    return job.record_pairs(), job.search_report


def _block_share(spilled: Spilled) -> float:
    """About the share of the records that one block holds."""
    raw = spilled.raw
    return min(
        spilled.runner.capacity
        / 2
        / (spilled.bytes_for(raw.records, raw.tokens) + _SKETCH_BYTES * raw.records + 1),
        1.0,
    )


def _plan_bands(
    folder: Path,
    context: Context,
    collection: ShardedDataset,
    similarity: Similarity,
    measure: Measure,
    strategy: Strategy,
    block_share: float,
) -> dict[str, Any]:
    """The best banding, unless joining blocks exactly would be less work."""
    copies = np.fromfile(collection.copies, np.uint32) if collection.copies else np.empty(0, np.uint32)

    def sample(family: HashFamily, bits: int, records: Array) -> tuple[PackedSketches, Array]:
        batches = [shard.fetch(rows) for shard, rows in collection.by_shard(records)]
        sizes = np.concatenate([np.diff(batch.offsets) for batch in batches]) * ~np.isin(records, copies)
        return pack(
            np.concatenate(
                [
                    part
                    for batch in batches
                    for part in sketch_parts(batch, measure, similarity.weights, None, family, context)
                ]
            ),
            bits,
        ), sizes

    right_start = -1 if collection.right_start is None else collection.right_start
    problem = HashingProblem.of_records(
        collection.records, right_start, collection.tokens, measure, strategy, sample
    )
    selector = PlanSelector()
    selector.admit([lsh_entrant(dataclasses.replace(problem, max_filter_hashes=64 * HEAD_WORDS), selector)])
    costs = {
        estimate.seconds + _FILING_SECONDS * estimate.counts["keys"]: estimate.method
        for estimate in selector.estimates
    }
    if not costs or (
        not strategy.forced_method
        and _exact_seconds(collection, similarity, strategy, block_share, context) < min(costs)
    ):
        return {"lsh": None}
    return {"lsh": dataclasses.asdict(costs[min(costs)])}


def _exact_seconds(
    collection: ShardedDataset,
    similarity: Similarity,
    strategy: Strategy,
    block_share: float,
    context: Context,
) -> float:
    """Every block against every other, from the plan for the first shard as if all its work were quadratic."""
    shard = collection.shards[0]
    prepared = prepare(ShardedDataset((shard,), None).fetch(shard.numbers), similarity, context)
    estimates = plan_join(
        prepared.dataset, prepared.measure, Strategy(recall=1, seed=strategy.seed)
    ).estimates
    searching = (
        min((estimate.seconds for estimate in estimates if estimate.complete), default=0.0)
        * (collection.records / shard.records) ** 2
    )
    return searching + _PREPARING_SECONDS * collection.tokens / block_share


def _by_bands(
    spilled: Spilled, collection: ShardedDataset, similarity: Similarity, method: Lsh, strategy: Strategy
) -> Found:
    measure, runner = spilled.measure, spilled.runner
    limits = dataclasses.replace(method, hashes=64 * head_words(method)).limits(measure)
    runs = search_bands(
        collection,
        method,
        limits,
        functools.partial(_sketch_shard, collection, measure, similarity.weights, method),
        runner,
    )
    done = verify_runs(spilled, collection, runs, similarity)
    recall = max(1 - method.miss(measure) - limits.loss, 0.0)
    warn_of_shortfall(recall, strategy, runner.context)
    counts = {
        "candidates": sum(own.result["candidates"] for own in runs),
        "verified": sum(own.result["verified"] for own in done),
    }
    return Found(
        [own.folder for own in done],
        None,
        method.describe() | {"guaranteed_recall": recall, **counts, "seed": strategy.seed},
    )


def _sketch_shard(
    collection: ShardedDataset, measure: Measure, scheme: str, method: Lsh, shard: Shard, context: Context
) -> tuple[PackedSketches, Array]:
    batch = collection.load_distinct(shard)
    filled = np.diff(batch.offsets) > 0
    parts = [
        pack(values, method.hash_bits)
        for values in sketch_parts(
            batch, measure, scheme, None, measure.hash_family(method.hashes, method.seed), context
        )
    ]
    words, bits = (np.concatenate([part[place] for part in parts])[filled] for place in (0, 2))
    return PackedSketches(words, parts[0].hash_bits, bits), shard.numbers[filled]
