"""Searching an index, a segment at a time: through the segment's access path, or by a join with its records."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from lshjoin.data.dataset import Dataset
from lshjoin.data.duplicates import NO_DUPLICATES, DuplicateGroups
from lshjoin.data.pairs import Pairs, ScoredPairs, distinct_numbers, gathered
from lshjoin.engine.all_pairs import all_pairs
from lshjoin.engine.best import best_of
from lshjoin.engine.exit import record_pairs
from lshjoin.engine.partition import combined
from lshjoin.engine.searcher import Searcher
from lshjoin.engine.top_k import TopK
from lshjoin.execution.executor import PairStream
from lshjoin.measures.base import Measure
from lshjoin.methods.base import Search
from lshjoin.options.table import Strategy
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.jit import Array
from lshjoin.runtime.memory import OVERHEAD, join_bytes
from lshjoin.runtime.threads import split_by_work
from lshjoin.stores.index.access import AccessPath
from lshjoin.stores.index.index_store import IndexStore
from lshjoin.stores.index.segment import AnySegment

_QUERY_WORK_PER_TASK = 1 << 17  # in tokens
_WORK_PER_QUERY = 32
_FETCHED_PER_STEP = 1 << 19  # tokens or words
_MAX_JOINED = 1 << 25  # tokens or words of a segment in one join
_MIN_JOINED_RECORDS = 256


def search_index(store: IndexStore, is_probed: Sequence[bool], top_k: int | None) -> PairStream:
    """Every pair of a query and an indexed record, or each query's `top_k` best.

    `is_probed` says of each of the store's segments whether it is probed or joined. The indexed records are numbered
    after the queries.
    """
    index = store.index
    parts = [
        (store, segment, segment.access if probes else AccessPath("none"), top_k)
        for segment, probes in zip(store.segments, is_probed, strict=True)
    ]
    if any(access.guaranteed_recall < 1 for _, _, access, _ in parts):
        index.header.warn_of_old_hashes(index.name, store.executor.context)
    found = combined(store.executor.map("probing", _search_segment, parts))
    return found._replace(pairs=best_of(gathered(found.pairs), top_k)) if top_k else found


def _search_segment(
    context: Context, store: IndexStore, segment: AnySegment, access: AccessPath, top_k: int | None
) -> PairStream:
    searcher, measure, first = Searcher(context), store.stats.measure, len(store.queries)

    def pairs() -> Iterator[ScoredPairs]:
        with context.phase("prepare"):
            queries, groups = segment.arrange(store.queries.content, measure, context)
        with segment.pages.staying_mapped(store.mapping_capacity):
            if access.kind == "none" and top_k:
                yield from _best_joined(segment, queries, groups, first, top_k, measure, searcher)
                return
            if access.kind == "none":
                found = _joined(segment, queries, measure, searcher)
            else:
                found = _probed(segment, queries, store.index.measure, measure, searcher)
            for batch in found:
                if len((batch := batch.part(segment.is_held(batch.right))).left):
                    stream = _with_duplicates(batch, groups, segment, first)
                    yield from record_pairs(stream, measure, is_self_join=False, directed=True)

    def report() -> Report:
        return access.describe() | {"candidates": searcher.candidates, "verified": searcher.verified}

    return PairStream(pairs(), report)


def _probed(
    segment: AnySegment, queries: Dataset, indexed: Measure, measure: Measure, searcher: Searcher
) -> Iterator[ScoredPairs]:
    """Pairs of a distinct query and a distinct record, through the segment's lists or bands."""
    with searcher.context.phase("join"):
        prober = segment.prober(queries, indexed, measure, searcher.context)
    spans = split_by_work(queries.verifying_work + _WORK_PER_QUERY, _QUERY_WORK_PER_TASK)
    search = Search([slice(*span) for span in spans], prober)
    return searcher.passing(search, functools.partial(_verify, segment, queries, measure))


