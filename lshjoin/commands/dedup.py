"""The `dedup` job: cluster the records, and write those that are kept."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lshjoin.commands.open_join import given_pairs, pair_file
from lshjoin.data.model import SourceLocations
from lshjoin.data.pairs import Pairs
from lshjoin.engine.clusters import Clusters, clusters_from_pairs, count_chained, find_clusters
from lshjoin.engine.given_pairs import GivenPairs
from lshjoin.engine.searcher import Searcher
from lshjoin.errors import OptionError
from lshjoin.execution.budget import within_budget
from lshjoin.io.files import check_unchanged, is_path, rereadable, stamp
from lshjoin.io.output.kept import common_format, write_survivors
from lshjoin.io.output.writers import open_output
from lshjoin.io.read import Source, list_files
from lshjoin.options.choices import LINKAGES, check_choice
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.runtime.messages import counted
from lshjoin.stored.header import Header
from lshjoin.stores.opening import load, spill
from lshjoin.stores.prepared import InputStats

if TYPE_CHECKING:
    from lshjoin.execution.durable import Runner


class _Clustered(NamedTuple):
    stats: InputStats
    clusters: Clusters
    search: dict[str, Any]  # its part of the report
    locations: Sequence[SourceLocations]


@contextlib.contextmanager
def deduplicate(
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    context: Context,
    output: Path | None,
    writes_records: bool,
) -> Iterator[tuple[Clusters, Header, dict[str, Any]]]:
    """The clusters, the header of their file and the report. The kept records go to `output` or standard output.

    The files of any tasks last until the block ends, so a run that fails to write the clusters can be resumed.
    """
    given, settings = given_pairs(settings, context)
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
        pairs, searcher = pair_file(given, context), Searcher(context)
        prepared = load(left, right, bounded, context, True, pairs)
        if pairs:
            verified = GivenPairs(prepared, pairs, context)
            clusters = clusters_from_pairs(
                prepared, linkage, (Pairs(*batch[:2]) for batch in verified.record_pairs()), context
            )
        else:
            clusters = find_clusters(prepared, linkage, strategy, searcher)
        search = verified.search_report() if pairs else searcher.report() | {"seed": strategy.seed}
        return _Clustered(
            prepared,
            clusters,
            search | {"chained": count_chained(prepared, clusters, linkage)},
            prepared.locations,
        )

    def as_tasks(
        runner: "Runner", left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]
    ) -> _Clustered:
        from lshjoin.engine.dedup import cluster_by_tasks
        from lshjoin.engine.search import verify_file

        pairs = pair_file(given, context)
        spilled = spill(left, right, bounded, runner, pairs)
        stats, clusters, search = cluster_by_tasks(
            spilled, linkage, strategy, verify_file(spilled, given[0], pairs) if pairs else None, context
        )
        return _Clustered(
            stats, clusters, search | runner.counts, [shard.locations() for shard in spilled.raw.shards]
        )

    with contextlib.ExitStack() as stack:
        sources = stack.enter_context(rereadable(list_files(left))) if writes_records else left
        stamps = list(map(stamp, sources))
        kind = common_format(sources, settings.reading, str(output or "")) if writes_records else ""
        stats, clusters, search, locations = stack.enter_context(
            within_budget("dedup", [sources, right, given], settings, context, in_memory, as_tasks)
        )
        if search["chained"]:
            context.warn(
                f"chains of similar pairs dropped {counted(search['chained'], 'record')} that the "
                "kept one does not resemble; --linkage greedy avoids that"
            )
        if writes_records:
            with context.phase("write"), open_output(output) as file:
                write_survivors(
                    sources,
                    kind,
                    settings.reading,
                    locations,
                    stats.labels[0],
                    clusters.keep,
                    file,
                    output.suffix if output else "",
                )
                for source, before in zip(sources, stamps, strict=True):
                    check_unchanged(source, before)
        options = settings.to_store(measure=stats.measure.name, linkage=linkage, seed=search["seed"])
        report = stats.report() | search | {"linkage": linkage} | clusters.report()
        report |= {"pairs": report["dropped"]}
        yield clusters, Header("clusters", options, stats.fingerprint, search["guaranteed_recall"]), report
