"""Joining records against an index, a segment at a time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.commands.join import PairSource
from lshjoin.data.batch import Batch, span_items
from lshjoin.data.collect import collect
from lshjoin.data.dense_vectors import Dataset, arrange_vectors
from lshjoin.data.digest import ContentDigest
from lshjoin.data.duplicates import DuplicateGroups
from lshjoin.data.model import Labels
from lshjoin.data.pairs import Pairs, ScoredPairs, distinct_numbers, gathered
from lshjoin.data.sorting import sort_pairs
from lshjoin.data.token_sets import TokenSets, arrange_tokens
from lshjoin.engine.best import best_of
from lshjoin.engine.output import expand
from lshjoin.engine.searcher import Searcher
from lshjoin.errors import OptionError
from lshjoin.io.read import Source, stream_batches, warn_of_skipped
from lshjoin.measures.overlap import SetMeasure
from lshjoin.methods.base import CandidateBatch
from lshjoin.options.choices import Strategy
from lshjoin.options.spec import Settings, spell
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import OVERHEAD, default_budget, join_bytes
from lshjoin.runtime.threads import split_by_work
from lshjoin.stores.index.access import AccessPath, join_seconds, probe_bands, probe_tokens
from lshjoin.stores.index.saved import SavedIndex
from lshjoin.stores.index.segment import Segment, weights_for
from lshjoin.stores.prepared import InputStats

_QUERY_WORK_PER_TASK = 1 << 17  # in tokens
_WORK_PER_QUERY = 32
_FETCHED_PER_STEP = 1 << 19  # tokens or words
_MAX_JOINED = 1 << 25
_PLANNING_SECONDS = 0.01
_REMAPPING_FACTOR = 3  # how much slower probing is when each page that it touches must be given back
_JOINED = AccessPath("none")


class Query(PairSource):
    """The queries are held in memory; of the index, only what they lead to is read."""

    def __init__(
        self, index: SavedIndex, sources: Sequence[Source], given: Settings, context: Context
    ) -> None:
        self.settings = settings = _bounded(index, index.settings_for(sources, given))
        self._index, self._measure, self._top_k = index, index.measure_at(settings), settings.get("top_k")
        shown = _right_labels(index, settings)
        memory = settings.memory or default_budget()
        context.keep_within(memory)
        self._mapping_capacity = (memory - OVERHEAD) / 4
        index.limit_mapping(self._mapping_capacity, context.threads)
        fingerprint = ContentDigest()

        def batches() -> Iterator[Batch]:
            for batch in stream_batches(sources, settings.reading, context):
                fingerprint.add(batch)
                yield batch

        with context.phase("read"):
            self._queries = queries = collect([index.fitting(batches(), self._measure, context)], context)
        warn_of_skipped(queries.skipped, context)
        empty = int(np.count_nonzero(np.diff(queries.offsets) == 0))
        labels, content_digests = (queries.left_labels, shown), [fingerprint.hex(), *index.header.fingerprint]
        super().__init__(
            InputStats(
                self._measure,
                len(queries) + index.records,
                len(queries),
                empty,
                queries.skipped,
                None,
                labels,
                content_digests,
            ),
            context,
        )
        recall = settings.strategy(index.header.options["recall"]).recall
        self._plans = [
            (segment, _choose(segment, len(queries), recall, self._mapping_capacity))
            for segment in index.segments
            if segment.distinct and empty < len(queries)
        ]
        if any(access.guaranteed_recall < 1 for _, access in self._plans):
            index.header.warn_of_old_hashes(index.name, context)
        self._counts = np.zeros(2, np.int64)

    def search_report(self) -> dict[str, Any]:
        accesses = (access for _, access in self._plans)
        weakest = min(accesses, key=lambda access: access.guaranteed_recall, default=_JOINED)
        counts = dict(zip(("candidates", "verified"), self._counts.tolist(), strict=True))
        facts = {"guaranteed_recall": weakest.guaranteed_recall, "seed": self._index.header.options["seed"]}
        return weakest.describe() | facts | counts | ({"top_k": self._top_k} if self._top_k else {})

    def _pairs(self, sort: bool) -> Iterator[ScoredPairs]:
        pairs = gathered(itertools.chain.from_iterable(itertools.starmap(self._search, self._plans)))
        pairs = best_of(pairs, self._top_k) if self._top_k else pairs
        return sort_pairs(pairs, self.context) if sort else pairs

    def _search(self, segment: Segment, access: AccessPath) -> Iterator[ScoredPairs]:
        queries: Dataset
        with self.context.phase("prepare"):
            if self._queries.vector_type:
                queries, groups = arrange_vectors(self._queries)
            else:
                weights = weights_for(self._queries, self._measure)
                queries, groups = arrange_tokens(
                    self._queries, weights, segment.rank(self._queries.keys), self.context
                )
        found = (
            self._join(segment, queries) if access.kind == "none" else self._probe(segment, access, queries)
        )
        with segment.pages.staying_mapped(self._mapping_capacity):
            for pairs in found:
                if len(pairs.left):
                    yield from self._expand(pairs, groups, segment)

    def _probe(self, segment: Segment, access: AccessPath, queries: Dataset) -> Iterator[ScoredPairs]:
        """Pairs of a distinct query and a distinct record, through the segment's lists or bands."""
        with self.context.phase("join"):
            candidates = self._proposer(segment, access, queries)

        def work(span: tuple[int, int]) -> Iterator[tuple[int, int, ScoredPairs]]:
            for found in candidates(slice(*span)):
                yield (
                    found.candidates,
                    len(found.pairs.left),
                    ScoredPairs.concatenate(self._verify(segment, queries, found.pairs)),
                )

        spans = split_by_work(queries.verifying_work + _WORK_PER_QUERY, _QUERY_WORK_PER_TASK)
        stream = self.context.stream if len(spans) > 1 else Context(1).stream
        for *counts, pairs in self.context.timed("join", stream(work, spans)):
            self._counts += counts
            yield pairs

    def _proposer(
        self, segment: Segment, access: AccessPath, queries: Dataset
    ) -> Callable[[slice], Iterator[CandidateBatch]]:
        if access.kind == "bands":
            bands, sketch_filter = access.method().banded(queries, self._index.measure, self.context)
            return lambda part: probe_bands(
                segment.pages, bands, sketch_filter.bits, sketch_filter.whole_limit, part
            )
        assert isinstance(queries, TokenSets)
        complete = self._measure.complete(queries)
        return lambda part: probe_tokens(
            segment.pages,
            self._index.measure,
            complete.take(np.arange(part.start, part.stop)),
            self._measure,
            np.zeros(segment.distinct, np.uint32),
            part.start,
        )

    def _verify(self, segment: Segment, queries: Dataset, pairs: Pairs) -> Iterator[ScoredPairs]:
        """The pairs are in order of their queries."""
        work = segment.work(pairs.right)
        if isinstance(self._measure, SetMeasure) and segment.vector_type is None:
            possible = self._measure.sizes_allow(queries.sizes[pairs.left], work)
            pairs, work = Pairs(pairs.left[possible], pairs.right[possible]), work[possible]
        for span in split_by_work(work, _FETCHED_PER_STEP):
            left, right = (column[slice(*span)] for column in pairs)
            own = queries.take(np.arange(left[0], left[-1] + 1))
            records, places = distinct_numbers(right, segment.distinct)
            verify = self._measure.verifier(segment.beside(own, records))
            ones, others, scores = verify(Pairs(left - left[0], places + np.uint32(own.records)))
            yield ScoredPairs(ones + left[0], records[others - own.records], scores)

    def _join(self, segment: Segment, queries: Dataset) -> Iterator[ScoredPairs]:
        """The same by exact joins with as many records at a time as fit."""
        assert self.context.memory is not None
        capacity = (self.context.memory - OVERHEAD) / 2 - 2 * queries.nbytes
        self.context.check_memory(4 * queries.nbytes, "the queries")
        if isinstance(queries, TokenSets):
            queries.keys[queries.singleton_tokens :] = segment.pages.between("keys")
        per_record = join_bytes(1, segment.entries / segment.distinct, 0, True)
        step = int(max(min(capacity / per_record, _MAX_JOINED * segment.distinct / segment.entries), 256))
        for start in range(0, segment.distinct, step):
            with self.context.phase("prepare"):
                records = np.arange(start, min(start + step, segment.distinct))
                dataset = segment.beside(queries, records)
                dataset = self._measure.complete(dataset) if isinstance(dataset, TokenSets) else dataset
            searcher = Searcher(self.context)
            for left, right, scores in searcher.pairs(dataset, self._measure, Strategy(recall=1)):
                yield ScoredPairs(left, right - np.uint32(queries.records) + np.uint32(start), scores)
            self._counts += searcher.candidates, searcher.verified

    def _expand(self, pairs: ScoredPairs, groups: DuplicateGroups, segment: Segment) -> Iterator[ScoredPairs]:
        """To pairs of input records, the index's being numbered after the queries."""
        records, places = distinct_numbers(pairs.right, segment.distinct)
        queries, own = distinct_numbers(pairs.left, len(groups.offsets))
        theirs, sizes = segment.members(records), groups.offsets[queries + 1] - groups.offsets[queries]
        both = DuplicateGroups(
            np.concatenate(([0], np.cumsum(sizes), sizes.sum() + theirs.offsets[1:])),
            np.concatenate(
                (
                    groups.members[span_items(groups.offsets[queries], sizes)],
                    theirs.members + np.uint32(len(self._queries)),
                )
            ),
        )
        return expand(
            iter([ScoredPairs(own, places + np.uint32(len(queries)), pairs.scores)]), both, directed=True
        )


