"""Queries in memory against the records of an index: the store of `query`."""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from lshjoin.data.collect import collect
from lshjoin.data.model import Labels
from lshjoin.errors import OptionError
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context
from lshjoin.runtime.memory import OVERHEAD, default_budget
from lshjoin.stores.base import RecordStore
from lshjoin.stores.index.saved import SavedIndex


class IndexStore(RecordStore):
    """The queries are the left side, and are held in memory. Of the index, only what they lead to is read."""

    def __init__(self, index: SavedIndex, sources: Sequence[Source], spec: JobSpec, context: Context) -> None:
        self.index, measure, shown = index, index.header.measure(spec.bound()), _shown_labels(index, spec)
        memory = spec.memory or default_budget()
        context.keep_within(memory)
        self.mapping_capacity = (memory - OVERHEAD) / 4  # the bytes of the file that may stay mapped
        index.limit_mapping(self.mapping_capacity, context.threads)
        with context.phase("read"):
            source, record_type = index.read(sources, spec, context), index.record_type()
            batches = (record_type.conform(batch, measure, index.name) for _, batch in source.batches())
            self.queries = collect([batches], context)
        read = source.stats
        labels, digests = (self.queries.left_labels, shown), [*read.digests, *index.header.fingerprint]
        stats = replace(
            read,
            measure=measure,
            records=read.records + index.records,
            right_start=read.records,
            labels=labels,
            digests=digests,
            compared=[*read.compared, index.input_schema.description],
        )
        super().__init__(stats, Executor(context))


def _shown_labels(index: SavedIndex, spec: JobSpec) -> Labels:
    labels = index.labels()
    if missing := [name for name in spec.show if name not in index.header.options["show"]]:
        raise OptionError(f"{index.name}: does not keep the column {missing[0]!r}; make it again with --show")
    return Labels(labels.ids, {name: labels.shown.get(name, pa.nulls(0)) for name in spec.show})
