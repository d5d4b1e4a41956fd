"""The one exit through which every pair leaves a search: it expands copies, and puts each pair in its order.

`--block-by` needs nothing here, since no verifier passes a pair from two blocks.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from lshjoin.data.duplicates import NO_DUPLICATES, DuplicateGroups
from lshjoin.data.pairs import BATCH_PAIRS, ScoredPairs
from lshjoin.execution.executor import PairStream
from lshjoin.measures.base import Measure
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.mixing import mix

_ALONE = -1


def record_pairs(
    found: PairStream, measure: Measure, is_self_join: bool, directed: bool
) -> Iterator[ScoredPairs]:
    """Every pair of records that `found` stands for: the earlier record first, unless the pairs are `directed`.

    In a self-join, the pairs of identical records come first. All batches but the last hold `BATCH_PAIRS` pairs.
    """
    duplicates = NO_DUPLICATES if found.duplicates is None else found.duplicates
    firsts = duplicates.representatives
    identical = []
    if is_self_join:
        identical.append(ScoredPairs(firsts, firsts, np.full(len(firsts), measure.best_score)))
    slots = np.full(2 << len(firsts).bit_length(), _ALONE, np.int32)
    _fill_slots(firsts, slots)
    out, count = ScoredPairs.with_capacity(BATCH_PAIRS), 0
    for pairs in itertools.chain(identical, found.pairs):
        position = np.zeros(3, np.int64)
        while position[0] < len(pairs.left):
            count = _expand(pairs, duplicates, firsts, slots, directed, position, out, count)
            if count == BATCH_PAIRS:
                yield out
                out, count = ScoredPairs.with_capacity(BATCH_PAIRS), 0
    if count:
        yield out.part(slice(count))


@helper
def _slot_of(record: int, firsts: Array, slots: Array) -> np.uint64:
    """The slot that holds the number of the record's group, or else the free one where it would go."""
    mask = np.uint64(len(slots) - 1)
    slot = mix(np.uint64(record)) & mask
    while slots[slot] != _ALONE and firsts[np.uint64(slots[slot])] != record:
        slot = (slot + np.uint64(1)) & mask
    return np.uint64(slot)


@kernel
def _fill_slots(firsts: Array, slots: Array) -> None:
    """Write `slots`: a hash table, at most half full, from each representative to the number of its group."""
    for group in range(len(firsts)):
        slots[_slot_of(firsts[group], firsts, slots)] = group


@helper
def _members(record: int, duplicates: DuplicateGroups, firsts: Array, slots: Array) -> tuple[int, int]:
    """Where the record's group starts among the members, and its size; `_ALONE` and 1 if it has no copies."""
    group = slots[_slot_of(record, firsts, slots)]
    if group == _ALONE:
        return _ALONE, 1
    return duplicates.offsets[group], duplicates.offsets[group + 1] - duplicates.offsets[group]


@kernel
def _expand(
    pairs: ScoredPairs,
    duplicates: DuplicateGroups,
    firsts: Array,
    slots: Array,
    directed: bool,
    position: Array,
    out: ScoredPairs,
    count: int,
) -> int:
    """Write the pairs of the groups' members into `out` from `count` on, and return the new count.

    `position` holds the next pair and its next two members. It is updated, so that a later call can resume.
    """
    pair, one, other = position[0], position[1], position[2]
    while pair < len(pairs.left):
        left, right = pairs.left[pair], pairs.right[pair]
        left_start, left_size = _members(left, duplicates, firsts, slots)
        right_start, right_size = _members(right, duplicates, firsts, slots)
        while one < left_size:
            if left == right and not directed:
                other = max(other, one + 1)
            first = left if left_start == _ALONE else duplicates.members[left_start + one]
            while other < right_size:
                if count == len(out.left):
                    position[0], position[1], position[2] = pair, one, other
                    return count
                second = right if right_start == _ALONE else duplicates.members[right_start + other]
                out.left[count] = first if directed else min(first, second)
                out.right[count] = second if directed else max(first, second)
                out.scores[count] = pairs.scores[pair]
                count += first != second
                other += 1
            one, other = one + 1, 0
        pair, one = pair + 1, 0
    position[0] = pair
    return count
