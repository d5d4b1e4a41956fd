"""Each record's best partners so far, in heaps whose worst entry is the bound that a newcomer must beat."""

import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import BATCH_PAIRS, ScoredPairs
from lshjoin.methods.exact import Floors
from lshjoin.runtime.jit import Array, helper, kernel
from lshjoin.runtime.simd import prefetch

BYTES_PER_PARTNER = 12  # A heap holds a partner's record and its score.
_AHEAD = 8


class _Heaps(NamedTuple):
    """A row for each group of identical records, with its worst partner first."""

    partners: Array  # uint32 input records
    scores: Array  # float64
    counts: Array  # int64


class Ends(NamedTuple):
    """Which of its two records a pair is offered to, and under what condition."""

    groups: Array  # This is the group at each position.
    are_both: bool  # Otherwise, only the left record gets the pair.
    ceiling: float  # A pair that scores this or more has been offered before.
    best_score: float


class Parts(NamedTuple):
    """The groups of copies that larger groups were made of. Each has the partners of its whole, and its own copies."""

    groups: DuplicateGroups
    wholes: Array  # This is the larger group that each of the left side's is a part of.
    is_self_join: bool
    best_score: float


def best_of(batches: Iterable[ScoredPairs], most: int) -> Iterator[ScoredPairs]:
    """Reduce pairs that come in any order to each left record's `most` best, in order of left record and score."""
    best = ScoredPairs.with_capacity(0)
    for batch in batches:
        pairs = ScoredPairs.concatenate([best, batch])
        pairs = pairs.part(np.lexsort((pairs.right, -pairs.scores, pairs.left)))
        best = pairs.part(np.arange(len(pairs.left)) - np.searchsorted(pairs.left, pairs.left) < most)
    for start in range(0, len(best.left), BATCH_PAIRS):
        yield best.part(slice(start, start + BATCH_PAIRS))


