"""`query`: the join of some records with those of an index, a chunk of them at a time."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lshjoin.commands.join import JoinResult
from lshjoin.data.model import MAX_RECORDS
from lshjoin.data.pairs import ScoredPairs, gathered
from lshjoin.engine.one_to_one import one_to_one
from lshjoin.engine.partition import Goal, combined
from lshjoin.engine.search import search
from lshjoin.errors import OptionError
from lshjoin.execution.durable import SavedPairs
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.execution.workdir import reporting_failure
from lshjoin.io.files import Source
from lshjoin.options.spec import JobSpec
from lshjoin.options.wording import spell
from lshjoin.runtime.context import Context, Report
from lshjoin.stores.base import RecordStore
from lshjoin.stores.index.queries import Queries
from lshjoin.stores.index.saved import SavedIndex


def query_spec(index: SavedIndex, sources: Sequence[Source], given: JobSpec) -> JobSpec:
    """The options of a query, with the index's own bound or a stricter one."""
    spec, name = index.spec_for(sources, given), "radius" if index.measure.is_distance else "threshold"
    stored = getattr(index.spec, name)
    spec = spec.with_defaults(recall=index.spec.recall, **({} if spec.has_bound else {name: stored}))
    made = f"{index.name}: was made for a {name} of {spell(stored)}"
    if (spec.bound() > 0) == index.measure.is_distance:  # An edit measure takes either -t or --radius.
        flag = "--radius" if index.measure.is_distance else "-t"
        raise OptionError(f"{made}; give {flag}, or make it again")
    if spec.bound() < index.measure.threshold:
        asked = spell(getattr(spec, name))
        raise OptionError(f"{made}, and cannot serve {asked}; keep to that, or make it again")
    return spec.with_sides_named(index.header.options["show"])


@contextlib.contextmanager
def open_query(
    index: SavedIndex, sources: Sequence[Source], given: JobSpec, context: Context, streams: bool = False
) -> Iterator[JoinResult]:
    """Start the join of `sources` with the index. Its rows can be read until the block ends.

    Pass `streams` if the output needs no header. Rows may then come before the last queries have been read.
    """
    spec = query_spec(index, sources, given)
    with contextlib.ExitStack() as stack:
        queries = Queries(index, sources, spec, context, stack)
        found = _search_chunks(queries, Goal(spec, spec.top_k))
        # The type of an id can depend on the last query, and so can a matching.
        is_open = streams and not (queries.is_one_chunk or queries.has_labels or spec.one_to_one)
        if not (is_open or queries.is_one_chunk):
            with reporting_failure(queries.folder.parent):
                found = found._replace(pairs=SavedPairs.write(Path(queries.folder.path), found.pairs))
        stats = replace(queries.stats, right_start=MAX_RECORDS) if is_open else queries.stats
        store = RecordStore(queries.input, stats, Executor(context))
        yield _QueryResult(queries, store, found, spec, index.header.hash_version)


def _search_chunks(queries: Queries, goal: Goal) -> PairStream:
    """The pairs of all chunks, with each side numbered from 0. The first chunk is planned at once."""
    chunks, reports = queries.chunks(), list[PairStream]()
    first = next(chunks)
    waiting = [(len(first.queries), search(first, goal))]
    del first

    def pairs() -> Iterator[ScoredPairs]:
        done = 0
        while waiting:
            count, found = waiting[0]
            for left, right, scores in gathered(found.pairs):
                yield ScoredPairs(left + np.uint32(done), right - np.uint32(count), scores)
            reports.append(PairStream((), found.report().copy))
            done += count
            del waiting[0], found
            waiting.extend((len(store.queries), search(store, goal)) for store in itertools.islice(chunks, 1))

    return PairStream(pairs(), lambda: combined([*reports, *(found for _, found in waiting)]).report())


class _QueryResult(JoinResult):
    """The result of a query. The search has already listed the pairs of copies, so they need no expanding."""

    def __init__(
        self, queries: Queries, store: RecordStore, found: PairStream, spec: JobSpec, hash_version: int
    ) -> None:
        super().__init__(store, found, spec, hash_version)
        self._queries = queries

    def _record_pairs(self) -> Iterable[ScoredPairs]:
        shift = np.uint32(self.stats.left_records)
        pairs = (ScoredPairs(left, right + shift, scores) for left, right, scores in self._found.pairs)
        if not self._spec.one_to_one:
            return pairs
        measure, records = self.stats.measure, self.stats.records
        return one_to_one(PairStream(pairs, dict), measure, False, True, records, self._executor.context)

    def report(self) -> Report:
        return super().report() | self._queries.stats.report()
