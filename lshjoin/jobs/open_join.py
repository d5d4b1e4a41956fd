"""Choosing how a join is carried out: by search or from given pairs, in memory or as tasks."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from lshjoin.errors import OptionError
from lshjoin.jobs.budget import within_budget
from lshjoin.jobs.join import Join, PairSource, TopK
from lshjoin.jobs.load import load, spill
from lshjoin.records.read import Source
from lshjoin.runtime.run import Run
from lshjoin.settings import Settings
from lshjoin.stored.header import stored_header

if TYPE_CHECKING:
    from lshjoin.stored.pair_file import PairFile
    from lshjoin.tasks.runner import Runner


def given_pairs(settings: Settings, run: Run) -> tuple[list[Source], Settings]:
    """Any `pairs` as a list of sources, and the settings with those that it hands down."""
    if settings.get("pairs") is None:
        return [], settings
    from lshjoin.stored.pair_file import PairFile

    pairs, strategy = PairFile(settings.get("pairs"), run), settings.strategy()
    if settings.get("top_k") or strategy.forced_method or strategy.test:
        raise OptionError(
            "--pairs only verifies, so --top-k, --method, --bands and --test do not apply; leave them out"
        )
    if (settings.get("exact") or settings.get("recall")) and (
        (pairs.header and pairs.header.guaranteed_recall) or 0
    ) < strategy.recall:
        raise OptionError(
            f"{pairs.name} does not guarantee a recall of {strategy.recall:g}; leave out --recall and --exact"
        )
    if pairs.header and pairs.header.guaranteed_recall != 1:
        pairs.header.warn_of_old_hashes(pairs.name, run)
    return [settings.get("pairs")], pairs.hand_down(settings)


def pair_file(sources: Sequence[Source], run: Run) -> "PairFile | None":
    if not sources:
        return None
    from lshjoin.stored.pair_file import PairFile

    return PairFile(sources[0], run)


@contextlib.contextmanager
def open_join(
    left: Sequence[Source], right: Sequence[Source], settings: Settings, run: Run, fingerprinted: bool = False
) -> Iterator[tuple[PairSource, Settings]]:
    """The join that `settings` describe, and those settings with any that a `pairs` file hands down."""
    given, settings = given_pairs(settings, run)
    strategy, top_k = settings.strategy(), settings.get("top_k")
    settings.similarity()  # a missing threshold is refused before any work

    def in_memory(left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]) -> PairSource:
        pairs = pair_file(given, run)
        prepared = load(left, right, settings, run, fingerprinted, pairs)
        if pairs:
            from lshjoin.jobs.given_pairs import GivenPairs

            return GivenPairs(prepared, pairs, run)
        return TopK(prepared, strategy, run, top_k) if top_k else Join(prepared, strategy, run)

    def as_tasks(
        runner: "Runner", left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]
    ) -> PairSource:
        from lshjoin.tasks.join import TaskJoin, find_all, find_best, verify_file

        pairs = pair_file(given, run)
        spilled = spill(left, right, settings, runner, pairs)
        if pairs:
            return TaskJoin(spilled, verify_file(spilled, given[0], pairs), run)
        return TaskJoin(
            spilled, find_best(spilled, strategy, top_k) if top_k else find_all(spilled, strategy), run
        )

    with within_budget("join", [left, right, given], settings, run, in_memory, as_tasks) as job:
        if given and (header := stored_header(given[0])):
            job.hash_version = header.hash_version
        yield job, settings
