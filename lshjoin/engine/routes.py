"""The one choice of a job's route, for `join`, `dedup`, `query` and `--explain`.

A route says where the records are held and how their search is divided. Within each part, the planner then chooses
the method. The routes are:

- `memory`: all records are read into memory and searched at once.
- `whole`: they are read into shards, which fit in memory together. Tasks search slices of them.
- `bands`: tasks file the shards under their LSH band keys, and verify the pairs that meet.
- `groups`: for `dedup`, bands divide the shards into groups with no candidate between them.
- `partitions`: each two partitions of the shards that may hold a pair are searched together.
- `streamed`: a large corpus is only sketched, and the groups that its bands find are read again.
- `given pairs`: the pairs of a file are verified.
- `index probe`: queries are looked up in the lists or bands of an index.
- `index scan`: queries are joined with the records of an index.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from lshjoin.engine.partition import Goal
from lshjoin.errors import OptionError
from lshjoin.execution.executor import PairStream
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import TooLargeError
from lshjoin.runtime.steering import RouteName, steering
from lshjoin.stores.base import RecordStore
from lshjoin.stores.corpus import is_large_corpus
from lshjoin.stores.input import InputRequest

if TYPE_CHECKING:
    from lshjoin.methods.hashing.lsh import Lsh
    from lshjoin.stores.index.index_store import IndexStore
    from lshjoin.stores.shards.shard_store import ShardStore

_DIVIDING = {"bands", "groups", "partitions"}


@dataclass(frozen=True)
class Route:
    """How a job is run, and why."""

    name: RouteName
    reason: str
    bands: "Lsh | None" = None  # These divide the records on the routes `bands`, `groups` and `streamed`.
    is_probed: tuple[bool, ...] = ()  # This says of each segment of an index whether it is probed or scanned.


_STREAMED = Route("streamed", "the input is a large corpus, which is quicker to sketch than to hold")
_IN_MEMORY = Route("memory", "the records fit in memory")
_WHOLE = Route("whole", "the job runs as tasks, and one task can hold all records")


def choose_route(
    records: InputRequest | RecordStore, goal: Goal, context: Context, has_outgrown: bool = False
) -> Route:
    """Choose the route of a job from its `records`.

    Before they are read, pass the request, and the route says how to read them. It is `streamed`, or else the one
    for records that fit in memory. Pass the store once they are read, and the route is final, unless it is `whole`
    and the search then `has_outgrown` the budget.
    """
    preferred = set(steering().routes)
    if goal.given is not None:
        return Route("given pairs", "the pairs of --pairs only need verifying")
    if isinstance(records, InputRequest):
        if is_large_corpus(records, context, is_any_size="streamed" in preferred):
            return _STREAMED
        return _IN_MEMORY
    if records.place == "memory":
        return _IN_MEMORY
    if records.place == "index":
        return _through_index(cast("IndexStore", records), goal, preferred)
    # The search is tried whole even with no room for sketches, since its plan may need none.
    fits = records.whole(goal.bytes_per_record) is not None
    if fits and not (has_outgrown or preferred & _DIVIDING):
        return _WHOLE
    return _divided(cast("ShardStore", records), goal, preferred)


def _through_index(store: "IndexStore", goal: Goal, preferred: set[RouteName]) -> Route:
    """Probe each segment whose lists or bands keep the recall, unless scanning it is quicker."""
    is_probed = tuple(
        segment.can_probe(goal.strategy.recall)
        and "index scan" not in preferred
        and (
            "index probe" in preferred
            or segment.is_quicker_to_probe(len(store.queries), store.mapping_capacity)
        )
        for segment in store.segments
    )
    if any(is_probed):
        return Route("index probe", "the index finds the candidates sooner than a join", is_probed=is_probed)
    return Route("index scan", "probing would be slower, or would miss the recall", is_probed=is_probed)


def _divided(store: "ShardStore", goal: Goal, preferred: set[RouteName]) -> Route:
    """Divide the shards by bands if the goal permits any and they are less work, or else into partitions."""
    from lshjoin.engine.by_bands import plan_bands

    strategy, measure = divisible(goal.strategy), store.measure
    if store.stored_hashes:
        bands = plan_bands(store, store.weighed, strategy)
        assert bands or not store.weighed.tokens  # A corpus is streamed only if some bands keep the recall.
        return Route(_STREAMED.name, _STREAMED.reason, bands)
    if measure.directed and not goal.verifies and store.stats.right_start is None:
        # A candidate has no direction, but a directed measure's filter has.
        raise OptionError(
            f"the candidates of a {measure.name} self-join cannot be divided; use `join`, or raise --memory"
        )
    if goal.verifies and not goal.top_k and preferred & _DIVIDING != {"partitions"}:
        if goal.links:
            if bands := plan_bands(store, store.weighed, strategy):
                return Route("groups", "the records do not fit in memory, and bands can divide them", bands)
        else:
            shards = store.distinct
            needed = (
                store.bytes_for(shards.records, shards.tokens) + goal.sketch_bytes(measure) * shards.records
            )
            partitions = None if "bands" in preferred else max(2 * needed / store.executor.capacity, 1)
            if bands := plan_bands(store, shards, strategy, partitions):
                return Route("bands", "the records do not fit in memory, and bands are the least work", bands)
    return Route("partitions", "the records do not fit in memory, and bands are ruled out or more work")


def divisible(strategy: Strategy) -> Strategy:
    """The strategy for records that are searched in parts, where no average recall can be certified."""
    if strategy.method == "cells":
        raise OptionError("--method cells needs all records in memory; raise --memory, or use --method auto")
    return strategy.for_each_pair()


def follow_route(store: RecordStore, goal: Goal, run: Callable[[Route], PairStream]) -> PairStream:
    """Choose the route for the store, and return what `run` finds on it. The report names the route and the seed."""
    context = store.executor.context
    route = choose_route(store, goal, context)
    try:
        found = run(route)
    except TooLargeError:
        if route.name != "whole":  # A job in memory starts again with tasks.
            raise
        found = None
    if found is None:  # Only here has the error let go of the memory that its traceback held.
        found = run(route := choose_route(store, goal, context, has_outgrown=True))
    report = found.report
    return found._replace(report=lambda: {"seed": goal.strategy.seed} | report() | {"route": route.name})
