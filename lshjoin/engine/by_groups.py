"""All pairs of a streamed corpus, by an exact join of each group of records that have candidates."""

import functools
from collections.abc import Iterator

import numpy as np

from lshjoin.data.pairs import ScoredPairs
from lshjoin.engine.crowds import Crowd, shares_band
from lshjoin.engine.exit import record_pairs
from lshjoin.engine.partition import Goal, Slice, combined, search_partition
from lshjoin.engine.record_groups import Groups, find_groups
from lshjoin.execution.executor import PairStream
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.stores.prepared import PreparedRecords
from lshjoin.stores.shards.shard_store import TOKENS_PER_RECORD, ShardStore


def join_groups(store: ShardStore, bands: Lsh | None) -> PairStream:
    """The pairs of a store that can be searched only by its sketches. `bands` is None if it has no content."""
    tasks, facts = find_groups(store, bands) if bands else ([], {})
    streams = store.executor.map("joining groups", _join, [(groups,) for groups in tasks])
    copies = sum(stream.report()["copies"] for stream in streams)
    verified = sum(stream.report()["verified"] for stream in streams)
    distinct = store.stats.records - store.stats.empty - copies
    report = combined([]).report() | facts | {"verified": verified, "distinct_records": distinct}
    return combined(streams)._replace(report=report.copy)


def _join(context: Context, groups: Groups) -> PairStream:
    records = groups.members()[0]
    report = {"verified": 0, "copies": groups.count_copies(records)}

    def pairs() -> Iterator[ScoredPairs]:
        for prepared in _partitions(groups, records, context):
            found = search_partition(context, prepared, Goal(Strategy(recall=1)), Slice())
            yield from record_pairs(found, prepared.measure, prepared.right_start is None, directed=False)
            report["verified"] += found.report()["verified"]

    return PairStream(pairs(), report.copy)


def _partitions(groups: Groups, records: Array, context: Context) -> Iterator[PreparedRecords]:
    """Load the records in parts that fit in memory, so that each pair that shares a band is in exactly one."""
    if (groups.shards.sizes(records) + TOKENS_PER_RECORD).sum() <= groups.max_tokens:
        yield groups.load(context, records)
        return
    right_start = groups.shards.right_start
    cuts = [] if right_start is None else [np.searchsorted(records, right_start)]
    sides = np.split(np.arange(len(records)), cuts)
    with Crowd(groups._replace(usual_tokens=groups.max_tokens), records, context) as crowd:
        for side, members in enumerate(sides):
            for run in crowd.runs(members):
                keys = crowd.keys(run)
                if side == len(sides) - 1:
                    for earlier in crowd.earlier(functools.partial(_shares_band, keys)):
                        yield groups.load(context, records[earlier], records[run])
                if len(sides) == 1:
                    yield groups.load(context, records[run])
                if side == 0:
                    crowd.remember(run, keys)


def _shares_band(keys: Array, members: Array, member_keys: Array) -> Array:
    return shares_band(member_keys, keys)