def _verify(segment: AnySegment, queries: Dataset, measure: Measure, pairs: Pairs) -> ScoredPairs:
    """Fetch the pairs' records, a bounded number at a time, and score them. The pairs are in order of their queries."""
    pairs, work = segment.possible(queries, pairs, measure)
    passed = []
    for span in split_by_work(work, _FETCHED_PER_STEP):
        left, right = (column[slice(*span)] for column in pairs)
        asking = queries.take(np.arange(left[0], left[-1] + 1))
        records, positions = distinct_numbers(right, segment.distinct)
        verify = measure.verifier(segment.beside(asking, records))
        ones, others, scores = verify(Pairs(left - left[0], positions + np.uint32(asking.records)))
        passed.append(ScoredPairs(ones + left[0], records[others - asking.records], scores))
    return ScoredPairs.concatenate(passed)


def _beside_parts(
    segment: AnySegment, queries: Dataset, measure: Measure, context: Context
) -> Iterator[tuple[Array, Dataset]]:
    """Yield the segment's distinct records in parts that fit, each with a dataset of the queries and that part."""
    assert context.memory is not None
    context.check_memory(4 * queries.nbytes, "the queries")
    capacity = (context.memory - OVERHEAD) / 2 - 2 * queries.nbytes
    entries = segment.entries / segment.distinct
    fitting = min(capacity / join_bytes(1, entries, 0, True), _MAX_JOINED / entries)
    step = int(max(fitting, _MIN_JOINED_RECORDS))
    for start in range(0, segment.distinct, step):
        with context.phase("prepare"):
            records = np.arange(start, min(start + step, segment.distinct), dtype=np.uint32)
            if not len(records := records[segment.is_held(records)]):
                continue
            dataset = segment.searchable_beside(queries, records.astype(np.int64), measure)
        yield records, dataset


def _joined(
    segment: AnySegment, queries: Dataset, measure: Measure, searcher: Searcher
) -> Iterator[ScoredPairs]:
    """Pairs of a distinct query and a distinct record, by exact joins."""
    for records, dataset in _beside_parts(segment, queries, measure, searcher.context):
        for left, right, scores in all_pairs(dataset, measure, NO_DUPLICATES, Strategy(recall=1), searcher):
            yield ScoredPairs(left, records[right - np.uint32(queries.records)], scores)


def _best_joined(
    segment: AnySegment,
    queries: Dataset,
    groups: DuplicateGroups,
    first: int,
    top_k: int,
    measure: Measure,
    searcher: Searcher,
) -> Iterator[ScoredPairs]:
    """Each query's best partners in each part of the segment, whose records are numbered from `first`."""
    for records, dataset in _beside_parts(segment, queries, measure, searcher.context):
        both = _both_sides(groups, segment.members(records), first)
        yield from TopK(dataset, measure, both, top_k, Strategy(recall=1), searcher.context).pairs(searcher)


def _both_sides(queries: DuplicateGroups, indexed: DuplicateGroups, first: int) -> DuplicateGroups:
    """Concatenate the groups of the queries and those of the indexed records, which are numbered from `first`."""
    return DuplicateGroups(
        np.concatenate((queries.offsets, queries.offsets[-1] + indexed.offsets[1:])),
        np.concatenate((queries.members, indexed.members + np.uint32(first))),
    )


def _with_duplicates(
    pairs: ScoredPairs, groups: DuplicateGroups, segment: AnySegment, queries: int
) -> PairStream:
    """Pairs of a distinct query and a distinct record as pairs of representatives, with the groups of just those."""
    records, right = distinct_numbers(pairs.right, segment.distinct)
    distinct_queries, left = distinct_numbers(pairs.left, len(groups.offsets))
    both = _both_sides(groups.take(distinct_queries), segment.members(records), queries)
    firsts = both.representatives
    found = ScoredPairs(firsts[left], firsts[len(distinct_queries) :][right], pairs.scores)
    return PairStream([found], dict, both)
