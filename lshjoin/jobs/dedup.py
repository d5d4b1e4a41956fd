"""The `dedup` job: cluster the records, and write those that are kept."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lshjoin.errors import OptionError
from lshjoin.jobs.clusters import Clusters, clusters_from_pairs, find_clusters, warn_of_chains
from lshjoin.jobs.given_pairs import GivenPairs
from lshjoin.jobs.load import load, load_for
from lshjoin.jobs.prepare import Prepared
from lshjoin.jobs.search import Searcher
from lshjoin.options import LEAST_THRESHOLD, LINKAGES, check_choice
from lshjoin.pairs import Pairs
from lshjoin.records.files import check_unchanged, is_path, rereadable, stamp
from lshjoin.records.read import Source, list_files
from lshjoin.records.survivors import common_format, write_survivors
from lshjoin.results.writers import open_output
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings
from lshjoin.stored.header import Header
from lshjoin.stored.pair_file import PairFile


def deduplicate(
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    run: Run,
    output: Path | None,
    writes_records: bool,
) -> tuple[Clusters, Header, dict[str, Any]]:
    """The clusters, the header of their file and the report. The kept records go to `output` or standard output."""
    linkage, strategy, searcher = settings.get("linkage", "greedy"), settings.strategy(), Searcher(run)
    check_choice("--linkage", linkage, LINKAGES)
    if writes_records and not all(map(is_path, left)):
        raise OptionError(
            "only records from files can be written back; filter the data by the clusters instead"
        )
    with rereadable(list_files(left)) if writes_records else contextlib.nullcontext(list(left)) as sources:
        stamps = list(map(stamp, sources))
        pairs = None if settings.get("pairs") is None else PairFile(settings.get("pairs"), run)
        settings = settings.inherit(pairs.header.options, pairs.name) if pairs and pairs.header else settings
        kind = common_format(sources, settings.reading, str(output or "")) if writes_records else ""
        if pairs:
            prepared, clusters, search = _from_file(pairs, sources, right, settings, linkage, run)
        else:
            prepared = load(sources, right, settings, run, fingerprinted=True)
            clusters = find_clusters(prepared, linkage, strategy, searcher)
            search = searcher.report() | {"seed": strategy.seed}
        chained = warn_of_chains(prepared, clusters, run) if linkage == "components" and not right else 0
        if writes_records:
            with run.phase("write"), open_output(output) as file:
                write_survivors(
                    sources,
                    kind,
                    settings.reading,
                    prepared.places,
                    prepared.labels[0],
                    clusters.keep,
                    file,
                    output.suffix if output else "",
                )
                for source, before in zip(sources, stamps, strict=True):
                    check_unchanged(source, before)
    options = settings.to_store(measure=prepared.measure.name, linkage=linkage, seed=search["seed"])
    report = prepared.report() | search | {"linkage": linkage, "chained": chained} | clusters.report()
    report |= {"pairs": report["dropped"]} | ({} if settings.get("threshold") else {"threshold": None})
    return clusters, Header("clusters", options, prepared.fingerprint, search["guaranteed_recall"]), report


def _from_file(
    pairs: PairFile,
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    linkage: str,
    run: Run,
) -> tuple[Prepared, Clusters, dict[str, Any]]:
    """The pairs are verified, so that candidates drop no record wrongly. Without a threshold, any overlap will do."""
    prepared, _ = load_for(
        pairs, left, right, settings.replace(threshold=settings.get("threshold", LEAST_THRESHOLD)), run
    )
    given = GivenPairs(prepared, pairs, run)
    clusters = clusters_from_pairs(
        prepared, linkage, (Pairs(left, right) for left, right, _ in given.record_pairs())
    )
    return prepared, clusters, given.search_report()
