"""Searching exactly for a random sample of the records, to see what effort a method that learns from the data needs.

The record is the unit of the sample, since its pairs are missed together. A promise gives each record a *balance*:
the misses that the record allows, less those that it suffers, scaled to be at least -1. The promise is kept if the
mean balance of all records is positive.

The test is a bet (Waudby-Smith and Ramdas): each drawn record multiplies the wealth by `1 + stake * balance`. If the
mean balance is not positive, the wealth is a supermartingale, so its chance of ever growing a hundredfold is at most 1%
(Ville's inequality). That holds even if the first draws decide how many more are made.

One sample can both choose the effort and certify it. The misses only fall as the effort rises, so if any effort that
breaks the promise is accepted, then so is the greatest such effort, which does not depend on the sample. For the same
reason, several promises need not share the 1%: the greatest of their efforts is too small only if the bet on the most
demanding promise was won wrongly.
"""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import Pairs, ScoredPairs, gathered
from lshjoin.engine.best import BestPartners
from lshjoin.engine.one_pass import offer_in_one_pass
from lshjoin.engine.searcher import Searcher
from lshjoin.measures.base import Measure
from lshjoin.methods.exact import BestFirstMethod
from lshjoin.methods.learned import LearnedMethod
from lshjoin.options.choices import DOUBT
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import plan_join, plan_top_k
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import random_words

_STAKE = 0.8  # This is the share of the wealth that the worst record would lose.
_SAMPLE_FACTOR = 3  # The sample is so many times as large as it would have to be if it showed no miss.
_MAX_SAMPLED_SHARE = 0.25  # Searching for more of the records would take as long as an exact join.
_DROPPED_BITS = 16  # Of the 32 bits of an effort, so many are rounded away. That adds under 1% to it.


class TooCostlyError(Exception):
    """The sample that a promise needs would take too long to search."""


class Audit(NamedTuple):
    """The true pairs of drawn records. Each entry of the last three arrays stands for some pairs of one record."""

    positions: Array  # These are the drawn records. One that was drawn twice is there twice.
    records: Array  # This is the index in `positions` of the pairs' record.
    efforts: Array  # This is the least effort at which the pairs are found.
    counts: Array  # This is the number of the pairs.

    @property
    def partners(self) -> Array:
        """The number of true pairs of each drawn record."""
        return self._missed(-math.inf)

    def least_effort(self, balances: Callable[[Array], Array]) -> float:
        """The least effort that wins the bet on a positive mean balance, or infinity if none does.

        `balances` gives each drawn record's balance, by the number of its pairs that are missed. It must not rise
        with that number.
        """

        def is_enough(effort: float) -> bool:
            return math.fsum(np.log1p(_STAKE * balances(self._missed(effort)))) >= -math.log(DOUBT)

        efforts = [0.0, *np.unique(self.efforts).tolist(), math.inf]
        return efforts[bisect.bisect_left(efforts, True, hi=len(efforts) - 1, key=is_enough)]

    def followed_by(self, later: "Audit") -> "Audit":
        """The audit of the records of both."""
        later = later._replace(records=later.records + len(self.positions))
        return Audit(*map(np.concatenate, zip(self, later, strict=True)))

    def _missed(self, effort: float) -> Array:
        return np.bincount(self.records, self.counts * (self.efforts > effort), len(self.positions))


def sample_size(allowance: float, records: int) -> int:
    """The number of draws that can win the bet, if the mean balance without a miss is `allowance`.

    It raises `TooCostlyError` if that is too large a share of the `records`.
    """
    size = math.ceil(_SAMPLE_FACTOR * -math.log(DOUBT) / (_STAKE * max(allowance, 1e-12)))
    if size > _MAX_SAMPLED_SHARE * records:
        raise TooCostlyError
    return size