def _bounded(index: SavedIndex, settings: Settings) -> Settings:
    """The settings with the index's threshold, unless they have a stricter one."""
    name = "radius" if index.measure.score == "distance" else "threshold"
    settings = settings if settings.has_bound else settings.replace(**{name: index.settings.get(name)})
    if settings.similarity().threshold < index.measure.threshold:
        raise OptionError(
            f"{index.name}: was made for a {name} of {spell(index.settings.get(name))}, and cannot serve "
            f"{spell(settings.get(name))}; keep to that, or make it again"
        )
    return settings


def _right_labels(index: SavedIndex, settings: Settings) -> Labels:
    labels = index.labels()
    if missing := [name for name in settings.reading.show if name not in index.header.options["show"]]:
        raise OptionError(f"{index.name}: does not keep the column {missing[0]!r}; make it again with --show")
    return Labels(labels.ids, {name: labels.shown.get(name, pa.nulls(0)) for name in settings.reading.show})


def _choose(segment: Segment, queries: int, recall: float, capacity: float) -> AccessPath:
    """The segment's own way, unless it promises too little, or there are so many queries that a join is quicker."""
    access = segment.access
    joining = (
        join_seconds(segment.distinct, segment.entries, segment.vector_type is not None, queries)
        + _PLANNING_SECONDS
    )
    probing = queries * access.seconds * (1 if segment.pages.size <= capacity else _REMAPPING_FACTOR)
    return _JOINED if access.guaranteed_recall < recall - 1e-12 or joining < probing else access
