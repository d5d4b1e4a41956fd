"""What `--guarantee average` promises, and the least effort at which a method that learns from the data keeps that.

A share of all pairs would be a poor promise on its own. 5,000 copies of one record make 12 million pairs that are easy
to find, and 1% of those may be more than all the other pairs together. So identical records count as one throughout,
and each kind of search also keeps a crowd of near-copies from paying for misses elsewhere. `engine/audit.py` explains
how a sample proves a promise that is stated as a balance for each record.
"""

import math
from collections.abc import Iterator
from typing import Literal, cast

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.pairs import ScoredPairs, gathered
from lshjoin.engine.audit import Audit, Auditor, TooCostlyError, sample_size
from lshjoin.engine.best import BYTES_PER_PARTNER
from lshjoin.engine.searcher import Searcher
from lshjoin.measures.abilities import VectorMeasure
from lshjoin.measures.base import Measure
from lshjoin.methods.learned import LearnedMethod
from lshjoin.options.table import Strategy
from lshjoin.planning.planner import Plan, learned_method
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array

# A search is for all pairs, for the links by which `dedup` drops records, or for so many best partners of each record.
Sought = Literal["pairs", "links"] | int

_CROWD = 32  # A record with more partners than this is in a crowd.
_CROWD_FACTOR = 16  # Where even lonely records have many partners, one in a crowd has so many times more.
_MAX_LISTED_PAIRS = 1 << 23  # So many pairs make any sample small.
_MAX_PAIRS_PER_RECORD = 32  # `dedup` gives up a search that yields so many, and then searches exactly.
_PILOT_RECORDS = 128
# This share of a pilot sample shows what is usual outside crowds, as long as a tenth of the records are outside them.
_LONELY_SHARE = 0.05
_NEAR_COPY = 1 / 3  # A near-copy is within this share of the distance to a lonely record's last partner.


def certified_plan(
    dataset: Dataset,
    measure: Measure,
    groups: DuplicateGroups,
    sought: Sought,
    strategy: Strategy,
    rival: Plan,
    context: Context,
) -> Plan:
    """Plan a method that learns from the data, if one is asked for or beats the `rival`. Else return the rival."""
    kind = learned_method(dataset, measure, strategy)
    if kind is None or dataset.possible_pairs == 0 or dataset.records < 2:
        return rival
    is_forced = strategy.forced_method is not None
    seconds = math.inf if is_forced else rival.seconds - kind.least_seconds(dataset, measure)
    if seconds <= 0:
        return rival
    top_k = sought if isinstance(sought, int) else 0
    # Beside the search's own heaps, the audit has two sets.
    heaps = 3 * BYTES_PER_PARTNER * top_k * dataset.sides()[0][0].stop
    needed = dataset.nbytes + kind.learning_bytes(dataset) + heaps
    if not (is_forced or context.has_capacity(needed)):
        return rival
    context.check_memory(needed, f"the records and what {kind.name} learns from them")
    with context.phase("plan"):
        method = kind.fit(dataset, measure, strategy.seed, context)
        certifier = _Certifier(method, dataset, measure, strategy, seconds, context)
        try:
            if top_k:
                effort = certifier.effort_for_best(groups, top_k)
            else:
                effort = certifier.effort_for_links() if sought == "links" else certifier.effort_for_pairs()
        except TooCostlyError:
            effort = math.inf
        method = method.with_effort(effort)
        estimate = method.estimate_top_k(dataset, measure, top_k)
    if not is_forced and (effort == math.inf or estimate.seconds >= rival.seconds):
        return rival
    certified = 1.0 if effort == math.inf else strategy.recall
    return Plan(method, 0.0, (estimate, *(() if is_forced else rival.estimates)), certified)