class Auditor:
    """Draws distinct records of one dataset and finds their true pairs. It gives up past `seconds` in all."""

    def __init__(
        self,
        method: LearnedMethod[Dataset, Measure],
        dataset: Dataset,
        measure: Measure,
        seed: int,
        seconds: float,
        context: Context,
    ) -> None:
        self._method, self._dataset, self._measure = method, dataset, measure
        self._seed, self._seconds, self._context = seed, seconds, context
        self._drawn = 0

    def draw(self, size: int, records: int) -> Array:
        """Draw so many of the first `records` positions, with replacement and independently of earlier draws."""
        words = random_words(self._seed, "certifying", self._drawn + size)[self._drawn :]
        self._drawn += size
        return np.sort(words % np.uint64(records)).astype(np.int64)

    def all_partners(self, positions: Array) -> Audit:
        """The pairs of these records that reach the threshold."""
        dataset, measure, searches = self._dataset, self._measure, []
        for side, others in dataset.sides():
            places = np.flatnonzero((positions >= side.start) & (positions < side.stop))
            across = dataset.across(positions[places], np.arange(others.start, others.stop))
            searches.append((places, others, across, plan_join(across, measure, Strategy(recall=1))))
        self._spend(sum(plan.seconds for *_, plan in searches))
        keys, counts = np.empty(0, np.int64), np.empty(0)
        for places, others, across, plan in searches:
            search = plan.method.search(across, measure, self._context)
            for pairs in gathered(Searcher(self._context).passing(search, measure.verifier(across))):
                records = places[np.minimum(pairs.left, pairs.right)]
                partners = np.maximum(pairs.left, pairs.right).astype(np.int64) - len(places) + others.start
                is_pair = positions[records] != partners  # In a self-join, a record also meets itself.
                ends = np.sort([positions[records], partners], axis=0)[:, is_pair].astype(np.uint32)
                # A record's pairs are counted by their rounded effort, so those of a crowd take little room.
                efforts = self._method.efforts_needed(Pairs(ends[0], ends[1])).astype(np.float32)
                steps = -(-efforts.view(np.int32) >> _DROPPED_BITS)
                keys = np.append(keys, records[is_pair] << 32 | steps)
                keys, entries = np.unique(keys, return_inverse=True)
                counts = np.bincount(entries, np.append(counts, np.ones(len(steps)))).astype(np.float64)
        efforts = (keys.astype(np.int32) << _DROPPED_BITS).view(np.float32)
        return Audit(positions, keys >> 32, efforts.astype(np.float64), counts)

    def best_partners(self, positions: Array, groups: DuplicateGroups, top_k: int) -> tuple[Audit, Array]:
        """The `top_k` best pairs of these left records, each as an entry of its own, and their scores.

        In a self-join, each record is also among its own partners, with the best score.
        """
        dataset, measure, indexed = self._dataset, self._measure, self._dataset.sides()[0][1]
        distinct = np.unique(positions)
        across = dataset.across(distinct, np.arange(indexed.start, indexed.stop))
        sampled = dataset.groups[distinct]
        best = BestPartners(groups, int(sampled.max()) + 1, top_k + (not dataset.two_sided))
        if not dataset.two_sided:
            best.offer(ScoredPairs(sampled, sampled, np.full(len(sampled), measure.best_score)))
        plan = plan_top_k(across, measure, top_k)
        assert plan and isinstance(plan.method, BestFirstMethod)
        self._spend(plan.seconds)
        offer_in_one_pass(plan.method, across, measure, groups, best, Searcher(self._context))
        records, partners, scores = best.partners_of(dataset.groups[positions])
        position_of = np.empty(int(groups.members.max()) + 1, np.uint32)
        position_of[groups.take(dataset.groups).members] = np.repeat(
            np.arange(dataset.records), groups.sizes[dataset.groups]
        )
        pairs = Pairs(positions[records].astype(np.uint32), position_of[partners])
        return Audit(positions, records, self._method.efforts_needed(pairs), np.ones(len(records))), scores

    def _spend(self, seconds: float) -> None:
        self._seconds -= seconds
        if self._seconds < 0:
            raise TooCostlyError
