"""`--one-to-one`: a greedy matching, in which each record is in at most one pair."""

from collections.abc import Iterable, Iterator

import numpy as np

from lshjoin.data.pairs import ScoredPairs, gathered
from lshjoin.data.sorting import best_first
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, kernel


def one_to_one(pairs: Iterable[ScoredPairs], records: int, context: Context) -> Iterator[ScoredPairs]:
    """Go through the pairs from the best down, and keep each whose two records are still free."""
    is_taken = np.zeros(records, np.bool_)

    def kept(batch: ScoredPairs) -> ScoredPairs:
        _take_free(batch, is_taken, is_kept := np.empty(len(batch.left), np.bool_))
        return batch.part(is_kept)

    return context.timed("join", gathered(map(kept, best_first(pairs, context))))


@kernel
def _take_free(pairs: ScoredPairs, is_taken: Array, is_kept: Array) -> None:
    for pair in range(len(is_kept)):
        left, right = pairs.left[pair], pairs.right[pair]
        is_kept[pair] = not (is_taken[left] or is_taken[right])
        if is_kept[pair]:
            is_taken[left] = is_taken[right] = True
