"""The best partners of the records in a crowd of near-copies.

The bounds of the one pass cannot tell near-copies apart, so it would verify all their pairs. Here a crowd meets its own
members in input order, in steps that grow, and then all other records. Each step is a few threshold joins, one for each
tier of floors. A later partner loses a tie, so a join need find only what beats the floor, which is little.
"""

import dataclasses
import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import cast

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import NO_DUPLICATES, DuplicateGroups
from lshjoin.data.pairs import Pairs
from lshjoin.data.token_sets import TokenSets
from lshjoin.engine.all_pairs import plan_all_pairs
from lshjoin.engine.best import BestPartners
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.twins import surplus_partners
from lshjoin.measures.base import SLACK, Measure
from lshjoin.measures.registry import measure_type
from lshjoin.methods.base import PAIRS_PER_CALL, CandidateBatch, Search
from lshjoin.options.table import Strategy
from lshjoin.runtime.jit import Array

# Whatever the job's measure is, these say what a near-copy is. They decide only how a partner is found.
_NEAR = {"tokens": ("jaccard", Fraction(3, 5)), "strings": ("levenshtein", Fraction(3, 4))}
_MIN_PAIRS = 1 << 22  # A crowd with fewer pairs is verified sooner than its joins are planned.
_MAX_CROWDS = 32  # A crowd has at least one in so many of the partners, or else the pass itself takes longer.
_MIN_SAMPLE, _MAX_SAMPLE, _RECORDS_PER_SAMPLED = 32, 256, 256
_GROWTH = 4
_TIERS, _LOWEST_TIER = 8, 16


def offer_in_crowds(
    dataset: Dataset, measure: Measure, groups: DuplicateGroups, best: BestPartners, searcher: Searcher
) -> Array:
    """Offer each left record that is in a crowd all its best partners, and return the positions of those records."""
    partners, firsts = dataset.sides()[0][1], groups.representatives
    done = [np.empty(0, np.int64)]
    for left, right in searcher.context.timed("plan", _find_crowds(dataset)):
        others = np.setdiff1d(np.arange(partners.start, partners.stop), right, assume_unique=True)
        right = right[np.argsort(firsts[right])]
        if measure.reads_weights:  # No threshold can leave out the ties of scores that are rounded.
            surplus = _offer_surplus(cast(TokenSets, dataset), measure, left, right, best, searcher)
            right = right[~np.isin(right, surplus)]
        start, stop = 0, 2 * best.capacity
        while start < len(right):
            _offer(dataset, measure, left, np.sort(right[start:stop]), firsts[right[start]], best, searcher)
            start, stop = stop, stop * _GROWTH
        _offer(dataset, measure, left, others, 0, best, searcher)
        done.append(left)
    return np.concatenate(done)


def _find_crowds(dataset: Dataset) -> Iterator[tuple[Array, Array]]:
    """Yield the left records and the partners that are near some sampled record. No left record comes twice."""
    left, right = (np.arange(side.start, side.stop) for side in dataset.sides()[0])
    if dataset.kind not in _NEAR or len(left) * len(right) < _MIN_PAIRS:
        return
    name, threshold = _NEAR[dataset.kind]
    near = measure_type(name, "raw", False)(threshold)
    centres, sample = _spread(left), _spread(right)
    counts = np.array(
        [np.count_nonzero(_near(dataset, near, centre, sample) != centre) for centre in centres]
    )
    likely = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts * _MAX_CROWDS >= len(sample))]
    # A centre is not tried once an earlier one has claimed it, whether or not that made a crowd.
    is_free = np.ones(len(left), np.bool_)
    for centre in itertools.islice(filter(is_free.__getitem__, centres[likely]), _MAX_CROWDS):
        members = _near(dataset, near, centre, left[is_free])
        is_free[members] = False
        partners = _near(dataset, near, centre, right)
        if len(members) * len(partners) >= _MIN_PAIRS:
            yield members, partners


def _spread(positions: Array) -> Array:
    """A sample of these positions, evenly spread."""
    count = min(max(len(positions) // _RECORDS_PER_SAMPLED, _MIN_SAMPLE), _MAX_SAMPLE)
    return positions[:: -(-len(positions) // count)]


def _near(dataset: Dataset, near: Measure, centre: int, others: Array) -> Array:
    """Those of the `others` that are near the record at `centre`."""
    verify, found = near.verifier(dataset.across(np.array([centre]), others)), [others[:0]]
    for start in range(0, len(others), PAIRS_PER_CALL):
        places = np.arange(start, min(start + PAIRS_PER_CALL, len(others)), dtype=np.uint32) + np.uint32(1)
        found.append(others[verify(Pairs(np.zeros_like(places), places)).right - 1])
    return np.concatenate(found)


def _offer_surplus(
    sets: TokenSets, measure: Measure, left: Array, right: Array, best: BestPartners, searcher: Searcher
) -> Array:
    """Offer the few pairs that matter of those `right` records which have many earlier twins, and return those."""
    with searcher.context.phase("join"):
        surplus, pairs = surplus_partners(sets, left, right, best.capacity)
    part, pairs = sets.across(left, surplus), Pairs(pairs.left, pairs.right + np.uint32(len(left)))

    def candidates(start: int) -> Iterator[CandidateBatch]:
        some = Pairs(*(side[start : start + PAIRS_PER_CALL] for side in pairs))
        yield CandidateBatch(some, len(some.left), 0)

    search = Search(range(0, len(pairs.left), PAIRS_PER_CALL), candidates)
    for found in searcher.verify(part, search, measure.verifier(part)):
        best.offer(found.part(found.left != found.right))
    return surplus


def _offer(
    dataset: Dataset,
    measure: Measure,
    left: Array,
    right: Array,
    earliest: int,
    best: BestPartners,
    searcher: Searcher,
) -> None:
    """Offer the `left` records those of the `right` that can join their best. None precedes the record `earliest`."""
    floors, last_partners = best.worst_of(left)
    wins_ties = last_partners < earliest
    if step := measure.least_step(dataset):
        needs = floors + np.where(wins_ties, step, -step) / 2
    else:
        # A score may have been rounded up to the floor.
        needs = floors - SLACK * np.maximum(np.abs(floors), 1)
    is_open = ~(wins_ties & (floors == measure.best_score)) & (len(right) > 0)
    left, needs = left[is_open], needs[is_open]
    for need, below in itertools.pairwise([*_tiers(needs), np.inf]):
        threshold = Fraction(need) if need > measure.threshold else measure.threshold
        bounded = dataclasses.replace(measure, threshold=threshold)
        part = dataset.across(left[(needs >= need) & (needs < below)], right)
        part, plan = plan_all_pairs(part, bounded, NO_DUPLICATES, Strategy(recall=1), searcher)
        # A weighted score may be raised to the threshold, so only the final one gives each pair its usual score.
        scorer = measure if measure.reads_weights else bounded
        for pairs in searcher.planned_pairs(part, bounded, plan, scorer):
            with searcher.context.phase("join"):
                best.offer(pairs.part(pairs.left != pairs.right))


def _tiers(needs: Array) -> list[float]:
    """The least of the `needs` in each tier. The lowest tiers are small, since a low threshold gives many pairs."""
    size = max(len(needs) // _TIERS, _LOWEST_TIER)
    ranks = [size >> shift for shift in range(2, (size // _LOWEST_TIER).bit_length(), 2)]
    return sorted(set(np.sort(needs)[[*ranks, *range(0, len(needs), size)]].tolist()))
