"""Each left record's best partners.

One pass finds them, at a cost that does not depend on how near they are. Where most records have near partners, a
join at a high threshold is quicker, and leaves that pass only the other records. A measure that has no such pass
goes on with joins at lower thresholds. A true partner is sought in the first round that its score reaches, so it is
found with the stated recall.

Twins are merged before all that, and the records in crowds of near-copies have a search of their own.
"""

import dataclasses
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.best import BYTES_PER_PARTNER, BestPartners
from lshjoin.engine.certify import certified_plan
from lshjoin.engine.near_copies import offer_in_crowds
from lshjoin.engine.one_pass import offer_in_one_pass
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.twins import merge_twins
from lshjoin.measures.base import Measure
from lshjoin.methods.costs import seconds_for
from lshjoin.methods.exact import BestFirstMethod
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import Plan, allowed_methods, learned_method, plan_join, plan_top_k
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

_SAMPLED_RECORDS = 12
_PARTNERS_PER_CALL = 1 << 18
_MIN_STEP = Fraction(5, 4)  # A round nearer than this to the threshold would cost almost as much again.
_ROUND_SHARE = 0.4  # A round may cost this share of the pass that it shortens.
_SAMPLE_SHARE = 0.1  # Looking for such a round may cost this share.
_PLANNING_SECONDS = 0.05


class Round(NamedTuple):
    """One step of the search: a join at the threshold of `measure`, or else the one pass that ends the search."""

    dataset: Dataset
    measure: Measure
    plan: Plan
    is_one_pass: bool = False


