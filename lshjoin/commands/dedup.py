"""`dedup`: cluster the records, and write those that are kept."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lshjoin.commands.finding import given_pairs, verify_file, with_promise
from lshjoin.data.model import SPELLING, SourceLocations, describe_record
from lshjoin.engine.clustering import cluster, find_links
from lshjoin.engine.clusters import Clusters
from lshjoin.errors import OptionError
from lshjoin.execution.budget import within_budget
from lshjoin.execution.executor import Executor
from lshjoin.io.files import Source, check_unchanged, is_path, rereadable, stamp
from lshjoin.io.listing import list_files
from lshjoin.io.output.kept import Kept, common_format, write_kept
from lshjoin.io.output.writers import open_output
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.arrow import to_arrow
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.messages import counted
from lshjoin.stored.header import Header
from lshjoin.stored.pair_file import PairFile
from lshjoin.stores.base import InputStore
from lshjoin.stores.opening import open_records, sides_of


class DedupResult(NamedTuple):
    """The clusters, the header of their file, and the run's report."""

    clusters: Clusters
    header: Header
    report: Report


@contextlib.contextmanager
def deduplicate(
    left: Sequence[Source], right: Sequence[Source], spec: JobSpec, context: Context, writes_records: bool
) -> Iterator[DedupResult]:
    """Cluster the records. If it `writes_records`, the kept ones go to `spec.output` or standard output.

    The files of any tasks last until the block ends, so a run that fails to write the clusters can be resumed.
    """
    given, spec = given_pairs(spec, context)
    if writes_records and not all(map(is_path, left)):
        raise OptionError(
            "only records from files can be written back; filter the data by the clusters instead"
        )
    # Given pairs are verified, so that candidates drop no record wrongly. Without a threshold, any overlap will do.
    measure = measure_type(spec.measure, spec.weights, False)
    if spec.bound(required=not given) == 1 and measure.best_means_equal:
        spec = dataclasses.replace(spec, marks_spelling=True)

    def job(
        executor: Executor, left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]
    ) -> tuple[DedupResult, Sequence[SourceLocations]]:
        sides = sides_of(left, right)
        store = open_records(sides, spec, executor, with_digests=True)
        if given:
            found = verify_file(PairFile(given[0], context), store, sides, spec)
        else:
            found = with_promise(find_links(store, spec.linkage, spec), spec, context)
        clusters, chained = cluster(store, found, spec.linkage)
        if spec.marks_spelling:
            _warn_of_other_spellings(clusters, store, spec)
        report = store.stats.with_duplicates(found.duplicates).report() | found.report() | executor.report()
        report |= {"chained": chained, "linkage": spec.linkage} | clusters.report()
        options = spec.to_store(measure=report["measure"], linkage=spec.linkage, seed=report["seed"])
        header = Header("clusters", options, store.stats.digests, report["guaranteed_recall"])
        return DedupResult(clusters, header, report | {"pairs": report["dropped"]}), store.locations()

    with contextlib.ExitStack() as stack:
        sources = stack.enter_context(rereadable(list_files(left, spec, context))) if writes_records else left
        stamps = list(map(stamp, sources))
        file_format = common_format(sources, spec, str(spec.output or "")) if writes_records else ""
        result, locations = stack.enter_context(
            within_budget("dedup", [sources, right, given], spec, context, job)
        )
        if chained := result.report["chained"]:
            context.warn(
                f"chains of similar pairs dropped {counted(chained, 'record')} that the kept one does not "
                "resemble; --linkage greedy avoids that"
            )
        if writes_records:
            clusters, suffix = result.clusters, spec.output.suffix if spec.output else ""
            with context.phase("write"), open_output(spec.output) as file:
                kept = Kept(sources, spec, locations, clusters.labels[0], clusters.keep, context)
                write_kept(kept, file_format, file, suffix)
                for source, before in zip(sources, stamps, strict=True):
                    check_unchanged(source, before)
        yield result


def _warn_of_other_spellings(clusters: Clusters, store: InputStore, spec: JobSpec) -> None:
    """Say so if a text was dropped at a threshold of 1 although the kept one is not just the same text."""
    dropped = np.flatnonzero(~clusters.keep)
    if not len(dropped):
        return
    side, first = (1, store.stats.left_records) if clusters.against_reference else (0, 0)
    own = clusters.labels[0].shown[SPELLING].take(to_arrow(dropped))
    theirs = (
        clusters.labels[side]
        .shown[SPELLING]
        .take(to_arrow(clusters.representatives[dropped] - np.int64(first)))
    )
    import pyarrow.compute as pc

    if len(differing := pc.indices_nonzero(pc.not_equal(own, theirs))):
        example = describe_record(store.locations(), int(dropped[differing[0].as_py()]))
        remedies = [] if spec.keep_symbols else ["--keep-symbols to compare symbols and punctuation"]
        remedies += (
            []
            if spec.tokens not in (None, "words", "words:1")
            else ["--tokens words:2 to compare the order of words"]
        )
        store.executor.context.warn(
            f"dropped {counted(len(differing), 'record')} whose text differs from the kept one's by more than case "
            f"and spacing, first at {example}" + (f"; give {', or '.join(remedies)}" if remedies else "")
        )
