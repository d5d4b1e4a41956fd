"""Finding candidates in sketches, without the records."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from lshjoin.data.pairs import ScoredPairs
from lshjoin.engine.by_bands import candidates_by_bands
from lshjoin.engine.searcher import Searcher
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.measures.abilities import as_hashed
from lshjoin.methods.hashing.base import HashingMethod
from lshjoin.sketches.packed import pack
from lshjoin.stores.sketch_store import HeldSketches, ShardedSketches, SketchStore


def search_sketches(sketches: SketchStore, method: HashingMethod, executor: Executor) -> PairStream:
    """The candidates that `method` finds in sketches that exist already."""
    recall = method.guaranteed_recall(as_hashed(sketches.stats.measure))
    facts = method.describe() | {"guaranteed_recall": recall}
    if isinstance(sketches, ShardedSketches):
        return PairStream(candidates_by_bands(sketches, method, executor), facts.copy)
    return PairStream(_in_held(cast(HeldSketches, sketches), method, executor), facts.copy)


def _in_held(sketches: HeldSketches, method: HashingMethod, executor: Executor) -> Iterable[ScoredPairs]:
    """The candidates among sketches that are held in memory."""
    context, stats = executor.context, sketches.stats
    records = np.flatnonzero(sketches.sizes).astype(np.uint32)
    right_start = -1 if stats.right_start is None else int(np.searchsorted(records, stats.right_start))
    with context.phase("join"):
        width = method.hashes * sketches.values.shape[1] // sketches.hashes
        found = method.search_sketches(
            pack(sketches.values[records, :width], 16), right_start, as_hashed(stats.measure), context
        )
    return Searcher(context).passing(
        found, lambda pairs: ScoredPairs.unscored(records[pairs.left], records[pairs.right])
    )
