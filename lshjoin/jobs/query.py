"""Joining records against an index, a segment at a time."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from lshjoin.candidates.base import Proposal
from lshjoin.errors import OptionError
from lshjoin.index.access import Access, join_seconds, probe_bands, probe_tokens
from lshjoin.index.saved import SavedIndex
from lshjoin.index.segment import Segment, weights_for
from lshjoin.jobs.join import PairSource
from lshjoin.jobs.prepare import Overview
from lshjoin.jobs.search import Searcher
from lshjoin.measures.overlap import SetMeasure
from lshjoin.options import Strategy
from lshjoin.pairs import Pairs, ScoredPairs, distinct_numbers, gathered
from lshjoin.records.batch import Batch, span_items
from lshjoin.records.collect import collect
from lshjoin.records.duplicates import Groups
from lshjoin.records.fingerprint import Fingerprint
from lshjoin.records.layout import Layout, arrange
from lshjoin.records.model import Labels
from lshjoin.records.points import Arranged, arrange_points
from lshjoin.records.read import Source, stream_batches, warn_of_skipped
from lshjoin.results.best import best_of
from lshjoin.results.expand import expand
from lshjoin.results.sorting import sort_pairs
from lshjoin.runtime.memory import OVERHEAD, default_budget, join_bytes
from lshjoin.runtime.run import Run
from lshjoin.runtime.threads import split_by_work
from lshjoin.settings import Settings, spell

_QUERY_WORK_PER_TASK = 1 << 17  # in tokens
_WORK_PER_QUERY = 32
_FETCHED_PER_STEP = 1 << 19  # tokens or words
_MOST_JOINED = 1 << 25
_PLANNING_SECONDS = 0.01
_REMAPPING_FACTOR = 3  # how much slower probing is when each page that it touches must be given back
_JOINED = Access("none")


class Query(PairSource):
    """The queries are held in memory; of the index, only what they lead to is read."""

    def __init__(self, index: SavedIndex, sources: Sequence[Source], given: Settings, run: Run) -> None:
        self.settings = settings = _bounded(index, index.settings_for(sources, given))
        self._index, self._measure, self._top_k = index, index.measure_at(settings), settings.get("top_k")
        shown = _right_labels(index, settings)
        memory = settings.memory or default_budget()
        run.keep_within(memory)
        self._mapping_room = (memory - OVERHEAD) / 4
        index.limit_mapping(self._mapping_room, run.threads)
        fingerprint = Fingerprint()

        def batches() -> Iterator[Batch]:
            for batch in stream_batches(sources, settings.reading, run):
                fingerprint.add(batch)
                yield batch

        with run.phase("read"):
            self._queries = queries = collect([index.fitting(batches(), self._measure, run)], run)
        warn_of_skipped(queries.skipped, run)
        empty = int(np.count_nonzero(np.diff(queries.offsets) == 0))
        labels, fingerprints = (queries.left_labels, shown), [fingerprint.hex(), *index.header.fingerprint]
        super().__init__(
            Overview(
                self._measure,
                len(queries) + index.records,
                len(queries),
                empty,
                queries.skipped,
                None,
                labels,
                fingerprints,
            ),
            run,
        )
        recall = settings.strategy(index.header.options["recall"]).recall
        self._plans = [
            (segment, _choose(segment, len(queries), recall, self._mapping_room))
            for segment in index.segments
            if segment.distinct and empty < len(queries)
        ]
        if any(access.guaranteed_recall < 1 for _, access in self._plans):
            index.header.warn_of_old_hashes(index.name, run)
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
        return sort_pairs(pairs, self.run) if sort else pairs

    def _search(self, segment: Segment, access: Access) -> Iterator[ScoredPairs]:
        queries: Arranged
        with self.run.phase("prepare"):
            if self._queries.form:
                queries, groups = arrange_points(self._queries)
            else:
                weights = weights_for(self._queries, self._measure)
                queries, groups = arrange(self._queries, weights, segment.rank(self._queries.keys), self.run)
        found = (
            self._join(segment, queries) if access.kind == "none" else self._probe(segment, access, queries)
        )
        with segment.pages.staying_mapped(self._mapping_room):
            for pairs in found:
                if len(pairs.left):
                    yield from self._expand(pairs, groups, segment)

    def _probe(self, segment: Segment, access: Access, queries: Arranged) -> Iterator[ScoredPairs]:
        """Pairs of a distinct query and a distinct record, through the segment's lists or bands."""
        with self.run.phase("join"):
            propose = self._proposer(segment, access, queries)

        def work(span: tuple[int, int]) -> Iterator[tuple[int, int, ScoredPairs]]:
            for found in propose(slice(*span)):
                yield (
                    found.candidates,
                    len(found.pairs.left),
                    ScoredPairs.concatenate(self._verify(segment, queries, found.pairs)),
                )

        spans = split_by_work(queries.verifying_work + _WORK_PER_QUERY, _QUERY_WORK_PER_TASK)
        stream = self.run.stream if len(spans) > 1 else Run(1).stream
        for *counts, pairs in self.run.timed("join", stream(work, spans)):
            self._counts += counts
            yield pairs

    def _proposer(
        self, segment: Segment, access: Access, queries: Arranged
    ) -> Callable[[slice], Iterator[Proposal]]:
        if access.kind == "bands":
            bands, screen = access.method().banded(queries, self._index.measure, self.run)
            return lambda part: probe_bands(segment.pages, bands, screen.bits, screen.whole_limit, part)
        assert isinstance(queries, Layout)
        complete = self._measure.complete(queries)
        return lambda part: probe_tokens(
            segment.pages,
            self._index.measure,
            complete.take(np.arange(part.start, part.stop)),
            self._measure,
            np.zeros(segment.distinct, np.uint32),
            part.start,
        )

    def _verify(self, segment: Segment, queries: Arranged, pairs: Pairs) -> Iterator[ScoredPairs]:
        """The pairs are in order of their queries."""
        work = segment.work(pairs.right)
        if isinstance(self._measure, SetMeasure) and segment.form is None:
            possible = self._measure.sizes_allow(queries.sizes[pairs.left], work)
            pairs, work = Pairs(pairs.left[possible], pairs.right[possible]), work[possible]
        for span in split_by_work(work, _FETCHED_PER_STEP):
            left, right = (column[slice(*span)] for column in pairs)
            own = queries.take(np.arange(left[0], left[-1] + 1))
            records, places = distinct_numbers(right, segment.distinct)
            verify = self._measure.verifier(segment.beside(own, records))
            ones, others, scores = verify(Pairs(left - left[0], places + np.uint32(own.records)))
            yield ScoredPairs(ones + left[0], records[others - own.records], scores)

    def _join(self, segment: Segment, queries: Arranged) -> Iterator[ScoredPairs]:
        """The same by exact joins with as many records at a time as fit."""
        assert self.run.memory is not None
        room = (self.run.memory - OVERHEAD) / 2 - 2 * queries.nbytes
        self.run.check_memory(4 * queries.nbytes, "the queries")
        if isinstance(queries, Layout):
            queries.keys[queries.lone :] = segment.pages.between("keys")
        per_record = join_bytes(1, segment.entries / segment.distinct, 0, True)
        step = int(max(min(room / per_record, _MOST_JOINED * segment.distinct / segment.entries), 256))
        for start in range(0, segment.distinct, step):
            with self.run.phase("prepare"):
                records = np.arange(start, min(start + step, segment.distinct))
                layout = segment.beside(queries, records)
                layout = self._measure.complete(layout) if isinstance(layout, Layout) else layout
            searcher = Searcher(self.run)
            for left, right, scores in searcher.pairs(layout, self._measure, Strategy(recall=1)):
                yield ScoredPairs(left, right - np.uint32(queries.records) + np.uint32(start), scores)
            self._counts += searcher.candidates, searcher.verified

    def _expand(self, pairs: ScoredPairs, groups: Groups, segment: Segment) -> Iterator[ScoredPairs]:
        """To pairs of input records, the index's being numbered after the queries."""
        records, places = distinct_numbers(pairs.right, segment.distinct)
        queries, own = distinct_numbers(pairs.left, len(groups.offsets))
        theirs, sizes = segment.members(records), groups.offsets[queries + 1] - groups.offsets[queries]
        both = Groups(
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


def _choose(segment: Segment, queries: int, recall: float, room: float) -> Access:
    """The segment's own way, unless it promises too little, or there are so many queries that a join is quicker."""
    access = segment.access
    joining = (
        join_seconds(segment.distinct, segment.entries, segment.form is not None, queries) + _PLANNING_SECONDS
    )
    probing = queries * access.seconds * (1 if segment.pages.size <= room else _REMAPPING_FACTOR)
    return _JOINED if access.guaranteed_recall < recall - 1e-12 or joining < probing else access
