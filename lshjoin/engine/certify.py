"""Choosing the effort of a method that learns from the data, so that it finds a share of all pairs with confidence.

A sample of the records is searched exactly, which shows the effort that each of their true pairs needs. The record is
the unit of the sample, since its pairs are missed together. The test is a bet against the claim that too many pairs
are missed (Waudby-Smith and Ramdas): under that claim, the stake grows a hundredfold with a chance of at most 1%.

One sample can both choose the effort and certify it. The misses only fall as the effort rises, so if any effort that
misses too many is accepted, then so is the greatest such effort, which does not depend on the sample.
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
from lshjoin.planning.planner import Plan, learned_method, plan_join, plan_top_k
from lshjoin.runtime.context import Context
from lshjoin.runtime.hashing import random_words
from lshjoin.runtime.jit import Array

_STAKE = 0.8  # This is the share of the wealth that the worst record would lose.
_SAMPLE_FACTOR = 3  # The sample is so many times as large as it would have to be if it showed no miss.
_MAX_SAMPLED_SHARE = 0.25  # Searching for more of the records would take as long as an exact join.
_MAX_LISTED_PAIRS = 1 << 23


class _Audit(NamedTuple):
    """The true pairs of sampled records."""

    records: Array  # This is the index in the sample of each pair's own record.
    efforts: Array  # This is what each pair needs.
    weights: Array  # This is the number of input records that each pair's partner stands for.
    draws: Array  # This is how often each record of the sample was drawn.

    def least_effort(self, losses: Callable[[Array], Array], least_mean: float) -> float:
        """The least effort that refutes a mean loss of `least_mean`, or infinity if none does.

        `losses` gives each sampled record's loss, from 0 to 1, by the number of its pairs that are missed.
        """

        def is_enough(effort: float) -> bool:
            missed = np.bincount(self.records, self.weights * (self.efforts > effort), len(self.draws))
            growth = np.log1p(_STAKE * (least_mean - losses(missed)))
            return math.fsum(self.draws * growth) >= -math.log(DOUBT)

        efforts = [0.0, *np.unique(self.efforts).tolist(), math.inf]
        return efforts[bisect.bisect_left(efforts, True, hi=len(efforts) - 1, key=is_enough)]


def certified_plan(
    dataset: Dataset,
    measure: Measure,
    groups: DuplicateGroups,
    top_k: int,
    strategy: Strategy,
    rival: Plan,
    context: Context,
) -> Plan:
    """The plan of a method that learns from the data, if one is allowed and beats the `rival`, or is asked for.

    It finds the share `strategy.recall` of each record's `top_k` best partners, or of all pairs if that is 0.
    """
    kind = learned_method(dataset, measure, strategy)
    if kind is None or dataset.possible_pairs == 0 or dataset.records < 2:
        return rival
    is_forced = strategy.forced_method is not None
    seconds = math.inf if is_forced else rival.seconds - kind.least_seconds(dataset, measure)
    if seconds <= 0:
        return rival
    with context.phase("plan"):
        method = kind.fit(dataset, measure, strategy.seed, context)
        certifier = _Certifier(method, dataset, measure, groups, strategy, seconds, context)
        effort = certifier.effort_for_best(top_k) if top_k else certifier.effort_for_all()
        method = method.with_effort(effort)
        estimate = method.estimate_top_k(dataset, measure, top_k)
    if not is_forced and (effort == math.inf or estimate.seconds >= rival.seconds):
        return rival
    certified = 1.0 if effort == math.inf else strategy.recall
    return Plan(method, 0.0, (estimate, *(() if is_forced else rival.estimates)), certified)


class _Certifier:
    """Finds the effort for one search. It gives infinity where that would take more than `seconds`."""

    def __init__(
        self,
        method: LearnedMethod[Dataset, Measure],
        dataset: Dataset,
        measure: Measure,
        groups: DuplicateGroups,
        strategy: Strategy,
        seconds: float,
        context: Context,
    ) -> None:
        self._method, self._dataset, self._measure, self._groups = method, dataset, measure, groups
        self._seed, self._miss, self._seconds, self._context = (
            strategy.seed,
            1 - strategy.recall,
            seconds,
            context,
        )
        self._copies = groups.sizes[dataset.groups]  # These are by position.

    def effort_for_best(self, top_k: int) -> float:
        """The effort for each record's best partners. It has at most `top_k` true pairs, which bounds its loss."""
        dataset, miss = self._dataset, self._miss
        probing, indexed = dataset.sides()[0]
        drawn = self._draw(probing, miss / (1 + miss))
        if drawn is None:
            return math.inf
        sample, draws = drawn
        groups, own = self._groups, dataset.groups[sample]
        across = dataset.across(sample, np.arange(indexed.start, indexed.stop))
        best = BestPartners(groups, int(own.max()) + 1, top_k + (not dataset.two_sided))
        if not dataset.two_sided:
            best.offer(ScoredPairs(own, own, np.full(len(own), self._measure.best_score)))
        plan = plan_top_k(across, self._measure, top_k)
        assert plan and isinstance(plan.method, BestFirstMethod)
        if plan.seconds > self._seconds:
            return math.inf
        offer_in_one_pass(plan.method, across, self._measure, groups, best, Searcher(self._context))
        records, found = best.partners_of(own)
        positions = np.empty(int(groups.members.max()) + 1, np.uint32)
        positions[groups.take(dataset.groups).members] = np.repeat(np.arange(dataset.records), self._copies)
        efforts = self._method.efforts_needed(Pairs(sample[records].astype(np.uint32), positions[found]))
        true_pairs = np.bincount(records, minlength=len(sample)) - (not dataset.two_sided)
        # The mean of this loss is over miss / (1 + miss) just if the share `miss` of the true pairs is missed.
        return _Audit(records, efforts, np.ones(len(records)), draws).least_effort(
            lambda missed: ((missed - miss * true_pairs) / top_k + miss) / (1 + miss), miss / (1 + miss)
        )

    def effort_for_all(self) -> float:
        """The effort for all pairs, of which a few records may have nearly all.

        So each record's misses count only up to a cap. If `e` pairs are missed, the capped misses of all records still
        add up to `e` at a cap of sqrt(e / 2): either many records reach the cap, or few pairs lie among those that do.
        """
        allowed = self._least_found() * self._miss / (1 - self._miss)
        cap = max(math.sqrt(allowed / 2), 1)
        least_mean = allowed / cap / int(self._copies.sum())
        if (drawn := self._draw(slice(0, self._dataset.records), least_mean)) is None:
            return math.inf
        sample, draws = drawn
        if (audit := self._true_pairs(sample, draws, cap)) is None:
            return math.inf
        return audit.least_effort(lambda missed: np.minimum(missed / cap, 1), least_mean)

    def _least_found(self) -> float:
        """The pairs of input records that the least effort finds, or enough of them to make any sample small."""
        dataset, copies = self._dataset, self._copies.astype(np.float64)
        found = 0.0 if dataset.two_sided else float((copies * (copies - 1)).sum()) / 2
        search = self._method.search(dataset, self._measure, self._context)
        for pairs in Searcher(self._context).passing(search, self._measure.verifier(dataset)):
            found += float((copies[pairs.left] * copies[pairs.right]).sum())
            if found > _MAX_LISTED_PAIRS:
                break
        return found

    def _draw(self, among: slice, least_mean: float) -> tuple[Array, Array] | None:
        """Draw enough input records, with replacement, to refute this mean: their positions, and how often each."""
        size = math.ceil(_SAMPLE_FACTOR * -math.log(DOUBT) / (_STAKE * max(least_mean, 1e-12)))
        if size > _MAX_SAMPLED_SHARE * (among.stop - among.start):
            return None
        ends = np.cumsum(self._copies[among])
        numbers = (random_words(self._seed, "certifying", size) % np.uint64(ends[-1])).astype(np.int64)
        positions, draws = np.unique(
            among.start + np.searchsorted(ends, numbers, "right"), return_counts=True
        )
        return positions, draws

    def _true_pairs(self, sample: Array, draws: Array, cap: float) -> _Audit | None:
        """Search exactly for the sample's partners. Of each record's, only the `cap` that need the most effort stay."""
        dataset, searches = self._dataset, []
        for own, others in dataset.sides():
            places = np.flatnonzero((sample >= own.start) & (sample < own.stop))
            across = dataset.across(sample[places], np.arange(others.start, others.stop))
            searches.append((places, others, across, plan_join(across, self._measure, Strategy(recall=1))))
        if sum(plan.seconds for *_, plan in searches) > self._seconds:
            return None
        audit = _Audit(np.empty(0, np.int64), np.empty(0), np.empty(0), draws)
        for places, others, across, plan in searches:
            search = plan.method.search(across, self._measure, self._context)
            for pairs in gathered(Searcher(self._context).passing(search, self._measure.verifier(across))):
                records = places[np.minimum(pairs.left, pairs.right)]
                partners = np.maximum(pairs.left, pairs.right).astype(np.int64) - len(places) + others.start
                ends = np.sort([sample[records], partners], axis=0).astype(np.uint32)
                efforts = self._method.efforts_needed(Pairs(ends[0], ends[1]))
                audit = _with_pairs(audit, _Audit(records, efforts, self._copies[partners], draws), cap)
        return audit


def _with_pairs(audit: _Audit, more: _Audit, cap: float) -> _Audit:
    """The pairs of both, without those that no effort misses, and those past each record's `cap` hardest."""
    records, efforts, weights = (np.concatenate(both) for both in zip(audit[:3], more[:3], strict=True))
    order = np.lexsort((-efforts, records))
    order = order[efforts[order] > 0]
    order = order[np.arange(len(order)) - np.searchsorted(records[order], records[order]) <= cap]
    return _Audit(records[order], efforts[order], weights[order], audit.draws)
