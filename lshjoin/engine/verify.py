"""Verifying given pairs on the records of a store."""

from collections.abc import Iterable, Iterator

from lshjoin.data.pairs import Pairs, ScoredPairs
from lshjoin.data.sorting import sort_pairs, without_repeats
from lshjoin.engine.partition import combined
from lshjoin.execution.executor import PairStream
from lshjoin.io.files import Source
from lshjoin.runtime.context import Context
from lshjoin.stage_files.header import certificate_of
from lshjoin.stage_files.pair_file import PairFile
from lshjoin.stores.base import Fetcher, InputStore
from lshjoin.stores.opening import check_source
from lshjoin.stores.pair_runs import PairParts, pairs_of_file
from lshjoin.stores.prepared import PreparedRecords, RecordVerifier

_PAIRS_PER_THREAD_TASK = 1 << 15


def verify_file(store: InputStore, source: Source) -> PairStream:
    """The pairs of a file that reach the threshold. The file must have been made from the store's records."""
    file = PairFile(source, store.executor.context)
    check_source(file, store)
    options = file.header.options if file.header else {}
    return combined(
        [verify_pairs(store, pairs_of_file(file, store.stats, store.executor))],
        method=options.get("method") or "pairs",
        strategy=f"the pairs of {file.name}",
        parameters={},
        guaranteed_recall=file.header and file.header.guaranteed_recall,
        seed=options.get("seed"),
        **certificate_of(options),
    )


def verify_pairs(store: InputStore, pairs: PairParts) -> PairStream:
    """Those of the pairs that reach the threshold, scored, and each once."""
    fetcher = store.fetcher()
    found = combined(store.executor.map("verifying", _verify_part, [(fetcher, part) for part in pairs.parts]))
    return once_each(found, pairs, store.executor.context)


def once_each(found: PairStream, given: PairParts, context: Context) -> PairStream:
    """Remove from `found` the repeats that the `given` pairs may have had, by sorting it."""
    if not given.may_repeat:
        return found
    return found._replace(pairs=without_repeats(sort_pairs(found.pairs, context)))


def _verify_part(context: Context, fetcher: Fetcher, batches: Iterable[Pairs]) -> PairStream:
    report = {"candidates": 0, "verified": 0}

    def tasks() -> Iterator[tuple[PreparedRecords, RecordVerifier, Pairs]]:
        for pairs in batches:
            report["candidates"] = report["verified"] = report["verified"] + len(pairs.left)
            for prepared, (left, right) in fetcher.holding(pairs, context):
                for start in range(0, len(left), _PAIRS_PER_THREAD_TASK):
                    part = slice(start, start + _PAIRS_PER_THREAD_TASK)
                    yield prepared, prepared.verifier, Pairs(left[part], right[part])

    def verify(task: tuple[PreparedRecords, RecordVerifier, Pairs]) -> ScoredPairs:
        prepared, verifier, pairs = task
        left, right, scores = verifier(pairs)
        return ScoredPairs(prepared.in_input(left), prepared.in_input(right), scores)

    return PairStream(context.timed("join", context.map(verify, tasks())), report.copy)
