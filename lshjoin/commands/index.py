"""`index`: build an index, or add to one."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from lshjoin.errors import OptionError
from lshjoin.io.files import Source
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.memory import OVERHEAD, default_budget
from lshjoin.stored.header import UNKNOWN, Header
from lshjoin.stores.index.file import IndexFile, appending, commit, creating, reclaim_space, sole_writer
from lshjoin.stores.index.pages import write_pages
from lshjoin.stores.index.saved import SavedIndex, source_format
from lshjoin.stores.index.table import key_table
from lshjoin.stores.index.writer import SegmentWriter
from lshjoin.stores.opening import open_sources
from lshjoin.stores.sources import refuse_fields, warn_of_unused_weights

_MAX_SEGMENT_BYTES = 4 << 30  # of memory, while one is built


def build_index(sources: Sequence[Source], spec: JobSpec, path: Path, context: Context) -> Report:
    """Build an index of `sources` at `path`, and return the run's report."""
    refuse_fields(spec, "an index")
    spec.bound(required=True)
    if path.exists() and not path.is_file():
        raise OptionError(f"{path}: an index must be a regular file; choose another name")
    capacity = _take_budget(spec, context)
    warn_of_unused_weights(spec, context)
    with sole_writer(path, context), creating(path) as file, open_sources([sources], spec, context) as store:
        writer = SegmentWriter(file, path, store.measure, spec, capacity, context)
        writer.write(batch for _, batch in store.batches())
        options = spec.to_store(measure=store.measure.name, recall=spec.recall, show=spec.show)
        counter, idf = store.counter, None
        details = {"source": source_format(sources, spec), "weighed_records": counter and counter.records}
        details |= store.schemas[0].to_json()
        with context.phase("write"):
            if counter:
                idf = write_pages(file, key_table("keys", counter.keys) | {"counts": counter.counts})
            header = Header(
                "index", options, store.stats.digests, writer.guarantee(), details | writer.details()
            )
            commit(file, header, writer.entries, idf)
    return store.stats.report() | writer.report()


def add_to_index(sources: Sequence[Source], given: JobSpec, path: Path, context: Context) -> Report:
    """Append `sources` to the index at `path`, all or none, and return the run's report."""
    capacity = _take_budget(given, context)
    with sole_writer(path, context):
        index = SavedIndex(path)
        index.limit_mapping(capacity / 8)
        spec = _spec_for_adding(index, sources, given)
        if index.header.guaranteed_recall != 1:
            index.header.warn_of_old_hashes(index.name, context)
        with appending(index.file) as file:
            store = index.read(sources, spec, context, adds=True)
            writer = SegmentWriter(file, path, index.measure, spec, capacity, context, index)
            writer.write(batch for _, batch in store.batches())
            # An older index keeps its version, since the added records are keyed and hashed as its own were.
            settled = {name: value for name, value in store.schemas[0].to_json().items() if value}
            settled |= {name: value for name, value in index.input_schema.to_json().items() if value}
            details = index.header.details | settled | writer.details()
            header = replace(
                index.header, fingerprint=[UNKNOWN], guaranteed_recall=writer.guarantee(), details=details
            )
            if store.stats.records:
                with context.phase("write"):
                    commit(file, header, writer.entries, index.file.idf)
        # The addition stands, even with no room for a copy.
        with context.phase("write"), contextlib.suppress(OSError):
            reclaim_space(IndexFile(path))
    return store.stats.report() | writer.report()


def _spec_for_adding(index: SavedIndex, sources: Sequence[Source], given: JobSpec) -> JobSpec:
    options = index.header.options
    spec = index.spec_for(sources, given).inherit(
        {name: options.get(name) for name in ("threshold", "radius")}, index.name
    )
    if "recall" in given.given and given.recall != index.spec.recall:
        raise OptionError(
            f"{index.name}: was made with --recall {index.spec.recall:g}; leave the option out, or make it again"
        )
    if given.show not in ((), tuple(options["show"])):
        raise OptionError(
            f"{index.name}: keeps other columns than --show names; leave the option out, or make it again"
        )
    spec = spec.replace(recall=index.spec.recall, show=options["show"])
    spec.bound()
    return spec


def _take_budget(spec: JobSpec, context: Context) -> float:
    """Keep the run within its budget, and return the memory for one segment."""
    memory = spec.memory or default_budget()
    context.keep_within(memory)
    return min(memory - OVERHEAD, _MAX_SEGMENT_BYTES)
