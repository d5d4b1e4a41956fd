"""The true pairs to judge a result by: all of them where that is cheap, or else those of sampled records."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lshjoin.data.duplicates import NO_DUPLICATES
from lshjoin.data.pairs import NO_RECORD, ScoredPairs, pair_keys
from lshjoin.engine.all_pairs import all_pairs, plan_all_pairs
from lshjoin.engine.exit import record_pairs
from lshjoin.engine.one_to_one import one_to_one
from lshjoin.engine.partition import Goal
from lshjoin.engine.search import search
from lshjoin.engine.searcher import Searcher
from lshjoin.execution.executor import PairStream
from lshjoin.options.spec import JobSpec
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context
from lshjoin.runtime.jit import Array
from lshjoin.runtime.mixing import random_words
from lshjoin.stores.memory_store import MemoryStore
from lshjoin.stores.prepared import PreparedRecords

DEFAULT_SAMPLE = 10_000
_CHEAP_SECONDS = 30  # A full search is cheap if the planner expects it to take no longer.
_MAX_PAIRS = 20_000_000


class Reference(NamedTuple):
    """The true pairs and their scores, of all records or of a sample."""

    keys: Array  # These are the pairs' uint64 `pair_keys`, ascending.
    scores: Array
    sampled: Array | None = None  # Each sampled record is on the left of its pairs. None means no sampling.
    population: int = 0  # This is the number of records that the sample was drawn from.


def find_reference(store: MemoryStore, spec: JobSpec) -> Reference:
    """Find the true pairs by exact search, of all records or of a random sample.

    All records are searched for `--top-k` and `--one-to-one`, when the sample would cover them anyway, or when no
    `--sample` is given and the search is cheap.
    """
    prepared, context, population = store.prepared, store.executor.context, store.stats.left_records
    measure, top_k, sample, seed = prepared.measure, spec.top_k, spec.sample, spec.seed
    exact = Strategy(recall=1, seed=seed)
    identical = prepared.groups.count_pairs(False)

    goal = Goal(exact, top_k)
    shape = measure, prepared.right_start is None, goal.is_directed(measure)

    def true_pairs() -> Iterator[ScoredPairs]:
        return record_pairs(search(store, goal), *shape)

    if spec.one_to_one:
        return _reference(one_to_one(search(store, goal), *shape, prepared.records, context))
    if top_k or ((sample or DEFAULT_SAMPLE) >= population and identical < 5 * _MAX_PAIRS):
        return _reference(true_pairs())
    found = 0
    may_be_cheap = sample is None and identical <= _MAX_PAIRS
    if may_be_cheap and _exact_seconds(prepared, context) <= _CHEAP_SECONDS:
        batches = []
        for batch in true_pairs():
            batches.append(batch)
            if (found := found + len(batch.left)) > _MAX_PAIRS:
                break
        else:
            return _reference(batches)
    order = np.argsort(random_words(seed, "evaluation", population))
    # Where each record has many pairs, a smaller sample keeps them within memory.
    pairs_per_record = 1 + 2 * max(identical, found) // population
    sampled = np.sort(order[: sample or max(min(DEFAULT_SAMPLE, _MAX_PAIRS // pairs_per_record), 100)])
    reference = _reference(_pairs_of_records(prepared, sampled, exact, context))
    return reference._replace(sampled=sampled, population=population)


def _exact_seconds(prepared: PreparedRecords, context: Context) -> float:
    """Return the planner's estimate of the time that an exact search of all records takes."""
    exact, searcher = Strategy(recall=1), Searcher(context)
    return plan_all_pairs(prepared.dataset, prepared.measure, prepared.groups, exact, searcher)[1].seconds


def _reference(batches: Iterable[ScoredPairs]) -> Reference:
    pairs = ScoredPairs.concatenate(batches)
    order = np.argsort(keys := pair_keys(pairs))
    return Reference(keys[order], pairs.scores[order])


def _pairs_of_records(
    prepared: PreparedRecords, records: Array, exact: Strategy, context: Context
) -> Iterable[ScoredPairs]:
    """The pairs that have one of `records` on the left, from a two-sided join of those with all their partners."""
    dataset, positions = prepared.dataset, prepared.group_of_records()
    records = records[positions[records] != NO_RECORD]
    records = records[np.argsort(positions[records], kind="stable")].astype(np.uint32)
    both = dataset.across(positions[records], np.arange(max(dataset.right_start, 0), dataset.records))
    # A sampled record must not stand for its copies, so `record_pairs` sees it under a number past all records.
    both.groups[: len(records)] = prepared.records + np.arange(len(records))
    firsts = prepared.groups.representatives
    found = (
        ScoredPairs(left, firsts[right], scores)
        for left, right, scores in all_pairs(both, prepared.measure, NO_DUPLICATES, exact, Searcher(context))
    )
    stream = PairStream(found, dict, prepared.duplicates())
    for left, right, scores in record_pairs(stream, prepared.measure, is_self_join=False, directed=True):
        pairs = ScoredPairs(records[left - np.uint32(prepared.records)], right, scores)
        yield pairs.part(pairs.left != pairs.right)
