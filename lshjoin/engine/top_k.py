"""Each left record's best partners, by joins at falling thresholds.

A record that has its partners at one threshold needs none below it, and takes no further part as a
left record: its bound has risen. Each round costs a fraction of the next, so few pairs are ever listed.
A true partner is sought in the first round that its score reaches, so it is found with the stated recall.
"""

import dataclasses
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.engine.best import BestPartners
from lshjoin.engine.searcher import Searcher
from lshjoin.measures.base import Measure
from lshjoin.methods.exact import BestFirstMethod
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import Plan, plan_join, plan_top_k
from lshjoin.stores.prepared import PreparedRecords

_ROUND_THRESHOLDS = [Fraction(percent, 100) for percent in (95, 80, 55, 35, 20, 10, 3)]
_MIN_STEP = Fraction(5, 4)  # a round nearer than this to the threshold would cost almost as much again
_SAMPLED_RECORDS = 16
_PARTNERS_PER_CALL = 1 << 18
_ROUND_SHARE = 0.25  # of the scan that would finish the job: the most that a round may cost in its place


def best_pairs(
    prepared: PreparedRecords, top_k: int, strategy: Strategy, searcher: Searcher
) -> Iterator[ScoredPairs]:
    """The pairs of input records, by left record and then from the best partner down."""
    dataset, measure = prepared.dataset, prepared.measure
    everyone = np.arange(dataset.records)
    waiting, partners = (
        np.split(everyone, [dataset.right_start]) if dataset.two_sided else (everyone, everyone)
    )
    searcher.context.check_memory(dataset.nbytes + 12 * top_k * len(waiting), "the best partners")
    # In a self-join, copies of a record share one list, which has room for the record itself.
    best = BestPartners(
        prepared.groups, len(waiting), min(top_k + (not dataset.two_sided), max(prepared.records, 1))
    )
    if not dataset.two_sided:
        best.offer(ScoredPairs(dataset.groups, dataset.groups, np.full(dataset.records, measure.best_score)))
    ceiling, round_threshold = np.inf, None
    while round_threshold != measure.threshold and (round_threshold is None or len(waiting)):
        across = dataset.across(waiting, partners)
        round_threshold = _next_threshold(across, measure, top_k + (not dataset.two_sided), round_threshold)
        both_ways = not dataset.two_sided and not measure.directed and 2 * len(waiting) > dataset.records
        part = dataset if both_ways else across
        bounded = dataclasses.replace(measure, threshold=round_threshold)
        # Hashes cannot find pairs that barely overlap, so a last round without a threshold is exact.
        how = strategy if round_threshold > measure.loosest else Strategy(recall=1, seed=strategy.seed)
        if (one_pass := plan_top_k(across, measure)) and _is_quicker(
            one_pass, part, across, bounded, how, searcher
        ):
            _finish_in_one_pass(one_pass, across, measure, ceiling, best, searcher)
            break
        # Scoring at the final threshold gives a pair the same score in every round, and so a single round.
        for pairs in searcher.pairs(part, bounded, how, scorer=measure):
            with searcher.context.phase("join"):
                best.offer(pairs := _between(pairs, float(round_threshold), ceiling))
                if both_ways:
                    best.offer(ScoredPairs(pairs.right, pairs.left, pairs.scores))
        waiting, ceiling = np.flatnonzero(~best.is_full()), float(round_threshold)
    return best.pairs(top_k)


def _between(pairs: ScoredPairs, floor: float, ceiling: float) -> ScoredPairs:
    return pairs.part((pairs.scores >= floor) & (pairs.scores < ceiling) & (pairs.left != pairs.right))


def _next_threshold(across: Dataset, measure: Measure, wanted: int, last: Fraction | None) -> Fraction:
    """Distances have no scale, so the next radius is the one that would do for most of a few sampled records."""
    if not measure.is_distance:
        thresholds = (
            round_threshold
            for round_threshold in _ROUND_THRESHOLDS
            if round_threshold >= measure.threshold * _MIN_STEP and (last is None or round_threshold < last)
        )
        return next(thresholds, measure.threshold)
    verify, reached = measure.verifier(across), []
    for record in range(0, across.right_start, across.right_start // _SAMPLED_RECORDS + 1):
        scores = np.full(wanted, float(measure.threshold))
        for start in range(across.right_start, across.records, _PARTNERS_PER_CALL):
            others = np.arange(start, min(start + _PARTNERS_PER_CALL, across.records), dtype=np.uint32)
            scores = np.concatenate((scores, verify(Pairs(np.full_like(others, record), others)).scores))
            scores = np.partition(scores, -wanted)[-wanted:]
        reached.append(scores.min())
    # Half at first, since a few far records would make that round list many pairs; then three quarters.
    round_threshold = (
        Fraction(sorted(reached)[len(reached) // (2 if last is None else 4)])
        if reached
        else measure.threshold
    )
    if last == 0 and round_threshold >= last:  # a radius of 0 cannot grow by a factor
        return measure.threshold
    if last is not None:
        round_threshold = min(round_threshold, last * Fraction(21, 20))
    return round_threshold if round_threshold * _MIN_STEP >= measure.threshold else measure.threshold


def _is_quicker(
    one_pass: BestFirstMethod[Dataset, Measure],
    part: Dataset,
    across: Dataset,
    measure: Measure,
    how: Strategy,
    searcher: Searcher,
) -> bool:
    """Whether to end with one pass, whose cost does not grow as the threshold falls, rather than join `part`."""
    if part.records == 0:
        return False
    if measure.threshold == measure.loosest:
        return True
    with searcher.context.phase("plan"):
        plan = plan_join(part, measure, how)
    is_free = how.forced_method in (None, one_pass.name) and how.test in (None, "none")
    is_slow = plan.seconds > _ROUND_SHARE * one_pass.top_k_seconds(across, measure)
    return is_free and (is_slow or plan.method == plan_top_k(part, measure))


def _finish_in_one_pass(
    method: BestFirstMethod[Dataset, Measure],
    across: Dataset,
    measure: Measure,
    ceiling: float,
    best: BestPartners,
    searcher: Searcher,
) -> None:
    """Offer each left record the partners below `ceiling`. Its bound rises as they come, so few are verified."""
    threshold, context = float(measure.threshold), searcher.context
    searcher.adopt(across, Plan(method, 1.0))
    with context.phase("join"):
        search = method.top_k(
            across, measure, lambda records: best.least_scores(across.groups[records], threshold), context
        )
        verify = measure.verifier(across)

    def verify_and_offer(pairs: Pairs) -> ScoredPairs:
        """This runs on the task's own thread, which alone touches the heaps of its left records."""
        left, right, scores = verify(pairs)
        best.offer(
            _between(ScoredPairs(across.groups[left], across.groups[right], scores), threshold, ceiling)
        )
        return ScoredPairs.with_capacity(0)

    for _ in searcher.verify(across, search, verify_and_offer):
        pass
