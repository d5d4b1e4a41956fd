"""`index`: build an index, add to one, remove from it, or compact it."""

from collections.abc import Sequence
from dataclasses import replace

from lshjoin.errors import InputError, OptionError
from lshjoin.io.files import Source
from lshjoin.methods.hashing.filters import Filters
from lshjoin.options.choices import INDEX_METHODS
from lshjoin.options.spec import JobSpec
from lshjoin.options.wording import spell
from lshjoin.planning.planner import allowed_methods
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.memory import OVERHEAD, default_budget
from lshjoin.stage_files.header import UNKNOWN, Header
from lshjoin.storage.location import Location
from lshjoin.stores.index.file import NUMBERED, appending, commit, creating, reclaim_space, sole_writer
from lshjoin.stores.index.key_table import key_table
from lshjoin.stores.index.pages import write_pages
from lshjoin.stores.index.removal import IdList, find_records
from lshjoin.stores.index.saved import STRATEGY, SavedIndex, source_format
from lshjoin.stores.index.writer import SegmentWriter
from lshjoin.stores.input import InputRequest
from lshjoin.stores.opening import open_sources
from lshjoin.stores.source_store import refuse_fields, warn_of_unused_weights

_MAX_SEGMENT_BYTES = 4 << 30  # A segment may take this much memory while it is built.
_GUESSED = "measure_is_guessed"  # The header has this key if neither -m nor any content chose the measure.


def build_index(sources: Sequence[Source], spec: JobSpec, path: Location, context: Context) -> Report:
    """Build an index of `sources` at `path`, and return the run's report."""
    refuse_fields(spec, "an index")
    if spec.method not in INDEX_METHODS:
        raise OptionError(f"an index cannot store --method {spec.method}; use {' or '.join(INDEX_METHODS)}")
    spec.bound(required=True)
    if path.exists() and not path.stamp():
        raise OptionError(f"{path}: an index must be a regular file; choose another name")
    capacity = _take_budget(spec, context)
    warn_of_unused_weights(spec, context)
    with (
        sole_writer(path, context),
        creating(path) as file,
        open_sources(InputRequest([sources], spec), context) as store,
    ):
        kinds = store.measure.kinds
        allowed_methods("tokens" if "tokens" in kinds else min(kinds), store.measure, spec)
        counter, idf = store.counter, None
        if counter:
            # The counts stay in memory. A quarter of their size served only for growing, and so is free again.
            capacity = max(capacity - counter.size, capacity / 4)
        writer = SegmentWriter(file, path, store.measure, spec, capacity, context)
        writer.write(batch for _, batch in store.batches())
        options = spec.to_store(measure=store.measure.name, recall=spec.recall, show=spec.show)
        tradeoff = spec.tradeoff or 0.0 if spec.forced_method == Filters.name else None
        options |= {"method": spec.forced_method, "tradeoff": tradeoff} if spec.forced_method else {}
        details = {"source": source_format(sources, spec), "weighed_records": counter and counter.records}
        details |= store.input.schemas[0].to_json()
        is_empty = store.stats.empty == store.stats.records
        if spec.measure is None and store.measure.name == "jaccard" and is_empty:
            details[_GUESSED] = True
        with context.phase("write"):
            if counter:
                idf = write_pages(file, key_table("keys", counter.keys) | {"counts": counter.counts})
            header = Header(
                "index", options, store.stats.digests, writer.guarantee(), details | writer.details()
            )
            commit(file, header, writer.entries, idf)
    return store.stats.report() | writer.report()


def change_index(
    path: Location,
    given: JobSpec,
    context: Context,
    sources: Sequence[Source] = (),
    ids: IdList | None = None,
) -> Report:
    """Remove `ids` from the index at `path`, and then append `sources` or compact it. It does all or nothing."""
    if given.compact and sources:
        raise OptionError("--compact does not go with --add; add first, and then compact")
    if given.compact and not path.is_replaceable():
        raise OptionError(
            f"{path}: the file behind a descriptor cannot be replaced; give the index's own name"
        )
    capacity = _take_budget(given, context)
    with sole_writer(path, context):
        index = SavedIndex.open(path).mapping_at_most(capacity / 8)
        spec = _spec_for_changing(index, sources, given)
        if (sources or given.compact) and index.header.guaranteed_recall != 1:
            index.header.warn_of_old_hashes(index.name, context)
        offsets = find_records(index, ids) if ids else []
        report: Report = {"removed_records": sum(map(len, offsets))} if ids else {}
        with creating(path) if given.compact else appending(index.file) as file:
            writer = SegmentWriter(file, path, index.measure, spec, capacity, context, index)
            details, idf = index.header.details, index.file.idf
            if given.compact:
                writer.compact(offsets)
                idf = idf and index.file.copy_pages(idf, file)
            else:
                writer.remove(offsets)
            if sources:
                store = index.read(sources, spec, context, adds=True)
                if details.get(_GUESSED) and store.input.carries_weights and not index.has_content:
                    raise InputError(
                        f"{index.name}: was made from no content and without -m, so it compares sets, but these "
                        "records have weights; make it again with -m cosine, or with -m jaccard to ignore them"
                    )
                writer.write(batch for _, batch in store.batches())
                writer.rewrite_emptied()
                # An older index keeps its version, since the added records are keyed and hashed as its own were.
                for schema in (store.input.schemas[0], index.input_schema):
                    details = details | {name: value for name, value in schema.to_json().items() if value}
                report |= store.stats.report()
            header = replace(
                index.header, guaranteed_recall=writer.guarantee(), details=details | writer.details()
            )
            if is_changed := report.get("records") or report.get("removed_records"):
                header = replace(header, fingerprint=[UNKNOWN])
            if is_changed or given.compact or writer.entries != index.file.segments:
                with context.phase("write"):
                    commit(file, header, writer.entries, idf)
            facts: Report = {"measure": index.measure.name, **index.measure.reported_bound()}
            report = facts | report | writer.report()
        if not given.compact:
            with context.phase("write"):
                reclaim_space(path)
        elif idf and NUMBERED in header.details:
            context.warn(
                f"{index.name}: its frozen tf-idf weights still count the hashed tokens of removed records; "
                "make the index again to forget those too"
            )
    return report


def _spec_for_changing(index: SavedIndex, sources: Sequence[Source], given: JobSpec) -> JobSpec:
    """The options for new segments: those of the index, which `given` must not contradict."""
    options = index.header.options
    spec = index.spec_for(sources, given) if sources else index.inheriting(given)
    spec = spec.inherit({name: options.get(name) for name in ("threshold", "radius")}, index.name)
    for name in STRATEGY:
        if name in given.given and getattr(given, name) != (stored := getattr(index.spec, name)):
            value = spell(stored).removesuffix(".0")
            made = f"without --{name}" if stored is None else f"with --{name} {value}"
            raise OptionError(f"{index.name}: was made {made}; leave the option out, or make it again")
    if given.show not in ((), tuple(options["show"])):
        raise OptionError(
            f"{index.name}: keeps other columns than --show names; leave the option out, or make it again"
        )
    spec = spec.replace(show=options["show"], **{name: getattr(index.spec, name) for name in STRATEGY})
    spec.bound()
    return spec


def _take_budget(spec: JobSpec, context: Context) -> float:
    """Keep the run within its budget, and return the memory for one segment."""
    memory = spec.memory or default_budget()
    context.keep_within(memory)
    return min(memory - OVERHEAD, _MAX_SEGMENT_BYTES)
