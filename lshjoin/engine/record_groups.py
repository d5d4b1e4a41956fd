"""Dividing shards into groups of records between which there is no candidate, so that each can be searched alone.

The groups are the connected components of the pairs that share a band and pass the sketch filter. A record with no such
pair is in no group, and is never fetched. Small groups share a task, and one that is too large for memory is a crowd.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshjoin.data.model import describe_record
from lshjoin.data.pairs import Pairs, ScoredPairs, pair_keys, pairs_of
from lshjoin.data.sorting import sort_pairs
from lshjoin.engine.by_bands import banded_pairs
from lshjoin.engine.union_find import flatten, unite
from lshjoin.execution import array_files
from lshjoin.execution.scratch import record_numbers
from lshjoin.io.huge import can_join, too_large_to_join
from lshjoin.measures.base import Measure
from lshjoin.methods.hashing.lsh import Lsh
from lshjoin.methods.hashing.spanning import span_buckets
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.storage.location import Location
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.shards.shard import ShardedDataset
from lshjoin.stores.shards.shard_store import TOKENS_PER_RECORD, ShardStore


class Groups(NamedTuple):
    """One task's groups, as a span of the file that lists the members of all."""

    shards: ShardedDataset
    measure: Measure
    method: Lsh
    path: Location
    span: range
    is_crowd: bool  # It is one group, with more than `usual_tokens`.
    usual_tokens: int
    max_tokens: int

    def members(self) -> tuple[Array, Array]:
        """The records, ascending, and the first record of each one's group."""
        firsts, records = pairs_of(array_files.read(self.path, np.uint64, self.span.start, self.span.stop))
        order = np.argsort(records)
        return records[order], firsts[order]

    def load(self, context: Context, records: Array, others: Array | None = None) -> PreparedRecords:
        """Load these ascending records on their sides of the input, or as the left side with `others` as the right."""
        if others is None:
            return prepare(self.shards.fetch(records), self.measure, context, records)
        fetched = self.shards.fetch_sides(records, others)
        return prepare(fetched, self.measure, context, np.concatenate((records, others)))

    def count_copies(self, records: Array) -> int:
        """How many of these ascending records repeat an earlier one of their side."""
        return len(records) - len(np.unique(self.shards.content_sums(records)))


def find_groups(store: ShardStore, method: Lsh) -> tuple[list[Groups], Report]:
    """The groups that these bands find, divided among tasks, and the bands' part of a report."""
    shards = store.weighed
    pairs, facts = banded_pairs(store, shards, method, span_buckets)
    usual, most = store.usual_tokens, store.max_tokens
    [(folder, listed)] = store.executor.each("join", "grouping", _list_groups, [(shards, pairs.parts, usual)])
    return [
        Groups(shards, store.measure, method, folder / "members", range(start, stop), is_crowd, usual, most)
        for start, stop, is_crowd in listed["tasks"]
    ], facts


def _list_groups(
    folder: Path, context: Context, shards: ShardedDataset, parts: Iterable[Iterable[Pairs]], most_tokens: int
) -> Report:
    """Write each group's first record with each of its members, in order, and cut that list into tasks."""
    listed = tokens = 0
    largest = (0, 0)  # the tokens and the number of the largest member
    for firsts, members, sizes in _members(shards, parts, context):
        starts, before = np.flatnonzero(firsts == members), tokens + np.cumsum(sizes) - sizes
        array_files.append(folder / "members", pair_keys(Pairs(firsts, members)))
        array_files.append(folder / "starts", listed + starts)
        array_files.append(folder / "tokens", before[starts])
        largest = max(largest, (int(sizes.max()), int(members[sizes.argmax()])))
        listed, tokens = listed + len(members), tokens + int(sizes.sum())
    if not can_join(largest[0], context):
        where = describe_record([shard.locations() for shard in shards.shards], largest[1])
        raise too_large_to_join(where, largest[0])
    array_files.append(folder / "starts", np.array([listed]))
    array_files.append(folder / "tokens", np.array([tokens]))
    starts, before = (np.memmap(folder / name, np.int64, "r") for name in ("starts", "tokens"))
    tasks, group = [], 0
    while group < len(starts) - 1:
        stop = int(np.searchsorted(before, before[group] + most_tokens, "right")) - 1
        tasks.append((int(starts[group]), int(starts[max(stop, group + 1)]), stop == group))
        group = max(stop, group + 1)
    return {"tasks": tasks}


def _members(
    shards: ShardedDataset, parts: Iterable[Iterable[Pairs]], context: Context
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the members of all groups in order, in batches of (their groups' first records, members, tokens)."""
    parents = record_numbers(shards.records, context)
    for part in parts:
        for pairs in part:
            unite(pairs, parents)

    def later_members() -> Iterator[ScoredPairs]:
        for shard in shards.shards:
            flatten(numbers := shard.numbers, parents)
            sizes = shard.sizes().astype(np.float64)
            yield ScoredPairs(parents[numbers], numbers, sizes).part(parents[numbers] != numbers)

    last = -1
    for firsts, members, sizes in sort_pairs(later_members(), context):
        starts, last = np.flatnonzero(np.diff(firsts.astype(np.int64), prepend=last)), int(firsts[-1])
        sizes = np.insert(sizes.astype(np.int64), starts, shards.sizes(firsts[starts])) + TOKENS_PER_RECORD
        yield np.insert(firsts, starts, firsts[starts]), np.insert(members, starts, firsts[starts]), sizes
