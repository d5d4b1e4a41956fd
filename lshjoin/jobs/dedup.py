"""The `dedup` job: cluster the records, and write those that are kept."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lshjoin.errors import OptionError
from lshjoin.jobs.budget import within_budget
from lshjoin.jobs.clusters import Clusters, clusters_from_pairs, count_chained, find_clusters
from lshjoin.jobs.given_pairs import GivenPairs
from lshjoin.jobs.load import load, spill
from lshjoin.jobs.open_join import given_pairs, pair_file
from lshjoin.jobs.prepare import Overview
from lshjoin.jobs.search import Searcher
from lshjoin.options import LINKAGES, check_choice
from lshjoin.pairs import Pairs
from lshjoin.records.files import check_unchanged, is_path, rereadable, stamp
from lshjoin.records.model import Places
from lshjoin.records.read import Source, list_files
from lshjoin.records.survivors import common_format, write_survivors
from lshjoin.results.writers import open_output
from lshjoin.runtime.messages import counted
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings
from lshjoin.stored.header import Header

if TYPE_CHECKING:
    from lshjoin.tasks.runner import Runner


class _Clustered(NamedTuple):
    overview: Overview
    clusters: Clusters
    search: dict[str, Any]  # its part of the report
    places: Sequence[Places]


@contextlib.contextmanager
def deduplicate(
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    run: Run,
    output: Path | None,
    writes_records: bool,
) -> Iterator[tuple[Clusters, Header, dict[str, Any]]]:
    """The clusters, the header of their file and the report. The kept records go to `output` or standard output.

    The files of any tasks last until the block ends, so a run that fails to write the clusters can be resumed.
    """
    given, settings = given_pairs(settings, run)
    linkage, strategy = settings.get("linkage", "greedy"), settings.strategy()
    check_choice("--linkage", linkage, LINKAGES)
    if writes_records and not all(map(is_path, left)):
        raise OptionError(
            "only records from files can be written back; filter the data by the clusters instead"
        )
    # Given pairs are verified, so that candidates drop no record wrongly. Without a threshold, any overlap will do.
    bounded = settings.unbounded() if given else settings
    bounded.similarity()

    def in_memory(left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]) -> _Clustered:
        pairs, searcher = pair_file(given, run), Searcher(run)
        prepared = load(left, right, bounded, run, True, pairs)
        if pairs:
            verified = GivenPairs(prepared, pairs, run)
            clusters = clusters_from_pairs(
                prepared, linkage, (Pairs(*batch[:2]) for batch in verified.record_pairs()), run
            )
        else:
            clusters = find_clusters(prepared, linkage, strategy, searcher)
        search = verified.search_report() if pairs else searcher.report() | {"seed": strategy.seed}
        return _Clustered(
            prepared,
            clusters,
            search | {"chained": count_chained(prepared, clusters, linkage)},
            prepared.places,
        )

    def as_tasks(
        runner: "Runner", left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]
    ) -> _Clustered:
        from lshjoin.tasks.dedup import cluster_by_tasks
        from lshjoin.tasks.join import verify_file

        pairs = pair_file(given, run)
        spilled = spill(left, right, bounded, runner, pairs)
        overview, clusters, search = cluster_by_tasks(
            spilled, linkage, strategy, verify_file(spilled, given[0], pairs) if pairs else None, run
        )
        return _Clustered(
            overview, clusters, search | runner.counts, [shard.places() for shard in spilled.raw.shards]
        )

    with contextlib.ExitStack() as stack:
        sources = stack.enter_context(rereadable(list_files(left))) if writes_records else left
        stamps = list(map(stamp, sources))
        kind = common_format(sources, settings.reading, str(output or "")) if writes_records else ""
        overview, clusters, search, places = stack.enter_context(
            within_budget("dedup", [sources, right, given], settings, run, in_memory, as_tasks)
        )
        if search["chained"]:
            run.warn(
                f"chains of similar pairs dropped {counted(search['chained'], 'record')} that the "
                "kept one does not resemble; --linkage greedy avoids that"
            )
        if writes_records:
            with run.phase("write"), open_output(output) as file:
                write_survivors(
                    sources,
                    kind,
                    settings.reading,
                    places,
                    overview.labels[0],
                    clusters.keep,
                    file,
                    output.suffix if output else "",
                )
                for source, before in zip(sources, stamps, strict=True):
                    check_unchanged(source, before)
        options = settings.to_store(measure=overview.measure.name, linkage=linkage, seed=search["seed"])
        report = overview.report() | search | {"linkage": linkage} | clusters.report()
        report |= {"pairs": report["dropped"]}
        yield clusters, Header("clusters", options, overview.fingerprint, search["guaranteed_recall"]), report
