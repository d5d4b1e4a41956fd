"""A saved index and some queries, as the two sides of a join."""

from dataclasses import replace

from lshjoin.data.collect import Records
from lshjoin.execution.executor import Executor
from lshjoin.runtime.memory import OVERHEAD
from lshjoin.stores.base import InputStats, RecordStore
from lshjoin.stores.index.saved import SavedIndex
from lshjoin.stores.input import ResolvedInput


def mapping_capacity(memory: int) -> float:
    """The bytes of an index that may stay mapped under this budget."""
    return (memory - OVERHEAD) / 4


class IndexStore(RecordStore):
    """The queries are the left side, and are held in memory. Only the index's pages that they need are read."""

    place = "index"

    def __init__(
        self, index: SavedIndex, input: ResolvedInput, queries: Records, stats: InputStats, executor: Executor
    ) -> None:
        assert executor.context.memory is not None
        self.index, self.queries = index, queries
        # Empty records have no partners, so a segment is searched only if both it and the queries have content.
        self.segments = [
            segment
            for segment in index.segments
            if segment.distinct and segment.records and queries.content.entries
        ]
        self.mapping_capacity = mapping_capacity(executor.context.memory)
        super().__init__(input, replace(stats, right_start=len(queries)), executor)
