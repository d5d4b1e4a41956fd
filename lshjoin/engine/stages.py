"""`candidates` and `prune` as tasks."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.commands.candidates import propose_from_records
from lshjoin.data.pairs import Pairs, ScoredPairs, gathered, renumber
from lshjoin.engine.bands import search_bands
from lshjoin.engine.pruner import Pruner
from lshjoin.engine.search import by_blocks, merged_report, run_whole
from lshjoin.errors import OptionError
from lshjoin.execution.durable import Runner, TaskResult
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.sketch_filter import FilterLimits
from lshjoin.options.choices import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.threads import split_by_work
from lshjoin.sketches.packed import PackedSketches, pack
from lshjoin.stores.pair_runs import distinct_in_range, left_ranges, load_pairs, save_pairs
from lshjoin.stores.prepared import PreparedRecords
from lshjoin.stores.sharded import Spilled
from lshjoin.stores.shards import Shard
from lshjoin.stores.sketches import SketchShards


def propose_by_blocks(spilled: Spilled, strategy: Strategy) -> tuple[Iterator[ScoredPairs], dict[str, Any]]:
    """The candidates of a method that needs the records, and its report."""
    join = functools.partial(_propose_block, strategy)
    if spilled.fits_whole():
        done = spilled.runner.each("join", "searching", run_whole, [(spilled.raw, spilled.similarity, join)])
    else:  # a candidate has no direction, but a directed measure's filter has
        if spilled.measure.directed and spilled.raw.right_start is None:
            raise OptionError(
                "the candidates of a containment self-join cannot be divided; use `join`, or raise --memory"
            )
        done = [own for _, own in by_blocks(spilled, *spilled.weighed, join, both_ways=False, ordered=False)]
    return load_pairs(own.folder for own in done), merged_report(done, strategy)


def _propose_block(
    strategy: Strategy, prepared: PreparedRecords, context: Context
) -> tuple[Iterator[ScoredPairs], Callable[[], dict[str, Any]]]:
    pairs, report = propose_from_records(prepared, strategy, context)
    return pairs, lambda: report


def propose_by_bands(sketches: SketchShards, method: Any, runner: Runner) -> Iterator[ScoredPairs]:
    if not isinstance(method, Lsh):
        raise OptionError(
            "cpsjoin's candidates cannot be divided into tasks; use --method lsh, or run it in memory"
        )
    runs = search_bands(
        sketches.collection,
        method,
        FilterLimits(0, 0, 0.0),
        functools.partial(_stored_sketches, sketches),
        runner,
    )
    return load_pairs(own.folder for own in _each_range(sketches, runs, None, runner))


def _stored_sketches(sketches: SketchShards, shard: Shard, context: Context) -> tuple[PackedSketches, Array]:
    sizes, values = sketches.fetch(shard.numbers)
    return pack(values[sizes > 0], 16), shard.numbers[sizes > 0]


def candidates_in(sketches: SketchShards, runs: Sequence[TaskResult]) -> Iterator[Pairs]:
    bounds = left_ranges(sketches.collection)
    for number in range(len(bounds) - 1):
        yield from distinct_in_range([own.folder for own in runs], number, bounds)


def prune_runs(
    sketches: SketchShards, runs: Sequence[TaskResult], pruner: Pruner, runner: Runner
) -> tuple[Iterator[ScoredPairs], Array]:
    """The survivors, and the totals of candidates and of hashes compared."""
    done = _each_range(sketches, runs, pruner, runner)
    return gathered(load_pairs(own.folder for own in done)), np.sum(
        [own.result["totals"] for own in done], axis=0
    )


def _each_range(
    sketches: SketchShards, runs: Sequence[TaskResult], pruner: Pruner | None, runner: Runner
) -> list[TaskResult]:
    most_pairs = runner.capacity // (6 * (sketches.hashes * sketches.hash_bits // 8 + 32))
    arguments = [
        (sketches, [own.folder for own in runs], number, pruner, most_pairs)
        for number in range(len(left_ranges(sketches.collection)) - 1)
    ]
    return runner.each("join", "pruning" if pruner else "merging", _pass_range, arguments)


def _pass_range(
    folder: Path,
    context: Context,
    sketches: SketchShards,
    runs: list[Path],
    number: int,
    pruner: Pruner | None,
    most_pairs: int,
) -> dict[str, Any]:
    totals = np.zeros(2, np.int64)

    def passing() -> Iterator[ScoredPairs]:
        for pairs in distinct_in_range(runs, number, left_ranges(sketches.collection)):
            if pruner is None:
                yield ScoredPairs(*pairs, np.zeros(len(pairs.left)))
                continue
            fits = sketches.records <= 2 * most_pairs
            for start, stop in split_by_work(
                np.ones(len(pairs.left)), len(pairs.left) if fits else most_pairs
            ):
                records, places = renumber(Pairs(pairs.left[start:stop], pairs.right[start:stop]))
                sizes, values = sketches.fetch(records)
                *counts, (left, right, scores) = pruner.apply(pack(values, 16), sizes, places)
                totals[:] += counts
                yield ScoredPairs(records[left], records[right], scores)

    save_pairs(folder, passing())
    return {"totals": totals.tolist()}
