"""`dedup`: cluster the records, and write those that are kept."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lshjoin.clustering.clusters import Clusters
from lshjoin.clustering.find_links import find_links
from lshjoin.clustering.link_scores import Linking
from lshjoin.commands.finding import given_pairs, with_promise, with_records
from lshjoin.commands.kept_folder import plan_folder, write_folder
from lshjoin.data.model import PRIORITY, SPELLING, Labels, describe_record
from lshjoin.engine.partition import Goal
from lshjoin.errors import OptionError
from lshjoin.io.files import Source, is_path, rereadable
from lshjoin.io.listing import list_files
from lshjoin.io.output.kept import Kept, common_format, write_kept
from lshjoin.io.output.writers import open_output, write_rows
from lshjoin.io.priority import reading_priorities
from lshjoin.io.stamps import Stamps
from lshjoin.measures.registry import measure_type
from lshjoin.options.spec import JobSpec
from lshjoin.runtime.arrow_arrays import to_arrow
from lshjoin.runtime.context import Context, Report
from lshjoin.runtime.messages import counted
from lshjoin.stage_files.header import Header, certificate_of
from lshjoin.storage.location import Location
from lshjoin.stores.base import InputStore


class DedupResult(NamedTuple):
    """The clusters, the header of their file, and the run's report."""

    clusters: Clusters
    header: Header
    report: Report


@contextlib.contextmanager
def deduplicate(
    left: Sequence[Source], right: Sequence[Source], spec: JobSpec, context: Context, writes_records: bool
) -> Iterator[DedupResult]:
    """Cluster the records, and write `spec.dropped`. If it `writes_records`, the kept ones go to `spec.output`.

    The files of any tasks last until the block ends, so a run that fails to write the clusters can be resumed.
    """
    given, spec = given_pairs(spec, context)
    if writes_records and not all(map(is_path, left)):
        raise OptionError(
            "only records from files can be written back; filter the data by the clusters instead"
        )
    if right and spec.keep != "first":
        raise OptionError("with --right, no record is kept in place of another; leave out --keep")
    # Given pairs are verified, so that candidates drop no record wrongly. Without a threshold, any overlap will do.
    measure = measure_type(spec.measure, spec.weights, False)
    if spec.bound(required=not given) == 1 and measure.best_means_equal:
        spec = dataclasses.replace(spec, marks_spelling=True)
    # The review reads the shown columns itself.
    shown, spec = spec, reading_priorities(spec.replace(show=None, right_show=None))

    with contextlib.ExitStack() as stack:
        sources = list_files(left, spec, context) if writes_records else left
        others = [*right, *given, spec.clusters, spec.dropped, spec.review, spec.report, spec.work_dir]
        layout = plan_folder(left, sources, others, spec) if spec.writes_folder else None
        sources = stack.enter_context(rereadable(sources)) if writes_records else sources
        stamps = Stamps(sources if writes_records else ())
        writes_one_file = writes_records and not layout
        file_format = common_format(sources, spec, str(spec.output or "")) if writes_one_file else ""
        job, goal = functools.partial(_cluster, spec), Goal(spec, links=True)
        try:
            store, clusters, report = stack.enter_context(
                with_records("dedup", [sources, right, given], spec, goal, context, job, with_digests=True)
            )
        except OptionError as error:  # The readers know the column of `--keep` as one to be shown.
            raise OptionError(str(error).replace("--show", f"--keep {spec.keep}")) from None
        stack.enter_context(clusters)
        if chained := report["chained"]:
            context.warn(
                f"chains of similar pairs dropped {counted(chained, 'record')} that the kept one does not "
                "resemble; --linkage greedy avoids that"
            )
        if spec.marks_spelling:
            _warn_of_other_spellings(clusters, store, spec)
        if spec.review:
            from lshjoin.reviewing.page import Review

            with context.phase("write"):
                review = Review(store, shown)
                for links in clusters.links():
                    review.add_links(links)
                review.write(spec.review)
        store.release()  # Copying the kept records takes large buffers.
        stamps.check()  # Records that have gone to a pipe could not be taken back.
        with stamps.rereading():
            if layout:
                write_folder(sources, layout, store.locations(), clusters, spec, store.executor)
            elif writes_records:
                with context.phase("write"), open_output(spec.output) as file:
                    labels = clusters.labels[0]
                    kept = Kept(sources, spec, store.locations(), labels, clusters.keep(), context)
                    write_kept(kept, file_format, file, spec.output.suffix if spec.output else "")
        options = spec.to_store(
            measure=report["measure"], linkage=spec.linkage, seed=report["seed"], keep=spec.keep
        )
        options |= certificate_of(report)
        header = Header("clusters", options, store.stats.digests, report["guaranteed_recall"])
        if spec.dropped:
            dropped_header = dataclasses.replace(header, kind="dropped")
            write_table(clusters.dropped_batches, spec.dropped, dropped_header, context)
        yield DedupResult(clusters, header, report | store.executor.report())


def write_table(
    batches: Callable[[], Iterator[pa.RecordBatch]], path: Location, header: Header, context: Context
) -> None:
    """Write one of the tables of `Clusters`."""
    with context.phase("write"):
        write_rows(batches(), next(batches()).schema, path, header.metadata(), context)


def _cluster(spec: JobSpec, store: InputStore, goal: Goal) -> tuple[InputStore, Clusters, Report]:
    """Find the links between the records, and return the store, the clusters and the report."""
    stats, context = store.stats, store.executor.context
    shown = stats.labels[0].shown
    priorities = Labels(shown={PRIORITY: shown[PRIORITY]} if PRIORITY in shown else {})
    # With two sides, a record is dropped only for one that it resembles.
    linkage = spec.linkage if stats.right_start is None else "greedy"
    linking = Linking(linkage, priorities, needs_scores=bool(spec.dropped or spec.review))
    links = with_promise(find_links(store, linking, goal), spec, context)
    with context.phase("join"):
        clusters = Clusters(links.pairs, stats, context)
        report: Report = stats.report() | links.report() | {"linkage": spec.linkage} | clusters.report()
    if "copies" in report:
        report["distinct_records"] = stats.records - stats.empty - report.pop("copies")
    return store, clusters, report | {"pairs": report["dropped"]}


def _warn_of_other_spellings(clusters: Clusters, store: InputStore, spec: JobSpec) -> None:
    """Warn if a threshold of 1 dropped a text that differs from the kept one by more than case and spacing."""
    if not clusters.dropped:
        return
    import pyarrow.compute as pc

    side, first = (1, store.stats.left_records) if clusters.against_reference else (0, 0)
    count, examples = 0, []
    for dropped, kept, _ in clusters.links():
        of_dropped = clusters.labels[0].shown[SPELLING].take(to_arrow(dropped.astype(np.int64)))
        of_kept = clusters.labels[side].shown[SPELLING].take(to_arrow(kept - np.int64(first)))
        differing = pc.indices_nonzero(pc.not_equal(of_dropped, of_kept))
        count += len(differing)
        examples += dropped[differing[:1].to_pylist()].tolist()
    if count:
        example = describe_record(store.locations(), examples[0])
        remedies = [] if spec.keep_symbols else ["--keep-symbols to compare symbols and punctuation"]
        if spec.tokens in (None, "words", "words:1"):
            remedies.append("--tokens words:2 to compare the order of words")
        store.executor.context.warn(
            f"dropped {counted(count, 'record')} whose text differs from the kept one's by more than case "
            f"and spacing, first at {example}" + (f"; give {', or '.join(remedies)}" if remedies else "")
        )
