"""From pairs of distinct records back to pairs of input records, in batches of bounded size."""

from collections.abc import Iterator

import numpy as np

from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import BATCH_PAIRS, ScoredPairs
from lshjoin.runtime.jit import Array, kernel


def identical_pairs(groups: DuplicateGroups, score: float) -> ScoredPairs:
    """Each group of several copies, paired with itself, in the order of the input."""
    several = np.flatnonzero(np.diff(groups.offsets) > 1).astype(np.uint32)
    several = several[np.argsort(groups.members[groups.offsets[several]])]
    return ScoredPairs(several, several, np.full(len(several), score))


def expand(batches: Iterator[ScoredPairs], groups: DuplicateGroups, directed: bool) -> Iterator[ScoredPairs]:
    """Every pair of members of each pair of groups: the earlier record first, unless `directed`.

    All batches but the last hold `BATCH_PAIRS` pairs.
    """
    out, count = ScoredPairs.with_capacity(BATCH_PAIRS), 0
    for pairs in batches:
        position = np.zeros(3, np.int64)
        while position[0] < len(pairs.left):
            count = _expand(pairs, groups, directed, position, out, count)
            if count == BATCH_PAIRS:
                yield out
                out, count = ScoredPairs.with_capacity(BATCH_PAIRS), 0
    if count:
        yield out.part(slice(count))


@kernel
def _expand(
    pairs: ScoredPairs, groups: DuplicateGroups, directed: bool, position: Array, out: ScoredPairs, count: int
) -> int:
    """Fill `out` from `count` on. `position` is the next pair and its next two members, and moves on."""
    pair, one, other = position[0], position[1], position[2]
    while pair < len(pairs.left):
        left, right = pairs.left[pair], pairs.right[pair]
        ones = groups.members[groups.offsets[left] : groups.offsets[left + 1]]
        others = groups.members[groups.offsets[right] : groups.offsets[right + 1]]
        while one < len(ones):
            if left == right and not directed:
                other = max(other, one + 1)
            while other < len(others):
                if count == len(out.left):
                    position[0], position[1], position[2] = pair, one, other
                    return count
                first, second = ones[one], others[other]
                out.left[count] = first if directed else min(first, second)
                out.right[count] = second if directed else max(first, second)
                out.scores[count] = pairs.scores[pair]
                count += first != second
                other += 1
            one, other = one + 1, 0
        pair, one = pair + 1, 0
    position[0] = pair
    return count
