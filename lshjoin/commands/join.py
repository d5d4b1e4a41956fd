"""`join`: every pair of records that reaches the threshold, or each record's best."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from lshjoin.commands.finding import given_pairs, with_promise, with_records
from lshjoin.data.pairs import ScoredPairs
from lshjoin.data.sorting import sort_pairs
from lshjoin.engine.exit import record_pairs
from lshjoin.engine.one_to_one import one_to_one
from lshjoin.engine.partition import Goal
from lshjoin.engine.search import search
from lshjoin.execution.executor import PairStream
from lshjoin.io.files import Source
from lshjoin.io.output.columns import PairColumns
from lshjoin.io.output.writers import write_rows
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.sketches.base import HASH_VERSION
from lshjoin.stage_files.header import Header, certificate_of, stored_header
from lshjoin.storage.location import Location
from lshjoin.stores.base import InputStore, RecordStore

if TYPE_CHECKING:
    from lshjoin.reviewing.page import Review

_MANY_PAIRS = 10**9


class JoinResult:
    """A planned join. Its guarantee is known at once, and its rows can be read one time."""

    def __init__(
        self,
        store: RecordStore,
        found: PairStream,
        spec: JobSpec,
        hash_version: int = HASH_VERSION,
        review: "Review | None" = None,
    ) -> None:
        """A `review` sees each batch of pairs, and is written to `spec.review` after the last."""
        self._review, self.shown_columns = review, spec.shown_columns()
        self.stats, self._found, self._spec = store.stats.with_duplicates(found.duplicates), found, spec
        self._executor, self._hash_version, self._pairs = store.executor, hash_version, 0
        measure, further = self.stats.measure, None
        if spec.fields and isinstance(store, InputStore):  # Only fields have scores of their own.
            from lshjoin.engine.field_scores import field_scores

            further = functools.partial(field_scores, store.fetcher(), measure, store.executor.context)
        self.columns = PairColumns(
            *self.stats.labels, self.stats.right_start, measure.score_column, further, self.shown_columns
        )

    def rows(self) -> Iterator[pa.RecordBatch]:
        """The output's rows, as they are found."""
        pairs, context = self._record_pairs(), self._executor.context
        for batch in sort_pairs(pairs, context) if self._spec.sort else pairs:
            self._pairs += len(batch.left)
            if self._review:
                self._review.add(batch)
            yield from self.columns.batches(batch)
        if self._review and self._spec.review:
            self._review.write(self._spec.review)

    def _record_pairs(self) -> Iterable[ScoredPairs]:
        measure, is_self_join = self.stats.measure, self.stats.right_start is None
        directed = measure.directed or bool(self._spec.top_k)
        if self._spec.one_to_one:
            records, context = self.stats.records, self._executor.context
            return one_to_one(self._found, measure, is_self_join, directed, records, context)
        duplicates = self._found.duplicates if is_self_join else None
        if duplicates and (identical := duplicates.count_pairs(measure.directed)) > _MANY_PAIRS:
            self._executor.context.warn(
                f"identical records alone make {identical:,} pairs; `lshjoin dedup` groups them instead"
            )
        return record_pairs(self._found, measure, is_self_join, directed)

    def report(self) -> Report:
        """What was read, planned and found so far."""
        counts = {"pairs": self._pairs} | ({"one_to_one": True} if self._spec.one_to_one else {})
        return self.stats.report() | counts | self._found.report() | self._executor.report()

    def header(self) -> Header:
        """The header of the file of pairs."""
        report = self.report()
        decided = {name: report.get(name) for name in ("measure", "method", "seed", "top_k")}
        options = self._spec.to_store(**decided)
        options |= certificate_of(report) | ({"one_to_one": True} if self._spec.one_to_one else {})
        recall, parameters = report["guaranteed_recall"], report["parameters"]
        return Header("pairs", options, self.stats.digests, recall, parameters, self._hash_version)

    def write(self, path: Location | None) -> None:
        """Write the rows to a file, or to standard output."""
        context = self._executor.context
        with context.phase("write"):
            write_rows(self.rows(), self.columns.schema, path, self.header().metadata(), context)


def open_join(
    left: Sequence[Source],
    right: Sequence[Source],
    spec: JobSpec,
    context: Context,
    with_digests: bool = False,
) -> contextlib.AbstractContextManager[JoinResult]:
    """Read the sides and plan their join. Its rows can be read until the block ends."""
    given, spec = given_pairs(spec, context)
    spec.bound(required=True)

    def job(store: InputStore, goal: Goal) -> JoinResult:
        header = stored_header(goal.given) if given else None
        version, review = header.hash_version if header else HASH_VERSION, None
        if spec.review:
            from lshjoin.reviewing.page import Review

            review = Review(store, store.input.spec)
        found = with_promise(search(store, goal), spec, context)
        return JoinResult(store, found, store.input.spec, version, review)

    goal = Goal(spec, spec.top_k)
    return with_records("join", [left, right, given], spec, goal, context, job, with_digests)