class _Certifier:
    """Finds the effort for one search. It raises `TooCostlyError` where that would take more than `seconds`."""

    def __init__(
        self,
        method: LearnedMethod[Dataset, Measure],
        dataset: Dataset,
        measure: Measure,
        strategy: Strategy,
        seconds: float,
        context: Context,
    ) -> None:
        self._method, self._dataset, self._measure, self._context = method, dataset, measure, context
        self._miss = 1 - strategy.recall
        self._left_records = dataset.sides()[0][0].stop
        self._auditor = Auditor(method, dataset, measure, strategy.seed, seconds, context)

    def effort_for_pairs(self) -> float:
        """The effort that finds the promised share of all pairs, and of the average record's partners on each side.

        For the first, a few records may have nearly all the pairs, so each record's misses count only up to a cap.
        If `e` pairs are missed, the capped misses of all records still add up to `e` at a cap of sqrt(e / 2): either
        many records reach the cap, or few pairs lie among those that do.

        The second is the mean share of a record's pairs that is found, over the records outside crowds. Near-copies on
        one of two sides may have few partners, but those partners are then in a crowd, so each side has its own mean.
        """
        records, miss, auditor = self._dataset.records, self._miss, self._auditor
        found = 0
        for pairs in self._least_effort_pairs():
            if (found := found + len(pairs.left)) > _MAX_LISTED_PAIRS:
                break
        allowed = found * miss / (1 - miss)
        cap = max(math.sqrt(allowed / 2), 1)
        allowance = allowed / cap / records
        audit = auditor.all_partners(auditor.draw(sample_size(allowance, records), records))
        pilot = auditor.all_partners(auditor.draw(_PILOT_RECORDS, records))
        most_partners = max(_CROWD, _CROWD_FACTOR * float(np.quantile(pilot.partners, _LONELY_SHARE)))
        size = sample_size(miss * self._outside_crowds(audit, most_partners).mean(axis=1).min(), records)
        if size > len(audit.positions):
            more = auditor.draw(size - len(audit.positions), records)
            audit = audit.followed_by(auditor.all_partners(more))
        partners = np.maximum(audit.partners, 1)

        def effort_for_side(is_counted: Array) -> float:
            return audit.least_effort(lambda missed: is_counted * (miss - missed / partners))

        return max(
            audit.least_effort(lambda missed: allowance - np.minimum(missed / cap, 1)),
            *map(effort_for_side, self._outside_crowds(audit, most_partners)),
        )

    def effort_for_links(self) -> float:
        """The least effort at which `dedup` drops the promised share of the records that exact search drops.

        Each of those has one link: to its kept record, or in a spanning tree of its component. Which pair that is
        cannot be told from a sample, so a record counts as lost if any of its pairs is missed. Against a right side,
        any match will do, and it is lost only if all are. Every lost record counts, but only those outside crowds
        allow any loss, so the promise also holds for them alone.
        """
        records, auditor = self._left_records, self._auditor
        allowance = self._miss * self._least_dropped() / records
        audit = auditor.all_partners(auditor.draw(sample_size(allowance, records), records))
        fatal_misses = np.maximum(audit.partners, 1) if self._dataset.two_sided else 1
        # Each sampled record earns `allowance`, and pays 1 if it is lost.
        return audit.least_effort(lambda missed: allowance - (missed >= fatal_misses))

    def effort_for_best(self, groups: DuplicateGroups, top_k: int) -> float:
        """The effort that finds the promised share of the best partners. A record has at most `top_k` to lose.

        Every miss counts, but near-copies allow none, so the promise also holds for the other partners alone.
        With no threshold to say what is near, a pilot sample does: a near-copy is three times as near as the last
        partner of a lonely record.
        """
        records, miss, auditor = self._left_records, self._miss, self._auditor
        measure = cast(VectorMeasure, self._measure)
        sample_size(miss, records)  # This raises before the pilot if the records are too few for any sample.
        pilot, pilot_scores = auditor.best_partners(auditor.draw(_PILOT_RECORDS, records), groups, top_k)
        last_scores = np.full(_PILOT_RECORDS, measure.best_score)
        np.minimum.at(last_scores, pilot.records, pilot_scores)
        near_square = _NEAR_COPY**2 * np.quantile(measure.squared_radii(last_scores), 1 - _LONELY_SHARE)

        def allowances(audit: Audit, scores: Array) -> Array:
            is_far = (scores < measure.best_score) & (measure.squared_radii(scores) > near_square)
            return miss * np.minimum(np.bincount(audit.records, is_far, len(audit.positions)) / top_k, 1)

        size = sample_size(allowances(pilot, pilot_scores).mean(), records)
        audit, scores = auditor.best_partners(auditor.draw(size, records), groups, top_k)
        allowance = allowances(audit, scores)
        return audit.least_effort(lambda missed: allowance - np.minimum(missed / top_k, 1))

    def _outside_crowds(self, audit: Audit, most_partners: float) -> Array:
        """Whether each drawn record is on each side and has from 1 to `most_partners`, as bool[sides, draws]."""
        partners, positions = audit.partners, audit.positions
        on_side = [(positions >= side.start) & (positions < side.stop) for side, _ in self._dataset.sides()]
        return np.asarray(np.array(on_side) & (partners > 0) & (partners <= most_partners))

    def _least_dropped(self) -> float:
        """A lower bound on the records that exact search drops, from the pairs outside crowds at the least effort.

        Whatever the linkage and the order, each pair loses one of its records. Let a pair weigh one over the larger
        number of partners of its two records. The pairs of a record then weigh at most 1 together, so at least as many
        records are dropped as all pairs weigh. Only partners that the least effort finds are counted: a crowd of
        near-copies has plenty of those.
        """
        records, batches = self._dataset.records, []
        partners = np.zeros(records, np.int64)
        room = _MAX_PAIRS_PER_RECORD * records
        for left, right, _ in gathered(self._least_effort_pairs()):
            if (room := room - len(left)) < 0:
                raise TooCostlyError
            batches.append((left, right))
            partners += np.bincount(np.concatenate((left, right)), minlength=records)
        larger = (np.maximum(partners[left], partners[right]) for left, right in batches)
        return math.fsum(math.fsum(1 / counts[counts <= _CROWD]) for counts in larger)

    def _least_effort_pairs(self) -> Iterator[ScoredPairs]:
        search = self._method.search(self._dataset, self._measure, self._context)
        return Searcher(self._context).passing(search, self._measure.verifier(self._dataset))
