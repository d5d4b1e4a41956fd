"""Records in memory: the store of one partition."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from lshjoin.data.collect import Records, collect
from lshjoin.data.digest import ContentDigest
from lshjoin.data.model import SourceLocations
from lshjoin.execution.executor import Executor
from lshjoin.io.doubts import judge_surveys
from lshjoin.measures.base import Measure
from lshjoin.measures.choice import choose_measure
from lshjoin.options.spec import JobSpec
from lshjoin.stores.base import InputStats, InputStore
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.sources import Sides, read_side, side_schemas, warn_of_skipped


class MemoryStore(InputStore):
    """Both sides of a job, prepared for a search."""

    @classmethod
    def read(cls, sides: Sides, spec: JobSpec, executor: Executor, with_digests: bool = False) -> Self:
        """Read the sides. It stops with a `TooLargeError` as soon as a join of them would pass the budget."""
        context, schemas = executor.context, side_schemas(spec, len(sides))
        with context.phase("read"):
            digests = [ContentDigest() for _ in sides]
            batches = [
                read_side(side, schema, spec, context) for side, schema in zip(sides, schemas, strict=True)
            ]
            if with_digests:
                batches = list(map(ContentDigest.passing, digests, batches))
            records = collect(batches, context, choose_measure(spec, False).reads_weights)
        warn_of_skipped(records.content.skipped, context)
        judge_surveys(schemas, context)
        measure = choose_measure(spec, records.content.carries_weights)
        store = cls(records, measure, executor, [digest.hex() for digest in digests if with_digests])
        store.stats = replace(store.stats, compared=[schema.description for schema in schemas])
        return store

    def __init__(self, records: Records, measure: Measure, executor: Executor, digests: list[str]) -> None:
        self.prepared = prepared = prepare(records, measure, executor.context)
        stats = InputStats(
            prepared.measure,
            len(records),
            records.right_start,
            records.labels,
            digests,
            empty=len(records) - len(prepared.groups.members),
            skipped=records.content.skipped,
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