class BestPartners:
    """For each of the first `count` groups, the `capacity` records that score highest. The earlier wins a tie."""

    def __init__(self, groups: DuplicateGroups, count: int, capacity: int) -> None:
        self._groups, self._lock = groups, threading.Lock()
        self._heaps = _empty_heaps(count, capacity)

    def offer(self, pairs: ScoredPairs) -> None:
        """Offer the members of each `right` group to the `left` group."""
        _offer(pairs, self._groups, self._heaps)

    def raise_floors(self, pairs: ScoredPairs, ends: Ends, floors: Floors) -> None:
        """Offer pairs of positions to the records that `ends` names, and raise the `floors` of those."""
        offers = ScoredPairs.with_capacity(2 * len(pairs.left) + 1)
        offers = offers.part(slice(_list_offers(pairs, ends, floors, offers)))
        with self._lock:
            _offer_and_raise(offers, ends, self._groups, self._heaps, floors)

    def copy(self) -> "BestPartners":
        """A copy, with the partners so far."""
        other = BestPartners(self._groups, 0, 0)
        other._heaps = _Heaps(*(array.copy() for array in self._heaps))
        return other

    @property
    def capacity(self) -> int:
        """The number of partners that each group has room for."""
        return int(self._heaps.partners.shape[1])

    def partners_of(self, groups: Array) -> tuple[Array, Array, Array]:
        """The partners of these groups so far: for each, the index of its group, its input record and its score."""
        is_filled = np.arange(self.capacity) < self._heaps.counts[groups, None]
        partners, scores = self._heaps.partners[groups], self._heaps.scores[groups]
        return np.nonzero(is_filled)[0], partners[is_filled], scores[is_filled]

    def worst_of(self, groups: Array) -> tuple[Array, Array]:
        """The score and the record of each group's worst partner. Where there is still room, the score is -inf."""
        heaps = self._heaps
        is_full = heaps.counts[groups] == self.capacity
        return np.where(is_full, heaps.scores[groups, 0], -np.inf), heaps.partners[groups, 0]

    def is_full(self) -> Array:
        """Whether each group has all the partners that it has room for."""
        return self._heaps.counts == self.capacity

    def pairs(self, most: int, parts: Parts | None = None) -> Iterator[ScoredPairs]:
        """Each input record, in order, with up to `most` partners other than itself, the best first."""
        groups, count = (
            (parts.groups, len(parts.wholes)) if parts else (self._groups, len(self._heaps.counts))
        )
        if not parts:
            _sort_rows(self._heaps)
        copies = np.diff(groups.offsets[: count + 1])
        members = groups.members[: copies.sum()]
        order = np.argsort(members)
        records, representatives = members[order], np.repeat(np.arange(len(copies)), copies)[order]
        step = max(BATCH_PAIRS // self.capacity, 1)
        for start in range(0, len(records), step):
            left, rows = records[start : start + step, None], representatives[start : start + step]
            if parts:
                _inherit(self._heaps, parts, rows, heaps := _empty_heaps(len(rows), self.capacity))
                _sort_rows(heaps)
            else:
                heaps = _Heaps(*(array[rows] for array in self._heaps))
            wanted = (np.arange(self.capacity) < heaps.counts[:, None]) & (heaps.partners != left)
            wanted &= np.cumsum(wanted, axis=1) <= most
            left = np.broadcast_to(left, wanted.shape)
            yield ScoredPairs(left[wanted], heaps.partners[wanted], heaps.scores[wanted])


def _empty_heaps(count: int, capacity: int) -> _Heaps:
    return _Heaps(
        np.empty((count, capacity), np.uint32), np.empty((count, capacity)), np.zeros(count, np.int64)
    )


@helper
def _is_worse(score: float, partner: int, other_score: float, other_partner: int) -> bool:
    return score < other_score or (score == other_score and partner > other_partner)


@helper
def _replace_worst(partners: Array, scores: Array, count: int, partner: int, score: float) -> None:
    place = 0
    while 2 * place + 1 < count:
        child = 2 * place + 1
        if child + 1 < count and _is_worse(
            scores[child + 1], partners[child + 1], scores[child], partners[child]
        ):
            child += 1
        if _is_worse(score, partner, scores[child], partners[child]):
            break
        partners[place], scores[place], place = partners[child], scores[child], child
    partners[place], scores[place] = partner, score


@helper
def _offer_members(group: int, other: int, score: float, groups: DuplicateGroups, heaps: _Heaps) -> None:
    """Offer each member of the group `other` to the heap of `group`."""
    _offer_records(group, groups.members[groups.offsets[other] : groups.offsets[other + 1]], score, heaps)


@helper
def _offer_records(group: int, records: Array, score: float, heaps: _Heaps) -> None:
    """Offer these ascending records, which all have one score, to the heap of `group`."""
    partners, scores = heaps.partners[group], heaps.scores[group]
    for partner in records:
        place = heaps.counts[group]
        if place < len(partners):
            heaps.counts[group] += 1
            while place and _is_worse(score, partner, scores[(place - 1) // 2], partners[(place - 1) // 2]):
                partners[place], scores[place] = partners[(place - 1) // 2], scores[(place - 1) // 2]
                place = (place - 1) // 2
            partners[place], scores[place] = partner, score
        elif _is_worse(scores[0], partners[0], score, partner):
            _replace_worst(partners, scores, place, partner, score)
        else:
            break  # The later copies lose the same tie.


@kernel
def _offer(pairs: ScoredPairs, groups: DuplicateGroups, heaps: _Heaps) -> None:
    for pair in range(len(pairs.left)):
        _offer_members(pairs.left[pair], pairs.right[pair], pairs.scores[pair], groups, heaps)


@kernel
def _inherit(source: _Heaps, parts: Parts, groups: Array, heaps: _Heaps) -> None:
    """Fill a row of `heaps` for each of these `groups` of `parts`, from the row that its whole has in `source`."""
    for row in range(len(groups)):
        group, whole = groups[row], parts.wholes[groups[row]]
        own = parts.groups.members[parts.groups.offsets[group] : parts.groups.offsets[group + 1]]
        if parts.is_self_join:
            _offer_records(row, own, parts.best_score, heaps)
        partners, scores = source.partners[whole], source.scores[whole]
        for place in range(source.counts[whole]):
            low, high = 0, len(own) - 1
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if own[middle] < partners[place] else (low, middle)
            if own[low] != partners[place]:
                _offer_records(row, partners[place : place + 1], scores[place], heaps)


@kernel
def _list_offers(pairs: ScoredPairs, ends: Ends, floors: Floors, offers: ScoredPairs) -> int:
    """Write to `offers` each pair that reaches the floor of its left record, and return their number.

    If `ends.are_both`, each pair is also tried the other way round. Other threads raise the floors meanwhile, and a
    stale one is merely too low.
    """
    count = 0
    for pair in range(len(pairs.left)):
        one, other, score = pairs.left[pair], pairs.right[pair], pairs.scores[pair]
        for _ in range(1 + ends.are_both):
            place = np.uint64(count)
            offers.left[place], offers.right[place], offers.scores[place] = one, other, score
            count += (floors.scores[one] <= score) & (score < ends.ceiling)
            one, other = other, one
    return count


@kernel
def _offer_and_raise(
    offers: ScoredPairs, ends: Ends, groups: DuplicateGroups, heaps: _Heaps, floors: Floors
) -> None:
    """Offer each pair to the heap of its left record. A full heap's worst score becomes the record's floor."""
    last, capacity = len(offers.left) - 1, heaps.partners.shape[1]
    for offer in range(last + 1):
        far, near = np.uint64(min(offer + 2 * _AHEAD, last)), np.uint64(min(offer + _AHEAD, last))
        coming = ends.groups[offers.left[far]]
        prefetch(heaps.counts, coming)
        prefetch(heaps.partners, coming * capacity)
        prefetch(heaps.scores, coming * capacity)
        prefetch(heaps.scores, coming * capacity + 8)
        prefetch(groups.offsets, ends.groups[offers.right[far]])
        prefetch(groups.members, groups.offsets[ends.groups[offers.right[near]]])
        one, other, score = offers.left[offer], offers.right[offer], offers.scores[offer]
        group = ends.groups[one]
        if floors.scores[one] <= score and group != ends.groups[other]:
            _offer_members(group, ends.groups[other], score, groups, heaps)
            if heaps.counts[group] == capacity:
                floors.scores[one] = max(floors.scores[one], heaps.scores[group, 0])
                if heaps.scores[group, 0] == ends.best_score:
                    floors.last_partners[one] = min(floors.last_partners[one], heaps.partners[group, 0])


@kernel
def _sort_rows(heaps: _Heaps) -> None:
    """Heapsort: moving the worst to the end, again and again, leaves the best first."""
    for group in range(len(heaps.counts)):
        partners, scores = heaps.partners[group], heaps.scores[group]
        for last in range(heaps.counts[group] - 1, 0, -1):
            partner, score = partners[last], scores[last]
            partners[last], scores[last] = partners[0], scores[0]
            _replace_worst(partners, scores, last, partner, score)
