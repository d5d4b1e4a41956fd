"""An input that fits in memory, searched in slices: the very rows of a plain join, task by task.

Each process prepares, plans and indexes once, and keeps that for its further slices.
"""

import threading
from pathlib import Path
from typing import Any

import numpy as np

from lshjoin.jobs.prepare import Prepared, prepare
from lshjoin.jobs.search import Searcher
from lshjoin.measures.table import MEASURES
from lshjoin.options import Similarity, Strategy
from lshjoin.pairs import Pairs, ScoredPairs
from lshjoin.records.collect import collect
from lshjoin.runtime.run import Run
from lshjoin.tasks.pair_runs import save_pairs
from lshjoin.tasks.runner import held
from lshjoin.tasks.shards import Collection, Shard
from lshjoin.tasks.shuffles import save_copies

SLICES = 32
_preparing = threading.Lock()


def prepare_whole(collection: Collection, similarity: Similarity, run: Run) -> Prepared:
    sides = [
        [shard for shard in collection.shards if shard.side == side]
        for side in range(1 + (collection.right_start is not None))
    ]
    return prepare(collect([map(Shard.load, shards) for shards in sides]), similarity, run)


def search_slice(
    folder: Path,
    run: Run,
    collection: Collection,
    similarity: Similarity,
    strategy: Strategy,
    token: str,
    number: int,
) -> dict[str, Any]:
    """The pairs of first copies that this slice of the search finds. The first slice lists the copies too."""
    with _preparing:
        if held.get("token") != token:
            held.clear()
            prepared, planner = prepare_whole(collection, similarity, run), Searcher(run)
            layout, plan = planner.plan(prepared.layout, prepared.measure, strategy)
            search = plan.method.search(layout, prepared.measure, run)
            held.update(
                token=token,
                state=(prepared.groups, layout, search, prepared.measure.verifier(layout), planner.report()),
            )
        groups, layout, search, verify, report = held["state"]
    is_directed = MEASURES[str(similarity.measure)].directed
    firsts, searcher = groups.members[groups.offsets[:-1]], Searcher(run)
    own = search._replace(
        tasks=search.tasks[number * len(search.tasks) // SLICES : (number + 1) * len(search.tasks) // SLICES]
    )
    found = (
        ScoredPairs(firsts[left], firsts[right], scores)
        for left, right, scores in searcher.verify(layout, own, verify)
    )
    save_pairs(folder, found if is_directed else map(ScoredPairs.earlier_first, found))
    if number == 0:
        owners = np.repeat(firsts, np.diff(groups.offsets))
        save_copies(folder, Pairs(owners[owners != groups.members], groups.members[owners != groups.members]))
    return dict(report, candidates=searcher.candidates, verified=searcher.verified)
