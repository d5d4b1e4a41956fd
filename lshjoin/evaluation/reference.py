"""The true pairs to judge a result by: all of them where that is cheap, or else those of sampled records."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lshjoin.commands.join import Join, TopK
from lshjoin.data.duplicates import DuplicateGroups, count_identical
from lshjoin.data.pairs import NO_RECORD, ScoredPairs, pair_keys
from lshjoin.engine.output import expand
from lshjoin.engine.searcher import Searcher
from lshjoin.options.choices import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.hashing import random_words
from lshjoin.runtime.jit import Array
from lshjoin.stores.prepared import PreparedRecords

DEFAULT_SAMPLE = 10_000
_CHEAP_SECONDS = 30  # by the planner's estimate
_MAX_PAIRS = 20_000_000


class Reference(NamedTuple):
    keys: Array  # uint64 `pair_keys`, ascending
    scores: Array
    sampled: Array | None = None  # the sampled records, each of which is the left of all its pairs
    population: int = 0  # the records that they were drawn from


def find_reference(
    prepared: PreparedRecords, top_k: int | None, sample: int | None, seed: int, context: Context
) -> Reference:
    exact = Strategy(recall=1, seed=seed)
    population = prepared.records if prepared.right_start is None else prepared.right_start
    if top_k:
        return _reference(TopK(prepared, exact, context, top_k).record_pairs())
    join = Join(prepared, exact, context)
    if (sample or DEFAULT_SAMPLE) >= population and count_identical(prepared.groups, False) < 5 * _MAX_PAIRS:
        return _reference(join.record_pairs())
    seconds = min((estimate.seconds for estimate in join.plan.estimates if estimate.complete), default=0)
    if sample is None and seconds <= _CHEAP_SECONDS and count_identical(prepared.groups, False) <= _MAX_PAIRS:
        batches = []
        for batch in join.record_pairs():
            batches.append(batch)
            if join.pairs_found > _MAX_PAIRS:
                break
        else:
            return _reference(batches)
    order = np.argsort(random_words(seed, "evaluation", population))
    # Copies alone must not swamp the memory.
    copies = 1 + 2 * max(count_identical(prepared.groups, False), join.pairs_found) // population
    sampled = np.sort(order[: sample or max(min(DEFAULT_SAMPLE, _MAX_PAIRS // copies), 100)])
    return _reference(_pairs_of_records(prepared, sampled, exact, context))._replace(
        sampled=sampled, population=population
    )


def _reference(batches: Iterable[ScoredPairs]) -> Reference:
    pairs = ScoredPairs.concatenate(batches)
    order = np.argsort(keys := pair_keys(pairs))
    return Reference(keys[order], pairs.scores[order])


def _pairs_of_records(
    prepared: PreparedRecords, records: Array, exact: Strategy, context: Context
) -> Iterable[ScoredPairs]:
    """A two-sided join of `records`, each in a group of its own, against all their possible partners."""
    dataset, groups, places = prepared.dataset, prepared.groups, prepared.group_of_records()
    records = records[places[records] != NO_RECORD]
    records = records[np.argsort(places[records], kind="stable")].astype(np.uint32)
    both = dataset.across(places[records], np.arange(max(dataset.right_start, 0), dataset.records))
    both.groups[: len(records)] = dataset.records + np.arange(len(records))
    extended = DuplicateGroups(
        np.append(groups.offsets, groups.offsets[-1] + 1 + np.arange(len(records))),
        np.append(groups.members, records),
    )
    return expand(Searcher(context).pairs(both, prepared.measure, exact), extended, directed=True)
