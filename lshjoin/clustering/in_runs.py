"""Linking records that neither fit in memory nor may be divided by bands, without listing the pairs of a crowd.

The records are cut into runs, in the order in which they get the chance to be kept. A task links one run, or two, as if
those were the whole input. A run meets every other, whatever the sizes of its records, so this pays only for crowds.
"""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lshjoin.clustering.in_memory import Linker, affordable_pairs
from lshjoin.clustering.link_scores import Linking
from lshjoin.data.pairs import ScoredPairs
from lshjoin.engine.all_pairs import all_pairs
from lshjoin.engine.partition import combined
from lshjoin.engine.searcher import Searcher
from lshjoin.execution.executor import PairStream
from lshjoin.io.priority import keeping_order
from lshjoin.measures.base import Measure
from lshjoin.methods.sample import sample_positions
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import release_memory
from lshjoin.runtime.threads import split_by_work
from lshjoin.stores.prepared import prepare
from lshjoin.stores.shards.shard import ShardedDataset
from lshjoin.stores.shards.shard_store import TOKENS_PER_RECORD, ShardStore

_EXACT = Strategy(recall=1)
_SAMPLE_PER_ROOT = 3
_RECORDS_PER_STEP = 1 << 18


def has_crowds(store: ShardStore, seed: int) -> bool:
    """Whether a sample shows that the records have too many pairs to list."""
    shards = store.weighed
    fitting = store.max_tokens / 2 / (shards.tokens / shards.records + TOKENS_PER_RECORD)
    per_root = min(_SAMPLE_PER_ROOT, fitting / math.sqrt(shards.records))
    right_start = -1 if shards.right_start is None else shards.right_start
    records, _, pair_scale = sample_positions(shards.records, right_start, per_root, seed)
    # The sizes may be so uneven that the sample is larger than their mean suggests.
    records = records[np.cumsum(shards.sizes(records) + TOKENS_PER_RECORD) <= store.max_tokens]
    if len(records) < 2 or pair_scale == 0:
        return False
    arguments = shards, store.measure, records, affordable_pairs(shards.records) / pair_scale
    [(_, result)] = store.executor.each("plan", "looking for crowds", _has_more_pairs, [arguments])
    return bool(result["has_more"])


def _has_more_pairs(
    folder: Path, context: Context, shards: ShardedDataset, measure: Measure, records: Array, most: float
) -> Report:
    prepared = prepare(shards.fetch(records), measure, context)
    found = all_pairs(prepared.dataset, prepared.measure, prepared.groups, _EXACT, Searcher(context))
    totals = itertools.accumulate(len(pairs.left) for pairs in found)
    return {"has_more": any(total > most for total in totals)}


def linking_pairs(store: ShardStore, linking: Linking) -> PairStream:
    """Some of the similar pairs, which give the same links as all would. No record in them stands for its copies."""
    shards, count = store.weighed, store.stats.left_records
    runs = list(_runs(store, keeping_order(linking.labels, np.arange(count, dtype=np.uint32))))
    streams: list[PairStream] = []

    def link(linkage: str, tasks: list[tuple[Array, ...]]) -> list[PairStream]:
        parts = [(shards, store.measure, linkage, sides) for sides in tasks]
        found = store.executor.map(f"linking runs {len(streams)}", _link_runs, parts)
        streams.extend(found)
        return found

    def unmatched(runs: list[Array], reference: Array) -> list[Array]:
        """Drop the records of `runs` that match the `reference`, and cut the others into full runs again."""
        found = link("greedy", [(run, reference) for run in runs])
        return list(_runs(store, np.concatenate([reference[:0], *map(_undropped, runs, found)])))

    if shards.right_start is not None:
        for reference in _runs(store, np.arange(count, shards.records, dtype=np.uint32)):
            runs = unmatched(runs, reference)
    elif linking.linkage == "greedy":
        while runs:  # No earlier record is left that could drop one of the first run.
            [found] = link("greedy", [(runs[0],)])
            runs = unmatched(runs[1:], _undropped(runs[0], found))
    else:
        # One list of tasks for each run holds no more records than the input has.
        for place, run in enumerate(runs[:-1] or runs):
            link("components", [(np.concatenate((run, other)),) for other in runs[place + 1 :] or [run[:0]]])
    return combined(streams)


def _runs(store: ShardStore, order: Array) -> Iterator[Array]:
    """Cut the records that are not empty into runs in this `order`. Two runs fit in memory together."""
    for start in range(0, len(order), _RECORDS_PER_STEP):
        records = order[start : start + _RECORDS_PER_STEP]
        ascending = np.sort(records)
        sizes = store.weighed.sizes(ascending)[np.searchsorted(ascending, records)]
        records, sizes = records[sizes > 0], sizes[sizes > 0]
        for span in split_by_work(sizes + TOKENS_PER_RECORD, store.max_tokens / 2):
            yield records[slice(*span)]


def _undropped(run: Array, links: PairStream) -> Array:
    for pairs in links.pairs:
        run = run[~np.isin(run, pairs.left)]
    return run


def _link_runs(
    context: Context, shards: ShardedDataset, measure: Measure, linkage: str, sides: tuple[Array, ...]
) -> PairStream:
    """The links within one run, or from the first of two to the second."""
    release_memory(context.memory)
    ascending, searcher = list(map(np.sort, sides)), Searcher(context)
    prepared = prepare(shards.fetch_sides(*ascending), measure, context, np.concatenate(ascending))
    places = list(map(np.searchsorted, ascending, sides))
    order = np.concatenate([places[0], *(len(sides[0]) + right for right in places[1:])])
    with context.phase("join"):
        links = Linker(prepared, _EXACT, searcher, order.astype(np.uint32)).links(linkage)
    return PairStream([ScoredPairs.unscored(*map(prepared.in_input, links))], searcher.report)
