"""An input that fits in memory, searched in slices: the very rows of a plain join, task by task.

Each process prepares, plans and indexes once, and keeps that for its further slices.
"""

import threading
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.data.collect import collect
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.searcher import Searcher
from lshjoin.execution.durable import held
from lshjoin.measures.registry import MEASURES
from lshjoin.options.choices import Similarity, Strategy
from lshjoin.runtime.context import Context
from lshjoin.stores.pair_runs import save_pairs
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.shards import Shard, ShardedDataset
from lshjoin.stores.shuffles import save_copies

SLICES = 32
_preparing = threading.Lock()


def prepare_whole(collection: ShardedDataset, similarity: Similarity, context: Context) -> PreparedRecords:
    sides = [
        [shard for shard in collection.shards if shard.side == side]
        for side in range(1 + (collection.right_start is not None))
    ]
    return prepare(collect([map(Shard.load, shards) for shards in sides]), similarity, context)


def search_slice(
    folder: Path,
    context: Context,
    collection: ShardedDataset,
    similarity: Similarity,
    strategy: Strategy,
    token: str,
    number: int,
) -> dict[str, Any]:
    """The pairs of first copies that this slice of the search finds. The first slice lists the copies too."""
    with _preparing:
        if held.get("token") != token:
            held.clear()
            prepared, planner = prepare_whole(collection, similarity, context), Searcher(context)
            dataset, plan = planner.plan(prepared.dataset, prepared.measure, strategy)
            search = plan.method.search(dataset, prepared.measure, context)
            held.update(
                token=token,
                state=(
                    prepared.groups,
                    dataset,
                    search,
                    prepared.measure.verifier(dataset),
                    planner.report(),
                ),
            )
        groups, dataset, search, verify, report = held["state"]
    is_directed = MEASURES[str(similarity.measure)].directed
    firsts, searcher = groups.members[groups.offsets[:-1]], Searcher(context)
    own = search._replace(
        tasks=search.tasks[number * len(search.tasks) // SLICES : (number + 1) * len(search.tasks) // SLICES]
    )
    found = (
        ScoredPairs(firsts[left], firsts[right], scores)
        for left, right, scores in searcher.verify(dataset, own, verify)
    )
    save_pairs(folder, found if is_directed else map(ScoredPairs.earlier_first, found))
    if number == 0:
        representatives = np.repeat(firsts, np.diff(groups.offsets))
        save_copies(
            folder,
            Pairs(
                representatives[representatives != groups.members],
                groups.members[representatives != groups.members],
            ),
        )
    return dict(report, candidates=searcher.candidates, verified=searcher.verified)
