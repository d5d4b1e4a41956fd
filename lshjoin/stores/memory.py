"""Records in memory: the store of one partition."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from lshjoin.data.collect import collect
from lshjoin.data.digest import content_digests
from lshjoin.data.model import Records, SourceLocations
from lshjoin.execution.executor import Executor
from lshjoin.io.doubts import judge_surveys
from lshjoin.measures.base import Measure
from lshjoin.options.spec import JobSpec
from lshjoin.stores.base import InputStats, InputStore
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.sources import Sides, choose_measure, read_side, side_schemas, warn_of_skipped


class MemoryStore(InputStore):
    """Both sides of a job, prepared for a search."""

    @classmethod
    def read(cls, sides: Sides, spec: JobSpec, executor: Executor, with_digests: bool = False) -> Self:
        """Read the sides. It stops with a `TooLargeError` as soon as a join of them would pass the budget."""
        context, schemas = executor.context, side_schemas(spec, len(sides))
        with context.phase("read"):
            batches = [
                read_side(side, schema, spec, context) for side, schema in zip(sides, schemas, strict=True)
            ]
            records = collect(batches, context, choose_measure(spec, False).reads_weights)
        warn_of_skipped(records.skipped, context)
        judge_surveys(schemas, context)
        with context.phase("prepare"):
            digests = content_digests(records) if with_digests else []
        store = cls(records, choose_measure(spec, records.carries_weights), executor, digests)
        store.stats = replace(store.stats, compared=[schema.description for schema in schemas])
        return store

    def __init__(self, records: Records, measure: Measure, executor: Executor, digests: list[str]) -> None:
        self.prepared = prepared = prepare(records, measure, executor.context)
        stats = InputStats(
            prepared.measure,
            len(records),
            records.right_start,
            (records.left_labels, records.right_labels),
            digests,
            empty=len(records) - len(prepared.groups.members),
            skipped=records.skipped,
            distinct=prepared.dataset.records,
        )
        super().__init__(stats, executor)
        self._locations = records.locations

    def whole(self, bytes_per_record: float = 0) -> PreparedRecords:
        return self.prepared

    def fetcher(self) -> PreparedRecords:
        return self.prepared

    def locations(self) -> Sequence[SourceLocations]:
        return self._locations
