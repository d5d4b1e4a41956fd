"""`--one-to-one`: a greedy matching, in which each record is in at most one pair.

Ties go to the earlier record, so a group of copies is used up from its front. The pairs of two groups are therefore
never listed. Each member of the one makes a single *claim* on the other, for whichever of its members is next.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from lshjoin.data.batch import span_items
from lshjoin.data.duplicates import NO_DUPLICATES, DuplicateGroups
from lshjoin.data.pairs import BATCH_PAIRS, NO_RECORD, ScoredPairs, gathered
from lshjoin.data.sorting import best_first
from lshjoin.execution.executor import PairStream
from lshjoin.measures.base import Measure
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.threads import split_by_work

_ALONE = -1


def one_to_one(
    found: PairStream, measure: Measure, is_self_join: bool, directed: bool, records: int, context: Context
) -> Iterator[ScoredPairs]:
    """Go through the pairs that `record_pairs` would give from the best down, and keep each whose records are free."""
    copies = _Copies(NO_DUPLICATES if found.duplicates is None else found.duplicates)
    claims = _claims(found, copies, measure.best_score if is_self_join else None, directed)
    is_taken, cursors = np.zeros(records, np.bool_), copies.groups.offsets[:-1].copy()

    def kept() -> Iterator[ScoredPairs]:
        # A record's claims of one score may go on in the next batch, so its best one so far waits for that.
        waiting, end = ScoredPairs.with_capacity(0), ScoredPairs.with_capacity(0)
        for batch in itertools.chain(best_first(claims, context), [end]):
            pairs = ScoredPairs.concatenate((waiting, batch))
            groups = copies.group_of(pairs.right)
            count, undecided = _take_free(pairs, groups, copies.groups, batch is end, cursors, is_taken)
            # Slices would keep the whole batch in memory.
            yield pairs.part(np.arange(count))
            waiting = pairs.part(np.arange(count, count + undecided))

    return context.timed("join", gathered(kept()))


class _Copies:
    """Groups of identical records, in the order of their representatives."""

    def __init__(self, groups: DuplicateGroups) -> None:
        self.groups = groups
        self._firsts = np.append(groups.representatives, np.uint32(NO_RECORD))

    def group_of(self, records: Array) -> Array:
        """The group that each of these records is the representative of, or `_ALONE`."""
        places = np.searchsorted(self._firsts, records)
        return np.where(self._firsts[places] == records, places, _ALONE)

    def last_of(self, records: Array) -> Array:
        """The last record that each of these stands for."""
        groups, lasts = self.group_of(records), records.copy()
        lasts[groups != _ALONE] = self.groups.members[self.groups.offsets[groups[groups != _ALONE] + 1] - 1]
        return lasts

    def for_each_left(self, pairs: ScoredPairs) -> Iterator[ScoredPairs]:
        """Repeat each pair for every record that its left one stands for."""
        groups = self.group_of(pairs.left)
        yield pairs.part(groups == _ALONE)
        pairs, groups = pairs.part(groups != _ALONE), groups[groups != _ALONE]
        starts = self.groups.offsets[groups]
        sizes = self.groups.offsets[groups + 1] - starts
        for part in itertools.starmap(slice, split_by_work(sizes, BATCH_PAIRS // 4)):
            left = self.groups.members[span_items(starts[part], sizes[part])]
            yield ScoredPairs(left, *(np.repeat(column[part], sizes[part]) for column in pairs[1:]))


def _claims(
    found: PairStream, copies: _Copies, own_score: float | None, directed: bool
) -> Iterator[ScoredPairs]:
    """The claims, in which only the right record stands for its copies. In a self-join, those have `own_score`."""
    if own_score is not None:
        firsts = copies.groups.representatives
        yield from copies.for_each_left(ScoredPairs(firsts, firsts, np.full(len(firsts), own_score)))
    for pairs in found.pairs:
        if own_score is not None and len(copies.groups.members):
            # Copies pair off among themselves, which leaves at most the last of them for any lower score.
            is_lower = pairs.scores < own_score
            left, right = (np.where(is_lower, copies.last_of(side), side) for side in pairs[:2])
            pairs = ScoredPairs(left, right, pairs.scores)
        if not directed:
            pairs = ScoredPairs(np.minimum(*pairs[:2]), np.maximum(*pairs[:2]), pairs.scores)
        if not len(copies.groups.members):
            yield pairs
            continue
        yield from copies.for_each_left(pairs)
        if not directed:
            # The earlier of two records makes the claim, and that may be one of the later group.
            mixed = pairs.part(pairs.right < copies.last_of(pairs.left))
            yield from copies.for_each_left(ScoredPairs(mixed.right, mixed.left, mixed.scores))


@helper
def _next_free(group: int, claimant: int, copies: DuplicateGroups, cursors: Array, is_taken: Array) -> int:
    """The group's first free member other than `claimant`, or `NO_RECORD`. It moves the group's cursor on."""
    stop = copies.offsets[group + 1]
    while cursors[group] < stop and is_taken[copies.members[cursors[group]]]:
        cursors[group] += 1
    place = cursors[group]
    place += place < stop and copies.members[place] == claimant
    return int(copies.members[place]) if place < stop else NO_RECORD


@kernel
def _take_free(
    claims: ScoredPairs,
    groups: Array,
    copies: DuplicateGroups,
    is_last: bool,
    cursors: Array,
    is_taken: Array,
) -> tuple[int, int]:
    """Give each free record the earliest free partner among its sorted `claims` of one score, on these `groups`.

    It writes the pairs over the first claims, and returns their number. Unless the batch `is_last`, the last record is
    not decided. The second result is then 1 if it has a partner so far, whose claim follows the pairs.
    """
    count, partner, chosen, last = 0, NO_RECORD, 0, len(groups) - 1
    for claim in range(last + 1):
        left, right, score = claims.left[claim], claims.right[claim], claims.scores[claim]
        if is_taken[left]:
            continue
        free = NO_RECORD if is_taken[right] else int(right)
        if groups[claim] != _ALONE:
            free = _next_free(groups[claim], left, copies, cursors, is_taken)
        if free < partner:
            partner, chosen = free, right
        goes_on = claim < last and claims.left[claim + 1] == left and claims.scores[claim + 1] == score
        if goes_on or partner == NO_RECORD:
            continue
        claims.left[count], claims.right[count], claims.scores[count] = left, partner, score
        if claim == last and not is_last:
            claims.right[count] = chosen
            return count, 1
        is_taken[left] = is_taken[partner] = True
        count, partner = count + 1, NO_RECORD
    return count, 0
