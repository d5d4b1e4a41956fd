"""The true pairs to judge a result by: all of them where that is cheap, or else those of sampled records."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lshjoin.jobs.join import Join, TopK
from lshjoin.jobs.prepare import Prepared
from lshjoin.jobs.search import Searcher
from lshjoin.options import Strategy
from lshjoin.pairs import NO_RECORD, ScoredPairs, pair_keys
from lshjoin.records.duplicates import Groups, count_identical
from lshjoin.results.expand import expand
from lshjoin.runtime.hashing import random_words
from lshjoin.runtime.jit import Array
from lshjoin.runtime.run import Run

DEFAULT_SAMPLE = 10_000
_CHEAP_SECONDS = 30  # by the planner's estimate
_MOST_PAIRS = 20_000_000


class Reference(NamedTuple):
    keys: Array  # uint64 `pair_keys`, ascending
    scores: Array
    sampled: Array | None = None  # the sampled records, each of which is the left of all its pairs
    population: int = 0  # the records that they were drawn from


def find_reference(
    prepared: Prepared, top_k: int | None, sample: int | None, seed: int, run: Run
) -> Reference:
    exact = Strategy(recall=1, seed=seed)
    population = prepared.records if prepared.right_start is None else prepared.right_start
    if top_k:
        return _reference(TopK(prepared, exact, run, top_k).record_pairs())
    join = Join(prepared, exact, run)
    if (sample or DEFAULT_SAMPLE) >= population and count_identical(prepared.groups, False) < 5 * _MOST_PAIRS:
        return _reference(join.record_pairs())
    seconds = min((estimate.seconds for estimate in join.plan.estimates if estimate.complete), default=0)
    if (
        sample is None
        and seconds <= _CHEAP_SECONDS
        and count_identical(prepared.groups, False) <= _MOST_PAIRS
    ):
        batches = []
        for batch in join.record_pairs():
            batches.append(batch)
            if join.pairs_found > _MOST_PAIRS:
                break
        else:
            return _reference(batches)
    order = np.argsort(random_words(seed, "evaluation", population))
    # Copies alone must not swamp the memory.
    copies = 1 + 2 * max(count_identical(prepared.groups, False), join.pairs_found) // population
    sampled = np.sort(order[: sample or max(min(DEFAULT_SAMPLE, _MOST_PAIRS // copies), 100)])
    return _reference(_pairs_of_records(prepared, sampled, exact, run))._replace(
        sampled=sampled, population=population
    )


def _reference(batches: Iterable[ScoredPairs]) -> Reference:
    pairs = ScoredPairs.concatenate(batches)
    order = np.argsort(keys := pair_keys(pairs))
    return Reference(keys[order], pairs.scores[order])


def _pairs_of_records(prepared: Prepared, records: Array, exact: Strategy, run: Run) -> Iterable[ScoredPairs]:
    """A two-sided join of `records`, each in a group of its own, against all their possible partners."""
    layout, groups, places = prepared.layout, prepared.groups, prepared.group_of_records()
    records = records[places[records] != NO_RECORD]
    records = records[np.argsort(places[records], kind="stable")].astype(np.uint32)
    both = layout.across(places[records], np.arange(max(layout.right_start, 0), layout.records))
    both.groups[: len(records)] = layout.records + np.arange(len(records))
    extended = Groups(
        np.append(groups.offsets, groups.offsets[-1] + 1 + np.arange(len(records))),
        np.append(groups.members, records),
    )
    return expand(Searcher(run).pairs(both, prepared.measure, exact), extended, directed=True)
