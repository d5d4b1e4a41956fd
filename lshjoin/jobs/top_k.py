"""Each left record's best partners, by joins at falling thresholds.

A record that has its partners at one threshold needs none below it, and takes no further part as a
left record: its bound has risen. Each round costs a fraction of the next, so few pairs are ever listed.
A true partner is sought in the first round that its score reaches, so it is found with the stated recall.
"""

import dataclasses
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lshjoin.jobs.prepare import Prepared
from lshjoin.jobs.search import Searcher
from lshjoin.options import LEAST_THRESHOLD, Strategy
from lshjoin.pairs import ScoredPairs
from lshjoin.results.best import BestPartners

_RUNGS = [Fraction(percent, 100) for percent in (95, 80, 55, 35, 20, 10, 3)]
_LEAST_STEP = Fraction(5, 4)  # a rung nearer than this to the threshold would cost almost as much again


def best_pairs(
    prepared: Prepared, top_k: int, strategy: Strategy, searcher: Searcher
) -> Iterator[ScoredPairs]:
    """The pairs of input records, by left record and then from the best partner down."""
    layout, measure = prepared.layout, prepared.measure
    everyone = np.arange(layout.records)
    waiting, partners = np.split(everyone, [layout.right_start]) if layout.two_sided else (everyone, everyone)
    searcher.run.check_memory(layout.nbytes + 12 * top_k * len(waiting), "the best partners")
    # In a self-join, copies of a record share one list, which has room for the record itself.
    best = BestPartners(
        prepared.groups, len(waiting), min(top_k + (not layout.two_sided), max(prepared.records, 1))
    )
    if not layout.two_sided:
        best.offer(ScoredPairs(layout.groups, layout.groups, np.ones(layout.records)))
    ceiling = np.inf
    for rung in [*(rung for rung in _RUNGS if rung >= measure.threshold * _LEAST_STEP), measure.threshold]:
        both_ways = not layout.two_sided and not measure.directed and 2 * len(waiting) > layout.records
        part = layout if both_ways else layout.across(waiting, partners)
        # Hashes cannot find pairs that barely overlap, so a last round without a threshold is exact.
        how = strategy if rung > LEAST_THRESHOLD else Strategy(recall=1, seed=strategy.seed)
        # Scoring at the final threshold gives a pair the same score in every round, and so a single round.
        for pairs in searcher.pairs(part, dataclasses.replace(measure, threshold=rung), how, scorer=measure):
            with searcher.run.phase("join"):
                pairs = pairs.part(
                    (pairs.scores >= float(rung)) & (pairs.scores < ceiling) & (pairs.left != pairs.right)
                )
                best.offer(pairs)
                if both_ways:
                    best.offer(ScoredPairs(pairs.right, pairs.left, pairs.scores))
        waiting, ceiling = np.flatnonzero(~best.is_full()), float(rung)
        if len(waiting) == 0:
            break
    return best.pairs(top_k)
