"""Records in memory: the store of one partition."""

import functools
from collections.abc import Sequence
from typing import Self

from lshjoin.data.collect import Records, collect, label_bytes
from lshjoin.data.dense import vector_type_of
from lshjoin.data.digest import ContentDigest
from lshjoin.data.model import SourceLocations
from lshjoin.execution.executor import Executor
from lshjoin.io.doubts import judge_surveys
from lshjoin.measures.choice import choose_measure
from lshjoin.runtime.memory import default_budget, release_memory
from lshjoin.stores.base import InputStats, InputStore
from lshjoin.stores.footprint import holding_bytes
from lshjoin.stores.input import InputRequest, ResolvedInput
from lshjoin.stores.prepared import PreparedRecords, prepare
from lshjoin.stores.source_store import warn_of_skipped


class MemoryStore(InputStore):
    """Both sides of a job, prepared for a search."""

    @classmethod
    def read(cls, request: InputRequest, executor: Executor, with_digests: bool = False) -> Self:
        """Read the sides. It stops with a `TooLargeError` as soon as holding them would pass the budget."""
        context, schemas = executor.context, request.new_schemas()
        with context.phase("read"):
            digests = [ContentDigest() for _ in schemas if with_digests]
            batches = [request.read_side(side, schema, context) for side, schema in enumerate(schemas)]
            if with_digests:
                batches = [
                    digest.passing(side, context) for digest, side in zip(digests, batches, strict=True)
                ]
            # Unless the measure is named, it depends on whether any record turns out to carry weights.
            measure = functools.cache(functools.partial(choose_measure, request.spec))
            records = collect(
                batches,
                context,
                lambda extent: holding_bytes(measure(extent.carries_weights), extent),
                keeps_weights=request.spec.measure is None or measure(False).reads_weights,
            )
        context.held = sum(map(label_bytes, records.labels)) // 3  # The rest served to join and check them.
        warn_of_skipped(records.content.skipped, context)
        judge_surveys(schemas, context)
        input = request.resolved(schemas, records.content.carries_weights, vector_type_of(records.content))
        return cls(input, records, executor, [digest.hex() for digest in digests])

    def __init__(
        self, input: ResolvedInput, records: Records, executor: Executor, digests: list[str]
    ) -> None:
        self.prepared = prepared = prepare(records, input.measure, executor.context)
        stats = InputStats(
            prepared.measure,
            len(records),
            records.right_start,
            records.labels,
            digests,
            empty=len(records) - len(prepared.groups.members),
            skipped=records.content.skipped,
            distinct=prepared.dataset.records,
            compared=input.compared,
        )
        super().__init__(input, stats, executor)
        self._locations = records.locations

    def whole(self, bytes_per_record: float = 0) -> PreparedRecords:
        return self.prepared

    def fetcher(self) -> PreparedRecords:
        return self.prepared

    def locations(self) -> Sequence[SourceLocations]:
        return self._locations

    def release(self) -> None:
        del self.prepared
        release_memory(self.executor.context.memory or default_budget())