class TopK:
    """The search for the `top_k` best partners of each left record of a dataset."""

    def __init__(
        self,
        dataset: Dataset,
        measure: Measure,
        groups: DuplicateGroups,
        top_k: int,
        strategy: Strategy,
        context: Context,
    ) -> None:
        with context.phase("plan"):
            self._twins = twins = merge_twins(dataset, measure, groups)
        self._dataset, self._measure, self._groups, self._top_k = twins.dataset, measure, twins.groups, top_k
        self._strategy, self._context = strategy, context
        self._waiting, self._partners = (
            np.arange(side.start, side.stop) for side in twins.dataset.sides()[0]
        )
        self._has_crowds = False
        # In a self-join, copies of a record share one list, which has room for the record itself.
        self._wanted = min(top_k + (not dataset.two_sided), max(len(groups.members), 1))
        self._reached: Fraction | None = None  # This is the threshold of the last round.
        allowed_methods(dataset.kind, measure, strategy)  # This refuses a method that does not suit the data.

    def pairs(self, searcher: Searcher) -> Iterator[ScoredPairs]:
        """Search, and return the pairs of input records: by left record, and then from the best partner down."""
        dataset, measure, context = self._dataset, self._measure, self._context
        searcher.hold(dataset, BYTES_PER_PARTNER * self._wanted * len(self._waiting), "the best partners")
        best = BestPartners(self._groups, len(self._waiting), self._wanted)
        best.offer(self._twins.own_pairs)
        in_crowds = offer_in_crowds(dataset, measure, self._groups, best, searcher)
        self._waiting, self._has_crowds = np.delete(self._waiting, in_crowds), len(in_crowds) > 0
        if self._has_crowds and not len(self._waiting):
            self._reached = measure.threshold
        while self._reached is None or (self._reached != measure.threshold and len(self._waiting)):
            part, bounded, plan, is_one_pass = self.plan_round()
            ceiling = np.inf if self._reached is None else float(self._reached)
            searcher.adopt(part, plan)
            if is_one_pass:
                assert isinstance(plan.method, BestFirstMethod)
                offer_in_one_pass(plan.method, part, measure, self._groups, best, searcher, ceiling)
                break
            # Scoring at the final threshold gives a pair the same score in every round, and so a single round.
            for pairs in searcher.planned_pairs(part, bounded, plan, scorer=measure):
                with context.phase("join"):
                    is_new = (pairs.scores >= float(bounded.threshold)) & (pairs.scores < ceiling)
                    best.offer(pairs := pairs.part(is_new & (pairs.left != pairs.right)))
                    if not part.two_sided:
                        best.offer(ScoredPairs(pairs.right, pairs.left, pairs.scores))
            self._waiting, self._reached = self._waiting[~best.is_full()[self._waiting]], bounded.threshold
        return best.pairs(self._top_k, self._twins.parts)

    def plan_round(self) -> Round:
        """Plan the next round."""
        dataset, measure, strategy = self._dataset, self._measure, self._strategy
        with self._context.phase("plan"):
            across = dataset.across(self._waiting, self._partners)
            is_most = 2 * len(self._waiting) > dataset.records and not self._has_crowds
            part = dataset if is_most and not (dataset.two_sided or measure.directed) else across
            plan = plan_top_k(part, measure, self._wanted)
            scan = Round(part, measure, plan, is_one_pass=True) if plan else None
            learns = self._reached is None and learned_method(dataset, measure, strategy)
            is_forced = learns and strategy.forced_method
            chosen = scan if scan and is_forced else self._join_before(scan, part, across)
        if not (learns and chosen is scan):
            return chosen
        certified = certified_plan(
            dataset, measure, self._groups, self._top_k, strategy, chosen.plan, self._context
        )
        return chosen._replace(plan=certified)

    def _join_before(self, scan: Round | None, part: Dataset, across: Dataset) -> Round:
        """Return a join that is worth running before the one pass `scan`, or else `scan`, which may be missing."""
        measure, strategy = self._measure, self._strategy
        # A method or a test that is asked for by name is used wherever it can be.
        if (
            scan is None
            or strategy.forced_method not in (None, scan.plan.method.name)
            or strategy.test not in (None, "none")
        ):
            threshold = self._next_threshold(across, 1 / 2 if self._reached is None else 3 / 4)
            return scan if scan and threshold == measure.loosest else self._join(part, threshold)
        seconds, sampling = scan.plan.seconds, _sampling_seconds(across)
        if _SAMPLE_SHARE * seconds < _PLANNING_SECONDS / 4:
            return scan
        last = self._join(part, measure.threshold) if measure.threshold != measure.loosest else None
        chosen = last if last and last.plan.seconds < seconds else scan
        can_gain = _SAMPLE_SHARE * chosen.plan.seconds > sampling + _PLANNING_SECONDS
        if can_gain and (threshold := self._next_threshold(across, 7 / 8)) != measure.threshold:
            early = self._join(part, threshold)
            if early.plan.seconds < _ROUND_SHARE * chosen.plan.seconds:
                return early
        return chosen

    def _join(self, part: Dataset, threshold: Fraction) -> Round:
        """Plan a round that joins `part` at this threshold."""
        bounded, strategy = dataclasses.replace(self._measure, threshold=threshold), self._strategy
        if threshold == bounded.loosest:  # Hashes cannot find pairs that barely overlap.
            strategy = Strategy(recall=1, seed=strategy.seed)
        part = part.take(np.flatnonzero(bounded.can_pair(part)))
        return Round(part, bounded, plan_join(part, bounded, strategy))

    def _next_threshold(self, across: Dataset, share: float) -> Fraction:
        """A threshold at which this share of a few sampled records has all its partners, well under the last one."""
        measure, last = self._measure, self._reached
        scores = np.sort(_last_scores(across, measure, self._wanted))
        threshold = Fraction(scores[int(len(scores) * (1 - share))]) if len(scores) else measure.threshold
        if measure.is_distance:
            if last == 0 and threshold >= last:  # A radius of 0 cannot grow by a factor.
                return measure.threshold
            threshold = threshold if last is None else min(threshold, last * Fraction(21, 20))
            return threshold if threshold * _MIN_STEP >= measure.threshold else measure.threshold
        threshold = Fraction(math.floor(1000 * min(threshold, (last or 2) * Fraction(9, 10))), 1000)
        return threshold if threshold >= measure.threshold * _MIN_STEP else measure.threshold


def _sampling_seconds(across: Dataset) -> float:
    work = across.verifying_work[across.right_start :]
    counts = {"candidates": len(work) / 4, "candidate_tokens": float(work.sum())}
    return _SAMPLED_RECORDS * seconds_for("accumulator scan", counts)


def _last_scores(across: Dataset, measure: Measure, wanted: int) -> Array:
    """The score of the last partner of each of a few left records, or the threshold for one that has too few."""
    verify, reached = measure.verifier(across), []
    for record in range(0, across.right_start, across.right_start // _SAMPLED_RECORDS + 1):
        scores = np.full(wanted, float(measure.threshold))
        for start in range(across.right_start, across.records, _PARTNERS_PER_CALL):
            others = np.arange(start, min(start + _PARTNERS_PER_CALL, across.records), dtype=np.uint32)
            scores = np.concatenate((scores, verify(Pairs(np.full_like(others, record), others)).scores))
            scores = np.partition(scores, -wanted)[-wanted:]
        reached.append(scores.min())
    return np.array(reached)
