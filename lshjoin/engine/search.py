"""The one search behind `join`, `--top-k`, `dedup`, `query` and `candidates`: it runs the route that is chosen."""

import functools
import secrets
from typing import TYPE_CHECKING, cast

from lshjoin.engine.partition import Goal, Slice, combined, search_partition
from lshjoin.engine.routes import Route, follow_route
from lshjoin.execution.executor import PairStream
from lshjoin.stores.base import InputStore, Partition, RecordStore

if TYPE_CHECKING:
    from lshjoin.stores.index.index_store import IndexStore
    from lshjoin.stores.shards.shard_store import ShardStore


def search(store: RecordStore, goal: Goal) -> PairStream:
    """Plan the search that `goal` describes, and return its pairs. An inline executor finds them as they are drawn."""
    found = follow_route(store, goal, functools.partial(search_by, store, goal))
    return combined([found], top_k=goal.top_k) if goal.top_k else found


def search_by(store: RecordStore, goal: Goal, route: Route) -> PairStream:
    """The pairs that one route finds. Its code is imported here, so that a small job loads no other route."""
    shards = cast("ShardStore", store)
    match route.name:
        case "memory" | "whole":
            return _in_slices(store, goal)
        case "bands":
            from lshjoin.engine.by_bands import join_by_bands

            assert route.bands
            return join_by_bands(shards, route.bands)
        case "partitions":
            from lshjoin.engine.by_partitions import join_by_partitions

            return join_by_partitions(shards, goal)
        case "streamed":
            from lshjoin.engine.by_groups import join_groups

            return join_groups(shards, route.bands)
        case "given pairs":
            from lshjoin.engine.verify import verify_file

            return verify_file(cast(InputStore, store), goal.given)
        case "index probe" | "index scan":
            from lshjoin.engine.by_index import search_index

            return search_index(cast("IndexStore", store), route.is_probed, goal.top_k)
    raise AssertionError(f"only `dedup` takes the route {route.name}")


def _in_slices(store: RecordStore, goal: Goal) -> PairStream:
    """Search all records as one partition, in as many slices as the executor wants."""
    whole = cast(Partition, store.whole())
    total, key = 1 if goal.top_k else store.executor.slices, secrets.token_hex(8)
    parts = [(whole, goal, Slice(number, total, key)) for number in range(total)]
    return combined(store.executor.map("joining", search_partition, parts))
