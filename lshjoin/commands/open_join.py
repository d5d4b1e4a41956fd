"""Choosing how a join is carried out: by search or from given pairs, in memory or as tasks."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from lshjoin.commands.join import Join, PairSource, TopK
from lshjoin.errors import OptionError
from lshjoin.execution.budget import within_budget
from lshjoin.io.read import Source
from lshjoin.options.spec import Settings
from lshjoin.runtime.context import Context
from lshjoin.stored.header import stored_header
from lshjoin.stores.opening import load, spill

if TYPE_CHECKING:
    from lshjoin.execution.durable import Runner
    from lshjoin.stored.pair_file import PairFile


def given_pairs(settings: Settings, context: Context) -> tuple[list[Source], Settings]:
    """Any `pairs` as a list of sources, and the settings with those that it hands down."""
    if settings.get("pairs") is None:
        return [], settings
    from lshjoin.stored.pair_file import PairFile

    pairs, strategy = PairFile(settings.get("pairs"), context), settings.strategy()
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
        pairs.header.warn_of_old_hashes(pairs.name, context)
    return [settings.get("pairs")], pairs.hand_down(settings)


def pair_file(sources: Sequence[Source], context: Context) -> "PairFile | None":
    if not sources:
        return None
    from lshjoin.stored.pair_file import PairFile

    return PairFile(sources[0], context)


@contextlib.contextmanager
def open_join(
    left: Sequence[Source],
    right: Sequence[Source],
    settings: Settings,
    context: Context,
    fingerprinted: bool = False,
) -> Iterator[tuple[PairSource, Settings]]:
    """The join that `settings` describe, and those settings with any that a `pairs` file hands down."""
    given, settings = given_pairs(settings, context)
    strategy, top_k = settings.strategy(), settings.get("top_k")
    settings.similarity()  # a missing threshold is refused before any work

    def in_memory(left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]) -> PairSource:
        pairs = pair_file(given, context)
        prepared = load(left, right, settings, context, fingerprinted, pairs)
        if pairs:
            from lshjoin.engine.given_pairs import GivenPairs

            return GivenPairs(prepared, pairs, context)
        return TopK(prepared, strategy, context, top_k) if top_k else Join(prepared, strategy, context)

    def as_tasks(
        runner: "Runner", left: Sequence[Source], right: Sequence[Source], given: Sequence[Source]
    ) -> PairSource:
        from lshjoin.engine.search import TaskJoin, find_all, find_best, verify_file

        pairs = pair_file(given, context)
        spilled = spill(left, right, settings, runner, pairs)
        if pairs:
            return TaskJoin(spilled, verify_file(spilled, given[0], pairs), context)
        return TaskJoin(
            spilled, find_best(spilled, strategy, top_k) if top_k else find_all(spilled, strategy), context
        )

    with within_budget("join", [left, right, given], settings, context, in_memory, as_tasks) as job:
        if given and (header := stored_header(given[0])):
            job.hash_version = header.hash_version
        yield job, settings
