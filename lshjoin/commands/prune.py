"""`prune`: candidates put to a sequential test, and perhaps scored, from sketches alone."""

import contextlib
from collections.abc import Iterator, Sequence

from lshjoin.engine.exit import record_pairs
from lshjoin.engine.pruner import Pruner, prune
from lshjoin.execution.budget import within_budget
from lshjoin.execution.executor import Executor, PairStream
from lshjoin.io.files import Source, rereadable
from lshjoin.io.output.columns import PairColumns
from lshjoin.measures.abilities import as_hashed
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.context import Context, Report
from lshjoin.stage_files.header import Header
from lshjoin.stage_files.pair_file import PairFile, write_stage
from lshjoin.stage_files.sketch_file import combined_header
from lshjoin.stores.base import InputStats
from lshjoin.stores.pair_runs import pairs_of_file
from lshjoin.stores.sketch_store import stored_sketches
from lshjoin.stores.source_store import refuse_fields


@contextlib.contextmanager
def write_survivors(
    source: Source, sketch_files: Sequence[Source], spec: JobSpec, context: Context
) -> Iterator[Report]:
    """Write the candidates of `source` that pass the test, and yield the run's report."""
    with rereadable([source]) as sources, rereadable(sketch_files) as sketch_files:
        candidates = PairFile(sources[0], context)
        made_with = candidates.header.options if candidates.header else {}
        refuse_fields(spec.with_defaults(fields=made_with.get("fields")), "a sketch")
        measure_type(spec.measure or made_with.get("measure"), "raw", False).refuse_without_hashes()
        sketched = combined_header(sketch_files, context)
        name = str(sketch_files[0])
        if earlier := candidates.header:
            must_agree = ("measure", "power", "bandwidth", "weights", "seed")
            earlier.check_options(candidates.name, sketched, name, must_agree)
            earlier.check_input(candidates.name, sketched.fingerprint, name)
        spec = candidates.hand_down(spec).inherit(sketched.options, name)
        measure = as_hashed(sketched.measure(spec.bound(required=True)))
        used = earlier.details.get("hashes", 0) if earlier else 0
        sketched.warn_of_old_hashes(name, context)

        def job(
            executor: Executor, sources: Sequence[Source], sketch_files: Sequence[Source]
        ) -> tuple[InputStats, Pruner, PairStream]:
            sketches = stored_sketches(sketch_files, sketched, measure, executor)
            pairs = pairs_of_file(PairFile(sources[0], context), sketches.stats, executor)
            with context.phase("plan"):
                pruner = Pruner.for_sketches(sketches, measure, used, pairs, spec, context)
            return sketches.stats, pruner, prune(sketches, pairs, pruner, executor)

        budgeted = within_budget("prune", [sources, sketch_files], spec, context, job)
        with budgeted as (stats, pruner, found):
            header = _header(earlier, sketched, pruner, spec)
            columns = PairColumns(*stats.labels, stats.right_start, "estimate" if spec.estimate else None)
            pairs = record_pairs(found, measure, stats.right_start is None, directed=False)
            count, counts = write_stage(pairs, columns, spec.output, header, context), found.report()
            yield {
                "records": stats.records,
                "measure": measure.name,
                **measure.reported_bound(),
                **pruner.facts,
                "guaranteed_recall": header.guaranteed_recall,
                "candidates": counts["candidates"],
                "pairs": count,
                "hashes_per_pair": counts["compared_hashes"] / max(counts["candidates"], 1),
            }


def _header(candidates: Header | None, sketched: Header, pruner: Pruner, spec: JobSpec) -> Header:
    """The survivors' header. `candidates` is None for another tool's, of which no recall is known."""
    recall, method, hash_version = None, None, sketched.hash_version
    if candidates:
        method, hash_version = candidates.options.get("method"), min(hash_version, candidates.hash_version)
        if candidates.guaranteed_recall is not None:
            recall = max(candidates.guaranteed_recall - pruner.facts["test_loss"], 0.0)
    details = {"hashes": pruner.used, **pruner.facts}
    options = spec.to_store(method=method)
    return Header("survivors", options, sketched.fingerprint, recall, details, hash_version)
